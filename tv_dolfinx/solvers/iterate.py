"""An iterate, with all that is needed to bound min J from a cut at it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from ..graph.maxflow import Engine
from ..optimality.certificate import Certificate, CutProblem, allowed_slack
from ..optimality.feasible_set import Partition
from ..optimality.tolerances import SUM_ROUNDING, UNSEEN_SUM_ROUNDING
from ..parallel.sharing import total
from ..parallel.team import collective
from . import misfit_checks
from .constants import ConstantShifts
from .workspace import Point, Tangent


@dataclass(frozen=True)
class Run:
    """What stays fixed during one call of `FCGCG.solve`.

    Attributes:
        engine: Makes the cuts on the graph of the feasible set.
        alpha: The weight of that graph's TV in J.
    """

    engine: Engine
    alpha: float
    rtol: float
    atol: float = 0.0

    def tolerance(self, objective: float) -> float:
        """The gap at which the run has converged."""
        return max(self.atol, self.rtol * objective)

    def supplies(self, tangent: Tangent) -> Floats:
        """The vector q of the cuts: the misfit's negative gradient over alpha."""
        return tangent.gradient / -self.alpha


class Iterate:
    """A point whose gradient has been turned into a cut problem. It lives on the root.

    Args:
        run: The run.
        number: The number of updates before it.
        point: The control, with its state.
        regions: The connected sets on which the control is constant.
        cut_regions: The sets that are cut, each by itself. They are usually ``regions``.
        constants: Balances the gradient, if the proof needs that.

    Attributes:
        values: The control at each node.
        q: See `Run.supplies`.
        tv: The control's TV, with any L1 cost.
        objective: J.
        problem: The cut problem; see `optimality.certificate`.
        slack: A cut with capacities ``1 + slack`` that finds no set proves convergence.
        least_misfit: A number that the misfit is not below, for any admissible control.
        defect: What inexact states and adjoints may hide, in units of J. The gap includes it.
        unbalanced: Whether the gradient's sums over the components alone prevent a proof.
    """

    def __init__(
        self, run: Run, number: int, point: Point, regions: Partition, cut_regions: Partition,
        constants: ConstantShifts,
    ) -> None:  # fmt: skip
        model = point.work.model
        self.run, self.number, self.point, self.regions = run, number, point, regions
        self.values, self.q = point.values, run.supplies(point.tangent)
        self.problem = CutProblem(model.feasible, cut_regions, self.q)
        self.tv = self.problem.variation
        if cut_regions is not regions:
            self.tv = model.feasible.graph.total_variation(self.values)
        penalty = run.alpha * self.tv
        self.objective = point.misfit + penalty
        self.tolerance = run.tolerance(self.objective)

        self._tangent = tangent = self._balance(constants)
        lost = run.alpha * self.problem.imbalance_cost + point.misfit - tangent.misfit
        self.unbalanced = lost > self.tolerance
        self.defect = abs(float(tangent.gradient @ self.values) - tangent.slope) + tangent.rounding
        self.least_misfit = self._least_misfit()
        # A quadratic that is nowhere negative, even beyond the bounds, allows a better bound.
        misfit = model.misfit
        self._quadratic = misfit.quadratic and (misfit.sum_of_squares or not model.feasible.bounded)
        above = point.misfit - self.least_misfit
        self.slack = allowed_slack(self.tolerance, above, penalty, self._quadratic)

    @property
    def limited_by_rounding(self) -> bool:
        """Whether the defect takes a noticeable part of the tolerance."""
        return self.defect > 0.1 * self.tolerance

    def best_certificate(self) -> Certificate:
        """A better certificate than one cut gives, at the price of several."""
        return self.problem.best_set(self.run.engine, 1 + self.slack)[0]

    def lower_bound(self, certificate: Certificate) -> float:
        """A number that min J is not below; for a nonlinear map, that of its linearisation."""
        above = self._tangent.misfit - self.least_misfit
        bound = certificate.lower_bound(above, self.run.alpha, self._quadratic, self.defect)
        return self.least_misfit + bound

    def require_non_negative_misfit(self) -> None:
        """Look downhill for a negative misfit. A loose certificate relies on there being none."""
        model, point, values = self.point.work.model, self.point, self.values
        cells = slice(len(model.volumes))
        direction = np.zeros(len(values))
        direction[cells] = -point.tangent.gradient[cells] / model.volumes
        if self.least_misfit < 0 or not direction.any():
            return
        direction *= (np.abs(values).max() or 1.0) / np.abs(direction).max()
        slope, curvature = _derivatives_towards(point, model.feasible.project(values + direction))
        if slope < 0:
            length = -slope / curvature if curvature > 0 else 1 - 2 * point.misfit / slope
            _require_non_negative(point, model.feasible.project(values + length * direction))

    def _balance(self, constants: ConstantShifts) -> Tangent:
        """The tangent for the proof: one whose sums over the components cost it nothing."""
        run, problem, cost = self.run, self.problem, self.problem.imbalance_cost
        if cost <= 0.05 * self.tolerance / run.alpha:
            return self.point.tangent
        sums = -run.alpha * problem.imbalances
        shifted, unseen = constants.balance(self.point, sums, problem.floating, self.objective)
        rounding = np.where(unseen, UNSEEN_SUM_ROUNDING, SUM_ROUNDING) * problem.sizes
        problem.take(run.supplies(shifted), rounding)
        if problem.imbalance_cost <= cost:
            return shifted
        problem.take(self.q)
        return self.point.tangent

    def _least_misfit(self) -> float:
        # A linearised state need not be a state, so a linear misfit can be negative there.
        model, gradient = self.point.work.model, self.point.tangent.gradient
        if model.forward.affine or model.misfit.sum_of_squares:
            return 0.0
        corner = model.feasible.project(np.where(gradient > 0, -np.inf, np.inf))
        moving = gradient != 0
        least = self.point.misfit + gradient[moving] @ (corner - self.values)[moving]
        return min(0.0, float(least)) if np.isfinite(least) else 0.0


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
