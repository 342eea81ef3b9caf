"""What users implement to bring a forward map of their own."""

from __future__ import annotations

from typing import Protocol, runtime_checkable

from ..core.arrays import Floats
from ..handles import Function


@runtime_checkable
class ForwardMap(Protocol):
    """An affine map from the control to a state, ``u -> K u + y0``, with its transpose.

    Arrays hold the degrees of freedom that this rank owns, without ghosts, in the order of
    ``function.x.array``. Both methods are called on all ranks together. On a complex build the
    state may be complex. The transpose is then the conjugate one, and only its real part counts.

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


@runtime_checkable
class NonlinearForwardMap(Protocol):
    """A differentiable map from the control to a state, with its derivative.

    Arrays are as for `ForwardMap`, and all methods are called on all ranks together. Many
    derivatives are asked for at one control, so it pays to keep a factorisation for the last.

    Attributes:
        control: A scalar DG0 function.
        state: The function in which the misfit is written.
    """

    control: Function
    state: Function

    def apply(self, control: Floats) -> Floats:
        """The state's values. Where there is none, raise an error or return NaN."""

    def derivative(self, control: Floats, direction: Floats) -> Floats:
        """The derivative of `apply` at ``control``, times a direction."""

    def derivative_adjoint(self, control: Floats, load: Floats) -> Floats:
        """The matrix transpose of that derivative, applied to ``load``."""
