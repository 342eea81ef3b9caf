"""A step from the misfit's values and gradients alone: proximal L-BFGS on the pieces of a cut.

The regions are split along the cut, and the BFGS model plus the true TV is minimised over the
values of the pieces. If J does not fall there, the model learns from that point too, is damped,
and is minimised again. No region costs a solve.
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats, one_by
from ...errors import MisfitError, SolverError
from ...optimality.certificate import Moves
from ...optimality.feasible_set import Partition
from ...subproblems.low_rank import LowRankHessian
from ...subproblems.region_problem import RegionProblem, inner_slack
from ..curvature.bfgs import LimitedMemory
from ..iterate import Iterate, Run
from ..workspace import Point, Workspace
from .step import Step, Stuck

# A reduction below this share of J may be lost in J's own error, while the gradient still has
# digits. It is then computed from the gradients, as in Hager and Zhang's line search.
_UNRESOLVED = 1e-10
_MAX_TRIALS = 12
# With an exact gradient few of those late steps fail. So many recent ones show that it is noise.
_MAX_LATE_FAILURES = 6


class QuasiNewton(Step):
    """See the module's description."""

    patience = 30  # Neither J nor the gap falls in every late iteration.

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self._memory = LimitedMemory(work)

    def start(self, run: Run, values: Floats) -> Point:
        self._damping = self._late_failures = 0.0
        self._is_first = True
        return self.work.evaluate(values)

    def advance(self, iterate: Iterate, cut: Moves) -> Point:
        if self._is_first:
            self._memory.restart(iterate.point, iterate.scale)
            self._is_first = False
        labels, count = self.feasible.graph.pieces(3 * iterate.regions.labels + cut.sides)
        pieces = Partition(labels, one_by(labels, iterate.values, count))
        small = self.feasible.quotient(labels, count)
        problem = RegionProblem(small, labels, count, iterate.q, inner_slack(iterate.slack))
        alpha, origin, growth = iterate.run.alpha, iterate.point, 2.0
        for attempt in range(_MAX_TRIALS):
            values, diagonal, curvature = self._minimise(problem, pieces, alpha)
            step = values - pieces.values
            if not step.any():
                break
            slope = alpha * float(problem.gradient @ step)
            saved_tv = -alpha * small.penalty_change(pieces.values, values)
            predicted = saved_tv - slope - curvature / 2
            point = self.try_evaluate(values[labels], origin)
            learnt = False
            if point is not None and self._has_gradient(point):
                reduction, nearly_quadratic = _reduction(iterate, point, slope, predicted)
                actual = saved_tv + reduction
                accepted = actual > max(1e-4 * predicted, 0.0)
                # Where the misfit is far from quadratic, a step that failed would mislead.
                learnt = (accepted or nearly_quadratic) and self._memory.add(origin, point)
                if accepted:
                    self._damping *= 0.1 if actual > 0.25 * predicted else 0.5
                    self._late_failures *= 0.9
                    if not learnt:
                        self._memory.soften()
                    if attempt == 0:
                        self.failure = ""
                    return point
            if predicted <= _UNRESOLVED * iterate.scale:
                self._late_failures += 1
                if self._late_failures > _MAX_LATE_FAILURES:
                    break
            if attempt or not learnt:
                # The damping that would have halved this step, had it been a Newton step.
                halving = max(predicted, curvature) / float(diagonal @ step**2)
                self._damping = max(growth * self._damping, (growth - 1) * halving)
                growth *= 2
        raise Stuck("stalled")

    def _minimise(
        self, problem: RegionProblem, pieces: Partition, alpha: float
    ) -> tuple[Floats, Floats, float]:
        """The damped model's minimiser, the model's diagonal, and its curvature along the step."""
        while True:
            with self.work.phase("gram"):
                diagonal, added, removed = self._memory.on_regions(pieces.labels, pieces.count)
            with self.work.phase("dense"):
                root = np.sqrt(alpha)
                hessian = LowRankHessian(diagonal / alpha, added / root, removed / root)
                try:
                    damping = self._damping * diagonal / alpha
                    values = hessian.minimise(problem, pieces.values, damping)
                    return values, diagonal, alpha * hessian.curvature(values - pieces.values)
                except (MisfitError, np.linalg.LinAlgError):  # The model is not definite.
                    if not len(added):
                        raise
            self._memory.forget_half()

    def _has_gradient(self, point: Point) -> bool:
        try:
            return bool(np.isfinite(point.tangent.gradient).all())
        except SolverError as error:
            self.failure = str(error)
            return False


def _reduction(
    iterate: Iterate, point: Point, slope: float, predicted: float
) -> tuple[float, bool]:
    """By how much the misfit is lower at a trial point, and whether it is about quadratic between.

    ``slope`` is the misfit's along the step, and ``predicted`` the model's reduction of J.
    """
    origin, noise = iterate.point, _UNRESOLVED * iterate.scale
    end_slope = float(point.tangent.gradient @ (point.values - origin.values))
    reduction, trapezoid = origin.misfit - point.misfit, -(slope + end_slope) / 2
    if predicted <= noise and abs(reduction - trapezoid) <= 10 * noise:
        return trapezoid, True
    return reduction, abs(reduction - trapezoid) <= 0.1 * abs(end_slope - slope)
