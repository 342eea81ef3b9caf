"""Panels of fields in PyVista. As a script, it renders the arguments pickled on its input.

It imports nothing of the package, because it usually runs in a process of its own: VTK's wheel
aborts beside the C++ libraries of some DOLFINx builds, and so does a broken OpenGL.
"""

from __future__ import annotations

import pickle
import sys
from typing import Any

import numpy as np
import pyvista

#: The attributes of a `fe.grids.Grid`.
Arrays = dict[str, Any]

_COLOURS = {"control": "viridis", "state": "cividis", "jump": "turbo"}
_PANEL = 640


def render(panels: dict[str, Arrays], body: Arrays | None, path: str | None) -> None:
    """Draw fields side by side, and a jump set inside the outline of ``body``."""
    size = [_PANEL * len(panels), _PANEL + 40]
    plotter = pyvista.Plotter(
        shape=(1, len(panels)), off_screen=bool(path), window_size=size, border=False
    )
    for place, (title, grid) in enumerate(panels.items()):
        plotter.subplot(0, place)
        _draw_panel(plotter, title, grid, body if title == "jump" else None)
    if path is None:
        plotter.show()
    else:
        plotter.screenshot(path)
        plotter.close()


def _mesh(grid: Arrays) -> Any:
    mesh = pyvista.UnstructuredGrid(grid["cells"].ravel(), grid["types"], grid["points"])
    (mesh.cell_data if grid["on_cells"] else mesh.point_data)["values"] = grid["values"]
    # Joining the ranks' pieces keeps seams out of the outline, but would average across a crack.
    return mesh.clean() if grid["on_cells"] else mesh


def _draw_panel(plotter: Any, title: str, grid: Arrays, body: Arrays | None) -> None:
    mesh = whole = _mesh(body or grid)
    low, high = np.reshape(whole.bounds, (3, 2)).T
    flat, solid = high - low <= 1e-12 * (high - low).max(), whole.get_cell(0).dimension == 3
    if body is not None:
        outline = whole.extract_feature_edges(feature_edges=solid, manifold_edges=False)
        if outline.n_cells:
            plotter.add_mesh(outline, color="grey")
        mesh = _mesh(grid) if len(grid["types"]) else None
    if mesh is not None:
        if solid:  # Remove the half that faces the camera, along the body's diagonal.
            width, depth, _ = high - low
            half = mesh.clip(normal=(depth, -width, 0.0), origin=(low + high) / 2)
            mesh = half if half.n_cells else mesh
        # Bars of equal title would be shared between panels, so each gets a blank one of its own.
        bar = {"title": " " * (len(plotter.scalar_bars) + 1), "fmt": "%.3g", "label_font_size": 18}
        plotter.add_mesh(
            mesh,
            scalars="values",
            cmap=_COLOURS[title],
            clim=[grid["values"].min(), grid["values"].max()],
            lighting=not flat.any(),
            ambient=0.0 if flat.any() else 0.25,  # A flat field has exactly its bar's colours.
            line_width=12 if flat.sum() == 2 else 2,
            scalar_bar_args={**bar, "width": 0.7, "position_x": 0.15, "position_y": 0.02},
        )
    plotter.add_text(title, position="upper_edge", font_size=12)
    if flat.any():
        (plotter.view_yz, plotter.view_xz, plotter.view_xy)[np.flatnonzero(flat)[-1]]()
        plotter.enable_parallel_projection()
        plotter.camera.parallel_scale = 0.64 * (high - low).max()
    else:
        plotter.view_vector((1.0, -0.75, 0.6))
        plotter.camera.zoom(0.93)
    plotter.camera.SetWindowCenter(0.0, -0.06)


if __name__ == "__main__":
    render(*pickle.load(sys.stdin.buffer))
