"""Files for ParaView."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..solvers.parallel import shared_errors
from ..solvers.result import Result
from . import compat
from .backend import BACKEND


def write_result(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a result's control and state as VTK files, which ParaView and PyVista open. Collective.

    The control goes to ``path``, and the state, interpolated at the mesh's nodes, to
    ``<name>_state.pvd``. Several states, and the parts of a mixed one, are numbered.

    Args:
        result: The result.
        path: A name that ends in ``.pvd``. The data go to ``.vtu`` files beside it.
    """
    msh, path = BACKEND.space(result.control, "result.control").mesh, Path(path)
    if path.suffix != ".pvd":
        raise InputError(f"path must end in .pvd, not {str(path)!r}.")
    with shared_errors(msh.comm, InputError, f"Writing to path {path}"):
        if msh.comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(b"")
    control = result.control.copy()
    control.name = "control"
    for field in (control, *_fields(result.state, "state")):
        name = path if field is control else path.with_name(f"{path.stem}_{field.name}.pvd")
        with compat.io.VTKFile(field.function_space.mesh.comm, str(name), "w") as file:
            file.write_function(field)


def _fields(state: Any, name: str) -> Iterator[Any]:
    parts = state if isinstance(state, tuple) else mixed_parts(state)
    for number, part in enumerate(parts):
        yield from _fields(part, f"{name}_{number}")
    if not parts:
        field = state.copy() if BACKEND.is_dg0(state.function_space) else at_nodes(state)
        field.name = name
        yield field


def mixed_parts(function: Any) -> tuple[Any, ...]:
    """The parts of a function in a mixed space; none for a scalar or a plain vector."""
    space = function.function_space
    count = space.num_sub_spaces if space.dofmap.bs == 1 else 0
    return tuple(function.sub(i).collapse() for i in range(count))


def at_nodes(function: Any) -> Any:
    """The Lagrange interpolant of a function, of the degree of its mesh."""
    msh = function.function_space.mesh
    degree = compat.coordinate_element(msh).degree
    nodal = compat.fem.Function(compat.function_space(msh, "Lagrange", degree, function.ufl_shape))
    nodal.interpolate(function)
    nodal.x.scatter_forward()
    return nodal
