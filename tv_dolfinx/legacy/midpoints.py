"""Bounds that are UFL expressions, evaluated at the midpoints of the control's cells."""

from __future__ import annotations

from collections.abc import Callable

from ..core.arrays import Floats
from ..errors import InputError
from ..forms.backend import FormOptions
from ..handles import Expression, Space
from ..interface.read_once import ufl_nodes
from .backend import BACKEND


def sampler(space: Space, bound: Expression) -> Callable[[], Floats]:
    """A function that gives the present value of ``bound`` in each owned cell. Collective."""
    ufl, msh = BACKEND.ufl, space.mesh()
    domains = {domain.ufl_id() for domain in ufl.domain.extract_domains(bound)}
    if bound.ufl_shape != () or bound.ufl_free_indices or domains - {msh.id()}:
        raise InputError(
            "Each of the bounds must be scalar, and on the control's own mesh, or that of space."
        )
    kinds = ufl.classes.Argument, ufl.classes.Restricted, ufl.classes.GeometricFacetQuantity
    for node in ufl_nodes(bound):
        if isinstance(node, kinds):
            raise InputError(
                "bounds must be expressions in functions, constants and the position, but have "
                f"a {type(node).__name__} in them."
            )
    test, midpoint_rule = ufl.TestFunction(space), ufl.dx(domain=msh, degree=1, scheme="default")
    entry, size = test[0] if test.ufl_shape else test, BACKEND.components(space)
    weighted, volumes = (
        BACKEND.compile(factor * entry * midpoint_rule, FormOptions()) for factor in (bound, 1)
    )
    return lambda: BACKEND.vector(weighted)[::size] / BACKEND.vector(volumes)[::size]
