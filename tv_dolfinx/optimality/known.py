"""The cells in which equal bounds fix the control. They belong to no region, and need no state."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats, Ints, Mask
from ..graph.weighted import Graph
from .feasible_set import FeasibleSet, Partition


class KnownCells:
    """Sets the known cells of a feasible set apart.

    A partition of the other nodes gives them all the label ``count``, one past its last.

    Attributes:
        cells: Which nodes are known. The ground is not one of them.
        values: Their values, and zero elsewhere.
    """

    def __init__(self, feasible: FeasibleSet) -> None:
        graph, fixed = feasible.graph, feasible.lower == feasible.upper
        self.cells: Mask = fixed.copy()
        if feasible.ground is not None:
            self.cells[feasible.ground] = False
        self.values = np.where(self.cells, feasible.lower, 0.0)
        self._feasible, self._levels = feasible, np.empty(0)
        if not self.cells.any():
            return
        # Only the edges of free cells matter, and of a known neighbour only its value.
        kept = ~(fixed[graph.tails] & fixed[graph.heads])
        graph = Graph(graph.num_nodes, graph.tails[kept], graph.heads[kept], graph.weights[kept])
        ends = np.concatenate([graph.tails, graph.heads])
        self._levels = np.unique(np.append(self.values[ends[self.cells[ends]]], 0.0))
        self._ranks = np.searchsorted(self._levels, self.values).clip(max=len(self._levels) - 1)
        linear = feasible.linear and feasible.linear.without(self.cells, self.values)
        self._feasible = FeasibleSet(
            graph, feasible.lower, feasible.upper, feasible.ground, linear=linear
        )

    def without(self, regions: Partition) -> Partition:
        """The regions that have other nodes than known cells, in their order."""
        if not len(self._levels):
            return regions
        used = np.bincount(regions.labels[~self.cells], minlength=regions.count) > 0
        labels = np.full(len(self.cells), used.sum(), dtype=np.int32)
        labels[~self.cells] = (np.cumsum(used) - 1)[regions.labels[~self.cells]]
        return Partition(labels, regions.values[used])

    def expand(self, regions: Partition) -> Floats:
        """The value at each node."""
        if not len(self._levels):
            return regions.expand()
        return np.where(self.cells, self.values, np.append(regions.values, 0.0)[regions.labels])

    def quotient(self, labels: Ints, count: int) -> FeasibleSet:
        """A node for each region, and then a fixed node for each known value next to them."""
        if not len(self._levels):
            return self._feasible.quotient(labels, count)
        labels = np.where(self.cells, count + self._ranks, labels).astype(np.int32)
        small = self._feasible.quotient(labels, count + len(self._levels))
        lower, upper = (np.append(b[:count], self._levels) for b in (small.lower, small.upper))
        return FeasibleSet(small.graph, lower, upper, small.ground, linear=small.linear)
