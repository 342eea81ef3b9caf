"""A start in any space or on any mesh, as values of the unknown."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...errors import InputError
from ...forms import blocks
from ...forms.backend import Backend
from ...forms.controls import as_parts, control_space_of, has_same_cells
from ...handles import Function
from ...parallel.sharing import Layout, anywhere, shared_errors
from . import means
from .transfer import Transfer


def start_values(backend: Backend, transfer: Transfer, start: Any) -> Floats:
    """This rank's values of the unknown for a user's function or list of them. Collective."""
    given = as_parts(backend, start, transfer.control, "start")
    comm, controls = transfer.layout.comm, blocks.parts(transfer.control)
    pairs = zip(given.values(), controls, strict=True)
    if all(_has_same_dofs(backend, function, control, comm) for function, control in pairs):
        return transfer.to_unknown(backend.read(_like(transfer.control, list(given.values()))))
    functions = []
    for (name, function), unknown in zip(
        given.items(), blocks.parts(transfer.unknown), strict=True
    ):
        if not _has_same_dofs(backend, function, unknown, comm):
            with shared_errors(comm):
                function = _resampled(backend, function, unknown, name)
        functions.append(function)
    return backend.read(_like(transfer.unknown, functions))


def _like(whole: Function, parts: list[Function]) -> Function:
    return whole.like(parts) if isinstance(whole, blocks.Controls) else parts[0]


def _has_same_dofs(backend: Backend, function: Function, other: Function, comm: Any) -> bool:
    first, second = (control_space_of(backend, own, "start") for own in (function, other))
    if backend.is_number(first):
        return True
    if backend.components(first) and backend.components(second):
        return not anywhere(comm, not has_same_cells(backend, first, second))
    return blocks.alike(first, second)


def _resampled(backend: Backend, function: Function, unknown: Function, name: str) -> Function:
    """A function like the unknown, with the values of another at its midpoints."""
    source, target = (backend.space(own, name) for own in (function, unknown))
    values = backend.read(function)
    values = Layout(backend.comm(source), len(values)).gather(values)
    if not backend.components(source):  # Each cell gets the mean of its nodes.
        cells = backend.cell_space(backend.mesh(source), function.ufl_shape)
        to_cells = means.normalised(means.from_cells(backend, cells, source).T.astype(bool))
        source = cells
        values = means.applied(to_cells, values)
    matrix = means.from_cells(backend, source, target, extend=True)
    layout = Layout(backend.comm(target), len(backend.read(unknown)))
    found = means.applied(matrix, values)
    outside = np.count_nonzero(np.diff(matrix.indptr) == 0) // backend.components(target)
    if backend.comm(source).size > layout.comm.size:  # Each rank has its own copy of the unknown.
        found, outside = backend.comm(source).bcast((found, outside))
    if outside := layout.comm.bcast(outside):
        raise InputError(
            f"{name} must be a function on the control's mesh, or on another mesh of its domain, "
            f"but {outside} cells lie outside its mesh."
        )
    return backend.copy(unknown, layout.scatter(found, np.float64))
