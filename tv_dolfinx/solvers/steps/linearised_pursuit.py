"""Cut pursuit on Gauss-Newton's model at one iterate, for a misfit of whole states.

A new linearisation costs a factorisation and a solve for every region. A further cut on the old one
costs only an adjoint solve, and a solve for each new piece. A piece is a part of one of the
iterate's regions.
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats, Ints, one_by, sum_by
from ...optimality.certificate import CutProblem
from ...optimality.feasible_set import Partition
from ...subproblems.region_problem import RegionProblem, inner_slack
from ...subproblems.splitting import split
from ..curvature.gauss_newton import SENSITIVITY_RTOL
from ..curvature.tangent_basis import tangent_basis
from ..iterate import Iterate

#: The most cuts on one model, beyond the iterate's own.
MAX_CUTS = 8
_DENSE_LEAST_GAIN = 0.02  # The ``least_gain`` of `minimise_on_graph`.


class LinearisedPursuit:
    """Keeps the states of some pieces, on each of which the iterate and a guess are constant.

    Args:
        iterate: Where the map is linearised.
        pieces: The first pieces, with the iterate's values.
        damping: What the model adds to the Hessian's diagonal, for each node.

    Attributes:
        pieces: The present ones.
        guess: The value of each piece at the lowest point of the model so far.
        basis: The derivatives of the state by those values.
    """

    def __init__(self, iterate: Iterate, pieces: Partition, damping: Floats) -> None:
        self._iterate, self._damping = iterate, damping
        self._work, self._feasible = iterate.point.work, iterate.point.work.model.feasible
        self.pieces, self.guess = pieces, pieces.values
        self.basis = tangent_basis(iterate.point)
        self.basis.extend(pieces.labels, pieces.count, SENSITIVITY_RTOL)

    def pursue(self, least_gain: float, max_pieces: float) -> None:
        """Minimise and cut alternately, until a round adds only ``least_gain`` of the decrease."""
        gained = self._descend()
        for _ in range(MAX_CUTS):
            if gained <= 0 or not self._cut(max_pieces):
                return
            before, gained = gained, self._descend()
            if gained - before <= least_gain * gained:
                return

    def _descend(self) -> float:
        """Minimise the model over the pieces. Returns how far it has fallen from the iterate."""
        iterate, labels, count = self._iterate, self.pieces.labels, self.pieces.count
        small = self._graph_of_pieces = self._feasible.quotient(labels, count)
        problem = RegionProblem(small, labels, count, iterate.q, inner_slack(iterate.slack))
        damping = np.diag(sum_by(labels, self._damping, count))
        hessian = (self.basis.gram() + damping) / iterate.run.alpha
        with self._work.phase("dense"):
            slope = problem.gradient + hessian @ (self.guess - self.pieces.values)
            self.guess = problem.minimise(hessian, slope, self.guess, _DENSE_LEAST_GAIN)
        step = self.guess - self.pieces.values
        rise = float((problem.gradient + hessian @ step / 2) @ step)
        return -rise - small.penalty_change(self.pieces.values, self.guess)

    def _cut(self, max_pieces: float) -> bool:
        """Cut at the guess and go over to the new pieces, unless there are none or too many."""
        iterate, old, run = self._iterate, self.pieces, self._iterate.run
        step = self.guess - old.values
        change = self.basis.gradient_change(step) + self._damping * step.take(old.labels)
        regions = self._feasible.partition(self.guess.take(old.labels))
        problem = CutProblem(self._feasible, regions, iterate.q - change / run.alpha)
        cut, _ = problem.cut(run.engine, 1 + iterate.slack / 2)
        if not cut.splits.any():
            return False
        # Old pieces stay apart only where the iterate or the guess tells them apart.
        groups, _ = _common_parts(
            one_by(old.labels, iterate.regions.labels, old.count),
            self._graph_of_pieces.partition(self.guess).labels,
        )
        joined = groups.take(old.labels)
        labels, count = _common_parts(joined, split(self._feasible, regions, cut.sides)[0])
        if count > max_pieces:
            return False
        self.basis.join(groups, np.bincount(old.labels))
        labels, _ = self.basis.divide(labels, one_by(labels, joined, count), SENSITIVITY_RTOL)
        self.pieces = Partition(labels, one_by(labels, iterate.values, count))
        self.guess = one_by(labels, regions.expand(), count)
        return True


def _common_parts(first: Ints, second: Ints) -> tuple[Ints, int]:
    """A label for each pair of labels that some node has, and the number of those."""
    keys = first.astype(np.int64) * (int(second.max()) + 1) + second
    distinct, labels = np.unique(keys, return_inverse=True)
    return labels.astype(np.int32), len(distinct)
