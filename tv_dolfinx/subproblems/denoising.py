"""A sum of squares over single nodes plus TV, within a feasible set.

Recursive cuts solve that exactly within bounds. With linear constraints they are repeated for other
multipliers, which damped Newton steps on the concave dual function find.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from ..core.arrays import Floats, sum_by
from ..graph.maxflow import Engine
from ..graph.recursive import minimise_separable
from ..optimality.feasible_set import FeasibleSet
from ..optimality.linear_constraints import LinearConstraints

_MAX_STEPS = 80
# A damping of one gives a step that surely raises the dual function.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-4, 1e-10
# How near each sum has to come to its target, against its terms; and what may be rounding.
_EXACT, _ROUNDING = 1e-14, 1e-12


class _Trial(NamedTuple):
    """The answer for some multipliers, the dual function there, and its relative slope."""

    multipliers: Floats
    values: Floats
    dual: float
    error: float


def denoise(engine: Engine, feasible: FeasibleSet, mass: Floats, load: Floats) -> Floats:
    """Minimise ``mass @ u**2 / 2 - load @ u + TV(u)``. With constraints the mass must be positive.

    If the multipliers are not found, the answer may violate the constraints.
    """
    bounds, linear = (feasible.lower, feasible.upper), feasible.linear
    if linear is None:
        return minimise_separable(engine, mass, load, feasible.ground, bounds)
    inverse = np.divide(1.0, mass, out=np.zeros(len(mass)), where=feasible.lower < feasible.upper)
    most = linear.matrix**2 @ inverse  # The dual function curves most if no cells are merged.
    most[most == 0] = 1.0

    def trial(multipliers: Floats) -> _Trial:
        values = minimise_separable(
            engine, mass, load - multipliers @ linear.matrix, feasible.ground, bounds
        )
        dual = (mass * values / 2 - load) @ values + feasible.graph.total_variation(values)
        sums = linear.matrix @ values
        targets = np.clip(sums + most * multipliers, linear.lower, linear.upper)
        terms = np.abs(linear.matrix) @ np.abs(values) + np.abs(targets)
        error = (np.abs(sums - targets) / np.where(terms > 0, terms, 1.0)).max()
        return _Trial(
            multipliers, values, float(dual) - linear.slackness(multipliers, values), error
        )

    best, damping = trial(linear.multipliers.copy()), _FIRST_DAMPING
    for _ in range(_MAX_STEPS):
        if best.error <= _EXACT:
            break
        curvature = _curvature(feasible, mass, best.values) + np.diag(damping * len(most) * most)
        other = trial(_newton_step(linear, curvature, best))
        rounding = 1e-13 * (np.abs(load) @ np.abs(best.values))
        if other.dual > best.dual + rounding or (
            other.dual > best.dual - rounding and other.error < best.error / 2
        ):
            best, damping = other, max(damping / 10, _LEAST_DAMPING)
        elif best.error <= _ROUNDING or damping > 1:
            break
        else:
            damping *= 20
    linear.multipliers[:] = best.multipliers
    return best.values


def _curvature(feasible: FeasibleSet, mass: Floats, values: Floats) -> Floats:
    """The dual function's negative Hessian, for as long as the regions stay as they are."""
    assert feasible.linear is not None
    regions = feasible.partition(values)
    lower, upper = feasible.limits(regions.labels, regions.count)
    free = (lower < regions.values) & (regions.values < upper)
    rows = feasible.linear.quotient(regions.labels, regions.count).matrix[:, free]
    return np.asarray(rows / sum_by(regions.labels, mass, regions.count)[free] @ rows.T)


def _newton_step(linear: LinearConstraints, curvature: Floats, at: _Trial) -> Floats:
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
        found = scipy.optimize.lsq_linear(inverse[:, ranged], wanted / unit, limits, "bvls", 1e-15)
        inside[ranged] = found.active_mask == 0
        changes[ranged] = np.where(found.active_mask > 0, upper[ranged], lower[ranged])
    # The multipliers of the sums at a limit are found as a small change, which keeps their digits.
    multipliers, held = np.where(inside, 0.0, at.multipliers), ~inside
    right = scaled[held] @ (scales * (at.multipliers - multipliers)) - changes[held]
    multipliers[held] += np.linalg.solve(scaled[np.ix_(held, held)], right) / scales[held]
    return linear.signed(multipliers)
