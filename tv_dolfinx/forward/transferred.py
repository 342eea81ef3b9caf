"""A forward map that follows an affine map of its argument, ``control = P @ unknown + c``."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..core.arrays import Floats
from ..core.map import Adjoint, Directions, Linearisation, Map, MappedIndicators, Regions, Vectors
from ..linalg.matrix import Matrix


class Transferred(Map):
    """Wraps any map of the control, and is a map of the unknown.

    Args:
        inner: The map of the control.
        to_control: Gives the control for the unknown. Collective.
        matrix: P.
        whole: The same as a SciPy matrix, on the root.
    """

    def __init__(
        self, inner: Map, to_control: Callable[[Floats], Floats], matrix: Matrix, whole: Any
    ) -> None:
        self._inner, self._to_control, self.affine = inner, to_control, inner.affine
        self.matrix, self.whole = matrix, whole

    def linearise(
        self, control: Floats, near: TransferredLinearisation | None = None
    ) -> TransferredLinearisation:
        start = None if near is None else near.inner
        inner = self._inner.linearise(self._to_control(control), start)
        return TransferredLinearisation(self, control, inner)


class TransferredLinearisation(Linearisation):
    """K is that of the linearisation ``inner``, times P."""

    def __init__(self, owner: Transferred, unknown: Floats, inner: Linearisation) -> None:
        self._matrix, self._whole, self.inner = owner.matrix, owner.whole, inner
        self.control, self.states = unknown, inner.states

    def apply(self, directions: Directions, rtol: float = 0.0) -> Iterable[Floats]:
        if isinstance(directions, Vectors):
            return self.inner.apply(Vectors(directions.image(self._matrix)), rtol)
        return self.inner.apply(MappedIndicators(self._matrix, directions), rtol)

    def adjoint(self, loads: Sequence[Floats]) -> Adjoint:
        adjoint = self.inner.adjoint(loads)
        return Adjoint(self._matrix.transposed_dot(adjoint.gradient), adjoint)

    def inexact_gradient(self, loads: Sequence[Floats], rtol: float) -> Floats:
        return self._matrix.transposed_dot(self.inner.inexact_gradient(loads, rtol))

    def rounding(self, adjoint: Adjoint, states: Sequence[Floats]) -> float:
        return self.inner.rounding(adjoint.costates, states)

    def cheaper_if_inexact(self, rtol: float) -> bool:
        return self.inner.cheaper_if_inexact(rtol)

    def second_order_cost(self, count: int) -> float:
        return self.inner.second_order_cost(count)

    def second_order(
        self, adjoint: Adjoint, regions: Regions, rtol: float
    ) -> Iterable[tuple[Floats, Floats | float]]:
        mapped = MappedIndicators(self._matrix, regions)
        return self.inner.second_order(adjoint.costates, mapped, rtol)

    def curvature(
        self, adjoint: Adjoint, regions: Regions, changes: Sequence[Floats]
    ) -> Floats | float:
        mapped = MappedIndicators(self._matrix, regions)
        return self.inner.curvature(adjoint.costates, mapped, changes)

    def jacobian_pays(self, count: int, rows: int, memory: float) -> bool:
        return self.inner.jacobian_pays(count, rows, memory)

    def jacobian(self, weights: Any) -> Any:
        matrix = self.inner.jacobian(weights)
        if matrix is None:
            return None
        product = matrix @ self._whole
        return product.tocsr() if scipy.sparse.issparse(product) else np.ascontiguousarray(product)

    def verify(self) -> None:
        self.inner.verify()


def of_control(linearisation: Linearisation) -> Linearisation:
    """The linearisation of the user's own maps that is behind one of the unknown."""
    if isinstance(linearisation, TransferredLinearisation):
        return linearisation.inner
    return linearisation
