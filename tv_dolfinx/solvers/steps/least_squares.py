"""Cut pursuit on a quadratic model whose Jacobian is a matrix at hand, so that no step solves.

That is the whole problem where the data are a matrix times the control, as in tomography. For a
nonlinear map whose sensors have their adjoints, it is Gauss-Newton's model at one iterate.
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats, Ints, one_by, sum_by
from ...optimality.certificate import CutProblem, Moves
from ...optimality.feasible_set import Partition
from ...subproblems.jacobian import Jacobian
from ...subproblems.projected_cg import descend_by_cg
from ...subproblems.region_problem import RegionProblem, inner_slack
from ..curvature import gauss_newton
from ..iterate import Iterate, Run
from ..workspace import Point, Workspace
from .acceptance import LineSearch, search_controls
from .cut_pursuit import CutPursuit
from .step import HandOver, Step

#: Up to this many pieces, dense matrices are faster than conjugate gradients.
DENSE = 1_500
_MAX_CUTS = 40
# A cut on all cells costs little here, so it may as well find what the dense problem has left.
_LEAST_GAIN = 0.01
_SETTLED = 1e-7  # Reweighting ends when an iteration lowers J by less than this share.


class LeastSquaresStep(Step):
    """For measurements of the control itself. It stores no states.

    Another loss than the square is minimised by iteratively reweighted least squares. That
    converges only linearly, so cut pursuit with its Newton steps ends such a run.
    """

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self._jacobian: Jacobian | None = None
        self._successor = CutPursuit(work)

    def start(self, run: Run, values: Floats) -> Point:
        self._line, self._last_objective = LineSearch(), np.inf
        return self.work.evaluate(values)

    def advance(self, iterate: Iterate, cut: Moves) -> Point:
        quadratic = self.work.model.misfit.quadratic
        reduction, self._last_objective = (
            self._last_objective - iterate.objective,
            iterate.objective,
        )
        if not quadratic and reduction < _SETTLED * iterate.objective:
            raise HandOver(self._successor)
        if self._jacobian is None or not quadratic:
            self._jacobian = gauss_newton.jacobian(iterate.point)
        model = LeastSquaresModel(iterate, self._jacobian, np.zeros(len(iterate.values)))
        target = model.descend(iterate.regions, cut.sides, iterate.q)
        if quadratic:
            return self.work.evaluate(target)
        return search_controls(self._line, iterate, target)[0]


class LeastSquaresModel:
    """``g @ d + (|J d|**2 + damping @ d**2) / 2 + alpha * TV(u + d)`` around an iterate u."""

    def __init__(self, iterate: Iterate, jacobian: Jacobian, damping: Floats) -> None:
        self._iterate, self._work = iterate, iterate.point.work
        self._run: Run = iterate.run
        self._feasible = self._work.model.feasible
        self._jacobian = jacobian.scaled(self._run.alpha**-0.5)
        self._damping = damping / self._run.alpha

    def pursue(self, cut: Moves, least_gain: float) -> Floats:
        """Cut and descend in turn, until a turn gains only that share of all turns so far."""
        iterate, feasible = self._iterate, self._feasible
        regions, q, gained = iterate.regions, iterate.q, 0.0
        for _ in range(_MAX_CUTS):
            before, old_q = regions.expand(), q
            values = self.descend(regions, cut.sides, q)
            step = values - iterate.values
            with self._work.phase("gram"):
                q = iterate.q - self._jacobian.product(step) - self._damping * step
            gain = float((q + old_q) @ (values - before)) / 2
            gain -= feasible.graph.variation_change(before, values)
            gained += gain
            if gain <= least_gain * gained:
                break
            regions = feasible.partition(values)
            cut, _ = CutProblem(feasible, regions, q).cut(self._run.engine, 1 + iterate.slack / 2)
            if not cut.sides.any():
                break
        return values

    def descend(self, regions: Partition, sides: Ints, q: Floats) -> Floats:
        """Lower the model over the pieces of a cut. ``q`` is its negative gradient over alpha."""
        labels, count = self._feasible.graph.pieces(3 * regions.labels + sides)
        small = self._feasible.quotient(labels, count)
        start = one_by(labels, regions.expand(), count)
        damping = sum_by(labels, self._damping, count)
        problem = RegionProblem(small, labels, count, q, inner_slack(self._iterate.slack))
        with self._work.phase("gram"):
            jacobian = self._jacobian.on_regions(labels, count)
        if count > min(DENSE, self._work.dense_room):
            if small.linear is not None:  # The caller's own minimisation will meet the constraints.
                problem.gradient += small.linear.multipliers @ small.linear.matrix
            moves = one_by(labels, sides, count)
            with self._work.phase("dense"):
                values = descend_by_cg(small, jacobian, damping, problem.gradient, start, moves)
            return values[labels]
        with self._work.phase("gram"):
            hessian = jacobian.gram() + np.diag(damping)
        with self._work.phase("dense"):
            return problem.minimise(hessian, problem.gradient, start, _LEAST_GAIN)[labels]
