"""The derivatives of a nonlinear map's states by the values of some pieces, at one point."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.map import Indicators, Linearisation, batches
from ...optimality.pieces import Pieces
from ...parallel.sharing import total
from ...parallel.team import collective
from ...subproblems.hessians import DenseHessian, Hessian
from ..model import BlockOperator
from ..workspace import Point
from .basis import Basis

# Steps are taken from an exact gradient and checked against J, so an iterative KSP may stop here.
_RTOL = 1e-4


class TangentBasis(Basis, Hessian):
    """A basis of the map as it is linearised at a point, which serves as a `Hessian` by node.

    `on` solves for the states that it lacks. `dot` takes only steps that are constant on the pieces
    of the last `on`.
    """

    def __init__(self, point: Point, alpha: float) -> None:
        super().__init__(point.work)
        self._point, self._alpha, self._rtol = point, alpha, _RTOL
        self.size = point.work.model.feasible.graph.num_nodes

    @property
    def origin(self) -> Linearisation:
        return self._point.linearisation

    def on(self, labels: Ints, count: int) -> DenseHessian:
        self.cover(labels, count, self._rtol)
        # The error of a much stiffer term's states would hide the other terms.
        if self._rtol and self.cheaper_if_inexact(_RTOL) and self._split(self._point, 1 / _RTOL):
            self._rtol = 0.0
            self.clear()
            self.cover(labels, count)
        return self.hessian(self._point, self._alpha)

    def dot(self, step: Floats) -> Floats:
        return self.gradient_change(self._point, step) / self._alpha

    def rest_of_hessian(self, pieces: Pieces) -> Floats:
        """What the true Hessian adds to Gauss-Newton's, over alpha. The map must know that."""
        labels = np.minimum(pieces.labels, pieces.count)
        if self.work.model.sampled:  # The whole states have to be solved for.
            self.clear()
            rest, self._labels = self._extend_with_rest(labels, pieces.count), labels
        else:
            self.cover(labels, pieces.count, self._rtol)
            rest = self._rest_from_states(labels)
        return (rest + rest.T) / (2 * self._alpha)

    @collective()
    def move_to(self, point: Point) -> None:
        """Take the misfit's Hessian at another point of the same linearisation."""
        self._point = point
        if len(self._states):
            gram = self._states.gram(self.work, point.hessian)
            self._gram = gram if self.comm.rank == 0 else self._gram

    def _fixed_hessian(self) -> BlockOperator:
        return self._point.hessian

    @collective(cells=np.int32)
    def _extend_with_rest(self, labels: Ints, count: int) -> Floats:
        with self.work.phase("pde"):
            sets = Indicators(labels, count)
            ((states, share),) = self.origin.second_order(self._point.adjoint, sets, self._rtol)
        for rows in batches(count, self.work.batch_size):
            self._append(states[rows])
        return np.asarray(total(self.comm, np.broadcast_to(share, (count, count))))

    @collective(cells=np.int32)
    def _rest_from_states(self, labels: Ints) -> Floats:
        changes, rows = self._states.in_storage_order()
        count = len(rows)
        with self.work.phase("pde"):
            sets = Indicators(np.append(rows, count).astype(np.int32).take(labels), count)
            share = self.origin.curvature(self._point.adjoint, sets, [changes])
        rest = total(self.comm, np.broadcast_to(share, (count, count)))
        return np.asarray(rest[np.ix_(rows, rows)])


@collective()
def tangent_basis(point: Point, alpha: float) -> TangentBasis:
    """Build an empty `TangentBasis` on every rank."""
    return TangentBasis(point, alpha)
