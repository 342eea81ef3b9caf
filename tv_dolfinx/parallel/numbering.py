"""Several distributed arrays as one, with each rank's shares of them laid end to end."""

from __future__ import annotations

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ..core.arrays import Ints
from .sharing import Layout


class Numbering:
    """Where the items of some parts are among those of the whole. Collective.

    Args:
        comm: The ranks.
        local_sizes: How many items of each part this rank has.

    Attributes:
        starts: Where each part begins among this rank's items, and where the last one ends.
        sizes: The global size of each part.
        layout: How the whole is spread over the ranks.
    """

    def __init__(self, comm: MPI.Comm, local_sizes: Sequence[int]) -> None:
        self.starts, self.layout = np.cumsum([0, *local_sizes]), Layout(comm, sum(local_sizes))
        counts = np.array(comm.allgather(local_sizes))  # By rank and part.
        self.sizes = counts.sum(axis=0)
        self._in_part = np.cumsum(counts, axis=0) - counts
        self._in_whole = np.cumsum(counts).reshape(counts.shape) - counts

    def in_whole(self, part: int, indices: Ints) -> Ints:
        """The global indices in the whole for global indices in a part."""
        owners = np.searchsorted(self._in_part[:, part], indices, side="right") - 1
        return np.asarray(indices + (self._in_whole - self._in_part)[owners, part])
