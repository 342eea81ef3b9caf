"""Meshes of every kind of cell."""

import cases
import numpy as np
from cases import mesh


def bent(msh):
    msh.geometry.x[:, : msh.geometry.dim] += (
        0.1 * np.sin(2 * msh.geometry.x.sum(axis=1))[:, None] ** 2
    )
    return msh


def surface(comm, _):
    cells, points = cases.grid(4)
    return cases.from_arrays(
        comm, "triangle", cells, np.column_stack([points, points.prod(axis=1)])
    )


def curved(comm, _=None):
    """Six-node triangles whose edges are parabolas."""
    cells, points = cases.grid(3)
    edges = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]], axis=2).reshape(-1, 2)
    edges, numbers = np.unique(edges, axis=0, return_inverse=True)
    cells = np.hstack([cells, len(points) + numbers.reshape(-1, 3)])
    points = np.vstack([points, points[edges].mean(axis=1)])
    return cases.from_arrays(comm, "triangle", cells, points + 0.3 * points[:, ::-1] ** 2, degree=2)


MESHES = {
    "interval": lambda comm, ghosts: mesh.create_unit_interval(comm, 11, ghost_mode=ghosts),
    "triangle": lambda comm, ghosts: bent(cases.crossed(4, comm, ghosts)),
    "quadrilateral": lambda comm, ghosts: bent(
        cases.crossed(4, comm, ghosts, cell_type=mesh.CellType.quadrilateral)
    ),
    "tetrahedron": lambda comm, ghosts: bent(cases.box(3, comm, ghosts)),
    "hexahedron": lambda comm, ghosts: bent(
        cases.box(3, comm, ghosts, cell_type=mesh.CellType.hexahedron)
    ),
    "surface": surface,
    "curved": curved,
    "disconnected": lambda comm, _: cases.two_squares(3, comm),
    "empty root": lambda comm, _: cases.irregular(4, comm, owners=cases.away_from_root),
}
