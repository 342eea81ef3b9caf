"""Splitting regions along a cut, into no more pieces than are worth their PDE solves."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats, Ints, best_by, one_by, sum_by
from ..graph.weighted import Graph
from ..optimality.certificate import Moves
from ..optimality.feasible_set import FeasibleSet, Partition
from ..optimality.pieces import Pieces

# A split that gains less than this share of the best one waits for a later iteration.
_LEAST_GAIN = 0.01
# A sliver has at most this share of all cells, and this share of its perimeter on a neighbour.
_SIZE, _CONTACT = 1e-3, 0.1
# Bundles can cost an iteration, which only saving a whole block of solves makes up for.
_WORTHWHILE = 32


def worthwhile_sides(cut: Moves, regions: Partition) -> Ints:
    """The sides of a cut, without the regions in which it gains little."""
    worthwhile = cut.gain >= _LEAST_GAIN * cut.gain.max()
    return np.where(worthwhile.take(regions.labels), cut.sides, 0)


def split(feasible: FeasibleSet, regions: Partition, sides: Ints) -> Pieces:
    """The connected pieces into which a cut divides the regions."""
    # A side is -1, 0 or 1, so each region has three keys.
    return Pieces(feasible, *feasible.graph.pieces(3 * regions.labels + sides))


def split_sparingly(feasible: FeasibleSet, regions: Partition, sides: Ints) -> Pieces:
    """As `split`, where each piece costs a solve. Some thin pieces then share a label."""
    pieces, total = feasible.graph.pieces(3 * regions.labels + sides)
    parents = one_by(pieces, regions.labels, total)
    bundles, count = _bundle_slivers(
        feasible.graph.quotient(pieces, total),
        parents,
        regions.values[parents],
        one_by(pieces, sides, total),
        np.bincount(pieces),
    )
    return Pieces(feasible, bundles[pieces].astype(np.int32), count)


def _bundle_slivers(
    pieces: Graph, parents: Ints, values: Floats, sides: Ints, sizes: Ints
) -> tuple[Ints, int]:
    """Give one label to the slivers of a region that lean on the same neighbour.

    A sliver is a small piece along a neighbouring region, towards whose value it pulls. It marks a
    jump that should shift, and almost always ends up merged into that neighbour. If not, the next
    cut takes the bundle apart.

    Args:
        pieces: The graph of the connected pieces that a cut made of the regions.
        parents: The region of each piece.
        values: The value of each piece.
        sides: Positive if it should rise. Those that should fall from the rest are negative.
        sizes: Its number of cells.

    Returns:
        A label for each piece, and the number of labels.
    """
    count, rising = pieces.num_nodes, sides > 0
    here = np.concatenate([pieces.tails, pieces.heads]).astype(np.int64)
    there = np.concatenate([pieces.heads, pieces.tails])
    weights = np.tile(pieces.weights, 2)
    fresh = sum_by(here, weights * (parents[here] == parents[there]), count)
    towards = (parents[here] != parents[there]) & ((values[there] > values[here]) == rising[here])
    pairs, which = np.unique((here * count + parents[there])[towards], return_inverse=True)
    if not len(pairs) or count - len(np.unique(parents)) <= _WORTHWHILE:
        return np.arange(count), count
    contact = sum_by(which, weights[towards], len(pairs))
    best = best_by(contact, pairs // count, count)
    sliver = (pairs[best] // count == np.arange(count)) & (fresh > 0)
    sliver &= contact[best] >= _CONTACT * sum_by(here, weights, count)
    sliver &= sizes <= _SIZE * sizes.sum()
    keys = 2 * (parents.astype(np.int64) * count + pairs[best] % count) + (sides < 0)
    keys = np.where(sliver, keys, -1 - np.arange(count))
    distinct, labels = np.unique(keys, return_inverse=True)
    return labels, len(distinct)
