"""Distributed sparse matrices that act on blocks of vectors and need no collective clean-up."""

from __future__ import annotations

import copy
import hashlib
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse

from ..core.arrays import Floats, Ints, Mask
from ..core.jit import kernel
from ..core.threads import run_ranges
from ..parallel.machine import spare_threads
from ..parallel.sharing import Layout, require_finite, total
from .frontal.simd import WIDTH, subtract
from .frontal.simd import copy as copy_row

_WORTH_THREADS = 3e6  # Multiplications.
_UNDERFLOW = 1e-303  # A residual below this has too few digits to be judged.


class Matrix:
    """The rows of a matrix that this rank owns. Collective, as are the methods.

    Args:
        rows: The rows, with global column indices. Their arrays are shared, not copied.
        columns: How the vectors that the matrix acts on are spread over the ranks.
    """

    def __init__(self, rows: scipy.sparse.csr_matrix, columns: Layout) -> None:
        self._comm, self._owned = columns.comm, columns.local_size
        indices, ghosts = rows.indices, rows.indices[:0]
        if self._comm.size > 1:
            indices = rows.indices - columns.starts[self._comm.rank]
            foreign = (indices < 0) | (indices >= self._owned)
            ghosts, positions = np.unique(rows.indices[foreign], return_inverse=True)
            indices[foreign] = self._owned + positions
        pattern = (part.astype(np.int32, copy=False) for part in (indices, rows.indptr))
        shape = rows.shape[0], self._owned + len(ghosts)
        self._rows = scipy.sparse.csr_matrix((rows.data, *pattern), shape=shape)
        self.columns, self._ghosts = columns, ghosts
        if self._comm.size == 1:  # Nothing is ever exchanged.
            return
        self._wanted = np.diff(np.searchsorted(ghosts, columns.starts))
        self._owed = np.array(self._comm.alltoall(self._wanted.tolist()))
        requests = self._exchange(ghosts.astype(np.int64), self._wanted, self._owed)
        self._exports = requests - columns.starts[self._comm.rank]

    @classmethod
    def consume(cls, comm: MPI.Comm, petsc: Any, what: str) -> Matrix:
        """Take over the entries of a PETSc matrix, and destroy it."""
        indptr, indices, data = petsc.getValuesCSR()
        (_, local_columns), (_, columns) = petsc.getLocalSize(), petsc.getSize()
        petsc.destroy()
        data = np.ascontiguousarray(data.real)  # A complex PETSc holds real numbers here too.
        require_finite(comm, data, what)
        rows = scipy.sparse.csr_matrix((data, indices, indptr), shape=(len(indptr) - 1, columns))
        return cls(rows, Layout(comm, local_columns))

    def absolute(self) -> Matrix:
        """The matrix of the entries' magnitudes. Not collective."""
        rows, other = self._rows, copy.copy(self)
        parts = np.abs(rows.data), rows.indices, rows.indptr
        vars(other)["_rows"] = scipy.sparse.csr_matrix(parts, shape=rows.shape)
        return other

    def global_rows(self) -> scipy.sparse.csr_matrix:
        """The owned rows, with global column indices. They share this matrix's arrays."""
        indices = self._rows.indices
        if self._comm.size > 1:
            own = self.columns.starts[self._comm.rank] + np.arange(self._owned)
            indices = np.concatenate([own, self._ghosts])[indices]
        shape = self.num_rows, self.columns.size
        return scipy.sparse.csr_matrix((self._rows.data, indices, self._rows.indptr), shape=shape)

    def dot(self, block: Floats) -> Floats:
        """The product with a vector, or with each row of a block."""
        extended, rows = self._with_ghosts(np.atleast_2d(block)), self._rows
        images = np.empty((len(extended), rows.shape[0]))
        operands = rows.indptr, rows.indices, rows.data, np.ascontiguousarray(extended), images
        run_ranges(_multiply, operands, self.num_rows, self._threads(len(extended)))
        return images if block.ndim == 2 else images[0]

    def solved_by(self, loads: Floats, solutions: Floats, tolerance: float) -> Mask:
        """For each row of the blocks, whether ``|b - A x| <= tolerance * (|A| |x| + |b|)``.

        That has to hold in every equation, with finite numbers.
        """
        rows, extended = self._rows, np.ascontiguousarray(self._with_ghosts(solutions))
        blocks = np.ascontiguousarray(loads), extended
        operands = rows.indptr, rows.indices, rows.data, *blocks, tolerance
        parts = run_ranges(_count_misses, operands, self.num_rows, self._threads(2 * len(loads)))
        return np.asarray(total(self._comm, sum(parts)) == 0)

    def subtract_block(
        self, loads: Floats | None, x: Floats, out: Floats, gains: Floats | None = None
    ) -> None:
        """``out = loads - A @ x``, or with ``gains`` for the rows, ``x + gains * (loads - A @ x)``.

        Each array holds `WIDTH` vectors as its columns. No loads are zeros.
        """
        rows, none = self._rows, np.empty(0)
        if self._comm.size > 1:
            x = np.concatenate([x, self._exchange(x[self._exports], self._owed, self._wanted)])
        vectors = none if loads is None else loads.ravel(), x.ravel(), out.ravel()
        operands = rows.indptr, rows.indices, rows.data, *vectors, none if gains is None else gains
        run_ranges(_subtract_block, operands, self.num_rows, self._threads(WIDTH))

    def indicator_images(self, labels: Ints, count: int) -> Floats:
        """The product with the indicator of each label in ``range(count)``, in one pass."""
        rows, images = self._rows, np.zeros((count, self._rows.shape[0]))
        _sum_columns(
            rows.indptr, rows.indices, rows.data, self._with_ghosts(labels[None])[0], images
        )
        return images

    @property
    def num_rows(self) -> int:
        """On this rank."""
        return int(self._rows.shape[0])

    def digest(self) -> bytes:
        """Equal for two matrices if this rank's rows of them are. Not collective."""
        digest = hashlib.blake2b()
        for part in (self._rows.indptr, self._rows.indices, self._rows.data, self._ghosts):
            digest.update(np.ascontiguousarray(part).data)
        return digest.digest()

    def combined(self, weights: Any) -> Matrix:
        """The local share of a sparse matrix times this one. Not collective."""
        other = copy.copy(self)
        vars(other)["_rows"] = scipy.sparse.csr_matrix(weights @ self._rows)
        return other

    def transposed_dot(self, vector: Floats) -> Floats:
        """The product of the transpose with a vector, or with each column of an array."""
        image: Floats = self._rows.T @ vector
        if self._comm.size == 1:
            return image
        returned = self._exchange(image[self._owned :], self._wanted, self._owed)
        np.add.at(image, self._exports, returned)
        return image[: self._owned]

    def _threads(self, vectors: int) -> int:
        return spare_threads() if self._rows.nnz * vectors > _WORTH_THREADS else 1

    def _with_ghosts(self, block: npt.NDArray[Any]) -> npt.NDArray[Any]:
        if self._comm.size == 1:
            return block
        ghosts = self._exchange(block[:, self._exports].T, self._owed, self._wanted)
        return np.concatenate([block, ghosts.T], axis=1)

    def _exchange(self, items: npt.NDArray[Any], sent: Ints, received: Ints) -> npt.NDArray[Any]:
        width = int(np.prod(items.shape[1:]))
        result = np.empty((received.sum(), *items.shape[1:]), dtype=items.dtype)
        outgoing = np.ascontiguousarray(items), (sent * width).tolist()
        self._comm.Alltoallv(outgoing, (result, (received * width).tolist()))
        return result


def sparse_product(left: Any, right: Any) -> Any:
    """``left @ right`` for a CSR matrix on the right, which is not copied for an identity."""
    size = right.shape[0]
    if left.shape == (size, size) and left.nnz == size and (left.diagonal() == 1).all():
        return right
    return left.tocsr() @ right


@kernel
def _multiply(
    indptr: Ints, indices: Ints, data: Floats, block: Floats, images: Floats, first: int, last: int
) -> None:
    # A strip of rows stays in the cache while it meets every vector. Rows are short, so four
    # vectors share a loop.
    fours = len(block) // 4 * 4
    for top in range(first, last, 2048):
        for k in range(0, fours, 4):
            for row in range(np.uint32(top), np.uint32(min(last, top + 2048))):
                a = b = c = d = 0.0
                for entry in range(np.uint32(indptr[row]), np.uint32(indptr[row + np.uint32(1)])):
                    value, column = data[entry], np.uint32(indices[entry])
                    a, b = a + value * block[k, column], b + value * block[k + 1, column]
                    c, d = c + value * block[k + 2, column], d + value * block[k + 3, column]
                images[k, row], images[k + 1, row] = a, b
                images[k + 2, row], images[k + 3, row] = c, d
        for k in range(fours, len(block)):
            for row in range(np.uint32(top), np.uint32(min(last, top + 2048))):
                a = 0.0
                for entry in range(np.uint32(indptr[row]), np.uint32(indptr[row + np.uint32(1)])):
                    a += data[entry] * block[k, np.uint32(indices[entry])]
                images[k, row] = a


@kernel
def _count_misses(
    indptr: Ints, indices: Ints, data: Floats, loads: Floats, block: Floats, tolerance: float,
    first: int, last: int,
) -> Floats:  # fmt: skip
    # The loops are those of `_multiply`. Nothing is stored, so a check costs about one product.
    misses, fours = np.zeros(len(block)), len(block) // 4 * 4
    for top in range(first, last, 2048):
        for k in range(0, fours, 4):
            for row in range(np.uint32(top), np.uint32(min(last, top + 2048))):
                a, b = loads[k, row], loads[k + 1, row]
                c, d = loads[k + 2, row], loads[k + 3, row]
                size_a, size_b, size_c, size_d = abs(a), abs(b), abs(c), abs(d)
                for entry in range(np.uint32(indptr[row]), np.uint32(indptr[row + np.uint32(1)])):
                    value, column = data[entry], np.uint32(indices[entry])
                    p, q = value * block[k, column], value * block[k + 1, column]
                    r, s = value * block[k + 2, column], value * block[k + 3, column]
                    a, b, c, d = a - p, b - q, c - r, d - s
                    size_a, size_b = size_a + abs(p), size_b + abs(q)
                    size_c, size_d = size_c + abs(r), size_d + abs(s)
                for offset, pair in enumerate(((a, size_a), (b, size_b), (c, size_c), (d, size_d))):
                    if not abs(pair[0]) - tolerance * pair[1] <= _UNDERFLOW:
                        misses[k + offset] += 1
        for k in range(fours, len(block)):
            for row in range(np.uint32(top), np.uint32(min(last, top + 2048))):
                a = loads[k, row]
                size_a = abs(a)
                for entry in range(np.uint32(indptr[row]), np.uint32(indptr[row + np.uint32(1)])):
                    p = data[entry] * block[k, np.uint32(indices[entry])]
                    a, size_a = a - p, size_a + abs(p)
                if not abs(a) - tolerance * size_a <= _UNDERFLOW:
                    misses[k] += 1
    return misses


@kernel
def _subtract_block(
    indptr: Ints, indices: Ints, data: Floats, loads: Floats, x: Floats, out: Floats,
    gains: Floats, first: int, last: int,
) -> None:  # fmt: skip
    sums, zeros, minus = np.empty(WIDTH), np.zeros(WIDTH), np.full(1, -1.0)
    for row in range(first, last):
        if len(loads):
            copy_row(sums, 0, loads, WIDTH * row, 1.0)
        else:
            copy_row(sums, 0, zeros, 0, 1.0)
        for entry in range(indptr[row], indptr[row + 1]):
            subtract(sums, (0,), x, WIDTH * indices[np.uint64(entry)], data, (entry,), 1, 1)
        if len(gains):
            copy_row(sums, 0, sums, 0, gains[row])
            subtract(sums, (0,), x, WIDTH * row, minus, (0,), 1, 1)
        copy_row(out, WIDTH * row, sums, 0, 1.0)


@kernel
def _sum_columns(indptr: Ints, indices: Ints, data: Floats, labels: Ints, images: Floats) -> None:
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            label = labels[indices[entry]]
            if 0 <= label < len(images):
                images[label, row] += data[entry]
