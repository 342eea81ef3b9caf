"""How a KSP holds the package's real matrices and vectors, on a real or a complex PETSc."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..core.arrays import Floats
from ..parallel.sharing import anywhere
from .entries import Rows

IS_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"


class Scalars:
    """Each real number as one of PETSc's scalars.

    Attributes:
        width: How many real numbers a scalar holds.
    """

    width = 1

    def matrix(self, rows: Rows) -> Any:
        return rows.astype(PETSc.ScalarType, copy=False)

    def packed(self, values: Floats, transposed: bool = False) -> Any:
        """A load, or a block of them, for a solve with the matrix or its transpose."""
        return np.ascontiguousarray(values, dtype=PETSc.ScalarType)

    def unpacked(self, scalars: Any, transposed: bool = False) -> Floats:
        """The solution of such a solve. It may share its memory."""
        return np.ascontiguousarray(scalars.real)


class Pairs(Scalars):
    """Two real numbers as a complex one. The KSP then has the matrix that the user knows."""

    width = 2

    def matrix(self, rows: Rows) -> Any:
        entries = rows.tocoo()
        first = entries.col % 2 == 0  # The first column of each block holds its number.
        data, down, across = entries.data[first], entries.row[first], entries.col[first]
        triplets = np.where(down % 2, 1j, 1.0) * data, (down // 2, across // 2)
        return scipy.sparse.csr_matrix(triplets, shape=(rows.shape[0] // 2, rows.shape[1] // 2))

    def packed(self, values: Floats, transposed: bool = False) -> Any:
        numbers = np.ascontiguousarray(values).view(np.complex128)
        return numbers.conj() if transposed else numbers  # The real transpose is the adjoint.

    def unpacked(self, scalars: Any, transposed: bool = False) -> Floats:
        return np.ascontiguousarray(scalars.conj() if transposed else scalars).view(np.float64)


def scalars_for(comm: MPI.Comm, rows: Rows) -> Scalars:
    """`Pairs` if PETSc is complex and the matrix multiplies by complex numbers. Collective."""
    if not IS_COMPLEX or anywhere(comm, rows.shape[0] % 2):
        return Scalars()
    real, imaginary = rows[0::2], rows[1::2]
    misses = (real[:, 0::2] - imaginary[:, 1::2]).nnz + (real[:, 1::2] + imaginary[:, 0::2]).nnz
    return Scalars() if anywhere(comm, misses) else Pairs()
