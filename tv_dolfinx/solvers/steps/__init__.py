"""The steps of the methods, and the parts that they share."""

from __future__ import annotations

from ..choice import default_step
from ..model import Model
from .atoms import DinkelbachStep, OneCutStep
from .cut_pursuit import CutPursuit
from .levenberg_marquardt import LevenbergMarquardt
from .proximal_newton import LeastSquaresStep, MatrixFreeStep, SeparableStep
from .quasi_newton import QuasiNewton
from .step import Step

#: The steps by the names that users give as ``method``.
METHODS: dict[str, type[Step]] = {
    "regions": CutPursuit,
    "quasi-newton": QuasiNewton,
    "dinkelbach": DinkelbachStep,
    "one-cut": OneCutStep,
}

_DEFAULTS: dict[str, type[Step]] = {
    "cut-pursuit": CutPursuit,
    "least-squares": LeastSquaresStep,
    "levenberg-marquardt": LevenbergMarquardt,
    "matrix-free": MatrixFreeStep,
    "quasi-newton": QuasiNewton,
    "separable": SeparableStep,
}


def step_for(model: Model, method: str) -> type[Step]:
    """The step of a method. For ``"regions"`` it depends on the problem."""
    return _DEFAULTS[default_step(model)] if method == "regions" else METHODS[method]
