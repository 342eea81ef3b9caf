"""What a residual costs. Residuals are in units of the noise's standard deviation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..core.arrays import Floats


class Loss(ABC):
    """A convex, differentiable function of one residual that is nowhere negative, and zero at zero.

    Each method takes an array of residuals, and returns one number for each.

    Attributes:
        quadratic: Whether it is a quadratic. The gap relies on this, so it has no default.
    """

    quadratic: bool

    @abstractmethod
    def value(self, residuals: Floats) -> Floats: ...

    @abstractmethod
    def derivative(self, residuals: Floats) -> Floats: ...

    @abstractmethod
    def second_derivative(self, residuals: Floats) -> Floats: ...

    def weights(self, residuals: Floats) -> Floats:
        """Those of iteratively reweighted least squares: the derivative over the residual."""
        at_zero = np.array(self.second_derivative(residuals), dtype=np.float64)
        return np.divide(self.derivative(residuals), residuals, out=at_zero, where=residuals != 0)

    def hessian(self, residuals: Floats) -> Callable[[Floats], Floats]:
        """Multiplies each row of a block by the Hessian of the sum of the values."""
        curvatures = self.second_derivative(residuals)
        return lambda block: curvatures * block


class SquaredLoss(Loss):
    """Half the square: the loss for Gaussian noise."""

    quadratic = True

    def value(self, residuals: Floats) -> Floats:
        return residuals**2 / 2

    def derivative(self, residuals: Floats) -> Floats:
        return residuals

    def second_derivative(self, residuals: Floats) -> Floats:
        return np.ones_like(residuals)


class HuberLoss(Loss):
    """Half the square up to ``delta``, and beyond it the tangent: outliers pull no harder."""

    quadratic = False

    def __init__(self, delta: float) -> None:
        self._delta = delta

    def value(self, residuals: Floats) -> Floats:
        slopes = self.derivative(residuals)
        return slopes * (residuals - slopes / 2)

    def derivative(self, residuals: Floats) -> Floats:
        return np.clip(residuals, -self._delta, self._delta)

    def second_derivative(self, residuals: Floats) -> Floats:
        return np.where(np.abs(residuals) <= self._delta, 1.0, 0.0)


class ModulusLoss(Loss):
    """An even ``loss`` of the modulus of each complex residual, which is a pair of real ones."""

    quadratic = False

    def __init__(self, loss: Loss) -> None:
        self._loss = loss

    def value(self, residuals: Floats) -> Floats:
        return self._loss.value(_moduli(residuals)) / 2  # Each of the two has half.

    def derivative(self, residuals: Floats) -> Floats:
        return self.weights(residuals) * residuals

    def second_derivative(self, residuals: Floats) -> Floats:
        """That along the residual. Across it, `weights` is the second derivative."""
        return self._loss.second_derivative(_moduli(residuals))

    def weights(self, residuals: Floats) -> Floats:
        return self._loss.weights(_moduli(residuals))

    def hessian(self, residuals: Floats) -> Callable[[Floats], Floats]:
        moduli, across = _moduli(residuals), self.weights(residuals)
        units = np.divide(residuals, moduli, out=np.zeros(len(moduli)), where=moduli > 0)
        along = (self.second_derivative(residuals) - across) * units

        def apply(block: Floats) -> Floats:
            shares = units * block
            return across * block + along * np.repeat(shares[..., ::2] + shares[..., 1::2], 2, -1)

        return apply


def _moduli(pairs: Floats) -> Floats:
    return np.repeat(np.hypot(pairs[::2], pairs[1::2]), 2)
