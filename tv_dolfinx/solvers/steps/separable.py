"""The default step where the misfit is a sum over the control's own cells: denoising."""

from __future__ import annotations

import numpy as np

from ...errors import MisfitError
from ...optimality.certificate import Certificate, Moves
from ...subproblems.front_end import minimise
from ...subproblems.quadratic import Accuracy, Minimum
from ..curvature import gauss_newton
from ..iterate import Iterate, Run, Update
from .acceptance import LineSearch
from .step import Step, no_cut


class SeparableStep(Step):
    """Minimises the misfit's quadratic model plus TV by recursive cuts.

    It keeps no states and no dense matrix. One step solves a quadratic misfit exactly.
    """

    def start(self, run: Run, start: Minimum) -> Update:
        self._line, self._radius = LineSearch(), np.inf
        return super().start(run, start)

    def cut(self, iterate: Iterate) -> tuple[Moves, Certificate]:
        return super().cut(iterate) if iterate.number else no_cut(iterate)

    def advance(self, iterate: Iterate, cut: Moves) -> Update:
        alpha, q = iterate.run.alpha, iterate.q
        mass = gauss_newton.diagonal(iterate.point) / alpha
        if mass.min() < -1e-10 * np.abs(mass).max():
            raise MisfitError(
                "misfit is not convex: its second derivative is negative in some cells. "
                "The gap can be proven only for a convex misfit."
            )
        least = np.zeros(len(mass))
        if not self.work.model.misfit.quadratic:
            # Where the misfit is nearly straight, Newton would leap: no cell's own model may pull
            # it further than a radius, at first the distance at which F would reach zero.
            if np.isinf(self._radius):
                self._radius = 4 * iterate.point.misfit / (alpha * np.abs(q).sum() or 1.0)
            least = np.abs(q) / (self._radius or 1.0)
        model = iterate.run.model_at(iterate.point, mass=np.maximum(mass, least))
        minimum = minimise(model, iterate.multipliers, Accuracy(iterate.slack))
        point, length = self._line.towards(iterate, minimum.values)
        self._radius *= 2.0 if length == 1 else max(length, 0.1)
        return Update(point, minimum.multipliers)
