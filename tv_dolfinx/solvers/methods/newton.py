"""Proximal Newton steps, for misfits that are not quadratic."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...errors import MisfitError
from ...graph.arrays import Floats, Ints
from ...optimality.active_set import regularised
from ..workspace import Workspace

# The share of J below which a difference between two values of it is rounding.
_RESOLUTION = 1e-12
_MAX_STEPS = 100


def minimise_in_basis(
    work: Workspace,
    alpha: float,
    start: Floats,
    q: Floats,
    sizes: Floats,
    components: Ints,
    solve: Callable[[Floats, Floats, Floats], Floats],
    penalty: Callable[[Floats], float],
    adjust: Callable[[Floats, Floats], tuple[Floats, Floats]],
) -> Floats:
    """Minimise ``F + alpha * penalty`` over the coefficients of the workspace's basis.

    Args:
        work: Holds the basis.
        alpha: The regularisation weight.
        start: The current coefficients.
        q: The sum of the supplies over each basis function, at ``start``.
        sizes: The number of cells under each basis function.
        components: The component of the mesh that each lies in.
        solve: Minimises a quadratic plus the penalty, given Hessian, gradient and origin.
        penalty: The nonsmooth term.
        adjust: Amends a Hessian and a gradient along the constants that the state cannot see.
    """

    def step(hessian: Floats, gradient: Floats, origin: Floats) -> Floats:
        with work.phase("dense"):
            hessian, gradient = adjust(hessian, gradient)
            return solve(regularised(hessian, sizes, components), gradient, origin)

    if work.model.misfit.quadratic:
        return step(work.gram() / alpha, -q, start)
    point, misfit, last = start, work.misfit(start), np.inf
    for _ in range(_MAX_STEPS):
        gradient, hessian = work.derivatives(point)
        target = step(hessian / alpha, gradient / alpha, point)
        size = float((target - point) @ hessian @ (target - point))
        point, misfit, length = line_search(
            work, lambda x: alpha * penalty(x), point, target, misfit, gradient, in_basis=True
        )
        objective = misfit + alpha * penalty(point)
        settled = size <= _RESOLUTION * objective and (size > last / 4 or size < 1e-22 * objective)
        if length == 0 or (length == 1 and settled):
            break
        last = size
    return point


def line_search(
    work: Workspace,
    penalty: Callable[[Floats], float],
    origin: Floats,
    target: Floats,
    value: float,
    gradient: Floats,
    *,
    in_basis: bool,
) -> tuple[Floats, float, float]:
    """Backtrack from ``target`` until the objective has fallen enough.

    The points are coefficients if ``in_basis``, and otherwise controls.

    Returns:
        The new point, its misfit and the step length, which is 0 if no step helps.

    Raises:
        MisfitError: If the misfit falls below its tangent, or has a kink that stops the step.
    """
    misfit = work.misfit if in_basis else work.misfit_of_control
    too_far = work.note_short_step if in_basis else work.note_short_step_to_control
    direction, objective = target - origin, value + penalty(origin)
    slope = float(gradient @ direction)
    promise = min(0.0, slope + penalty(target) - penalty(origin))
    length, point, reported = 1.0, target, False
    while length > 1e-60:
        trial = misfit(point)
        dip = value + length * slope - trial - 1e-8 * (objective + abs(length * slope))
        if dip > 0 and dip > 1e-14 * sum(work.state_sizes()):
            raise MisfitError(
                "misfit is not convex: it falls below its tangent. "
                "The gap can be proven only for a convex misfit."
            )
        if trial + penalty(point) <= objective * (1 + _RESOLUTION) + 1e-4 * length * promise:
            return point, trial, length
        if np.isfinite(trial) and not reported:
            too_far(point)
            reported = True
        length *= 0.4 if trial < 1e3 * objective else 0.1
        point = origin + length * direction
    return origin, value, 0.0
