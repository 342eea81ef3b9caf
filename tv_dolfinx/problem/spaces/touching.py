"""Which cells of a mesh touch some points, from the cells' shapes alone. Serial."""

from __future__ import annotations

import itertools

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Floats, Ints
from ...core.map import batches
from ...errors import InputError
from ...forms.backend import CellGeometry

# A cell touches the points within this share of its radius.
_MARGIN = 1e-6
# Files often have coordinates in single precision. That widens the margin, up to the second share.
_SINGLE, _WIDEST = 2e-7, 1e-3
# A curved cell may reach beyond its nodes, by at most this share of their extent.
_BULGE = 0.25
_MAX_NEWTON_STEPS, _BATCH = 12, 20_000
# The dimension of each reference cell, and whether it is a simplex.
_REFERENCE = {
    "point": (0, True),
    "interval": (1, True),
    "triangle": (2, True),
    "tetrahedron": (3, True),
    "quadrilateral": (2, False),
    "hexahedron": (3, False),
}


def require_known(cells: CellGeometry) -> None:
    """Refuse a type of cell for which `touching` does not work."""
    if cells.kind not in _REFERENCE:
        raise InputError(f"Values cannot be carried over from a mesh of {cells.kind} cells.")


def touching(cells: CellGeometry, points: Floats) -> tuple[Ints, Ints]:
    """All pairs of a point and a cell that has it inside or on its boundary."""
    centres, radii = _balls(cells)
    extents = np.abs(centres).max(axis=1) + radii
    margins = np.clip(_SINGLE * extents, _MARGIN * radii, _WIDEST * radii) + 16 * np.spacing(
        extents
    )
    bulges = margins + _BULGE * radii * (cells.nodes.shape[1] > cells.vertices.shape[1])
    tree, found = KDTree(points), [np.empty((2, 0), dtype=np.int64)]
    for batch in batches(len(centres) if len(points) else 0, _BATCH):
        near = tree.query_ball_point(centres[batch], (radii + bulges)[batch], return_sorted=False)
        cell = np.repeat(np.arange(batch.start, batch.stop), [len(own) for own in near])
        point = np.fromiter(itertools.chain.from_iterable(near), np.int64, len(cell))
        for part in batches(len(cell), _BATCH):
            pairs = np.array([point[part], cell[part]])
            nodes = cells.nodes[pairs[1]] - points[pairs[0], None]
            outside = np.maximum(nodes.min(axis=1), -nodes.max(axis=1)).max(axis=1)
            in_box = outside <= bulges[pairs[1]]
            pairs, nodes = pairs[:, in_box], nodes[in_box]
            found.append(pairs[:, _distances(cells, nodes) <= margins[pairs[1]]])
    point, cell = np.hstack(found)
    return point, cell


def nearby(cells: CellGeometry, points: Floats) -> Ints:
    """For each point the cell with the nearest centre, or -1 if that is over a cell away."""
    centres, radii = _balls(cells)
    distances, nearest = KDTree(centres).query(points)
    return np.where(distances <= 2 * radii[nearest], nearest, -1)


def _balls(cells: CellGeometry) -> tuple[Floats, Floats]:
    """The centre and the radius of a ball around each cell's nodes."""
    centres = cells.nodes.mean(axis=1)
    return centres, np.linalg.norm(cells.nodes - centres[:, None], axis=2).max(axis=1)


def _distances(cells: CellGeometry, nodes: Floats) -> Floats:
    """How far the origin is from the cells with these nodes: zero inside, and never too little.

    The Gauss-Newton method finds its reference coordinates, and keeps them in the reference cell.
    """
    dimension, is_simplex = _REFERENCE[cells.kind]
    if not (dimension and len(nodes)):
        return np.asarray(np.linalg.norm(nodes[:, 0], axis=1))
    reference = np.full((len(nodes), dimension), 1 / (dimension + 1) if is_simplex else 0.5)
    moving = np.arange(len(nodes))
    for _ in range(_MAX_NEWTON_STEPS):
        shapes = cells.shape_functions(reference[moving]).transpose(1, 0, 2)
        position, tangents = np.split(shapes @ nodes[moving], [1], axis=1)
        metric = tangents @ tangents.transpose(0, 2, 1)
        # A quadrilateral with a straight angle has a singular metric at that corner.
        metric += np.eye(dimension) * (1e-12 * metric + np.finfo(float).tiny)
        step = np.linalg.solve(metric, tangents @ position.transpose(0, 2, 1))[..., 0]
        moved = np.clip(reference[moving] - step, 0.0, 1.0)
        if is_simplex:
            moved /= np.maximum(moved.sum(axis=1, keepdims=True), 1.0)
        change = np.abs(moved - reference[moving]).max(axis=1)
        reference[moving] = moved
        moving = moving[change > 1e-3 * _MARGIN]
        if not len(moving):
            break
    position = cells.shape_functions(reference)[0, :, None] @ nodes
    return np.asarray(np.linalg.norm(position[:, 0], axis=1))
