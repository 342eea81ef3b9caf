"""The default step where the data are a matrix times the control, as in tomography.

The Hessian comes from that matrix, so no step solves anything.
"""

from __future__ import annotations

import numpy as np

from ...optimality.certificate import Moves
from ...subproblems.hessians import Hessian
from ...subproblems.pursuit import descend
from ...subproblems.quadratic import Accuracy, Minimum
from ...subproblems.splitting import split
from .. import choice
from ..iterate import Iterate, Run, Update
from ..workspace import Workspace
from .acceptance import LineSearch, refined
from .cut_pursuit import CutPursuit
from .step import HandOver, Step

# A cut on all cells costs little here, so it may as well find what the small problem has left.
_LEAST_GAIN = 0.02
_SETTLED = 1e-7  # Reweighting ends when an iteration lowers J by less than this share.


class LeastSquaresStep(Step):
    """For measurements of the control itself. It stores no states.

    Another loss than the square is minimised by iteratively reweighted least squares. That
    converges only linearly, so cut pursuit with its Newton steps ends such a run.
    """

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self._successor = CutPursuit(work)

    def start(self, run: Run, start: Minimum) -> Update:
        self._line, self._last_objective = LineSearch(), np.inf
        self._hessian: Hessian | None = None
        return super().start(run, start)

    def advance(self, iterate: Iterate, cut: Moves) -> Update:
        run, quadratic = iterate.run, self.work.model.misfit.quadratic
        reduction = self._last_objective - iterate.objective
        self._last_objective = iterate.objective
        if not quadratic and reduction < _SETTLED * iterate.objective:
            raise HandOver(self._successor)
        if self._hessian is None or not quadratic:
            self._hessian = choice.jacobian(iterate)
        model = run.model_at(iterate.point, self._hessian)
        pieces = split(self.feasible, iterate.regions, cut.sides)
        with self.minimising(run):
            accuracy = Accuracy(iterate.slack, _LEAST_GAIN)
            descent = descend(model, pieces, iterate.multipliers, accuracy)
        point, _ = self._line.towards(iterate, descent.values)
        if not quadratic:
            return Update(point, descent.minimum.multipliers)
        return refined(run, point, descent, iterate.objective)
