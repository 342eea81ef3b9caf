"""The default step where the control has a cost, such as L2, and so very many regions.

It keeps no states and no dense matrix. Each step minimises the misfit's quadratic model plus TV
by the dual Newton method. That needs a cost that is not tiny beside the misfit's curvature, so a
proximal term makes up for a smaller one, and is driven down from step to step.
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats, min_by
from ...optimality.certificate import Certificate, Moves
from ...subproblems.front_end import minimise
from ...subproblems.quadratic import Accuracy, Minimum
from .. import choice
from ..curvature import gauss_newton
from ..iterate import Iterate, Run, Update
from ..starts import admissible
from ..workspace import Workspace
from .acceptance import LineSearch
from .cut_pursuit import CutPursuit
from .step import HandOver, Step, Stuck, no_cut

# The most that the misfit's curvature is over the cost's, in the first step. The iterations of CG
# grow with its root, and beyond it the dual Newton method needs too many short steps.
_CONDITION = 2_000.0


class MatrixFreeStep(Step):
    """Leaves a problem to `CutPursuit` for as long as that is faster, or if it has no cost."""

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self._pursuit, self._foreign_start = CutPursuit(work), False

    def simplify(self, values: Floats) -> Floats:
        self._foreign_start = True  # Only cut pursuit minds its regions, and is not chosen yet.
        return values

    def start(self, run: Run, start: Minimum) -> Update:
        work, values = self.work, start.values
        self._line, point = LineSearch(), work.evaluate(values)
        self._first_solve, costs = work.model.num_solves(), gauss_newton.cell_costs(point)
        self._has_cost, self._proximal = costs is not None, np.zeros(len(values))
        if costs is not None:
            # Each control has its own rates, per volume, so that its unit does not matter.
            volumes, controls = work.model.volumes, work.node_controls
            densities = costs[: len(volumes)] / volumes
            least = min_by(controls[: len(volumes)], densities, int(controls.max()) + 1)
            self._rates, self._least_costs = gauss_newton.largest_rates(point), least[controls]
            self._proximal = np.maximum(0.0, self._rates / _CONDITION - self._least_costs)
        few = self.feasible.count_regions(values) <= choice.FEW_REGIONS
        self._pursuing = costs is None or (self._proximal.any() and few)
        foreign, self._foreign_start = self._foreign_start, False
        if not self._pursuing:
            self._pursuit.release()
            return Update(point, start.multipliers)
        self._pursuit.max_regions = choice.FEW_REGIONS if self._has_cost else choice.MAX_REGIONS
        if foreign:
            start = start._replace(values=admissible(work, self._pursuit.simplify(values)))
        return self._pursuit.start(run, start)

    def cut(self, iterate: Iterate) -> tuple[Moves, Certificate]:
        constant_start = iterate.number == 0 and iterate.regions.count <= 2
        return no_cut(iterate) if constant_start and not self._pursuing else super().cut(iterate)

    def advance(self, iterate: Iterate, cut: Moves) -> Update:
        if self._pursuing:
            try:
                return self._pursuit.advance(iterate, cut)
            except (Stuck, HandOver):
                if not self._has_cost:
                    raise
            self._pursuing = False
            self._pursuit.release()
        cells, solves = self.work.layout.size, self.work.model.num_solves() - self._first_solve
        if cells <= min(choice.FEW_CELLS, solves / 2):  # A state for each cell would cost less.
            self._pursuit.max_regions = choice.MAX_REGIONS
            raise HandOver(self._pursuit)
        minimum = self._minimise_model(iterate)
        return Update(self._line.towards(iterate, minimum.values)[0], minimum.multipliers)

    def _minimise_model(self, iterate: Iterate) -> Minimum:
        """Minimise the quadratic model with the proximal term, plus TV, and adapt that term."""
        volumes, costs = self.work.node_volumes, gauss_newton.cell_costs(iterate.point)
        mass = self._proximal * volumes + (0.0 if costs is None else costs)
        mass = np.maximum(mass, 1e-9 * np.where(self._rates > 0, self._rates, 1.0) * volumes)
        exact = self.work.model.misfit.quadratic and not self._proximal.any()
        accuracy = Accuracy(max(iterate.run.rtol, 1e-13), 0.0 if exact else 1e-3)
        model = gauss_newton.by_products(iterate.run, iterate.point, mass)
        minimum = minimise(model, iterate.multipliers, accuracy)
        if minimum.steps > 15:
            self._proximal = 3 * np.maximum(self._proximal, self._least_costs)
        elif minimum.steps <= 8:
            self._proximal = 0.2 * self._proximal * (self._proximal > self._least_costs)
        return minimum
