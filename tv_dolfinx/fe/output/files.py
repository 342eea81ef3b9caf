"""Files for ParaView."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...handles import Function
from ...interface.agreement import Compared, require_agreed
from ...interface.staging import stage
from ...parallel.sharing import shared_errors
from ...solvers.result import Result
from .. import compat
from ..backend import dofs
from ..backend.implementation import BACKEND
from . import collection
from .complex_parts import PARTS, is_complex, real_function
from .real_fields import write_numbers


def write_result(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a result's control and state as VTK files, which ParaView and PyVista open. Collective.

    The control goes to ``path``, and the state, interpolated at the mesh's nodes, to
    ``<name>_state.pvd``. Several states, and the parts of a mixed or blocked one, are numbered;
    a part on a real element is one point that carries its numbers. A complex state gives
    three files, whose names end in ``_real``, ``_imag`` and ``_abs``.
    Further controls go to ``<name>_control_1.pvd`` and so on; a constant is one point.
    If ``result.piecewise`` is not the control, it goes to ``<name>_piecewise.pvd`` likewise.
    An earlier result of that name is replaced, but only once the new one is whole.

    Args:
        result: The result.
        path: A name that ends in ``.pvd``. The data go to ``.vtu`` files beside it.

    Raises:
        InputError: If the files cannot be written, or one of them belongs to another result.
    """
    given = getattr(result, "control", None)
    controls: tuple[Function, ...] = given if isinstance(given, tuple) else (given,)
    fields = [_control_field(own, "control", k) for k, own in enumerate(controls)]
    piecewise = getattr(result, "piecewise", given)
    if piecewise is not given:
        pieces = piecewise if isinstance(piecewise, tuple) else (piecewise,)
        fields += [_control_field(own, "piecewise", k) for k, own in enumerate(pieces)]
    fields += _fields(result.state, "state")
    comm = max((field.function_space.mesh.comm for field in fields), key=lambda own: own.size)
    with shared_errors(comm):
        if not isinstance(path, str | os.PathLike) or Path(path).suffix != ".pvd":
            raise InputError(f"path must end in .pvd, not {str(path)!r}.")
    require_agreed(comm, {"path": path}, Compared.ALL)
    writing, staging = (comm, InputError, f"Writing to path {path}"), None
    with shared_errors(*writing):
        if comm.rank == 0:
            staging = stage(Path(path).parent)
    folder = comm.bcast(staging)
    try:
        for field in fields:
            with shared_errors(*writing):
                if comm.rank < field.function_space.mesh.comm.size:  # Each may have a copy.
                    _write(field, collection.staged_name(folder, field.name))
        with shared_errors(*writing):
            if comm.rank == 0:
                collection.deliver(folder, [field.name for field in fields], Path(path))
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
    comm.barrier()


def _control_field(control: Function, kind: str, number: int) -> Function:
    """A copy of a control that can be written, named after its kind and its number."""
    space = BACKEND.space(control, "result.control")
    if BACKEND.is_number(space):
        field = BACKEND.new(control)
        BACKEND.write(field, BACKEND.read(control))
    else:
        field = compat.writable_copy(control) if BACKEND.components(space) else at_nodes(control)
    return real_function(field, "real", f"{kind}_{number}" if number else kind)


def _write(field: Any, path: Path) -> None:
    space = field.function_space
    if compat.is_real(space) or dofs.is_number(space):
        comm = space.mesh.comm
        values = np.concatenate(comm.allgather(field.x.array[: dofs.num_dofs(space)]))
        if dofs.is_number(space):  # The root may have no cell of the constant's mesh.
            values = dofs.storage(field).reshape(-1).real
        if comm.rank == 0:
            write_numbers(values, path)
        return
    # The file writes once more when it is freed, so it must not outlive this call.
    with compat.io.VTKFile(field.function_space.mesh.comm, str(path), "w") as file:
        file.write_function(field)


def _fields(state: Function, name: str) -> Iterator[Function]:
    if not isinstance(state, tuple):
        BACKEND.space(state, "result.state")
    parts = state if isinstance(state, tuple) else mixed_parts(state)
    for number, part in enumerate(parts):
        yield from _fields(part, f"{name}_{number}")
    if not parts and not isinstance(state, tuple):
        space = state.function_space
        field = state if BACKEND.is_dg0(space) or compat.is_real(space) else at_nodes(state)
        if is_complex(field):
            yield from (real_function(field, part, f"{name}_{part}") for part in PARTS)
        else:
            yield real_function(field, "real", name)


def mixed_parts(function: Function) -> tuple[Function, ...]:
    """The parts of a function in a mixed space; none for a scalar or a plain vector."""
    space = function.function_space
    count = space.num_sub_spaces if space.dofmap.bs == 1 else 0
    return tuple(function.sub(i).collapse() for i in range(count))


def at_nodes(function: Function) -> Function:
    """The Lagrange interpolant of a function, of the degree of its mesh."""
    msh = function.function_space.mesh
    degree = compat.coordinate_element(msh).degree
    nodal = compat.fem.Function(compat.function_space(msh, "Lagrange", degree, function.ufl_shape))
    if 1 < function.function_space.dofmap.bs < nodal.function_space.dofmap.bs:
        # DOLFINx interpolates a symmetric tensor, which has fewer dofs, only as an expression.
        points = nodal.function_space.element.interpolation_points
        function = compat.fem.Expression(function, points() if callable(points) else points)
    nodal.interpolate(function)
    nodal.x.scatter_forward()
    return nodal
