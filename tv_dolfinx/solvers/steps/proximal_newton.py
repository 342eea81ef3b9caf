"""The steps for an affine map that store no states. Each pairs a Hessian with a line search.

A quadratic misfit needs no search, since its model is exact.
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import min_by
from ...optimality.certificate import Certificate, Moves
from ...subproblems.active_set import not_convex
from ...subproblems.front_end import minimise
from ...subproblems.hessians import Hessian
from ...subproblems.pursuit import descend
from ...subproblems.quadratic import Accuracy, Minimum, QuadraticModel
from ...subproblems.splitting import split
from .. import choice
from ..curvature import gauss_newton
from ..iterate import Iterate, Run, Update
from ..workspace import Workspace
from .acceptance import LineSearch, refined
from .cut_pursuit import CutPursuit
from .step import HandOver, Step, Stuck, no_cut

# The `Accuracy.least_gain` in a scan. What a small problem leaves, the next cut finds cheaply.
_LEAST_GAIN = 0.02
_SETTLED = 1e-7  # Reweighting ends when an iteration lowers J by less than this share.
# The most that the misfit's curvature is over a cost's, in the first step. The iterations of CG
# grow with its root, and beyond it the dual Newton method needs too many short steps.
_CONDITION = 2_000.0


class ProximalNewton(Step):
    """What these steps share. Stored states take over if they are faster, or if progress stops."""

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self._cut_pursuit = CutPursuit(work)

    def start(self, run: Run, start: Minimum) -> Update:
        self._line, self._faltering = LineSearch(), False
        return super().start(run, start)

    def try_harder(self) -> None:
        self._faltering = True

    def _search(self, iterate: Iterate, model: QuadraticModel, accuracy: Accuracy) -> Update:
        """Minimise a model over all cells, and go towards its minimum."""
        self._minimum = minimise(model, iterate.multipliers, accuracy)
        return Update(self._line.towards(iterate, self._minimum.values), self._minimum.multipliers)


class SeparableStep(ProximalNewton):
    """For denoising, whose misfit is a sum over cells. One step solves a quadratic one exactly."""

    def start(self, run: Run, start: Minimum) -> Update:
        self._radius = np.inf
        return super().start(run, start)

    def cut(self, iterate: Iterate) -> tuple[Moves, Certificate]:
        return super().cut(iterate) if iterate.number else no_cut(iterate)

    def advance(self, iterate: Iterate, cut: Moves) -> Update:
        if self._faltering and self.feasible.linear:
            raise HandOver(self._cut_pursuit)
        alpha, forces = iterate.run.alpha, np.abs(iterate.q)
        mass = gauss_newton.diagonal(iterate.point) / alpha
        if mass.min() < -1e-10 * np.abs(mass).max():
            raise not_convex("its second derivative is negative in some cells")
        # Where the misfit is nearly straight, Newton would leap: no cell's own model may pull it
        # further than a radius, at first the distance at which F would reach zero.
        if np.isinf(self._radius) and not self.work.model.misfit.quadratic:
            self._radius = 4 * iterate.point.misfit / (alpha * forces.sum() or 1.0)
        mass = np.maximum(mass, forces / (self._radius or 1.0))
        model = iterate.run.model_at(iterate.point, mass=mass)
        update = self._search(iterate, model, Accuracy(iterate.slack))
        self._radius *= 2.0 if self._line.length == 1 else max(self._line.length, 0.1)
        return update


class LeastSquaresStep(ProximalNewton):
    """For data that are a matrix times the control, as in tomography. That gives the Hessian.

    Another loss than the square is minimised by iteratively reweighted least squares. That
    converges only linearly, so cut pursuit with its Newton steps ends such a run.
    """

    def start(self, run: Run, start: Minimum) -> Update:
        self._last_objective = np.inf
        self._hessian: Hessian | None = None
        return super().start(run, start)

    def advance(self, iterate: Iterate, cut: Moves) -> Update:
        run, quadratic = iterate.run, self.work.model.misfit.quadratic
        settled = self._last_objective - iterate.objective < _SETTLED * iterate.objective
        self._last_objective = iterate.objective
        if self._faltering or (settled and not quadratic):
            raise HandOver(self._cut_pursuit)
        if self._hessian is None or not quadratic:
            self._hessian = choice.jacobian(iterate.point, run.alpha)
        model = run.model_at(iterate.point, self._hessian)
        pieces = split(self.feasible, iterate.regions, cut.sides)
        accuracy = Accuracy(iterate.slack, _LEAST_GAIN)
        with self.minimising(run):
            descent = descend(model, pieces, iterate.multipliers, accuracy)
        return refined(run, self._line.towards(iterate, descent.values), descent, iterate.objective)


class MatrixFreeStep(ProximalNewton):
    """For a control with a cost, such as L2, and so very many regions. It needs only products.

    The dual Newton method needs a cost that is not tiny beside the misfit's curvature. A proximal
    term makes up for a smaller one, and is driven down from step to step. Such a problem is left
    to `CutPursuit` for as long as its regions are few. One without a cost stays there.
    """

    def start(self, run: Run, start: Minimum) -> Update:
        update, work = super().start(run, start), self.work
        self._first_solve, costs = work.model.num_solves(), gauss_newton.cell_costs(update.point)
        self._has_cost = costs is not None
        if costs is not None:
            # Each control has its own rates, per volume, so that its unit does not matter.
            volumes, controls = work.model.volumes, work.node_controls
            densities = costs[: len(volumes)] / volumes
            least = min_by(controls[: len(volumes)], densities, len(controls))[controls]
            self._rates, self._least_costs = gauss_newton.largest_rates(update.point), least
            self._proximal = np.maximum(0.0, self._rates / _CONDITION - least)
        few = self.feasible.count_regions(start.values) <= choice.FEW_REGIONS
        self._pursuing = costs is None or (self._proximal.any() and few)
        self._cut_pursuit.max_regions = choice.FEW_REGIONS if self._has_cost else choice.MAX_REGIONS
        return self._cut_pursuit.start(run, start) if self._pursuing else update

    def cut(self, iterate: Iterate) -> tuple[Moves, Certificate]:
        constant_start = iterate.number == 0 and iterate.regions.count <= 2
        return no_cut(iterate) if constant_start and not self._pursuing else super().cut(iterate)

    def advance(self, iterate: Iterate, cut: Moves) -> Update:
        if self._pursuing:
            try:
                return self._cut_pursuit.advance(iterate, cut)
            except (Stuck, HandOver):
                if not self._has_cost:
                    raise
            self._pursuing = False
        work, run = self.work, iterate.run
        spent = work.model.num_solves() - self._first_solve
        if work.layout.size <= min(choice.FEW_CELLS, spent / 2):  # Then states cost less.
            self._cut_pursuit.max_regions = choice.MAX_REGIONS
            raise HandOver(self._cut_pursuit)
        volumes, costs = work.node_volumes, gauss_newton.cell_costs(iterate.point)
        mass = self._proximal * volumes + (0.0 if costs is None else costs)
        mass = np.maximum(mass, 1e-9 * np.where(self._rates > 0, self._rates, 1.0) * volumes)
        exact = work.model.misfit.quadratic and not self._proximal.any()
        accuracy = Accuracy(max(run.rtol, 1e-13), 0.0 if exact else 1e-3)
        update = self._search(iterate, gauss_newton.by_products(run, iterate.point, mass), accuracy)
        if self._minimum.steps > 15:
            self._proximal = 3 * np.maximum(self._proximal, self._least_costs)
        elif self._minimum.steps <= 8:
            self._proximal = 0.2 * self._proximal * (self._proximal > self._least_costs)
        return update
