"""A test of a functional's gradient against its values."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats, sum_by
from ...errors import InputError
from ...optimality.tolerances import GRADIENT_AGREES, GRADIENT_IS_WRONG
from ..workspace import Point

# The lengths of the steps, over one that changes the fifth digit. Long ones outweigh the rounding
# of a functional in single precision, and short ones its curvature.
_FACTORS = (1.0, 0.1, 10.0, 1e-2, 1e2, 1e3, 1e-4, 1e-6, 1e6, 1e12)


def gradient_error(point: Point, earlier: Point) -> float:
    """The gradient's relative error along one direction, if the values show that it has one.

    A change of the value is compared with the trapezoidal rule. That is exact for a quadratic, so
    the test holds at a minimum too. The gradient at an ``earlier`` point shows each control's unit.

    Raises:
        InputError: If it is not the functional's gradient at all.
    """
    feasible, gradient = point.work.model.feasible, point.tangent.gradient
    # The direction is downhill where the bounds allow, and no control's unit dominates it.
    controls = point.work.node_controls
    sizes = sum_by(controls, np.abs(gradient) + np.abs(earlier.tangent.gradient), 0)
    direction = np.random.default_rng(0).uniform(0.5, 1.0, len(gradient))
    direction /= np.where(sizes > 0, sizes, sizes.max() or 1.0)[controls]
    can_fall, cannot_rise = point.values > feasible.lower, point.values >= feasible.upper
    direction[np.where(gradient > 0, can_fall, cannot_rise)] *= -1

    found, shortest = [], _length_of_small_change(point, direction)
    for length in shortest * np.array(_FACTORS):
        other = point.neighbour(length * direction)
        if other is None or not other.has_gradient() or (other.values == point.values).all():
            continue
        step, mean = other.values - point.values, (gradient + other.tangent.gradient) / 2
        measured, predicted = other.misfit - point.misfit, float(mean @ step)
        size = float((np.abs(gradient) + np.abs(other.tangent.gradient)) @ np.abs(step)) / 2
        if abs(measured - predicted) <= GRADIENT_AGREES * size:
            return 0.0
        error = abs(measured - predicted) / max(size, abs(measured))
        found.append((error, measured / length, predicted / length))
    if found and min(found)[0] <= GRADIENT_IS_WRONG:
        return float(min(found)[0])
    for k, (_, measured, predicted) in enumerate(found):
        if any(abs(slope - measured) < 0.01 * abs(measured) for _, slope, _ in found[:k]):
            raise InputError(
                "The gradient is not that of the functional: along one direction it predicts a "
                f"slope of {predicted:.3g}, where the values show {measured:.3g}. Return the "
                "derivative by the control's values, as an assembled form is. Its Riesz map, the "
                "L2 gradient, is that divided by the cells' volumes."
            )
    return 0.0  # The values show only curvature or rounding, as where the gradient vanishes.


def _length_of_small_change(point: Point, direction: Floats) -> float:
    """How far to go for the functional to change in its fifth digit, whatever the gradient says."""
    wanted = 1e-5 * abs(point.misfit)
    length = wanted or 1e-6 * (np.abs(point.values).max() or 1.0) / np.abs(direction).max()
    for _ in range(8 if wanted else 0):
        other = point.neighbour(length * direction)
        change = np.inf if other is None else abs(other.misfit - point.misfit)
        if wanted / 30 < change < 30 * wanted:
            break
        length *= float(np.clip(wanted / (change or 1e-300), 1e-4, 1e4))
    return float(length)
