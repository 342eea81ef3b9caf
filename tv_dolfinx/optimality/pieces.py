"""Sets of nodes that share one value each, and the small feasible set of those values."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats, Ints, one_by, sum_by
from ..graph.weighted import Graph
from .feasible_set import FeasibleSet


class Pieces:
    """Divides the nodes of a feasible set by their labels.

    A cell is known if its two bounds coincide. Known cells are in no piece, so they need no state.
    They become a few fixed nodes after the pieces: one for each known value next to a free cell.

    Attributes:
        count: The number of pieces.
        labels: For each node, its node in ``feasible``. It is ``count`` or more for a known cell.
        feasible: The graph of the pieces, with their bounds and constraints.
    """

    def __init__(self, whole: FeasibleSet, labels: Ints, count: int) -> None:
        self._whole, known = whole, whole.known
        if not known.any():
            self.labels, self.count, self.feasible = labels, count, whole.quotient(labels, count)
            return
        graph, fixed = whole.graph, whole.lower == whole.upper
        beside = fixed[graph.tails] != fixed[graph.heads]
        ends = np.concatenate([graph.tails[beside], graph.heads[beside]])
        levels = np.unique(np.append(whole.lower[ends[known[ends]]], 0.0))
        ranks = np.searchsorted(levels, whole.lower).clip(max=len(levels) - 1)
        used = np.bincount(labels[~known], minlength=count) > 0
        self.count = count = int(used.sum())
        self.labels = np.where(known, count + ranks, (np.cumsum(used) - 1)[labels]).astype(np.int32)

        size, free = count + len(levels), ~(fixed[graph.tails] & fixed[graph.heads])
        graph = Graph(graph.num_nodes, graph.tails[free], graph.heads[free], graph.weights[free])
        lower, upper = (np.append(side[:count], levels) for side in whole.limits(self.labels, size))
        ground = None if whole.ground is None else int(self.labels[whole.ground])
        linear = whole.linear.without(known, whole.lower).quotient(self.labels, size)
        self.feasible = FeasibleSet(
            graph.quotient(self.labels, size), lower, upper, ground, linear=linear
        )

    def summed(self, by_node: Floats) -> Floats:
        """The sum over each piece. The entry of the ground, which is the last, may be missing."""
        return sum_by(self.labels[: len(by_node)], by_node, self.feasible.graph.num_nodes)

    def restricted(self, values: Floats) -> Floats:
        """The value of each piece, for an admissible function that is constant on each."""
        return self.feasible.project(one_by(self.labels, values, self.feasible.graph.num_nodes))

    def expanded(self, values: Floats) -> Floats:
        """The value at each node, within its bounds."""
        return self._whole.project(values.take(self.labels))

    def within(self, labels: Ints) -> Pieces:
        """Divide the pieces further wherever the given labels differ."""
        keys = self.labels.astype(np.int64) * (int(labels.max()) + 1) + labels
        distinct, parts = np.unique(keys, return_inverse=True)
        return Pieces(self._whole, parts.astype(np.int32), len(distinct))
