"""The one quadratic model: what every step minimises, whatever its Hessian."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..graph.maxflow import Engine
from ..optimality.feasible_set import FeasibleSet
from ..optimality.pieces import Pieces
from .hessians import DenseHessian, Hessian


class Minimum(NamedTuple):
    """What a minimisation has found.

    Attributes:
        values: One for each node.
        multipliers: One for each linear constraint, over alpha.
        steps: The Newton steps that the dual Newton method needed, which show how hard that was.
    """

    values: Floats
    multipliers: Floats
    steps: int = 0


class Accuracy(NamedTuple):
    """How far a minimisation goes.

    Attributes:
        slack: A cut with capacities ``1 + slack`` times the weights finds nothing at the minimum.
        least_gain: If not zero, it ends after a round that adds only this share to the decrease.
    """

    slack: float
    least_gain: float = 0.0


@dataclass(frozen=True)
class QuadraticModel:
    """``gradient @ d + d @ (hessian + diag(mass)) @ d / 2 + TV(origin + d)``, in J over alpha.

    Attributes:
        feasible: The graph, the bounds and the linear constraints.
        origin: An admissible value for each node.
        gradient: The gradient of the smooth part there.
        hessian: What couples the nodes, or None if nothing does.
        mass: The curvature that each node has alone: its cost, and any damping.
        sizes: The number of cells in each node.
        magnitudes: The sum of the gradient's moduli over those cells, which shows its rounding.
        engine: The run's engine for cuts, if the graph is the run's.
    """

    feasible: FeasibleSet
    origin: Floats
    gradient: Floats
    hessian: Hessian | None
    mass: Floats
    sizes: Floats
    magnitudes: Floats
    engine: Engine | None = None

    @property
    def dense(self) -> DenseHessian | None:
        """The Hessian as a matrix, if it has that form."""
        return None if self.hessian is None else self.hessian.dense()

    def coupling(self, step: Floats) -> Floats:
        """The product of ``hessian`` with a value for each node."""
        image = np.zeros(len(step))
        if self.hessian is not None:
            image[: self.hessian.size] = self.hessian.dot(step[: self.hessian.size])
        return image

    def product(self, step: Floats) -> Floats:
        """The product of the whole second derivative with a value for each node."""
        return self.coupling(step) + self.mass * step

    def saved_tv(self, there: Minimum) -> float:
        """How far TV is lower there. Nothing is gained by missing a constraint within rounding."""
        drift = self.feasible.linear.drift(there.multipliers, self.origin, there.values)
        return -self.feasible.graph.variation_change(self.origin, there.values) - drift

    def decrease(self, there: Minimum) -> float:
        """How far the model is lower there than at its origin."""
        step = there.values - self.origin
        return self.saved_tv(there) - float((self.gradient + self.product(step) / 2) @ step)

    def moved(self, values: Floats) -> QuadraticModel:
        """The model written around another origin."""
        gradient = self.gradient + self.product(values - self.origin)
        return replace(self, origin=values, gradient=gradient)

    def damped(self, damping: Floats) -> QuadraticModel:
        """The model with more curvature at each node."""
        return replace(self, mass=self.mass + damping)

    def on(self, pieces: Pieces) -> QuadraticModel:
        """The model by the values of some pieces, on each of which the origin is constant."""
        hessian = None if self.hessian is None else self.hessian.on(pieces.labels, pieces.count)
        return QuadraticModel(
            pieces.feasible,
            pieces.restricted(self.origin),
            pieces.summed(self.gradient),
            None if hessian is None else hessian.dense() or hessian,
            pieces.summed(self.mass),
            pieces.summed(self.sizes),
            pieces.summed(self.magnitudes),
        )
