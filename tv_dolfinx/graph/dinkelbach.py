"""Dinkelbach's iteration for the set with the best ratio of supply to perimeter."""

import numpy as np

from ..core.arrays import Floats, Ints, Mask
from .maxflow import Engine

# At the best ratio itself the best set ties with the empty one, which rounding cannot decide.
_MARGIN = 1e-13


def best_ratio(
    engine: Engine,
    supply: Floats,
    labels: Ints,
    count: int,
    least: float,
    active: Mask | None = None,
    pins: Ints | None = None,
) -> tuple[float, Mask | None]:
    """The largest ``supply(E) / perimeter(E)`` over the sets E within one region.

    In a region whose supply has a positive sum, that sum is taken off ``supply(E)``.

    Args:
        engine: Makes the cuts.
        supply: One value for each node.
        labels: The region of each node.
        count: The number of regions.
        least: The positive ratio to start from.
        active: The regions to search; all by default.
        pins: As for `Engine.cut`.

    Returns:
        The ratio and its set, or ``least`` and None if no set beats it.
    """
    ratio, best = least, None
    while True:
        cut = engine.cut(supply, labels, count, ratio, active=active, pins=pins)
        active = cut.splits
        if not active.any():
            return ratio, best
        increase = cut.gain / np.where(active, cut.perimeter, 1.0)
        best = cut.inside & (labels == increase.argmax())
        ratio = float(ratio + increase.max()) * (1 + _MARGIN)
