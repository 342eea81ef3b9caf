"""Fixing the quadrature of a form before it is differentiated."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..handles import Form
from . import blocks
from .backend import Backend, FormOptions
from .dependence import algorithms


def with_fixed_quadrature(backend: Backend, form: Form, options: FormOptions) -> Form:
    """The form with the quadrature degrees that it would get, written into it.

    Its derivatives then use the same points, and are the exact derivatives of what is assembled.
    """
    if (options.form_compiler_options or {}).get("quadrature_degree") not in (None, -1, "auto"):
        return form
    if len(pieces := blocks.pieces(backend, form)) > 1:
        return blocks.summed(backend, (with_fixed_quadrature(backend, p, options) for p in pieces))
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


def _estimated_degree(backend: Backend, form: Form) -> int:
    data = algorithms(backend).compute_form_data(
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
