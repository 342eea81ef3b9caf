"""Following the array that a user has given to ``Measurement.matrix``."""

from __future__ import annotations

import itertools
import warnings
import weakref
from typing import Any

import numpy as np
import scipy.sparse

from ...forms.checksums import Checksums, checksum
from ...handles import Space
from ...interface.read_once import is_borrowed
from ...misfits.readings import read_matrix
from ...parallel.sharing import anywhere
from ..backend.implementation import BACKEND


class GivenMatrix(Checksums):
    """The user's dense or sparse matrix, which may be edited in place. Collective.

    An array that is filled anew and given to another measurement is a buffer. The earlier
    measurement then keeps the entries that it has read, and a warning says so.
    """

    def __init__(self, matrix: Any, space: Space) -> None:
        super().__init__(BACKEND, space, [])
        self._given, self._is_followed = matrix, True
        if is_borrowed(matrix):  # It may be the values of an unknown, which a problem looks for.
            self.data = [matrix]
        reused = [other for other in _FOLLOWED if other.is_refilled_as(matrix)]
        if anywhere(self._comm, any(other.is_edited() for other in reused)):
            for other in reused:
                other.let_go()
            warnings.warn(
                "matrix was edited after it was given to another Measurement, which keeps the "
                "entries that it last read. Give each Measurement an array of its own.",
                stacklevel=5,
            )
        _FOLLOWED.add(self)

    def read(self) -> Any:
        """A copy of the present entries."""
        return read_matrix(self._given, "matrix", BACKEND.is_complex)

    def is_refilled_as(self, matrix: Any) -> bool:
        """Whether another matrix has its entries in the same memory."""
        pairs = itertools.product(_entries(self._given), _entries(matrix))
        return self._given is matrix or any(itertools.starmap(np.may_share_memory, pairs))

    def is_edited(self) -> bool:
        """Whether this rank's entries differ from those that were last accepted."""
        return self._accepted is not None and self._digest() != self._accepted

    def let_go(self) -> None:
        """Keep the entries that were last accepted."""
        self._given, self._is_followed, self.data = None, False, []
        self.accept()
        _FOLLOWED.discard(self)

    def fingerprint(self) -> list[int]:
        return [checksum(array) for array in self.data]

    def _digest(self) -> list[int]:
        given = self._given
        if not self._is_followed:
            return []
        if scipy.sparse.issparse(given):
            rows = given if given.format in ("csr", "csc") else given.tocsr()
            return [*rows.shape, *map(checksum, (rows.data, rows.indices, rows.indptr))]
        if type(given) is not np.ndarray or given.dtype == object:
            try:
                given = self.read()
            except ValueError:  # Reading it again raises the error on all ranks.
                return []
        return [*given.shape, checksum(given.T if given.flags.f_contiguous else given)]


_FOLLOWED: weakref.WeakSet[GivenMatrix] = weakref.WeakSet()


def _entries(matrix: Any) -> list[Any]:
    """The array that holds the entries of a matrix, if one does."""
    entries = getattr(matrix, "data", None) if scipy.sparse.issparse(matrix) else matrix
    return [entries] if isinstance(entries, np.ndarray) else []
