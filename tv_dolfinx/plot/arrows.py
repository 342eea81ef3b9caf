"""The arrows of a vector field: few enough to be told apart, and on one scale with the truth's."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.arrays import Floats
from .clipping import Simplices
from .panels import Panel

# How many arrows fit along the longest side of a flat picture, and of a solid.
_ACROSS_FLAT, _ACROSS_SOLID = 14, 6
_SHORTEST = 0.03


def with_arrows(group: list[Panel]) -> list[Panel]:
    """Panels that are compared, with the arrows of their grids' vectors if those have any."""
    view = group[0].view
    if view is None or group[0].grid is None or group[0].grid.vectors is None:
        return group
    spacing = np.ptp(view.corners, axis=0).max() / (_ACROSS_FLAT if view.flat else _ACROSS_SOLID)
    samples = [_samples(panel, spacing) for panel in group]
    longest = max(np.linalg.norm(vectors, axis=1).max(initial=0.0) for _, vectors in samples)
    panels = []
    for panel, (points, vectors) in zip(group, samples, strict=True):
        lengths = np.linalg.norm(vectors, axis=1)
        seen = lengths > _SHORTEST * longest
        # In a stretched picture an arrow turns with the mesh, and its length still tells the size.
        directions = vectors[seen] * view.factors(panel.stretch)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        steps = 0.85 * spacing * (lengths[seen] / longest)[:, None] * directions
        arrows = (points[seen] - steps / 2, steps) if seen.any() else None
        panels.append(replace(panel, arrows=arrows))
    return panels


def _samples(panel: Panel, spacing: float) -> tuple[Floats, Floats]:
    """In each box of a lattice, the middle and the vector of the cell nearest to its centre."""
    assert panel.grid is not None and panel.grid.vectors is not None and panel.view is not None
    cells, corners = Simplices.of(panel.grid).within(panel.window)
    middles = np.zeros((len(panel.grid.types), 3))
    np.add.at(middles, cells, corners[..., :3].mean(axis=1))
    middles /= np.maximum(np.bincount(cells, minlength=len(middles)), 1)[:, None]
    boxes, offsets = np.divmod((middles - panel.view.corners[0]) / spacing + 1e-9, 1)
    # Ties are broken by place, so that the picture does not depend on the order of the cells.
    order = np.lexsort([*middles.T, np.linalg.norm(offsets - 0.5, axis=1).round(6)])
    chosen = order[np.unique(boxes[order], axis=0, return_index=True)[1]]
    chosen = chosen[np.isfinite(panel.grid.vectors[chosen]).all(axis=1)]
    return middles[chosen], panel.grid.vectors[chosen]
