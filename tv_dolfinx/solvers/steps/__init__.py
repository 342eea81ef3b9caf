"""One file for each method's step, and the parts that they share."""

from __future__ import annotations

from ..model import Model
from .atoms import DinkelbachStep, OneCutStep
from .cut_pursuit import CutPursuit
from .least_squares import LeastSquaresStep
from .levenberg_marquardt import LevenbergMarquardt
from .matrix_free import MatrixFreeStep
from .quasi_newton import QuasiNewton
from .separable import SeparableStep
from .step import Step

#: The steps by the names that users give as ``method``.
METHODS: dict[str, type[Step]] = {
    "regions": CutPursuit,
    "quasi-newton": QuasiNewton,
    "dinkelbach": DinkelbachStep,
    "one-cut": OneCutStep,
}


def step_for(model: Model, method: str) -> type[Step]:
    """The step of a method. For ``"regions"`` it depends on the problem."""
    if method != "regions":
        return METHODS[method]
    if model.black_box:
        return QuasiNewton
    if not model.declared_affine:
        return LevenbergMarquardt
    if model.separable and not model.is_constrained:
        return SeparableStep
    if model.direct and not model.is_constrained:
        return LeastSquaresStep
    return CutPursuit if model.control_slice is None else MatrixFreeStep
