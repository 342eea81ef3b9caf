"""What a residual costs. Residuals are in units of the noise's standard deviation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..core.arrays import Floats


class Loss(ABC):
    """A differentiable function of one residual, which is zero at zero.

    Each method takes an array of residuals, and returns one number for each. The proof relies on
    the attributes, so each class sets all three itself and inherits none (see `claims`).

    Attributes:
        convex: Whether the loss is convex. If not, a run claims a stationary point and no gap.
        never_negative: Whether no residual has a negative cost. Any other loss is refused.
        quadratic: Whether the loss is a multiple of the square.
    """

    convex: bool
    never_negative: bool
    quadratic: bool

    @abstractmethod
    def value(self, residuals: Floats) -> Floats: ...

    @abstractmethod
    def derivative(self, residuals: Floats) -> Floats: ...

    @abstractmethod
    def second_derivative(self, residuals: Floats) -> Floats: ...

    def weights(self, residuals: Floats) -> Floats:
        """The weights of iteratively reweighted least squares: derivative over residual."""
        at_zero = np.array(self.second_derivative(residuals), dtype=np.float64)
        return np.divide(self.derivative(residuals), residuals, out=at_zero, where=residuals != 0)

    def hessian(self, residuals: Floats) -> Callable[[Floats], Floats]:
        """Multiplies each row of a block by the Hessian of the sum of the values."""
        curvatures = self.second_derivative(residuals)
        return lambda block: curvatures * block


class SquaredLoss(Loss):
    """Half the square: the loss for Gaussian noise."""

    convex = True
    never_negative = True
    quadratic = True

    def value(self, residuals: Floats) -> Floats:
        return residuals**2 / 2

    def derivative(self, residuals: Floats) -> Floats:
        return residuals

    def second_derivative(self, residuals: Floats) -> Floats:
        return np.ones_like(residuals)


class HuberLoss(Loss):
    """Half the square up to ``delta``, and beyond it the tangent: outliers pull no harder."""

    convex = True
    never_negative = True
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


class ReweightedLoss(Loss):
    """A ``loss`` that is not convex, with the curvature of iteratively reweighted least squares.

    Steps need a convex model, and the true second derivative is negative for large residuals.
    """

    convex = False
    quadratic = False

    def __init__(self, loss: Loss) -> None:
        self._loss, self.never_negative = loss, loss.never_negative

    def value(self, residuals: Floats) -> Floats:
        return self._loss.value(residuals)

    def derivative(self, residuals: Floats) -> Floats:
        return self._loss.derivative(residuals)

    def second_derivative(self, residuals: Floats) -> Floats:
        return self.weights(residuals)

    def weights(self, residuals: Floats) -> Floats:
        return np.abs(self._loss.weights(residuals))


class BlendedLoss(Loss):
    """A convex ``loss`` whose curvature has a ``share`` of that of reweighted least squares.

    With all of it, a Newton step surely descends. With little, such steps converge fast.
    """

    convex = True
    quadratic = False

    def __init__(self, loss: Loss, share: float) -> None:
        self._loss, self._share, self.never_negative = loss, share, loss.never_negative

    def value(self, residuals: Floats) -> Floats:
        return self._loss.value(residuals)

    def derivative(self, residuals: Floats) -> Floats:
        return self._loss.derivative(residuals)

    def second_derivative(self, residuals: Floats) -> Floats:
        reweighted, true = self._loss.weights(residuals), self._loss.second_derivative(residuals)
        return self._share * reweighted + (1 - self._share) * true

    def weights(self, residuals: Floats) -> Floats:
        """The Hessian's diagonal. A modulus has no diagonal Hessian, so it is only reweighted."""
        if isinstance(self._loss, ModulusLoss):
            return self._loss.weights(residuals)
        return self.second_derivative(residuals)

    def hessian(self, residuals: Floats) -> Callable[[Floats], Floats]:
        reweighted, true = (
            self._share * self._loss.weights(residuals),
            self._loss.hessian(residuals),
        )
        return lambda block: reweighted * block + (1 - self._share) * true(block)


class ModulusLoss(Loss):
    """An even ``loss`` of the modulus of each complex residual, which is a pair of real ones."""

    quadratic = False

    def __init__(self, loss: Loss) -> None:
        self._loss, self.convex, self.never_negative = loss, loss.convex, loss.never_negative

    def value(self, residuals: Floats) -> Floats:
        return self._loss.value(_moduli(residuals)) / 2  # Each of the two has half.

    def derivative(self, residuals: Floats) -> Floats:
        moduli = _moduli(residuals)
        units = np.divide(residuals, moduli, out=np.zeros(len(moduli)), where=moduli != 0)
        return self._loss.derivative(moduli) * units

    def second_derivative(self, residuals: Floats) -> Floats:
        """The second derivative along the residual. Across it, that is `weights`."""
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
