"""What a residual costs. Residuals are in units of the noise's standard deviation."""

from __future__ import annotations

from abc import ABC, abstractmethod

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


class SquaredLoss(Loss):
    """Half the square: the loss for Gaussian noise."""

    quadratic = True

    def value(self, residuals: Floats) -> Floats:
        return residuals**2 / 2

    def derivative(self, residuals: Floats) -> Floats:
        return residuals

    def second_derivative(self, residuals: Floats) -> Floats:
        return np.ones_like(residuals)
