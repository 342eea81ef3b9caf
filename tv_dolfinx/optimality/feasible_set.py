"""The admissible controls as functions on a graph, and their regions."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.arrays import Floats, Ints, Mask, max_by, min_by, one_by
from ..graph.weighted import Graph
from .linear_constraints import LinearConstraints


class FeasibleSet:
    """The graph whose TV is the penalty over alpha, with the constraints on a function on it.

    Attributes:
        graph: One node for each cell or region.
        lower: The lower bound of each node, or ``-inf``. One number may be given for all.
        upper: The upper bound of each node, or ``inf``.
        ground: A node whose two bounds are zero. Joined to the cells on the boundary, it turns the
            boundary integral of ``abs(u)`` into ordinary jumps; joined to all, an L1 cost.
        facets: The graph of the control's TV alone. The edges of an L1 cost, and those that
            couple controls, follow its own.
        adjacency: The edges between cells that share a facet, by which regions are counted.
        linear: The linear constraints, of which there may be none.
            `project` and `limits` do not know of them.
    """

    def __init__(
        self,
        graph: Graph,
        lower: Floats | float = -np.inf,
        upper: Floats | float = np.inf,
        ground: int | None = None,
        facets: Graph | None = None,
        linear: LinearConstraints | None = None,
        adjacency: Graph | None = None,
    ) -> None:
        self.graph, self.ground, self.facets = graph, ground, facets or graph
        self.adjacency = adjacency or self.facets
        self.linear = linear or LinearConstraints.none(graph.num_nodes)
        self.lower: Floats = np.full(graph.num_nodes, lower, dtype=np.float64)
        self.upper: Floats = np.full(graph.num_nodes, upper, dtype=np.float64)
        if ground is not None and graph.num_nodes:
            self.lower[ground] = self.upper[ground] = 0.0

    @cached_property
    def bounded(self) -> bool:
        """Whether any node but the ground has a bound."""
        finite = np.isfinite(self.lower) | np.isfinite(self.upper)
        return bool(np.count_nonzero(finite) > (self.ground is not None))

    @cached_property
    def known(self) -> Mask:
        """The cells that two equal bounds fix. The ground is not one of them."""
        known = self.lower == self.upper
        if self.ground is not None:
            known[self.ground] = False
        return known

    def subject_to(self, linear: LinearConstraints) -> FeasibleSet:
        """The same graph and bounds, with other linear constraints."""
        other = copy.copy(self)
        other.linear = linear
        return other

    def project(self, values: Floats) -> Floats:
        """The nearest function within the bounds."""
        return np.clip(values, self.lower, self.upper)

    def limits(self, labels: Ints, count: int) -> tuple[Floats, Floats]:
        """The bounds on a value that all the nodes of a label share. They may cross."""
        if self.ground is None and not self.bounded:
            return np.full(count, -np.inf), np.full(count, np.inf)
        return max_by(labels, self.lower, count), min_by(labels, self.upper, count)

    def free(self, regions: Partition) -> Mask:
        """Which regions touch no bound."""
        lower, upper = self.limits(regions.labels, regions.count)
        return (lower < regions.values) & (regions.values < upper)

    def quotient(self, labels: Ints, count: int) -> FeasibleSet:
        """The feasible set of the functions that are constant on each label."""
        ground = None if self.ground is None else int(labels[self.ground])
        graph, linear = self.graph.quotient(labels, count), self.linear.quotient(labels, count)
        return FeasibleSet(graph, *self.limits(labels, count), ground, linear=linear)

    def partition(self, values: Floats) -> Partition:
        """Describe a function by the sets on which it is constant, connected in the graph."""
        labels, count = self.graph.pieces(values)
        return Partition(labels, one_by(labels, values, count))

    def pieces(self, keys: Floats) -> tuple[Ints, int]:
        """As `Graph.pieces`, but the ground joins nothing and has a label of its own."""
        return self.facets.pieces(self._without_ground(keys))

    def count_regions(self, values: Floats) -> int:
        """The number of sets of cells, connected by facets, on which a function is constant."""
        return self.adjacency.pieces(self._without_ground(values))[1] - (self.ground is not None)

    def _without_ground(self, keys: Floats) -> Floats:
        if self.ground is not None:
            keys = keys.copy()
            keys[self.ground] = np.nan
        return keys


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
