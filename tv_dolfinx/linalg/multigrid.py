"""Inexact solves for sixteen loads at once, on the levels that PETSc's multigrid has built.

A cycle is bound by reading the matrices, and PETSc reads them anew for each load. Nothing is proven
from these solves, so they need not follow the user's smoothers.
"""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..core.arrays import Floats
from ..core.jit import kernel
from ..core.threads import run_ranges
from ..handles import KSP, Mat
from ..parallel.machine import spare_threads
from ..parallel.sharing import Layout, total
from .entries import Rows, read_rows
from .frontal.simd import WIDTH
from .matrix import Matrix
from .scalars import IS_COMPLEX

#: Below this many rows PETSc is quick enough not to be worth compiling the kernels.
LEAST_ROWS = 8_000
_MOST_COARSE_ROWS = 500  # Each rank inverts the coarsest matrix.
_LOOSEST = 2e-3  # Looser solves save less than the further iterations of the method cost.
_STEPS_PER_DIGIT = 8  # A cycle that is slower lacks something that the user's has.
# Two Jacobi steps with these weights are Chebyshev's on [0.1, 1].
_WEIGHTS = 1 / (0.55 + 0.45 * np.cos(np.pi * np.array([0.25, 0.75])))

# A cycle writes its answer to the loads (first) into the second array. Both have `WIDTH` columns.
Cycle = Callable[[Floats, Floats], None]


class BlockMultigrid:
    """CG with a V-cycle, for a KSP that `suits`. Collective, as are the methods."""

    def __init__(self, comm: MPI.Comm, ksp: KSP) -> None:
        self._comm, pc = comm, ksp.getPC()
        cycle: Cycle = _Coarsest(comm, read_rows(_operator(ksp, 0)))
        for level in range(1, pc.getMGLevels()):
            cycle = self._finest = _Grid(
                comm, _operator(ksp, level), pc.getMGInterpolation(level), cycle
            )
        self._vectors = np.empty((4, self._finest.operator.num_rows, WIDTH))

    @staticmethod
    def suits(ksp: KSP) -> bool:
        """Whether it is CG with an algebraic multigrid of several levels, which is set up."""
        pc = ksp.getPC()
        return bool(
            (ksp.getType(), pc.getType()) == ("cg", "gamg")
            and not IS_COMPLEX
            and ksp.getOperators()[0].getSize()[0] >= LEAST_ROWS
            and pc.getMGLevels() > 1
            and _operator(ksp, 0).getSize()[0] <= _MOST_COARSE_ROWS
        )

    def solve(self, block: Floats, rtol: float) -> Floats | None:
        """For each row of ``block``, to about that relative error. None if the cycle is poor."""
        solutions, (solution, residual, *_) = np.empty(block.shape), self._vectors
        for first in range(0, len(block), WIDTH):
            loads = block[first : first + WIDTH]
            residual[:, : len(loads)], residual[:, len(loads) :] = loads.T, 0.0
            with np.errstate(all="ignore"):
                if not self._iterate(min(rtol, _LOOSEST)):
                    return None
            solutions[first : first + WIDTH] = solution[:, : len(loads)].T
        return solutions

    def _iterate(self, rtol: float) -> bool:
        solution, residual, direction, image = self._vectors
        solution[:], ones = 0.0, np.ones(WIDTH)
        self._finest(residual, direction)
        energy, first = self._dots(direction, residual)
        for _ in range(round(_STEPS_PER_DIGIT * -np.log10(rtol))):
            self._finest.operator.subtract_block(None, direction, image)
            length = _ratio(energy, -self._dots(direction, image)[0])
            _update(solution, ones, length, direction)
            _update(residual, ones, length, image)
            self._finest(residual, image)
            last, (energy, size) = energy, self._dots(image, residual)
            if (size <= rtol**2 * first).all():
                _update(solution, ones, ones, image)
                return True
            _update(direction, _ratio(energy, last), ones, image)
        return False

    def _dots(self, left: Floats, right: Floats) -> Floats:
        """For each column, ``left @ right`` and ``left @ left``."""
        parts = run_ranges(_dots, (left, right), len(left), spare_threads())
        return np.asarray(total(self._comm, np.sum(parts, axis=0)))


class _Grid:
    """The V-cycle from a level down, smoothed by Jacobi on the sums of the rows' magnitudes."""

    def __init__(self, comm: MPI.Comm, operator: Mat, interpolation: Mat, coarser: Cycle) -> None:
        rows, restriction = _pruned(operator), interpolation.copy().transpose()
        fine, coarse = Layout(comm, rows.shape[0]), Layout(comm, restriction.getLocalSize()[0])
        self.operator, self._coarser = Matrix(rows, fine), coarser
        self._up = Matrix(-_pruned(interpolation), coarse)
        self._down = Matrix(-_pruned(restriction), fine)
        restriction.destroy()
        sums = np.asarray(abs(rows).sum(axis=1)).ravel()
        self._gains = _WEIGHTS[:, None] / np.where(sums > 0, sums, np.inf)
        self._scratch = np.empty((fine.local_size, WIDTH))
        self._coarse = np.empty((2, coarse.local_size, WIDTH))

    def __call__(self, loads: Floats, out: Floats) -> None:
        subtract, scratch = self.operator.subtract_block, self._scratch
        first, second = self._gains
        np.multiply(loads, first[:, None], out=scratch)
        subtract(loads, scratch, out, second)
        subtract(loads, out, scratch)
        self._down.subtract_block(None, scratch, self._coarse[0])
        self._coarser(*self._coarse)
        self._up.subtract_block(out, self._coarse[1], out)
        subtract(loads, out, scratch, second)
        subtract(loads, scratch, out, first)


class _Coarsest:
    def __init__(self, comm: MPI.Comm, rows: Rows) -> None:
        self._comm, start = comm, Layout(comm, rows.shape[0]).starts[comm.rank]
        whole = np.concatenate(comm.allgather(rows.toarray()))
        self._inverse = np.linalg.pinv(whole, hermitian=True)[start : start + rows.shape[0]]

    def __call__(self, loads: Floats, out: Floats) -> None:
        out[:] = self._inverse @ np.concatenate(self._comm.allgather(loads))


def _operator(ksp: KSP, level: int) -> Mat:
    return ksp.getPC().getMGSmoother(level).getOperators()[0]


def _pruned(matrix: Mat) -> Rows:
    rows = read_rows(matrix)
    rows.eliminate_zeros()
    return rows


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Zero in the columns that have nothing left to solve for."""
    return np.asarray(top / np.where(bottom == 0, np.inf, bottom))


def _update(target: Floats, kept: Floats, added: Floats, other: Floats) -> None:
    """``target = kept * target + added * other``, with factors for each column."""
    run_ranges(_combine, (target, kept, added, other), len(target), spare_threads())


@kernel
def _combine(
    target: Floats, kept: Floats, added: Floats, other: Floats, first: int, last: int
) -> None:
    for row in range(np.uint64(first), np.uint64(last)):
        for k in range(WIDTH):
            target[row, k] = kept[k] * target[row, k] + added[k] * other[row, k]


@kernel
def _dots(left: Floats, right: Floats, first: int, last: int) -> Floats:
    sums = np.zeros((2, WIDTH))
    for row in range(np.uint64(first), np.uint64(last)):
        for k in range(WIDTH):
            sums[0, k] += left[row, k] * right[row, k]
            sums[1, k] += left[row, k] * left[row, k]
    return sums
