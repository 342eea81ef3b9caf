"""The shape functions of straight simplices, and the points of a nodal space of dolfin."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats, Ints
from ..forms.backend import DofPoints
from ..handles import Space


def shape_functions(points: Floats) -> Floats:
    """See `CellGeometry.shape_functions`."""
    count, dimension = points.shape
    values = np.column_stack([1 - points.sum(axis=1), points])
    slopes = np.column_stack([-np.ones(dimension), np.eye(dimension)])
    return np.concatenate([values[None], np.repeat(slopes[:, None], count, axis=1)])


def is_nodal(space: Space) -> bool:
    """See `Backend.is_nodal`."""
    element = space.ufl_element()
    lagrange = element.family() in ("Lagrange", "Discontinuous Lagrange")
    return lagrange and len(element.value_shape()) < 2


def dof_points(space: Space, cells: Ints) -> DofPoints:
    """See `Backend.dof_points`. Each dof is a block, and ``cells`` are those of the DG0 dofs."""
    dofmap, dimension = space.dofmap(), space.mesh().geometry().dim()
    first, last = dofmap.ownership_range()
    points = space.tabulate_dof_coordinates().reshape(-1, dimension)[: last - first]
    components = np.zeros(last - first, dtype=np.int64)
    for index in range(space.num_sub_spaces()):
        components[np.array(space.sub(index).dofmap().dofs(), dtype=np.int64) - first] = index
    by_cell = np.array([dofmap.cell_dofs(cell) for cell in cells], dtype=np.int64)
    numbers = np.asarray(dofmap.tabulate_local_to_global_dofs(), dtype=np.int64)
    return DofPoints(
        np.pad(points, ((0, 0), (0, 3 - dimension))),
        np.arange(last - first),
        components,
        numbers[by_cell.reshape(-1, space.element().space_dimension())],
    )
