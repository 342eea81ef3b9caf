"""Bounds that are UFL expressions, evaluated at the midpoints of the control's cells."""

from __future__ import annotations

from collections.abc import Callable

import basix
import numpy as np
import ufl

from ...core.arrays import Floats
from ...errors import InputError
from ...handles import Expression, Space
from .. import compat
from . import facets
from .implementation import BACKEND


def sampler(space: Space, bound: Expression) -> Callable[[], Floats]:
    """A function that gives the present value of ``bound`` for each owned dof. Collective."""
    msh, classes, infinite = space.mesh, ufl.classes, {}
    domains = set(ufl.domain.extract_domains(bound))
    if bound.ufl_shape != () or bound.ufl_free_indices or domains - {msh.ufl_domain()}:
        raise InputError(
            "Each of the bounds must be scalar, and on the control's own mesh, or that of space."
        )
    for node in ufl.corealg.traversal.unique_pre_traversal(bound):
        if isinstance(node, classes.Coefficient) and facets.is_quadrature(node.ufl_element()):
            raise InputError(
                "bounds have a function in a quadrature space, which has no values at midpoints. "
                "Project it into a Lagrange or DG space."
            )
        if isinstance(node, classes.Argument | classes.Restricted | classes.GeometricFacetQuantity):
            raise InputError(
                "bounds must be expressions in functions, constants and the position, but have "
                f"a {type(node).__name__} in them."
            )
        if isinstance(node, classes.FloatValue) and not np.isfinite(float(node)):
            infinite[node] = BACKEND.constant(space, float(node))  # C has no literal for it.
    midpoint = np.asarray(basix.geometry(compat.cell_type(msh))).mean(axis=0, keepdims=True)
    evaluate = compat.evaluator(ufl.replace(bound, infinite) if infinite else bound, midpoint, msh)
    cells = facets.owned_cells(space)
    return lambda: np.ravel(evaluate(cells)) if len(cells) else np.empty(0)
