"""A sum of squares over single nodes plus TV, within a feasible set.

Recursive cuts solve that exactly within bounds. With linear constraints they are repeated for other
multipliers, which damped Newton steps on the concave dual function find.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from ..core.arrays import Floats, Ints, sum_by
from ..errors import SolverError
from ..graph.push_relabel import PushRelabel
from ..graph.recursive import minimise_separable
from ..graph.weighted import Graph
from ..optimality.feasible_set import FeasibleSet
from ..optimality.linear_constraints import LinearConstraints
from ..optimality.tolerances import FEASIBLE
from .quadratic import Minimum, QuadraticModel

_MAX_STEPS, _MAX_TRIALS = 100, 12
# A damping of one gives a step that surely raises the dual function.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-4, 1e-10
# How near each sum has to come to its target, against its terms; and what may be rounding.
_EXACT, _ROUNDING = 1e-14, 1e-12
# The share of the mean curvature that a cell without any gets.
_PROXIMAL = 1e-4


class _DualPoint(NamedTuple):
    """The answer for some multipliers, the dual function there, and its relative slope."""

    multipliers: Floats
    values: Floats
    dual: float
    error: float


def denoise(model: QuadraticModel, multipliers: Floats) -> Minimum:
    """Minimise a model that has only a mass. If that fails, the values break a constraint."""
    feasible, mass, linear = model.feasible, model.mass, model.feasible.linear
    engine = model.engine or PushRelabel(feasible.graph)
    if linear:
        mass = _positive(model)
    load, bounds = mass * model.origin - model.gradient, (feasible.lower, feasible.upper)

    def answer(load: Floats) -> Floats:
        if linear and not feasible.graph.num_edges:
            return feasible.project(load / mass)
        return feasible.project(minimise_separable(engine, mass, load, feasible.ground, bounds))

    if not linear:
        return Minimum(answer(load), multipliers)
    # The dual function curves most if no cells are merged.
    most = linear.matrix**2 @ ((feasible.lower < feasible.upper) / mass)
    most[most == 0] = 1.0

    def trial(multipliers: Floats) -> _DualPoint:
        values = answer(load - multipliers @ linear.matrix)
        dual = (mass * values / 2 - load) @ values + feasible.graph.total_variation(values)
        sums = linear.matrix @ values
        targets = np.clip(sums + most * multipliers, linear.lower, linear.upper)
        terms = linear.terms(values) + np.abs(targets)
        error = (np.abs(sums - targets) / np.where(terms > 0, terms, 1.0)).max()
        return _DualPoint(
            multipliers, values, float(dual) - linear.slackness(multipliers, values), error
        )

    best, damping = trial(multipliers), _FIRST_DAMPING
    for _ in range(_MAX_STEPS):
        if best.error <= _EXACT:
            break
        curvature = _curvature(feasible, mass, best.values) + np.diag(damping * len(most) * most)
        step = _next_multipliers(linear, curvature, best) - best.multipliers
        forces = np.abs(load) + np.abs(best.multipliers) @ np.abs(linear.matrix)
        rounding = 1e-13 * (forces @ np.abs(best.values) + mass @ best.values**2)
        for length in 0.2 ** np.arange(_MAX_TRIALS if best.error > _ROUNDING else 1):
            other = trial(best.multipliers + length * step)
            rise = other.dual - best.dual
            # The slopes still show a rise that is lost in the rounding of the dual function.
            uphill = best.error > _ROUNDING and _mean_slope(linear, best, other) > 0
            nearer = other.error < best.error / 2
            if better := rise > rounding or (rise > -rounding and (nearer or uphill)):
                break
        if better:
            best, damping = other, max(damping / (10 if length == 1 else 1), _LEAST_DAMPING)
        elif best.error <= _ROUNDING or damping > 1:
            break
        else:
            damping *= 20
    return Minimum(best.values, best.multipliers)


def _mean_slope(linear: LinearConstraints, start: _DualPoint, end: _DualPoint) -> float:
    """The mean of the dual function's slopes at the two ends of a step, along that step."""
    middle = (start.multipliers + end.multipliers) / 2
    sums = linear.matrix @ (start.values + end.values) / 2
    limits = np.where(middle > 0, linear.upper, np.where(middle < 0, linear.lower, sums))
    return float((end.multipliers - start.multipliers) @ (sums - limits))


def nearest(feasible: FeasibleSet, values: Floats, masses: Floats) -> Minimum:
    """The admissible function that is nearest in a weighted L2 norm, if one is found."""
    no_edges = Graph(len(values), np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
    loose = FeasibleSet(no_edges, feasible.lower, feasible.upper, linear=feasible.linear)
    zeros, ones = np.zeros(len(values)), np.ones(len(values))
    model = QuadraticModel(loose, values, zeros, None, masses, ones, zeros)
    return denoise(model, np.zeros(len(feasible.linear)))


def contradiction(feasible: FeasibleSet) -> Ints:
    """The rows of constraints that contradict each other or the bounds; none if all can be met.

    The multipliers of `nearest` then grow without limit. In the end their combination of the rows
    is violated, and pulls only against bounds, which proves the contradiction (Farkas's lemma).

    Raises:
        SolverError: If it finds neither an admissible function nor that proof.
    """
    linear, zeros = feasible.linear, np.zeros(feasible.graph.num_nodes)
    units = linear.units(linear.controls)
    values, multipliers, _ = nearest(feasible, feasible.project(zeros), units**-2)
    if linear.holds(values):
        return np.empty(0, dtype=np.int64)
    constant = ~linear.matrix[:, feasible.lower < feasible.upper].any(axis=1)
    if (broken := constant & (linear.violations(values) > FEASIBLE / 100)).any():
        return np.flatnonzero(broken)[:1]
    sizes = np.abs(multipliers) * np.linalg.norm(linear.matrix * units, axis=1) * ~constant
    ray = np.where(sizes > 1e-5 * sizes.max(), multipliers, 0.0)
    pull, rounding = ray @ linear.matrix, 1e-4 * (np.abs(ray) @ np.abs(linear.matrix))
    held = np.where(pull > 0, values <= feasible.lower, values >= feasible.upper)
    if (held | (np.abs(pull) <= rounding)).all() and linear.slackness(ray, values) < 0:
        return np.flatnonzero(ray)
    raise SolverError("No control that meets the constraints was found, though there may be one.")


def _positive(model: QuadraticModel) -> Floats:
    """The mass, with a proximal term where it is zero. That keeps the dual function smooth."""
    mass, empty = model.mass, model.mass <= 0
    if not empty.any():
        return mass
    # A misfit without any curvature may move the control by many times its size.
    forces = np.abs(model.gradient) + model.feasible.graph.degrees()
    usual = mass.mean() or forces.mean() / (np.abs(model.origin).max() or 1.0) or 1.0
    return np.where(empty, _PROXIMAL * usual, mass)


def _curvature(feasible: FeasibleSet, mass: Floats, values: Floats) -> Floats:
    """The dual function's negative Hessian, for as long as the regions stay as they are."""
    regions = feasible.partition(values)
    free = feasible.free(regions)
    rows = feasible.linear.quotient(regions.labels, regions.count).matrix[:, free]
    return np.asarray(rows / sum_by(regions.labels, mass, regions.count)[free] @ rows.T)


def _next_multipliers(linear: LinearConstraints, curvature: Floats, at: _DualPoint) -> Floats:
    """The multipliers that maximise the dual function's quadratic model.

    They follow from the sums that the model then has: the admissible ones that are nearest, in the
    inverse of the curvature, to those for no multipliers.
    """
    sums, scales = linear.matrix @ at.values, np.sqrt(curvature.diagonal())
    scaled = curvature / np.outer(scales, scales)
    factor = scipy.linalg.cholesky(scaled, lower=True)
    inverse = scipy.linalg.solve_triangular(factor, np.eye(len(sums)), lower=True)
    lower, upper = (linear.lower - sums) / scales, (linear.upper - sums) / scales
    changes, ranged = np.clip(0.0, lower, upper), lower < upper
    wanted = factor.T @ (scales * at.multipliers) - inverse[:, ~ranged] @ changes[~ranged]
    inside = np.zeros(len(sums), dtype=np.bool_)
    if ranged.any():
        unit = max(np.abs(wanted).max(), np.abs(changes).max()) or 1.0
        limits = lower[ranged] / unit, upper[ranged] / unit
        with np.errstate(all="ignore"):  # A step that it spoils is rejected.
            found = scipy.optimize.lsq_linear(
                inverse[:, ranged], wanted / unit, limits, "bvls", 1e-15
            )
        inside[ranged] = found.active_mask == 0
        changes[ranged] = np.where(found.active_mask > 0, upper[ranged], lower[ranged])
    # The multipliers of the sums at a limit are found as a small change, which keeps their digits.
    multipliers, held = np.where(inside, 0.0, at.multipliers), ~inside
    right = scaled[held] @ (scales * (at.multipliers - multipliers)) - changes[held]
    multipliers[held] += np.linalg.solve(scaled[np.ix_(held, held)], right) / scales[held]
    return linear.signed(multipliers)
