"""A graph of cells whose cuts measure an interface almost alike in all directions.

Its edges join the cells at each vertex, by their `view_factors`. They are scaled so that near each
cell a linear function has its true TV, on average over its direction.

Those edges would charge an outline with teeth no more than a smooth one. The tip of a tooth is a
simplex that a cut parts from both its neighbours at a vertex. So the edge between those two is led
through that simplex, where a tooth cuts it twice. Other outlines cost what they did, and a mesh of
triangles loses half of its edges.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..core.arrays import Floats, Ints, sum_by
from . import patches, view_factors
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
# The factors on the view factors and on the facets' measures. The facets keep neighbours joined.
# Tetrahedra need more of them against teeth.
_SHARES, _SHARES_OF_TETRAHEDRA = (0.98, 0.015), (0.9, 0.06)
# By dimension, the share of a patch's largest moment below which an edge is left out.
_WEAKEST = {2: 0.01, 3: 0.05}
# The mean of abs(cos) over all directions.
_MEAN_COSINE = {2: 2 / np.pi, 3: 1 / 2}


class Facets(NamedTuple):
    """The interior facets of a mesh. A side is ``cell * facets_per_cell + local_facet``.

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
        self._kind = kind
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
        self._left, places = np.divmod(first, len(cell.slots))
        self._right = second // len(cell.slots)
        # For each vertex of each facet, the places of its two sides in ``across``.
        self._near = (self._left * cell.slots.size)[:, None] + cell.slots.take(places, axis=0)
        self._far = self._across.take(self._near)

    def graph(self, measures: Floats, weights: Floats | None) -> Graph:
        """The edges of the view factors, and after them those of the facets."""
        tails, heads, factors = self._view_factors()
        shares = _SHARES_OF_TETRAHEDRA if self._kind == "tetrahedron" else _SHARES
        factors, own = shares[0] * factors, shares[1] * measures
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

    def _view_factors(self) -> tuple[Ints, Ints, Floats]:
        """Edges that give a linear function its TV near each cell."""
        cell, per_cell, by_patch = self._cell, len(self._cell.ends), (self._corners, self._starts)
        factors = np.empty(self._sizes @ (self._sizes - 1) // 2)
        midpoints = np.zeros((len(self._corners), 3))
        find = view_factors.in_2d if cell.dim == 2 else view_factors.in_3d
        find(self._spokes, self._across, *by_patch, factors, midpoints)
        midpoints /= cell.dim + 1 if cell.is_simplex else 2
        moments = patches.prune(factors, *by_patch, midpoints, _WEAKEST[cell.dim])
        costs = _MEAN_COSINE[cell.dim] * self._near_each_cell(self._by_cell(moments))
        scales = np.sqrt(
            self._near_each_cell(self._diamonds()) / np.where(costs > 0, costs, np.inf)
        )
        if cell.is_simplex:
            patches.close_gaps(factors, self._across, *by_patch)
        if self._kind == "triangle":
            patches.close_double_gaps(factors, self._across, *by_patch)
        tails, heads, factors = patches.list_pairs(factors, *by_patch)
        scales = np.repeat(scales, per_cell)
        return tails, heads, factors * scales[tails] * scales[heads]

    def _diamonds(self) -> Floats:
        """For each cell, the volume of the cones from its interior facets to the two midpoints."""
        cell, left, right = self._cell, self._left, self._right
        volumes = self._by_cell(view_factors.spans(self._spokes)) / len(cell.ends)
        cones = volumes / len(cell.slots) / (math.factorial(cell.dim) if cell.is_simplex else 1)
        diamonds = cones[left] + cones[right]
        return sum_by(left, diamonds, len(cones)) + sum_by(right, diamonds, len(cones))

    def _near_each_cell(self, by_cell: Floats) -> Floats:
        """For each cell, the sum over all the cells of its patches."""
        by_patch = np.bincount(self._labels, np.repeat(by_cell, len(self._cell.ends)))
        return self._by_cell(by_patch[self._labels])

    def _by_cell(self, by_corner: Floats) -> Floats:
        return np.asarray(np.einsum("ij->i", by_corner.reshape(-1, len(self._cell.ends))))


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
    kept = np.flatnonzero((summed.data != 0) & (summed.row != summed.col))
    # Cuts are faster if they try the heavy edges first.
    light = summed.data[kept] < summed.data.sum() / max(len(kept), 1)
    kept = kept[np.argsort(light, kind="stable")]
    return Graph(size, summed.row[kept], summed.col[kept], summed.data[kept])
