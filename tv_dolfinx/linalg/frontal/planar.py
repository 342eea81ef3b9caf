"""The default solver of large 2D problems: the package's own factors, with MUMPS behind them."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from ...core.arrays import Floats
from ...handles import Mat, Mesh
from ...parallel.machine import spare_threads
from ..entries import Rows
from ..ksp import KSPSolver
from ..ksp_options import KSPSettings, options_set
from .factors import Elimination, Factors

#: Below this many rows MUMPS is quick enough not to be worth compiling the kernels.
LEAST_ROWS = 8_000
# They pay from an eighth of that size on, once the rows of all loads so far add up to this: in the
# steps of a time loop, or with many regions or sensors.
_MANY_ROWS = 80_000
# The work of a factorisation over that of a planar grid with as many entries, at most.
_POOR_ORDER = 10.0


class PlanarSolver(KSPSolver):
    """A serial `KSPSolver` that tries `Factors` first, for a matrix with a positive diagonal.

    The KSP has the matrix and its options all the same, and factorises if a user solves with it.
    """

    def __init__(self, comm: MPI.Comm, mesh: Mesh, settings: KSPSettings) -> None:
        super().__init__(comm, mesh, settings)
        self._plan: Elimination | None = None
        self._factors: Factors | None = None
        self._rows: Rows | None = None
        self._solved_rows = 0
        self._failures = 0  # In a row. One wild trial step says little of the next matrix.

    def close(self) -> None:
        self._plan = self._factors = None
        super().close()

    def new_matrix(self, rows: Rows, block_size: int) -> Mat:
        if self._factors is not None:  # They served the last matrix to the end.
            self._failures = 0
        self._rows, self._factors = rows, None
        return super().new_matrix(rows, block_size)

    def first_solve(self, load: Floats) -> Floats:
        rows, self._rows = self._rows, None
        least = LEAST_ROWS / 8 if self._solved_rows > _MANY_ROWS else LEAST_ROWS
        if rows is not None and self._failures < 3 and rows.shape[0] >= least:
            self._factors = self._factorise(rows)
        if self._factors is None:
            return super().first_solve(load)
        if not self._started:
            with options_set(self._settings.prefix, self._defaults):
                self._start()
        return self.run(load, False)

    def try_harder(self) -> bool:
        if self._factors is None:
            return super().try_harder()
        self._factors, self._failures, self._started = None, self._failures + 1, False
        return True

    def run(self, load: Floats, transposed: bool) -> Floats:
        self._solved_rows += load.size
        if self._factors is None:
            return super().run(load, transposed)
        return np.asarray(self._factors.solve(load[None], transposed)[0])

    def takes_blocks(self) -> bool:
        return self._factors is not None or super().takes_blocks()

    def run_block(self, block: Floats) -> Floats:
        self._solved_rows += block.size
        if self._factors is None:
            return super().run_block(block)
        return self._factors.solve(block)

    def is_provisional(self) -> bool:
        return self._factors is not None

    def _factorise(self, rows: Rows) -> Factors | None:
        if not (rows.diagonal() > 0).all():
            return None
        rows.sort_indices()
        symmetric, transposed = self._defaults["pc_type"] == "cholesky", None
        if not (symmetric and self._plan is not None and self._plan.fits(rows)):
            rows, transposed = _with_transpose(rows)
        if self._plan is None or not self._plan.fits(rows):
            self._plan = Elimination(rows)
        if self._plan.operations > _POOR_ORDER * 10 * (rows.nnz / 7) ** 1.5:
            return None
        threads = spare_threads() if rows.shape[0] >= LEAST_ROWS else 1
        return Factors(self._plan, rows, None if symmetric else transposed, threads)


def _with_transpose(rows: Rows) -> tuple[Rows, Floats]:
    """The matrix on a symmetric pattern, and the entries of its transpose on the same."""
    other = rows.T.tocsr()
    if np.array_equal(rows.indptr, other.indptr) and np.array_equal(rows.indices, other.indices):
        return rows, other.data
    entries = rows.tocoo()
    places = np.append(entries.row, entries.col), np.append(entries.col, entries.row)
    both = Rows((np.append(entries.data, 0 * entries.data), places), shape=rows.shape)
    return both, both.T.tocsr().data
