"""Balancing the gradient on each component, at that component's own scale.

A constant on a component costs no TV, so no flow can account for the gradient's sum over it, and
nothing bounds how far the optimum lies in that direction. The proof therefore moves the point at
which it expands the misfit by those constants that make the sums vanish. The shift is added to the
adjoint's load, where it is not lost in the rounding of the state.
"""

from __future__ import annotations

import numpy as np

from ..graph.arrays import Floats, Ints, Mask, sum_by
from ..parallel.sharing import total
from ..parallel.team import Member, collective
from .bank import StateBank
from .workspace import Evaluation, Workspace

# A constant is invisible if its state is this share of the state of one half of its component,
_INVISIBLE = 1e-11
# and then this share of the gradient's size may remain in its sum.
UNSEEN_SUM = 1e-10
# The share of J that a shift may gain if the misfit's expansion to second order is not exact.
_SMALL_SHIFT = 1e-12


class Constants(Member):
    """The states of the components' indicators, for one run. Solved for when first needed."""

    def __init__(self, work: Workspace) -> None:
        super().__init__(work.team)
        self._work = work
        self._bank: StateBank | None = None
        self._unit: Floats | None = None
        self._halves: Floats | None = None
        self._linearisation = -1

    def balance(
        self, point: Evaluation, sums: Floats, loose: Mask, objective: float
    ) -> tuple[Evaluation, Mask]:
        """Expand the misfit where its gradient has lost ``sums`` on the ``loose`` components.

        Args:
            point: What the workspace evaluated last.
            sums: One for each component.
            loose: The components that neither a bound nor the ground holds in place.
            objective: J at ``point``.

        Returns:
            The new expansion, and the components whose constant the misfit cannot see.
        """
        model = self._work.model
        labels, count = model.domain.graph.components
        if model.separable:
            diagonal = sum_by(labels, self._work.curvatures(), count)
            unseen = diagonal <= 0
            shift = np.where(loose & ~unseen, -sums / np.where(unseen, 1.0, diagonal), 0.0)
        else:
            gram = self._gram(labels, count)
            unseen = gram.diagonal() <= 0
            small = np.abs(sums) <= UNSEEN_SUM * sum_by(labels, np.abs(point.gradient), count)
            if (loose & small & (sums**2 > _SMALL_SHIFT * objective * gram.diagonal())).any():
                unseen |= gram.diagonal() <= _INVISIBLE**2 * self._half_energies(labels, count)
            shift = _least_shift(gram, sums, loose & ~unseen)
        gain = -float(shift @ sums)
        if not shift.any() or (not model.misfit.quadratic and gain > _SMALL_SHIFT * objective):
            return point, unseen
        moved = self._move_cells(shift[labels]) if model.separable else self._move(shift)
        rise, gradient, leverage = moved
        return Evaluation(point.misfit + rise, point.gradient + gradient, leverage), unseen

    def _half_energies(self, labels: Ints, count: int) -> Floats:
        if self._halves is None:
            order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
            ranks = np.empty(len(labels), dtype=np.int64)
            ranks[order] = np.arange(len(labels)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
            self._halves = self._energies(np.where(2 * ranks < sizes[labels], labels, -1), count)
        return self._halves

    @collective(cells=np.int32)
    def _energies(self, labels: Ints, count: int) -> Floats:
        return self._products(self._solve(labels, count)).diagonal()

    @collective(cells=np.int32)
    def _gram(self, labels: Ints, count: int) -> Floats:
        if self._bank is None or self._linearisation != self._work.linearisations:
            self._linearisation, self._unit, self._halves = self._work.linearisations, None, None
            self._bank = self._solve(labels, count)
        return self._products(self._bank)

    def _solve(self, labels: Ints, count: int) -> StateBank:
        bank = StateBank(len(self._work.offset))
        with self._work.phase("pde"):
            for first, size in self._work.blocks(count):
                bank.append(self._work.model.forward.responses(labels - first, size))
        return bank

    def _products(self, bank: StateBank) -> Floats:
        with self._work.phase("gram"):
            return self._work.products(bank, self._work.model.misfit.hessian(self._work.state))

    @collective()
    def _move(self, shift: Floats) -> tuple[float, Floats, float]:
        assert self._bank is not None
        if len(shift) > 1 or not self._work.model.misfit.quadratic:
            return self._expand(self._bank.combine(shift))
        if self._unit is None:  # One adjoint solve serves the whole run.
            self._unit = self._expand(self._bank.combine(np.ones(1)))[1]
        return self._expand(self._bank.combine(shift), shift[0] * self._unit)

    @collective(cells=np.float64)
    def _move_cells(self, shift: Floats) -> tuple[float, Floats, float]:
        return self._expand(shift)

    def _expand(self, step: Floats, gradient: Floats | None = None) -> tuple[float, Floats, float]:
        """What a step of the state adds to the misfit and its gradient, and the new leverage."""
        work = self._work
        image = work.model.misfit.hessian(work.state)(step[None])[0]
        moved = work.state - work.offset + step
        rise, leverage = total(
            self.comm, [(work.load + image / 2) @ step, (work.load + image) @ moved]
        )
        return rise, work.pull_back(image) if gradient is None else gradient, leverage


def _least_shift(gram: Floats, sums: Floats, free: Mask) -> Floats:
    """Solve ``gram @ shift = -sums`` on the free components, each scaled to unit energy."""
    shift = np.zeros(len(sums))
    if free.any():
        scale = gram.diagonal()[free] ** -0.5
        scaled = gram[np.ix_(free, free)] * np.outer(scale, scale)
        shift[free] = -scale * np.linalg.lstsq(scaled, scale * sums[free], rcond=1e-14)[0]
    return shift
