"""Push-relabel that starts each cut from the flow of the last, with regions on threads."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ..core.arrays import Floats, Ints, Mask
from ..core.jit import kernel, num_threads
from ..core.threads import run_all
from .flow_kernels import SETTLED, Network, settle_regions
from .maxflow import Engine
from .weighted import Graph

# Nodes are numbered in compact clusters within larger ones, which fit the levels of the cache.
_CLUSTER_SIZES = (4096, 64)
# Fewer nodes than this are not worth handing to a thread.
_TASK_SIZE = 4096


class PushRelabel(Engine):
    """See `flow_kernels` for the algorithm."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        size, arcs = graph.num_nodes, 2 * graph.num_edges
        self._network = network = Network(
            first=np.zeros(size + 1, dtype=np.int32),
            target=np.empty(arcs, dtype=np.int32),
            sister=np.empty(arcs, dtype=np.int32),
            capacity=np.empty(arcs),
            flow=np.zeros(arcs),
            excess=np.empty(size),
            height=np.full(size, SETTLED, dtype=np.int32),
        )
        self._flows = {0: network.flow}  # Of the last cut in each series.
        self._order: Ints = np.arange(size, dtype=np.int32)
        _link(graph.tails, graph.heads, graph.weights, self._order, network)
        if size > _TASK_SIZE:
            for cluster_size in _CLUSTER_SIZES:
                self._order = _cluster(network.first, network.target, self._order, cluster_size)
            _link(graph.tails, graph.heads, graph.weights, self._order, network)

    def _solve(self, supply: Floats, labels: Ints, active: Mask, scale: float) -> Mask:
        size = len(supply)
        regions, nodes = np.empty((2, size), dtype=np.int32)
        starts = np.zeros(len(active) + 1, dtype=np.int64)
        _group(labels, active, self._order, regions, starts, nodes)
        inside = np.zeros(size, dtype=np.bool_)
        if self._series not in self._flows:
            self._flows[self._series] = self._network.flow.copy()
        network = self._network._replace(flow=self._flows[self._series])

        def settle(task: Ints) -> None:
            settle_regions(network, supply, scale, self._order, regions, task, nodes, inside)

        marks = np.arange(0, starts[-1], max(_TASK_SIZE, starts[-1] // 64))
        # A task is a run of regions. Cutting before and after each mark sets large ones apart.
        after = np.searchsorted(starts, marks, side="right")
        ends = np.unique(np.concatenate([after - 1, after, [len(active)]]))
        tasks = [starts[a : b + 1] for a, b in pairwise(ends)]
        if starts[-1] < 2 * _TASK_SIZE or num_threads() == 1:
            settle(starts)
        else:
            tasks.sort(key=lambda task: task[0] - task[-1])
            run_all(settle, [(task,) for task in tasks], num_threads())
        return inside


@kernel
def _link(tails: Ints, heads: Ints, weights: Floats, order: Ints, network: Network) -> None:
    """Fill in the arcs, with node ``order[k]`` of the graph as node k of the network."""
    first, target, sister, capacity, _, _, _ = network
    position = np.empty_like(order)
    for node in range(len(order)):
        position[order[node]] = node
    first[:] = 0
    for edge in range(len(tails)):
        first[position[tails[edge]] + 1] += 1
        first[position[heads[edge]] + 1] += 1
    for node in range(len(order)):
        first[node + 1] += first[node]
    free = first.copy()
    for edge in range(len(tails)):
        tail, head = position[tails[edge]], position[heads[edge]]
        forward = free[tail]
        free[tail] += 1
        backward = free[head]
        free[head] += 1
        target[forward], target[backward] = head, tail
        sister[forward], sister[backward] = backward, forward
        capacity[forward] = capacity[backward] = weights[edge]


@kernel
def _cluster(first: Ints, target: Ints, seeds: Ints, size: int) -> Ints:
    """The nodes in the order of breadth-first balls of about ``size``, grown from ``seeds``."""
    taken, order = np.zeros(len(seeds), dtype=np.bool_), np.empty_like(seeds)
    end = 0
    for seed in seeds:
        if not taken[seed]:
            start = front = end
            order[end], taken[seed] = seed, True
            end += 1
            while front < end < start + size:
                node = order[front]
                front += 1
                if first[node + 1] - first[node] > size:  # The ground's neighbours are not near.
                    continue
                for arc in range(first[node], first[node + 1]):
                    if not taken[target[arc]]:
                        order[end], taken[target[arc]] = target[arc], True
                        end += 1
    return order


@kernel
def _group(
    labels: Ints, active: Mask, order: Ints, regions: Ints, starts: Ints, nodes: Ints
) -> None:
    """Renumber the labels into ``regions``, and list the ``nodes`` of each active one."""
    for node in range(len(order)):
        regions[node] = labels[order[node]]
        starts[regions[node] + 1] += active[regions[node]]
    for region in range(len(active)):
        starts[region + 1] += starts[region]
    free = starts.copy()
    for node in range(len(order)):
        if active[regions[node]]:
            nodes[free[regions[node]]] = node
            free[regions[node]] += 1
