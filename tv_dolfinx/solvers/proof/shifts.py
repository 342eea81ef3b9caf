"""Balancing the gradient on each component of the mesh, at that component's own scale.

A constant on a component costs no TV, so no flow can account for the gradient's sum over it, and
nothing bounds how far the optimum lies in that direction. The proof therefore moves the point at
which it expands the misfit by those constants that make the sums vanish. The shift is added to the
adjoint's load, where it is not lost in the rounding of the state.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...core.arrays import Floats, Ints, Mask, sum_by
from ...core.linearisation import Indicators
from ...optimality.tolerances import SMALL_SHIFT, SUM_ROUNDING, UNSEEN_STATE, UNSEEN_SUM_ROUNDING
from ...parallel.sharing import total
from ...parallel.team import Member, collective
from ..curvature import gauss_newton
from ..curvature.state_store import StateStore
from ..iterate import Iterate
from ..workspace import Point, Tangent


class ConstantShifts:
    """Shifts by a constant on each component, for points with the same derivative K as one."""

    def __init__(self, point: Point) -> None:
        self._first, self._model = point, point.work.model
        self._labels, self._count = self._model.feasible.graph.components

    def balance(self, iterate: Iterate) -> tuple[Tangent, float, Floats]:
        """Expand the misfit where its gradient has no sum on any floating component.

        Returns:
            The new expansion, its `Point.slope`, and the rounding of each sum, over alpha.
        """
        labels, count, model = self._labels, self._count, self._model
        point, problem, objective = iterate.point, iterate.problem, iterate.objective
        floating, sums = problem.floating, -iterate.run.alpha * problem.imbalances
        if model.separable:
            diagonal = sum_by(labels, gauss_newton.diagonal(point), count)
            unseen, terms = diagonal <= 0, np.abs(sums)
            shift = np.where(floating & ~unseen, -sums / np.where(unseen, 1.0, diagonal), 0.0)
        else:
            gram = self._states.gram(point)
            unseen = gram.diagonal() <= 0
            sizes = sum_by(labels, np.abs(point.tangent.gradient), count)
            doubtful = floating & (np.abs(sums) <= UNSEEN_SUM_ROUNDING * sizes)
            if (doubtful & (sums**2 > SMALL_SHIFT * objective * gram.diagonal())).any():
                unseen |= gram.diagonal() <= UNSEEN_STATE**2 * self._half_energies
            shift = _least_shift(gram, sums, floating & ~unseen)
            # A sum is a product of a constant's state with the residual, and with the shift's.
            terms = np.sqrt(2 * point.misfit * np.abs(gram.diagonal())) + np.abs(gram) @ np.abs(
                shift
            )
        rounding = np.where(unseen, UNSEEN_SUM_ROUNDING, SUM_ROUNDING) * problem.sizes
        rounding += SUM_ROUNDING * terms / iterate.run.alpha
        gain = -float(shift @ sums)
        if not shift.any() or (not model.misfit.quadratic and gain > SMALL_SHIFT * objective):
            return point.tangent, point.slope(), rounding
        if model.separable:
            increase, change, slope = _shift_cells(point, shift[labels])
        else:
            increase, change, slope = self._states.shift(point, shift)
        misfit, gradient, error = point.tangent
        return Tangent(misfit + increase, gradient + change, error), slope, rounding

    @cached_property
    def _states(self) -> _States:
        return _solve(self._first, self._labels, self._count)

    @cached_property
    def _half_energies(self) -> Floats:
        """The misfit's curvature along the indicator of one half of each component."""
        labels = self._labels
        order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
        places = np.empty(len(labels), dtype=np.int64)
        places[order] = np.arange(len(labels)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        halves = np.where(2 * places < sizes[labels], labels, -1)
        return _solve(self._first, halves, self._count).gram(self._first).diagonal()


class _States(Member):
    """K times the indicators of some sets."""

    def __init__(self, point: Point, sets: Indicators) -> None:
        super().__init__(point.team)
        self._store = StateStore()
        self._unit_change: Floats | None = None
        with point.work.phase("pde"):
            for batch in sets.batches(point.work.batch_size):
                self._store.append(*point.linearisation.apply(batch))

    @collective()
    def gram(self, point: Point) -> Floats:
        with point.work.phase("gram"):
            return self._store.gram(point.work, point.hessian)

    @collective()
    def shift(self, point: Point, shift: Floats) -> tuple[float, Floats, float]:
        """See `_expand`."""
        step = self._store.combine(shift)
        if len(shift) > 1 or not point.work.model.misfit.quadratic:
            return _expand(point, step)
        if self._unit_change is None:  # One adjoint solve serves every shift.
            self._unit_change = _expand(point, self._store.combine(np.ones(1)))[1]
        return _expand(point, step, shift[0] * self._unit_change)


@collective(cells=np.int32)
def _solve(point: Point, labels: Ints, count: int) -> _States:
    return _States(point, Indicators(labels, count))


@collective(cells=np.float64)
def _shift_cells(point: Point, shift: Floats) -> tuple[float, Floats, float]:
    return _expand(point, shift)


def _expand(
    point: Point, step: Floats, change: Floats | None = None
) -> tuple[float, Floats, float]:
    """What a step of the state adds to the misfit and to its gradient, and the new slope."""
    image = point.hessian(step[None])[0]
    increase = (point.load + image / 2) @ step
    slope = (point.load + image) @ (point.control_effect + step)
    increase, slope = total(point.comm, [increase, slope])
    return increase, point.pull_back(image) if change is None else change, slope


def _least_shift(gram: Floats, sums: Floats, free: Mask) -> Floats:
    """Solve ``gram @ shift = -sums`` on the free components, each scaled to unit energy."""
    shift = np.zeros(len(sums))
    if free.any():
        scale = gram.diagonal()[free] ** -0.5
        scaled = gram[np.ix_(free, free)] * np.outer(scale, scale)
        shift[free] = -scale * np.linalg.lstsq(scaled, scale * sums[free], rcond=1e-14)[0]
    return shift
