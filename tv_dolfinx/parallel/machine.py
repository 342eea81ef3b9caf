"""How much of the machine a run may use."""

import os

from ..graph import quotas


def memory_limit() -> int:
    """The bytes that the ranks on this node may use together: all, or what the job was granted."""
    return int(min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), quotas.memory()))
