"""The forward map that solves nothing."""

from __future__ import annotations

import numpy as np

from ..forms.backend import Backend
from ..graph.arrays import Floats, Ints
from ..handles import Function
from .contract import AffineBuiltInMap, StateMap


class IdentityMap(StateMap):
    """The control as its own state."""

    is_identity = affine = True

    def __init__(self, backend: Backend, control: Function) -> None:
        super().__init__(backend, control, control)
        self._size = len(backend.read(self.control))

    def refresh(self) -> object:
        return None

    def states(self, control: Floats | None, which: list[int]) -> list[Floats]:
        return [np.zeros(self._size) if control is None else control.copy()]

    def tangents(self, direction: Floats, which: list[int]) -> list[Floats]:
        return [direction]

    def responses(self, labels: Ints, count: int, which: list[int]) -> list[Floats]:
        return [(labels == np.arange(count)[:, None]).astype(np.float64)]

    def adjoint(self, loads: list[Floats], which: list[int]) -> Floats:
        return loads[0].copy()


class Identity(AffineBuiltInMap[IdentityMap]):
    """The forward map of denoising and inpainting: the misfit is a form in ``u`` itself.

    Args:
        u: The control, a DG0 function, or a list of them.
    """

    def __init__(self, u: Function) -> None:
        self._hold(IdentityMap(self._backend, u))
