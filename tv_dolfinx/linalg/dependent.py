"""Finding the vectors of a block that are combinations of the others."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
import scipy.linalg

from ..core.arrays import Floats, Ints
from ..parallel.sharing import anywhere


def spanning_rows(comm: MPI.Comm, block: Floats) -> tuple[Ints, Floats]:
    """Some rows, and the mixing with ``block = mixing @ block[rows]`` to rounding. Collective.

    Each entry is reproduced at its own scale, so a faint part of a row is not taken for rounding.
    """
    count = len(block)
    peaks = np.abs(block).max(axis=1, initial=0.0)
    comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
    scaled = block[:, block.any(axis=0)] / np.where(peaks > 0, peaks, 1.0)[:, None]
    scaled /= np.abs(scaled).max(axis=0, initial=0.0)
    # The triangular factors of the ranks' columns have the same dependences as the columns.
    local = np.linalg.qr(scaled.T, mode="r") if scaled.size else np.zeros((0, count))
    stacked = np.vstack([*comm.allgather(local), np.zeros((count, count))])
    factor, order = comm.bcast(scipy.linalg.qr(stacked, mode="r", pivoting=True))
    rank = np.count_nonzero(np.abs(factor.diagonal()) > 1e-13 * abs(factor[0, 0]))
    if rank == 0:
        return order[:0], np.zeros((count, 0))
    mixing = np.zeros((count, rank))
    mixing[order] = scipy.linalg.solve_triangular(factor[:rank, :rank], factor[:rank]).T
    rows = order[:rank]
    mixing[np.abs(mixing) < 1e-14], mixing[rows] = 0.0, np.eye(rank)
    errors = np.abs(scaled - mixing @ scaled[rows])
    if anywhere(comm, (errors > 1e-14 * (1 + np.abs(mixing).sum(axis=1))[:, None]).any()):
        return np.arange(count), np.eye(count)
    return rows, mixing * peaks[:, None] / peaks[rows]
