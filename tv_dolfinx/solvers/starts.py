"""Where a run starts."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats
from ..optimality.feasible_set import FeasibleSet
from .workspace import Workspace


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


def coarsened(feasible: FeasibleSet, values: Floats, limit: int) -> Floats:
    """A start, rounded to fewer levels until it has at most ``limit`` regions.

    Rounding cannot remove those that the bounds make, so known cells do not count, and nor do the
    regions at a bound while they are few enough.
    """
    rounded, low, spread = values, values.min(), np.ptp(values)
    if spread == 0:
        return values
    for levels in (256, 64, 16, 8, 4, 2, 1):
        if _has_few_regions(feasible, rounded, limit):
            return rounded
        steps = np.round((values - low) / spread * levels)
        rounded = feasible.project(low + steps * spread / levels)
    if _has_few_regions(feasible, rounded, limit):
        return rounded
    return feasible.project(np.full(len(values), values.mean()))


def _has_few_regions(feasible: FeasibleSet, values: Floats, limit: int) -> bool:
    regions = feasible.partition(values)
    lower, upper = feasible.limits(regions.labels, regions.count)
    free = np.count_nonzero((lower < regions.values) & (regions.values < upper))
    return bool(free <= limit and np.count_nonzero(lower < upper) <= 5 * limit)
