"""A factorisation that every rank holds whole, so that the ranks share out a block's solves.

PETSc builds a scatter for all entries of a block in each parallel MUMPS solve, which takes longer
than the serial solve itself. In 2D the factors are small enough to be kept once for each rank.
"""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..core.arrays import Floats
from ..parallel.sharing import Layout, shared_errors, total
from .entries import Rows
from .ksp_options import KSPSettings
from .linear_solver import LinearSolver

# The most matrix entries in all copies together, which bounds the memory of their factors.
_MAX_ENTRIES = 30_000_000


def worth_replicating(comm: MPI.Comm, rows: Rows, dimension: int) -> bool:
    """Whether a distributed matrix is small enough, on few enough ranks. Collective."""
    if comm.size == 1 or dimension > 2:
        return False
    return bool(total(comm, rows.nnz) * comm.size <= _MAX_ENTRIES)


class ReplicatedSolver:
    """A `Solver` with a serial `LinearSolver` on each rank, with the default options."""

    iterative = False

    def __init__(self, comm: MPI.Comm, prefix: str, dimension: int) -> None:
        self._comm = comm
        self._serial = LinearSolver(MPI.COMM_SELF, None, KSPSettings(prefix), dimension)
        self.ksp = self._serial.ksp

    def factorise(self, rows: Rows) -> None:
        comm = self._comm
        self._layout = Layout(comm, rows.shape[0])
        lengths, indices, data = (
            np.concatenate(comm.allgather(part))
            for part in (np.diff(rows.indptr), rows.indices, rows.data)
        )
        indptr = np.concatenate([[0], np.cumsum(lengths)])
        with shared_errors(comm):
            self._serial.factorise(Rows((data, indices, indptr), shape=(self._layout.size,) * 2))

    @property
    def symmetric(self) -> bool:
        return self._serial.symmetric

    def close(self) -> None:
        self._serial.close()

    def solve(self, block: Floats, transposed: bool = False, rtol: float = 0.0) -> Floats:
        return self._shared_out(block, lambda whole: self._serial.solve(whole, transposed))

    def multiply(self, vector: Floats, transposed: bool) -> Floats:
        multiply = self._serial.multiply
        return self._shared_out(vector[None], lambda whole: multiply(whole[0], transposed)[None])[0]

    def _shared_out(self, block: Floats, solve: Callable[[Floats], Floats]) -> Floats:
        """Give each rank some whole rows of ``block`` to solve for, and take the parts back."""
        layout, comm = self._layout, self._layout.comm
        shares = np.array([len(rows) for rows in np.array_split(block, comm.size)])
        mine = shares[comm.rank]
        spread, packed = np.array(block, order="C"), np.empty(mine * layout.size)
        by_rows = spread, (shares * layout.local_size).tolist()
        by_ranks = packed, (mine * layout.counts).tolist()
        comm.Alltoallv(by_rows, by_ranks)
        with shared_errors(comm):
            if mine:
                pieces = np.split(packed, mine * layout.starts[1:-1])
                parts = [p.reshape(mine, n) for p, n in zip(pieces, layout.counts, strict=True)]
                solutions = np.hsplit(solve(np.hstack(parts)), layout.starts[1:-1])
                for part, solution in zip(parts, solutions, strict=True):
                    part[:] = solution
        comm.Alltoallv(by_ranks, by_rows)
        return spread
