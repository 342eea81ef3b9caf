"""The default step for an affine map: cut pursuit (Landrieu and Obozinski, 2017).

The control is constant on connected regions, and the state of each region's indicator is stored.
A step splits the regions along the cut, solves for the states of the new ones, minimises J exactly
over the regions' values, and merges neighbours whose values have become equal.

Where it saves time, the stored states are inexact. A step then makes several cuts with inexact
gradients, and only the iterate at its end gets an exact forward and adjoint solve.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ...core.arrays import Floats
from ...optimality.certificate import Moves
from ...optimality.feasible_set import Partition
from ...optimality.pieces import Pieces
from ...subproblems.front_end import minimise
from ...subproblems.pursuit import Descent, Pursuit, pursue
from ...subproblems.quadratic import Accuracy, Minimum
from ...subproblems.splitting import split_sparingly, worthwhile_sides
from .. import choice
from ..curvature.basis import Basis, BasisHessian
from ..iterate import Iterate, Run, Update
from ..workspace import Point, Workspace
from .acceptance import LineSearch, minimise_in_basis, refined
from .quasi_newton import QuasiNewton
from .step import HandOver, Step, Stuck

# The first relative error of inexact states.
_RTOL = 0.02
# The share by which their Hessian may miss the true curvature along a step. Beyond it, Newton's
# method would need more iterations than better states cost.
_MISMATCH = 0.3
# How often in a run exact states are solved for again, when their rounding has added up.
_RENEWALS = 2


class CutPursuit(Step):
    """Keeps its states from one run to the next, whatever becomes of the penalty and the limits.

    Attributes:
        max_regions: With more it hands the run over. A start may have up to `choice.MAX_REGIONS`.
    """

    max_start_regions = choice.MAX_START_REGIONS

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self.max_regions, self._basis = choice.MAX_REGIONS, Basis(work)
        self._successor = QuasiNewton(work)
        self._rtol: float | None = None  # The relative error of the states.
        # With inexact states: the last step, the gradient before it, and its predicted curvature.
        self._last_step: tuple[Floats, Floats, float] | None = None

    def start(self, run: Run, start: Minimum) -> Update:
        self._line, self._renewals, self._faltering = LineSearch(), _RENEWALS, False
        if self._rtol is None:
            inexact = self.work.model.misfit.quadratic and self._basis.cheaper_if_inexact(_RTOL)
            self._rtol = _RTOL if inexact else 0.0
        feasible = self.feasible
        self._basis.shift(np.where(feasible.known, feasible.lower, 0.0))
        pieces = Pieces(feasible, *feasible.graph.pieces(start.values))
        if not 0 < pieces.count <= min(choice.MAX_REGIONS, self._basis.room):
            return super().start(run, start)
        given = Update(self._evaluate(pieces, pieces.restricted(start.values)), start.multipliers)
        update = refined(run, *self._descend(run, given, pieces, Accuracy(0.0)), np.inf)
        if self._rtol and run.objective(update.point) > run.objective(given.point):
            self._last_step = None  # A run must not end above its start.
            return given
        return update

    def advance(self, iterate: Iterate, cut: Moves) -> Update:
        point, pieces = iterate.point, self._split(iterate.regions, cut)
        if not pieces.count:
            raise Stuck("stalled")
        if pieces.count > self._room:
            self._basis.clear()
            raise HandOver(self._successor)
        only_rounding_is_left = iterate.limited_by_rounding and not cut.splits.any()
        if self._rtol and self._hessian_misled(point):
            self._tighten()
        elif not self._rtol and self._renewals and only_rounding_is_left:
            # A state that was found by subtraction carries the rounding of far larger ones.
            self._renewals -= 1
            self._basis.clear()
            point = self._evaluate(pieces, pieces.restricted(iterate.values))
        origin, accuracy = Update(point, iterate.multipliers), Accuracy(iterate.slack)
        max_cuts = choice.MAX_INEXACT_CUTS if cut.splits.any() else 0
        # Inexact states are there because solves are dear, and a refinement takes two more. So it
        # waits until the run falters.
        before = np.inf if self._rtol and not self._faltering else iterate.objective
        point, descent = self._descend(iterate.run, origin, pieces, accuracy, max_cuts)
        return refined(iterate.run, point, descent, before)

    def try_harder(self) -> None:
        self._faltering = True

    @property
    def _room(self) -> float:
        """The most pieces that a step may have."""
        return min(self.max_regions, self._basis.room)

    def _split(self, regions: Partition, cut: Moves) -> Pieces:
        return split_sparingly(self.feasible, regions, worthwhile_sides(cut, regions))

    def _evaluate(self, pieces: Pieces, values: Floats) -> Point:
        """The point of a value for each piece."""
        if self._rtol:
            return self.work.evaluate(pieces.expanded(values))
        self._basis.cover(pieces.labels, pieces.count)
        return self._basis.evaluate(values, pieces.expanded(values))

    def _descend(
        self, run: Run, origin: Update, pieces: Pieces, accuracy: Accuracy, max_cuts: int = 0
    ) -> tuple[Point, Descent]:
        """Minimise over the values of the pieces. Inexact states allow ``max_cuts`` further cuts.

        Inexact states may raise J a little, which the next step corrects. If they double it, the
        iterate has lost its digits, so the step is taken again with more accurate states.
        """
        while True:
            with self.minimising(run):
                if self.work.model.misfit.quadratic:
                    descent = self._minimise_quadratic(run, origin, pieces, accuracy, max_cuts)
                else:
                    descent = self._minimise_convex(run, origin, pieces, accuracy)
            point = self._evaluate(descent.pieces, descent.minimum.values)
            if not self._rtol or run.objective(point) <= 2 * run.objective(origin.point):
                return point, descent
            self._tighten()

    def _minimise_quadratic(
        self, run: Run, origin: Update, pieces: Pieces, accuracy: Accuracy, max_cuts: int
    ) -> Descent:
        """Minimise and cut in turn, until the gain is lost in the error of the inexact solves."""

        def affordable(regions: Partition, cut: Moves) -> Pieces | None:
            found = self._split(regions, cut)
            return found if found.count <= self._room else None

        point, rtol = origin.point, self._rtol or 0.0
        model = run.model_at(point, BasisHessian(self._basis, point, run.alpha, rtol))
        pursuit = Pursuit(model, pieces, affordable, max_cuts if rtol else 0)
        if pursuit.max_cuts:
            accuracy = accuracy._replace(least_gain=rtol)
        descent = pursue(pursuit, origin.multipliers, accuracy)
        if rtol:
            there = Minimum(descent.values, descent.minimum.multipliers)
            step = there.values - point.values
            first_order = model.saved_tv(there) - float(model.gradient @ step)
            curvature = 2 * run.alpha * (first_order - descent.decrease)
            self._last_step = step, point.tangent.gradient, curvature
        return descent

    def _minimise_convex(
        self, run: Run, origin: Update, pieces: Pieces, accuracy: Accuracy
    ) -> Descent:
        """Minimise a misfit that is not quadratic, with exact states."""
        self._basis.cover(pieces.labels, pieces.count)
        first = run.model_at(origin.point).on(pieces)
        solver = partial(minimise, multipliers=origin.multipliers, accuracy=accuracy)
        model, minimum = minimise_in_basis(self._basis, self._line, first, run.alpha, solver)
        return Descent(pieces, model, minimum)

    def _hessian_misled(self, point: Point) -> bool:
        """Whether inexact states predicted the curvature along the last step badly."""
        if self._last_step is None:
            return False
        step, old_gradient, predicted = self._last_step
        actual = (point.tangent.gradient - old_gradient) @ step
        return bool(step.any() and abs(actual - predicted) > _MISMATCH * predicted)

    def _tighten(self) -> None:
        """Ask for more accurate states; in the end, for exact ones."""
        self._rtol = 0.03 * self._rtol if self._rtol and self._rtol > 1e-7 else 0.0
        self._basis.clear()
