"""The default step for a map that is not affine: one damped Newton step for each linearisation.

The regions are split along the cut, and a quadratic model of the misfit plus the true TV is
minimised over their values. If J does not fall there, the model is damped and minimised again.
The damping is weighted by volume. It replaces a line search, since a point part of the way along
a step would have merged no regions.

Further cuts on Gauss-Newton's model cost far less than a new linearisation, so the pieces come from
several. A step that falls short in a curved valley gets second-order corrections.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, one_by, sum_by
from ...optimality.certificate import Moves
from ...optimality.feasible_set import Partition
from ...subproblems.splitting import split, worthwhile_sides
from ..curvature import gauss_newton
from ..curvature.secants import Secants
from ..iterate import Iterate, Minimiser, Run
from ..starts import coarsened
from ..workspace import Point, Workspace
from .acceptance import RESOLUTION
from .least_squares import LeastSquaresModel
from .linearised_pursuit import LinearisedPursuit
from .quadratic_models import CellModel, DenseModel, QuadraticModel
from .quasi_newton import QuasiNewton
from .step import HandOver, Step, Stuck

_MAX_START_REGIONS = 2_000
#: Beyond this many regions the dense matrices, made anew in each iteration, take too long.
MAX_REGIONS = 6_000
# With a cost on the control, a model without matrices is faster beyond this many.
_FEW_REGIONS = 1_000
_MAX_TRIALS, _MAX_CORRECTIONS = 40, 5
# A step that gains this share of the predicted reduction of J needs no correction.
_GOOD = 0.8
# A correction is tried only if it promises this share of that reduction.
_WORTH_CORRECTING = 0.1
# A cut on the model that gains less than this share of all before it is the last.
_LEAST_GAIN = 0.03
# With whole states, such cuts pay while a dense minimisation costs less than a linearisation.
# So they are made for up to 600 pieces, or for one piece in ten cells if that is more.
_CHEAP_PIECES, _CELLS_PER_PIECE = 600, 10


class _Trial(NamedTuple):
    """A value for each piece, their point, and how far J is lower there than at the iterate."""

    values: Floats
    point: Point
    reduction: float


class LevenbergMarquardt(Step):
    """Keeps no states from one iteration to the next, since their derivative changes."""

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self._successor = QuasiNewton(work)
        self._last_reduction = 0.0  # So a restart from an answer can be certified at once.

    def simplify(self, values: Floats) -> Floats:
        self._last_reduction = np.inf
        if self.work.model.control_slice is not None:
            return values
        return coarsened(self.feasible, values, _MAX_START_REGIONS)

    def start(self, run: Run, values: Floats) -> Point:
        self._damping, self._secants = 0.0, Secants()
        self._use_newton = False  # As opposed to Gauss-Newton's model.
        self._reflection = 1.0  # See `QuadraticModel.minimise`.
        self._budget = 0.0  # See `curvature.on_regions`.
        self._ready: QuadraticModel | None = None  # The model that `minimiser` has built.
        self._controls = self.work.model.control_numbers()
        self._units = np.zeros(self._controls.max(initial=0) + 1)
        return self.work.evaluate(values)

    def try_harder(self) -> None:
        """J has become too flat to choose between the models, so pay for the true Hessian."""
        self._use_newton, self._budget = True, 4.0

    def minimiser(self, iterate: Iterate, cut: Moves) -> Minimiser | None:
        settled = self._last_reduction <= max(iterate.tolerance, RESOLUTION * iterate.objective)
        if not (settled and self.work.model.misfit.sum_of_squares):
            return None
        try:
            self._ready = self._model(iterate, cut, exactly=True)
        except HandOver:
            return None
        return self._ready.minimiser()

    def advance(self, iterate: Iterate, cut: Moves) -> Point:
        model, self._ready = self._ready or self._model(iterate, cut), None
        weights = sum_by(model.pieces.labels, self._weights(iterate), model.pieces.count)
        rounding, growth = RESOLUTION * iterate.objective, 2.0
        last_step = np.empty(0)
        for attempt in range(_MAX_TRIALS):
            damping = self._damping * weights
            reflection = self._reflection if self._use_newton else None
            proposal = model.minimise(damping, reflection)
            step = proposal.values - model.pieces.values
            linear = model.saved_tv(proposal.values) - float(model.gradient @ step)
            predicted = linear - proposal.used
            measurable = predicted > rounding
            trial = self._try(model, proposal.values)
            if trial is not None and measurable:
                trial = self._correct(model, trial, predicted, damping, reflection)
                # The next model is the one that would have done better here.
                curved = linear - trial.reduction
                miss = abs(curved - proposal.gauss_newton)
                self._use_newton = abs(curved - proposal.newton) < miss
            enough = 1e-4 * predicted if measurable else -rounding
            if trial is not None and trial.reduction >= enough:
                self._accept(model, trial, trial.reduction / predicted if measurable else 1.0)
                if attempt == 0 and predicted > 1e4 * rounding:
                    self.failure = ""  # The earlier failed solve no longer holds it back.
                return trial.point
            if not step.any() or np.array_equal(step, last_step):  # Damping changes nothing.
                break
            last_step = step
            # The damping that would have halved this step, had it been a Newton step.
            halving = max(predicted, proposal.used) / float(weights @ step**2)
            self._damping = max(growth * self._damping, (growth - 1) * halving)
            self._reflection, growth = 1.0, 2 * growth
        raise Stuck("stalled")

    def _try(self, model: QuadraticModel, values: Floats) -> _Trial | None:
        origin = model.iterate.point
        point = self.try_evaluate(values[model.pieces.labels], origin)
        if point is None:
            return None
        return _Trial(values, point, model.saved_tv(values) + origin.misfit - point.misfit)

    def _correct(
        self, model: QuadraticModel, trial: _Trial, predicted: float, damping: Floats,
        reflection: float | None,
    ) -> _Trial:  # fmt: skip
        """The best of a trial and its second-order corrections."""
        change = trial.values - model.pieces.values
        for _ in range(_MAX_CORRECTIONS):
            if trial.reduction > _GOOD * predicted:
                break
            correction = model.corrected(trial.point, trial.values, damping, reflection)
            if correction is None:
                break
            values, gain = correction
            if trial.reduction + gain < max(trial.reduction, 0.0) + _WORTH_CORRECTING * predicted:
                break
            # Corrections that do not shrink are beyond the reach of the iterate's derivative.
            last, change = change, values - trial.values
            if model.volumes @ change**2 > model.volumes @ last**2:
                break
            better = self._try(model, values)
            if better is None or better.reduction <= trial.reduction:
                break
            trial = better
        return trial

    def _accept(self, model: QuadraticModel, trial: _Trial, gain_ratio: float) -> None:
        """Nielsen's rule, given a step's actual reduction of J over the predicted one."""
        origin, self._last_reduction = model.iterate.point, trial.reduction
        if model.estimated:
            carried = gauss_newton.gradient_with_load(trial.point, origin)
            self._secants.add(trial.point.values - origin.values, carried - origin.tangent.gradient)
        self._damping *= max(1 / 3, 1 - (2 * min(gain_ratio, 1.0) - 1) ** 3)
        if gain_ratio > 1.1:  # With full reflection, the distance from a saddle only doubles.
            self._reflection = max(self._reflection / 4, 1 / 64)
        elif gain_ratio < 0.7:
            self._reflection = min(self._reflection * 4, 1.0)

    def _weights(self, iterate: Iterate) -> Floats:
        """Each node's share of the damping: its volume, times a factor for its control's unit.

        That factor is the squared L2 norm of the gradient with respect to that control, at the
        first iterate where it is not zero. The ground has no volume.
        """
        volumes, units = self.work.model.volumes, self._units
        if not units.all():
            gradient = iterate.point.tangent.gradient[: len(volumes)]
            norms = sum_by(self._controls, gradient**2 / volumes, len(units))
            units[units == 0] = norms[units == 0]
        factors = np.where(units > 0, units, units.max() or 1.0)
        return np.pad(factors[self._controls] * volumes, (0, len(iterate.values) - len(volumes)))

    def _model(self, iterate: Iterate, cut: Moves, exactly: bool = False) -> QuadraticModel:
        """A model over the pieces of the cut, or of several.

        ``exactly`` asks for the model that the proof needs: no split waits, and nothing is damped.
        """
        point, model, sides = iterate.point, self.work.model, cut.sides
        # With whole states an iteration solves for every region, so no split should have to wait.
        if model.sampled and not exactly:
            sides = worthwhile_sides(cut, iterate.regions)
        labels, parents = split(self.feasible, iterate.regions, sides)
        pieces = Partition(labels, iterate.regions.values[parents])
        costs = gauss_newton.cell_costs(point) if pieces.count > _FEW_REGIONS else None
        if costs is not None and not model.misfit.sum_of_squares:
            raise HandOver(self._successor)  # Conjugate gradients need a convex model.
        if costs is not None:
            return CellModel(iterate, costs)
        damping = (0.0 if exactly else self._damping) * self._weights(iterate)
        if gauss_newton.jacobian_pays(point, pieces.count):
            return self._from_jacobian(iterate, cut, pieces, damping, exactly)
        self._require_room(point, pieces.count)
        most = min(self._room(point), max(_CHEAP_PIECES, len(labels) / _CELLS_PER_PIECE))
        if model.control_slice is not None:
            most = min(most, _FEW_REGIONS)
        if exactly or model.sampled or not model.misfit.sum_of_squares or pieces.count > most:
            gram, rest = gauss_newton.on_regions(point, labels, pieces.count, self._budget)
            return DenseModel(iterate, pieces, gram, rest, self._secants, pieces.values)
        pursuit = LinearisedPursuit(iterate, pieces, damping)
        pursuit.pursue(_LEAST_GAIN, most)
        gram, rest = pursuit.basis.gram(), pursuit.basis.rest_of_hessian(pursuit.pieces.labels)
        return DenseModel(iterate, pursuit.pieces, gram, rest, self._secants, pursuit.guess)

    def _from_jacobian(
        self, iterate: Iterate, cut: Moves, first: Partition, damping: Floats, exactly: bool
    ) -> DenseModel:
        """The model from the Jacobian of the measurements, with which a cut costs no solve."""
        point, jacobian = iterate.point, gauss_newton.jacobian(iterate.point)
        pursuit = LeastSquaresModel(iterate, jacobian, damping)
        guess = pursuit.pursue(cut, 0.0 if exactly else _LEAST_GAIN)
        found = self.feasible.partition(guess)
        labels, count = self.feasible.graph.pieces(
            found.count * first.labels.astype(float) + found.labels
        )
        self._require_room(point, count)
        if point.linearisation.second_order_cost(count) <= self._budget:
            gram, rest = gauss_newton.on_regions(point, labels, count, self._budget)
        else:
            with self.work.phase("gram"):
                gram, rest = jacobian.on_regions(labels, count).gram(), None
        pieces = Partition(labels, one_by(labels, iterate.values, count))
        return DenseModel(iterate, pieces, gram, rest, self._secants, one_by(labels, guess, count))

    def _room(self, point: Point) -> float:
        """About how many pieces a dense model may have."""
        return min(MAX_REGIONS, self.work.room_for(point.state), self.work.dense_room)

    def _require_room(self, point: Point, count: int) -> None:
        if count > self._room(point):
            raise HandOver(self._successor)
