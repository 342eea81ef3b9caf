"""A quadratic plus TV on the whole graph, where the quadratic is known only by its products.

The problem is ``min g @ d + d @ (Q + diag(mass)) @ d / 2 + TV(origin + d)`` with a positive mass.
With Q taken at a guess w it is separable, and recursive cuts give its answer d(w) exactly. The
objective at d(w) is above its minimum by at most ``(d - w) @ Q @ (d - w) / 2``, so w is moved until
d(w) = w: by semismooth Newton steps on the dual function, which is concave in w. A step is one CG
solve over the values of d's regions, however many those are.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints, Mask, sum_by
from ..graph.push_relabel import PushRelabel
from .active_set import pull_at
from .conjugate_gradients import ConjugateGradients
from .denoising import denoise
from .quadratic import Accuracy, Minimum, QuadraticModel

_MAX_STEPS, _MAX_CG, _MAX_TRIALS = 30, 400, 12


class _Guess(NamedTuple):
    """A guess w with its image under Q, and the dual function's answer and value there."""

    point: Floats
    image: Floats
    answer: Minimum
    dual: float


class DualNewton:
    """Minimises a model whose ``hessian`` is Q, given a guess of the multipliers."""

    def __init__(self, model: QuadraticModel, multipliers: Floats) -> None:
        self._model = replace(model, engine=model.engine or PushRelabel(model.feasible.graph))
        self._base = model.feasible.graph.total_variation(model.origin)
        self._start = Minimum(model.origin, multipliers)

    def minimise(self, accuracy: Accuracy) -> Minimum:
        """The minimiser, or a point that misses only a small share of the decrease."""
        model, share = self._model, min(accuracy.least_gain, 1e-3) or 1e-4 * accuracy.slack**2
        guess, best, least = self._at(*self._first_guess(), self._start), self._start, 0.0
        first = last = np.inf
        for count in range(1, _MAX_STEPS + 1):
            step = guess.answer.values - model.origin
            image = model.coupling(step)
            excess = image - guess.image
            gap = float((step - guess.point) @ excess) / 2
            if count == 1:
                first = gap
            if guess.dual + gap <= least or gap < 1e-6 * last:
                best, least = guess.answer, guess.dual + gap
            # Once the regions are right a step is exact, and after that only rounding is left.
            if gap <= share * abs(guess.dual) or last / 4 < gap <= 1e-14 * abs(guess.dual):
                return guess.answer._replace(steps=count)
            tolerance = float(np.clip(0.01 * np.sqrt(gap / first), 1e-6, 1e-2))
            move = self._on_regions(guess.answer, -excess, tolerance)
            better = self._search(guess, step + move, image + model.coupling(move), excess)
            if better is None:
                break
            guess, last = better, gap
        return best._replace(steps=count)

    def _first_guess(self) -> tuple[Floats, Floats]:
        """The step with the origin's regions and the signs of its jumps, and its image under Q.

        An origin without jumps says nothing of the answer's regions. The guess then ignores TV.
        """
        model, feasible, origin = self._model, self._model.feasible, self._model.origin
        if feasible.count_regions(origin) <= feasible.graph.components[1]:
            nodes, free = np.arange(len(origin)), feasible.lower < feasible.upper
            move = self._solve(nodes, free, self._start.multipliers, -model.gradient, 1e-2)
            move = feasible.project(origin + move) - origin
        else:
            move = self._on_regions(self._start, pull_at(feasible, model.gradient, origin), 1e-2)
        return move, model.coupling(move)

    def _at(self, point: Floats, image: Floats, near: Minimum) -> _Guess:
        model = replace(self._model, gradient=self._model.gradient + image, hessian=None)
        answer = denoise(model, near.multipliers)
        step = answer.values - model.origin
        penalty = model.feasible.graph.total_variation(answer.values) - self._base
        dual = (model.gradient + model.mass * step / 2) @ step + penalty - point @ image / 2
        return _Guess(point, image, answer, float(dual))

    def _search(self, guess: _Guess, point: Floats, image: Floats, excess: Floats) -> _Guess | None:
        """Backtrack towards the guess until the dual function has risen."""
        move, pull = point - guess.point, image - guess.image
        slope, length = float(excess @ move), 1.0
        for _ in range(_MAX_TRIALS):
            trial = self._at(guess.point + length * move, guess.image + length * pull, guess.answer)
            # Along the line the function is concave, so it has risen if it still rises.
            there = float((trial.answer.values - self._model.origin - trial.point) @ pull)
            rounding = 1e-13 * (self._base + abs(guess.dual))
            if there >= 0 or trial.dual >= guess.dual + 1e-4 * length * slope - rounding:
                return trial
            length *= float(np.clip(slope / (slope - there), 0.1, 0.7))
        return None

    def _on_regions(self, at: Minimum, pull: Floats, tolerance: float) -> Floats:
        """The Newton step that keeps the regions, the active bounds and the active constraints."""
        regions = self._model.feasible.partition(at.values)
        free = self._model.feasible.free(regions)
        return self._solve(regions.labels, free, at.multipliers, pull, tolerance)

    def _solve(
        self, labels: Ints, free: Mask, multipliers: Floats, pull: Floats, tolerance: float
    ) -> Floats:
        """The step by node that conjugate gradients find over the values of the ``free`` labels.

        Measured by the mass, the matrix is the identity plus a compact part, so the number of
        iterations does not grow with the mesh or with the labels.
        """
        model, count, linear = self._model, len(free), self._model.feasible.linear
        rows = linear.select((multipliers != 0) | (linear.lower == linear.upper))
        masses = np.where(free, sum_by(labels, model.mass, count), 1.0)
        method = ConjugateGradients(masses, free, rows.quotient(labels, count).matrix)

        def product(step: Floats) -> Floats:
            return sum_by(labels, model.product(step[labels]), count)

        return method.solve(product, sum_by(labels, pull, count), tolerance, _MAX_CG)[labels]
