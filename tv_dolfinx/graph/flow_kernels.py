"""The inner loops of push-relabel.

Supplies here are tiny and everywhere, and must travel across the whole region. Three changes to
FIFO push-relabel with global relabelling suit that:

- Rounds alternate: one pushes excesses to deficits, the next pulls deficits to excesses. Both get
  gathered into few packets, which cancel where they meet.
- Heights are measured from hubs, one for every few edges' worth of deficit, rather than from every
  deficit, so that packets do not stop to chase crumbs.
- Nodes that can reach no deficit, or that no excess can reach, have found their side of the cut
  and leave the problem.

The loops are bound by memory latency and by mispredicted branches. Hence the prefetches, the
arithmetic in place of ``if``, and the unsigned indices, which Numba does not test for wrap-around.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints, Mask
from ..core.jit import kernel
from ..core.prefetch import prefetch

_UNSEEN = 1 << 30
#: The height of a node that is not part of a running cut.
SETTLED = _UNSEEN + 1
# The deficit for one hub, in mean edge capacities, and its decay from round to round.
_HUB_SHARE, _HUB_DECAY = 4.0, 0.9
# From this round on the method is plain push-relabel, which is known to terminate.
_PLAIN_ROUND = 300
_AHEAD = 8
# Above so many arcs to a node, a search is faster with a branch than with arithmetic.
_MANY_ARCS = 5
_index: Any = np.uint32


class Network(NamedTuple):
    """A flow on a graph, with the arcs of node i in ``first[i]:first[i + 1]``.

    An edge is two arcs, each the other's ``sister``, with opposite flows. A negative capacity
    closes an arc in both directions without losing its flow.
    """

    first: Ints
    target: Ints
    sister: Ints
    capacity: Floats
    flow: Floats
    excess: Floats
    height: Ints


@kernel
def settle_regions(
    network: Network,
    supply: Floats,
    scale: float,
    order: Ints,
    regions: Ints,
    starts: Ints,
    nodes: Ints,
    inside: Mask,
) -> None:
    """Cut the regions whose nodes are ``nodes[starts[k]:starts[k + 1]]``, which get shuffled.

    ``supply`` and ``inside`` are in the graph's numbering, in which node i is ``order[i]``. Only
    these regions' entries of any array are written, so threads can share all of them.
    """
    first, target, _, capacity, flow, excess, _ = network
    longest = 0
    for region in range(len(starts) - 1):
        longest = max(longest, starts[region + 1] - starts[region])
    queue, spare = np.empty(longest + 1, dtype=np.int32), np.empty(longest + 1, dtype=np.int32)
    for region in range(len(starts) - 1):
        members = nodes[starts[region] : starts[region + 1]]
        total, arcs = 0.0, 0
        for member in members:
            node = _index(member)
            left = supply[_index(order[node])] / scale
            for arc in range(_index(first[node]), _index(first[node + _index(1)])):
                within, weight = regions[_index(target[arc])] == regions[node], abs(capacity[arc])
                capacity[arc] = weight if within else -weight
                left -= flow[arc] if within else 0.0
                total += weight if within else 0.0
                arcs += within
            excess[node] = left
        if len(members):
            share = _HUB_SHARE * total / max(arcs, 1)
            _settle(network, members, share, queue, spare, order, inside)


@kernel
def _settle(
    network: Network,
    live: Ints,
    share: float,
    queue: Ints,
    spare: Ints,
    order: Ints,
    inside: Mask,
) -> None:
    """Find the minimum cut of one region. ``sign`` is -1 while the network is read backwards."""
    excess, height = network.excess, network.height
    sign, rounds = 1.0, 0
    while True:
        hubs, surplus = _choose_hubs(network, live, sign, share, queue)
        if hubs == 0 or not surplus:
            for node in live:
                inside[order[node]], height[node] = (hubs == 0) == (sign > 0), SETTLED
            return
        reached = _search(network, sign, queue, 0, hubs)
        if reached < len(live):
            # Some nodes may reach only a deficit that is no hub.
            seeded, level = reached, height[queue[reached - 1]] + 1
            for node in live:
                if height[node] == _UNSEEN and sign * excess[node] < 0:
                    height[node], queue[seeded] = level, node
                    seeded += 1
            reached = _search(network, sign, queue, reached, seeded)
        if reached < len(live):
            kept = 0
            for node in live:
                if height[node] == _UNSEEN:
                    inside[order[node]], height[node] = sign > 0, SETTLED
                else:
                    live[kept] = node
                    kept += 1
            live = live[:kept]
        active = 0
        for place in range(reached - 1, -1, -1):  # The highest first, to sweep up the others.
            spare[_index(active)] = queue[_index(place)]
            active += sign * excess[_index(queue[_index(place)])] > 0
        _discharge(network, sign, share / 4, spare, active, queue, reached + 8)
        rounds += 1
        if rounds < _PLAIN_ROUND:
            sign, share = -sign, share * _HUB_DECAY
        else:
            share = 0.0


@kernel
def _choose_hubs(
    network: Network, live: Ints, sign: float, share: float, queue: Ints
) -> tuple[int, bool]:
    """Queue the largest deficit of each run that sums to ``share``; say if there is any excess."""
    excess, height = network.excess, network.height
    hubs, surplus, gathered, largest, hub = 0, False, 0.0, 0.0, -1
    for member in live:
        node = _index(member)
        height[node], deficit = _UNSEEN, -sign * excess[node]
        surplus |= deficit < 0
        if deficit > 0:
            gathered += deficit
            if deficit > largest:
                largest, hub = deficit, member
            if gathered > share:
                height[hub], queue[hubs] = 0, hub
                hubs, gathered, largest, hub = hubs + 1, 0.0, 0.0, -1
    if hub >= 0:
        height[hub], queue[hubs] = 0, hub
        hubs += 1
    return hubs, surplus


@kernel
def _search(network: Network, sign: float, queue: Ints, front: int, end: int) -> int:
    """Give heights, breadth first, to the nodes that can send flow to the queue's."""
    first, target, _, capacity, flow, _, height = network
    is_dense = len(target) > _MANY_ARCS * len(height)
    while front < end:
        if front + _AHEAD < end:
            soon = first[_index(queue[_index(front + _AHEAD)])]
            prefetch(target, soon)
            prefetch(capacity, soon)
            prefetch(flow, soon)
        node = _index(queue[_index(front)])
        front += 1
        above = height[node] + 1
        start, stop = _index(first[node]), _index(first[node + _index(1)])
        if is_dense:  # Most neighbours have a height already, so a branch is well predicted.
            for arc in range(start, stop):
                other = _index(target[arc])
                if height[other] == _UNSEEN and capacity[arc] + sign * flow[arc] > 0:
                    height[other], queue[_index(end)] = above, other
                    end += 1
                    prefetch(first, other)
            continue
        for arc in range(start, stop):
            other = _index(target[arc]) if capacity[arc] + sign * flow[arc] > 0 else node
            known = height[other]
            height[other] = above if known == _UNSEEN else known
            queue[_index(end)] = other
            end += known == _UNSEEN
            prefetch(first, other)
    return end


@kernel
def _discharge(
    network: Network, sign: float, held: float, queue: Ints, count: int, later: Ints, budget: int
) -> None:
    """Push and relabel, first in first out, for ``budget`` steps. A hub may keep ``held``."""
    first, target, sister, capacity, flow, excess, height = network
    while count > 0 and budget > 0:
        waiting = 0
        for place in range(count):
            if place + _AHEAD < count:
                soon = first[_index(queue[_index(place + _AHEAD)])]
                prefetch(target, soon)
                prefetch(capacity, soon)
                prefetch(flow, soon)
                prefetch(sister, soon)
            node = _index(queue[_index(place)])
            amount, level = sign * excess[node], height[node]
            budget -= 1
            if level == 0 and amount <= held:
                continue
            while amount > 0 and level < _UNSEEN:
                lowest = _UNSEEN
                for arc in range(_index(first[node]), _index(first[node + _index(1)])):
                    room, other = capacity[arc] - sign * flow[arc], _index(target[arc])
                    there = height[other] if room > 0 else _UNSEEN
                    if there >= level:
                        lowest = min(lowest, there + 1)
                        continue
                    pushed, before = min(amount, room), sign * excess[other]
                    carried = min(sign * flow[arc] + amount, capacity[arc])
                    carried = sign * (carried if amount < room else capacity[arc])
                    flow[arc], flow[_index(sister[arc])] = carried, -carried
                    limit = held if there == 0 else 0.0
                    later[_index(waiting)] = other
                    waiting += (before <= limit) & (before + pushed > limit)
                    excess[other] = sign * (before + pushed)
                    amount -= pushed
                    if amount == 0:
                        break
                if amount > 0:
                    level = lowest
                    budget -= 1
            excess[node], height[node] = sign * amount, level
        queue, later, count = later, queue, waiting
