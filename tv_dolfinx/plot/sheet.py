"""Panels laid out in a Matplotlib figure, with their titles, axes, bars and sensors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.arrays import Floats
from .panels import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..fe.output.grids import Grid

_WIDE = 0.6  # Panels of a lower aspect get more width, and fewer share a row.
_LEFT, _RIGHT, _TOP, _BOTTOM = 0.6, 0.2, 0.4, 0.8  # Inches around a panel.
_LABEL = 0.22  # And below it, for the label of a bar.


def rows(groups: list[list[Panel]]) -> list[list[Panel]]:
    """Rows of about equal length, in which the panels of a group stay side by side."""
    panels = [panel for group in groups for panel in group]
    most = 4 if _aspect(panels) > _WIDE else 2
    length = np.ceil(len(panels) / np.ceil(len(panels) / most))
    filled: list[list[Panel]] = []
    for group in groups:
        if not filled or len(filled[-1]) + len(group) > length:
            filled.append([])
        filled[-1] += group
    return filled


def size(filled: list[list[Panel]]) -> tuple[float, float]:
    """The inches that the rows need."""
    columns = max(map(len, filled))
    wide = columns == 1 or _aspect([panel for row in filled for panel in row]) <= _WIDE
    width = 4.6 if wide else 3.4
    height = sum(width * _aspect(row) + _TOP + _bottom(filled) for row in filled)
    return columns * (width + _LEFT + _RIGHT), height


def draw(figure: Figure, filled: list[list[Panel]], images: list[Any]) -> None:
    """Draw the rows, given the image of each field in them."""
    # Matplotlib's own layouts cut off the titles of axes whose aspect is fixed.
    width, height = np.maximum(figure.get_size_inches(), np.multiply(size(filled), 0.5))
    columns, remaining = max(map(len, filled)), iter(images)
    places = figure.add_gridspec(
        len(filled),
        columns,
        height_ratios=[_aspect(row) for row in filled],
        left=_LEFT / width,
        right=1 - _RIGHT / width,
        bottom=_bottom(filled) / height,
        top=1 - _TOP / height,
        wspace=1 / (width / columns / (_LEFT + _RIGHT) - 1),
        hspace=1 / max(height / len(filled) / (_TOP + _bottom(filled)) - 1, 0.2),
    )
    for down, row in enumerate(filled):
        for across, panel in enumerate(row):
            axes = figure.add_subplot(places[down, across], title=panel.heading)
            if panel.kind == "field":
                _field(axes, panel, next(remaining))
            elif panel.kind == "curve":
                _curve(axes, panel)
            else:
                _numbers(axes, panel)


def _bottom(filled: list[list[Panel]]) -> float:
    labels = [panel.label for row in filled for panel in row if panel.kind == "field"]
    return _BOTTOM + _LABEL * max((len(label.splitlines()) for label in labels), default=0)


def _aspect(panels: list[Panel]) -> float:
    aspects = [panel.view.aspect for panel in panels if panel.view is not None]
    return float(np.clip(max(aspects, default=0.62), 0.2, 1.4))


def _field(axes: Axes, panel: Panel, image: Any) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm, Normalize
    from matplotlib.transforms import ScaledTranslation

    view, scale, figure = panel.view, panel.scale, axes.figure
    assert view is not None and scale is not None and panel.grid is not None
    true_scale = np.array([[1.0], [1 / panel.stretch]])
    axes.imshow(image, extent=(true_scale * view.extent).ravel(), aspect=panel.stretch)
    axes.set(autoscale_on=False, frame_on=False)
    axes.tick_params(labelsize=8, colors="dimgrey")
    axes.locator_params(nbins=5)
    if not view.flat:
        axes.set(xticks=[], yticks=[])
    norm = LogNorm(*scale.limits) if scale.log else Normalize(*scale.limits)
    colours = {"cmap": scale.colours, "norm": norm}
    if panel.arrows is not None:
        tails, steps = (true_scale * (view.basis[:2] @ part.T) for part in panel.arrows)
        in_data: Any = {"angles": "xy", "scale_units": "xy", "scale": 1}
        axes.quiver(*tails, *steps, fc="white", ec="black", lw=0.4, width=0.007, **in_data)
    if panel.sensors is not None:
        fill = {"c": "white"} if panel.readings is None else {"c": panel.readings, **colours}
        area = np.clip(1500 / len(panel.sensors), 4, 20) * (1 if panel.readings is None else 2.5)
        places = true_scale * (view.basis[:2] @ panel.sensors.T)
        axes.scatter(*places, s=area, ec="black", lw=0.5, **fill)
    if not panel.has_cells:
        return
    # The bar hangs a fixed distance below the panel, whatever that one's shape.
    below = axes.transAxes + ScaledTranslation(0, -0.42, figure.dpi_scale_trans)
    across = min(0.84 * max(1.0, view.aspect / 1.4), 8.0)
    place = [0.5 - across / 2, 0, across, min(0.035 / min(view.aspect, 1.0), 0.3)]
    bar = axes.inset_axes(place, transform=below)
    figure.colorbar(ScalarMappable(**colours), cax=bar, orientation="horizontal")
    ticks, pattern = scale.ticks()
    bar.set_xticks(ticks, [pattern % tick for tick in ticks], fontsize=9)
    bar.tick_params(which="minor", labelbottom=False)
    bar.set_xlabel(panel.label, fontsize=9, labelpad=2)


def _curve(axes: Axes, panel: Panel) -> None:
    assert panel.grid is not None
    axes.set_yscale("log" if panel.log else "linear")
    axes.plot(*_polyline(panel.grid), lw=2, label=panel.title)
    if panel.other is not None:
        axes.plot(*_polyline(panel.other[1]), "k--", lw=1.2, zorder=2.01, label=panel.other[0])
    if panel.sensors is not None and panel.readings is not None:
        axes.plot(panel.sensors[:, 0], panel.readings, "o", c="C1", ms=4, zorder=3, label="data")
    elif panel.sensors is not None:
        x, foot = panel.sensors[:, 0], axes.get_xaxis_transform()
        axes.plot(x, np.full(len(x), 0.015), "^C1", ms=5, zorder=3, transform=foot, label="sensors")
    if panel.grid.opacities is not None:  # A white veil over each cell fades the curves.
        x = panel.grid.points[panel.grid.cells[:, 1:], 0]
        veils = np.column_stack([np.ones((len(x), 3)), 1 - panel.grid.opacities])
        spans = np.column_stack([x.min(axis=1), np.ptp(x, axis=1)]).tolist()
        foot = axes.get_xaxis_transform()
        limits = axes.get_ylim()
        axes.broken_barh(spans, (0, 1), facecolors=veils, lw=0, zorder=2.005, transform=foot)
        axes.set_ylim(limits)
    if panel.window is not None:
        axes.set_xlim(*(end if np.isfinite(end) else None for end in panel.window[:, 0]))
    axes.set_ylabel(panel.label)
    axes.grid(alpha=0.3)
    if len(axes.lines) > 1:
        axes.legend()


def _polyline(grid: Grid) -> tuple[Floats, Floats]:
    """The cells from left to right, joined where they touch."""
    if not len(grid.types):
        return np.empty(0), np.empty(0)
    ends = grid.cells[:, 1:]
    ends = np.take_along_axis(ends, grid.points[ends, 0].argsort(axis=1), axis=1)
    x = grid.points[ends, 0]
    y = np.column_stack([grid.values] * 2) if grid.on_cells else grid.values[ends]
    order = x[:, 0].argsort()
    x, y = x[order], y[order]
    gaps = 2 + 2 * np.flatnonzero(x[1:, 0] - x[:-1, 1] > 1e-9 * np.ptp(x))
    return np.insert(x.ravel(), gaps, np.nan), np.insert(y.ravel(), gaps, np.nan)


def _numbers(axes: Axes, panel: Panel) -> None:
    assert panel.readings is not None
    text = "\n".join(f"{value:.6g}" for value in panel.readings)
    axes.text(0.5, 0.5, text, ha="center", va="center", size=16, transform=axes.transAxes)
    axes.set_axis_off()
