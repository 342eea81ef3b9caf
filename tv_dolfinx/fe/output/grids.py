"""Functions and jump sets as VTK arrays, gathered on the root.

All cells are VTK's linear ones, because it mixes up the values of its Lagrange cells when it cuts
them. A curved cell is split into straight ones between its nodes.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

from mpi4py import MPI

import basix
import numpy as np

from ...core.arrays import Floats, Ints, one_by
from ...errors import InputError
from ...handles import Function, Mesh
from .. import compat
from ..backend import dofs, facets
from ..backend.implementation import BACKEND
from ..structure import jump_facets
from .files import at_nodes

# VTK's linear cell type and its order of the vertices, by their number and the dimension.
_LINEAR = {
    (2, 1): (3, [0, 1]),
    (3, 2): (5, [0, 1, 2]),
    (4, 2): (9, [0, 1, 3, 2]),
    (4, 3): (10, [0, 1, 2, 3]),
    (8, 3): (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}


@dataclass(frozen=True)
class Grid:
    """VTK cells, each row the number of its points and their indices, with a field.

    Attributes:
        opacities: If given, how much of its colour each cell keeps.
        vectors: If given, three components for each cell, to be drawn as arrows.
    """

    cells: Ints
    types: Ints
    points: Floats
    values: Floats
    on_cells: bool
    opacities: Floats | None = None
    vectors: Floats | None = None

    @property
    def dimension(self) -> int:
        """The dimension of the cells, of which there must be some."""
        return next(dim for (_, dim), (kind, _) in _LINEAR.items() if kind == self.types[0])


def field(function: Function) -> Grid | None:
    """A function that is not mixed, on the whole mesh. The values of a vector are rows."""
    space = BACKEND.space(function, "The function to plot")
    msh, shape = space.mesh, (-1, int(np.prod(function.ufl_shape)))[: 1 + bool(function.ufl_shape)]
    vtk_type, (split,) = _straight_parts(msh, msh.topology.dim)
    owned = msh.topology.index_map(msh.topology.dim).size_local
    if _is_cellwise(function):
        values = function.x.array.reshape(shape)[compat.cell_dofs(space)[:owned, 0]]
        corners = compat.cell_nodes(msh)[:owned, split]
        return _gather(msh.comm, vtk_type, corners, msh.geometry.x, values, True)
    nodal = at_nodes(function)
    space, values = nodal.function_space, nodal.x.array.reshape(shape)
    corners = compat.cell_dofs(space)[:owned, split]
    return _gather(msh.comm, vtk_type, corners, space.tabulate_dof_coordinates(), values, False)


def body(msh: Mesh) -> Grid | None:
    """The cells of a mesh, with the value zero."""
    grid = field(compat.fem.Function(compat.function_space(msh, "DG", 0)))
    return grid and replace(grid, values=grid.values.real)


def numbers(function: Function) -> Floats | None:
    """The values of a function in a real space, on every rank; None for any other function."""
    space = function.function_space
    if not getattr(space.ufl_element(), "is_real", False):
        return None
    return np.concatenate(space.mesh.comm.allgather(function.x.array[: dofs.num_dofs(space)]))


def _is_cellwise(function: Function) -> bool:
    dofmap, degree = function.function_space.dofmap, function.ufl_element().degree
    one_block = dofmap.dof_layout.num_dofs == 1 and dofmap.bs == np.prod(function.ufl_shape)
    return bool(one_block and (degree() if callable(degree) else degree) == 0)


def jumps(u: Function) -> Grid | None:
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
    vtk_type, splits = _straight_parts(msh, fdim)
    corners = compat.cell_nodes(msh)[cells[:, None, None], splits[local]]
    return _gather(msh.comm, vtk_type, corners, msh.geometry.x, sizes[owned], True)


def _straight_parts(msh: Mesh, dim: int) -> tuple[int, Ints]:
    """A VTK type, and the cell's nodes by (entity of dimension ``dim``, straight part, corner)."""
    cell, degree = compat.cell_type(msh), compat.coordinate_element(msh).degree
    if cell.name in ("prism", "pyramid"):
        raise InputError(f"Meshes of {cell.name} cells are not supported.")
    entities = np.asarray(basix.geometry(cell))[np.array(basix.topology(cell)[dim])]
    vtk_type, order = _LINEAR[entities.shape[1], dim]
    origins = np.indices((degree,) * dim).reshape(dim, -1).T[:, None]
    if len(order) == dim + 1:
        # Kuhn's simplices of a lattice of cubes; those with x >= y >= z fill a simplex.
        steps = np.tri(dim + 1, dim, -1)
        parts = np.vstack([origins + steps[:, p] for p in itertools.permutations(range(dim))])
        parts = -np.diff(parts, append=0)
        parts, axes = parts[(parts >= 0).all(axis=(1, 2))], [1, 2, 3][:dim]
    else:
        parts, axes = origins + (np.array(order)[:, None] >> np.arange(dim) & 1), [1, 2, 4][:dim]
    spans = (entities[:, axes] - entities[:, :1])[:, None]
    points = entities[:, None, :1] + parts @ spans / degree
    # Every variant of the element numbers its nodes as the equispaced one does.
    lagrange = basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
    nodes = np.asarray(basix.create_element(*lagrange).points)
    return vtk_type, np.abs(points[..., None, :] - nodes).sum(axis=-1).argmin(axis=-1)


def _gather(
    comm: MPI.Comm, vtk_type: int, corners: Ints, points: Floats, values: Floats, on_cells: bool
) -> Grid | None:
    """The ranks' pieces side by side on the root; ``corners`` is by (cell, part, corner)."""
    piece = None
    if len(corners):
        _, parts, width = corners.shape
        used, indices = np.unique(corners, return_inverse=True)
        cells = np.pad(indices.reshape(-1, width), ((0, 0), (1, 0)), constant_values=width)
        values = np.repeat(values, parts, axis=0) if on_cells else values[used]
        piece = cells, np.full(len(cells), vtk_type), points[used], values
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
