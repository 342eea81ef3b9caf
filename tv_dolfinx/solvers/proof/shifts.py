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
from ...optimality.tolerances import SMALL_SHIFT, SUM_ROUNDING, UNSEEN_STATE, UNSEEN_SUM_ROUNDING
from ...parallel.sharing import total
from ...parallel.team import collective
from ..curvature import gauss_newton
from ..curvature.basis import Basis
from ..curvature.tangent_basis import tangent_basis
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
            gram = self._states.gram_at(point)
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
        if not shift.any() or (not point.function.quadratic and gain > SMALL_SHIFT * objective):
            return point.tangent, point.slope(), rounding
        if model.separable:
            increase, change, slope = _shift_cells(point, shift[labels])
        elif count == 1 and point.function.quadratic:  # One adjoint solve serves every shift.
            increase, _, slope = _shift(point, self._states, shift, False)
            change = shift[0] * self._unit_change
        else:
            increase, change, slope = _shift(point, self._states, shift, True)
        misfit, gradient, error = point.tangent
        return Tangent(misfit + increase, gradient + change, error), slope, rounding

    @cached_property
    def _states(self) -> Basis:
        return self._basis_of(self._labels)

    @cached_property
    def _half_energies(self) -> Floats:
        """The misfit's curvature along the indicator of one half of each component."""
        labels = self._labels
        order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
        places = np.empty(len(labels), dtype=np.int64)
        places[order] = np.arange(len(labels)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        halves = np.where(2 * places < sizes[labels], labels, -1)
        return self._basis_of(halves).gram_at(self._first).diagonal()

    @cached_property
    def _unit_change(self) -> Floats:
        """What a unit shift of a single component adds to the gradient of a quadratic misfit."""
        return _shift(self._first, self._states, np.ones(1), True)[1]

    def _basis_of(self, labels: Ints) -> Basis:
        basis = tangent_basis(self._first, 1.0)
        basis.extend(labels, self._count)
        return basis


@collective()
def _shift(point: Point, basis: Basis, shift: Floats, solve: bool) -> tuple[float, Floats, float]:
    return _expand(point, basis.change_of_state(shift), solve)


@collective(cells=np.float64)
def _shift_cells(point: Point, shift: Floats) -> tuple[float, Floats, float]:
    return _expand(point, shift)


def _expand(point: Point, step: Floats, solve: bool = True) -> tuple[float, Floats, float]:
    """What a step of the state adds to the misfit and to its gradient, and the new slope."""
    image = point.hessian(step[None])[0]
    increase = (point.load + image / 2) @ step
    slope = (point.load + image) @ (point.control_effect + step)
    increase, slope = total(point.comm, [increase, slope])
    return increase, point.pull_back(image) if solve else np.empty(0), slope


def _least_shift(gram: Floats, sums: Floats, free: Mask) -> Floats:
    """Solve ``gram @ shift = -sums`` on the free components, each scaled to unit energy."""
    shift = np.zeros(len(sums))
    if free.any():
        scale = gram.diagonal()[free] ** -0.5
        scaled = gram[np.ix_(free, free)] * np.outer(scale, scale)
        shift[free] = -scale * np.linalg.lstsq(scaled, scale * sums[free], rcond=1e-14)[0]
    return shift
