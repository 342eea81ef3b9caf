"""Nested dissection of a sparse matrix's graph, and the fronts that its elimination meets.

The nodes at one breadth-first distance from a corner separate the nearer ones from the farther. A
few such distances serve as coordinates, so that each part is halved without a search of its own.
On planar meshes the fill is that of nested dissection; in 3D the separators would be poor.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.arrays import Ints, Mask
from ...core.jit import kernel

_CORNERS, _LEAF = 6, 12


class Fronts(NamedTuple):
    """A binary tree of fronts, children first. Nodes are numbered in the order of elimination.

    Attributes:
        order: The matrix's row for each number. Rows with no neighbour come before any front's.
        number: Its inverse.
        pivots: Front k eliminates the nodes ``pivots[k]:pivots[k + 1]``.
        children: Two for each front; -1 for a leaf.
        starts: Front k passes an update to the nodes ``borders[starts[k]:starts[k + 1]]``.
        borders: In rising order for each front.
    """

    order: Ints
    number: Ints
    pivots: Ints
    children: Ints
    starts: Ints
    borders: Ints


def dissect(indptr: Ints, indices: Ints) -> Fronts:
    """The fronts of a symmetric pattern that has its whole diagonal."""
    degrees = np.diff(indptr)
    # A multiplier or an electrode would make every distance short, so it is eliminated last.
    alone, hubs = degrees <= 1, degrees > 8 * np.median(degrees) + 16
    aside = alone | hubs
    nodes = np.flatnonzero(~aside).astype(np.int32)
    levels = np.zeros((_CORNERS, len(degrees)), dtype=np.int32)
    nearest, corner = np.full(len(nodes), len(degrees)), 0
    for turn in range(-1, _CORNERS if len(nodes) else -1):
        _measure(indptr, indices, aside, nodes, nodes[corner], levels[max(turn, 0)])
        distances = levels[max(turn, 0)][nodes]
        nearest = np.minimum(nearest, distances) if turn >= 0 else nearest
        corner = int((nearest if turn >= 0 else distances).argmax())
    ends, children = _bisect(indptr, indices, np.ascontiguousarray(levels.T), aside, nodes)
    order = np.concatenate([np.flatnonzero(alone), nodes, np.flatnonzero(hubs)]).astype(np.int32)
    number = np.empty_like(order)
    number[order] = np.arange(len(order))
    pivots = np.concatenate([[0], ends]) + np.count_nonzero(alone)
    pivots[-1] = len(order)
    starts, borders = _find_borders(indptr, indices, order, number, pivots, children)
    return Fronts(order, number, pivots, children, starts, borders)


@kernel
def _measure(indptr: Ints, indices: Ints, aside: Mask, nodes: Ints, seed: int, level: Ints) -> None:
    """Breadth-first distances from ``seed``; other components follow, further and further off."""
    seen, queue = aside.copy(), np.empty(len(nodes), dtype=np.int32)
    front = end = scan = 0
    while end < len(nodes):
        while seen[seed]:
            seed, scan = nodes[scan], scan + 1
        level[seed] = level[queue[end - 1]] + 1 if end else 0
        seen[seed], queue[end] = True, seed
        end += 1
        while front < end:
            node = np.uint32(queue[front])
            front += 1
            for entry in range(np.uint32(indptr[node]), np.uint32(indptr[node + np.uint32(1)])):
                other = np.uint32(indices[entry])
                if not seen[other]:
                    seen[other], level[other], queue[end] = True, level[node] + 1, other
                    end += 1


@kernel
def _bisect(
    indptr: Ints, indices: Ints, levels: Ints, placed: Mask, nodes: Ints
) -> tuple[Ints, Ints]:
    """Reorder ``nodes`` into near part, far part and separator, again and again."""
    size = len(nodes)
    ends, children = np.empty(2 * size + 1, np.int64), np.full((2 * size + 1, 2), -1, np.int32)
    counts = np.zeros((levels.max() + 2, _CORNERS), dtype=np.int32)
    spare, sides = np.empty(size, dtype=np.int32), np.empty(size, dtype=np.int8)
    # Parents are visited first and far parts before near ones: the reverse of the final order.
    pending, total = [(0, size, -1, 0)], 0
    while pending:
        first, last, parent, side = pending.pop()
        ends[total] = last
        if parent >= 0:
            children[parent, side] = total
        total += 1
        if last - first <= _LEAF:
            continue
        evenness = 1 if parent >= 0 else 8  # The first two parts get a thread each.
        axis, middle = _thinnest_middle(levels, nodes[first:last], counts, evenness)
        near = far = 0
        for place in range(first, last):
            node = np.uint32(nodes[place])
            where = 1 if levels[node, axis] > middle else 0
            if levels[node, axis] == middle:
                for entry in range(indptr[node], indptr[node + np.uint32(1)]):
                    if levels[indices[entry], axis] > middle and not placed[indices[entry]]:
                        where = 2
            sides[place], spare[place] = where, node
            near, far = near + (where == 0), far + (where == 1)
        if max(near, far) in (0, last - first):
            continue
        free = np.array([first, first + near, first + near + far])
        for place in range(first, last):
            nodes[free[sides[place]]], placed[spare[place]] = spare[place], sides[place] == 2
            free[sides[place]] += 1
        pending.append((first, first + near, total - 1, 0))
        pending.append((first + near, first + near + far, total - 1, 1))
    reverse = np.empty((total, 2), dtype=np.int32)
    for front in range(total):
        for side in range(2):
            child = children[front, side]
            reverse[total - 1 - front, side] = -1 if child < 0 else total - 1 - child
    return ends[:total][::-1].copy(), reverse


@kernel
def _thinnest_middle(levels: Ints, nodes: Ints, counts: Ints, evenness: int) -> tuple[int, int]:
    """The coordinate and level with the fewest nodes, for the sizes of the parts that it leaves."""
    low = levels[nodes[0]].copy()
    for node in nodes:
        for axis in range(_CORNERS):
            level = levels[np.uint32(node), axis]
            counts[np.uint32(level), axis] += 1
            low[axis] = min(low[axis], level)
    best, choice = np.inf, (0, int(low[0]))
    for axis in range(_CORNERS):
        near, level = 0, int(low[axis])
        while near < len(nodes):
            here = counts[level, axis]
            far = len(nodes) - near - here
            cost = (here + 0.5) / (near * far + 1e-3) ** evenness
            if cost < best and far > 0:
                best, choice = cost, (axis, level)
            counts[level, axis] = 0
            near, level = near + here, level + 1
    return choice


@kernel
def _find_borders(
    indptr: Ints, indices: Ints, order: Ints, number: Ints, pivots: Ints, children: Ints
) -> tuple[Ints, Ints]:
    """A front's border is what is left of its pivots' neighbours and its children's borders."""
    starts, borders = np.zeros(len(pivots), dtype=np.int64), np.empty(4 * len(order), np.int32)
    marks, end = np.full(len(order), -1, dtype=np.int32), 0
    for front in range(len(children)):
        if len(borders) - end < len(order):
            borders = np.concatenate((borders, np.empty_like(borders)))
        last = pivots[front + 1]
        for pivot in range(pivots[front], last):
            for entry in range(indptr[order[pivot]], indptr[order[pivot] + 1]):
                node = number[indices[entry]]
                if node >= last and marks[node] != front:
                    marks[node], borders[end] = front, node
                    end += 1
        for child in children[front]:
            for place in range(starts[child], starts[child + 1] if child >= 0 else 0):
                node = borders[place]
                if node >= last and marks[node] != front:
                    marks[node], borders[end] = front, node
                    end += 1
        for place in range(starts[front] + 1, end):  # Insertion, since the runs are short.
            node = borders[place]
            while place > starts[front] and borders[place - 1] > node:
                borders[place] = borders[place - 1]
                place -= 1
            borders[place] = node
        starts[front + 1] = end
    return starts, borders[:end].copy()
