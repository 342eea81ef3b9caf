"""The default method where the misfit is a sum over the control's own cells: denoising."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...errors import MisfitError
from ...graph.arrays import Floats
from ...graph.recursive import minimise_separable
from ...optimality.certificate import Certificate, CutProblem
from ..monitor import Monitor
from .base import Method
from .newton import line_search


class SeparableMethod(Method):
    """Keeps no states and no dense matrix. One update solves a quadratic misfit exactly."""

    def _start(self, values: Floats) -> None:
        self.values = values

    def run(self, monitor: Monitor) -> None:
        self._radius = np.inf
        while True:
            point = self.work.evaluate_control(self.values)
            q = monitor.supplies(point)
            regions = self.domain.partition(self.values)
            problem = CutProblem(self.domain, regions, q)
            slack = monitor.offer(self.values, point, problem, problem.variation)
            certificate = Certificate(np.inf, 0.0)
            if monitor.history:  # The first update does not need the start's cut.
                _, certificate = problem.cut(self.engine, 1 + slack)
            tighten = partial(problem.tighten, self.engine, 1 + slack)
            if monitor.stops(certificate, regions.count, tighten):
                return
            self._update(monitor.alpha, point.misfit, q)

    def _update(self, alpha: float, misfit: float, q: Floats) -> None:
        """Minimise the misfit's quadratic model plus TV."""
        mass = self.work.curvatures() / alpha
        if mass.min() < -1e-10 * np.abs(mass).max():
            raise MisfitError(
                "misfit is not convex: its second derivative is negative in some cells. "
                "The gap can be proven only for a convex misfit."
            )
        quadratic = self.work.model.misfit.quadratic
        if not quadratic:
            # Where the misfit is nearly straight, Newton would leap: no cell's own model may pull
            # it further than a radius, at first the distance at which F would reach zero.
            if np.isinf(self._radius):
                self._radius = 4 * misfit / (alpha * np.abs(q).sum() or 1.0)
            mass = np.maximum(mass, np.abs(q) / (self._radius or 1.0))
        mass = np.maximum(mass, 0.0)
        domain, load = self.domain, q + mass * self.values
        target = minimise_separable(
            self.engine, mass, load, domain.ground, (domain.lower, domain.upper)
        )
        if not quadratic:
            target, _, length = line_search(
                self.work, lambda values: alpha * domain.graph.total_variation(values),
                self.values, target, misfit, -alpha * q, in_basis=False,
            )  # fmt: skip
            self._radius *= 2.0 if length == 1 else max(length, 0.1)
        self.values = self.domain.project(target)
