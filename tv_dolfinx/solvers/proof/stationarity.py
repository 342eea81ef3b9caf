"""Stationarity for a functional F of which only values and gradients are known.

Let a cut give the ratio r and the pairing p of `optimality.certificate`. Then

    stationarity = (1 - 1/r) * abs(F) + alpha * (TV - p / r).

Both terms vanish exactly at a first-order point, where r = 1 and p = TV. If F is convex and not
negative, this is the gap of a misfit that is not quadratic, and so a bound on J - min J.

That needs a gradient whose sum over each component of the mesh is zero. Without a Hessian, the
gradient is mixed with those at a few neighbours, which differ from it by a constant on one
component, as in a bundle method. The errors of their tangents are added to the stationarity.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.optimize

from ...core.arrays import Floats, Mask, max_by, sum_by
from ...errors import InputError, SolverError
from ...optimality.certificate import Certificate, allowed_slack
from ...optimality.feasible_set import Partition
from ...optimality.tolerances import (
    GRADIENT_AGREES,
    GRADIENT_IS_WRONG,
    SUM_ROUNDING,
    UNSEEN_SUM_ROUNDING,
)
from ..iterate import Iterate, Prover, Run, Update
from ..workspace import Point

# The sums are balanced once they are this share of the gradient. Before, no proof is near.
_NEARLY_BALANCED = 1e-2
# Neighbours that do not balance the gradient are replaced after so many iterations.
_LIFETIME = 5


class _Neighbour(NamedTuple):
    values: Floats
    misfit: float
    gradient: Floats


class _Quotient(NamedTuple):
    """The slopes of the functional along one step.

    Attributes:
        error: How far ``predicted`` is from ``measured``, relative to the size of its terms.
        measured: A one-sided difference quotient of second order.
        predicted: What the gradient gives.
        secant: The difference quotient of first order.
    """

    error: float
    measured: float
    predicted: float
    secant: float


class FunctionalIterate(Iterate):
    """See the module's description.

    Where F is known to be a sum of squares of the state, the first factor is squared, as in the
    stationarity of the linearised problem.
    """

    @property
    def is_least_squares(self) -> bool:
        misfit = self.point.work.model.misfit
        return misfit.quadratic and misfit.sum_of_squares

    def bound(self, certificate: Certificate) -> float:
        share = 1 / max(certificate.ratio, 1.0)
        if not self.scale:  # Nothing measures how far from stationary it is.
            return self.objective if share >= 1 / (1 + 2 * self.slack) else -np.inf
        pairing = share * certificate.pairing if share else 0.0
        loss = (1 - share) ** 2 if self.is_least_squares else 1 - share
        unproven = loss * abs(self.point.misfit) + self.run.alpha * (self.tv - pairing)
        return self.objective - min(max(unproven, 0.0) + self.defect, self.scale)


class FunctionalProver(Prover):
    """Tests the gradient where a run starts and ends, and keeps the neighbours."""

    def __init__(self, run: Run, first: Point) -> None:
        self._run, self._gradient_error = run, gradient_error(first)
        self._neighbours: list[_Neighbour] = []
        self._age = _LIFETIME

    def examine(
        self, number: int, update: Update, regions: Partition, cut_regions: Partition
    ) -> Iterate:
        point = update.point
        iterate = FunctionalIterate(self._run, number, update, regions, cut_regions)
        iterate.slack = allowed_slack(
            iterate.tolerance,
            abs(point.misfit),
            self._run.alpha * iterate.tv,
            iterate.is_least_squares,
        )
        iterate.defect = point.tangent.rounding + self._gradient_error * iterate.scale
        iterate.least_objective = iterate.objective - iterate.scale if iterate.scale else -np.inf
        self._age += 1
        if not iterate.is_balanced and self._is_nearly_balanced(iterate):
            served = self._balance(iterate)
            if not served and self._age > _LIFETIME:
                self._neighbours, self._age = _neighbours(iterate), 0
                self._balance(iterate)
        iterate.unbalanced = self._run.alpha * iterate.problem.imbalance_cost > iterate.tolerance
        return iterate

    def conclude(self, last: Iterate, certificate: Certificate) -> None:
        if last.number:
            error = gradient_error(last.point)
            last.defect += max(error - self._gradient_error, 0.0) * last.scale

    def _is_nearly_balanced(self, iterate: Iterate) -> bool:
        problem, weights = iterate.problem, iterate.problem.graph.weights
        sizes = problem.sizes + (weights.mean() if len(weights) else np.inf)
        return bool((np.abs(problem.imbalances) <= _NEARLY_BALANCED * sizes).all())

    def _balance(self, iterate: Iterate) -> bool:
        """Mix the neighbours' gradients into the cut problem, and say whether that was cheap."""
        if not self._neighbours:
            return False
        problem, point, alpha = iterate.problem, iterate.point, self._run.alpha
        labels, count = problem.graph.components
        changes = np.array([other.gradient for other in self._neighbours]) / -alpha - iterate.q
        effects = np.array([sum_by(labels, change, count) for change in changes]).T
        reach = np.abs(effects).max(axis=1)
        unseen = reach <= UNSEEN_SUM_ROUNDING * problem.sizes
        rows, shares = problem.floating & ~unseen, np.zeros(len(changes))
        wanted = -problem.imbalances[rows] / reach[rows]
        if wanted.any():
            size = np.abs(wanted).max()
            shares = size * scipy.optimize.nnls(effects[rows] / reach[rows, None], wanted / size)[0]
        if shares.sum() > 1:
            return False
        cost = problem.imbalance_cost
        rounding = np.where(unseen, UNSEEN_SUM_ROUNDING, SUM_ROUNDING) * problem.sizes
        rounding += SUM_ROUNDING * (shares @ np.abs(effects).T)
        problem.take(iterate.q + shares @ changes, rounding)
        if not problem.imbalance_cost < cost:
            problem.take(iterate.q)
            return False
        errors = [
            point.misfit - other.misfit - other.gradient @ (point.values - other.values)
            for other in self._neighbours
        ]
        loss = float(shares @ np.abs(errors))
        iterate.defect += loss
        return loss <= 0.1 * iterate.tolerance or not _gradient_is_a_sum(iterate).any()


def _gradient_is_a_sum(iterate: Iterate) -> Mask:
    """The components on which the gradient has no other part than its sum, as if it were noise."""
    problem = iterate.problem
    return np.abs(problem.imbalances) > _NEARLY_BALANCED * problem.sizes


def _neighbours(iterate: Iterate) -> list[_Neighbour]:
    """Two for each floating component, far enough away for the sum there to change its sign."""
    point, problem, alpha = iterate.point, iterate.problem, iterate.run.alpha
    feasible, (labels, count) = point.work.model.feasible, problem.graph.components
    peaks, found = max_by(labels, np.abs(iterate.values), count), []
    for component in np.flatnonzero(problem.floating & (problem.sizes > 0)):
        slope, size = alpha * abs(problem.imbalances[component]), alpha * problem.sizes[component]
        distance = max(1e-3, 10 * slope / size) * iterate.scale / size
        if _gradient_is_a_sum(iterate)[component]:
            distance = 0.1 * iterate.tolerance / count / slope
        distance = min(distance, 0.1 * peaks[component] or np.inf)
        for sign in (1.0, -1.0):
            for shrink in (1.0, 1e-3, 1e-6, 1e-12):
                shift = np.where(labels == component, sign * shrink * distance, 0.0)
                other = _evaluate(point, feasible.project(iterate.values + shift))
                if other is not None:
                    found.append(_Neighbour(other.values, other.misfit, other.tangent.gradient))
                    break
    return found


def gradient_error(point: Point) -> float:
    """The gradient's relative error in one direction, if difference quotients show that it has one.

    Raises:
        InputError: If it is not the functional's gradient at all.
    """
    feasible, gradient = point.work.model.feasible, point.tangent.gradient
    # The direction is downhill where the bounds allow, and no control's unit dominates it.
    numbers = point.work.node_controls
    sizes = sum_by(numbers, np.abs(gradient), int(numbers.max()) + 1)
    direction = np.random.default_rng(0).uniform(0.5, 1.0, len(gradient))
    direction /= np.where(sizes > 0, sizes, sizes.max() or 1.0)[numbers]
    downwards = np.where(
        gradient > 0, point.values > feasible.lower, point.values >= feasible.upper
    )
    direction[downwards] *= -1

    def quotient(length: float) -> _Quotient | None:
        step = feasible.project(point.values + length * direction) - point.values
        half, whole = (_evaluate(point, point.values + share * step) for share in (0.5, 1.0))
        if half is None or whole is None:
            return None
        secant = whole.misfit - point.misfit
        change = 4 * (half.misfit - point.misfit) - secant
        predicted, size = float(gradient @ step), float(np.abs(gradient) @ np.abs(step))
        error = abs(change - predicted) / length / (size / length or 1e-300)
        return _Quotient(error, change / length, predicted / length, secant / length)

    length, found = _length_of_small_change(point, direction), []
    for factor in (1.0, 0.1, 10.0, 1e-2, 1e2, 1e-4, 1e-6):
        trial = quotient(factor * length)
        if trial is None or not np.isfinite(trial.measured):
            continue
        if trial.error <= GRADIENT_AGREES:
            return 0.0
        found.append(trial)
    if not found:
        return 0.0
    if min(found).error <= GRADIENT_IS_WRONG:
        return float(min(found).error)
    # What is left of a secant that is nearly all curvature may be rounding, which can repeat too.
    slopes = [trial for trial in found if abs(trial.measured) >= 0.1 * abs(trial.secant)]
    for k, (_, measured, predicted, _) in enumerate(slopes):
        repeated = (abs(other.measured - measured) < 0.01 * abs(measured) for other in slopes[:k])
        if any(repeated):
            raise InputError(
                "The gradient is not that of the functional: along one direction it predicts a "
                f"slope of {predicted:.3g}, where the values show {measured:.3g}. Return the "
                "derivative by the control's values, as an assembled form is. Its Riesz map, the "
                "L2 gradient, is that divided by the cells' volumes."
            )
    return 0.0  # The quotients show only curvature or rounding, as where the gradient vanishes.


def _length_of_small_change(point: Point, direction: Floats) -> float:
    """How far to go for the functional to change in its fifth digit, whatever the gradient says."""
    feasible, wanted = point.work.model.feasible, 1e-5 * abs(point.misfit)
    length = wanted or 1e-6 * (np.abs(point.values).max() or 1.0) / np.abs(direction).max()
    for _ in range(8 if wanted else 0):
        other = _evaluate(point, feasible.project(point.values + length * direction))
        change = np.inf if other is None else abs(other.misfit - point.misfit)
        if wanted / 30 < change < 30 * wanted:
            break
        length *= float(np.clip(wanted / (change or 1e-300), 1e-4, 1e4))
    return float(length)


def _evaluate(near: Point, values: Floats) -> Point | None:
    try:
        point = near.work.evaluate(values, near)
    except SolverError:
        return None
    return point if np.isfinite(point.misfit) else None
