"""A mesh of the ground under a line of electrodes.

Its triangles lie in rows that follow the surface, so a layer can have a smooth base. Rows grow
thicker with depth, and lose nodes as they do. Every electrode is a node of the top row.
"""

from __future__ import annotations

import itertools
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

PADDING = 100.0  # The mesh reaches so many lengths of the line beyond it, which poles need.
DEPTH = 0.3  # The rows are thin down to this share of the line's length.
MOST_CELLS = 4500  # By default. Time grows with the cells times the electrodes squared.


def spacing(electrodes: np.ndarray) -> float:
    """The usual distance between neighbouring electrodes."""
    ordered = electrodes[np.argsort(electrodes[:, 0])]
    return float(np.median(np.linalg.norm(np.diff(ordered, axis=0), axis=1)))


def elevation(electrodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The height of the surface, which is straight between electrodes and level beyond them."""
    return np.interp(x, *electrodes[np.argsort(electrodes[:, 0])].T)


def ground_mesh(comm: MPI.Comm, electrodes: np.ndarray, fineness: float = 1.0) -> Any:
    """The mesh, in the electrodes' coordinates. Twice the fineness halves the cells' sides."""
    points, cells = triangles(electrodes, fineness)
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(comm, cells, x=points, e=element)


def fineness_for(electrodes: np.ndarray, cells: int) -> float:
    """The fineness that gives about so many cells, or for zero one that suits the line."""
    cells = cells or min(len(triangles(electrodes)[1]), MOST_CELLS)
    choices = 2 ** (np.arange(-12, 13) / 8)
    return min(choices, key=lambda fineness: abs(len(triangles(electrodes, fineness)[1]) - cells))


def triangles(electrodes: np.ndarray, fineness: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and the three nodes of each cell."""
    places = np.sort(electrodes[:, 0])
    length, usual = np.ptp(places), spacing(electrodes)
    x = _surface_nodes(places, fineness)
    rows = [np.column_stack([x, elevation(electrodes, x)])]
    first = np.clip(np.diff(places).min(), usual / 4, usual) / 7
    depth = 0.0
    while depth < PADDING * length:
        thickness = (first + 0.14 * depth + 1.2 * max(depth - DEPTH * length, 0)) / fineness
        widest = 2.2 * thickness + first / fineness
        rows.append(_thinned(rows[-1], thickness, widest) - [0, thickness])
        depth += thickness
    starts = np.cumsum([0, *map(len, rows)])
    cells = [_strip(rows[k][:, 0], rows[k + 1][:, 0], k) + starts[k] for k in range(len(rows) - 1)]
    return np.concatenate(rows), np.concatenate(cells)


def _surface_nodes(places: np.ndarray, fineness: float) -> np.ndarray:
    """The x of the top row. Its cells are a quarter of a gap wide, and grow beyond the line."""
    gaps, reach = np.diff(places), PADDING * np.ptp(places)
    widths = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]) / 2

    def steps(width: float, distance: float) -> np.ndarray:
        """Distances from an electrode, which end with the given one."""
        growth = 1 + distance / width
        count = max(1, round(np.log(growth) * fineness))
        return width * (np.geomspace(1, growth, count + 1)[1:] - 1)

    nodes = [places]
    for k, gap in enumerate(gaps):
        nodes.append(places[k] + steps(widths[k], gap / 2))
        nodes.append(places[k + 1] - steps(widths[k + 1], gap / 2)[:-1])
    line = np.sort(np.concatenate(nodes))
    middles = (line[1:] + line[:-1]) / 2
    left, right = places[0] - steps(widths[0] / 2, reach), places[-1] + steps(widths[-1] / 2, reach)
    return np.sort(np.concatenate([left, line, middles, right]))


def _thinned(row: np.ndarray, thickness: float, widest: float) -> np.ndarray:
    """The nodes of a row that the next one keeps. A sharp bend stays, or the rows would cross."""
    keep = np.ones(len(row), dtype=bool)
    for k in range(1, len(row) - 1):
        (left, _), (x, z), (right, _) = row[k - 1 : k + 2]
        bend = abs(z - np.interp(x, [left, right], row[[k - 1, k + 1], 1]))
        if keep[k - 1] and right - left < widest and bend < thickness / 3:
            keep[k] = False
    return row[keep]


def _strip(upper: np.ndarray, lower: np.ndarray, number: int) -> np.ndarray:
    """The triangles between two rows, whose nodes are numbered from the upper one's first."""
    cells, top = [], 0
    for k, (_, right) in enumerate(itertools.pairwise(lower)):
        below = len(upper) + k
        if upper[top + 1] < right:  # The lower row lacks this node.
            cells += [(top, below, top + 1), (top + 1, below, below + 1)]
            cells.append((top + 1, below + 1, top + 2))
            top += 1
        elif (k + number) % 2:  # The diagonals alternate, so that neither dip is preferred.
            cells += [(top, below, top + 1), (top + 1, below, below + 1)]
        else:
            cells += [(top, below, below + 1), (top, below + 1, top + 1)]
        top += 1
    return np.array(cells, dtype=np.int64)
