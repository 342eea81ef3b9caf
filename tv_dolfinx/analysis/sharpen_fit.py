"""Fitting the values of fixed regions to the data, without TV. This runs on the root.

Energies are in units of J over alpha, as in all small problems.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints, max_by, min_by, one_by, sum_by
from ..graph.weighted import Graph
from ..optimality.feasible_set import FeasibleSet
from ..optimality.tolerances import FEASIBLE
from ..solvers.curvature import gauss_newton
from ..solvers.curvature.tangent_basis import tangent_basis
from ..solvers.workspace import Point, Workspace
from ..subproblems.denoising import nearest
from ..subproblems.front_end import minimise
from ..subproblems.hessians import DenseHessian
from ..subproblems.quadratic import Accuracy, QuadraticModel
from .sharpen_curvature import by_differences, covariance, semidefinite

# A small step of a control, as a share of its range in the TV answer.
_STEP = 0.1
# The most regions that move at one time: with a solve for each, and with a whole gradient for each.
_MAX_MOVING, _MAX_MOVING_BY_DIFFERENCES = 1_000, 200
# A combination of values is undetermined if noise moves it by more than so many small steps.
_UNDETERMINED = 5.0
_MAX_STEPS = 60


class Scales(NamedTuple):
    """What is small for each node's control. Both are zero if its TV answer has no jump.

    Attributes:
        steps: A small change of the control.
        noise: A change of the misfit that means nothing, as a change by one does in a chi-square.
    """

    steps: Floats
    noise: Floats


def scales_of(work: Workspace, values: Floats) -> Scales:
    """The scales of a TV answer. They follow the units of the controls and of the misfit."""
    feasible, controls = work.model.feasible, work.node_controls
    graph, count = feasible.graph, int(controls.max()) + 1
    # A known cell far from all others, such as a casing, says nothing of the contrasts sought.
    free = feasible.lower < feasible.upper
    highest = max_by(controls[free], values[free], count)
    lowest = min_by(controls[free], values[free], count)
    ranges = np.maximum(highest - lowest, 0.0)
    cells = np.minimum(graph.tails, graph.heads)  # The ground is the last node.
    jumps = np.abs(values[graph.tails] - values[graph.heads])
    largest_jumps = np.maximum(max_by(controls[cells], jumps, count), 0.0)
    ranges = np.where(ranges > 0, ranges, largest_jumps)

    # Alpha was chosen so that noise cannot pay for jumps, so it tells the noise in any unit.
    # The measure is the TV of a small step in one average cell.
    facets = slice(feasible.facets.num_edges)
    weights = sum_by(controls[cells[facets]], graph.weights[facets], count)
    is_cell = np.arange(len(values)) < work.layout.size
    noise = _STEP * ranges * 2 * weights / sum_by(controls, is_cell.astype(np.float64), count)
    return Scales(_STEP * ranges[controls] * is_cell, noise[controls] * is_cell)


class Regions:
    """The functions that are constant on some regions, of which only the first ``count`` move.

    Args:
        near: Any point of the problem, which shows the size of a state.
        labels: The region of each node.
        scales: The scales of the nodes.
        width: The number of small steps at which the ridge costs half the noise.

    Attributes:
        labels: The region of each node, numbered anew.
        count: The number of regions that move. The others are held by their bounds, or are the
            smallest of too many.
        lower: The lower bound of each region, moving or not.
        upper: Its upper bound.
        scales: The scales of each region.
        ridge: For each moving region, a curvature that holds it if the data do not.
    """

    def __init__(self, near: Point, labels: Ints, scales: Scales, width: float) -> None:
        work, total = near.work, int(labels.max()) + 1
        self.work, self.width = work, width
        lower, upper = work.model.feasible.limits(labels, total)
        sizes = np.bincount(labels).astype(np.float64)
        # An unknown number is one node, but is never left out.
        priority = np.where(max_by(labels, scales.steps, total) > 0, sizes, np.inf)
        order = np.argsort(np.where(lower < upper, -priority, 0.0), kind="stable")
        limit = _MAX_MOVING_BY_DIFFERENCES if work.model.black_box else _MAX_MOVING
        if not work.model.separable:
            limit = min(limit, max(1, int(work.room_for(near.state))))
        self.count = count = min(limit, int(np.count_nonzero(lower < upper)))
        self.labels = np.argsort(order).astype(np.int32)[labels]
        self.lower, self.upper, self._sizes = lower[order], upper[order], sizes[order][:count]
        self.scales = Scales(*(max_by(self.labels, scale, total) for scale in scales))
        steps, noise = (scale[:count] for scale in self.scales)
        self.ridge = noise / np.where(steps > 0, width * steps, 1.0) ** 2
        self._moving = np.minimum(self.labels, count)

    @classmethod
    def of(cls, point: Point, scales: Scales, width: float) -> Regions:
        """The connected sets on which a control is constant."""
        labels = point.work.model.feasible.graph.pieces(point.values)[0]
        return cls(point, labels, scales, width)

    def restricted(self, values: Floats) -> Floats:
        """The value of each moving region."""
        return one_by(self._moving, values, self.count + 1)[:-1]

    def expanded(self, own: Floats, values: Floats) -> Floats:
        """The control ``values``, with new values on the moving regions."""
        return np.where(self._moving < self.count, np.append(own, 0.0)[self._moving], values)

    def summed(self, by_node: Floats) -> Floats:
        """The sum over each moving region."""
        return sum_by(self._moving, by_node, self.count + 1)[:-1]

    def gradient(self, point: Point) -> Floats:
        """The misfit's gradient by the moving values."""
        return self.summed(point.tangent.gradient) / self.work.model.alpha

    def hessian(self, point: Point) -> DenseHessian:
        """Gauss-Newton's Hessian by the moving values; for a black box, that by differences."""
        model, count = self.work.model, self.count
        if model.separable and not model.black_box:
            curvatures = self.summed(gauss_newton.diagonal(point)) / model.alpha
            return DenseHessian(np.diag(np.abs(curvatures)))
        if not model.black_box:
            found = tangent_basis(point, model.alpha).on(self._moving, count)
            return DenseHessian(semidefinite(found.soft), found.stiff)

        def gradient_at(own: Floats) -> Floats | None:
            there = self.work.try_evaluate(self.expanded(own, point.values), point)[0]
            return self.gradient(there) if there is not None and there.has_gradient() else None

        size = model.feasible.graph.total_variation(point.values) or abs(point.misfit) / model.alpha
        own, bounds = self.restricted(point.values), (self.lower[:count], self.upper[:count])
        steps = self.scales.steps[:count]
        matrix = by_differences(gradient_at, own, self.gradient(point), bounds, steps, size)
        return DenseHessian(semidefinite(matrix))

    def admissible(self, values: Floats, masses: Floats) -> Floats | None:
        """The nearest such function that meets the bounds and the constraints, if one is found."""
        values = np.clip(values, self.lower[self.labels], self.upper[self.labels])
        feasible = self._feasible(values)
        own = self.restricted(values)
        if self.count and not feasible.linear.holds(own):
            own = nearest(feasible, own, masses).values
        found = self.expanded(own, values)
        violations = self.work.model.feasible.linear.violations(found)
        return found if (violations <= FEASIBLE).all() else None

    def model(self, point: Point, hessian: DenseHessian) -> QuadraticModel:
        """The quadratic model of the misfit by the moving values."""
        magnitudes = self.summed(np.abs(point.tangent.gradient)) / self.work.model.alpha
        origin, gradient = self.restricted(point.values), self.gradient(point)
        feasible, mass = self._feasible(point.values), np.zeros(self.count)
        return QuadraticModel(feasible, origin, gradient, hessian, mass, self._sizes, magnitudes)

    def _feasible(self, values: Floats) -> FeasibleSet:
        """The bounds and constraints on the moving values, on a graph without edges."""
        count, none = self.count, np.empty(0, dtype=np.int32)
        linear = self.work.model.feasible.linear.without(self._moving == count, values)
        linear = linear.quotient(self._moving, count + 1)
        linear = replace(linear, matrix=linear.matrix[:, :-1], controls=linear.controls[:-1])
        linear = linear.select(linear.matrix.any(axis=1))
        graph = Graph(count, none, none, np.empty(0))
        return FeasibleSet(graph, self.lower[:count], self.upper[:count], linear=linear)


class Fit:
    """Levenberg and Marquardt's method for the values of fixed regions.

    Attributes:
        point: The present control.
        hessian: The Hessian there, or where it last failed to predict a step.
    """

    def __init__(self, regions: Regions, point: Point) -> None:
        self.regions, self.point, self.hessian = regions, point, regions.hessian(point)
        self._origin, self._is_stale = regions.restricted(point.values), False

    def descend(self, anchor: Floats, tolerance: float, max_steps: int) -> bool:
        """Minimise the misfit plus ``d @ anchor @ d / 2``, with d the change of the first values.

        It tells whether a step came to promise no more than the tolerance.
        """
        regions, damping = self.regions, 0.0
        work = regions.work
        for _ in range(max_steps):
            if self._is_stale:
                self.hessian, self._is_stale = regions.hessian(self.point), False
            hessian = DenseHessian(self.hessian.soft + anchor, self.hessian.stiff)
            model = regions.model(self.point, hessian)
            pull = anchor @ (model.origin - self._origin)
            model = replace(model, gradient=model.gradient + pull)
            damped = model.damped(damping * (hessian.soft.diagonal() + regions.ridge))
            with work.phase("dense"):
                minimum = minimise(damped, np.zeros(len(model.feasible.linear)), Accuracy(0.0))
            step, predicted = minimum.values - model.origin, model.decrease(minimum)
            if not predicted > 0:
                return True
            values = regions.expanded(model.feasible.project(minimum.values), self.point.values)
            trial, gain = work.try_evaluate(values, self.point)[0], -np.inf
            if trial is not None and trial.has_gradient():
                gain = (self.point.misfit - trial.misfit) / work.model.alpha
                gain -= float((pull + anchor @ step / 2) @ step)
            if trial is not None and gain > 0:
                self.point, self._is_stale = trial, abs(gain - predicted) > 0.1 * predicted
            if predicted <= tolerance:
                return True
            damping = damping / 10 if gain > predicted / 4 else max(10 * damping, 1e-2)
        return False


def refitted(point: Point, scales: Scales, tolerance: float) -> tuple[Point, bool]:
    """The control with these regions and the least misfit, and whether the tolerance was met.

    A combination of values that the data do not determine stays near where it is.
    """
    regions = Regions.of(point, scales, 1.0)
    if not regions.count:
        return point, True
    fit, root = Fit(regions, point), np.sqrt(regions.ridge)
    spread = covariance(fit.hessian, regions.ridge / (100 * _UNDETERMINED) ** 2)
    variances, directions = np.linalg.eigh(spread * np.outer(root, root))
    undetermined = directions[:, variances > _UNDETERMINED**2] * root[:, None]
    anchor = undetermined @ undetermined.T
    converged = fit.descend(anchor, tolerance / point.work.model.alpha, _MAX_STEPS)
    return fit.point, converged
