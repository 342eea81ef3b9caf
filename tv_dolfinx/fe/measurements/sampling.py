"""The matrix that evaluates a function, or a linear expression in it, at points."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from inspect import signature
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ...core.arrays import Floats, Ints, best_by
from ...errors import InputError
from ...forms.backend import scalar_type
from ...handles import Expression, Function, Mesh
from ...parallel.sharing import Layout
from .. import compat

#: Gives all components of something at each of this rank's points.
Evaluator = Callable[[], Floats]

_CHUNK = 512  # Points that are compiled together.
_TOLERANCE = 1e-9  # How far outside a cell a point may be, relative to the mesh's extent.
# The reference coordinates whose sum is at most one in a cell.
_SLANTED = {
    "triangle": [[0, 1]],
    "tetrahedron": [[0, 1, 2]],
    "prism": [[0, 1]],
    "pyramid": [[0, 2], [1, 2]],
}


def locate(msh: Mesh, points: Floats) -> tuple[Ints, Ints]:
    """The points that this rank answers for, and their cells. Collective.

    A point that several cells share goes to one of them, chosen by position and so independently
    of the partition. Points that are NaN go to no rank.
    """
    comm, x = msh.comm, msh.geometry.x
    cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
    nodes = compat.cell_nodes(msh)
    extent = comm.allreduce(np.ptp(x, axis=0).max() if len(x) else 0.0, op=MPI.MAX)
    rank, cell = np.full(len(points), np.inf), np.full(len(points), -1, dtype=np.int32)
    wanted = ~np.isnan(points).any(axis=1)
    if len(cells) and wanted.any():
        which, candidates = _containing(msh, cells, points[wanted], _TOLERANCE * extent)
        which = np.flatnonzero(wanted)[which]
        ranks = x[nodes[candidates]].mean(axis=1) @ np.array([1.0, np.pi**-1, np.e**-3])
        found, labels = np.unique(which, return_inverse=True)
        best = best_by(-ranks, labels, len(found))
        rank[found], cell[found] = ranks[best], candidates[best]
    least = rank.copy()
    comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    outside = np.flatnonzero(np.isinf(least) & wanted)
    if len(outside):
        where = tuple(points[outside[0], : msh.geometry.dim].tolist())
        others = f", as are {len(outside) - 1} more" if len(outside) > 1 else ""
        raise InputError(f"points[{outside[0]}] = {where} is outside the mesh{others}.")
    owner = np.where(rank == least, comm.rank, comm.size).astype(np.int64)
    comm.Allreduce(MPI.IN_PLACE, owner, op=MPI.MIN)
    mine = np.flatnonzero((owner == comm.rank) & wanted)
    return mine, cell[mine]


def _containing(msh: Mesh, cells: Ints, points: Floats, tolerance: float) -> tuple[Ints, Ints]:
    """All pairs of a point and a cell that holds it."""
    x, nodes, element = msh.geometry.x, compat.cell_nodes(msh), compat.coordinate_element(msh)
    if element.degree == 1:
        which, candidates = compat.collision_candidates(msh, cells, points, tolerance)
        held = compat.hull_distances(x[nodes[candidates]], points[which]) <= tolerance
        return which[held], candidates[held]
    # A curved cell can bulge out of the hull of its nodes, so ask its reference cell.
    padding = 0.25 * np.ptp(x[nodes[cells]], axis=1).max()
    which, candidates = compat.collision_candidates(msh, cells, points, padding)
    gdim, sums = msh.geometry.dim, _SLANTED.get(compat.cell_type(msh).name, [])
    held = np.zeros(len(which), dtype=np.bool_)
    for pair, (point, cell) in enumerate(zip(points[which, :gdim], candidates, strict=True)):
        try:
            reference = element.pull_back(point[None].copy(), x[nodes[cell], :gdim].copy())[0]
        except RuntimeError:  # Newton's method gives up far outside the cell.
            continue
        top = max([reference.max(), *(reference[axes].sum() for axes in sums)])
        held[pair] = reference.min() >= -1e-7 and top <= 1 + 1e-7
    return which[held], candidates[held]


def sampling_rows(
    function: Function, cells: Ints, width: int, evaluate: Evaluator, unit: complex = 1.0
) -> Any:
    """For each of ``cells``, ``width`` sparse rows with a column for each global dof.

    The entries are read off by giving ``function`` sums of basis functions that share no cell,
    which works for any element that DOLFINx can evaluate. It must be zero, and is left so.
    The basis functions are multiplied by ``unit``.
    """
    space = function.function_space
    size = space.dofmap.bs
    blocks = compat.cell_dofs(space)[cells]
    dofs = (blocks[:, :, None] * size + np.arange(size)).reshape(len(cells), blocks.shape[1] * size)
    colours = _colour(dofs)
    entries = np.zeros((len(cells), dofs.shape[1], width), dtype=function.x.array.dtype)
    for colour in np.unique(colours):
        function.x.array[dofs[colours == colour]] = unit
        entries[colours == colour] = evaluate()[(colours == colour).any(axis=1)]
        function.x.array[dofs] = 0.0
    # On a facet the basis functions from beyond it are rounding, which a control could amplify.
    noise = _position_errors(space.mesh, cells)[:, None, None]
    largest = np.abs(entries).max(axis=1, keepdims=True)
    entries[(np.abs(entries) <= noise * largest) & np.isfinite(entries)] = 0.0
    index_map = space.dofmap.index_map
    numbers = compat.global_numbers(index_map)
    columns = np.broadcast_to(
        (numbers[dofs // size] * size + dofs % size)[..., None], entries.shape
    )
    rows = np.broadcast_to(np.arange(len(cells) * width).reshape(-1, 1, width), entries.shape)
    triplets = (entries.ravel(), (rows.ravel(), columns.ravel()))
    return scipy.sparse.csr_matrix(triplets, (len(cells) * width, index_map.size_global * size))


def expression_evaluator(
    expression: Expression, msh: Mesh, points: Floats, cells: Ints
) -> Evaluator:
    """Evaluates a UFL expression at this rank's points, with the present data in it. Collective.

    DOLFINx compiles reference points in, the same on all ranks, and evaluates each cell at all of
    them. So the points are gathered, and taken in chunks.
    """
    x, nodes, gdim = msh.geometry.x, compat.cell_nodes(msh), msh.geometry.dim
    element, reference = compat.coordinate_element(msh), np.empty((len(cells), msh.topology.dim))
    for k, cell in enumerate(cells):
        reference[k] = element.pull_back(points[[k], :gdim].copy(), x[nodes[cell], :gdim].copy())[0]
    mine = Layout(msh.comm, len(cells)).starts[msh.comm.rank] + np.arange(len(cells))
    reference = np.concatenate(msh.comm.allgather(reference))
    chunks = [
        _compiled(expression, reference[first : first + _CHUNK], msh)
        for first in range(0, len(reference), _CHUNK)
    ]

    def evaluate() -> Floats:
        values = np.empty((len(cells), int(np.prod(expression.ufl_shape))), dtype=scalar_type())
        for chunk in np.unique(mine // _CHUNK):
            own = np.flatnonzero(mine // _CHUNK == chunk)
            table = chunks[chunk](cells[own]).reshape(len(own), -1, values.shape[1])
            values[own] = table[np.arange(len(own)), mine[own] % _CHUNK]
        return values

    return evaluate


def _compiled(expression: Expression, points: Floats, msh: Mesh) -> Callable[[Ints], Floats]:
    """As `compat.evaluator`, without FFCx's rounding of tables that are within 1e-6 of 0 or 1."""
    kind = compat.fem.Expression
    keyword = next(name for name in signature(kind).parameters if name.startswith("form_compiler"))
    compiled = kind(expression, points, **{keyword: {"table_rtol": 1e-14, "table_atol": 1e-14}})
    return partial(compiled.eval, *[msh] * ("mesh" in signature(kind.eval).parameters))


def _position_errors(msh: Mesh, cells: Ints) -> Floats:
    """The rounding of a position in each cell, relative to the distance between its nodes."""
    nodes = msh.geometry.x[compat.cell_nodes(msh)[cells]]
    distances = np.linalg.norm(nodes[:, :, None] - nodes[:, None], axis=3)
    spacing = distances.min(axis=(1, 2), initial=np.inf, where=distances > 0)
    errors: Floats = 1e-14 * (1 + np.abs(nodes).max(axis=(1, 2), initial=0.0) / spacing)
    return errors


def function_values(function: Function, points: Floats, cells: Ints) -> Floats:
    """All components at each point. DOLFINx evaluates a mixed function only part by part."""
    space = function.function_space
    if space.num_sub_spaces and space.dofmap.bs == 1:
        parts = (function.sub(i) for i in range(space.num_sub_spaces))
        return np.hstack([function_values(part, points, cells) for part in parts])
    return np.reshape(function.eval(points, cells), (len(cells), -1))


def _colour(dofs: Ints) -> Ints:
    """A colour for each entry that is the same for equal dofs and differs within a row."""
    distinct, numbers = np.unique(dofs, return_inverse=True)
    rows = np.repeat(np.arange(len(dofs)), dofs.shape[1])
    shape = (len(dofs), len(distinct))
    incidence = scipy.sparse.csr_matrix((np.ones(dofs.size), (rows, numbers.ravel())), shape)
    clashes = (incidence.T @ incidence).tocsr()
    colours = np.full(len(distinct), -1)
    for dof in range(len(distinct)):
        taken = set(
            colours[clashes.indices[clashes.indptr[dof] : clashes.indptr[dof + 1]]].tolist()
        )
        colours[dof] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return colours[numbers].reshape(dofs.shape)
