"""What can be read from a UFL form without assembling it."""

from __future__ import annotations

import importlib
import math
import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numpy as np

from ..errors import InputError
from ..parallel.sharing import anywhere
from .backend import Backend, FormOptions

_LINEAR = {
    "CellAvg", "ComponentTensor", "Conj", "FacetAvg", "Grad", "Indexed", "IndexSum", "ListTensor",
    "NegativeRestricted", "PositiveRestricted", "Real", "ReferenceGrad", "ReferenceValue", "Sum",
    "Variable",
}  # fmt: skip


def require_form(backend: Backend, form: Any, rank: int, name: str) -> None:
    if not isinstance(form, backend.ufl.Form) or len(form.arguments()) != rank:
        kind = ("functional", "linear form", "bilinear form")[rank]
        raise InputError(
            f"{name} must be a UFL {kind}, with its measure (such as * ufl.dx) and not compiled; "
            f"got {type(form).__name__}."
        )
    if rank and len(by_mesh(backend, form)) > 1:
        raise InputError(
            f"{name} has measures of several meshes. Write all its integrals on the state's mesh, "
            "with dx(tag) or ds(tag) for a submesh."
        )


def by_mesh(backend: Backend, form: Any) -> list[Any]:
    """One form for each mesh that ``form`` is integrated over, without its zero integrals."""
    groups: dict[Any, list[Any]] = {}
    for integral in form.integrals():
        if not isinstance(integral.integrand(), backend.ufl.classes.Zero):
            groups.setdefault(integral.ufl_domain(), []).append(integral)
    return [backend.ufl.Form(integrals) for integrals in groups.values()]


def contains(form: Any, function: Any) -> bool:
    return any(coefficient is function for coefficient in form.coefficients())


def require_no_views(backend: Backend, comm: MPI.Comm, form: Any, unknown: Any, name: str) -> None:
    """Refuse a coefficient that aliases ``unknown``: it would silently be taken for data."""
    aliased = any(c is not unknown and backend.aliases(c, unknown) for c in form.coefficients())
    if anywhere(comm, aliased):
        raise InputError(
            f"{name} has a view of the state in it, from y.sub(i) or y.split(), which cannot be "
            "differentiated. Use ufl.split(y) or y[i]."
        )


def derivative(backend: Backend, form: Any, function: Any) -> Any | None:
    """The derivative of a form, or None if it vanishes."""
    result = _algorithms(backend).expand_derivatives(backend.ufl.derivative(form, function))
    return None if result.empty() else result


def degree(backend: Backend, form: Any, functions: Sequence[Any]) -> float:
    """The form's degree as a polynomial in ``functions``; infinite if it is not one."""
    known: dict[int, float] = {}

    def visit(node: Any) -> float:
        if id(node) not in known:
            is_unknown = any(node is function for function in functions)
            parts = [] if is_unknown else [visit(operand) for operand in node.ufl_operands]
            known[id(node)] = 1 if is_unknown else _combine(node, parts)
        return known[id(node)]

    expanded = _algorithms(backend).expand_derivatives(form)
    return max((visit(integral.integrand()) for integral in expanded.integrals()), default=0)


def _combine(node: Any, parts: list[float]) -> float:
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


def with_fixed_quadrature(backend: Backend, form: Any, options: FormOptions) -> Any:
    """The form with the quadrature degrees that it would get, written into it.

    Its derivatives then use the same points, and are the exact derivatives of what is assembled.
    """
    if (options.form_compiler_options or {}).get("quadrature_degree") not in (None, -1, "auto"):
        return form
    groups: dict[str, list[Any]] = {}
    for integral in form.integrals():
        key = repr((integral.integral_type(), integral.subdomain_id(), integral.metadata()))
        groups.setdefault(key, []).append(integral)
    fixed = []
    for integrals in groups.values():
        metadata = dict(integrals[0].metadata())
        if "quadrature_degree" not in metadata and metadata.get("quadrature_rule") != "custom":
            metadata["quadrature_degree"] = _estimated_degree(backend, backend.ufl.Form(integrals))
        fixed += [integral.reconstruct(metadata=metadata) for integral in integrals]
    return backend.ufl.Form(fixed)


def _estimated_degree(backend: Backend, form: Any) -> int:
    data = _algorithms(backend).compute_form_data(
        form,
        do_apply_function_pullbacks=True,
        do_apply_integral_scaling=True,
        do_apply_geometry_lowering=True,
        preserve_geometry_types=(backend.ufl.classes.Jacobian,),
    )
    degrees = [
        np.max(integral.metadata()["estimated_polynomial_degree"])
        for group in data.integral_data
        for integral in group.integrals
    ]
    return int(max(degrees, default=0))


def _algorithms(backend: Backend) -> Any:
    return importlib.import_module(f"{backend.ufl.__name__}.algorithms")


class Watch:
    """Tells whether the functions and constants in some forms or expressions have changed."""

    def __init__(
        self, backend: Backend, space: Any, forms: Iterable[Any], apart_from: Sequence[Any] = ()
    ) -> None:
        self._backend, self._space, self._comm = backend, space, backend.comm(space)
        extract, classes = _algorithms(backend).extract_type, backend.ufl.classes
        self._terminals = [
            terminal
            for form in forms
            for kind in (classes.Coefficient, classes.Constant)
            for terminal in extract(form, kind)
            if not any(terminal is function for function in apart_from)
        ]
        self._accepted: list[int] | None = None

    def fingerprint(self) -> list[int]:
        """Checksums of the present values on this rank, of those that can be sampled."""
        sums = []
        for terminal in self._terminals:
            with suppress(RuntimeError):  # A legacy Expression may not be defined at vertices.
                sums.append(checksum(self._backend.data(terminal, self._space)))
        return sums

    def stale(self) -> bool:
        """Whether anything differs from the last `accept`, on any rank. Collective."""
        return anywhere(self._comm, self._digest() != self._accepted)

    def accept(self) -> None:
        self._accepted = self._digest()

    def _digest(self) -> list[int]:
        return [checksum(self._backend.data(t, self._space)) for t in self._terminals]


def checksum(values: Any) -> int:
    return zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
