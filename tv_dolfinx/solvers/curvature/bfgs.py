"""The limited-memory BFGS model of the misfit's Hessian, in the L2 product.

It is built from pairs of a step s and the change y that it made in the gradient. Each rank keeps
their entries for its own cells, and the root the small matrices of their products. The model is
that of Byrd, Nocedal and Schnabel (1994), with each pair scaled so that ``s @ y = 1``.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ...core.arrays import Floats, Ints, sum_by
from ...parallel.sharing import total
from ...parallel.team import Member, collective
from ..workspace import Point, Workspace

#: The most pairs. With 100, Darcy's problem takes a quarter more gradients.
MEMORY = 150
_ROUNDING = 1e-13


class LimitedMemory(Member):
    """Building it is collective. The root calls the methods.

    The model starts from a diagonal: each cell's volume, times a factor for its control that
    undoes that control's unit.
    """

    def __init__(self, work: Workspace) -> None:
        super().__init__(work.team)
        model = work.model
        self._volumes = self.layout.scatter(model.volumes, np.float64)
        self._controls = self.layout.scatter(model.control_numbers(), np.int32)
        self._count = int(max(self.comm.allgather(self._controls.max(initial=0)))) + 1
        self._steps: list[Floats] = []
        self._changes: list[Floats] = []
        self._crossed = np.empty((0, 0))  # s[i] @ y[j]
        self._overlaps = np.empty((self._count, 0, 0))  # The L2 product of s[i], s[j] by control.
        self._change_sizes = np.empty((0, self._count))  # The squared L2 norm of y / volume.
        self._factors = np.ones(self._count)

    @collective()
    def restart(self, point: Point, reduction: float) -> None:
        """Forget all pairs. The first step should lower the misfit by about ``reduction``."""
        self._keep(0)
        gradient = point.adjoint.gradient
        sizes = total(self.comm, self._by_control(gradient**2 / self._volumes))
        factors = sizes / reduction if reduction else np.sqrt(sizes)
        if self._count > 1:
            # A control that is already at its optimum has only rounding as its gradient, and would
            # leap. So the first step of none is longer than the control is large.
            values = point.linearisation.control
            norms = total(self.comm, self._by_control(self._volumes * values**2))
            factors = np.maximum(factors, np.sqrt(sizes / np.where(norms > 0, norms, np.inf)))
        self._factors = np.where(factors > 0, factors, factors.max() or 1.0)

    @collective()
    def add(self, old: Point, new: Point) -> bool:
        """Learn from two points, and say whether they showed a positive curvature."""
        step = new.linearisation.control - old.linearisation.control
        # A number that a constraint holds moves by rounding alone, which would spoil its scale.
        step[np.abs(step) <= _ROUNDING * np.abs(old.linearisation.control)] = 0.0
        change = new.adjoint.gradient - old.adjoint.gradient
        curvature, size = total(self.comm, [step @ change, np.abs(step) @ np.abs(change)])
        if not curvature > 1e-10 * size:
            return False
        if len(self._steps) == MEMORY:
            self._drop_one()
        step, change = step / np.sqrt(curvature), change / np.sqrt(curvature)
        self._steps.append(step)
        self._changes.append(change)
        self._crossed = np.pad(self._crossed, (0, 1))
        self._crossed[-1] = total(self.comm, [step @ other for other in self._changes])
        self._overlaps = np.pad(self._overlaps, ((0, 0), (0, 1), (0, 1)))
        for number in range(self._count):
            weighted = np.where(self._controls == number, self._volumes * step, 0.0)
            overlaps = total(self.comm, [weighted @ other for other in self._steps])
            self._overlaps[number, -1] = self._overlaps[number, :, -1] = overlaps
        sizes = total(self.comm, self._by_control(change**2 / self._volumes))
        self._change_sizes = np.vstack([self._change_sizes, sizes])
        self._rescale()
        return True

    @collective()
    def soften(self) -> None:
        """Take longer steps, since the misfit has shown no curvature."""
        self._factors = self._factors / 4

    @collective(cells=np.int32)
    def on_regions(self, labels: Ints, count: int) -> tuple[Floats, Floats, Floats]:
        """The model by the values of regions, as the mass and the rows of a `LowRankHessian`."""
        weights = self._factors[self._controls] * self._volumes
        diagonal, factor = total(self.comm, sum_by(labels, weights, count)), self._cholesky()
        shape = len(self._steps), count
        steps = np.reshape([sum_by(labels, weights * step, count) for step in self._steps], shape)
        changes = np.reshape([sum_by(labels, change, count) for change in self._changes], shape)
        steps, changes = total(self.comm, steps), total(self.comm, changes)
        if self.comm.rank or not len(factor):
            return diagonal, np.empty((0, count)), np.empty((0, count))
        images = steps + np.tril(self._crossed, -1) @ changes
        return diagonal, changes, scipy.linalg.solve_triangular(factor, images, lower=True)

    @collective()
    def forget_half(self) -> None:
        """Drop the older pairs, whose near dependence has let rounding spoil the model."""
        self._keep(len(self._steps) // 2)

    def _cholesky(self) -> Floats:
        while len(self._steps):
            lower = np.tril(self._crossed, -1)
            matrix = np.tensordot(self._factors, self._overlaps, 1) + lower @ lower.T
            factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
            sound = not failed and (factor.diagonal() ** 2 > 1e-12 * matrix.diagonal()).all()
            if self.comm.bcast(sound):
                return np.asarray(factor)
            self._keep(len(self._steps) * 3 // 4)
        return np.empty((0, 0))

    def _rescale(self) -> None:
        """Give the diagonal the geometric mean of the pairs' curvatures, ``s @ y / s @ s``.

        That of the last pair alone varies a hundredfold, and late steps then often fail.
        """
        steps, changes = self._overlaps.diagonal(0, 1, 2).sum(axis=1), self._change_sizes.sum(0)
        known = (steps > 0) & (changes > 0)
        factors = self._factors.copy()
        factors[known] = np.sqrt(changes[known] / steps[known])
        lengths = factors @ self._overlaps.diagonal(0, 1, 2)
        factors[known] /= np.exp(np.log(lengths).mean())
        self._factors = factors

    def _drop_one(self) -> None:
        """Drop the older pair that shows the least curvature. Without it, no step overshoots."""
        curvatures = (self._change_sizes / self._factors).sum(axis=1)
        self._select(np.delete(np.arange(MEMORY), curvatures[: MEMORY // 2].argmin()))

    def _keep(self, count: int) -> None:
        """Keep so many of the newest pairs."""
        self._select(np.arange(len(self._steps) - count, len(self._steps)))

    def _select(self, kept: Ints) -> None:
        self._steps = [self._steps[k] for k in kept]
        self._changes = [self._changes[k] for k in kept]
        self._crossed = self._crossed[np.ix_(kept, kept)]
        self._overlaps = self._overlaps[:, kept][:, :, kept]
        self._change_sizes = self._change_sizes[kept]

    def _by_control(self, values: Floats) -> Floats:
        return sum_by(self._controls, values, self._count)
