"""How far a linear quantity can rise, and a guess of how far it will. The root finds both."""

from __future__ import annotations

import math

import numpy as np
import scipy.optimize

from ..core.arrays import Floats, sum_by
from ..optimality.feasible_set import FeasibleSet
from ..solvers.workspace import Point, Workspace

# The share of its terms that is rounding in a node's price.
_ROUNDING = 1e-11
_MAX_PROBES = 12
# J does not see a step that raises it by this share of the rise.
_UNSEEN = 1e-12
# A search lets the whole control adapt, so it gets further than a move in one direction does.
_ADAPTATION = 2.0


def reach(feasible: FeasibleSet, row: Floats) -> float:
    """A bound on ``row @ values`` over the feasible set, by the duality of linear programs."""
    linear = feasible.linear
    linear = linear.select(np.isfinite(linear.lower) | np.isfinite(linear.upper))
    by_bounds = _support(row, feasible.lower, feasible.upper)
    if not (linear and row.any()):
        return by_bounds
    prices = linear.signed(_prices(feasible.subject_to(linear), row))
    rest = row - prices @ linear.matrix
    rest[np.abs(rest) <= _ROUNDING * (np.abs(row) + np.abs(prices) @ np.abs(linear.matrix))] = 0.0
    by_limits = _support(prices, linear.lower, linear.upper)
    return min(by_bounds, by_limits + _support(rest, feasible.lower, feasible.upper))


def _support(row: Floats, lower: Floats, upper: Floats) -> float:
    """The greatest product of a row with a vector between two bounds."""
    return float(row[row > 0] @ upper[row > 0] + row[row < 0] @ lower[row < 0])


def _prices(feasible: FeasibleSet, row: Floats) -> Floats:
    """The multipliers of the constraints where ``row @ values`` is greatest; else zeros."""
    linear = feasible.linear
    # The tolerances of linprog are absolute, so columns, rows and limits are scaled to one.
    whole = np.vstack([row, linear.matrix])
    units = linear.units(linear.controls)
    sizes = np.abs(whole * units).max(axis=1)
    sizes[sizes == 0] = 1.0
    scaled = whole * units / sizes[:, None]
    limits = np.concatenate([linear.upper, -linear.lower]) / np.tile(sizes[1:], 2)
    bounds = np.column_stack([feasible.lower, feasible.upper]) / units[:, None]
    numbers = np.abs(np.append(limits, bounds))
    numbers = numbers[np.isfinite(numbers) & (numbers > 0)]
    size, finite = np.median(numbers) if len(numbers) else 1.0, np.isfinite(limits)
    matrix = np.vstack([scaled[1:], -scaled[1:]])[finite]
    found = scipy.optimize.linprog(-scaled[0], matrix, limits[finite] / size, bounds=bounds / size)
    duals = np.zeros(len(limits))
    if found.success:
        duals[finite] = -found.ineqlin.marginals
    of_upper, of_lower = np.split(duals, 2)
    return np.asarray((of_upper - of_lower) * sizes[0] / sizes[1:])


def likely_distance(work: Workspace, values: Floats, row: Floats, rise: float) -> float:
    """About how far ``row @ values`` moves before J has risen by so much.

    Each control is moved in two ways: in the cells that the quantity sees, and in whole regions.
    """
    point, volumes, graph = work.evaluate(values), work.node_volumes, work.model.feasible.graph
    distances = [0.0]
    for labels, count in (np.arange(len(row)), len(row)), work.model.feasible.pieces(values):
        measures = sum_by(labels, volumes, count)
        density = (sum_by(labels, row, count) / np.where(measures > 0, measures, np.inf))[labels]
        for control in np.unique(work.node_controls[density != 0]):
            own = work.node_controls == control
            # The control may be zero up to rounding, so the price of jumps gives a length too.
            price = work.model.alpha * graph.weights[own[graph.tails]].sum()
            length = max(0.1 * np.abs(values[own]).max(), rise / price if price else 0.0) or 1.0
            direction = own * density / np.abs(density[own]).max()
            distances.append(float(row @ _move(point, length * direction, rise, price > 0)))
    return _ADAPTATION * max(distances) or float(np.abs(row) @ np.abs(values)) or math.inf


def _move(point: Point, step: Floats, rise: float, to_scale: bool) -> Floats:
    """A multiple of a step, cut off at the bounds, that raises J by about so much.

    If J does not see the step, it stays as it is. That is decided at once if the step is known to
    be ``to_scale``, since a huge multiple would raise J by rounding alone.
    """
    model, move, given = point.work.model, np.zeros(len(step)), step
    ratio = math.inf
    for _ in range(_MAX_PROBES):
        moved = point.neighbour(step)
        if moved is None:
            step = step / 100
            continue
        if np.array_equal(moved.values - point.values, move):
            break
        move, graph = moved.values - point.values, model.feasible.graph
        penalty = model.alpha * graph.variation_change(point.values, moved.values)
        ratio = abs(moved.misfit - point.misfit + penalty) / rise
        if 0.5 <= ratio <= 2 or (to_scale and ratio <= _UNSEEN):
            break
        step = step * max(ratio, _UNSEEN) ** (-2 / 3)
    return given if ratio <= _UNSEEN and move.any() else move
