"""The interface of the two max-flow engines, and the one that wraps PyMaxflow."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats, Ints, Mask, sum_by
from ..core.compilation import clock
from ..core.jit import kernel
from .weighted import Graph


@dataclass(frozen=True)
class Cut:
    """In each region, a set E with the largest gain ``supply(E) - scale * perimeter(E)``.

    Perimeters count only the edges inside the region. Gains are net of the better of the two
    trivial sets, the empty one and the whole region, or of the one that the pins allow.

    Attributes:
        inside: The nodes of the sets. None is in a region that does not split.
        gain: The gain in each region; zero where it does not split.
        perimeter: The perimeter of the set in each region.
    """

    inside: Mask
    gain: Floats
    perimeter: Floats

    @property
    def splits(self) -> Mask:
        return self.gain > 0


class Engine(ABC):
    """Solves one minimum cut problem in each region of a fixed graph.

    Attributes:
        num_cuts: The calls so far.
        seconds: The time spent in them.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.num_cuts = 0
        self.seconds = 0.0
        self._series = 0

    def cut(
        self,
        supply: Floats,
        labels: Ints,
        count: int,
        scale: float = 1.0,
        *,
        active: Mask | None = None,
        pins: Ints | None = None,
    ) -> Cut:
        """Maximise ``supply(E) - scale * perimeter(E)`` in each region.

        Args:
            supply: One value for each node.
            labels: The region of each node. Edges between regions are ignored.
            count: The number of regions.
            scale: The factor on every edge weight.
            active: The regions to cut; all by default.
            pins: As for `upper_side`, but of one sign within a region.
        """
        if active is None:
            active = np.ones(count, dtype=np.bool_)
        labels = np.ascontiguousarray(labels, dtype=np.int32)
        inside = self.upper_side(supply, labels, scale, active, pins)
        started = clock()
        graph = self.graph
        edges = graph.crossing(inside)
        edges = edges[labels[graph.tails[edges]] == labels[graph.heads[edges]]]
        perimeter = sum_by(labels[graph.tails[edges]], graph.weights[edges], count)
        sides = np.zeros((count, 2))
        _sum_sides(supply, labels, inside, sides)
        if pins is not None:
            sides[labels[pins > 0], 1], sides[labels[pins < 0], 0] = np.inf, -np.inf
        gain = np.minimum(sides[:, 1], -sides[:, 0]) - scale * perimeter
        gain[(perimeter == 0) | (gain < 0)] = 0.0
        inside &= (gain > 0).take(labels)
        self.seconds += clock() - started
        return Cut(inside, gain, perimeter)

    def upper_side(
        self, supply: Floats, labels: Ints, scale: float, active: Mask, pins: Ints | None = None
    ) -> Mask:
        """A best set of each active region, which may be empty or the whole region.

        ``pins`` is +1 at the nodes that must be in the set, and -1 at those that must not. Their
        edges become supplies of their neighbours, so no flow passes through them.
        """
        if not (np.isfinite(supply.sum()) and 0 < scale < np.inf):
            raise ValueError("A cut needs finite supplies and a positive, finite scale.")
        started, graph = clock(), self.graph
        labels = np.ascontiguousarray(labels, dtype=np.int32)
        if pins is None:
            inside = self._solve(supply, labels, active, float(scale))
        else:
            supply, free = supply.copy(), np.where(pins == 0, labels, np.int32(len(active)))
            _fold(graph.tails, graph.heads, graph.weights, float(scale), labels, pins, supply)
            inside = self._solve(supply, free, np.append(active, False), float(scale))
            inside |= (pins > 0) & active[labels]
        self.num_cuts += 1
        self.seconds += clock() - started
        return inside

    @contextmanager
    def series(self, number: int) -> Iterator[None]:
        """Mark cuts that resemble the earlier ones of this number more than those of others."""
        before, self._series = self._series, number
        try:
            yield
        finally:
            self._series = before

    @abstractmethod
    def _solve(self, supply: Floats, labels: Ints, active: Mask, scale: float) -> Mask:
        """The source side of a minimum cut of each active region."""


class PyMaxflow(Engine):
    """Boykov and Kolmogorov's augmenting paths, from a zero flow each time."""

    def _solve(self, supply: Floats, labels: Ints, active: Mask, scale: float) -> Mask:
        import maxflow

        graph = self.graph
        live = active[labels]
        edges = (labels[graph.tails] == labels[graph.heads]) & live[graph.tails]
        capacities = scale * graph.weights[edges]
        network = maxflow.Graph[float](graph.num_nodes, len(capacities))
        nodes = network.add_nodes(graph.num_nodes)
        if len(capacities):
            tails, heads = graph.tails[edges].astype(np.int64), graph.heads[edges].astype(np.int64)
            network.add_edges(tails, heads, capacities, capacities)
        network.add_grid_tedges(nodes, np.maximum(supply, 0), np.maximum(-supply, 0))
        network.maxflow()
        return ~network.get_grid_segments(nodes) & live


@kernel
def _fold(
    tails: Ints,
    heads: Ints,
    weights: Floats,
    scale: float,
    labels: Ints,
    pins: Ints,
    supply: Floats,
) -> None:
    for edge in range(len(weights)):
        tail, head = tails[edge], heads[edge]
        if pins[tail] != pins[head] and labels[tail] == labels[head]:
            supply[tail] += pins[head] * scale * weights[edge]
            supply[head] += pins[tail] * scale * weights[edge]


@kernel
def _sum_sides(supply: Floats, labels: Ints, inside: Mask, sides: Floats) -> None:
    for node in range(len(supply)):
        sides[labels[node], 1 if inside[node] else 0] += supply[node]
