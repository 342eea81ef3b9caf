"""Undirected weighted graphs, their components and their quotients."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..core.arrays import Floats, Ints, Mask, sum_by
from ..core.jit import kernel


class Graph:
    """Nodes ``0 .. num_nodes - 1``, and edges from ``tails`` to ``heads`` of positive weight.

    The direction of an edge only fixes the sign of a flow or a jump on it.
    """

    def __init__(self, num_nodes: int, tails: Ints, heads: Ints, weights: Floats) -> None:
        self.num_nodes = int(num_nodes)
        self.tails: Ints = np.ascontiguousarray(tails, dtype=np.int32)
        self.heads: Ints = np.ascontiguousarray(heads, dtype=np.int32)
        self.weights: Floats = np.ascontiguousarray(weights, dtype=np.float64)

    @property
    def num_edges(self) -> int:
        return len(self.weights)

    @cached_property
    def components(self) -> tuple[Ints, int]:
        """The connected component of each node, and the number of components."""
        return self.pieces(np.zeros(self.num_nodes))

    def pieces(self, keys: Floats | Ints | Mask) -> tuple[Ints, int]:
        """Label the connected sets of nodes that share a key, and count them."""
        labels = np.empty(self.num_nodes, dtype=np.int32)
        count = _label_pieces(self.tails, self.heads, np.asarray(keys, dtype=np.float64), labels)
        return labels, count

    def crossing(self, keys: Floats | Ints | Mask) -> Ints:
        """The edges whose ends have different keys."""
        edges = np.empty(self.num_edges, dtype=np.int32)
        count = _find_crossing(self.tails, self.heads, np.asarray(keys, dtype=np.float64), edges)
        return edges[:count].copy()

    def jumps(self, values: Floats, edges: Ints) -> Floats:
        """The value at the tail less the value at the head, for each of ``edges``."""
        return values[self.tails[edges]] - values[self.heads[edges]]

    def total_variation(self, values: Floats) -> float:
        edges = self.crossing(values)
        return float(self.weights[edges] @ np.abs(self.jumps(values, edges)))

    def variation_change(self, old: Floats, new: Floats) -> float:
        """TV(new) - TV(old), without the cancellation of that difference."""
        edges = np.arange(self.num_edges)
        before, after = self.jumps(old, edges), self.jumps(new, edges)
        linear = np.sign(before) * self.jumps(new - old, edges)
        return float(self.weights @ np.where(before * after > 0, linear, abs(after) - abs(before)))

    def degrees(self) -> Floats:
        """The sum of the weights at each node."""
        ends = np.concatenate([self.tails, self.heads])
        return sum_by(ends, np.tile(self.weights, 2), self.num_nodes)

    def perimeter(self, inside: Mask) -> float:
        return float(self.weights[self.crossing(inside)].sum())

    def drain(self, supply: Floats, edges: Ints, flow: Floats) -> None:
        """Take from ``supply``, in place, what ``flow`` carries along ``edges``."""
        _drain(self.tails[edges], self.heads[edges], flow, supply)

    def quotient(self, labels: Ints, count: int) -> Quotient:
        """The graph with one node for each label and the weights between labels summed."""
        return Quotient(self, labels, count)


class Quotient(Graph):
    """A graph of regions that remembers the finer edges behind each of its own.

    Attributes:
        fine_edges: The edges of the finer graph that join two regions.
        parents: The edge of this graph that holds each of them.
        orientation: +1 where a fine edge runs as its parent does, otherwise -1.
    """

    def __init__(self, fine: Graph, labels: Ints, count: int) -> None:
        self.fine_edges = fine.crossing(labels)
        keys, self.orientation = _pair_up(
            fine.tails, fine.heads, self.fine_edges, np.asarray(labels, dtype=np.int32), int(count)
        )
        if int(count) ** 2 < len(keys):  # A table of all pairs is cheaper than sorting.
            present = np.bincount(keys) > 0
            pairs, self.parents = np.flatnonzero(present), (np.cumsum(present) - 1).take(keys)
        else:
            pairs, self.parents = np.unique(keys, return_inverse=True)
        weights = sum_by(self.parents, fine.weights[self.fine_edges], len(pairs))
        super().__init__(count, pairs // count, pairs % count, weights)


@kernel
def _pair_up(
    tails: Ints, heads: Ints, edges: Ints, labels: Ints, count: int
) -> tuple[Ints, Floats]:
    """A number for each edge's two labels, and whether it runs from the lower to the higher."""
    keys, orientation = np.empty(len(edges), dtype=np.int64), np.empty(len(edges))
    for k in range(len(edges)):
        a, b = labels[tails[edges[k]]], labels[heads[edges[k]]]
        keys[k] = min(a, b) * count + max(a, b)
        orientation[k] = 1.0 if a < b else -1.0
    return keys, orientation


@kernel
def _label_pieces(tails: Ints, heads: Ints, keys: Floats, labels: Ints) -> int:
    # Union-find in which a node's parent is never above it, so one sweep numbers the sets.
    for node in range(len(labels)):
        labels[node] = node
    for edge in range(len(tails)):
        a, b = tails[edge], heads[edge]
        if keys[a] == keys[b]:
            while labels[a] != labels[b]:
                if labels[a] < labels[b]:
                    a, b = b, a
                above = labels[a]
                labels[a] = labels[b]
                if above == a:
                    break
                a = above
    count = 0
    for node in range(len(labels)):
        if labels[node] == node:
            labels[node] = count
            count += 1
        else:
            labels[node] = labels[labels[node]]
    return count


@kernel
def _find_crossing(tails: Ints, heads: Ints, keys: Floats, edges: Ints) -> int:
    count = 0
    for edge in range(len(tails)):
        if keys[tails[edge]] != keys[heads[edge]]:
            edges[count] = edge
            count += 1
    return count


@kernel
def _drain(tails: Ints, heads: Ints, flow: Floats, supply: Floats) -> None:
    for edge in range(len(flow)):
        supply[tails[edge]] -= flow[edge]
        supply[heads[edge]] += flow[edge]
