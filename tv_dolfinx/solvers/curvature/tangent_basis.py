"""The derivatives of a nonlinear map's whole states by the values of some sets, at one point."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.linearisation import Indicators, Linearisation
from ...parallel.sharing import total
from ...parallel.team import collective
from ..model import BlockOperator
from ..workspace import Point
from .basis import Basis


class TangentBasis(Basis):
    """A basis of the map as it is linearised at a point. Its `gram` is Gauss-Newton's Hessian."""

    def __init__(self, point: Point) -> None:
        super().__init__(point.work)
        self._point = point

    @property
    def origin(self) -> Linearisation:
        return self._point.linearisation

    def _fixed_hessian(self) -> BlockOperator:
        return self._point.hessian

    @collective()
    def gradient_change(self, coefficients: Floats) -> Floats:
        """What a step adds to the gradient of Gauss-Newton's model, by node. It takes one solve."""
        with self.work.phase("gram"):
            load = self._point.hessian(self._states.combine(coefficients)[None])[0]
        return self._point.pull_back(load)

    @collective(cells=np.int32)
    def rest_of_hessian(self, labels: Ints) -> Floats | None:
        """What the true Hessian adds to `gram`, if the map knows. ``labels`` mark the sets."""
        changes, rows = self._states.in_storage_order()
        count = len(rows)
        if self.origin.second_order_cost(count) > 0:
            return None
        with self.work.phase("pde"):
            sets = Indicators(rows.astype(np.int32).take(labels), count)
            share = self.origin.curvature(self._point.adjoint, sets, [changes])
        rest = total(self.comm, np.broadcast_to(share, (count, count)))[np.ix_(rows, rows)]
        return np.asarray((rest + rest.T) / 2)


@collective()
def tangent_basis(point: Point) -> TangentBasis:
    """Build an empty `TangentBasis` on every rank."""
    return TangentBasis(point)
