"""Fixing the quadrature of a form before it is differentiated."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..handles import Expression, Form, Integral
from . import blocks
from .backend import Backend, FormOptions
from .dependence import algorithms, degree_in
from .rewriting import real_stand_in


def with_fixed_quadrature(backend: Backend, form: Form, options: FormOptions) -> Form:
    """The form with the quadrature degrees that it would get, written into it.

    Its derivatives then use the same points, and are the exact derivatives of what is assembled.
    """
    if backend.imposes_degree(options):
        return form
    pieces = blocks.pieces(backend, form)
    if len(pieces) > 1:
        return blocks.summed(backend, (with_fixed_quadrature(backend, p, options) for p in pieces))
    groups: dict[str, list[Any]] = {}
    for integral in form.integrals():
        key = repr((integral.integral_type(), integral.subdomain_id(), integral.metadata()))
        groups.setdefault(key, []).append(integral)
    fixed = []
    for integrals in groups.values():
        if _has_points(integrals[0]):
            fixed += integrals
            continue
        degree = _estimated_degree(backend, backend.ufl.Form(integrals))
        metadata = {**integrals[0].metadata(), "quadrature_degree": degree}
        fixed += [integral.reconstruct(metadata=metadata) for integral in integrals]
    return backend.ufl.Form(fixed)


def is_exact(backend: Backend, integral: Integral) -> bool:
    """Whether an integral with a fixed degree is known to have no quadrature error."""
    metadata, domain = integral.metadata(), integral.ufl_domain()
    if metadata.keys() != {"quadrature_degree"} or not _has_points(integral):
        return False
    if not domain.is_piecewise_linear_simplex_domain():
        return False

    def varies_in_cells(node: Expression) -> bool:
        if node.ufl_operands or isinstance(node, backend.ufl.classes.MultiIndex):
            return False
        return bool(algorithms(backend).estimate_total_polynomial_degree(node))

    form = backend.ufl.Form([integral])
    if degree_in(backend, form, varies_in_cells) == math.inf:
        return False
    return bool(metadata["quadrature_degree"] >= _estimated_degree(backend, form))


def _has_points(integral: Integral) -> bool:
    """Whether the measure settles the quadrature points. A negative degree asks for an estimate."""
    metadata = integral.metadata()
    degree = metadata.get("quadrature_degree")
    named = degree not in (None, "auto") and np.min(degree) >= 0
    return bool(named or metadata.get("quadrature_rule") == "custom")


def _estimated_degree(backend: Backend, form: Form) -> int:
    data = algorithms(backend).compute_form_data(
        real_stand_in(backend, form) if backend.is_complex else form,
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
