"""Fields in PyVista. As a script, it replaces the arguments pickled in a file by the answer.

It imports nothing of the package, because it usually runs in a process of its own: VTK's wheel
aborts beside the C++ libraries of some DOLFINx builds, and so does a broken OpenGL.
"""

from __future__ import annotations

import pickle
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyvista

#: The attributes of a `fe.output.grids.Grid`, or what `panels.Panel.scene` gives.
Arrays = dict[str, Any]

_PIXELS = 900


def unstructured(grid: Arrays) -> Any:
    """PyVista's grid, with the array "values"."""
    mesh = pyvista.UnstructuredGrid(grid["cells"].ravel(), grid["types"], grid["points"])
    (mesh.cell_data if grid["on_cells"] else mesh.point_data)["values"] = grid["values"]
    if grid["opacities"] is not None:
        mesh.cell_data["opacities"] = grid["opacities"]
    # Joining the ranks' pieces keeps seams out of the outline, but would average across a crack.
    return mesh.clean(produce_merge_map=False) if grid["on_cells"] else mesh


def images(panels: list[Arrays]) -> list[Any]:
    """For each panel, the pixels of exactly its extent."""
    plotter, shots = pyvista.Plotter(off_screen=True, window_size=[_PIXELS] * 2), []
    plotter.set_background("white")
    for panel in panels:
        sides = np.ptp(panel["extent"], axis=1)
        _draw(plotter, panel, turnable=False)
        _look(plotter, panel, sides.max() / 2)
        plotter.render()
        left, top = np.round(_PIXELS * (1 - sides / sides.max()) / 2).astype(int)
        shots.append(np.array(plotter.screenshot()[top : _PIXELS - top, left : _PIXELS - left]))
        plotter.clear_actors()
    plotter.close()
    return shots


def window(panels: list[Arrays], columns: int) -> None:
    """Show the panels in a window, where they can be turned."""
    rows = -(-len(panels) // columns)
    side = min(640, 1800 // columns, 1000 // rows)
    size = [side * columns, side * rows]
    plotter = pyvista.Plotter(shape=(rows, columns), window_size=size, border=False)
    for place, panel in enumerate(panels):
        plotter.subplot(*divmod(place, columns))
        if _draw(plotter, panel, turnable=True):
            _bar(plotter, panel, place)
        if panel["arrows"] is not None:
            _arrows(plotter, *panel["arrows"])
        if panel["sensors"] is not None:
            fill = {"color": "red"}
            if panel["readings"] is not None:
                fill = _colours(panel, panel["readings"])
            plotter.add_points(
                panel["sensors"], point_size=9, render_points_as_spheres=True, **fill
            )
        plotter.add_text(panel["title"], position="upper_edge", font_size=12)
        _look(plotter, panel, 0.64 * np.ptp(panel["extent"], axis=1).max())
        plotter.camera.SetWindowCenter(0.0, -0.06)
    plotter.show()


def _arrows(plotter: Any, tails: Any, steps: Any) -> None:
    points = pyvista.PolyData(tails)
    points["steps"] = steps
    shape = pyvista.Arrow(tip_length=0.4, tip_radius=0.18, shaft_radius=0.06)
    arrows = points.glyph(orient="steps", scale="steps", geom=shape)
    plotter.add_mesh(arrows, color="orangered", lighting=False)


def _bar(plotter: Any, panel: Arrays, place: int) -> None:
    ticks, pattern = panel["ticks"]
    mapper = pyvista.DataSetMapper()
    mapper.lookup_table = pyvista.LookupTable(
        cmap=panel["colours"], scalar_range=panel["limits"], log_scale=panel["log"]
    )
    mapper.scalar_range = panel["limits"]
    style = {"width": 0.7, "position_x": 0.15, "position_y": 0.02}
    plotter.add_scalar_bar(
        # Bars of equal title would be shared between panels, so each gets blanks of its own.
        panel["label"] + "\n" + " " * (place + 1),
        mapper=mapper,
        fmt=pattern.replace("%g", "%.3g"),
        n_labels=len(ticks),
        label_font_size=14,
        title_font_size=14,
        **style,
    )


def _colours(panel: Arrays, values: Any) -> dict[str, Any]:
    """The keywords that colour by some values. PyVista's log_scale is lost beside opacities."""
    values, limits = np.array(values), panel["limits"]
    if panel["log"]:
        values, limits = np.log10(np.maximum(values, limits[0])), np.log10(limits)
    return {"scalars": values, "cmap": panel["colours"], "clim": limits, "show_scalar_bar": False}


def _draw(plotter: Any, panel: Arrays, turnable: bool) -> bool:
    """Add a panel's meshes, and tell whether its field has any cell."""
    (low, high), flat = panel["corners"], panel["flat"]
    if panel["body"] is not None:
        body = unstructured(panel["body"])
        _outline(plotter, body, panel)
        body = _in_window(body, panel)
        # Moved back along the line of sight, it looks the same, but hides and tints nothing.
        back = (1e-3 if turnable else 1.1) * np.linalg.norm(high - low) * panel["basis"][2]
        style = {"color": "gainsboro", "lighting": False} if flat else {"color": "silver"}
        if body.n_cells:
            plotter.add_mesh(body.translate(-back), opacity=1.0 if flat else 0.25, **style)
    mesh = unstructured(panel["grid"]) if len(panel["grid"]["types"]) else None
    whole: Any = mesh if panel["outline"] is None else unstructured(panel["outline"])
    if panel["outline"] is not None:
        _outline(plotter, whole, panel)
        if panel["window"] is not None and not flat:
            box = pyvista.Box(panel["corners"].T.ravel()).outline()
            plotter.add_mesh(box, color="grey", line_width=2, lighting=False)
    if mesh is None:
        return False
    if panel["level"] is not None and not panel["grid"]["on_cells"]:
        mesh = mesh.clip_scalar(scalars="values", value=panel["level"], invert=False)
    mesh = _in_window(mesh, panel)
    if not mesh.n_cells:
        return False
    if _dimension(whole) == 3 and panel["level"] is None:
        # Remove the half that faces the camera, along the body's diagonal.
        low, high = np.reshape(whole.bounds, (3, 2)).T
        if panel["window"] is not None:
            low, high = np.clip([low, high], *panel["window"])
        width, depth, _ = high - low
        half = mesh.clip(normal=(depth, -width, 0.0), origin=(low + high) / 2)
        mesh = half if half.n_cells else mesh
    lit = not flat and _dimension(mesh) > 1  # Otherwise a field has exactly its bar's colours.
    plotter.add_mesh(
        mesh,
        preference="cell" if panel["grid"]["on_cells"] else "point",
        opacity="opacities" if "opacities" in mesh.cell_data else None,
        lighting=lit,
        ambient=0.55 if lit else 0.0,
        diffuse=0.55 if lit else 1.0,
        line_width=(24 if _dimension(whole) == 1 else 4) / (2 if turnable else 1),
        **_colours(panel, mesh["values"]),
    )
    return True


def _dimension(mesh: Any) -> int:
    return int(mesh.get_cell(0).dimension)


def _in_window(mesh: Any, panel: Arrays) -> Any:
    """The part of a mesh in the panel's window, with what lies on its sides."""
    if panel["window"] is None:
        return mesh
    margin = 1e-6 * np.ptp(panel["corners"], axis=0).max()
    for side, axis in np.argwhere(np.isfinite(panel["window"])):
        normal, origin = np.eye(3)[axis] * (1 if side else -1), panel["corners"][side].copy()
        origin[axis] = panel["window"][side, axis]
        if mesh.n_cells:
            mesh = mesh.clip(normal=normal, origin=origin + margin * normal)
    return mesh


def _outline(plotter: Any, mesh: Any, panel: Arrays) -> None:
    edges = mesh.extract_feature_edges(feature_edges=_dimension(mesh) == 3, manifold_edges=False)
    edges = _in_window(edges, panel)
    if edges.n_cells:
        plotter.add_mesh(edges, color="grey", line_width=2, lighting=False)


def _look(plotter: Any, panel: Arrays, half_height: float) -> None:
    (low, high), (_, up, towards) = panel["corners"], panel["basis"]
    centre, size = (low + high) / 2, np.linalg.norm(high - low)
    plotter.camera_position = [centre + 2 * size * towards, centre, up]
    plotter.enable_parallel_projection()
    plotter.camera.parallel_scale = half_height
    plotter.camera.clipping_range = (size, 4 * size)


if __name__ == "__main__":
    task: Any = {"images": images, "window": window}[sys.argv[1]]
    exchange = Path(sys.argv[2])
    exchange.write_bytes(pickle.dumps(task(*pickle.loads(exchange.read_bytes()))))
