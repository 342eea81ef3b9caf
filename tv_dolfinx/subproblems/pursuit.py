"""Cut pursuit on a quadratic model: the one inner loop, which needs no new linearisation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ..core.arrays import Floats
from ..optimality.certificate import CutProblem, Moves
from ..optimality.feasible_set import Partition
from ..optimality.pieces import Pieces
from .front_end import minimise, refinement
from .quadratic import Accuracy, Minimum, QuadraticModel


class Descent(NamedTuple):
    """Some pieces, the model by their values, its minimum, and what all turns so far have saved."""

    pieces: Pieces
    model: QuadraticModel
    minimum: Minimum
    decrease: float = 0.0

    @property
    def values(self) -> Floats:
        """The minimiser's value at each node of the whole graph."""
        return self.pieces.expanded(self.minimum.values)

    @property
    def is_stiff(self) -> bool:
        """Whether rounding the minimiser surely spoils the gradient, without a `refinement`."""
        dense = self.model.dense
        return dense is not None and len(dense.stiff) > 0

    def refinement(self, gradient: Floats) -> tuple[Floats, Floats]:
        """As `front_end.refinement`, with a step by node, given the gradient by the pieces."""
        there = replace(self.model, origin=self.minimum.values, gradient=gradient)
        step, multipliers = refinement(there, self.minimum.multipliers)
        return step.take(self.pieces.labels), multipliers


class Pursuit(NamedTuple):
    """A model on the whole graph, and how to minimise it by cuts.

    Attributes:
        model: The model, with the run's engine.
        pieces: The pieces to begin with.
        divide: Gives the pieces for the regions of a minimiser and their cut; None for too many.
        max_cuts: The most cuts to make.
    """

    model: QuadraticModel
    pieces: Pieces
    divide: Callable[[Partition, Moves], Pieces | None]
    max_cuts: int


def descend(
    model: QuadraticModel, pieces: Pieces, multipliers: Floats, accuracy: Accuracy
) -> Descent:
    """Minimise a model over the functions that are constant on some pieces."""
    small = model.on(pieces)
    return Descent(pieces, small, minimise(small, multipliers, accuracy))


def pursue(pursuit: Pursuit, multipliers: Floats, accuracy: Accuracy) -> Descent:
    """Minimise and cut in turn, until a cut finds nothing or a turn gains too little."""
    model, feasible = pursuit.model, pursuit.model.feasible
    assert model.engine is not None
    engine, descent = model.engine, descend(model, pursuit.pieces, multipliers, accuracy)
    gained = descent.model.decrease(descent.minimum)
    for _ in range(pursuit.max_cuts):
        model = model.moved(descent.values)
        gradient, multipliers = model.gradient, descent.minimum.multipliers
        if descent.is_stiff:
            step, multipliers = descent.refinement(descent.pieces.summed(gradient))
            gradient = gradient + model.product(step)
        regions = feasible.partition(model.origin)
        problem = CutProblem(feasible, regions, -gradient, multipliers)
        cut, _ = problem.cut(engine, 1 + accuracy.slack / 2)
        pieces = pursuit.divide(regions, cut) if cut.sides.any() else None
        if pieces is None:
            break
        descent = descend(model, pieces, multipliers, accuracy)
        gain = descent.model.decrease(descent.minimum)
        gained += gain
        if gain <= accuracy.least_gain * gained:
            break
    return descent._replace(decrease=gained)
