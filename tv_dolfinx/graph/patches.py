"""The cells around each vertex of a mesh, and what can be computed within one such patch.

A *corner* is a cell at one of its vertices. In d dimensions it has d edges and d facets, and its
facet k is the one that lacks its edge k. ``across[corner, k]`` is ``d * other + l`` if that facet
is the facet l of another corner, and -1 if it is on the boundary. A *patch* is a set of corners
that facets connect, so the two banks of a slit are in different patches.

What belongs to two corners i > j of a patch is stored patch by patch, at ``i * (i - 1) / 2 + j``.
"""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.jit import kernel


@kernel
def link_corners(first: Ints, second: Ints, names: Ints, slots: Ints, across: Ints) -> None:
    """Fill the flat ``across`` for some pairs of sides, whose vertices have the same ``names``.

    ``slots`` has, for each vertex of each facet of the reference cell, its place in ``across``.
    """
    num_facets, count = slots.shape
    for pair in range(len(first)):
        a, b = first[pair], second[pair]
        for i in range(count):
            for j in range(count):
                if names[a, i] == names[b, j]:
                    here = a // num_facets * slots.size + slots[a % num_facets, i]
                    there = b // num_facets * slots.size + slots[b % num_facets, j]
                    across[here], across[there] = there, here


@kernel
def find_patches(across: Ints) -> tuple[Ints, Ints]:
    """The corners patch by patch, and where each patch starts in that list."""
    size, dim = across.shape
    corners, starts = np.empty(size, dtype=np.int32), np.zeros(size + 1, dtype=np.int32)
    seen, end, count = np.zeros(size, dtype=np.bool_), 0, 0
    for seed in range(size):
        if seen[seed]:
            continue
        seen[seed], corners[end], current = True, seed, end
        end += 1
        while current < end:
            for slot in across[corners[current]]:
                if slot >= 0 and not seen[slot // dim]:
                    seen[slot // dim], corners[end] = True, slot // dim
                    end += 1
            current += 1
        count += 1
        starts[count] = end
    return corners, starts[: count + 1]


@kernel
def prune(factors: Floats, corners: Ints, starts: Ints, midpoints: Floats, least: float) -> Floats:
    """Set to zero the factors whose moment is below some share of the largest in their patch.

    The moment of a pair is its factor times the distance between its midpoints. The result is the
    sum of the remaining moments at each corner.
    """
    widest, first = np.diff(starts).max(), 0
    sums, moments = np.zeros(len(corners)), np.empty(widest * (widest - 1) // 2)
    for patch in range(len(starts) - 1):
        own, limit = corners[starts[patch] : starts[patch + 1]], 0.0
        for i in range(len(own)):
            for j in range(i):
                square = 0.0
                for axis in range(3):
                    square += (midpoints[own[i], axis] - midpoints[own[j], axis]) ** 2
                moments[_pair(i, j)] = factors[first + _pair(i, j)] * np.sqrt(square)
                limit = max(limit, least * moments[_pair(i, j)])
        for i in range(len(own)):
            for j in range(i):
                if moments[_pair(i, j)] <= limit:
                    factors[first + _pair(i, j)] = 0.0
                else:
                    sums[own[i]] += moments[_pair(i, j)]
                    sums[own[j]] += moments[_pair(i, j)]
        first += len(own) * (len(own) - 1) // 2
    return sums


@kernel
def close_gaps(factors: Floats, across: Ints, corners: Ints, starts: Ints) -> None:
    """Move the factor of two corners with only one between them onto the two facets on that way.

    A cut then costs what it did, unless it parts the middle corner from both the others.
    """
    dim, first = across.shape[1], 0
    places, widest = np.empty(len(corners), dtype=np.int64), np.diff(starts).max()
    ways = np.zeros(widest * (widest - 1) // 2, dtype=np.int32)
    triples = np.empty((3 * widest, 3), dtype=np.int64)
    for patch in range(len(starts) - 1):
        size, count = starts[patch + 1] - starts[patch], 0
        for i in range(size):
            places[corners[starts[patch] + i]] = i
        for middle in range(size):
            corner = corners[starts[patch] + middle]
            for k in range(dim):
                for m in range(k):
                    if across[corner, k] < 0 or across[corner, m] < 0:
                        continue
                    a, b = across[corner, k] // dim, across[corner, m] // dim
                    is_gap = a != b
                    for n in range(dim):
                        is_gap &= across[a, n] // dim != b
                    if is_gap:
                        i, j = places[a], places[b]
                        triples[count] = _pair(i, j), _pair(i, middle), _pair(j, middle)
                        ways[_pair(i, j)] += 1
                        count += 1
        for n in range(count):
            gap = triples[n, 0]
            moved = factors[first + gap] / ways[gap]
            factors[first + triples[n, 1]] += moved
            factors[first + triples[n, 2]] += moved
            factors[first + gap] -= moved
            ways[gap] -= 1
        first += size * (size - 1) // 2


@kernel
def close_double_gaps(factors: Floats, across: Ints, corners: Ints, starts: Ints) -> None:
    """As `close_gaps`, for two corners in between, in rings of eight or more that are in order.

    There two triangles together still make a sharp tip, such as a step of a crossed mesh.
    """
    first = 0
    for patch in range(len(starts) - 1):
        size = starts[patch + 1] - starts[patch]
        if size >= 8 and across[corners[starts[patch]]].min() >= 0:
            for i in range(size):
                gap = first + _pair(i, (i + 3) % size)
                for k in range(i, i + 3):
                    factors[first + _pair(k % size, (k + 1) % size)] += factors[gap]
                factors[gap] = 0.0
        first += size * (size - 1) // 2


@kernel
def list_pairs(factors: Floats, corners: Ints, starts: Ints) -> tuple[Ints, Ints, Floats]:
    """The two corners and the factor of each pair whose factor is not zero."""
    tails, heads = np.empty(len(factors), dtype=np.int32), np.empty(len(factors), dtype=np.int32)
    kept, pair, count = np.empty(len(factors)), 0, 0
    for patch in range(len(starts) - 1):
        for i in range(starts[patch], starts[patch + 1]):
            for j in range(starts[patch], i):
                tails[count], heads[count], kept[count] = corners[i], corners[j], factors[pair]
                count, pair = count + (factors[pair] != 0), pair + 1
    return tails[:count], heads[:count], kept[:count]


@kernel
def _pair(i: int, j: int) -> int:
    return max(i, j) * (max(i, j) - 1) // 2 + min(i, j)
