"""What is compared of a measurement and its value: the numbers themselves, or their logarithms."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..core.arrays import Floats, Mask
from ..forms.pairs import IMAGINARY, as_numbers, as_pairs, real_matrix


class Slopes(NamedTuple):
    """The derivative of a transform.

    Attributes:
        factors: One number for all residuals, one for each, or a complex one for each pair.
    """

    factors: Any

    def dot(self, block: Floats) -> Floats:
        """The changes of the residuals, for each row of changes of the simulated numbers."""
        if np.iscomplexobj(self.factors):
            return as_pairs(self.factors * as_numbers(block))
        return np.asarray(self.factors * block)

    def transposed_dot(self, block: Floats) -> Floats:
        return Slopes(self.factors.conjugate()).dot(block)

    def sizes(self) -> Floats:
        """How much each residual is stretched. A complex factor also turns its pair."""
        sizes = np.abs(self.factors)
        return np.repeat(sizes, 2) if np.iscomplexobj(self.factors) else np.asarray(sizes)

    def matrix(self) -> Any:
        """The sparse matrix of `dot`, if the factors are an array."""
        diagonal = scipy.sparse.diags(self.factors)
        if np.iscomplexobj(self.factors):
            return real_matrix([diagonal, 1j * diagonal], paired_rows=True)
        return diagonal


class Transform:
    """Leaves the numbers as they are.

    Attributes:
        linear: Whether the transform is linear. If not, a run claims a stationary point and no
            gap. Each class sets this itself, and does not inherit it (see `claims`).
        domain: What the values have to be, in a word.
    """

    linear = True
    domain = "finite"

    def admits(self, values: Floats) -> Mask:
        """Which of the user's values, real or complex, are in its domain."""
        return np.isfinite(values)

    def compare(self, simulated: Floats, data: Floats, used: Mask) -> tuple[Floats, Slopes]:
        """The residuals, and their derivatives by the simulated numbers.

        Residuals that are not ``used`` must be finite. The others may be NaN, which fails a step.
        """
        return simulated - data, Slopes(1.0)


class Logarithm(Transform):
    """Compares logarithms. With a ``width`` of two the numbers are pairs, and so complex.

    A complex residual is the logarithm of the ratio of the amplitudes, and the difference of the
    phases, wrapped to lie between -pi and pi.
    """

    linear = False

    def __init__(self, width: int) -> None:
        self._paired = width == 2
        self.domain = "non-zero" if self._paired else "positive"

    def admits(self, values: Floats) -> Mask:
        return np.asarray(values != 0 if self._paired else values > 0)

    def compare(self, simulated: Floats, data: Floats, used: Mask) -> tuple[Floats, Slopes]:
        if self._paired:
            simulated, data, used = as_numbers(simulated), as_numbers(data), used[::2]
        numbers, ratios = simulated[used], simulated[used] / data[used]
        # A real number cannot change its sign without passing the pole, so such a step has to fail.
        real = (np.abs(numbers.imag) <= IMAGINARY * np.abs(numbers.real)) & (data[used].imag == 0)
        undefined = (real & (ratios.real <= 0)) | (numbers == 0)
        residuals, slopes = np.zeros_like(simulated), np.zeros_like(simulated)
        with np.errstate(invalid="ignore"):
            residuals[used] = np.log(np.where(undefined, np.nan, ratios))
            slopes[used] = 1 / np.where(undefined, np.nan, numbers)
        return as_pairs(residuals) if self._paired else residuals, Slopes(slopes)
