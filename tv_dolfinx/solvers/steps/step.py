"""What the driver asks of a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ...core.arrays import Floats
from ...optimality.certificate import Certificate, Moves
from ...optimality.feasible_set import FeasibleSet, Partition
from ...subproblems.quadratic import Minimum
from ..iterate import Iterate, Minimiser, Run, Update
from ..model import Model
from ..workspace import Point, Workspace


class Stuck(Exception):
    """A step cannot go on. ``reason`` becomes that of the result."""

    def __init__(self, reason: str) -> None:
        self.reason = reason


class HandOver(Exception):
    """The run goes on with another step, as when this one has no room for so many regions."""

    def __init__(self, successor: Step) -> None:
        self.successor = successor


class Step(ABC):
    """Proposes the next control. A method needs only `advance`; the rest has defaults.

    Every rank builds the step, and only the root calls its methods. It is kept from one run to the
    next while the problem's operators stay the same. A poor `advance` can slow a run down, but
    cannot make its lower bound wrong.

    Values are given by node: one for each cell, and a last one if the graph has a ground.

    Attributes:
        work: Evaluates the misfit.
        failure: Why the last control that `try_evaluate` rejected had no misfit.
        patience: The iterations without any measurable progress after which a run has stalled.
        max_start_regions: A user's start with more regions is rounded to fewer levels.
    """

    patience, max_start_regions = 12, np.inf

    def __init__(self, work: Workspace) -> None:
        self.work, self.failure = work, ""

    @property
    def feasible(self) -> FeasibleSet:
        """The graph, the bounds and the constraints, which may change between two runs."""
        return self.work.model.feasible

    @classmethod
    def objection(cls, model: Model) -> str:
        """What keeps the method from a problem, such as "bounds"; or an empty string."""
        return ""

    def start(self, run: Run, start: Minimum) -> Update:
        """The first iterate of a run from an admissible start."""
        return Update(self.work.evaluate(start.values), start.multipliers)

    @abstractmethod
    def advance(self, iterate: Iterate, cut: Moves) -> Update:
        """The next iterate. ``cut.sides`` is +1 where u should rise, -1 where fall, and else 0.

        Raises:
            Stuck: If there is none.
            HandOver: If another step has to find it.
        """

    def cut_regions(self, regions: Partition) -> Partition:
        """The groups of cells that get separate cut problems, given the iterate's regions."""
        return regions

    def cut(self, iterate: Iterate) -> tuple[Moves, Certificate]:
        """The sets to move, and what the search for them has proven."""
        return iterate.problem.cut(iterate.run.engine, 1 + iterate.slack)

    def minimiser(self, iterate: Iterate, cut: Moves, is_last: bool) -> Minimiser | None:
        """The minimiser of the linearised problem, if a proof there is worth its time."""
        return None

    def merit(self, iterate: Iterate) -> float:
        """The function that the method descends on. The run stalls if that stops falling."""
        return iterate.objective

    def try_harder(self) -> None:
        """The last iterations have made no progress: spend more on each, if that can help."""
        return

    @contextmanager
    def minimising(self, run: Run) -> Iterator[None]:
        """Count the time of a block as that of the small problems, apart from its cuts."""
        before = run.engine.seconds
        with self.work.phase("dense"):
            yield
        self.work.seconds["dense"] -= run.engine.seconds - before

    def try_evaluate(self, values: Floats, near: Point) -> Point | None:
        """As `Workspace.evaluate`, but None if the control has no state or no finite misfit."""
        point, failure = self.work.try_evaluate(values, near)
        self.failure = failure or self.failure
        return point


def no_step(iterate: Iterate, multipliers: Floats) -> Update:
    """Stay at an iterate. With other multipliers, its next cut may find a way on.

    Raises:
        Stuck: If the multipliers are the same.
    """
    if np.allclose(multipliers, iterate.multipliers, rtol=1e-9, atol=0.0):
        raise Stuck("stalled")
    return Update(iterate.point, multipliers)


def no_cut(iterate: Iterate) -> tuple[Moves, Certificate]:
    """What `Step.cut` returns where a cut is not worth its time. It proves nothing."""
    return Moves.of(np.zeros(len(iterate.values), dtype=np.bool_)), Certificate(np.inf, 0.0)
