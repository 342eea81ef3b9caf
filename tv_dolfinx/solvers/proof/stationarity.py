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

from ...core.arrays import Floats, max_by, sum_by
from ...optimality.certificate import Certificate, allowed_slack
from ...optimality.feasible_set import Partition
from ...optimality.tolerances import SUM_ROUNDING, UNSEEN_SUM_ROUNDING, ZERO_MISFIT
from ..iterate import Iterate, Prover, Run, Update
from ..workspace import Point
from .gradient_check import gradient_error

# The sums are balanced once a step lowers J by less than this share. No proof is near before.
_SETTLED = 1e-3
# Neighbours that do not balance the gradient are kept for so many iterations for each component.
_LIFETIME = 5


class _Neighbour(NamedTuple):
    values: Floats
    misfit: float
    gradient: Floats


class FunctionalIterate(Iterate):
    """See the module's description.

    Where F is known to be a sum of squares of the state, the first factor is squared, as in the
    stationarity of the linearised problem.

    Attributes:
        start: The values from which the run has started.
    """

    start: Floats

    @property
    def is_least_squares(self) -> bool:
        misfit = self.point.work.model.misfit
        return misfit.quadratic and misfit.never_negative

    def bound(self, certificate: Certificate) -> float:
        share = 1 / max(certificate.ratio, 1.0)
        if not self.scale:  # Nothing measures how far from stationary it is.
            return self.objective if share >= 1 / (1 + 2 * self.slack) else -np.inf
        pairing = share * certificate.pairing if share else 0.0
        loss = (1 - share) ** 2 if self.is_least_squares else 1 - share
        unproven = loss * abs(self.point.misfit) + self.run.alpha * (self.tv - pairing)
        return self.objective - min(max(unproven, 0.0) + self.defect, self.scale)

    def zero_misfit(self) -> float:
        """A probe shows the curvature. The gradient must vanish too, since F may be negative."""
        point, controls = self.point, self.point.work.node_controls
        sizes = np.maximum(np.abs(self.values), 1e-5 * np.abs(self.start))
        sizes = max_by(controls, sizes, len(controls))[controls]
        probe = point.neighbour(1e-6 * sizes)
        if probe is None or not probe.has_gradient():
            return 0.0
        change = 1e6 * (probe.tangent.gradient - point.tangent.gradient)
        vanishes = np.abs(point.tangent.gradient) <= np.sqrt(ZERO_MISFIT) * np.abs(change)
        return ZERO_MISFIT * float(change @ sizes) if vanishes.all() else 0.0


class FunctionalProver(Prover):
    """Tests the gradient where a run starts and ends, and keeps the neighbours."""

    def __init__(self, run: Run, first: Point) -> None:
        self._run, self._first, self._gradient_error = run, first, gradient_error(first, first)
        self._neighbours: list[_Neighbour] = []
        self._curvatures = np.zeros(first.work.model.feasible.graph.components[1])
        self._next_renewal, self._objective = 0, np.nan

    def examine(
        self, number: int, update: Update, regions: Partition, cut_regions: Partition
    ) -> Iterate:
        iterate, alpha = (
            FunctionalIterate(self._run, number, update, regions, cut_regions),
            self._run.alpha,
        )
        misfit, squares = abs(iterate.point.misfit), iterate.is_least_squares
        iterate.slack = allowed_slack(iterate.tolerance, misfit, alpha * iterate.tv, squares)
        iterate.least_objective = iterate.objective - iterate.scale if iterate.scale else -np.inf
        iterate.start = self._first.values
        # The last decrease shows how far the best constants may be.
        self._decrease = abs(self._objective - iterate.objective) if number else 0.0
        self._objective = iterate.objective
        settled = self._decrease <= max(iterate.tolerance, _SETTLED * iterate.scale)
        self._balance(iterate, renew=settled and number >= self._next_renewal)
        return iterate

    def last_certificate(self, last: Iterate) -> Certificate:
        self._balance(last, renew=True)
        return super().last_certificate(last)

    def conclude(self, last: Iterate, certificate: Certificate) -> None:
        if last.number:
            error = gradient_error(last.point, self._first)
            last.defect += max(error - self._gradient_error, 0.0) * last.scale

    def _balance(self, iterate: Iterate, renew: bool) -> None:
        """Remove the gradient's sums, with new neighbours if allowed and the old ones are poor."""
        loss = self._mix(iterate)
        if renew and loss > 0.2 * iterate.tolerance:
            self._renew(iterate)
            loss = self._mix(iterate)
        iterate.unbalanced = np.isinf(loss)
        iterate.defect = iterate.point.tangent.rounding + self._gradient_error * iterate.scale
        iterate.defect += 0.0 if iterate.unbalanced else loss

    def _mix(self, iterate: Iterate) -> float:
        """Mix the neighbours' gradients into the cut problem. Gives their tangents' error."""
        problem, point, alpha = iterate.problem, iterate.point, self._run.alpha
        problem.take(iterate.q)
        if iterate.is_balanced or not self._neighbours:
            return 0.0 if iterate.is_balanced else np.inf
        labels, count = problem.graph.components
        changes = np.array([other.gradient for other in self._neighbours]) / -alpha - iterate.q
        effects = np.array([sum_by(labels, change, count) for change in changes]).T
        unseen = np.abs(effects).max(axis=1) <= UNSEEN_SUM_ROUNDING * problem.sizes
        rounding = np.where(unseen, UNSEEN_SUM_ROUNDING, SUM_ROUNDING) * problem.sizes
        rounding += SUM_ROUNDING * np.sqrt(2 * iterate.scale * self._curvatures) / alpha
        # The least shares that leave only rounding. Constants whose effects depend on each other
        # would otherwise get large ones.
        rows, eye = problem.floating & (rounding > 0), np.eye(len(changes))
        matrix = np.vstack([effects[rows] / rounding[rows, None], eye])
        wanted = np.append(-problem.imbalances[rows] / rounding[rows], np.zeros(len(eye)))
        shares = scipy.optimize.nnls(matrix, wanted, maxiter=30 * len(eye))[0]
        cost = problem.imbalance_cost
        problem.take(iterate.q + shares @ changes, rounding)
        if shares.sum() > 1 or not problem.imbalance_cost < cost:
            problem.take(iterate.q)
            return np.inf
        errors = [
            point.misfit - other.misfit - other.gradient @ (point.values - other.values)
            for other in self._neighbours
        ]
        return float(shares @ np.abs(errors))

    def _renew(self, iterate: Iterate) -> None:
        """Find two neighbours for each floating component, whose tangents err by a given amount."""
        point, problem = iterate.point, iterate.problem
        labels, count = problem.graph.components
        wanted = max(0.1 * iterate.tolerance, 10 * self._decrease, 1e-15 * iterate.scale)
        peaks, self._neighbours = max_by(labels, np.abs(iterate.values), count), []
        components = np.flatnonzero(problem.floating)
        self._next_renewal = iterate.number + _LIFETIME * max(len(components) // 2, 1)
        for component in components:
            members, curvature = labels == component, self._curvatures[component]
            distance = (
                np.sqrt(2 * wanted / curvature) if curvature else 1e-4 * (peaks[component] or 1.0)
            )
            for _ in range(6):
                other = point.neighbour(distance * members)
                if other is None or not other.has_gradient():
                    distance /= 1e3
                    continue
                change = abs((other.tangent.gradient - point.tangent.gradient)[members].sum())
                self._curvatures[component] = change / distance if distance else 0.0
                factor = np.sqrt(2 * wanted / max(change * distance, 2e-6 * wanted, 1e-300))
                if 0.7 < factor < 3:
                    break
                distance *= factor
            for found in (other, point.neighbour(-distance * members)):
                if found is not None and found.has_gradient():
                    self._neighbours.append(
                        _Neighbour(found.values, found.misfit, found.tangent.gradient)
                    )
