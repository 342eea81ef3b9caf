"""A quadratic plus TV on the whole graph, where the quadratic is known only by its products.

The problem is ``min g @ d + d @ (Q + diag(mass)) @ d / 2 + TV(origin + d)`` with a positive mass.
With Q taken at a guess w it is separable, and recursive cuts give its answer d(w) exactly. The
objective at d(w) is above its minimum by at most ``(d - w) @ Q @ (d - w) / 2``, so w is moved until
d(w) = w: by semismooth Newton steps on the dual function, which is concave in w. A step is one CG
solve over the values of d's regions, however many those are.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..core.arrays import Floats, Ints, Mask, sum_by
from ..errors import MisfitError
from ..graph.maxflow import Engine
from ..optimality.feasible_set import FeasibleSet
from ..optimality.tolerances import FEASIBLE
from .denoising import denoise

#: Multiplies a value for each node by Q.
Product = Callable[[Floats], Floats]

_MAX_STEPS, _MAX_CG, _MAX_TRIALS = 30, 400, 12


class _Guess(NamedTuple):
    """A guess w with its image under Q, and the dual function's answer and value there."""

    point: Floats
    image: Floats
    values: Floats
    dual: float


class DualNewton:
    """The problem of the module's description.

    Attributes:
        steps: The Newton steps of the last `solve`.
    """

    def __init__(
        self, engine: Engine, feasible: FeasibleSet, product: Product, mass: Floats,
        gradient: Floats, origin: Floats,
    ) -> None:  # fmt: skip
        self._engine, self._feasible, self._product = engine, feasible, product
        self._mass, self._gradient, self._origin = mass, gradient, origin
        self._base = feasible.graph.total_variation(origin)
        self.steps = 0

    def solve(self, accuracy: float, cold: bool) -> Floats:
        """The minimiser, or a point that misses only that share of the decrease from the origin.

        If ``cold``, the origin's regions say nothing of the answer's.
        """
        values, linear = self._solve(accuracy, cold), self._feasible.linear
        is_feasible = linear is None or (linear.violations(values) <= FEASIBLE / 50).all()
        return values if is_feasible else self._origin

    def _solve(self, accuracy: float, cold: bool) -> Floats:
        guess, best, least = self._at(*self._first_guess(cold)), self._origin, 0.0
        first = last = np.inf
        for count in range(1, _MAX_STEPS + 1):
            self.steps = count
            step = guess.values - self._origin
            image = self._product(step)
            excess = image - guess.image
            gap = float((step - guess.point) @ excess) / 2
            if count == 1:
                first = gap
            if guess.dual + gap <= least or gap < 1e-6 * last:
                best, least = guess.values, guess.dual + gap
            # Once the regions are right a step is exact, and after that only rounding is left.
            if gap <= accuracy * abs(guess.dual) or last / 4 < gap <= 1e-14 * abs(guess.dual):
                return guess.values
            tolerance = float(np.clip(0.01 * np.sqrt(gap / first), 1e-6, 1e-2))
            move, pull = self._on_regions(guess.values, -excess, tolerance)
            better = self._search(guess, step + move, image + pull, excess)
            if better is None:
                break
            guess, last = better, gap
        return best

    def _first_guess(self, cold: bool) -> tuple[Floats, Floats]:
        """The answer without TV, or else with the origin's regions and the signs of its jumps."""
        graph, origin, pull = self._feasible.graph, self._origin, -self._gradient
        if cold:
            free = self._feasible.lower < self._feasible.upper
            move, image = self._conjugate_gradients(np.arange(len(pull)), free, pull, 1e-2)
            if np.array_equal(self._feasible.project(origin + move), origin + move):
                return move, image
            move = self._feasible.project(origin + move) - origin
            return move, self._product(move)
        edges = graph.crossing(origin)
        graph.drain(pull, edges, graph.weights[edges] * np.sign(graph.jumps(origin, edges)))
        return self._on_regions(origin, pull, 1e-2)

    def _at(self, point: Floats, image: Floats) -> _Guess:
        feasible, mass, slope = self._feasible, self._mass, self._gradient + image
        values = denoise(self._engine, feasible, mass, mass * self._origin - slope)
        step, penalty = values - self._origin, feasible.graph.total_variation(values) - self._base
        dual = (slope + mass * step / 2) @ step + penalty - point @ image / 2
        return _Guess(point, image, values, float(dual))

    def _search(self, guess: _Guess, point: Floats, image: Floats, excess: Floats) -> _Guess | None:
        """Backtrack towards the guess until the dual function has risen."""
        move, pull = point - guess.point, image - guess.image
        slope, length = float(excess @ move), 1.0
        for _ in range(_MAX_TRIALS):
            trial = self._at(guess.point + length * move, guess.image + length * pull)
            # Along the line the function is concave, so it has risen if it still rises.
            there = float((trial.values - self._origin - trial.point) @ pull)
            rounding = 1e-13 * (self._base + abs(guess.dual))
            if there >= 0 or trial.dual >= guess.dual + 1e-4 * length * slope - rounding:
                return trial
            length *= float(np.clip(slope / (slope - there), 0.1, 0.7))
        return None

    def _on_regions(self, values: Floats, pull: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """The Newton step that keeps the regions and the held bounds of ``values``."""
        regions = self._feasible.partition(values)
        lower, upper = self._feasible.limits(regions.labels, regions.count)
        free = (lower < regions.values) & (regions.values < upper)
        return self._conjugate_gradients(regions.labels, free, pull, tolerance)

    def _conjugate_gradients(
        self, labels: Ints, free: Mask, pull: Floats, tolerance: float
    ) -> tuple[Floats, Floats]:
        """Solve over the values of the ``free`` labels; return the step and its image under Q.

        Measured by the mass, the matrix is the identity plus a compact part, so the number of
        iterations does not grow with the mesh or with the labels.
        """
        count = len(free)
        masses = np.where(free, sum_by(labels, self._mass, count), 1.0)
        project = self._projection(labels, free, masses)
        residual, solution = project(free * sum_by(labels, pull, count)), np.zeros(count)
        direction, image = residual / masses, np.zeros(len(labels))
        size = first = float(residual @ direction)
        # That is all that a projection leaves where the constraints fix every value.
        rounding = 1e-28 * float(free * sum_by(labels, pull, count) ** 2 @ (1 / masses))
        for _ in range(_MAX_CG):
            if size <= max(tolerance**2 * first, rounding):
                break
            product = self._product(direction[labels])
            change = masses * direction + free * sum_by(labels, product, count)
            curvature = float(direction @ change)
            if not curvature > 0:
                raise MisfitError(
                    "misfit is not convex: its Hessian has a negative direction. "
                    "The gap can be proven only for a convex misfit."
                )
            length = size / curvature
            solution += length * direction
            image += length * product
            residual = project(residual - length * change)
            last, size = size, float(residual @ (residual / masses))
            direction = residual / masses + size / last * direction
        return solution[labels], image

    def _projection(self, labels: Ints, free: Mask, masses: Floats) -> Callable[[Floats], Floats]:
        """Takes from a residual what the multipliers of the active constraints balance."""
        linear = self._feasible.linear
        if linear is None:
            return lambda residual: residual
        held, root = (linear.multipliers != 0) | (linear.lower == linear.upper), np.sqrt(masses)
        rows = linear.quotient(labels, len(free)).matrix[held] * free / root
        norms = np.linalg.norm(rows, axis=1, keepdims=True)
        if not norms.any():
            return lambda residual: residual
        basis = scipy.linalg.orth((rows / np.where(norms > 0, norms, 1.0)).T, 1e-9)
        return lambda residual: residual - free * root * (basis @ ((residual / root) @ basis))


def largest_rate(product: Product, start: Floats, volumes: Floats) -> float:
    """About the largest eigenvalue of Q over the volumes, by a few steps of the power method."""
    inverse = np.divide(1.0, volumes, out=np.zeros(len(volumes)), where=volumes > 0)
    vector, rate = start * inverse, 0.0
    for _ in range(3):
        if not vector.any():
            break
        image = product(vector / np.sqrt(vector @ (volumes * vector)))
        vector = image * inverse
        rate = float(np.sqrt(vector @ image))
    return rate
