"""A separable quadratic plus TV, minimised exactly by recursive cuts."""

from __future__ import annotations

import numpy as np

from .arrays import Floats, one_by, sum_by
from .maxflow import Engine

# Slightly raised capacities keep rounding from splitting a region on a tie.
_SCALE = 1 + 1e-12


def minimise_separable(
    engine: Engine,
    mass: Floats,
    load: Floats,
    ground: int | None = None,
    bounds: tuple[float, float] = (-np.inf, np.inf),
) -> Floats:
    """Minimise ``sum(mass * u**2 / 2 - load * u) + TV(u)`` on the engine's graph.

    A cut at a region's best constant finds the nodes whose optimal value is above it. That fixes
    the flow across the cut, so the pieces are independent problems of the same kind.

    Args:
        engine: Makes the cuts.
        mass: Non-negative. Where it is zero, only a bound can stop what ``load`` pushes.
        load: The linear term.
        ground: A node that is held at zero.
        bounds: The least and the greatest value of the other nodes.
    """
    graph, load = engine.graph, load.copy()
    labels, count = graph.components
    # Bounds only clip the answer within wider ones, such as those that admit the ground.
    wider = bounds if ground is None else (min(bounds[0], 0.0), max(bounds[1], 0.0))
    least, most = np.full(count, float(wider[0])), np.full(count, float(wider[1]))
    levels, active = np.zeros(count), np.ones(count, dtype=np.bool_)
    while True:
        masses, loads = sum_by(labels, mass, count), sum_by(labels, load, count)
        stops = np.where(loads > 0, most, least)
        levels = np.where(active & (loads != 0) & np.isfinite(stops), stops, levels)
        np.divide(loads, masses, out=levels, where=active & (masses > 0))
        levels = np.clip(levels, least, most)
        if ground is not None:
            levels[labels[ground]] = 0.0
        supply = load - mass * levels[labels]
        if ground is not None:
            supply[ground] -= supply[labels == labels[ground]].sum()
        cut = engine.cut(supply, labels, count, _SCALE, active=active)
        if not cut.splits.any():
            values = np.clip(levels, *bounds)[labels]
            if ground is not None:
                values[ground] = 0.0
            return values

        edges = graph.crossing(cut.inside)
        edges = edges[labels[graph.tails[edges]] == labels[graph.heads[edges]]]
        downhill = np.where(cut.inside[graph.tails[edges]], 1.0, -1.0)
        graph.drain(load, edges, downhill * graph.weights[edges])
        pieces, count = graph.pieces(2 * labels + cut.inside)
        parents, above = one_by(pieces, labels, count), one_by(pieces, cut.inside, count)
        labels, levels, active = pieces, levels[parents], cut.splits[parents]
        least = np.where(active & above, levels, least[parents])
        most = np.where(active & ~above, levels, most[parents])
