"""The dot products of a few hundred long vectors with a few dozen."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats
from ..core.jit import summing_kernel
from ..core.threads import run_ranges
from .machine import spare_threads

_WORTHWHILE = 3e7  # Fewer multiplications are left to BLAS, which needs no compilation.
_STRIP = 1024  # So many columns of a block stay in the cache.


def dot_products(left: Floats, right: Floats) -> Floats:
    """``left @ right.T``, of this rank's parts."""
    if right.ndim == 1 or len(left) * right.size < _WORTHWHILE:
        return left @ right.T
    operands = np.ascontiguousarray(left), np.ascontiguousarray(right)
    sums = run_ranges(partial_products, operands, right.shape[1], spare_threads())
    return np.asarray(np.sum(sums, axis=0))


@summing_kernel
def partial_products(left: Floats, right: Floats, first: int, last: int) -> Floats:
    """``left @ right.T`` over the columns ``first:last``.

    BLAS copies such thin matrices first, and may lack vector code for a newer processor.
    This kernel is compiled for the processor at hand, and multiplies four rows by four in place.
    """
    sums, most, other = np.zeros((len(left) + 3, len(right) + 3)), len(left) - 1, len(right) - 1
    for start in range(first, last, _STRIP):
        for i in range(0, len(left), 4):
            i1, i2, i3 = min(i + 1, most), min(i + 2, most), min(i + 3, most)
            for j in range(0, len(right), 4):
                j1, j2, j3 = min(j + 1, other), min(j + 2, other), min(j + 3, other)
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = 0.0
                for k in range(np.uint64(start), np.uint64(min(last, start + _STRIP))):
                    a, b, c, d = left[i, k], left[i1, k], left[i2, k], left[i3, k]
                    w, x, y, z = right[j, k], right[j1, k], right[j2, k], right[j3, k]
                    a0, a1, a2, a3 = a0 + a * w, a1 + a * x, a2 + a * y, a3 + a * z
                    b0, b1, b2, b3 = b0 + b * w, b1 + b * x, b2 + b * y, b3 + b * z
                    c0, c1, c2, c3 = c0 + c * w, c1 + c * x, c2 + c * y, c3 + c * z
                    d0, d1, d2, d3 = d0 + d * w, d1 + d * x, d2 + d * y, d3 + d * z
                tile = a0, a1, a2, a3, b0, b1, b2, b3, c0, c1, c2, c3, d0, d1, d2, d3
                for place in range(16):
                    sums[i + place // 4, j + place % 4] += tile[place]
    return sums[: len(left), : len(right)]
