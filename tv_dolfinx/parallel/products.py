"""The dot products of a few hundred long vectors with a few dozen."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats
from ..core.threads import run_ranges
from .machine import spare_threads

_WORTHWHILE = 3e7  # Fewer multiplications are left to one thread.


def dot_products(left: Floats, right: Floats) -> Floats:
    """``left @ right.T``, of this rank's parts. Each thread has BLAS multiply some columns."""
    if right.ndim == 1 or len(left) * right.size < _WORTHWHILE:
        return left @ right.T
    sums = run_ranges(_partial_products, (left, right), right.shape[1], spare_threads())
    return np.asarray(np.sum(sums, axis=0))


def _partial_products(left: Floats, right: Floats, first: int, last: int) -> Floats:
    return left[:, first:last] @ right[:, first:last].T
