"""A separable quadratic plus TV, minimised exactly by recursive cuts.

A cut at any level finds the nodes whose optimal value is above it. That fixes the flow across the
cut, so the pieces are independent problems of the same kind, each within a narrower interval.
"""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats, Ints, Mask, max_by, min_by, one_by, sum_by
from .maxflow import Engine
from .weighted import Graph

# Slightly raised capacities keep rounding from splitting a region on a tie.
_SCALE = 1 + 1e-12


def minimise_separable(
    engine: Engine,
    mass: Floats,
    load: Floats,
    ground: int | None = None,
    bounds: tuple[Floats | float, Floats | float] = (-np.inf, np.inf),
) -> Floats:
    """Minimise ``sum(mass * u**2 / 2 - load * u) + TV(u)`` on the engine's graph.

    Args:
        engine: Makes the cuts.
        mass: Non-negative. Where it is zero, only a bound can stop what ``load`` pushes.
        load: The linear term.
        ground: A node that is held at zero.
        bounds: The least and the greatest value of the other nodes: numbers, or one for each node.
    """
    lower, upper = (np.full(len(load), bound, dtype=np.float64) for bound in bounds)
    if ground is not None:
        lower[ground] = upper[ground] = 0.0
    regions = _Regions(engine.graph, load)
    _bracket(engine, regions, mass, lower, upper)
    levels, active = np.zeros(regions.count), regions.least < regions.most
    while True:
        labels, count = regions.labels, regions.count
        masses, loads = sum_by(labels, mass, count), sum_by(labels, regions.load, count)
        stops = np.where(loads > 0, regions.most, regions.least)
        levels = np.where(active & (loads != 0) & np.isfinite(stops), stops, levels)
        np.divide(loads, masses, out=levels, where=active & (masses > 0))
        levels = np.clip(levels, regions.least, regions.most)
        cut = engine.cut(regions.load - mass * levels[labels], labels, count, _SCALE, active=active)
        if not cut.splits.any():
            return levels[labels]
        parents = regions.split(cut.inside, levels, cut.splits)
        levels, active = levels[parents], cut.splits[parents] & (regions.least < regions.most)


class _Regions:
    """Independent problems, each with its answer between ``least`` and ``most``."""

    def __init__(self, graph: Graph, load: Floats) -> None:
        self._graph, self.load = graph, load.copy()
        self.labels, self.count = graph.components
        self.least, self.most = np.full(self.count, -np.inf), np.full(self.count, np.inf)

    def split(self, above: Mask, levels: Floats, chosen: Mask) -> Ints:
        """Divide the ``chosen`` regions at their levels, and return the parent of each piece."""
        graph, labels = self._graph, self.labels
        edges = graph.crossing(above)
        edges = edges[labels[graph.tails[edges]] == labels[graph.heads[edges]]]
        downhill = np.where(above[graph.tails[edges]], 1.0, -1.0)
        graph.drain(self.load, edges, downhill * graph.weights[edges])
        self.labels, self.count = graph.pieces(2 * labels + above)
        parents, above = (one_by(self.labels, keys, self.count) for keys in (labels, above))
        self.least = np.where(chosen[parents] & above, levels[parents], self.least[parents])
        self.most = np.where(chosen[parents] & ~above, levels[parents], self.most[parents])
        return parents


def _bracket(engine: Engine, regions: _Regions, mass: Floats, lower: Floats, upper: Floats) -> None:
    """Bisect at the bounds, until a region's interval is all that constrains its nodes."""
    while True:
        regions.least = np.maximum(regions.least, min_by(regions.labels, lower, regions.count))
        regions.most = np.minimum(regions.most, max_by(regions.labels, upper, regions.count))
        # A node that its bound holds at an end of the interval is set apart without a cut.
        for top in (True, False):
            labels, ends = regions.labels, regions.most if top else regions.least
            held = lower >= ends[labels] if top else upper <= ends[labels]
            held &= (regions.least < regions.most)[labels]
            if held.any():
                chosen = sum_by(labels, 1.0 * held, regions.count) > 0
                regions.split(held if top else chosen[labels] & ~held, ends, chosen)

        labels, count = regions.labels, regions.count
        points, owners = np.concatenate([lower, upper]), np.tile(labels, 2)
        inner = (regions.least[owners] < points) & (points < regions.most[owners])
        if not inner.any():
            return
        points, owners = points[inner], owners[inner]
        sizes, levels = np.bincount(owners, minlength=count), np.zeros(count)
        active, medians = sizes > 0, np.cumsum(sizes) - (sizes + 1) // 2
        levels[active] = points[np.lexsort((points, owners))[medians[active]]]
        level = levels[labels]
        pins = (lower > level).astype(np.int8) - (upper <= level)
        above = engine.upper_side(regions.load - mass * level, labels, _SCALE, active, pins)
        regions.split(above, levels, active)
