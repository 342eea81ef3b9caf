"""A step from the misfit's values and gradients alone: proximal L-BFGS on the pieces of a cut.

The regions are split along the cut, and the BFGS model plus the true TV is minimised over the
values of the pieces. If J does not fall there, the model learns from that point too, is damped,
and is minimised again. No region costs a solve.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import MisfitError
from ...optimality.certificate import Moves
from ...optimality.pieces import Pieces
from ...subproblems.front_end import minimise
from ...subproblems.hessians import LowRankHessian
from ...subproblems.quadratic import Accuracy, Minimum, QuadraticModel
from ...subproblems.splitting import split
from .. import choice
from ..curvature.bfgs import LimitedMemory
from ..iterate import Iterate, Run, Update
from ..workspace import Point, Workspace
from .acceptance import Damping
from .step import Step, no_step

# The share of J that may be its own error, in double and in single precision.
_UNRESOLVED, _UNRESOLVED_SINGLE = 1e-10, 1e-6
_MAX_TRIALS = 12
# With an exact gradient few of those late steps fail before the cuts find half as much. So many
# show that it is noise.
_MAX_LATE_FAILURES = 15


class QuasiNewton(Step):
    """Pairs the limited-memory BFGS model with damping."""

    patience = 30  # Neither J nor the gap falls in every late iteration.

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self._memory = LimitedMemory(work)

    def start(self, run: Run, start: Minimum) -> Update:
        self._damping, self._late_failures, self._is_first = Damping(), 0, True
        self._best_cut = self._least_predicted = np.inf
        return super().start(run, start)

    def advance(self, iterate: Iterate, cut: Moves) -> Update:
        if self._is_first:
            self._memory.restart(iterate.point, iterate.scale)
            self._is_first = False
        if 0 < cut.gain.max() < self._best_cut / 2:
            self._best_cut, self._late_failures = cut.gain.max(), 0
        alpha, origin = iterate.run.alpha, iterate.point
        pieces = split(self.feasible, iterate.regions, cut.sides)
        tangent = iterate.run.model_at(origin).on(pieces)
        for attempt in range(_MAX_TRIALS):
            model, minimum = self._minimise(iterate, pieces, tangent)
            step = minimum.values - model.origin
            if not step.any():
                break
            slope = alpha * float(model.gradient @ step)
            curvature = alpha * float(step @ model.product(step))
            saved_tv = alpha * model.saved_tv(minimum)
            predicted = saved_tv - slope - curvature / 2
            point = self.try_evaluate(pieces.expanded(minimum.values), origin)
            learnt = False
            if point is not None and point.has_gradient():
                reduction, nearly_quadratic = _reduction(iterate, point, slope, predicted)
                actual = saved_tv + reduction
                accepted = actual > max(1e-4 * predicted, 0.0)
                # Where the misfit is far from quadratic, a step that failed would mislead.
                learnt = (accepted or nearly_quadratic) and self._memory.add(origin, point)
                if accepted:
                    self._damping.reduce(0.1 if actual > 0.25 * predicted else 0.5)
                    if not cut.gain.any():
                        self._note_progress(predicted)
                    if not learnt:
                        self._memory.soften()
                    if attempt == 0:
                        self.failure = ""
                    return Update(point, minimum.multipliers)
            if predicted <= _noise(iterate):
                self._late_failures += 1
                if self._late_failures > _MAX_LATE_FAILURES:
                    break
            if attempt or not learnt:
                size = alpha * float(model.mass @ step**2)
                if not size:  # The step is too short for floating point.
                    break
                self._damping.increase(max(predicted, curvature), size)
        return no_step(iterate, minimum.multipliers)

    def _note_progress(self, predicted: float) -> None:
        """Once the cuts find nothing, only the shrinking of undamped steps shows progress."""
        if self._damping.value < 1e-3 and 0 < predicted < self._least_predicted / 100:
            self._least_predicted, self._late_failures = predicted, 0

    def _minimise(
        self, iterate: Iterate, pieces: Pieces, tangent: QuadraticModel
    ) -> tuple[QuadraticModel, Minimum]:
        """The BFGS model with the gradient of ``tangent``, and its minimum once it is damped."""
        alpha, count = iterate.run.alpha, len(tangent.origin)
        while True:
            with self.work.phase("gram"):
                diagonal, added, removed = self._memory.on_regions(pieces.labels, count)
            with self.minimising(iterate.run):
                mass, root = diagonal / alpha, np.sqrt(alpha)
                hessian = LowRankHessian(added / root, removed / root, mass, choice.DENSE_LOW_RANK)
                model = replace(tangent, hessian=hessian, mass=mass)
                damped = model.damped(self._damping.value * mass)
                try:
                    accuracy = Accuracy(iterate.slack, 1e-4)
                    return model, minimise(damped, iterate.multipliers, accuracy)
                except (MisfitError, np.linalg.LinAlgError):  # The model is not definite.
                    if not len(added):
                        raise
            self._memory.forget_half()


def _noise(iterate: Iterate) -> float:
    """A reduction that may be lost in J's error, while the gradient still has digits.

    It is then computed from the gradients, as in Hager and Zhang's line search. A run to a loose
    tolerance allows for single precision.
    """
    limits = _UNRESOLVED * iterate.scale, _UNRESOLVED_SINGLE * iterate.scale
    return float(np.clip(1e-3 * iterate.tolerance, *limits))


def _reduction(
    iterate: Iterate, point: Point, slope: float, predicted: float
) -> tuple[float, bool]:
    """By how much the misfit is lower at a trial point, and whether it is about quadratic between.

    ``slope`` is the misfit's along the step, and ``predicted`` the model's reduction of J.
    """
    origin, noise = iterate.point, _noise(iterate)
    end_slope = float(point.tangent.gradient @ (point.values - origin.values))
    reduction, trapezoid = origin.misfit - point.misfit, -(slope + end_slope) / 2
    if predicted <= noise and abs(reduction - trapezoid) <= 10 * noise:
        return trapezoid, True
    return reduction, abs(reduction - trapezoid) <= 0.1 * abs(end_slope - slope)
