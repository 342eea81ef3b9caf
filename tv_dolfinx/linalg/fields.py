"""The sizes of the fields in a vector, each of which may have a unit and an offset of its own."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from ..core.arrays import Floats, Ints


class Fields:
    """Methods return one number for each field. Collective, as are the methods.

    Attributes:
        labels: The field of each dof that this rank owns, counted from zero.
        count: The number of fields.
    """

    def __init__(self, comm: MPI.Comm, labels: Ints) -> None:
        self._comm, self.labels = comm, labels
        self.count: int = comm.allreduce(int(labels.max(initial=0)), op=MPI.MAX) + 1
        self._dofs = [np.flatnonzero(labels == field) for field in range(self.count)]

    def peaks(self, vector: Floats) -> Floats:
        """The maximum norms, in which NaN counts as infinite."""
        return np.maximum(self._maxima(np.abs(vector)), 0.0)

    def spreads(self, vector: Floats) -> Floats:
        """The differences between the largest and the smallest value."""
        return np.maximum(self._maxima(vector) + self._maxima(-vector), 0.0)

    def _maxima(self, vector: Floats) -> Floats:
        maxima = np.array([vector[dofs].max(initial=-np.inf) for dofs in self._dofs])
        maxima[np.isnan(maxima)] = np.inf
        self._comm.Allreduce(MPI.IN_PLACE, maxima, op=MPI.MAX)
        return maxima
