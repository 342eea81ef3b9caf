"""Reading a ``pyadjoint.MinimizationProblem``."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import InputError
from ...forms.backend import Backend
from . import taped_numbers
from .adjoint_constraints import AdjointConstraint, is_pyadjoints
from .dof_bounds import DofBound
from .functionals import free_controls, is_taped, lists_unknowns


def unpacked(backend: Backend, forward: Any, bounds: Any, constraints: Any) -> tuple[Any, Any, Any]:
    """The arguments of `TVProblem`, in the package's own terms. Collective."""
    if is_pyadjoints(forward, "MaximizationProblem"):
        raise InputError(
            "A MaximizationProblem is not supported, since TV is a cost. Give its "
            "ReducedFunctional scale=-1, and make a MinimizationProblem of that."
        )
    if is_pyadjoints(forward, "MinimizationProblem"):
        problem, forward = forward, forward.reduced_functional
        if problem.bounds is not None:
            if bounds is not None:
                raise InputError(
                    "The MinimizationProblem has bounds, and bounds is given too. Give them once."
                )
            bounds = _bounds(backend, forward, problem.bounds)
        if problem.constraints is not None:
            constraints = [problem.constraints, *([] if constraints is None else [constraints])]
            constraints = _flattened(constraints)
    if any(is_pyadjoints(item, "Constraint") for item in _flattened(constraints)):
        reduced = forward if is_taped(forward) else None
        constraints = [
            AdjointConstraint(item, reduced) if is_pyadjoints(item, "Constraint") else item
            for item in _flattened(constraints)
        ]
    return forward, bounds, constraints


def _flattened(given: Any) -> list[Any]:
    """The constraints in nested lists and ``MergedConstraints``."""
    if isinstance(given, list | tuple) or is_pyadjoints(given, "MergedConstraints"):
        return [item for entry in given for item in _flattened(entry)]
    return [given]


def _bounds(backend: Backend, reduced: Any, pairs: Any) -> Any:
    """A pair of bounds for each unknown control, from pyadjoint's pair for each control."""
    each = [
        tuple(
            _bound(backend, reduced.controls[k], given, is_upper, f"control[{k}]")
            for is_upper, given in zip((False, True), pairs[k], strict=True)
        )
        for k in free_controls(reduced)
    ]
    return each if lists_unknowns(reduced) else each[0]


def _bound(backend: Backend, control: Any, given: Any, is_upper: bool, name: str) -> Any:
    if given is None:
        return None
    if not taped_numbers.is_number(control.control):
        return DofBound(backend, control, given, is_upper, name)
    values = taped_numbers.entries_of(given)
    return values.item() if values.size == 1 else np.ravel(values)
