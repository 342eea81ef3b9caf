"""The misfit's Hessian as ``J.T @ J``, where the matrix J is known entry by entry."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from ..core.arrays import Floats, Ints, Mask
from ..core.jit import kernel, num_threads
from ..core.threads import run_ranges
from .hessians import DenseHessian, Hessian, stiff_terms

# BLAS multiplies dense matrices faster than a loop does sparse ones with this share of entries.
_DENSE_SHARE = 0.15
_WORTH_THREADS = 1e6  # Entries.


@dataclass
class JacobianHessian(Hessian):
    """A `Hessian` with ``J = whitening @ matrix``, the derivative of residuals over their noise.

    Attributes:
        matrix: An array or a CSR matrix, with a column for each node that the Hessian sees.
        whitening: An array or a sparse matrix; or a vector, which stands for a diagonal matrix.
        dense_limit: The most columns for which the Hessian is formed.
        stiff: Which rows of J are stiff terms, if any are.
    """

    matrix: Any
    whitening: Any
    dense_limit: float = np.inf
    stiff: Mask | None = None

    def __post_init__(self) -> None:
        self.size = self.matrix.shape[1]

    def with_stiff_rows(self, controls: Ints) -> JacobianHessian:
        """A copy that knows its stiff rows. ``controls`` has a number for each column."""
        stiff = stiff_terms(lambda step: self._whitened(self.matrix @ step) ** 2, controls)
        return replace(self, stiff=stiff if stiff.any() else None)

    def on(self, labels: Ints, count: int) -> JacobianHessian:
        """Sum the columns of each label, in one pass over the entries."""
        matrix, labels = self.matrix, np.minimum(labels, count, dtype=np.int32)
        width = max(count, int(labels.max()) + 1)  # The fixed nodes get a last column.
        threads = num_threads() if matrix.size > _WORTH_THREADS else 1
        if scipy.sparse.issparse(matrix):
            operands = matrix.indptr, matrix.indices, matrix.data, labels, width
            parts = run_ranges(_sum_sparse, operands, matrix.shape[0], threads)
            data, indices, lengths = map(np.concatenate, zip(*parts, strict=True))
            entries = data, indices, np.concatenate([[0], np.cumsum(lengths)])
            sums = scipy.sparse.csr_matrix(entries, shape=(matrix.shape[0], width))
        else:
            sums = np.zeros((len(matrix), width))
            run_ranges(_sum_dense, (matrix, labels, sums), len(matrix), threads)
        return replace(self, matrix=sums if width == count else sums[:, :count].copy())

    def dot(self, step: Floats) -> Floats:
        residual, whitening = self._whitened(self.matrix @ step), self.whitening
        load = whitening * residual if whitening.ndim == 1 else whitening.T @ residual
        return np.asarray(self.matrix.T @ load)

    def diagonal(self) -> Floats:
        rows = self._whitened(self.matrix)
        if scipy.sparse.issparse(rows):
            return np.asarray(np.bincount(rows.indices, rows.data**2, rows.shape[1]), dtype=float)
        return np.asarray(np.einsum("ij,ij->j", rows, rows))

    def dense(self) -> DenseHessian | None:
        if self.size > self.dense_limit:
            return None
        rows = self._whitened(self.matrix)
        if self.stiff is None:
            return DenseHessian(_gram(rows))
        stiff = scipy.sparse.csr_matrix(rows[self.stiff]).toarray()
        return DenseHessian(_gram(rows[~self.stiff]), stiff)

    def _whitened(self, rows: Any) -> Any:
        whitening = self.whitening
        if whitening.ndim == 2:
            return whitening @ rows
        if not scipy.sparse.issparse(rows):
            return (whitening * rows.T).T
        data = rows.data * np.repeat(whitening, np.diff(rows.indptr))
        return scipy.sparse.csr_matrix((data, rows.indices, rows.indptr), shape=rows.shape)


def _gram(rows: Any) -> Floats:
    """``rows.T @ rows`` as an array."""
    height, count = rows.shape
    if scipy.sparse.issparse(rows) and rows.nnz < _DENSE_SHARE * height * count:
        operands = rows.indptr, rows.indices, rows.data, count
        threads = num_threads() if rows.nnz > _WORTH_THREADS / 10 else 1
        half = sum(run_ranges(_outer_products, operands, height, threads))
        return np.asarray(half + np.transpose(half))
    rows = rows.toarray() if scipy.sparse.issparse(rows) else rows
    return np.asarray(rows.T @ rows)


@kernel
def _sum_dense(matrix: Floats, labels: Ints, sums: Floats, first: int, last: int) -> None:
    for row in range(first, last):
        for column in range(matrix.shape[1]):
            sums[row, np.uint32(labels[column])] += matrix[row, column]


@kernel
def _sum_sparse(
    indptr: Ints, indices: Ints, data: Floats, labels: Ints, count: int, first: int, last: int
) -> tuple[Floats, Ints, Ints]:
    """The values and the columns of some rows of the result, and the length of each row."""
    room = min(indptr[last] - indptr[first], (last - first) * count)
    sums, columns = np.empty(room), np.empty(room, dtype=np.int32)
    lengths, places = np.empty(last - first, dtype=np.int64), np.full(count, -1)
    end = 0
    for row in range(first, last):
        start = end
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            label = np.uint32(labels[np.uint32(indices[entry])])
            if places[label] < start:
                places[label], columns[end], sums[end] = end, label, data[entry]
                end += 1
            else:
                sums[np.uint64(places[label])] += data[entry]
        lengths[row - first] = end - start
    return sums[:end], columns[:end], lengths


@kernel
def _outer_products(
    indptr: Ints, indices: Ints, data: Floats, count: int, first: int, last: int
) -> Floats:
    """A matrix that, added to its transpose, is the sum of the outer products of some rows."""
    half = np.zeros((count, count))
    for row in range(first, last):
        for a in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            line, value = half[indices[a]], data[a]
            line[indices[a]] += value * value / 2
            for b in range(np.uint64(indptr[row]), a):
                line[np.uint32(indices[b])] += value * data[b]
    return half
