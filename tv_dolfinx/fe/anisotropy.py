"""The anisotropy that a periodic mesh gives to the total variation."""

from __future__ import annotations

import basix
import numpy as np
import numpy.typing as npt
from scipy.spatial import KDTree

from ..core.arrays import Floats, Ints
from ..errors import InputError
from ..forms.dual_graph import GatheredGraph, read_switch
from ..graph.isotropic import Facets, corner_graph
from ..graph.periodic import cell_formula
from ..graph.weighted import Graph
from ..handles import Mesh
from ..interface import validation
from ..interface.agreement import agreed
from ..parallel.sharing import shared_errors
from ..parallel.team import on_root
from . import compat
from .api import control_space
from .backend.implementation import BACKEND

_TOLERANCE = 1e-9


@agreed
def anisotropy(cell_mesh: Mesh, normals: npt.ArrayLike, *, isotropic: bool = False) -> Floats:
    """The density phi to which the perimeter tends on ever finer repetitions of a mesh. Collective.

    In that limit, a flat interface with unit normal n costs phi(n) times its area. This is the cell
    formula of Cristinelli, Iglesias and Walter, with each periodic facet counted once.

    Args:
        cell_mesh: A mesh of the unit square or cube whose opposite sides match.
        normals: Shape ``(n, dim)``. They are not normalised: phi is one-homogeneous.
        isotropic: Whether to take the graph that `TVProblem` has with this keyword.

    Returns:
        One value for each row of ``normals``.

    Raises:
        InputError: If the mesh is not a periodic mesh of the unit square or cube.
    """
    space = control_space(cell_mesh)
    dim, comm = cell_mesh.topology.dim, cell_mesh.comm
    with shared_errors(comm):
        isotropic = read_switch(isotropic, "isotropic") and dim > 1
        directions = np.atleast_2d(validation.array(normals, "normals"))
        if directions.shape[1:] != (dim,) or not np.isfinite(directions).all():
            raise InputError(
                f"normals must be finite, of shape (n, {dim}), not {directions.shape}."
            )
    gathered = GatheredGraph(BACKEND, space)
    indices, measures = map(gathered.layout.gather, BACKEND.facets(space, None))
    vertices = np.array(basix.topology(compat.cell_type(cell_mesh))[dim - 1])
    cells = BACKEND.cell_geometry(space)
    points = gathered.layout.gather(cells.nodes[:, : cells.vertices.shape[1]])

    def evaluate() -> Floats:
        corners = points[:, vertices, :dim].reshape(indices.size, -1, dim)
        first, second, steps = _periodic_facets(indices.ravel(), corners)
        facets = Facets(first, second, measures.ravel()[first])
        if isotropic:
            # The vertices of a facet are named by their places on its first side.
            names = np.tile(np.arange(vertices.shape[1]), (indices.size, 1))
            gaps = corners[second][:, :, None] - (corners[first] + steps[:, None])[:, None]
            names[second] = np.linalg.norm(gaps, axis=3).argmin(axis=2)
            edges, places = corner_graph(cells.kind, points, names, facets), points.reshape(-1, 3)
            steps = (places[edges.heads] - places[edges.tails])[:, :dim]
            tails, heads = edges.tails // points.shape[1], edges.heads // points.shape[1]
            graph = Graph(len(points), tails, heads, edges.weights)
        else:
            tails, heads = first // len(vertices), second // len(vertices)
            graph = Graph(len(points), tails, heads, facets.measures)
        # The competitors grow by the normal's component from one period to the next.
        return np.array([cell_formula(graph, steps @ normal) for normal in directions])

    return on_root(comm, evaluate)


def _periodic_facets(indices: Ints, corners: Floats) -> tuple[Ints, Ints, Floats]:
    """The two sides of each facet of the periodic mesh, and the step from the first to the second.

    ``indices`` has the facet of each side, and ``corners`` the points of its vertices.
    """
    is_outer, order = np.bincount(indices)[indices] == 1, np.argsort(indices, kind="stable")
    inner, outer = order[~is_outer[order]], np.flatnonzero(is_outer)
    low, high, axes = _pair_sides(corners[outer])
    steps = np.pad(np.eye(corners.shape[2])[axes], ((len(inner) // 2, 0), (0, 0)))
    return np.append(inner[::2], outer[low]), np.append(inner[1::2], outer[high]), steps


def _pair_sides(corners: Floats) -> tuple[Ints, Ints, Ints]:
    """Match boundary facets, given by their corners, across the box: low, high and axis."""
    dim = corners.shape[2]
    at = [np.abs(corners - side).max(axis=1) < _TOLERANCE for side in (0.0, 1.0)]
    within = len(corners) and corners.min() > -_TOLERANCE and corners.max() < 1 + _TOLERANCE
    if not within or not (at[0] | at[1]).any(axis=1).all():
        raise InputError(
            "cell_mesh must be a periodic mesh of the whole unit square or cube, (0, 1)^d, but its "
            "boundary lies elsewhere."
        )
    pairs = []
    for axis in range(dim):
        low, high = (np.flatnonzero(side[:, axis]) for side in at)
        moved = corners[low] + np.eye(dim)[axis]
        high = high[KDTree(corners[high].mean(axis=1)).query(moved.mean(axis=1))[1]]
        distances = np.linalg.norm(moved[:, :, None] - corners[high][:, None], axis=3)
        if len(low) != at[1][:, axis].sum() or distances.min(axis=2).max() > _TOLERANCE:
            raise InputError(
                f"cell_mesh is not periodic: its facets on x[{axis}] = 0 and x[{axis}] = 1 differ."
            )
        pairs.append((low, high, np.full(len(low), axis)))
    low, high, axes = (np.concatenate(part) for part in zip(*pairs, strict=True))
    return low, high, axes
