"""The default step where the misfit is a sum over the control's own cells: denoising."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats
from ...errors import MisfitError
from ...graph.recursive import minimise_separable
from ...optimality.certificate import Certificate, Moves
from ..curvature import gauss_newton
from ..iterate import Iterate, Run
from ..workspace import Point
from .acceptance import LineSearch, search_controls
from .step import Step, no_cut


class SeparableStep(Step):
    """Minimises the misfit's quadratic model plus TV by recursive cuts.

    It keeps no states and no dense matrix. One step solves a quadratic misfit exactly.
    """

    def start(self, run: Run, values: Floats) -> Point:
        self._line, self._radius = LineSearch(), np.inf
        return self.work.evaluate(values)

    def cut(self, iterate: Iterate) -> tuple[Moves, Certificate]:
        return super().cut(iterate) if iterate.number else no_cut(iterate)

    def advance(self, iterate: Iterate, cut: Moves) -> Point:
        alpha, q = iterate.run.alpha, iterate.q
        mass = gauss_newton.diagonal(iterate.point) / alpha
        if mass.min() < -1e-10 * np.abs(mass).max():
            raise MisfitError(
                "misfit is not convex: its second derivative is negative in some cells. "
                "The gap can be proven only for a convex misfit."
            )
        if self.work.model.misfit.quadratic:
            return self.work.evaluate(self._minimise(iterate, np.maximum(mass, 0.0)))
        # Where the misfit is nearly straight, Newton would leap: no cell's own model may pull it
        # further than a radius, at first the distance at which F would reach zero.
        if np.isinf(self._radius):
            self._radius = 4 * iterate.point.misfit / (alpha * np.abs(q).sum() or 1.0)
        target = self._minimise(iterate, np.maximum(mass, np.abs(q) / (self._radius or 1.0)))
        point, length = search_controls(self._line, iterate, target)
        self._radius *= 2.0 if length == 1 else max(length, 0.1)
        return point

    def _minimise(self, iterate: Iterate, mass: Floats) -> Floats:
        feasible, load = self.feasible, iterate.q + mass * iterate.values
        bounds = feasible.lower, feasible.upper
        values = minimise_separable(iterate.run.engine, mass, load, feasible.ground, bounds)
        return feasible.project(values)
