"""The default method for a map that is not affine: one damped Newton step for each cut."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...graph.arrays import Floats
from ...optimality.certificate import CutProblem
from ...optimality.domain import Partition
from ...optimality.dual_newton import DualNewton, largest_rate
from ..costs import Costs
from ..monitor import Monitor
from ..workspace import Evaluation
from .base import Method, coarsened
from .cut_pursuit import URGENT, divide
from .damping import DampedSteps, DenseQuadratic, Quadratic

_MAX_START_REGIONS = 2_000
#: Beyond this many regions the dense matrices, made anew in each iteration, take too long.
MAX_REGIONS = 6_000
# With a cost on the control, a model without matrices is faster beyond this many.
_FEW_REGIONS = 300


class LevenbergMarquardt(Method):
    """Keeps no states from one iteration to the next, since the sensitivities move."""

    def _start(self, values: Floats) -> None:
        self.values = values
        if self.work.model.forward.control_slice is None:
            self.values = coarsened(self.domain, values, _MAX_START_REGIONS).expand()

    def run(self, monitor: Monitor) -> None:
        steps = DampedSteps(monitor.trials)
        point = steps.start(self.values)
        # Where whole states are seen, an iteration solves for every region: too dear to wait for.
        least = URGENT if self.work.model.forward.sampled else 0.0
        while True:
            regions = self.domain.partition(self.values)
            problem = CutProblem(self.domain, regions, monitor.supplies(point))
            slack = monitor.offer(self.values, point, problem, problem.variation)
            cut, certificate = problem.cut(self.engine, 1 + slack)
            tighten = partial(problem.tighten, self.engine, 1 + slack)
            if monitor.stops(certificate, regions.count, tighten):
                break
            if monitor.faltering:
                steps.insist()
            urgent = cut.gain >= least * cut.gain.max()
            labels, parents = divide(self.domain, regions, cut.sides * urgent.take(regions.labels))
            pieces = Partition(labels, regions.values[parents])
            model = self._model(monitor, steps, point, pieces, max(slack / 4, 1e-13))
            moved = None if model is None else steps.take(monitor.alpha, model)
            if model is None or moved is None:
                monitor.give_up("stalled" if model else "too many regions", tighten())
                break
            self.values, point = moved[0][model.labels], moved[1]
        monitor.trials.verify()

    def _model(
        self,
        monitor: Monitor,
        steps: DampedSteps,
        point: Evaluation,
        pieces: Partition,
        slack: float,
    ) -> Quadratic | None:
        mass = monitor.costs.masses() if pieces.count > _FEW_REGIONS else None
        if mass is not None:
            return CellQuadratic(self, monitor.costs, mass, self.values, point)
        if pieces.count > min(MAX_REGIONS, self.work.room):
            return None
        quotient = self.domain.quotient(pieces.labels, pieces.count)
        return DenseQuadratic(self.work, quotient, pieces, point, steps, slack)


class CellQuadratic(Quadratic):
    """Gauss-Newton over all cells, where the control has a cost with that ``mass``."""

    def __init__(
        self, method: Method, costs: Costs, mass: Floats, values: Floats, point: Evaluation
    ) -> None:
        super().__init__(
            method.work, method.domain, Partition(np.arange(len(values)), values), point
        )
        self._engine, self._product, self._mass = method.engine, costs.product, mass
        self._least = largest_rate(costs.product, point.gradient, self.volumes) / 1e5

    def minimise(self, alpha: float, damping: float, turn: float | None) -> Floats:
        mass = np.maximum(self._mass + damping * self.volumes, self._least * self.volumes)
        newton = DualNewton(
            self._engine, self.domain, lambda step: self._product(step) / alpha, mass / alpha,
            self.gradient / alpha, self.origin,
        )  # fmt: skip
        return newton.solve(1e-3, cold=False)

    def bends(self, step: Floats) -> tuple[float, float, float]:
        bend = float(step @ (self._product(step) + self._mass * step)) / 2
        return bend, bend, bend
