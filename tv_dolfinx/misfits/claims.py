"""What a loss or a transform declares to the proof: reading it, and testing it on some numbers.

A subclass has other formulas than its base, so it inherits no claim. A test on numbers can refute a
claim but cannot prove it, which is why each class has to make its own.
"""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats
from ..errors import InputError
from .losses import Loss
from .transforms import Transform

_SIZES = 2.0 ** np.arange(-20, 20.1, 0.25)
#: Residuals from a millionth of the noise to a million times it, in rising order.
_RESIDUALS = np.concatenate([-_SIZES[::-1], [0.0], _SIZES])
_ROUNDING = 1e-9


def check_loss(loss: Loss, of_moduli: bool) -> None:
    """Refuse a loss that lacks a declaration, or whose values contradict one.

    Args:
        loss: The loss.
        of_moduli: Whether it will be applied to the moduli of complex residuals.
    """
    _require_declared(loss, ("convex", "never_negative", "quadratic"))
    name = type(loss).__name__
    if not loss.never_negative:
        raise InputError(f"The loss {name} must never be negative. Subtract its least value.")
    with np.errstate(all="ignore"):  # An overflow leads to NaN, which refutes nothing.
        faults = _faults(loss, of_moduli)
    for fault, found in faults.items():
        if found:
            raise InputError(f"The loss {name} {fault}.")


def check_transform(transform: Transform) -> None:
    """Refuse a transform that lacks its declaration, or whose values contradict it."""
    _require_declared(transform, ("linear",))
    if not transform.linear:
        return
    simulated = np.concatenate([-_SIZES, _SIZES])
    data, used = np.ones(len(simulated)), np.ones(len(simulated), dtype=np.bool_)
    with np.errstate(all="ignore"):
        once, twice, thrice = (transform.compare(k * simulated, data, used)[0] for k in (1, 2, 3))
        straight = np.abs(once - 2 * twice + thrice) <= _ROUNDING * (np.abs(once) + np.abs(thrice))
    if not straight.all():
        raise InputError(
            f"The transform {type(transform).__name__} is declared linear, but is not. "
            "Set linear = False."
        )


def _require_declared(item: Loss | Transform, claims: tuple[str, ...]) -> None:
    own = {**vars(type(item)), **vars(item)}
    missing = [claim for claim in claims if not isinstance(own.get(claim), bool | np.bool_)]
    if missing:
        raise InputError(
            f"{type(item).__name__} does not declare {', '.join(missing)}. The proof relies on "
            "each, so none is inherited: set each to True or False in the class itself."
        )


def _faults(loss: Loss, of_moduli: bool) -> dict[str, bool]:
    """What could be wrong with a loss, and whether its values show that."""
    residuals = _RESIDUALS
    values, slopes = loss.value(residuals), loss.derivative(residuals)
    curvatures = loss.second_derivative(residuals)
    unit = np.abs(loss.value(np.array([-1.0, 1.0]))).max()
    rounding = _ROUNDING * (np.abs(values) + unit)
    zero = len(_SIZES)

    # A convex function lies above its tangents.
    steps, rises, slack = np.diff(residuals), np.diff(values), rounding[:-1] + rounding[1:]
    below_tangent = (rises < slopes[:-1] * steps - slack) | (rises > slopes[1:] * steps + slack)
    concave = below_tangent.any() or (curvatures < -_ROUNDING * unit).any()
    off_parabola = np.abs(values - curvatures[zero] * residuals**2 / 2) > rounding
    curved = off_parabola.any() or np.ptp(curvatures) > _ROUNDING * unit
    uneven = (np.abs(values - values[::-1]) > rounding).any()
    return {
        "must be zero for a residual of zero": not abs(values[zero]) <= rounding[zero],
        "is declared never negative, but has negative values": (values < -rounding).any(),
        "has a derivative that is not that of its value": _has_wrong_derivative(loss, unit),
        "is declared convex, but is not. Set convex = False": loss.convex and concave,
        "is declared quadratic, but is not. Set quadratic = False": loss.quadratic and curved,
        "must be even, since a complex residual counts by its modulus": of_moduli and uneven,
    }


def _has_wrong_derivative(loss: Loss, unit: float) -> bool:
    """Whether short secants miss the derivatives at their two ends."""
    left: Floats = _RESIDUALS[(np.abs(_RESIDUALS) > 0.01) & (np.abs(_RESIDUALS) < 100)]
    right = left * (1 + 1e-5)
    secants = (loss.value(right) - loss.value(left)) / (right - left)
    first, second = loss.derivative(left), loss.derivative(right)
    allowed = np.abs(second - first) + 1e-4 * (np.abs(first) + unit)
    return bool((np.abs(secants - first) > allowed).any())
