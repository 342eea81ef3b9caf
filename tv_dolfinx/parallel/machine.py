"""How much of the machine a run may use."""

import os

from mpi4py import MPI

from ..core import quotas
from ..core.jit import num_threads


def memory_limit() -> int:
    """The bytes that the ranks on this node may use together: all, or what the job was granted."""
    return int(min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), quotas.memory()))


def spare_threads() -> int:
    """The threads for work that every rank does at once. Several ranks have the cores already."""
    return num_threads() if MPI.COMM_WORLD.size == 1 else 1
