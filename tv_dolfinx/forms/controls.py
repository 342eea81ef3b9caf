"""Reading a control: a function, scalar or vector, or a list of them and of constants."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

from ..errors import InputError
from ..handles import Function, Space
from ..parallel.sharing import anywhere, differs
from . import blocks
from .backend import Backend
from .blocks import Controls
from .checksums import checksum


def read_control(backend: Backend, given: Any, state: Space | None) -> Function:
    """The user's function itself if it can be, otherwise `Controls`. Collective.

    Args:
        backend: The FEniCS stack.
        given: The user's argument.
        state: The space of the state, unless that is the control.
    """
    if isinstance(given, Controls):
        return given
    listed = isinstance(given, list | tuple)
    functions = list(given) if listed else [given]
    names = [f"control[{k}]" for k in range(len(functions))] if listed else ["control"]
    spaces = [control_space_of(backend, f, name) for f, name in zip(functions, names, strict=True)]
    if not spaces:
        raise InputError("control must be a function or a list of them, but is an empty list.")
    comms = [backend.comm(space) for space in (*spaces, state) if space is not None]
    comm = max(comms, key=lambda candidate: candidate.size)
    if not listed and comms[0] is comm and not backend.is_number(spaces[0]):
        return given
    for own, space, name in zip(comms, spaces, names, strict=False):
        if own.size < comm.size and backend.is_number(space):
            raise InputError(
                f"{name} is a constant of a mesh that has fewer ranks than the problem. Make it on "
                "the state's mesh."
            )
        if own.size == 1 < comm.size:
            cells = checksum(backend.coordinates(space))
            if differs(comm, cells):
                raise InputError(f"Each rank has its own mesh for {name}, so they must be equal.")
        elif MPI.Comm.Compare(own, comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(f"The mesh of {name} must be on the state's ranks, or on COMM_SELF.")
    controls = Controls(functions)
    controls.comm, controls.listed = comm, listed
    backend.space(controls, "control")
    return controls


def control_space_of(backend: Backend, function: Function, name: str) -> Space:
    """The space of a DG0 or a nodal function, which may be a vector, or of a constant."""
    if backend.as_number(function):
        return backend.space(function, name)
    space = backend.space(function, name)
    if not (backend.components(space) or backend.is_nodal(space)):
        raise InputError(
            f"{name} must be a scalar or a vector that is DG0 (piecewise constant) or has Lagrange "
            f"elements, not {space.ufl_element()}. control_space(mesh) gives such a space."
        )
    return space


def as_parts(backend: Backend, given: Any, control: Function, name: str) -> dict[str, Function]:
    """A user's function for each part of a control, by its name, checked to have its shape."""
    own, listed = blocks.parts(control), blocks.is_listed(control)
    if listed and not (isinstance(given, list | tuple) and len(given) == len(own)):
        raise InputError(
            f"control is a list of {len(own)} functions, so {name} must be a list of as many."
        )
    named = {f"{name}[{k}]": part for k, part in enumerate(given)} if listed else {name: given}
    for (label, function), part in zip(named.items(), own, strict=True):
        spaces = control_space_of(backend, function, label), backend.space(part, "control")
        if len(set(map(backend.is_number, spaces))) > 1 or function.ufl_shape != part.ufl_shape:
            raise InputError(
                f"{label} must have the shape of its control, {part.ufl_shape}, and its kind."
            )
    return named


def has_same_cells(backend: Backend, first: Space, second: Space) -> bool:
    """Whether this rank owns the same cells of two DG0 spaces, in the same order."""
    if backend.mesh(first) is backend.mesh(second):
        return True
    return checksum(backend.midpoints(first)) == checksum(backend.midpoints(second))


def like_control(backend: Backend, given: Any, control: Function, name: str) -> Function:
    """A user's function or list of them, checked to have the dofs of a DG0 control. Collective."""
    comm = backend.comm(backend.space(control, "control"))
    named = as_parts(backend, given, control, name)
    for (label, function), part in zip(named.items(), blocks.parts(control), strict=True):
        theirs, mine = backend.space(function, label), backend.space(part, "control")
        if backend.is_number(mine):
            continue
        if not backend.components(theirs):
            raise InputError(
                f"{label} must be DG0 (piecewise constant), not {theirs.ufl_element()}."
            )
        if anywhere(comm, not has_same_cells(backend, theirs, mine)):
            raise InputError(f"{label} must be a function on the control's mesh, or that of space.")
    return control.like(named.values()) if isinstance(control, Controls) else given
