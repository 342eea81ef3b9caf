"""The forward map that solves nothing."""

from __future__ import annotations

from collections.abc import Sequence

from ..core.arrays import Floats
from ..core.map import Adjoint, Directions, Linearisation, Map
from ..forms.backend import Backend
from ..handles import Function
from .state_map import AffineBuiltInMap, Output, StateMap


class IdentityLinearisation(Linearisation):
    """K is the identity."""

    def __init__(self, control: Floats) -> None:
        self.control, self.states = control, [control.copy()]

    def apply(self, directions: Directions, rtol: float = 0.0) -> list[Floats]:
        return [directions.dense()]

    def adjoint(self, loads: Sequence[Floats]) -> Adjoint:
        return Adjoint(loads[0].copy())

    def rounding(self, adjoint: Adjoint, states: Sequence[Floats]) -> float:
        return 0.0


class IdentityMap(StateMap, Map):
    """The control as its own state."""

    is_identity = affine = True

    def __init__(self, backend: Backend, control: Function) -> None:
        super().__init__(backend, control, control)

    def refresh(self) -> object:
        return None

    def map_to(self, outputs: Sequence[Output]) -> Map:
        return self

    def linearise(self, control: Floats, near: Linearisation | None = None) -> Linearisation:
        return IdentityLinearisation(control)


class Identity(AffineBuiltInMap[IdentityMap]):
    """The forward map of denoising and inpainting: the misfit is a form in ``u`` itself.

    Args:
        u: The control, a DG0 function, or a list of them.
    """

    def __init__(self, u: Function) -> None:
        self._hold(IdentityMap(self._backend, u))
