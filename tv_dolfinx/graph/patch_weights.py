"""Carrying the weights of facets over to edges that join any two corners of a patch.

An edge stands for the shortest ways between its corners, which lead through facets. It gets the
least weight on them. What a facet on them weighs more is charged to that facet's own edge. So an
interface that crosses the ways once pays the weight of the facets on which it lies. See `patches`.
"""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.jit import kernel


@kernel
def carry_weights(
    across: Ints,
    corners: Ints,
    starts: Ints,
    weights: Floats,
    edges: tuple[Ints, Ints, Floats],
    surcharges: Floats,
) -> None:
    """Weight the edges in place.

    Args:
        across: The neighbours of each corner.
        corners: The corners, patch by patch.
        starts: Where each patch starts.
        weights: The weight of each facet of each corner, in the shape of ``across``.
        edges: The two corners and the measure of each edge, patch by patch.
        surcharges: Gets what is charged to the facets, in the shape of ``across``.
    """
    tails, heads, measures = edges
    dim, edge = across.shape[1], 0
    places, patches = np.empty(len(corners), dtype=np.int32), np.full(len(corners), -1)
    for patch in range(len(starts) - 1):
        own = corners[starts[patch] : starts[patch + 1]]
        for i, corner in enumerate(own):
            places[corner], patches[corner] = i, patch
        steps, ways = _shortest_ways(across, own, places)
        slots, shares = np.empty(len(own) * dim, dtype=np.int64), np.empty(len(own) * dim)
        while edge < len(tails) and patches[tails[edge]] == patch:
            a, b, count, least = places[tails[edge]], places[heads[edge]], 0, np.inf
            for i, corner in enumerate(own):
                if steps[a, i] + steps[b, i] > steps[a, b]:
                    continue
                for k in range(dim):
                    if across[corner, k] < 0:
                        continue
                    j = places[across[corner, k] // dim]
                    if steps[a, i] + 1 + steps[b, j] == steps[a, b]:
                        slots[count] = corner * dim + k
                        shares[count] = ways[a, i] * ways[b, j] / ways[a, b]
                        least, count = min(least, weights[corner, k]), count + 1
            for n in range(count):
                corner, k = slots[n] // dim, slots[n] % dim
                surcharges[corner, k] += measures[edge] * shares[n] * (weights[corner, k] - least)
            measures[edge] *= least
            edge += 1


@kernel
def _shortest_ways(across: Ints, own: Ints, places: Ints) -> tuple[Ints, Floats]:
    """For each two corners of a patch, the fewest facets between them, and how many ways do so."""
    size, dim = len(own), across.shape[1]
    steps, ways = np.full((size, size), -1), np.zeros((size, size))
    queue = np.empty(size, dtype=np.int32)
    for source in range(size):
        queue[0], steps[source, source], ways[source, source], end = source, 0, 1.0, 1
        for current in range(size):
            i = queue[current]
            for k in range(dim):
                if across[own[i], k] < 0:
                    continue
                j = places[across[own[i], k] // dim]
                if steps[source, j] < 0:
                    steps[source, j], queue[end] = steps[source, i] + 1, j
                    end += 1
                if steps[source, j] == steps[source, i] + 1:
                    ways[source, j] += ways[source, i]
    return steps, ways
