"""The admissible controls as functions on a graph, and their regions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..graph.arrays import Floats, Ints, one_by
from ..graph.weighted import Graph


@dataclass(frozen=True)
class Domain:
    """The graph that defines TV, with the constraints on a function on it.

    Attributes:
        graph: One node for each cell or region.
        lower: The lower bound, or ``-inf``.
        upper: The upper bound, or ``inf``.
        ground: A node held at zero, whatever the bounds. Joined to the cells on the boundary, it
            turns the boundary integral of ``abs(u)`` into ordinary jumps.
    """

    graph: Graph
    lower: float = -np.inf
    upper: float = np.inf
    ground: int | None = None

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper]).any())

    def project(self, values: Floats) -> Floats:
        """The nearest admissible function."""
        projected = np.clip(values, self.lower, self.upper)
        if self.ground is not None:
            projected[self.ground] = 0.0
        return projected

    def quotient(self, labels: Ints, count: int) -> Domain:
        """The domain of the functions that are constant on each label."""
        ground = None if self.ground is None else int(labels[self.ground])
        return replace(self, graph=self.graph.quotient(labels, count), ground=ground)

    def partition(self, values: Floats) -> Partition:
        """Describe a function by the connected sets on which it is constant."""
        labels, count = self.graph.pieces(values)
        return Partition(labels, one_by(labels, values, count))


@dataclass(frozen=True)
class Partition:
    """A function given by a label for each node and a value for each label."""

    labels: Ints
    values: Floats

    @property
    def count(self) -> int:
        return len(self.values)

    def expand(self) -> Floats:
        """The value at each node."""
        return self.values[self.labels]
