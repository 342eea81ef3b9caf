"""The default step for a map that is not affine: one damped Newton step for each linearisation.

The regions are split along the cut, and a quadratic model of the misfit plus the true TV is
minimised over their values. If J does not fall there, the model is damped and minimised again.
The damping is weighted by the size of the gradient in each cell.

Further cuts on Gauss-Newton's model cost far less than a new linearisation, so the pieces come from
several. A step that falls short in a curved valley gets second-order corrections.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, sum_by
from ...optimality.certificate import Moves
from ...subproblems.pursuit import Descent, pursue
from ...subproblems.quadratic import Accuracy, Minimum
from .. import choice
from ..curvature import gauss_newton
from ..curvature.secants import Secants
from ..iterate import Iterate, Minimiser, Run, Update
from ..workspace import Point, Workspace
from .acceptance import RESOLUTION, Damping, refined
from .linearised import LARGE_GAIN, LEAST_GAIN, linearised_minimiser
from .newton_model import NewtonModel
from .quasi_newton import QuasiNewton
from .step import HandOver, Step, no_step

_MAX_TRIALS, _MAX_CORRECTIONS = 40, 5
# A step that gains this share of the predicted reduction of J needs no correction.
_GOOD = 0.8
# A correction is tried only if it promises this share of that reduction.
_WORTH_CORRECTING = 0.1
# This share of the damping goes by volume, so that no cell is without any.
_BY_VOLUME = 0.01


class _Trial(NamedTuple):
    """A model's minimum, its point, and how far J over alpha is lower than at the iterate."""

    minimum: Minimum
    point: Point
    reduction: float


@dataclass
class _Plan:
    """What the proof and the step share at one iterate.

    Attributes:
        iterate: The iterate.
        problem: The linearised problem, or None if there is no room for it.
        descent: Where cut pursuit has got to on that, if it has been made.
        gain: About how far J can fall in the linearised problem.
        is_exact: Whether its minimiser has been sought.
        minimiser: That minimiser, if it has been found.
    """

    iterate: Iterate
    problem: choice.Linearised | None
    descent: Descent | None
    gain: float
    is_exact: bool = False
    minimiser: Update | None = None


class LevenbergMarquardt(Step):
    """Keeps no states from one iteration to the next, since their derivative changes."""

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self._successor = QuasiNewton(work)
        if work.model.control_slice is None:
            self.max_start_regions = choice.MAX_NONLINEAR_START_REGIONS

    def start(self, run: Run, start: Minimum) -> Update:
        self._damping, self._secants = Damping(), Secants()
        self._last_reduction = 0.0  # So a restart from an answer can be certified at once.
        self._plan: _Plan | None = None
        self._use_newton = False  # As opposed to Gauss-Newton's model.
        self._reflection = 1.0  # See `NewtonModel.minimise`.
        self._budget = 0.0  # See `NewtonModel.complete`.
        self._units = np.zeros(self.work.node_controls.max() + 1)
        return super().start(run, start)

    def try_harder(self) -> None:
        """J has become too flat to choose between the models, so pay for the true Hessian."""
        self._use_newton, self._budget = True, 4.0

    def minimiser(self, iterate: Iterate, cut: Moves, is_last: bool) -> Minimiser | None:
        if not self.work.model.misfit.never_negative:
            return None
        plan = self._plan_for(iterate, cut)
        if plan.problem is None or plan.is_exact:
            return None
        worthwhile = (plan.problem.is_cheap or is_last) and plan.gain < LARGE_GAIN * iterate.scale
        is_near = plan.gain <= max(iterate.tolerance, RESOLUTION * iterate.objective)
        if not (worthwhile or is_near):
            return None
        with self.minimising(iterate.run):
            found = linearised_minimiser(iterate, plan.problem, plan.descent)
        plan.is_exact = True
        if found is None:
            return None
        plan.minimiser = found[0].update
        if is_near or not self._damping.value:  # The step may as well start from there.
            plan.descent = found[1]
        return found[0]

    def _plan_for(self, iterate: Iterate, cut: Moves) -> _Plan:
        """Linearise at an iterate and cut on the damped model, unless that has been done."""
        if self._plan is not None and self._plan.iterate is iterate:
            return self._plan
        self._plan = None  # Its states make room for the new ones.
        with self.minimising(iterate.run):
            problem = choice.linearised(iterate, cut)
            plan = self._plan = _Plan(iterate, problem, None, self._last_reduction)
            if problem is not None and problem.pursuit.max_cuts:
                damped = problem.pursuit.model.damped(self._damping.value * self._weights(iterate))
                pursuit, accuracy = (
                    problem.pursuit._replace(model=damped),
                    Accuracy(iterate.slack, LEAST_GAIN),
                )
                plan.descent = pursue(pursuit, iterate.multipliers, accuracy)
                plan.gain = iterate.run.alpha * plan.descent.decrease
        return plan

    def advance(self, iterate: Iterate, cut: Moves) -> Update:
        run, plan, weights = iterate.run, self._plan_for(iterate, cut), self._weights(iterate)
        if plan.problem is None:
            raise HandOver(self._successor)
        if plan.minimiser and not (plan.minimiser.point.function.quadratic or self._damping.value):
            # The models below only reweight a robust loss, which the minimiser has taken exactly.
            point = self.try_evaluate(plan.minimiser.point.values, iterate.point)
            predicted = iterate.objective - run.objective(plan.minimiser.point)
            if (
                point
                and iterate.objective - run.objective(point)
                > _GOOD * predicted
                > iterate.tolerance / 10
            ):
                return Update(point, plan.minimiser.multipliers)
        accuracy = Accuracy(iterate.slack, 0.0 if plan.gain <= iterate.tolerance else LEAST_GAIN)
        with self.minimising(run):
            model = NewtonModel(iterate, plan.problem, plan.descent, accuracy)
            model.complete(self._secants, weights, self._budget)
            minimum, trial = self._search(model, model.pieces.summed(weights))
        if trial is None:
            return no_step(iterate, minimum.multipliers)
        descent = Descent(model.pieces, model.model, trial.minimum)
        return refined(run, trial.point, descent, iterate.objective)

    def _search(self, model: NewtonModel, weights: Floats) -> tuple[Minimum, _Trial | None]:
        """Damp the model until J falls. Gives its last minimum, and the accepted trial if any."""
        rounding = RESOLUTION * model.iterate.objective / model.iterate.run.alpha
        last_step = np.empty(0)
        for attempt in range(_MAX_TRIALS):
            damping = self._damping.value * weights
            reflection = self._reflection if self._use_newton else None
            proposal = model.minimise(damping, reflection)
            step = proposal.minimum.values - model.model.origin
            linear = model.model.saved_tv(proposal.minimum) - float(model.model.gradient @ step)
            predicted = linear - proposal.used
            measurable = predicted > rounding
            trial = self._try(model, proposal.minimum)
            if trial is not None and measurable:
                trial = self._correct(model, trial, predicted, damping, reflection)
                # The next model is the one that would have done better here.
                curved = linear - trial.reduction
                miss = abs(curved - proposal.gauss_newton)
                self._use_newton = abs(curved - proposal.newton) < miss
            enough = 1e-4 * predicted if measurable else -rounding
            if trial is not None and trial.reduction >= enough:
                self._accept(model, trial, trial.reduction / predicted if measurable else 1.0)
                if model.estimated and measurable:  # The estimate may have missed some curvature.
                    size = float(weights @ (trial.minimum.values - model.model.origin) ** 2)
                    self._damping.make_up_for(predicted - trial.reduction, size)
                if attempt == 0 and predicted > 1e4 * rounding:
                    self.failure = ""  # The earlier failed solve no longer holds it back.
                return proposal.minimum, trial
            if not step.any() or np.array_equal(step, last_step):  # Damping changes nothing.
                break
            last_step, self._reflection = step, 1.0
            self._damping.increase(max(predicted, proposal.used), float(weights @ step**2))
        return proposal.minimum, None

    def _try(self, model: NewtonModel, minimum: Minimum) -> _Trial | None:
        origin, alpha = model.iterate.point, model.iterate.run.alpha
        point = self.try_evaluate(model.pieces.expanded(minimum.values), origin)
        if point is None:
            return None
        reduction = model.model.saved_tv(minimum) + (origin.misfit - point.misfit) / alpha
        return _Trial(minimum, point, reduction)

    def _correct(
        self,
        model: NewtonModel,
        trial: _Trial,
        predicted: float,
        damping: Floats,
        reflection: float | None,
    ) -> _Trial:
        """The best of a trial and its second-order corrections."""
        change = trial.minimum.values - model.model.origin
        for _ in range(_MAX_CORRECTIONS):
            if trial.reduction > _GOOD * predicted:
                break
            minimum, gain = model.corrected(trial.point, trial.minimum, damping, reflection)
            if trial.reduction + gain < max(trial.reduction, 0.0) + _WORTH_CORRECTING * predicted:
                break
            # Corrections that do not shrink are beyond the reach of the iterate's derivative.
            weights = model.pieces.summed(self._weights(model.iterate))
            last, change = change, minimum.values - trial.minimum.values
            if weights @ change**2 > weights @ last**2:
                break
            better = self._try(model, minimum)
            if better is None or better.reduction <= trial.reduction:
                break
            trial = better
        return trial

    def _accept(self, model: NewtonModel, trial: _Trial, gain_ratio: float) -> None:
        """Nielsen's rule, given a step's actual reduction of J over the predicted one."""
        origin, self._last_reduction = (
            model.iterate.point,
            model.iterate.run.alpha * trial.reduction,
        )
        if model.estimated:
            carried = gauss_newton.gradient_with_load(trial.point, origin)
            self._secants.add(trial.point.values - origin.values, carried - origin.tangent.gradient)
        self._damping.reduce(max(1 / 3, 1 - (2 * min(gain_ratio, 1.0) - 1) ** 3))
        if gain_ratio > 1.1:  # With full reflection, the distance from a saddle only doubles.
            self._reflection = max(self._reflection / 4, 1 / 64)
        elif gain_ratio < 0.7:
            self._reflection = min(self._reflection * 4, 1.0)

    def _weights(self, iterate: Iterate) -> Floats:
        """Each node's share of the damping. The ground has none.

        What Gauss-Newton's model leaves out in a cell grows with the residuals and with the cell's
        effect on them, as its gradient does. On a graded mesh its volume says nothing about that.

        Each control has a factor for its unit. That is the squared L2 norm of the gradient with
        respect to that control, at the first iterate where it is not zero.
        """
        volumes, units = self.work.model.volumes, self._units
        controls = self.work.node_controls[: len(volumes)]
        sizes = np.abs(iterate.point.tangent.gradient[: len(volumes)])
        norms, sums, measures = (
            sum_by(controls, values, len(units)) for values in (sizes**2 / volumes, sizes, volumes)
        )
        units[units == 0] = norms[units == 0]
        means = sums[controls] / measures[controls]
        shares = np.divide(sizes, means, out=volumes.copy(), where=means > 0)
        weights = np.where(units > 0, units, units.max() or 1.0)[controls]
        weights *= (1 - _BY_VOLUME) * shares + _BY_VOLUME * volumes
        return np.pad(weights, (0, len(iterate.values) - len(volumes)))
