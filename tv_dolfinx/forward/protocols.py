"""What users implement to bring a forward map of their own."""

from __future__ import annotations

from typing import Protocol, runtime_checkable

from ..graph.arrays import Floats
from ..handles import Function


@runtime_checkable
class ForwardMap(Protocol):
    """An affine map from the control to a state, ``u -> K u + y0``, with its transpose.

    Arrays hold the degrees of freedom that this rank owns, without ghosts, in the order of
    ``function.x.array``. Both methods are called on all ranks together.

    Attributes:
        control: A scalar DG0 function.
        state: The function in which the misfit is written.
    """

    control: Function
    state: Function

    def apply(self, control: Floats) -> Floats:
        """The state's values ``K u + y0`` for the control's values u."""

    def adjoint(self, load: Floats) -> Floats:
        """The matrix transpose of K applied to ``load``. No mass matrix is involved."""
