"""The shapes of a mesh's cells, and the points at which a nodal space has its values."""

from __future__ import annotations

from functools import partial
from typing import Any

import basix
import numpy as np
import ufl

from ...core.arrays import Floats
from ...forms.backend import CellGeometry, DofPoints
from ...handles import Mesh, Space
from .. import compat
from . import dofs, facets

_LAGRANGE = ("P", "Q", "DG", "DQ", "Lagrange", "Discontinuous Lagrange")


def cell_geometry(space: Space) -> CellGeometry:
    """See `Backend.cell_geometry`."""
    msh, cells = space.mesh, facets.owned_cells(space)
    kind, topology = compat.cell_type(msh), msh.topology
    topology.create_connectivity(topology.dim, 0)
    corners = len(basix.geometry(kind)) if topology.dim else 1
    vertices = topology.connectivity(topology.dim, 0).array.reshape(-1, corners)[cells]
    numbers = compat.global_numbers(topology.index_map(0))[vertices]
    nodes = msh.geometry.x[compat.cell_nodes(msh)[cells]]
    return CellGeometry(kind.name, numbers, nodes, partial(_shape_functions, msh))


def _shape_functions(msh: Mesh, points: Floats) -> Floats:
    kind, mapping = compat.cell_type(msh), compat.coordinate_element(msh)
    variant = basix.LagrangeVariant(getattr(mapping, "variant", basix.LagrangeVariant.equispaced))
    degree = _degree(msh.ufl_domain().ufl_coordinate_element())
    element = basix.create_element(basix.ElementFamily.P, kind, degree, variant)
    return np.asarray(element.tabulate(1, np.ascontiguousarray(points)))[..., 0]


def _degree(element: Any) -> int:
    return int(element.degree() if callable(element.degree) else element.degree)


def is_nodal(space: Space) -> bool:
    """See `Backend.is_nodal`."""
    element = space.ufl_element()
    if compat.is_real(space) or len(ufl.TestFunction(space).ufl_shape) > 1:
        return False
    if compat.family_name(element) not in _LAGRANGE:
        return False
    # Legendre's and Bernstein's variants of the element have no values at points as their dofs.
    return bool(getattr(compat.cpp_object(space.element), "interpolation_ident", True))


def dof_points(space: Space) -> DofPoints:
    """See `Backend.dof_points`."""
    index_map, size, width = space.dofmap.index_map, space.dofmap.index_map_bs, dofs.width(space)
    count = index_map.size_local
    components = np.full((size, width), -1)
    components[:, 0] = np.arange(size)
    cells = facets.owned_cells(compat.function_space(space.mesh, "DG", 0))
    return DofPoints(
        np.asarray(space.tabulate_dof_coordinates()[:count]),
        np.repeat(np.arange(count), size * width),
        np.tile(components.ravel(), count),
        compat.global_numbers(index_map)[compat.cell_dofs(space)[cells]],
    )
