"""The gap of a convex misfit of an affine state; or, for a nonlinear map, of its linearisation."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats
from ...optimality.certificate import Certificate, allowed_slack
from ...optimality.feasible_set import Partition
from ...optimality.tolerances import LOOSE_RATIO, MISFIT_ROUNDING, ZERO_MISFIT
from ...parallel.sharing import total
from ...parallel.team import collective
from ..iterate import Iterate, Minimiser, Prover, Run, Update
from ..workspace import Point, Tangent
from . import misfit_checks
from .shifts import ConstantShifts


class GapIterate(Iterate):
    """An iterate of a convex misfit, with the bound of `optimality.certificate`."""

    def prepare(self, constants: ConstantShifts) -> None:
        """Balance the cut problem, and find what `bound` needs."""
        model, point, alpha = self.point.work.model, self.point, self.run.alpha
        tangent, slope = self._balance(constants)
        self._misfit = tangent.misfit
        lost = alpha * self.problem.imbalance_cost + point.misfit - tangent.misfit
        self.unbalanced = lost > self.tolerance
        self.defect = abs(float(tangent.gradient @ self.values) - slope) + tangent.rounding
        self.least_objective = self._least_misfit()
        # A quadratic that is nowhere negative, even beyond the bounds, allows a better bound.
        misfit = point.function
        everywhere = model.forward.affine and not model.feasible.bounded
        self._quadratic = misfit.quadratic and (misfit.never_negative or everywhere)
        above = point.misfit - self.least_objective
        self.slack = allowed_slack(self.tolerance, above, alpha * self.tv, self._quadratic)

    def bound(self, certificate: Certificate) -> float:
        above = self._misfit - self.least_objective
        bound = certificate.lower_bound(above, self.run.alpha, self._quadratic, self.defect)
        return self.least_objective + bound

    def zero_misfit(self) -> float:
        second, first = self.point.misfit_sizes()
        return ZERO_MISFIT * second + MISFIT_ROUNDING * first

    def _balance(self, constants: ConstantShifts) -> tuple[Tangent, float]:
        """A tangent whose sums over the components cost the proof nothing, and its slope."""
        run, problem, point = self.run, self.problem, self.point
        if not self.is_balanced:
            cost = problem.imbalance_cost
            shifted, slope, rounding = constants.balance(self)
            problem.take(run.supplies(shifted), rounding)
            if problem.imbalance_cost <= cost:
                return shifted, slope
            problem.take(self.q)
        return point.tangent, point.slope()

    def _least_misfit(self) -> float:
        # A linearised state need not be a state, so a linear misfit can be negative there.
        model, gradient = self.point.work.model, self.point.tangent.gradient
        if model.forward.affine or model.misfit.never_negative:
            return 0.0
        corner = model.feasible.project(np.where(gradient > 0, -np.inf, np.inf))
        moving = gradient != 0
        least = self.point.misfit + gradient[moving] @ (corner - self.values)[moving]
        return min(0.0, float(least)) if np.isfinite(least) else 0.0


class GapProver(Prover):
    """Tests a user's derivative where a run starts and ends, and the misfit's sign at the end."""

    def __init__(self, run: Run, first: Point) -> None:
        first.verify_derivative()
        self._run, self._constants = run, ConstantShifts(first)

    def examine(
        self, number: int, update: Update, regions: Partition, cut_regions: Partition
    ) -> Iterate:
        point = update.point
        if not point.work.model.declared_affine:  # The shifts' states change with the derivative.
            self._constants = ConstantShifts(point)
        iterate = GapIterate(self._run, number, update, regions, cut_regions)
        iterate.prepare(self._constants)
        return iterate

    def prove_at(self, iterate: Iterate, minimiser: Minimiser) -> None:
        update, slack = minimiser
        regions = update.point.work.model.feasible.partition(update.point.values)
        there = GapIterate(self._run, iterate.number, update, regions, regions)
        there.prepare(self._constants)
        certificate = there.problem.best_set(self._run.engine, 1 + slack)[0]
        iterate.proven = there.bound(certificate), there.problem.multipliers

    def conclude(self, last: Iterate, certificate: Certificate) -> None:
        if certificate.ratio > LOOSE_RATIO and last.point.work.model.forward.affine:
            _look_for_negative_misfit(last.point)
        last.point.verify_derivative()


def _look_for_negative_misfit(point: Point) -> None:
    """Search downhill. Far from the optimum, the bound relies on there being none."""
    model, values = point.work.model, point.values
    cells = slice(len(model.volumes))
    direction = np.zeros(len(values))
    direction[cells] = -point.tangent.gradient[cells] / model.volumes
    if not direction.any():
        return
    direction *= (np.abs(values).max() or 1.0) / np.abs(direction).max()
    slope, curvature = _derivatives_towards(point, model.feasible.project(values + direction))
    if slope < 0:
        length = -slope / curvature if curvature > 0 else 1 - 2 * point.misfit / slope
        _require_non_negative(point, model.feasible.project(values + length * direction))


def _linearised_state(point: Point, control: Floats) -> Floats:
    linearisation = point.linearisation
    return linearisation.states[0] + point.push_forward(control - linearisation.control)


@collective(cells=np.float64)
def _derivatives_towards(point: Point, control: Floats) -> tuple[float, float]:
    """The misfit's slope and curvature on the way to the linearised state of a control."""
    step = _linearised_state(point, control) - point.state
    slope, curvature = total(point.comm, [point.load @ step, point.hessian(step[None])[0] @ step])
    return slope, curvature


@collective(cells=np.float64)
def _require_non_negative(point: Point, control: Floats) -> None:
    state = _linearised_state(point, control)
    misfit_checks.non_negative(point.comm, point.work.model.misfit, state)
