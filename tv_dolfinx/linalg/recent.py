"""A start for an iterative solve, from the answers to the last loads."""

from __future__ import annotations

from collections import deque

from mpi4py import MPI

import numpy as np

from ..core.arrays import Floats
from ..parallel.sharing import total
from .entries import largest

_KEPT = 3


class RecentSolves:
    """Loads are compared after division by the ``sizes`` of the rows. Collective."""

    def __init__(self, comm: MPI.Comm, sizes: Floats) -> None:
        self._comm, self._sizes = comm, sizes
        self._pairs: deque[tuple[Floats, Floats]] = deque(maxlen=_KEPT)

    def add(self, load: Floats, solution: Floats) -> None:
        self._pairs.append((load / self._sizes, solution.copy()))

    def start_for(self, load: Floats) -> Floats:
        """The best mixture of the last answers; zero unless its load is near."""
        if not self._pairs:
            return np.zeros_like(load)
        comm, wanted = self._comm, load / self._sizes
        # Late loads differ little, so the normal equations are those of their differences.
        loads, solutions = (
            np.diff(part, axis=0, prepend=0.0) for part in zip(*reversed(self._pairs), strict=True)
        )
        lengths = np.sqrt(total(comm, (loads**2).sum(axis=1))) + 1e-300
        loads /= lengths[:, None]
        gram, shares = total(comm, loads @ loads.T), np.zeros(len(loads))
        for _ in range(2):
            rest = total(comm, loads @ (wanted - shares @ loads))
            shares += np.linalg.lstsq(gram, rest, rcond=1e-10)[0]
        near = largest(comm, wanted - shares @ loads) < 0.5 * largest(comm, wanted)
        return np.asarray(shares / lengths @ solutions) if near else np.zeros_like(load)
