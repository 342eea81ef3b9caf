"""A graph of cells whose cuts measure an interface almost alike in all directions.

Its edges join the cells at each vertex, by the view factors of `patches`. They are scaled so that
near each cell a linear function has its true TV, on average over its direction. Those edges alone
charge an outline with teeth no more than a smooth one. So a share of TV stays on the facets, and is
divided by their mean detour. The share is the larger, the smaller that detour is.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..core.arrays import Floats, Ints, sum_by
from . import patches
from .patch_weights import carry_weights
from .weighted import Graph

#: The vertices of each facet of Basix's reference cells.
FACETS = {
    "triangle": [[1, 2], [0, 2], [0, 1]],
    "quadrilateral": [[0, 1], [0, 2], [1, 3], [2, 3]],
    "tetrahedron": [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]],
    "hexahedron": [
        [0, 1, 2, 3],
        [0, 1, 4, 5],
        [0, 2, 4, 6],
        [1, 3, 5, 7],
        [2, 3, 6, 7],
        [4, 5, 6, 7],
    ],
}
# By dimension, the facets' share times what their detour adds to an interface.
_EXCESS = {2: 0.033, 3: 0.05}
# Their largest share, for simplices or not. Quadrilaterals and hexahedra form no teeth.
_LARGEST_SHARE = {True: 0.4, False: 0.05}
# The mean detour of a regular mesh of tetrahedra, or of hexahedra.
_DETOUR_IN_3D = {True: 1.35, False: 1.5}
# By dimension, the weakest view factor that is kept, relative to the largest of its patch.
_WEAKEST = {2: 0.003, 3: 0.003}
# The mean of abs(cos) over all directions.
_MEAN_COSINE = {2: 2 / np.pi, 3: 1 / 2}


class Facets(NamedTuple):
    """The interior facets of a mesh. A side is a cell's number times its facets, plus one of those.

    Attributes:
        first: One side of each facet.
        second: Its other side.
        measures: Its measure.
        weights: What multiplies a jump across it, or None for one.
    """

    first: Ints
    second: Ints
    measures: Floats
    weights: Floats | None = None


class _ReferenceCell:
    """Tables of the corners of one kind of cell.

    Attributes:
        dim: Its dimension.
        is_simplex: Whether it is a triangle or a tetrahedron.
        ends: For each vertex, the other ends of its edges.
        slots: For each vertex of each facet, the number of that facet among those of all corners.
    """

    def __init__(self, kind: str) -> None:
        facets = FACETS[kind]
        vertices = range(np.max(facets) + 1)
        around = [[set(facet) for facet in facets if v in facet] for v in vertices]
        self.dim = dim = len(around[0])
        self.is_simplex = len(vertices) == dim + 1
        self.ends = np.empty((len(vertices), dim), dtype=np.int32)
        for v, own in enumerate(around):
            for k in range(dim):
                (self.ends[v, k],) = set.intersection(*own[:k], *own[k + 1 :]) - {v}
        slots = [[dim * v + around[v].index(set(facet)) for v in facet] for facet in facets]
        self.slots = np.array(slots, dtype=np.int32)


class _Patches:
    """The corners of a mesh, patch by patch. See `corner_graph` for the arguments."""

    def __init__(self, kind: str, points: Floats, names: Ints, facets: Facets) -> None:
        self._cell = cell = _ReferenceCell(kind)
        self._size = len(points)
        self._spokes = (points.take(cell.ends, axis=1) - points[:, :, None]).reshape(
            -1, cell.dim, 3
        )
        self._across = np.full((len(self._spokes), cell.dim), -1, dtype=np.int32)
        first, second, names = (np.ascontiguousarray(own, np.int64) for own in (*facets[:2], names))
        patches.link_corners(first, second, names, cell.slots, self._across.ravel())
        self._corners, self._starts = patches.find_patches(self._across)
        self._sizes = np.diff(self._starts).astype(np.int64)
        self._labels = np.empty(len(self._corners), dtype=np.int64)
        self._labels[self._corners] = np.repeat(np.arange(len(self._sizes)), self._sizes)
        self._spans, self._products = patches.corner_shapes(self._spokes)
        self._left, places = np.divmod(first, len(cell.slots))
        self._right = second // len(cell.slots)
        # For each vertex of each facet, the places of its two sides in ``across``.
        self._near = (self._left * cell.slots.size)[:, None] + cell.slots.take(places, axis=0)
        self._far = self._across.take(self._near)

    def graph(self, measures: Floats, weights: Floats | None) -> Graph:
        """The edges of the view factors, and after them those of the facets."""
        detours = self._detours()
        shares = np.minimum(
            _LARGEST_SHARE[self._cell.is_simplex], _EXCESS[self._cell.dim] / (detours - 1)
        )
        tails, heads, factors = self._view_factors(1 - shares)
        rates = shares / detours
        own = measures * (rates[self._left] + rates[self._right]) / 2
        if weights is not None:
            by_slot, surcharges = np.zeros(self._across.shape), np.zeros(self._across.shape)
            by_slot.flat[self._near] = by_slot.flat[self._far] = weights[:, None].repeat(
                self._near.shape[1], axis=1
            )
            patch_arrays = self._across, self._corners, self._starts
            carry_weights(*patch_arrays, by_slot, (tails, heads, factors), surcharges)
            own *= weights
            own += (surcharges.take(self._near) + surcharges.take(self._far)).sum(axis=1)
        near, far = (slots[:, 0] // self._cell.dim for slots in (self._near, self._far))
        return Graph(
            len(self._corners),
            np.append(tails, near),
            np.append(heads, far),
            np.append(factors, own),
        )

    def _detours(self) -> Floats:
        """For each cell, how much larger an interface gets along facets, on average."""
        if self._cell.dim == 3:
            return np.full(self._size, _DETOUR_IN_3D[self._cell.is_simplex])
        # Between two edges at an angle a, the mean is tan(a / 2) / (a / 2).
        halves = np.arctan2(self._spans, self._products) / 2
        by_patch = np.bincount(self._labels, np.tan(halves)) / np.bincount(self._labels, halves)
        # The shortest interface passes through the vertices that offer the most directions.
        least = reduce(np.minimum, by_patch[self._labels].reshape(self._size, -1).T)
        return np.asarray(np.maximum(least, 1 + 1e-9))

    def _view_factors(self, shares: Floats) -> tuple[Ints, Ints, Floats]:
        """Edges that give a linear function some share of its TV near each cell."""
        cell, per_cell = self._cell, len(self._cell.ends)
        factors = np.empty(self._sizes @ (self._sizes - 1) // 2)
        midpoints = np.zeros((len(self._corners), 3))
        find = patches.planar_view_factors if cell.dim == 2 else patches.spatial_view_factors
        find(self._spokes, self._across, self._corners, self._starts, factors, midpoints)
        midpoints /= cell.dim + 1 if cell.is_simplex else 2
        tails, heads, factors, distances = patches.strong_pairs(
            factors, self._corners, self._starts, midpoints, _WEAKEST[cell.dim]
        )
        ends = tails // per_cell, heads // per_cell
        costs = self._near_each_cell(*ends, _MEAN_COSINE[cell.dim] * factors * distances)
        # The edges cover the cones from each interior facet to the midpoints of its two cells.
        volumes = self._spans.reshape(-1, per_cell) @ np.full(per_cell, 1 / per_cell)
        cones = volumes / len(cell.slots) / (math.factorial(cell.dim) if cell.is_simplex else 1)
        left, right = self._left, self._right
        covered = self._near_each_cell(left, right, cones[left] + cones[right])
        scales = np.sqrt(shares * covered / np.where(costs > 0, costs, np.inf))
        return tails, heads, factors * scales[ends[0]] * scales[ends[1]]

    def _near_each_cell(self, tails: Ints, heads: Ints, values: Floats) -> Floats:
        """For each cell, the sum of some edges' values at all the cells of its patches."""
        per_cell = len(self._cell.ends)
        by_cell = sum_by(tails, values, self._size) + sum_by(heads, values, self._size)
        by_patch = np.bincount(self._labels, np.repeat(by_cell, per_cell))
        return np.asarray(by_patch[self._labels].reshape(-1, per_cell) @ np.ones(per_cell))


def corner_graph(kind: str, points: Floats, names: Ints, facets: Facets) -> Graph:
    """The isotropic edges, between corners. A corner's number is its row in the flat ``points``.

    Args:
        kind: A key of `FACETS`.
        points: Three coordinates for each vertex of each cell.
        names: For each vertex of each side, a number that the other side has for it too.
        facets: The interior facets.
    """
    return _Patches(kind, points, names, facets).graph(facets.measures, facets.weights)


def cell_graph(kind: str, points: Floats, vertices: Ints, facets: Facets) -> Graph:
    """The isotropic graph of a mesh, with one edge for each pair of cells.

    ``vertices`` has the numbers of each cell's vertices. See `corner_graph` for the rest.
    """
    size, per_cell = vertices.shape
    names = vertices.take(FACETS[kind], axis=1).reshape(size * len(FACETS[kind]), -1)
    graph = corner_graph(kind, points, names, facets)
    tails, heads = graph.tails // per_cell, graph.heads // per_cell
    ends = np.minimum(tails, heads), np.maximum(tails, heads)
    summed = scipy.sparse.csr_matrix((graph.weights, ends), shape=(size, size)).tocoo()
    kept = (summed.data != 0) & (summed.row != summed.col)
    return Graph(size, summed.row[kept], summed.col[kept], summed.data[kept])
