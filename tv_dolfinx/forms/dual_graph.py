"""The dual graph of a mesh, gathered on the root, and the total variation."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.arrays import Floats, Ints, sum_by
from ..core.jit import kernel
from ..errors import InputError
from ..graph.isotropic import Facets, cell_graph
from ..graph.weighted import Graph
from ..handles import Expression, Function, Space
from ..interface import validation
from ..parallel.sharing import Layout, require_finite, shared_errors
from ..parallel.team import on_root
from .backend import Backend, FormOptions, require_control_space


class GatheredGraph:
    """One node for each cell, in the layout's order, and one edge for each interior facet.

    Facets are matched by their global index, so ghost cells are neither needed nor in the way.
    Collective. Away from the root the graph has no nodes.

    Args:
        backend: The FEniCS stack.
        space: A DG0 space.
        weight: Multiplies the facet measures; the two sides of a facet are averaged. A facet
            where it is zero has no edge.
        boundary: Whether to add a last node, the ground, joined to the cells on the boundary.
        isotropic: Whether to join all the cells at each vertex; see `graph.isotropic`.

    Attributes:
        graph: The graph.
        adjacency: The graph with the facets' edges alone. Unless isotropic, it is ``graph``.
        layout: Its cells on the ranks.
        facet_indices: The global index of the facet behind each interior edge of ``adjacency``.
        ground: The ground's node, or None.
    """

    def __init__(
        self,
        backend: Backend,
        space: Space,
        weight: Expression | float | None = None,
        boundary: bool = False,
        isotropic: bool = False,
    ):
        with shared_errors(backend.comm(space)):
            isotropic = read_switch(isotropic, "isotropic") and backend.dimension(space) > 1
            if isotropic:
                _require_no_normal(backend, weight)
        indices, measures = backend.facets(space, weight)
        self.layout = Layout(backend.comm(space), len(indices))
        if self.layout.size == 0:
            raise InputError("The control's mesh has no cells. Check the tag of its submesh.")
        self.ground = self.layout.size if boundary else None
        indices, measures = self.layout.gather(indices), self.layout.gather(measures)
        with shared_errors(self.layout.comm):
            facets = self._match(
                indices.ravel(), measures.ravel(), indices.shape[1], weight is not None
            )
        self.graph = self.adjacency
        if isotropic:
            self._join_at_vertices(backend, space, facets, weight is not None)

    def _match(self, indices: Ints, measures: Floats, per_cell: int, weighted: bool) -> Facets:
        """Build ``adjacency``. The result has all interior facets, with their weighted measures."""
        sharers = np.bincount(indices)
        if sharers.max(initial=0) > 2:
            raise InputError(
                "The mesh has a facet with more than two cells, across which no jump is defined."
            )
        sides = np.arange(len(indices), dtype=np.int32)
        some_side = np.empty(len(sharers), dtype=np.int32)
        some_side[indices] = sides
        first = np.flatnonzero(some_side[indices] != sides)
        second = some_side[indices[first]]
        outer = sides[:0] if self.ground is None else np.flatnonzero(sharers[indices] == 1)
        for used in (measures[first], measures[second], measures[outer]):
            if not (np.isfinite(used) & (used >= 0 if weighted else used > 0)).all():
                raise InputError(
                    "weight must be real, finite and not negative on every facet."
                    if weighted
                    else "The mesh has a facet whose measure is zero or not finite."
                )
        facets = Facets(first, second, (measures[first] + measures[second]) / 2)
        costly = facets.measures > 0
        if len(first) and not (costly.any() or measures[outer].any()):
            raise InputError("weight is zero on every facet, but must be positive on some.")
        if not costly.all():
            first, second = first[costly], second[costly]
        self.facet_indices = indices[first]
        tails, heads = first // per_cell, second // per_cell
        weights, size = facets.measures[costly], len(indices) // per_cell
        if self.ground is not None and size:
            exposed = sum_by(outer // per_cell, measures[outer], size)
            cells = np.flatnonzero(exposed)
            tails, heads = np.append(tails, cells), np.append(heads, np.full(len(cells), size))
            weights, size = np.append(weights, exposed[cells]), size + 1
        self.adjacency = Graph(size, tails, heads, weights)
        return facets

    def _join_at_vertices(
        self, backend: Backend, space: Space, facets: Facets, weighted: bool
    ) -> None:
        """Replace the interior edges of ``graph`` by the isotropic ones. Collective."""
        cells, gather = backend.cell_geometry(space), self.layout.gather
        vertices, points = gather(cells.vertices), gather(cells.nodes[:, : cells.vertices.shape[1]])
        plain = gather(backend.facets(space, None)[1]).ravel() if weighted else None
        with shared_errors(self.layout.comm):
            if not len(facets.first):
                return
            with np.errstate(all="ignore"):
                if plain is not None:
                    measures = (plain[facets.first] + plain[facets.second]) / 2
                    facets = facets._replace(measures=measures, weights=facets.measures / measures)
                inner = cell_graph(cells.kind, points, vertices, facets)
            if not np.isfinite(inner.weights).all():
                raise InputError(
                    "The mesh has a cell whose vertices coincide, so isotropic cannot be used."
                )
            outer, plain_graph = slice(len(self.facet_indices), None), self.adjacency
            self.graph = Graph(
                plain_graph.num_nodes,
                np.append(inner.tails, plain_graph.tails[outer]),
                np.append(inner.heads, plain_graph.heads[outer]),
                np.append(inner.weights, plain_graph.weights[outer]),
            )


def read_switch(given: Any, name: str) -> bool:
    """A user's argument that is either true or false."""
    if validation.is_ufl(given) or validation.is_list(given) or given not in (True, False):
        raise InputError(f"{name} must be True or False, not {given!r}.")
    return bool(given)


def _require_no_normal(backend: Backend, weight: Expression | float | None) -> None:
    ufl = backend.ufl
    if validation.is_ufl(weight) and ufl.algorithms.extract_type(weight, ufl.classes.FacetNormal):
        raise InputError(
            "A weight with FacetNormal cannot be combined with isotropic=True, whose edges cross "
            "no single facet and so have no normal. Leave out one of the two."
        )


def gathered_values(backend: Backend, u: Function) -> tuple[GatheredGraph, Floats]:
    """The graph of a DG0 function's mesh, and on the root the function's values. Collective."""
    space = backend.space(u, "u")
    require_control_space(backend, space, "u")
    gathered, values = GatheredGraph(backend, space), backend.read(u)
    require_finite(gathered.layout.comm, values, "u")
    return gathered, gathered.layout.gather(values)


def total_variation(backend: Backend, u: Function, isotropic: bool = False) -> float:
    """The TV of a DG0 function, or of a scalar one that is continuous. Collective."""
    space, ufl = backend.space(u, "u"), backend.ufl
    if size := backend.components(space):
        gathered, values = GatheredGraph(backend, space, isotropic=isotropic), backend.read(u)
        require_finite(gathered.layout.comm, values, "u")
        rows = gathered.layout.gather(values.reshape(-1, size)).T.copy()
        return on_root(backend.comm(space), lambda: sum(map(gathered.graph.total_variation, rows)))
    read_switch(isotropic, "isotropic")  # A gradient's length is isotropic already.
    if u.ufl_shape != () or space.ufl_element() not in ufl.H1:
        raise InputError(f"u must be scalar, and DG0 or continuous, not {space.ufl_element()}.")
    require_finite(backend.comm(space), backend.read(u), "u")
    length = ufl.sqrt(ufl.inner(ufl.grad(u), ufl.grad(u)))
    return backend.scalar(
        backend.compile(length * ufl.dx(domain=backend.mesh(space)), FormOptions())
    )


def cell_volumes(backend: Backend, space: Space) -> Floats:
    """The measure of the cell of each owned dof, or block of dofs, of a DG0 space. Collective."""
    test = backend.ufl.TestFunction(space)
    form = (test[0] if test.ufl_shape else test) * backend.ufl.dx(domain=backend.mesh(space))
    return backend.vector(backend.compile(form, FormOptions()))[:: backend.components(space)]


def simplex_facet_measures(vertices: Floats, cells: Ints) -> Floats:
    """The measure of the facet opposite each vertex of each straight simplex."""
    corners = cells.shape[1]
    if corners == 3:
        return edge_lengths(vertices, cells, np.array([[1, 2], [0, 2], [0, 1]]))
    measures = np.ones(cells.shape)
    if corners == 4:
        _measure_triangles(np.ascontiguousarray(vertices), _indices(cells), measures)
    return measures


def edge_lengths(vertices: Floats, cells: Ints, ends: Ints) -> Floats:
    """For each cell, the distances between the pairs of its vertices that ``ends`` names."""
    lengths = np.empty((len(cells), len(ends)))
    _measure_edges(np.ascontiguousarray(vertices), _indices(cells), _indices(ends), lengths)
    return lengths


def _indices(array: Ints) -> Ints:
    """One type for the kernels, which are compiled for each."""
    return np.array(array, dtype=np.int32, order="C")


@kernel
def _measure_edges(x: Floats, cells: Ints, ends: Ints, lengths: Floats) -> None:
    for cell in range(len(cells)):
        for edge in range(len(ends)):
            a, b, square = cells[cell, ends[edge, 0]], cells[cell, ends[edge, 1]], 0.0
            for axis in range(3):
                square += (x[a, axis] - x[b, axis]) ** 2
            lengths[cell, edge] = np.sqrt(square)


@kernel
def _measure_triangles(x: Floats, cells: Ints, areas: Floats) -> None:
    for cell in range(len(cells)):
        for facet in range(4):
            a, b, c = cells[cell, facet - 1], cells[cell, facet - 2], cells[cell, facet - 3]
            square = 0.0
            for axis in range(3):
                i, j = axis - 1, axis - 2
                normal = (x[b, i] - x[a, i]) * (x[c, j] - x[a, j])
                square += (normal - (x[b, j] - x[a, j]) * (x[c, i] - x[a, i])) ** 2
            areas[cell, facet] = np.sqrt(square) / 2
