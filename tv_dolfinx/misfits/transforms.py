"""What is compared of a measurement and its value: the numbers themselves, or their logarithms."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats, Mask


class Transform:
    """Leaves the numbers as they are.

    Attributes:
        linear: Whether it is. Otherwise the problem is not convex.
        domain: What the values have to be, in a word.
    """

    linear, domain = True, "finite"

    def admits(self, values: Floats) -> Mask:
        """Which of the user's values, real or complex, are in its domain."""
        return np.isfinite(values)

    def compare(self, simulated: Floats, data: Floats, used: Mask) -> tuple[Floats, Floats | float]:
        """The residuals, and their derivatives by the simulated numbers.

        Those that are not ``used`` must be finite. The others may be NaN, which fails a step.
        """
        return simulated - data, 1.0


class Logarithm(Transform):
    """Compares logarithms. With a ``width`` of two the numbers are pairs, which have to be real."""

    linear, domain = False, "positive"

    def __init__(self, width: int) -> None:
        self._width = width

    def admits(self, values: Floats) -> Mask:
        return np.asarray((values.real > 0) & (values.imag == 0))

    def compare(self, simulated: Floats, data: Floats, used: Mask) -> tuple[Floats, Floats]:
        numbers, places = simulated.reshape(-1, self._width), np.flatnonzero(used[:: self._width])
        real, imaginary = numbers[places, 0], np.abs(numbers[places, 1:]).sum(axis=1)
        real = np.where(imaginary < 1e-9 * real, real, np.nan)
        places, (residuals, slopes) = self._width * places, np.zeros((2, len(simulated)))
        residuals[places], slopes[places] = np.log(real / data[places]), 1 / real
        return residuals, slopes
