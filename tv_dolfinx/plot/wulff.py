"""The picture of a mesh's anisotropy: the unit ball of phi, and its Wulff shape."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import ConvexHull

from ..core.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(half: Floats, figure: Figure) -> None:
    """Draw both, given one point of each opposite pair on the ball's surface."""
    dim = half.shape[1]
    ball = ConvexHull(np.vstack([half, -half]))
    wulff = ConvexHull(ball.equations[:, :-1] / -ball.equations[:, -1:])
    for place, (hull, title) in enumerate([(ball, "unit ball of phi"), (wulff, "Wulff shape")]):
        axes = figure.add_subplot(1, 2, place + 1, projection="3d" if dim == 3 else None)
        if dim == 2:
            circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
            axes.fill(*hull.points[hull.vertices].T, fc="lightsteelblue", ec="navy")
            axes.plot(circle.real, circle.imag, "k:", lw=1)
        else:
            axes.plot_trisurf(*hull.points.T, triangles=_outward(hull), color="lightsteelblue")
        axes.set(title=title, aspect="equal")


def _outward(hull: Any) -> Any:
    a, b, c = hull.points[hull.simplices].transpose(1, 0, 2)
    inward = np.einsum("ij,ij->i", np.cross(b - a, c - a), hull.equations[:, :3]) < 0
    return np.where(inward[:, None], hull.simplices[:, ::-1], hull.simplices)
