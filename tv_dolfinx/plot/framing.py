"""Panels cut down to their window and level, and the scales of what is left."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.arrays import Floats
from ..errors import InputError
from ..fe.output.grids import Grid
from .clipping import Simplices
from .panels import Panel, Scale

#: Panels that stand side by side on one scale, such as a truth and its control.
Group = list[Panel]

# Compared fields share a scale as long as each keeps so much of it.
_LEAST_SHARE = 0.1


def framed(groups: list[Group]) -> list[Group]:
    """The groups with only what is to be seen of them, and with their scales."""
    _require_seen([panel for group in groups for panel in group if panel.window is not None])
    groups = [_cut_down(group) for group in groups]
    # First the components of each vector, and then the functions of a list.
    groups = _sharing(groups, [group[0].vector for group in groups], 0.0)
    return _sharing(groups, [group[0].family for group in groups], _LEAST_SHARE)


def _require_seen(panels: list[Panel]) -> None:
    meshes = [grid for panel in panels if (grid := panel.outline or panel.grid) is not None]
    if panels and not any(len(Simplices.of(m).within(panels[0].window).cells) for m in meshes):
        points = np.concatenate([grid.points for grid in meshes])
        low, high = (", ".join(f"{x:g}" for x in end) for end in (points.min(0), points.max(0)))
        raise InputError(
            f"window holds no part of the mesh, which reaches from ({low}) to ({high}). Pass the "
            "lower and the upper corner of a box, in the mesh's coordinates."
        )


def _cut_down(group: Group) -> Group:
    if group[0].kind == "numbers":
        return group
    panels, shown = [], []
    for panel in map(_with_sensors_in_window, group):
        whole = panel.grid
        assert whole is not None
        grid, values = _visible(panel, whole, panel.title)
        shown.append(values)
        if panel.other is not None:
            other, _ = _visible(panel, panel.other[1], panel.other[0])
            panel = replace(panel, other=(panel.other[0], other))
        if panel.readings is not None:
            _require_positive(panel, panel.readings, "data", "Mask such values")
            shown.append(panel.readings)
        if panel.level is not None and panel.outline is None:
            zeros = np.zeros(len(whole.types))
            panel = replace(panel, outline=replace(whole, values=zeros, on_cells=True))
        panels.append(replace(panel, grid=grid))
    first = group[0]
    if first.scale is None or first.view is None:
        return panels
    if first.from_zero and not first.log:
        shown.append(np.zeros(1))
    scale = Scale.spanning(first.scale.colours, shown, first.log)
    view = first.view if first.window is None else first.view.through(first.window)
    return [replace(panel, scale=scale, view=view) for panel in panels]


def _visible(panel: Panel, grid: Grid, title: str) -> tuple[Grid, Floats]:
    """What is drawn of a grid, and the values that the scale has to span."""
    values = grid.values
    if panel.window is not None or panel.level is not None:
        inside = Simplices.of(grid).within(panel.window)
        drawn = inside.above(panel.level)
        grid = drawn.as_intervals(grid) if panel.kind == "curve" else drawn.whole_cells(grid)
        values = drawn.values
        # The scale starts at a level that hides something, so that one value still has a contrast.
        level = panel.level
        if level is not None and (inside.values <= level).any() and (level > 0 or not panel.log):
            values = np.r_[values, level]
    _require_positive(panel, values, title, "Hide such values with a positive level or a window")
    return grid, values


def _require_positive(panel: Panel, values: Floats, title: str, advice: str) -> None:
    if panel.log and (values <= 0).any():
        raise InputError(
            f"log=True needs positive values, but {title} goes down to {np.nanmin(values):g}. "
            f"{advice}, or leave log out."
        )


def _with_sensors_in_window(panel: Panel) -> Panel:
    if panel.window is None or panel.sensors is None:
        return panel
    low, high = panel.window
    rounding = 1e-13 * np.abs(panel.sensors).max(axis=0)
    inside = ((low - rounding <= panel.sensors) & (panel.sensors <= high + rounding)).all(axis=1)
    if not inside.any():
        return replace(panel, sensors=None, readings=None)
    readings = None if panel.readings is None else panel.readings[inside]
    return replace(panel, sensors=panel.sensors[inside], readings=readings)


def _sharing(groups: list[Group], keys: list[str], least_share: float) -> list[Group]:
    """The groups, with one scale for those of equal key, unless that takes too much from one."""
    scales: dict[str, list[Scale]] = {}
    for key, group in zip(keys, groups, strict=True):
        if key and group[0].scale is not None and any(panel.has_cells for panel in group):
            scales.setdefault(key, []).append(group[0].scale)
    shared = {}
    for key, own in scales.items():
        ends = [np.array([scale.low, scale.high]) for scale in own]
        joint = Scale.spanning(own[0].colours, ends, own[0].log)
        # A constant field needs no share of the scale.
        if all(scale.length >= least_share * joint.length for scale in own if scale.length):
            shared[key] = joint
    return [
        [replace(panel, scale=shared.get(key, panel.scale)) for panel in group]
        for key, group in zip(keys, groups, strict=True)
    ]
