"""The arrays that pass between the package and a user's own map."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.arrays import Floats
from .state_map import StateMap


class UserArrays:
    """Checks and converts them. The state may be complex. Methods are collective."""

    def __init__(self, owner: StateMap) -> None:
        self._owner, self._is_real = owner, False

    def load(self, values: Floats) -> Floats:
        """A load on the state. A map that computes with real numbers gets its real part."""
        dofs = self._owner.state_dofs(values)
        return np.array(dofs.real) if self._is_real else dofs

    def state(self, returned: Any, method: str) -> Floats:
        """What a method has returned for the state."""
        owner = self._owner
        values = owner.checked(returned, owner.state, f"What the forward map's {method} returns")
        self._is_real = not np.iscomplexobj(returned)
        return values

    def gradient(self, returned: Any, method: str) -> Floats:
        """What it has returned for the control, which is real: so only the real part counts."""
        owner = self._owner
        if owner.backend.is_complex and isinstance(returned, np.ndarray):
            returned = returned.real
        return owner.checked(returned, owner.control, f"What the forward map's {method} returns")
