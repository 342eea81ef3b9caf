"""The default method where the control has a cost, such as L2, and so very many regions.

It keeps no states and no dense matrix. Each update minimises the misfit's quadratic model plus TV
by `DualNewton`. That needs a cost that is not tiny beside the misfit's curvature, so a proximal
term makes up for a smaller one, and is driven down from update to update.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ...graph.arrays import Floats
from ...optimality.certificate import Certificate, CutProblem
from ...optimality.dual_newton import DualNewton, largest_rate
from ..monitor import Monitor
from ..workspace import Evaluation
from .base import Method
from .cut_pursuit import MAX_REGIONS, CutPursuit
from .newton import line_search

# The most that the misfit's curvature is over the cost's, in the first update.
_CONDITION = 2_000.0
# For a smaller cost, storing states is faster up to this many regions.
_FEW_REGIONS = 600


class StatelessMethod(Method):
    """Hands a problem to `CutPursuit` for as long as that is faster, or if it has no cost."""

    def _start(self, values: Floats) -> None:
        self.values = values
        self._pursuit: CutPursuit | None = None

    def run(self, monitor: Monitor) -> None:
        self._costs, volumes = monitor.costs, self._volumes()
        if self._pursuit is not None:
            self.values = self._pursuit.values
        point = self.work.evaluate_control(self.values)
        mass, self._proximal = self._costs.masses(), 0.0
        if mass is not None:
            self._rate = largest_rate(self._costs.product, point.gradient, volumes)
            self._least = float((mass[volumes > 0] / volumes[volumes > 0]).min())
            self._proximal = max(0.0, self._rate / _CONDITION - self._least)
        few = self.domain.count_regions(self.values) <= _FEW_REGIONS
        if mass is None or (self._proximal and few):
            self._pursuit = self._pursuit or CutPursuit(self.work, self.engine, self.values)
            if not self._pursuit.pursue(monitor, MAX_REGIONS if mass is None else _FEW_REGIONS):
                return
            if mass is None:
                self._pursuit.give_up(monitor)
                return
            self.values = self._pursuit.values
            self._update(monitor, self.work.evaluate_control(self.values))
            point = self.work.evaluate_control(self.values)
        self._pursuit = None
        self.work.clear()
        self._iterate(monitor, point)

    def _iterate(self, monitor: Monitor, point: Evaluation) -> None:
        while True:
            regions = self.domain.partition(self.values)
            problem = CutProblem(self.domain, regions, monitor.supplies(point))
            slack = monitor.offer(self.values, point, problem, problem.variation)
            certificate = Certificate(np.inf, 0.0)
            if regions.count > 2 or monitor.history:  # A constant start is not worth its cut.
                _, certificate = problem.cut(self.engine, 1 + slack)
            tighten = partial(problem.tighten, self.engine, 1 + slack)
            if monitor.stops(certificate, regions.count, tighten):
                return
            self._update(monitor, point)
            point = self.work.evaluate_control(self.values)

    def _update(self, monitor: Monitor, point: Evaluation) -> None:
        """Minimise the quadratic model with the proximal term, plus TV."""
        alpha, domain, quadratic = monitor.alpha, self.domain, self.work.model.misfit.quadratic
        mass, volumes = self._costs.masses(), self._volumes()
        mass = (0.0 if mass is None else mass) + self._proximal * volumes
        mass = np.maximum(mass, 1e-9 * (self._rate or 1.0) * volumes)
        newton = DualNewton(
            self.engine, domain, lambda step: self._costs.product(step) / alpha, mass / alpha,
            point.gradient / alpha, self.values,
        )  # fmt: skip
        exact = quadratic and not self._proximal
        cold = domain.count_regions(self.values) <= domain.graph.components[1]
        target = newton.solve(max(monitor.rtol, 1e-13) ** 2 * 1e-4 if exact else 1e-3, cold)
        if not quadratic:
            target, _, _ = line_search(
                self.work, lambda values: alpha * domain.graph.total_variation(values),
                self.values, target, point.misfit, point.gradient, in_basis=False,
            )  # fmt: skip
        self.values = domain.project(target)
        if newton.steps > 15:
            self._proximal = 3 * max(self._proximal, self._least)
        elif newton.steps <= 8:
            self._proximal *= 0.2 if self._proximal > self._least else 0.0

    def _volumes(self) -> Floats:
        """Of each node; the ground has none."""
        cells = self.work.model.volumes
        return np.pad(cells, (0, self.domain.graph.num_nodes - len(cells)))
