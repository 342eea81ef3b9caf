"""What the methods have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ...graph.arrays import Floats
from ...graph.maxflow import Engine
from ...optimality.domain import Domain, Partition
from ..monitor import Monitor
from ..workspace import Workspace


class Method(ABC):
    """An iterate with the states that belong to it. Lives on the root, from one run to the next.

    Args:
        work: Holds the states.
        engine: Makes the cuts on the domain's graph.
        start: An admissible value for each node.
    """

    def __init__(self, work: Workspace, engine: Engine, start: Floats) -> None:
        self.work, self.engine, self.domain = work, engine, work.model.domain
        work.clear()
        self._start(start)

    @abstractmethod
    def _start(self, values: Floats) -> None:
        """Build the basis for a start."""

    @abstractmethod
    def run(self, monitor: Monitor) -> None:
        """Iterate until the monitor stops."""


def default_level(work: Workspace) -> float:
    """The admissible constant nearest to zero, or one further in if F is not finite there.

    Fixed cells have no say. If the others share no value, the level is between their bounds.
    """
    domain = work.model.domain
    free = domain.lower < domain.upper
    lower, upper = sorted(
        [
            domain.lower.max(initial=-np.inf, where=free),
            domain.upper.min(initial=np.inf, where=free),
        ]
    )
    nearest = float(np.clip(0.0, lower, upper))
    if work.model.misfit.quadratic:
        return nearest
    reach = min(max(1.0, abs(nearest)), (upper - lower) / 2)
    for level in np.clip([nearest, nearest + reach, nearest - reach], lower, upper):
        if np.isfinite(work.misfit_of_control(domain.project(np.full(len(free), level)))):
            return float(level)
    return nearest


def coarsened(domain: Domain, values: Floats, limit: int) -> Partition:
    """The regions of a start, rounded to fewer levels until there are at most ``limit``.

    Rounding cannot remove those that the bounds make, so known cells do not count, and nor do the
    regions at a bound while they are few enough.
    """
    regions = domain.partition(values)
    low, spread = values.min(), np.ptp(values)
    for levels in (256, 64, 16, 8, 4, 2, 1, 0):
        lower, upper = domain.limits(regions.labels, regions.count)
        free = np.count_nonzero((lower < regions.values) & (regions.values < upper))
        if (free <= limit and np.count_nonzero(lower < upper) <= 5 * limit) or spread == 0:
            break
        steps = np.round((values - low) / spread * levels)
        rounded = low + steps * spread / levels if levels else np.full(len(values), values.mean())
        regions = domain.partition(domain.project(rounded))
    return regions
