"""How a UFL form depends on its functions: whether, to what degree, with what derivative."""

from __future__ import annotations

import importlib
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Any

from mpi4py import MPI

import numpy as np

from ..errors import InputError
from ..handles import Expression, Form, Function, Space
from ..parallel.sharing import anywhere
from . import blocks
from .backend import Backend
from .conjugates import unswapped
from .rewriting import whole_exponent, with_smooth_moduli

_LINEAR = {
    "CellAvg", "ComponentTensor", "Conj", "FacetAvg", "Grad", "Imag", "Indexed", "IndexSum",
    "ListTensor", "NegativeRestricted", "PositiveRestricted", "Real", "ReferenceGrad",
    "ReferenceValue", "Sum", "Variable",
}  # fmt: skip


def read_form(backend: Backend, given: Any, rank: int, space: Space, name: str) -> Form:
    """A user's linear or bilinear form on the state's space, which may be blocked, checked."""
    if isinstance(space, blocks.BlockSpace):
        form = blocks.read_blocked(backend, given, rank, space, name)
        require_scalars(backend, form, name)
        return backend.equation(form)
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
    return backend.equation(given)


def read_residual(backend: Backend, given: Any, space: Space, name: str) -> Form:
    """As `read_form`, for a linear form that is a whole equation."""
    if backend.is_complex and isinstance(given, backend.ufl.Form):
        given = unswapped(backend, given)
    return read_form(backend, given, 1, space, name)


def require_form(backend: Backend, form: Form, rank: int, name: str) -> None:
    if rank and isinstance(form, backend.ufl.Form) and is_zero(backend, form):
        raise InputError(f"{name} is zero. Look for a factor of zero in it.")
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
    require_scalars(backend, form, name)


def require_scalars(backend: Backend, item: Form | Expression, name: str) -> None:
    """Refuse a form or an expression with numbers in it that are not of the stack's type."""
    extract, classes = algorithms(backend).extract_type, backend.ufl.classes
    terminals = extract(item, classes.Terminal)
    dtypes = [np.dtype(node.dtype) for node in terminals if hasattr(type(node), "dtype")]
    if backend.is_complex:
        if any(dtype != np.complex128 for dtype in dtypes):
            raise InputError(
                f"The functions and constants in {name} must have the dtype complex128."
            )
        return
    imaginary = extract(item, classes.ComplexValue) or extract(item, classes.Imag)
    if imaginary or any(dtype.kind == "c" for dtype in dtypes):
        raise InputError(
            f"{name} has a complex number in it, but this build of PETSc is real. Use a complex "
            "build, or write the real and the imaginary part separately, as two components."
        )
    if any(dtype != np.float64 for dtype in dtypes):
        raise InputError(f"The functions and constants in {name} must have the dtype float64.")


def is_zero(backend: Backend, given: Any) -> bool:
    """Whether a user's form, or nested list of forms, is zero as it is written.

    UFL drops the test and trial functions from such a form, so it cannot be assembled.
    """
    if isinstance(given, list | tuple):
        return all(block is None or is_zero(backend, block) for block in given)
    if isinstance(given, backend.ufl.Form):
        return not by_mesh(backend, given)
    if isinstance(given, numbers.Real):
        return given == 0
    return isinstance(given, getattr(backend.ufl.classes, "ZeroBaseForm", ()))


def zero_load(backend: Backend, space: Space) -> Form:
    """A linear form that can be assembled, and gives zero."""
    forms = []
    for part, test in zip(blocks.spaces(space), blocks.arguments(backend, space, 0), strict=True):
        entry, dx = test[(0,) * len(test.ufl_shape)], backend.ufl.dx(domain=backend.mesh(part))
        forms.append(backend.constant(part, 0.0) * entry * dx)
    return blocks.summed(backend, forms)


def by_mesh(backend: Backend, form: Form) -> list[Form]:
    """One form for each mesh that ``form`` is integrated over, without its zero integrals."""
    groups: dict[Any, list[Any]] = {}
    for integral in form.integrals():
        if not isinstance(integral.integrand(), backend.ufl.classes.Zero):
            groups.setdefault(integral.ufl_domain().ufl_id(), []).append(integral)
    return [backend.ufl.Form(integrals) for integrals in groups.values()]


def contains(form: Form, function: Function) -> bool:
    """Whether a form has a function, or a part of it, among its coefficients or constants."""
    terminals = *form.coefficients(), *getattr(form, "constants", tuple)()
    return any(c is part for part in blocks.parts(function) for c in terminals)


def integral_types(backend: Backend, forms: Iterable[Form], function: Function) -> set[str]:
    """The types, such as "cell", of those integrals in some forms that contain a function."""
    integrals = [integral for form in forms for integral in form.integrals()]
    return {own.integral_type() for own in integrals if contains(backend.ufl.Form([own]), function)}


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
    if backend.is_complex:
        form = with_smooth_moduli(backend, form)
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
    unknowns = blocks.parts(*functions)
    return degree_in(backend, form, lambda node: any(node is unknown for unknown in unknowns))


def degree_in(backend: Backend, form: Form, is_variable: Callable[[Expression], bool]) -> float:
    """As `degree`, in the parts of the integrands that ``is_variable`` picks."""
    known: dict[int, float] = {}

    def visit(node: Expression) -> float:
        if id(node) not in known:
            if is_variable(node):
                known[id(node)] = 1
            else:
                known[id(node)] = _combine(node, [visit(operand) for operand in node.ufl_operands])
        return known[id(node)]

    if backend.is_complex:
        form = with_smooth_moduli(backend, form)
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
    if kind == "Power" and whole_exponent(node):
        return parts[0] * whole_exponent(node)
    return math.inf


def algorithms(backend: Backend) -> ModuleType:
    return importlib.import_module(f"{backend.ufl.__name__}.algorithms")
