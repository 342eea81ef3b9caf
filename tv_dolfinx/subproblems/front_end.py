"""The one way to minimise a `QuadraticModel`. Its Hessian decides on the algorithm.

| The Hessian | The algorithm |
|---|---|
| None: only the mass | Recursive cuts (`denoising`) |
| A matrix | An active-set method, with multipliers for constraints and stiff terms (`dense`) |
| Products and a diagonal | Projected conjugate gradients (`projected_cg`) |
| Products alone, beside a positive mass | Semismooth Newton on the dual (`dual_newton`) |
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.arrays import Floats
from ..optimality.tolerances import FEASIBLE
from .denoising import denoise
from .dense import DenseProblem
from .dual_newton import DualNewton
from .projected_cg import descend_by_cg
from .quadratic import Accuracy, Minimum, QuadraticModel


def minimise(model: QuadraticModel, multipliers: Floats, accuracy: Accuracy) -> Minimum:
    """An admissible minimiser, given a guess of its multipliers; or the origin, if none is found.

    A constraint takes part only once it is at its limit or broken, so a slack one costs nothing.
    """
    linear = model.feasible.linear
    active = (multipliers != 0) | linear.at_limits(model.origin)
    while True:
        part = replace(model, feasible=model.feasible.subject_to(linear.select(active)))
        values, found, steps = _minimise(part, multipliers[active], accuracy)
        broken = linear.violations(values) > FEASIBLE / 20
        if broken[active].any():
            return Minimum(model.origin, multipliers, steps)
        multipliers = np.zeros(len(active))
        multipliers[active] = found
        if not broken.any():
            return Minimum(values, multipliers, steps)
        active |= broken


def _minimise(model: QuadraticModel, multipliers: Floats, accuracy: Accuracy) -> Minimum:
    if model.hessian is None:
        return denoise(model, multipliers)
    if (dense := model.dense) is not None:
        return DenseProblem(model, dense).minimise(multipliers, accuracy)
    if model.hessian.diagonal() is not None:
        return descend_by_cg(model, multipliers)
    return DualNewton(model, multipliers).minimise(accuracy)


def refinement(model: QuadraticModel, multipliers: Floats) -> tuple[Floats, Floats]:
    """What rounding has taken from a minimiser, which is the model's origin, and its multipliers.

    The step is too small for the values to hold, but it matters to the gradient of a stiff misfit.
    It keeps the regions, the active bounds and the active constraints.
    """
    linear, dense = model.feasible.linear, model.dense
    if dense is None:
        return np.zeros(len(model.origin)), multipliers
    active = (multipliers != 0) | (linear.lower == linear.upper)
    sums = linear.matrix @ model.origin
    held = replace(linear, lower=sums, upper=sums).select(active)
    problem = DenseProblem(replace(model, feasible=model.feasible.subject_to(held)), dense)
    refined = multipliers.copy()
    step, refined[active] = problem.refinement(multipliers[active])
    return step, linear.signed(refined)
