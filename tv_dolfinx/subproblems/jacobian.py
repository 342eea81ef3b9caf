"""The misfit's Hessian as ``J.T @ J``, where the matrix J is known entry by entry."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from ..core.arrays import Floats, Ints
from ..core.jit import kernel, num_threads
from ..core.threads import run_ranges

# BLAS multiplies dense matrices faster than a loop does sparse ones with this share of entries.
_DENSE_SHARE = 0.15
_WORTH_THREADS = 1e6  # Entries.


class Jacobian:
    """``J = whitening @ matrix``: the derivative of the residuals, in units of their noise.

    Args:
        matrix: An array or a CSR matrix, with a column for each node. That of the ground, which
            is the last, may be missing.
        whitening: An array or a sparse matrix; or a vector, which stands for a diagonal matrix.
    """

    def __init__(self, matrix: Any, whitening: Any) -> None:
        self._matrix, self._whitening = matrix, whitening

    def scaled(self, factor: float) -> Jacobian:
        return Jacobian(self._matrix, factor * self._whitening)

    def dot(self, direction: Floats) -> Floats:
        """J times a value for each node."""
        return np.asarray(self._whitened(self._matrix @ direction[: self._matrix.shape[1]]))

    def product(self, direction: Floats) -> Floats:
        """The Hessian times a value for each node."""
        residual, whitening = self.dot(direction), self._whitening
        load = whitening * residual if whitening.ndim == 1 else whitening.T @ residual
        return np.pad(self._matrix.T @ load, (0, len(direction) - self._matrix.shape[1]))

    def on_regions(self, labels: Ints, count: int) -> Jacobian:
        """The derivative by the values of regions, in one pass over the entries."""
        matrix, labels = self._matrix, np.ascontiguousarray(labels, dtype=np.int32)
        threads = num_threads() if matrix.size > _WORTH_THREADS else 1
        if not scipy.sparse.issparse(matrix):
            sums = np.zeros((len(matrix), count))
            run_ranges(_sum_dense, (matrix, labels, sums), len(matrix), threads)
            return Jacobian(sums, self._whitening)
        operands = matrix.indptr, matrix.indices, matrix.data, labels, count
        parts = run_ranges(_sum_sparse, operands, matrix.shape[0], threads)
        data, indices, lengths = map(np.concatenate, zip(*parts, strict=True))
        entries = data, indices, np.concatenate([[0], np.cumsum(lengths)])
        sums = scipy.sparse.csr_matrix(entries, shape=(matrix.shape[0], count))
        return Jacobian(sums, self._whitening)

    def diagonal(self) -> Floats:
        """That of the Hessian."""
        rows = self._whitened(self._matrix)
        if scipy.sparse.issparse(rows):
            return np.asarray(np.bincount(rows.indices, rows.data**2, rows.shape[1]), dtype=float)
        return np.asarray(np.einsum("ij,ij->j", rows, rows))

    def gram(self) -> Floats:
        """The Hessian as an array."""
        rows = self._whitened(self._matrix)
        height, count = rows.shape
        if scipy.sparse.issparse(rows) and rows.nnz < _DENSE_SHARE * height * count:
            operands = rows.indptr, rows.indices, rows.data, count
            threads = num_threads() if rows.nnz > _WORTH_THREADS / 10 else 1
            half = sum(run_ranges(_outer_products, operands, height, threads))
            return np.asarray(half + np.transpose(half))
        rows = rows.toarray() if scipy.sparse.issparse(rows) else rows
        return np.asarray(rows.T @ rows)

    def _whitened(self, rows: Any) -> Any:
        whitening = self._whitening
        if whitening.ndim == 2:
            return whitening @ rows
        if not scipy.sparse.issparse(rows):
            return (whitening * rows.T).T
        data = rows.data * np.repeat(whitening, np.diff(rows.indptr))
        return scipy.sparse.csr_matrix((data, rows.indices, rows.indptr), shape=rows.shape)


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
