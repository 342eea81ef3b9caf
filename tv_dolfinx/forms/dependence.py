"""How a UFL form depends on its functions: whether, to what degree, with what derivative."""

from __future__ import annotations

import importlib
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

from mpi4py import MPI

from ..errors import InputError
from ..handles import Expression, Form, Function, Space
from ..parallel.sharing import anywhere
from . import blocks
from .backend import Backend

_LINEAR = {
    "CellAvg", "ComponentTensor", "Conj", "FacetAvg", "Grad", "Indexed", "IndexSum", "ListTensor",
    "NegativeRestricted", "PositiveRestricted", "Real", "ReferenceGrad", "ReferenceValue", "Sum",
    "Variable",
}  # fmt: skip


def read_form(backend: Backend, given: Any, rank: int, space: Space, name: str) -> Form:
    """A user's linear or bilinear form on the state's space, which may be blocked, checked."""
    if isinstance(space, blocks.BlockSpace):
        return blocks.read_blocked(backend, given, rank, space, name)
    parted = isinstance(given, backend.ufl.Form) and any(
        argument.part() is not None for argument in given.arguments()
    )
    if parted or isinstance(given, list | tuple):
        raise InputError(
            f"{name} is blocked, so state must be a list of functions, one for each block."
        )
    require_form(backend, given, rank, name)
    if not all(blocks.alike(a.ufl_function_space(), space) for a in given.arguments()):
        raise InputError(f"The test and trial functions of {name} must be in the state's space.")
    return given


def require_form(backend: Backend, form: Form, rank: int, name: str) -> None:
    if not isinstance(form, backend.ufl.Form) or blocks.rank(form) != rank:
        kind = ("functional", "linear form", "bilinear form")[rank]
        raise InputError(
            f"{name} must be a UFL {kind}, with its measure (such as * ufl.dx) and not compiled; "
            f"got {type(form).__name__}."
        )
    if rank and not blocks.is_blocked(form) and len(by_mesh(backend, form)) > 1:
        raise InputError(
            f"{name} has measures of several meshes. Write all its integrals on the state's mesh, "
            "with dx(tag) or ds(tag) for a submesh."
        )


def by_mesh(backend: Backend, form: Form) -> list[Form]:
    """One form for each mesh that ``form`` is integrated over, without its zero integrals."""
    groups: dict[Any, list[Any]] = {}
    for integral in form.integrals():
        if not isinstance(integral.integrand(), backend.ufl.classes.Zero):
            groups.setdefault(integral.ufl_domain(), []).append(integral)
    return [backend.ufl.Form(integrals) for integrals in groups.values()]


def contains(form: Form, function: Function) -> bool:
    """Whether a form has a function, or a part of it, among its coefficients."""
    return any(c is part for part in blocks.parts(function) for c in form.coefficients())


def substitute(backend: Backend, form: Form, *pairs: tuple[Function, Function]) -> Form:
    """The form with the second function of each pair in place of the first."""
    old, new = (blocks.parts(*(pair[k] for pair in pairs)) for k in (0, 1))
    return backend.ufl.replace(form, dict(zip(old, new, strict=True)))


def action(backend: Backend, form: Form, function: Function) -> Form:
    """The form with a function in place of its last argument: the trial function, if it has one."""
    last, parts = blocks.rank(form) - 1, blocks.parts(function)
    mapping = {a: parts[int(a.part() or 0)] for a in form.arguments() if a.number() == last}
    return backend.ufl.replace(form, mapping)


def require_no_views(
    backend: Backend, comm: MPI.Comm, form: Form, unknown: Function, name: str
) -> None:
    """Refuse a coefficient that aliases ``unknown``: it would silently be taken for data."""
    aliased = any(
        c is not part and backend.aliases(c, part)
        for part in blocks.parts(unknown)
        for c in form.coefficients()
    )
    if anywhere(comm, aliased):
        raise InputError(
            f"{name} has a view of the state in it, from y.sub(i) or y.split(), which cannot be "
            "differentiated. Use ufl.split(y) or y[i]."
        )


def derivative(backend: Backend, form: Form, function: Function) -> Form | None:
    """The derivative of a form, or None if it vanishes."""
    directions = blocks.arguments(backend, backend.space(function, "function"), blocks.rank(form))
    result = blocks.summed(
        backend,
        (
            algorithms(backend).expand_derivatives(backend.ufl.derivative(piece, part, direction))
            for piece in blocks.pieces(backend, form)
            for part, direction in zip(blocks.parts(function), directions, strict=True)
            if contains(piece, part)
        ),
    )
    return None if result.empty() else result


def degree(backend: Backend, form: Form, functions: Sequence[Function]) -> float:
    """The form's degree as a polynomial in ``functions``; infinite if it is not one."""
    known: dict[int, float] = {}
    functions = blocks.parts(*functions)

    def visit(node: Expression) -> float:
        if id(node) not in known:
            is_unknown = any(node is function for function in functions)
            parts = [] if is_unknown else [visit(operand) for operand in node.ufl_operands]
            known[id(node)] = 1 if is_unknown else _combine(node, parts)
        return known[id(node)]

    expanded = algorithms(backend).expand_derivatives(form)
    return max((visit(integral.integrand()) for integral in expanded.integrals()), default=0)


def _combine(node: Expression, parts: list[float]) -> float:
    kind = node._ufl_class_.__name__ if parts else ""
    if not any(parts):
        return 0
    if kind in _LINEAR:
        return max(parts)
    if kind == "Product":
        return sum(parts)
    if kind == "Division" and not parts[1]:
        return parts[0]
    if kind == "Conditional" and not parts[0]:
        return max(parts)
    if kind == "Power":
        exponent = getattr(node.ufl_operands[1], "_value", None)
        if exponent is not None and exponent >= 1 and exponent == int(exponent):
            return parts[0] * int(exponent)
    return math.inf


def algorithms(backend: Backend) -> ModuleType:
    return importlib.import_module(f"{backend.ufl.__name__}.algorithms")
