"""The cells in which equal bounds fix the control. They belong to no region, and need no state."""

from __future__ import annotations

import numpy as np

from ..graph.arrays import Floats, Ints, Mask
from ..graph.weighted import Graph
from .domain import Domain, Partition


class KnownCells:
    """Sets the known cells of a domain apart.

    A partition of the other nodes gives them all the label ``count``, one past its last.

    Attributes:
        cells: Which nodes are known. The ground is not one of them.
        values: Their values, and zero elsewhere.
    """

    def __init__(self, domain: Domain) -> None:
        graph, fixed = domain.graph, domain.lower == domain.upper
        self.cells: Mask = fixed.copy()
        if domain.ground is not None:
            self.cells[domain.ground] = False
        self.values = np.where(self.cells, domain.lower, 0.0)
        self._domain, self._levels = domain, np.empty(0)
        if not self.cells.any():
            return
        # Only the edges of free cells matter, and of a known neighbour only its value.
        kept = ~(fixed[graph.tails] & fixed[graph.heads])
        graph = Graph(graph.num_nodes, graph.tails[kept], graph.heads[kept], graph.weights[kept])
        ends = np.concatenate([graph.tails, graph.heads])
        self._levels = np.unique(np.append(self.values[ends[self.cells[ends]]], 0.0))
        self._ranks = np.searchsorted(self._levels, self.values).clip(max=len(self._levels) - 1)
        self._domain = Domain(graph, domain.lower, domain.upper, domain.ground)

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

    def quotient(self, labels: Ints, count: int) -> Domain:
        """The domain of the regions, followed by a fixed node for each known value next to them."""
        if not len(self._levels):
            return self._domain.quotient(labels, count)
        labels = np.where(self.cells, count + self._ranks, labels).astype(np.int32)
        small = self._domain.quotient(labels, count + len(self._levels))
        lower, upper = (np.append(b[:count], self._levels) for b in (small.lower, small.upper))
        return Domain(small.graph, lower, upper, small.ground)
