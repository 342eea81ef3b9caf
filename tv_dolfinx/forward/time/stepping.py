"""The forward map of a time-dependent problem: one equation in each step.

A `Scheme` says what that equation is. The rest is the same for every scheme: the states are found
forwards in time, as are their derivatives, and the adjoint runs backwards through the transposes
of the steps' tangent linear equations.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Protocol

from mpi4py import MPI

import numpy as np

from ...core.arrays import Floats
from ...core.map import Adjoint, Directions, Linearisation, Map
from ...parallel.sharing import total
from ..equations.equation import Equation, TangentEquation, Terms, control_gradient, control_loads
from .history import History, Recomputed, Stored

#: Is shown the number and the state of each step of a march, in order.
Witness = Callable[[int, Floats], None]


class Shortcut(Protocol):
    """Approximates the derivative at some steps. Each method gives None if it cannot."""

    def apply(self, directions: Directions) -> list[Floats] | None:
        """See `Linearisation.apply`."""

    def gradient(self, loads: Sequence[Floats]) -> Floats | None:
        """See `Linearisation.inexact_gradient`."""


class Scheme(ABC):
    """A way of stepping in time. Methods are collective.

    Attributes:
        comm: The ranks.
        affine: Whether every state is known to be affine in the control. The gap relies on this.
        depth: How many previous states the equation of a step may contain.
        max_states: How many states a linearisation may keep. Beyond that, steps are recomputed.
    """

    comm: MPI.Comm
    affine: bool
    depth = 1
    max_states = np.inf

    @abstractmethod
    def equation(self, step: int, previous: Sequence[Floats]) -> Equation:
        """The equation of a step, given the states of the steps before it, the newest first.

        That of step 0 has no previous states, and its solution is the initial state.
        """

    def shortcut(self, steps: Sequence[int], rtol: float) -> Shortcut | None:
        """A way to the derivative at these steps, to that error, that beats taking every step."""
        return None

    def march(
        self, control: Floats, step: int = 0, previous: Sequence[Floats] = ()
    ) -> Iterator[tuple[list[Floats], TangentEquation]]:
        """Solve step after step. Each gives the last states, the newest first, and its tangent."""
        while True:
            solution = self.equation(step, previous).solve(control)
            step, previous = step + 1, [solution.state, *previous][: self.depth]
            yield previous, solution.tangent


class TimeStepping(Map):
    """The map from the control to the states after distinct ``steps``, one output for each.

    ``witness_for`` may give a `Witness` of the march for a control.
    """

    def __init__(
        self,
        scheme: Scheme,
        steps: Sequence[int],
        witness_for: Callable[[Floats], Witness | None] = lambda control: None,
    ) -> None:
        self._scheme, self._steps, self.affine = scheme, steps, scheme.affine
        self._witness_for = witness_for

    def linearise(self, control: Floats, near: Linearisation | None = None) -> Trajectory:
        return Trajectory(self._scheme, self._steps, control, self._witness_for(control))


class Trajectory(Linearisation):
    """Keeps the states of the outputs, and a `History` of the steps' tangent linear equations."""

    def __init__(
        self, scheme: Scheme, steps: Sequence[int], control: Floats, witness: Witness | None
    ) -> None:
        self._scheme, self._steps, self.control = scheme, steps, control
        self._count, march = max(steps) + 1, partial(scheme.march, control)
        self._history: History = Stored(march, self._count)
        if self._count > scheme.max_states:
            self._history = Recomputed(march, self._count, int(scheme.max_states) // scheme.depth)
        wanted, states = set(steps), {}
        for step, state, tangent in self._history.record():
            self._last = tangent
            if witness is not None:
                witness(step, state)
            if step in wanted:
                states[step] = state
        self.states = [states[step] for step in steps]

    def apply(self, directions: Directions, rtol: float = 0.0) -> list[Floats]:
        shortcut = self._scheme.shortcut(self._steps, rtol) if rtol else None
        approximate = None if shortcut is None else shortcut.apply(directions)
        if approximate is not None:
            return approximate
        wanted, found = set(self._steps), {}
        previous: list[Floats] = []
        terms: Terms = ()
        forcing = zeros = np.zeros((directions.count, len(self.states[0])))
        for step, tangent in enumerate(self._history.forwards()):
            if tangent.by_control != terms:  # Most steps have the same as the one before.
                terms = tangent.by_control
                forcing = control_loads(terms, directions) if terms else zeros
            changes = zeros
            if terms or tangent.by_previous:
                pairs = zip(tangent.by_previous, previous, strict=False)
                images = [matrix.dot(block) for matrix, block in pairs]
                loads = images.pop() if images else zeros.copy()
                for block in (forcing, *images):
                    loads += block
                # The errors of the steps add up.
                changes = tangent.solve(loads, rtol=rtol / self._count)
            previous = [changes, *previous][: self._scheme.depth]
            if step in wanted:
                found[step] = changes
        return [found[step] for step in self._steps]

    def adjoint(self, loads: Sequence[Floats]) -> Adjoint:
        loaded = total(self._scheme.comm, [load.any() for load in loads]) > 0
        by_step = {
            s: load for s, load, used in zip(self._steps, loads, loaded, strict=True) if used
        }
        tangents = self._history.backwards()
        return backward_sweep(tangents, by_step or {0: loads[0]}, np.zeros_like(self.control))

    def inexact_gradient(self, loads: Sequence[Floats], rtol: float) -> Floats:
        shortcut = self._scheme.shortcut(self._steps, rtol) if rtol else None
        approximate = None if shortcut is None else shortcut.gradient(loads)
        return self.adjoint(loads).gradient if approximate is None else approximate

    def rounding(self, adjoint: Adjoint, states: Sequence[Floats]) -> float:
        return self._last.rounding(adjoint.costates, np.abs(states).max(axis=0))

    def cheaper_if_inexact(self, rtol: float) -> bool:
        return self._last.iterative or self._scheme.shortcut(self._steps, rtol) is not None


def backward_sweep(
    tangents: Iterable[tuple[int, TangentEquation]], loads: dict[int, Floats], gradient: Floats
) -> Adjoint:
    """Add to ``gradient`` that of loads on the states of some steps.

    ``tangents`` are those of all steps with their numbers, from the last down.

    The result's ``costates`` is the sum of abs(costate) over the steps from 1 on, for `rounding`.
    """
    pending = dict(loads)  # On the state of each step: from the misfit, and from later steps.
    last = max(loads)
    sizes = summed = zeros = np.zeros_like(loads[last])
    terms: Terms = ()  # While these stay the same, the costates are `summed` before the product.
    for step, tangent in tangents:
        if step > last or not (tangent.by_control or tangent.by_previous):
            continue
        costate = tangent.solve(np.array([pending.pop(step, zeros)]), transposed=True)[0]
        for earlier, matrix in zip(range(step - 1, -1, -1), tangent.by_previous, strict=False):
            pending[earlier] = pending.get(earlier, zeros) + matrix.transposed_dot(costate)
        if tangent.by_control != terms:
            gradient += control_gradient(terms, summed)
            terms, summed = tangent.by_control, zeros
        summed = summed + costate
        if step:
            sizes = sizes + np.abs(costate)
    return Adjoint(gradient + control_gradient(terms, summed), sizes)
