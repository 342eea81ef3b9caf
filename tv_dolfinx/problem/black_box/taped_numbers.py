"""The numbers among the controls of a tape: constants, functions in real spaces, and floats."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...errors import InputError
from ...forms import blocks
from ...forms.backend import Backend
from ...handles import Function


def is_number(item: Any) -> bool:
    """Whether a value on a tape is a number, or an array of them, and no field."""
    if isinstance(item, float):
        return True
    if not (hasattr(item, "block_variable") and hasattr(item, "ufl_element")):
        return False
    element = item.ufl_element()
    if hasattr(element, "family") and element.family() == "Real":  # As in FEniCS 2019.
        return True
    return bool(getattr(element, "is_real", False))


def values_of(item: Any) -> Floats:
    """All the values of something on a tape, on every rank and in pyadjoint's order. Collective."""
    if isinstance(item, float):
        return np.array([float(item)])
    import pyadjoint

    return np.array(pyadjoint.Control(item).fetch_numpy(item), dtype=np.float64)


def entries_of(given: Any) -> Floats:
    """The entries of a number or a constant, whether it is of a tape or not. Collective."""
    if is_number(given):
        return values_of(given)
    if hasattr(given, "ufl_shape"):
        given = given.value if hasattr(given, "value") else given.values()
    return np.array(given, dtype=np.float64).ravel()


def with_values(number: Any, values: Floats) -> Any:
    """A tape's number with other values, which every rank gives. It may be changed in place."""
    import pyadjoint

    with pyadjoint.stop_annotating():
        return pyadjoint.Control(number).assign_numpy(number, values, 0)[0]


def unknowns_for(backend: Backend, controls: Sequence[Any]) -> list[Function]:
    """The controls, with a constant of the stack standing in for each number. Collective."""
    spaces = [backend.space(item, "control") for item in controls if not is_number(item)]
    if not spaces:
        raise InputError(
            "The tape's unknown controls are all numbers, which have no TV. At least one of them "
            "must be a function on a mesh."
        )
    space, unknowns = max(spaces, key=lambda own: backend.comm(own).size), list(controls)
    for k, item in enumerate(controls):
        if is_number(item):
            values: Any = values_of(item).reshape(getattr(item, "ufl_shape", ()))
            unknowns[k] = backend.constant(space, values)
            blocks.stand_in_for(item, unknowns[k])
    return unknowns
