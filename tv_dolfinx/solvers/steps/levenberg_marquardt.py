"""The default step for a map that is not affine: one damped Newton step for each cut.

The regions are split along the cut, and a quadratic model of the misfit plus the true TV is
minimised over their values. If J does not fall there, the model is damped and minimised again.
The damping is weighted by volume. It replaces a line search, since a point part of the way along
a step would have merged no regions.
"""

from __future__ import annotations

from ...core.arrays import Floats
from ...optimality.certificate import Moves
from ...optimality.feasible_set import Partition
from .. import curvature
from ..iterate import Iterate, Run
from ..starts import coarsened
from ..workspace import Point
from .newton import RESOLUTION
from .quadratic_models import CellModel, DenseModel, QuadraticModel
from .secants import Secants
from .splitting import split, worthwhile_sides
from .step import Step, Stuck

_MAX_START_REGIONS = 2_000
#: Beyond this many regions the dense matrices, made anew in each iteration, take too long.
MAX_REGIONS = 6_000
# With a cost on the control, a model without matrices is faster beyond this many.
_FEW_REGIONS = 300
_MAX_TRIALS = 40


class LevenbergMarquardt(Step):
    """Keeps no states from one iteration to the next, since their derivative changes."""

    def simplify(self, values: Floats) -> Floats:
        if self.work.model.control_slice is not None:
            return values
        return coarsened(self.feasible, values, _MAX_START_REGIONS)

    def start(self, run: Run, values: Floats) -> Point:
        self._damping, self._secants = 0.0, Secants()
        self._use_newton = False  # As opposed to Gauss-Newton's model.
        self._reflection = 1.0  # See `QuadraticModel.minimise`.
        self._budget = 0.0  # See `curvature.on_regions`.
        return self.work.evaluate(values)

    def try_harder(self) -> None:
        """J has become too flat to choose between the models, so pay for the true Hessian."""
        self._use_newton, self._budget = True, 4.0

    def advance(self, iterate: Iterate, cut: Moves) -> Point:
        model, origin, alpha = self._model(iterate, cut), iterate.point, iterate.run.alpha
        labels, variation = model.pieces.labels, model.feasible.graph.total_variation
        rounding, growth = RESOLUTION * iterate.objective, 2.0
        for attempt in range(_MAX_TRIALS):
            reflection = self._reflection if self._use_newton else None
            proposal = model.minimise(self._damping * model.volumes, reflection)
            step = proposal.values - model.pieces.values
            slope = float(model.gradient @ step)
            saved_tv = alpha * (variation(model.pieces.values) - variation(proposal.values))
            predicted = saved_tv - slope - proposal.used
            point = self.try_evaluate(proposal.values[labels], origin)
            if point is not None:
                actual = saved_tv + origin.misfit - point.misfit
                measurable = predicted > rounding
                if measurable:  # The next model is the one that would have done better here.
                    true = point.misfit - origin.misfit - slope
                    miss = abs(true - proposal.gauss_newton)
                    self._use_newton = abs(true - proposal.newton) < miss
                if actual > 1e-4 * predicted or (not measurable and actual >= -rounding):
                    self._adapt(actual / predicted if measurable else 1.0)
                    if attempt == 0 and predicted > 1e4 * rounding:
                        self.failure = ""  # The run has got clear of it.
                    if model.estimated:
                        carried = curvature.gradient_with_load(point, origin)
                        self._secants.add(step[labels], carried - origin.tangent.gradient)
                    return point
            if not step.any():
                break
            # The damping that would have halved this step, had it been a Newton step.
            halving = max(predicted, proposal.used) / float(model.volumes @ step**2)
            self._damping = max(growth * self._damping, (growth - 1) * halving)
            self._reflection, growth = 1.0, 2 * growth
        raise Stuck("stalled")

    def _model(self, iterate: Iterate, cut: Moves) -> QuadraticModel:
        regions, sides = iterate.regions, cut.sides
        # With whole states an iteration solves for every region, so no split should have to wait.
        if self.work.model.sampled:
            sides = worthwhile_sides(cut, regions)
        labels, parents = split(self.feasible, regions, sides)
        pieces = Partition(labels, regions.values[parents])
        costs = curvature.cell_costs(iterate.point) if pieces.count > _FEW_REGIONS else None
        if costs is not None:
            return CellModel(iterate, costs)
        if pieces.count > min(MAX_REGIONS, self.work.room_for(iterate.point.state)):
            raise Stuck("too many regions")
        return DenseModel(iterate, pieces, self._secants, self._budget)

    def _adapt(self, gain_ratio: float) -> None:
        """Nielsen's rule, given a step's actual reduction of J over the predicted one."""
        self._damping *= max(0.1, 1 - (2 * min(gain_ratio, 1.0) - 1) ** 3)
        if gain_ratio > 1.1:  # Near a saddle point, steps would merely double.
            self._reflection = max(self._reflection / 4, 1 / 64)
        elif gain_ratio < 0.7:
            self._reflection = min(self._reflection * 4, 1.0)
