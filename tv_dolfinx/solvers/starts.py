"""Where a run starts."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats, max_by, sum_by
from ..optimality.feasible_set import FeasibleSet
from ..optimality.pieces import Pieces
from ..subproblems.denoising import nearest
from .workspace import Workspace

# A move that makes a start admissible is rounded to so many sizes, to keep its regions few.
_MOVE_LEVELS = 16


def default_level(work: Workspace) -> float:
    """The admissible constant nearest to zero, or one further in if F is not finite there.

    Fixed cells have no say. If the others share no value, the level is between their bounds.
    """
    feasible = work.model.feasible
    free = feasible.lower < feasible.upper
    highest_lower = feasible.lower.max(initial=-np.inf, where=free)
    lowest_upper = feasible.upper.min(initial=np.inf, where=free)
    lower, upper = sorted([highest_lower, lowest_upper])
    nearest = float(np.clip(0.0, lower, upper))
    if work.model.misfit.quadratic:
        return nearest
    reach = min(max(1.0, abs(nearest)), (upper - lower) / 2)
    for level in np.clip([nearest, nearest + reach, nearest - reach], lower, upper):
        if np.isfinite(work.evaluate(feasible.project(np.full(len(free), level))).misfit):
            return float(level)
    return nearest


def admissible(work: Workspace, values: Floats) -> Floats:
    """A start within the bounds, moved as little in the L2 norm as will meet the constraints."""
    feasible, controls, volumes = work.model.feasible, work.node_controls, work.node_volumes
    values, linear = feasible.project(values), feasible.linear
    if linear.holds(values):
        return values
    count = int(controls.max()) + 1
    masses = volumes / (sum_by(controls, volumes, count)[controls] * linear.units(controls) ** 2)
    masses[volumes == 0] = 1.0
    exact = nearest(feasible, values, masses).values
    # The nearest function may have a value for each cell, so cells that move alike move as one.
    spacing = max_by(controls, np.abs(exact - values), count)[controls] / _MOVE_LEVELS
    moves = np.round((exact - values) / np.where(spacing > 0, spacing, 1.0))
    moves[(exact == feasible.lower) | (exact == feasible.upper)] += 0.5  # These stay apart.
    pieces = Pieces(feasible, *feasible.graph.pieces(moves))
    pieces = pieces.within(feasible.graph.pieces(values)[0])
    grouped = nearest(pieces.feasible, pieces.restricted(values), pieces.summed(masses))
    found = pieces.expanded(grouped.values)
    return found if linear.holds(found) else exact


def coarsened(feasible: FeasibleSet, values: Floats, limit: float) -> Floats:
    """A start, rounded to fewer levels until it has at most ``limit`` regions.

    Rounding cannot remove those that the bounds make, so known cells do not count, and nor do the
    regions at a bound while they are few enough.
    """
    rounded, low, spread = values, values.min(), np.ptp(values)
    if spread == 0 or np.isinf(limit):
        return values
    for levels in (256, 64, 16, 8, 4, 2, 1):
        if _has_few_regions(feasible, rounded, limit):
            return rounded
        steps = np.round((values - low) / spread * levels)
        rounded = feasible.project(low + steps * spread / levels)
    if _has_few_regions(feasible, rounded, limit):
        return rounded
    return feasible.project(np.full(len(values), values.mean()))


def _has_few_regions(feasible: FeasibleSet, values: Floats, limit: float) -> bool:
    regions = feasible.partition(values)
    lower, upper = feasible.limits(regions.labels, regions.count)
    free = np.count_nonzero(feasible.free(regions))
    return bool(free <= limit and np.count_nonzero(lower < upper) <= 5 * limit)
