"""From the minimum of a model to the next iterate: a line search or damping, and a refinement."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...core.arrays import Floats
from ...optimality.tolerances import CONVEXITY, MISFIT_ROUNDING, SMALL_SHIFT
from ...parallel.team import collective
from ...subproblems.active_set import not_convex
from ...subproblems.pursuit import Descent
from ...subproblems.quadratic import Minimum, QuadraticModel
from ..curvature.basis import Basis
from ..iterate import Iterate, Run, Update
from ..proof import misfit_checks
from ..workspace import Point

#: The share of J below which a difference between two values of it is rounding.
RESOLUTION = 1e-12
_MAX_STEPS = 100


class Damping:
    """A multiple of a diagonal that is added to a model for as long as its steps fail.

    It replaces a line search, since a point part of the way along a step would have merged no
    regions.
    """

    def __init__(self) -> None:
        self.value, self._growth = 0.0, 2.0

    def increase(self, curvature: float, size: float) -> None:
        """Follow a failed step with that curvature in the model, and that size in the diagonal."""
        halving = curvature / size  # It would have halved this step, had it been a Newton step.
        self.value = max(self._growth * self.value, (self._growth - 1) * halving)
        self._growth *= 2

    def reduce(self, factor: float) -> None:
        """Follow a step that was accepted."""
        self.value, self._growth = factor * self.value, 2.0

    def make_up_for(self, shortfall: float, size: float) -> None:
        """Be at least what would have predicted a step of that size which gained so much less."""
        self.value = max(self.value, 2 * shortfall / size)


class LineSearch:
    """Armijo's backtracking, which also notices a misfit that is not convex or not smooth.

    Attributes:
        length: The length of the last step, which is 0 if no step has helped.
    """

    def __init__(self) -> None:
        self._shortened, self.length = 0, 1.0

    def towards(self, iterate: Iterate, target: Floats) -> Point:
        """Go from an iterate towards its model's minimiser."""
        work, origin = iterate.point.work, iterate.point
        feasible = work.model.feasible
        if work.model.misfit.quadratic:
            return work.evaluate(feasible.project(target))
        return self.search(
            lambda values: work.evaluate(feasible.project(values)),
            lambda values: iterate.run.alpha * feasible.graph.total_variation(values),
            (origin.values, origin),
            origin.tangent.gradient,
            target,
        )[1]

    def search(
        self,
        evaluate: Callable[[Floats], Point],
        penalty: Callable[[Floats], float],
        origin: tuple[Floats, Point],
        gradient: Floats,
        target: Floats,
    ) -> tuple[Floats, Point]:
        """Go back from ``target`` towards ``origin`` until misfit plus penalty has fallen enough.

        Returns:
            The new unknowns, and their point.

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
                raise not_convex("it falls below its tangent")
            enough = objective * (1 + RESOLUTION) + 1e-4 * length * predicted
            if trial.misfit + penalty(unknowns) <= enough:
                self.length = length
                return unknowns, trial
            if np.isfinite(trial.misfit) and not examined:
                examined = True
                self._shortened += 1
                if self._shortened.bit_count() == 1:  # Ever more rarely: a smooth misfit pays too.
                    _require_smooth(first, trial)
            length *= 0.4 if trial.misfit < 1e3 * objective else 0.1
            unknowns = start + length * direction
        self.length = 0.0
        return start, first


@collective()
def _require_smooth(origin: Point, end: Point) -> None:
    misfit_checks.require_smooth(origin.comm, origin.function, origin.state, end.state)


def minimise_in_basis(
    basis: Basis,
    line: LineSearch,
    model: QuadraticModel,
    alpha: float,
    minimise: Callable[[QuadraticModel], Minimum],
) -> tuple[QuadraticModel, Minimum]:
    """Minimise J over the coefficients of a basis, by the proximal Newton method.

    Args:
        basis: The basis.
        line: The run's line search.
        model: A model by the coefficients. Its Hessian is taken from the basis.
        alpha: The weight of the model's TV.
        minimise: Minimises one model.

    Returns:
        The last model, and the minimum.
    """
    coefficients, point, last_size = model.origin, basis.combine(model.origin), np.inf
    if basis.work.model.misfit.quadratic:
        model = replace(model, hessian=basis.hessian(point, alpha))
        return model, minimise(model)

    def penalty(coefficients: Floats) -> float:
        return alpha * model.feasible.graph.total_variation(coefficients)

    for _ in range(_MAX_STEPS):
        gradient, hessian = basis.gradient(point), basis.hessian(point, alpha)
        gradient = np.pad(gradient, (0, len(coefficients) - len(gradient)))
        model = replace(model, origin=coefficients, gradient=gradient / alpha, hessian=hessian)
        target = minimise(model)
        step = target.values - coefficients
        size = alpha * float(step @ model.product(step))
        coefficients, point = line.search(
            basis.combine, penalty, (coefficients, point), gradient, target.values
        )
        objective, length = point.misfit + penalty(coefficients), line.length
        no_longer_shrinking = size > last_size / 4 or size < 1e-22 * objective
        if length == 0 or (length == 1 and size <= RESOLUTION * objective and no_longer_shrinking):
            break
        last_size = size
    return model, target._replace(values=coefficients)


def refined(run: Run, point: Point, descent: Descent, before: float) -> Update:
    """The point of a model's minimiser, moved by less than its values can show where that helps.

    Rounding the values spoils the gradient of a stiff misfit, and with it the cuts. So the misfit
    is expanded at the exact minimiser: if it has stiff terms, or if J has not fallen from
    ``before``.
    """
    unrefined, objective = Update(point, descent.minimum.multipliers), run.objective(point)
    tolerance = run.tolerance(abs(objective))
    if not (descent.is_stiff or before - objective <= tolerance):
        return unrefined
    gradient = descent.pieces.summed(point.tangent.gradient) / run.alpha
    step, multipliers = descent.refinement(gradient)
    moved = point.expanded(step)
    change = abs(moved.misfit - point.misfit) + abs(point.tangent.gradient @ step)
    quadratic = point.function.quadratic
    if not change <= (tolerance / 4 if quadratic else SMALL_SHIFT * abs(objective)):
        return unrefined
    moved.values = point.values
    return Update(moved, multipliers)
