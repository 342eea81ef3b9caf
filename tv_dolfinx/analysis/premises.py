"""What `interval` and `significance` require of a problem and of its result. All is collective."""

from __future__ import annotations

import math

import numpy as np

from ..core.arrays import Floats
from ..errors import InputError
from ..interface import validation
from ..interface.facade import inside
from ..misfits.sums import flatten
from ..optimality.tolerances import FEASIBLE
from ..parallel.sharing import anywhere, require_finite
from ..problem.definition import TVProblem, arguments_of
from ..solvers.result import Result
from ..solvers.workspace import Workspace

# The share of J by which a result's misfit may differ from what its control gives now.
_SAME_MISFIT = 1e-4
_SOLVE_AGAIN = "Solve the problem as it is now, and pass that result."


def require_problem_and_result(problem: TVProblem, result: Result, caller: str) -> None:
    """Refuse arguments of the wrong kind, and a problem with given values."""
    if not isinstance(problem, TVProblem):
        raise InputError(f"problem must be a TVProblem, not {type(problem).__name__}.")
    if not isinstance(result, Result):
        raise InputError(f"result must be a Result, not {type(result).__name__}.")
    if inside(problem).is_discrete:
        raise InputError(
            f"{caller} cannot take a problem with values, since its controls cannot vary "
            "continuously. Give bounds in their place."
        )


def examined(work: Workspace, result: Result) -> tuple[Floats, float]:
    """A result's value at each node, on the root, and its J for the present penalty.

    Raises:
        InputError: If the result is not admissible, or belongs to other data.
    """
    model = work.model
    try:
        local = model.values_of(result.piecewise)
    except InputError as error:
        raise InputError(str(error).replace("start", "result.control")) from None
    require_finite(work.comm, local, "result.control")
    values = work.gather(local)

    def objective() -> float:
        feasible = model.feasible
        outside = not np.array_equal(feasible.project(values), values)
        if outside or (feasible.linear.violations(values) > FEASIBLE).any():
            raise InputError(f"result does not meet the bounds and constraints. {_SOLVE_AGAIN}")
        point = work.evaluate(values)
        penalty = model.alpha * feasible.graph.total_variation(values)
        allowed = _SAME_MISFIT * (abs(result.misfit) + penalty)
        if not abs(point.misfit - result.misfit) <= allowed + point.tangent.rounding:
            raise InputError(
                f"result has a misfit of {result.misfit:.6g}, but its control now gives "
                f"{point.misfit:.6g}: it belongs to other data or another problem. {_SOLVE_AGAIN}"
            )
        return point.misfit + penalty

    return values, work.team.lead(objective)


def require_noise_units(problem: TVProblem, result: Result, what: str, instead: str = "") -> None:
    """Refuse a misfit that is not half a chi-square. The problem must have been refreshed."""
    if cause := _other_units(problem, result):
        raise InputError(
            f"{what} needs a misfit in units of its noise, but {cause}. Use a PointMisfit or a "
            f"MeasurementMisfit with std or covariance, and with no factor{instead}."
        )


def _other_units(problem: TVProblem, result: Result) -> str:
    """Why the misfit is not known to be half a chi-square; empty if it is."""
    model = inside(problem)
    if not model.has_states:
        return "the problem is a whole functional, in which no data are known"
    if model.misfit.expected_fit is not None:
        for _, factors in flatten(arguments_of(problem)["misfit"]):
            factor = math.prod(validation.number(own, "The factor of a misfit") for own in factors)
            if anywhere(model.layout.comm, factor != 0 and not math.isclose(factor, 1)):
                return f"a term of this one is multiplied by {factor:g}"
        return ""
    is_picture = model.separable and model.misfit.quadratic and model.misfit.num_residuals is None
    if not is_picture:
        return "a term of this one has no std or covariance"
    # A form cannot declare its noise. But here each cell is one datum, so the fit shows the unit.
    mean_square = 2 * result.misfit / model.layout.size
    if 0.5 <= mean_square <= 2:
        return ""
    return f"this form gives a mean squared residual of {mean_square:.3g} per cell, and not about 1"
