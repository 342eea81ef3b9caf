"""Matrices that take means of the values of one function, to give those of another.

The functions here are collective. Their matrices are on the root, with rows and columns in the
order in which the ranks own them. The other ranks get empty ones.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import scipy.sparse

from ...core.arrays import Floats, Ints, sum_by
from ...forms.backend import Backend, CellGeometry, DofPoints
from ...forms.dual_graph import cell_volumes
from ...handles import Space
from ...parallel.sharing import Layout
from .touching import nearby, require_known, touching

#: A CSR matrix of positive entries. Each row sums to one, or is empty.
Means: TypeAlias = Any


def normalised(weights: Any) -> Means:
    """The means with the weights in the rows of a sparse matrix."""
    matrix = scipy.sparse.csr_matrix(weights, dtype=np.float64, copy=True)
    rows = _row_of_each_entry(matrix)
    matrix.data /= sum_by(rows, matrix.data, matrix.shape[0])[rows]
    return matrix


def applied(means: Means, values: Floats) -> Floats:
    """The means of some values, and zero for the empty rows. Not collective.

    Each is found as a first value plus the mean difference from it. So equal values give exactly
    that value, and neither regions nor bounds are lost to rounding.
    """
    filled, rows = np.diff(means.indptr) > 0, _row_of_each_entry(means)
    firsts = np.zeros(means.shape[0])
    firsts[filled] = values[means.indices[means.indptr[:-1][filled]]]
    differences = values[means.indices] - firsts[rows]
    return np.asarray(firsts + sum_by(rows, means.data * differences, len(firsts)))


def from_cells(backend: Backend, source: Space, target: Space, extend: bool = False) -> Means:
    """For each value of ``target``, the mean by volume of the cells of ``source`` at its point.

    Args:
        backend: The FEniCS stack.
        source: A DG0 space.
        target: A DG0 or a nodal space, with as many components.
        extend: Whether a point that is just outside the cells takes the nearest one.
    """
    (volumes,) = _gathered(backend, source, cell_volumes(backend, source))
    dofs = _dof_points(backend, target)
    same_mesh = backend.mesh(source) is backend.mesh(target)
    geometry = None if same_mesh else _geometry(backend, source)
    if not (len(volumes) and len(dofs.blocks)):
        return scipy.sparse.csr_matrix((len(dofs.blocks), len(volumes)))
    if geometry is None:  # The dofs of each cell are known, so the two sides of a slit stay apart.
        blocks = dofs.by_cell.ravel()
        cells: Ints = np.repeat(np.arange(len(volumes)), dofs.by_cell.shape[1])
    else:
        blocks, cells = touching(geometry, dofs.points)
    if extend and geometry is not None:
        outside = np.setdiff1d(np.arange(len(dofs.points)), blocks)
        nearest = nearby(geometry, dofs.points[outside])
        blocks = np.append(blocks, outside[nearest >= 0])
        cells = np.append(cells, nearest[nearest >= 0])
    shape = len(dofs.points), len(volumes)
    weights = scipy.sparse.csr_matrix((volumes[cells], (blocks, cells)), shape=shape)
    return normalised(_by_component(weights, dofs, backend.components(source)))


def _by_component(weights: Any, dofs: DofPoints, count: int) -> Any:
    """The weights of cells at points, for each component. Imaginary parts get none."""
    entries = weights[dofs.blocks].tocoo()
    components = dofs.components[entries.row]
    real = components >= 0
    places = entries.row[real], (count * entries.col + components)[real]
    shape = len(dofs.blocks), count * weights.shape[1]
    return scipy.sparse.csr_matrix((entries.data[real], places), shape=shape)


def _dof_points(backend: Backend, space: Space) -> DofPoints:
    """Those of all ranks. A DG0 space has its values at the midpoints."""
    count = backend.components(space)
    if count:
        (points,) = _gathered(backend, space, backend.midpoints(space))
        cells = np.arange(len(points))
        components = np.tile(np.arange(count), len(cells))
        return DofPoints(points, np.repeat(cells, count), components, cells[:, None])
    own, comm = backend.dof_points(space), backend.comm(space)
    first = Layout(comm, len(own.points)).starts[comm.rank]
    return DofPoints(*_gathered(backend, space, *own._replace(blocks=own.blocks + first)))


def _geometry(backend: Backend, space: Space) -> CellGeometry:
    own = backend.cell_geometry(space)
    require_known(own)
    vertices, nodes = _gathered(backend, space, own.vertices, own.nodes)
    return own._replace(vertices=vertices, nodes=nodes)


def _gathered(backend: Backend, space: Space, *tables: npt.NDArray[Any]) -> list[Any]:
    """The rows of each table from all ranks of a space, on its root."""
    return [Layout(backend.comm(space), len(table)).gather(table) for table in tables]


def _row_of_each_entry(matrix: Any) -> Ints:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
