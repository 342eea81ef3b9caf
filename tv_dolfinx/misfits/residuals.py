"""Measured values beside the simulated ones, for the user to judge the fit."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..forms.pairs import as_numbers, as_pairs
from ..parallel.sharing import shared_errors
from .readings import Readings, require_none, whitening


class Comparison(NamedTuple):
    """Arrays in the shape of the user's values. They are complex on a complex build.

    Attributes:
        measured: The values, with zero where one is left out.
        simulated: What the present states give for them.
        residuals: Simulated less measured, after the transform, over the noise; a masked array.
    """

    measured: Floats
    simulated: Floats
    residuals: np.ma.MaskedArray[Any, Any]


def compare(readings: Readings, simulated: Floats) -> Comparison:
    """Compare the present readings with simulated values, which all ranks hold. Collective."""
    shape = readings.given()[0].shape
    data, weights = readings.read()
    paired, used = readings.width == 2, weights > 0
    kept = used[:: readings.width]
    numbers = np.where(kept, simulated.ravel(), 0.0)
    with shared_errors(readings.comm):
        faulty = ~np.isfinite(numbers).reshape(shape)
        require_none(faulty, "The simulated values must be finite", "is not. Solve first")
        residuals, _ = readings.transform.compare(
            as_pairs(numbers) if paired else numbers, data, used
        )
        undefined = np.isnan(residuals).reshape(-1, readings.width).any(axis=1).reshape(shape)
        rule = "With this transform, each simulated value must have the sign of the measured one"
        require_none(undefined, rule, "has not, so it has no residual. Solve first, or mask it")
        if readings.covariance is None:
            residuals = np.sqrt(weights) * residuals
        else:
            residuals = whitening(readings.covariance, used) @ residuals
    if paired:
        data, residuals = as_numbers(data), as_numbers(residuals)
    masked = np.ma.array(residuals.reshape(shape), mask=~kept.reshape(shape))
    return Comparison(data.reshape(shape), numbers.reshape(shape), masked)
