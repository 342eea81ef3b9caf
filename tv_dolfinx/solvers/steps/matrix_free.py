"""The default step where the control has a cost, such as L2, and so very many regions.

It keeps no states and no dense matrix. Each step minimises the misfit's quadratic model plus TV
by `DualNewton`. That needs a cost that is not tiny beside the misfit's curvature, so a proximal
term makes up for a smaller one, and is driven down from step to step.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ...core.arrays import Floats
from ...optimality.certificate import Certificate, Moves
from ...subproblems.dual_newton import DualNewton, largest_rate
from ..curvature import gauss_newton
from ..iterate import Iterate, Run
from ..workspace import Point, Workspace
from .acceptance import LineSearch, search_controls
from .cut_pursuit import MAX_REGIONS, CutPursuit
from .step import HandOver, Step, Stuck, no_cut

# The most that the misfit's curvature is over the cost's, in the first step. The iterations of CG
# grow with its root, and beyond it the dual Newton method needs too many short steps.
_CONDITION = 2_000.0
# For a smaller cost, storing states is faster up to this many regions.
_FEW_REGIONS = 600


class MatrixFreeStep(Step):
    """Leaves a problem to `CutPursuit` for as long as that is faster, or if it has no cost."""

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self._pursuit, self._foreign_start = CutPursuit(work), False

    def simplify(self, values: Floats) -> Floats:
        self._foreign_start = True  # Only cut pursuit minds its regions, and is not chosen yet.
        return values

    def start(self, run: Run, values: Floats) -> Point:
        cells = self.work.model.volumes
        self._volumes = np.pad(cells, (0, len(values) - len(cells)))  # The ground has none.
        self._line, point = LineSearch(), self.work.evaluate(values)
        gradient, costs = point.tangent.gradient, gauss_newton.cell_costs(point)
        self._has_cost, self._proximal = costs is not None, 0.0
        if costs is not None:
            self._rate = largest_rate(partial(gauss_newton.product, point), gradient, self._volumes)
            self._least_cost = float((costs[: len(cells)] / cells).min())
            self._proximal = max(0.0, self._rate / _CONDITION - self._least_cost)
        few = self.feasible.count_regions(values) <= _FEW_REGIONS
        self._pursuing = costs is None or (self._proximal > 0 and few)
        foreign, self._foreign_start = self._foreign_start, False
        if not self._pursuing:
            self._pursuit.release()
            return point
        self._pursuit.max_regions = _FEW_REGIONS if self._has_cost else MAX_REGIONS
        return self._pursuit.start(run, self._pursuit.simplify(values) if foreign else values)

    def cut(self, iterate: Iterate) -> tuple[Moves, Certificate]:
        constant_start = iterate.number == 0 and iterate.regions.count <= 2
        return no_cut(iterate) if constant_start and not self._pursuing else super().cut(iterate)

    def advance(self, iterate: Iterate, cut: Moves) -> Point:
        if self._pursuing:
            try:
                return self._pursuit.advance(iterate, cut)
            except (Stuck, HandOver):
                if not self._has_cost:
                    raise
            self._pursuing = False
            self._pursuit.release()
        target = self._minimise_model(iterate)
        if self.work.model.misfit.quadratic:
            return self.work.evaluate(self.feasible.project(target))
        return search_controls(self._line, iterate, target)[0]

    def _minimise_model(self, iterate: Iterate) -> Floats:
        """Minimise the quadratic model with the proximal term, plus TV, and adapt that term."""
        run, feasible, volumes = iterate.run, self.feasible, self._volumes
        costs = gauss_newton.cell_costs(iterate.point)
        mass = self._proximal * volumes + (0.0 if costs is None else costs)
        mass = np.maximum(mass, 1e-9 * (self._rate or 1.0) * volumes)
        exact = self.work.model.misfit.quadratic and not self._proximal
        accuracy = max(run.rtol, 1e-13) ** 2 * 1e-4 if exact else 1e-3
        cold = feasible.count_regions(iterate.values) <= feasible.graph.components[1]
        newton = gauss_newton_problem(iterate, mass)
        target = newton.solve(accuracy, cold)
        if newton.steps > 15:
            self._proximal = 3 * max(self._proximal, self._least_cost)
        elif newton.steps <= 8:
            self._proximal = 0.2 * self._proximal if self._proximal > self._least_cost else 0.0
        return target


def gauss_newton_problem(iterate: Iterate, mass: Floats) -> DualNewton:
    """Gauss-Newton's model plus TV over all cells, with ``mass`` for the cost's curvature."""
    point, run = iterate.point, iterate.run

    def product(direction: Floats) -> Floats:
        return gauss_newton.product(point, direction) / run.alpha

    feasible = point.work.model.feasible
    return DualNewton(run.engine, feasible, product, mass / run.alpha, -iterate.q, iterate.values)
