"""The default step for an affine map: cut pursuit (Landrieu and Obozinski, 2017).

The control is constant on connected regions, and the state of each region's indicator is stored.
A step splits the regions along the cut, solves for the states of the new ones, minimises J exactly
over the regions' values, and merges neighbours whose values have become equal.

Where it saves time, the stored states are inexact. They then serve only for the Hessian of that
minimisation, and each iterate gets an exact forward solve of its own.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...core.arrays import Floats, Ints
from ...optimality.certificate import Moves
from ...optimality.feasible_set import Partition
from ...optimality.known import KnownCells
from ...subproblems.region_problem import RegionProblem, inner_slack
from ...subproblems.splitting import split, worthwhile_sides
from ..curvature.basis import Basis
from ..curvature.stiff_terms import StiffTerms
from ..iterate import Iterate, Run
from ..starts import coarsened
from ..workspace import Point, Workspace
from .acceptance import LineSearch, minimise_in_basis
from .quasi_newton import QuasiNewton
from .step import HandOver, Step, Stuck

#: Beyond this many regions the dense matrices outgrow both time and memory.
MAX_REGIONS = 12_000
_MAX_START_REGIONS = 1_000
# The first relative error of inexact states.
_RTOL = 0.02
# The share by which their Hessian may miss the true curvature along a step. Beyond it, Newton's
# method would need more iterations than better states cost.
_MISMATCH = 0.3
# How often in a run exact states are solved for again, when their rounding has added up.
_RENEWALS = 2


class CutPursuit(Step):
    """The basis consists of the indicators of ``_regions``, in their order.

    A cell is known if its two bounds coincide. Known cells are in no region: they all have the
    label one past the last, and one state together.

    Attributes:
        max_regions: With more it hands the run over. A start may have up to `MAX_REGIONS`.
    """

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self.max_regions, self._basis = MAX_REGIONS, Basis(work)
        self._successor = QuasiNewton(work)
        self._regions: Partition | None = None
        self._rtol = 0.0
        # With inexact states: the last step, the gradient before it, and its predicted curvature.
        self._last_step: tuple[Floats, Floats, float] | None = None

    @cached_property
    def _known(self) -> KnownCells:
        return KnownCells(self.feasible)

    def simplify(self, values: Floats) -> Floats:
        return coarsened(self.feasible, values, _MAX_START_REGIONS)

    def start(self, run: Run, values: Floats) -> Point:
        self._line, self._renewals = LineSearch(), _RENEWALS
        if self._regions is None or not np.array_equal(values, self._known.expand(self._regions)):
            if self.work.model.misfit.quadratic and self._basis.cheaper_if_inexact(_RTOL):
                self._rtol = self._rtol or _RTOL
            regions = self._known.without(self.feasible.partition(values))
            if not 0 < regions.count <= min(MAX_REGIONS, self._basis.room):
                self._regions = None
                return self.work.evaluate(values)
            self._solve_for(regions)
        if self._known.values.any():
            self._basis.shift(self._known.values)
        given = self._evaluate()
        point = self._descend(run, given, 0.0)
        if self._rtol and run.objective(point) > run.objective(given):
            # A run must not end above its start, so the first iterate may not be worse.
            self._solve_for(self._known.without(self.feasible.partition(values)))
            self._last_step = None
            return given
        return point

    def advance(self, iterate: Iterate, cut: Moves) -> Point:
        if self._regions is None:
            raise Stuck("stalled") if self._known.cells.all() else HandOver(self._successor)
        point = iterate.point
        only_rounding_is_left = iterate.limited_by_rounding and not cut.splits.any()
        if self._rtol and self._hessian_misled(point):
            self._tighten()
            self._solve_for(self._regions)
        elif not self._rtol and self._renewals and only_rounding_is_left:
            # A state that was found by subtraction carries the rounding of far larger ones.
            self._renewals -= 1
            self._solve_for(self._regions)
            point = self._evaluate()
        self._split(worthwhile_sides(cut, iterate.regions))
        return self._descend(iterate.run, point, iterate.slack)

    def release(self) -> None:
        """Free the stored states."""
        self._regions = None
        self._basis.clear()

    def _solve_for(self, regions: Partition) -> None:
        self._regions = regions
        self._basis.clear()
        self._basis.extend(regions.labels, regions.count, self._rtol)

    def _evaluate(self) -> Point:
        assert self._regions is not None
        values = self._known.expand(self._regions)
        if self._rtol:
            return self.work.evaluate(values)
        return self._basis.evaluate(self._regions.values, values)

    def _split(self, sides: Ints) -> None:
        """Divide the regions into the connected pieces of a cut."""
        regions = self._regions
        assert regions is not None
        with_known = Partition(regions.labels, np.append(regions.values, np.nan))
        pieces, parents = split(self.feasible, with_known, sides)
        found = self._known.without(Partition(pieces, parents.astype(np.float64)))
        pieces, parents = found.labels, found.values.astype(np.int32)
        if len(parents) > min(self.max_regions, self._basis.room):
            self.release()
            raise HandOver(self._successor)
        labels, parents = self._basis.divide(pieces, parents, self._rtol)
        self._regions = Partition(labels, regions.values[parents])

    def _descend(self, run: Run, origin: Point, slack: float) -> Point:
        """Minimise over the regions' values.

        Inexact states may raise J a little, which the next step corrects. If they double it, the
        iterate has lost its digits, so the step is taken again with more accurate states.
        """
        regions = self._regions
        assert regions is not None
        while True:
            stiff = StiffTerms.find(self._basis, run.alpha)
            self._minimise(run, origin, slack, stiff)
            point = self._evaluate()
            if stiff is not None:
                point = stiff.without_rounding(point, regions.labels)
            if not self._rtol or run.objective(point) <= 2 * run.objective(origin):
                return point
            self._tighten()
            self._solve_for(regions)

    def _minimise(self, run: Run, origin: Point, slack: float, stiff: StiffTerms | None) -> None:
        """Give the regions their best values, and merge equal neighbours."""
        assert self._regions is not None
        labels, start, count = self._regions.labels, self._regions.values, self._regions.count
        small = self._known.quotient(labels, count)  # The graph with one node for each region.
        q = run.supplies(origin.tangent)  # The negative gradient, over alpha.
        problem = RegionProblem(small, labels, count, q, inner_slack(slack))
        if stiff is None:
            values = minimise_in_basis(self._basis, self._line, problem, run.alpha, start)
        else:
            values = stiff.minimise(problem, start)
        if self._rtol:
            step = values - start
            predicted = float(step @ self._basis.gram() @ step)
            self._last_step = np.append(step, 0.0)[labels], origin.tangent.gradient, predicted
        # NaN keeps the values of known cells from joining regions that are not neighbours.
        known = np.full(small.graph.num_nodes - count, np.nan)
        merged = small.partition(small.project(np.append(values, known)))
        groups, total = merged.labels[:count], merged.count - len(known)
        self._basis.join(groups, problem.sizes)
        self._regions = Partition(np.append(groups, np.int32(total))[labels], merged.values[:total])

    def _hessian_misled(self, point: Point) -> bool:
        """Whether inexact states predicted the curvature along the last step badly."""
        if self._last_step is None:
            return False
        step, old_gradient, predicted = self._last_step
        actual = (point.tangent.gradient - old_gradient) @ step
        return bool(step.any() and abs(actual - predicted) > _MISMATCH * predicted)

    def _tighten(self) -> None:
        """Ask for more accurate states; in the end, for exact ones."""
        self._rtol = 0.03 * self._rtol if self._rtol > 1e-7 else 0.0
