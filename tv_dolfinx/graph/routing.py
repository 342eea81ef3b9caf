"""Routing of small imbalances along a spanning forest."""

import numpy as np

from ..core.arrays import Floats, Ints, Mask
from ..core.jit import kernel
from .weighted import Graph


def route(graph: Graph, supply: Floats, roots: Ints) -> tuple[Floats, Floats]:
    """Carry every node's supply to the root of its component, along the heaviest edges.

    Args:
        graph: The graph.
        supply: What each node has to get rid of; negative for a demand.
        roots: One node in each component.

    Returns:
        The flow on each edge, and what has collected at each of ``roots``.
    """
    flow, collected = np.zeros(graph.num_edges), supply.copy()
    is_root = np.zeros(graph.num_nodes, dtype=np.bool_)
    is_root[roots] = True
    _route(graph.tails, graph.heads, np.argsort(-graph.weights), is_root, collected, flow)
    return flow, collected[roots]


@kernel
def _route(
    tails: Ints, heads: Ints, order: Ints, is_root: Mask, supply: Floats, flow: Floats
) -> None:
    size = len(supply)
    leader = np.arange(size)
    degree = np.zeros(size, dtype=np.int64)
    # The exclusive-or of a node's tree edges is its last edge once it has become a leaf.
    edges = np.zeros(size, dtype=np.int64)
    for edge in order:
        a, b = tails[edge], heads[edge]
        while leader[a] != a:
            leader[a] = leader[leader[a]]
            a = leader[a]
        while leader[b] != b:
            leader[b] = leader[leader[b]]
            b = leader[b]
        if a != b:
            leader[a] = b
            for end in (tails[edge], heads[edge]):
                degree[end] += 1
                edges[end] ^= edge
    for first in range(size):
        leaf = first
        while degree[leaf] == 1 and not is_root[leaf]:
            edge = edges[leaf]
            forward = tails[edge] == leaf
            parent = heads[edge] if forward else tails[edge]
            flow[edge] = supply[leaf] if forward else -supply[leaf]
            supply[parent] += supply[leaf]
            degree[leaf] = 0
            degree[parent] -= 1
            edges[parent] ^= edge
            leaf = parent
