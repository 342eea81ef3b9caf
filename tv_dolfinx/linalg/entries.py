"""What the entries of an operator show, and the scale at which each of its rows is judged."""

from __future__ import annotations

import math
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

from ..core.arrays import Floats, Ints
from ..handles import Mat
from ..parallel.sharing import Layout, anywhere
from .matrix import Matrix

# This rank's rows of a square matrix, with global column indices.
Rows: TypeAlias = scipy.sparse.csr_matrix

_WEAK = 1e-6  # An entry this far below the sum of its row hardly shows in a test of that row.
_CONTRAST = 1e8  # Rows that differ by more in size are badly scaled.


def read_rows(matrix: Mat) -> Rows:
    """The entries of a PETSc matrix of real numbers, whatever their type."""
    indptr, indices, data = matrix.getValuesCSR()
    return Rows(
        (np.ascontiguousarray(data.real), indices, indptr),
        shape=(len(indptr) - 1, matrix.getSize()[1]),
    )


def to_petsc(rows: Rows, across: Layout, down: Layout, block_size: int = 1) -> Mat:
    """A new PETSc matrix with these entries, whose rows and columns have these layouts."""
    sizes = [(layout.local_size, layout.size) for layout in (across, down)]
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(sizes, block_size, csr=csr, comm=across.comm)


def transposed_rows(matrix: Matrix) -> Rows:
    """The owned rows of the transpose of a square matrix. Collective."""
    rows, layout = matrix.global_rows(), matrix.columns
    if layout.comm.size == 1:
        return rows.T.tocsr()
    petsc = to_petsc(rows, layout, layout)
    transpose = petsc.transpose(PETSc.Mat())
    rows = read_rows(transpose)
    petsc.destroy()
    transpose.destroy()
    return rows


def with_diagonal(rows: Rows, start: int, dofs: Ints, values: Floats | float) -> Rows:
    """The matrix with its whole diagonal stored, and ``values`` added to it at some ``dofs``.

    ``start`` is the global index of this rank's first row. ``rows`` may be overwritten.
    """
    own = np.arange(rows.shape[0], dtype=rows.indices.dtype)
    numbers = np.repeat(own, np.diff(rows.indptr))
    stored = np.flatnonzero(rows.indices == numbers + start)
    if len(stored) == len(own):
        rows.data[stored[dofs]] += values
        return rows
    added = np.zeros(len(own))
    added[dofs] = values
    # SciPy's sum would drop the stored zeros, and with them the diagonal of a saddle point.
    places = np.append(numbers, own), np.append(rows.indices, own + start)
    return Rows((np.append(rows.data, added), places), shape=rows.shape)


def largest(comm: MPI.Comm, values: Floats) -> float:
    """The maximum norm, in which NaN counts as infinite. Collective."""
    local = float(np.abs(values).max(initial=0.0))
    local = math.inf if math.isnan(local) else local
    return local if comm.size == 1 else float(comm.allreduce(local, op=MPI.MAX))


class Entries:
    """The sizes of an operator's entries. Collective, as are the methods.

    Attributes that are pairs hold one item for the operator and one for its transpose.

    Attributes:
        matrix: A copy of the operator that no library has access to.
        diagonal: The diagonal entries.
        sums: The sum of the magnitudes in each row. A pair.
        has_zero_row: Whether some row or column is zero.
        uncoupled: The dofs that are coupled to no other, such as those of Dirichlet conditions.
        well_scaled: Whether all rows are alike in size, and no diagonal and no link between parts
            is weak.
        units: A natural size for each unknown, which undoes the units of components. A pair.
        sizes: The size of each row, for unknowns of that size. A pair.
    """

    def __init__(self, comm: MPI.Comm, rows: Rows) -> None:
        self._comm, layout = comm, Layout(comm, rows.shape[0])
        self.matrix = Matrix(
            Rows((rows.data.copy(), rows.indices, rows.indptr), rows.shape), layout
        )
        self._magnitudes = self.matrix.absolute()
        start, ones = int(layout.starts[comm.rank]), np.ones(rows.shape[0])
        self.diagonal: Floats = rows.diagonal(start)
        self.sums = across, down = self.bound(ones, False), self.bound(ones, True)
        self.has_zero_row = anywhere(comm, not (across.all() and down.all()))
        self.uncoupled = np.flatnonzero(np.maximum(across, down) == np.abs(self.diagonal))
        self.units, self.sizes, self.well_scaled = (ones, ones), self.sums, True
        if self.has_zero_row:
            return
        coupled = np.delete(across, self.uncoupled)
        contrast = largest(comm, coupled) * largest(comm, 1 / coupled)
        faint = ((self.diagonal != 0) & (np.abs(self.diagonal) < _WEAK * across)).any()
        self.well_scaled = not anywhere(
            comm, contrast > _CONTRAST or faint or _weakly_joined(rows, across, start)
        )
        if not self.well_scaled:
            self._equilibrate()

    def bound(self, vector: Floats, transposed: bool) -> Floats:
        """The sum of the magnitudes of the terms in each row of a product with ``vector``."""
        product = self._magnitudes.transposed_dot if transposed else self._magnitudes.dot
        return product(np.abs(vector))

    def ceiling(self, vector: Floats, transposed: bool) -> Floats:
        """What `bound` could be for a vector that is everywhere as large as this is anywhere."""
        plain = self.sums[transposed] * largest(self._comm, vector)
        if self.well_scaled:
            return plain
        natural = self.sizes[transposed] * largest(self._comm, vector / self.units[transposed])
        return np.minimum(plain, natural)

    def _equilibrate(self) -> None:
        """Ruiz's scaling, each pass of which halves the orders of magnitude that are left."""
        for _ in range(12):
            right, left = self.units
            across, down = self.sizes
            self.units = right / np.sqrt(right * down), left / np.sqrt(left * across)
            right, left = self.units
            self.sizes = self.bound(right, False), self.bound(left, True)
            sums = np.concatenate([left * self.sizes[0], right * self.sizes[1]])
            if largest(self._comm, np.log2(sums)) < 1:
                break


def _weakly_joined(matrix: Rows, sums: Floats, start: int) -> bool:
    """Whether some weak entry joins dofs that do not reach each other through strong ones.

    Rounding leaves weak entries within a field. Contrasts and units leave them between fields.
    """
    data, count = np.abs(matrix.data), len(sums)
    strong = data > np.repeat(_WEAK * sums, np.diff(matrix.indptr))
    weak = np.flatnonzero(~strong & (data > 0))
    if not len(weak):
        return False
    columns = matrix.indices - start
    foreign = np.flatnonzero((columns < 0) | (columns >= count))
    ghosts, places = np.unique(columns[foreign], return_inverse=True)
    columns[foreign] = count + places

    def rows_of(entries: Ints) -> Ints:
        return np.searchsorted(matrix.indptr, entries, side="right") - 1

    edges, shape = np.flatnonzero(strong), (count + len(ghosts),) * 2
    indptr = np.append(np.searchsorted(edges, matrix.indptr), np.full(len(ghosts), len(edges)))
    graph = Rows((np.ones(len(edges)), columns[edges], indptr), shape=shape)
    back = foreign[strong[foreign]]  # A ghost's own row is judged by its owner.
    if len(back):
        graph = graph + Rows((np.ones(len(back)), (columns[back], rows_of(back))), shape=shape)
    labels = connected_components(graph, connection="strong")[1]
    return bool((labels[rows_of(weak)] != labels[columns[weak]]).any())
