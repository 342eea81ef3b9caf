"""The initial value of a time-dependent PDE, as the right-hand side of its L2 projection."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ...core.arrays import Floats
from ...errors import InputError
from ...forms import blocks, dependence, pairs
from ...forms.backend import Backend
from ...handles import Expression, Form, Function
from ...interface import validation
from ...interface.agreement import require_agreed
from ...parallel.sharing import shared_errors

#: What a user may give as the initial value.
Initial: TypeAlias = "Expression | Form | Callable[[Floats], Any] | Floats | float"


def initial_load(backend: Backend, initial: Any, state: Function) -> Any:
    """The linear form ``inner(initial, v) * dx``; a list of them for a blocked state."""
    parts = blocks.parts(state)
    if isinstance(initial, backend.ufl.Form):
        return initial
    if not blocks.is_listed(state):
        return _load(backend, initial, state)
    if isinstance(initial, list | tuple):
        comm = backend.comm(backend.space(state, "state"))
        require_agreed(comm, {"initial": dict(enumerate(initial))})
    if not isinstance(initial, list | tuple) or len(initial) != len(parts):
        raise InputError(
            f"state is a list of {len(parts)} functions, so initial must be a list of as many "
            "expressions or linear forms, with None for zero."
        )
    return [_load(backend, value, part) for value, part in zip(initial, parts, strict=True)]


def _load(backend: Backend, value: Any, like: Function) -> Form | None:
    ufl, space = backend.ufl, backend.space(like, "state")
    if value is None or isinstance(value, ufl.Form):
        return value
    if dependence.is_zero(backend, value):
        return None
    if not validation.is_ufl(value):
        value = _as_expression(backend, value, like)
    if value.ufl_shape != like.ufl_shape:
        raise InputError(f"initial must have the state's shape, {like.ufl_shape}.")
    return ufl.inner(value, ufl.TestFunction(space)) * ufl.dx(domain=backend.mesh(space))


def _as_expression(backend: Backend, value: Any, like: Function) -> Expression:
    """A number, an array of dofs or a Python function, as a constant or a function."""
    space, function = backend.space(like, "state"), backend.new(like)
    comm = backend.comm(space)
    if isinstance(value, list | tuple):
        raise InputError(
            "initial is a list, so state must be a list of functions. For the components of one "
            "function, use ufl.as_vector."
        )
    if callable(value):
        with shared_errors(comm, InputError, "Interpolating initial"):
            function.interpolate(lambda x: _evaluated(backend, value, x, like.ufl_shape))
        values = backend.read(function)
    elif validation.is_list(value):
        with shared_errors(comm):
            count, name = pairs.num_dofs(backend, space), "An array as initial"
            dofs = validation.owned_values(value, count, "dof", name, backend.is_complex)
            values = pairs.from_dofs(backend, space, dofs)
    elif backend.is_complex and isinstance(value, complex):
        return backend.constant(space, value.real) + 1j * backend.constant(space, value.imag)
    else:
        with shared_errors(comm):
            number = validation.number(value, "initial")
        return backend.constant(space, number)
    backend.write(function, values)
    return function


def _evaluated(
    backend: Backend, function: Callable[[Floats], Any], x: Floats, shape: tuple[int, ...]
) -> Floats:
    """The values at the points ``x``, with a row for each component, as DOLFINx takes them."""
    values, count = validation.array(function(x), "Its value", backend.is_complex), x.shape[1]
    if values.shape == shape:  # The same at all points.
        values = np.repeat(values[..., None], count, axis=-1)
    width = int(np.prod(shape))
    if values.size != width * count or values.shape[-1] != count:
        raise ValueError(f"its value must have the shape {(*shape, count)}, not {values.shape}.")
    return values.reshape(width, count)
