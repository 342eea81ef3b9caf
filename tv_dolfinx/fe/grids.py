"""Functions and jump sets as VTK arrays, gathered on the root."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import numpy as np

from ..errors import InputError
from ..graph.arrays import Floats, Ints, one_by
from . import compat, facets
from .backend import BACKEND
from .files import at_nodes, mixed_parts
from .structure import jump_facets

# VTK's cell type and vertex order for a straight facet with so many vertices.
_FACETS = {2: (3, [0, 1]), 3: (5, [0, 1, 2]), 4: (9, [0, 1, 3, 2])}


@dataclass(frozen=True)
class Grid:
    """VTK cells, each row the number of its points and their indices, with a scalar field."""

    cells: Ints
    types: Ints
    points: Floats
    values: Floats
    on_cells: bool


def field(function: Any) -> Grid | None:
    """A function on the whole mesh: the length of a vector, the first part of a mixed one."""
    msh = BACKEND.space(function, "The function to plot").mesh
    while parts := mixed_parts(function):
        function = parts[0]
    if BACKEND.is_dg0(function.function_space):
        cells = facets.owned_cells(function.function_space)
        arrays = compat.vtk_mesh(msh, msh.topology.dim, cells) if len(cells) else None
        return _gather(msh.comm, arrays, BACKEND.read(function), on_cells=True)
    nodal = at_nodes(function)
    values = nodal.x.array.reshape(-1, nodal.function_space.dofmap.bs)
    values = np.linalg.norm(values, axis=1) if nodal.ufl_shape else values[:, 0]
    owned = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
    arrays = compat.vtk_mesh(nodal.function_space, owned) if len(owned) else None
    return _gather(msh.comm, arrays, values, on_cells=False)


def jumps(u: Any) -> Grid | None:
    """The facets across which a DG0 function jumps, with the size of the jump."""
    found, sizes = jump_facets(u)
    msh = u.function_space.mesh
    fdim = msh.topology.dim - 1
    if fdim == 0:
        raise InputError("The jump set of an interval mesh is not drawn; plot the control.")
    owned = found < msh.topology.index_map(fdim).size_local
    sides = facets.cell_facets(msh)
    some_side = one_by(sides.ravel(), np.arange(sides.size), len(facets.global_facets(msh)))
    cells, local = np.divmod(some_side[found[owned]], sides.shape[1])
    vertices = np.array(basix.topology(compat.cell_type(msh))[fdim])
    vtk_type, order = _FACETS[vertices.shape[1]]
    corners = compat.cell_nodes(msh)[cells[:, None], vertices[local][:, order]]
    rows = np.pad(corners, ((0, 0), (1, 0)), constant_values=len(order))
    arrays = (rows, np.full(len(rows), vtk_type), msh.geometry.x) if len(rows) else None
    return _gather(msh.comm, arrays, sizes[owned], on_cells=True)


def _gather(
    comm: MPI.Comm, arrays: tuple[Ints, Ints, Floats] | None, values: Floats, on_cells: bool
) -> Grid | None:
    """The ranks' pieces side by side on the root, with the points that their cells use."""
    piece = None
    if arrays is not None:
        cells = arrays[0].reshape(len(arrays[1]), -1).astype(np.int64)
        used, numbers = np.unique(cells[:, 1:], return_inverse=True)
        cells[:, 1:] = numbers.reshape(len(cells), -1)
        piece = cells, arrays[1], arrays[2][used], values if on_cells else values[used]
    pieces = comm.gather(piece)
    if pieces is None:
        return None
    pieces, offset = [piece for piece in pieces if piece is not None], 0
    for cells, _, points, _ in pieces:
        cells[:, 1:] += offset
        offset += len(points)
    if not pieces:
        nothing = np.empty(0, dtype=np.int64)
        return Grid(nothing, nothing, np.empty((0, 3)), np.empty(0), on_cells)
    cells, types, points, values = (np.concatenate(part) for part in zip(*pieces, strict=True))
    return Grid(cells, types, points, values, on_cells)
