"""The anisotropy that a periodic mesh gives to the total variation."""

from __future__ import annotations

import basix
import numpy as np
import numpy.typing as npt
from scipy.spatial import KDTree

from ..core.arrays import Floats, Ints
from ..errors import InputError
from ..forms.dual_graph import GatheredGraph
from ..graph.periodic import cell_formula
from ..graph.weighted import Graph
from ..handles import Mesh
from ..interface import validation
from ..interface.agreement import agreed
from ..parallel.sharing import shared_errors
from ..parallel.team import on_root
from . import compat
from .api import control_space
from .backend import facets
from .backend.implementation import BACKEND

_TOLERANCE = 1e-9


@agreed
def anisotropy(cell_mesh: Mesh, normals: npt.ArrayLike) -> Floats:
    """The density phi to which the perimeter tends on ever finer repetitions of a mesh. Collective.

    In that limit, a flat interface with unit normal n costs phi(n) times its area. This is the cell
    formula of Cristinelli, Iglesias and Walter, with each periodic facet counted once.

    Args:
        cell_mesh: A mesh of the unit square or cube whose opposite sides match.
        normals: Shape ``(n, dim)``. They are not normalised: phi is one-homogeneous.

    Returns:
        One value for each row of ``normals``.

    Raises:
        InputError: If the mesh is not a periodic mesh of the unit square or cube.
    """
    space = control_space(cell_mesh)
    dim, comm = cell_mesh.topology.dim, cell_mesh.comm
    with shared_errors(comm):
        directions = np.atleast_2d(validation.array(normals, "normals"))
        if directions.shape[1:] != (dim,) or not np.isfinite(directions).all():
            raise InputError(
                f"normals must be finite, of shape (n, {dim}), not {directions.shape}."
            )
    gathered = GatheredGraph(BACKEND, space)
    indices, measures = map(gathered.layout.gather, BACKEND.facets(space, None))
    vertices = np.array(basix.topology(compat.cell_type(cell_mesh))[dim - 1])
    nodes = compat.cell_nodes(cell_mesh)[facets.owned_cells(space)]
    corners = gathered.layout.gather(cell_mesh.geometry.x[nodes[:, vertices]][..., :dim])

    def evaluate() -> Floats:
        outer = np.bincount(indices.ravel())[indices] == 1
        low, high, axes = _pair_sides(corners[outer])
        cells, inner = np.nonzero(outer)[0], gathered.graph
        graph = Graph(
            inner.num_nodes,
            np.append(inner.tails, cells[low]),
            np.append(inner.heads, cells[high]),
            np.append(inner.weights, measures[outer][low]),
        )
        # The competitors grow by the normal's component from one period to the next.
        offsets = (np.pad(normal[axes], (inner.num_edges, 0)) for normal in directions)
        return np.array([cell_formula(graph, offset) for offset in offsets])

    return on_root(comm, evaluate)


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
