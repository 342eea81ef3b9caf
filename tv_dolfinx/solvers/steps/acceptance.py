"""Proximal Newton steps, for misfits that are convex but not quadratic."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...core.arrays import Floats
from ...errors import MisfitError
from ...optimality.tolerances import CONVEXITY, MISFIT_ROUNDING
from ...parallel.team import collective
from ..curvature.basis import Basis
from ..iterate import Iterate
from ..proof import misfit_checks
from ..workspace import Point

#: The share of J below which a difference between two values of it is rounding.
RESOLUTION = 1e-12
_MAX_STEPS = 100


class Subproblem(Protocol):
    """A nonsmooth penalty on the coefficients of a basis, such as a `RegionProblem`.

    Attributes:
        gradient: That of the misfit over alpha, at the coefficients from which a search starts.
    """

    gradient: Floats

    def penalty(self, values: Floats) -> float: ...

    def minimise(self, hessian: Floats, gradient: Floats, origin: Floats) -> Floats:
        """Minimise the penalty plus the quadratic with these derivatives at ``origin``."""


class LineSearch:
    """Armijo's backtracking, which also notices a misfit that is not convex or not smooth."""

    def __init__(self) -> None:
        self._shortened = 0

    def search(
        self,
        evaluate: Callable[[Floats], Point],
        penalty: Callable[[Floats], float],
        origin: tuple[Floats, Point],
        gradient: Floats,
        target: Floats,
    ) -> tuple[Floats, Point, float]:
        """Go back from ``target`` towards ``origin`` until misfit plus penalty has fallen enough.

        Returns:
            The new unknowns, their point, and the step length, which is 0 if no step helps.

        Raises:
            MisfitError: If the misfit falls below its tangent, or has a kink that stops the step.
        """
        start, first = origin
        direction, objective = target - start, first.misfit + penalty(start)
        slope = float(gradient @ direction)
        predicted = min(0.0, slope + penalty(target) - penalty(start))
        length, unknowns, examined = 1.0, target, False
        while length > 1e-60:
            trial = evaluate(unknowns)
            below_tangent = first.misfit + length * slope - trial.misfit
            below_tangent -= CONVEXITY * (objective + abs(length * slope))
            if below_tangent > 0 and below_tangent > MISFIT_ROUNDING * sum(first.misfit_sizes()):
                raise MisfitError(
                    "misfit is not convex: it falls below its tangent. "
                    "The gap can be proven only for a convex misfit."
                )
            enough = objective * (1 + RESOLUTION) + 1e-4 * length * predicted
            if trial.misfit + penalty(unknowns) <= enough:
                return unknowns, trial, length
            if np.isfinite(trial.misfit) and not examined:
                examined = True
                self._shortened += 1
                if self._shortened.bit_count() == 1:  # Ever more rarely: a smooth misfit pays too.
                    _require_smooth(first, trial)
            length *= 0.4 if trial.misfit < 1e3 * objective else 0.1
            unknowns = start + length * direction
        return start, first, 0.0


@collective()
def _require_smooth(origin: Point, end: Point) -> None:
    misfit_checks.require_smooth(origin.comm, origin.work.model.misfit, origin.state, end.state)


def minimise_in_basis(
    basis: Basis, line: LineSearch, problem: Subproblem, alpha: float, start: Floats
) -> Floats:
    """The coefficients of a basis that minimise ``F + alpha * problem.penalty``."""
    work = basis.work
    if work.model.misfit.quadratic:
        with work.phase("dense"):
            return problem.minimise(basis.gram() / alpha, problem.gradient, start)

    def penalty(coefficients: Floats) -> float:
        return alpha * problem.penalty(coefficients)

    coefficients, point, last_size = start, basis.combine(start), np.inf
    for _ in range(_MAX_STEPS):
        gradient, hessian = basis.derivatives(point)
        with work.phase("dense"):
            target = problem.minimise(hessian / alpha, gradient / alpha, coefficients)
        size = float((target - coefficients) @ hessian @ (target - coefficients))
        coefficients, point, length = line.search(
            basis.combine, penalty, (coefficients, point), gradient, target
        )
        objective = point.misfit + penalty(coefficients)
        no_longer_shrinking = size > last_size / 4 or size < 1e-22 * objective
        if length == 0 or (length == 1 and size <= RESOLUTION * objective and no_longer_shrinking):
            break
        last_size = size
    return coefficients


def search_controls(line: LineSearch, iterate: Iterate, target: Floats) -> tuple[Point, float]:
    """A line search from an iterate towards another control: where it ends, and the length."""
    work, origin = iterate.point.work, iterate.point
    feasible = work.model.feasible
    _, point, length = line.search(
        lambda values: work.evaluate(feasible.project(values)),
        lambda values: iterate.run.alpha * feasible.graph.total_variation(values),
        (origin.values, origin),
        origin.tangent.gradient,
        target,
    )
    return point, length
