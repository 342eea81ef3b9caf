"""What a picture shows, read from its pixels and its texts."""

from dataclasses import dataclass

import numpy as np
from cases import serially
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

# Right and up in a picture of a solid, which is seen from (1, -0.75, 0.6).
OBLIQUE = np.array([[0.6, 0.8, 0.0], np.array([-0.48, 0.36, 1.25]) / np.hypot(0.6, 1.25)])


@dataclass
class Drawn:
    """One panel."""

    image: np.ndarray
    to_pixels: np.ndarray
    has_axes: bool
    title: str
    labels: list
    ticks: list
    texts: list
    lines: dict

    def colours(self, points):
        points = np.array(points, dtype=float)
        seen = points[:, :2] if self.has_axes else points @ OBLIQUE.T
        x, y, _ = self.to_pixels @ np.column_stack([seen, np.ones(len(seen))]).T
        return self.image[(len(self.image) - y).astype(int), x.astype(int)] / 255

    def shown(self, points, colours):
        """The place in a colour map, from 0 to 1, of the colour at each point."""
        seen, table = self.colours(points), colormaps[colours](np.arange(256))[:, :3]
        # Lighting scales all colours of a plane by one factor, up to full brightness.
        light = np.ones(1) if self.has_axes else np.r_[0.3:1.3:0.01]
        lit = np.minimum(light[:, None, None, None] * table, 1)
        errors = np.abs(seen[:, None] - lit).max(axis=3)
        best = errors[errors.min(axis=2).mean(axis=1).argmin()]
        assert best.min(axis=1).max() < 0.03, self.title
        return best.argmin(axis=1) / 255

    def values(self, points, colours):
        """What a reader takes from the colours and the labels of the bar."""
        low, high = float(self.labels[0]), float(self.labels[-1])
        shares = (self.shown(points, colours) - self.ticks[0]) / (
            self.ticks[-1] - self.ticks[0] or 1
        )
        return low + (high - low) * shares


def drawn(plot, *arguments, size=(16, 9), **keywords):
    """The panels of a picture, on every rank."""

    def read(_):
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        image = np.array(canvas.buffer_rgba())[..., :3]
        return [
            Drawn(
                image,
                axes.transData.get_affine().get_matrix(),
                len(axes.get_xticks()) > 0,
                axes.get_title(),
                [label.get_text() for bar in axes.child_axes for label in bar.get_xticklabels()],
                [
                    (tick - bar.get_xlim()[0]) / np.ptp(bar.get_xlim())
                    for bar in axes.child_axes
                    for tick in bar.get_xticks()
                ],
                [text.get_text() for text in axes.texts],
                {line.get_label(): line.get_xydata() for line in axes.lines},
            )
            for axes in figure.axes
        ]

    figure = Figure(figsize=size)
    assert plot(*arguments, figure=figure, **keywords) is None
    return serially(read)
