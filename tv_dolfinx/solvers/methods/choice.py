"""The methods by name, and the loop that the default picks for a problem."""

from __future__ import annotations

from ..protocols import Model
from .atoms import DinkelbachMethod, OneCutMethod
from .base import Method
from .cut_pursuit import CutPursuit
from .levenberg_marquardt import LevenbergMarquardt
from .separable import SeparableMethod
from .stateless import StatelessMethod

METHODS: dict[str, type[Method]] = {
    "regions": CutPursuit,
    "dinkelbach": DinkelbachMethod,
    "one-cut": OneCutMethod,
}


def method_for(model: Model, name: str) -> type[Method]:
    """The default is the loop that suits the problem."""
    if not model.affine:
        return LevenbergMarquardt
    if name == "regions" and model.separable:
        return SeparableMethod
    if name == "regions" and model.forward.control_slice is not None:
        return StatelessMethod
    return METHODS[name]
