"""Pictures of results: fields with PyVista, curves with Matplotlib.

Every function is collective, and rank 0 draws one whole picture. With ``path`` it is written to
that file. Without, it is shown in a window, or, where there is no display, written to a PNG in the
working folder. Each returns the file's path on all ranks, or None if it was shown.
"""

from __future__ import annotations

import importlib
import os
import sys
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .errors import InputError, InstallationError

if TYPE_CHECKING:
    from .fe.grids import Grid
    from .solvers.alpha import LCurve
    from .solvers.result import Result

__all__ = ["anisotropy", "control", "history", "jumps", "l_curve", "solution", "state"]

_PathLike = str | os.PathLike[str] | None
_COLOURS = {"control": "viridis", "state": "cividis", "jump": "turbo"}
_PANEL = 640


def control(result: Any, path: _PathLike = None) -> Path | None:
    """Draw the control of a result, or any DG0 function. A 3D body is cut open."""
    u = getattr(result, "control", result)
    return _scene(u, path, "control", {"control": _grids().field(u)})


def state(result: Any, path: _PathLike = None) -> Path | None:
    """Draw the (first) state of a result, or any function; of a vector, its length."""
    y = _first_state(result)
    return _scene(y, path, "state", {"state": _grids().field(y)})


def jumps(result: Any, path: _PathLike = None) -> Path | None:
    """Draw the jump set of a result's control, or of any DG0 function, coloured by the jump."""
    u = getattr(result, "control", result)
    return _scene(u, path, "jumps", {"jump": _grids().jumps(u)}, _grids().field(u))


def solution(result: Result, path: _PathLike = None) -> Path | None:
    """Draw the control, its jump set and the state side by side."""
    u, grids = result.control, _grids()
    panels = {"control": grids.field(u)}
    if u.function_space.mesh.topology.dim > 1:
        panels["jump"] = grids.jumps(u)
    panels["state"] = grids.field(_first_state(result))
    return _scene(u, path, "solution", panels, panels["control"])


def history(result: Result, path: _PathLike = None) -> Path | None:
    """Draw the proven gap and the distance to the final objective against the iteration."""

    def draw(figure: Any) -> None:
        axes, rows = figure.subplots(), result.history
        residuals = np.array([row.objective - result.objective for row in rows])
        gaps = np.array([row.gap for row in rows])
        floor = 1e-15 * result.objective
        axes.plot(np.where(gaps > 0, gaps, np.nan), "o-", ms=3, label="proven gap")
        axes.plot(np.where(residuals > floor, residuals, np.nan), "s-", ms=3, label="J - final J")
        axes.set(xlabel="iteration", yscale="log" if gaps.any() else "linear")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.legend()

    return _chart(_comm(result.control), path, "history", draw)


def l_curve(curve: LCurve, path: _PathLike = None) -> Path | None:
    """Draw TV against the misfit along a path of alphas, with the corner marked."""

    def draw(figure: Any) -> None:
        axes, corner = figure.subplots(), curve.corner
        points = [(r.misfit, r.tv) for r in curve.results if r.tv > 0 and r.misfit > 0]
        axes.loglog(*zip(*points, strict=True), "o-", ms=4)
        axes.plot(corner.misfit, corner.tv, "r*", ms=14, label=f"corner: alpha = {corner.alpha:.3g}")
        axes.set(xlabel="misfit", ylabel="total variation")
        axes.legend()

    return _chart(_comm(curve.corner.control), path, "l_curve", draw)


def anisotropy(cell_mesh: Any, path: _PathLike = None) -> Path | None:
    """Draw the unit ball of phi and its Wulff shape for a periodic mesh of the square or cube."""
    from scipy.spatial import ConvexHull

    from .fe.anisotropy import anisotropy as density

    dim = cell_mesh.topology.dim
    if dim == 1:
        raise InputError("cell_mesh must be a mesh of the unit square or cube.")
    # A polyhedral ball has its corners in rational directions; these are the simplest ones.
    reach = 8 if dim == 2 else 3
    lattice = np.indices((2 * reach + 1,) * dim).reshape(dim, -1).T - reach
    lattice = lattice[: len(lattice) // 2]
    normals = lattice[np.gcd.reduce(lattice, axis=1) == 1]
    half = normals / density(cell_mesh, normals)[:, None]

    def draw(figure: Any) -> None:
        ball = ConvexHull(np.vstack([half, -half]))
        wulff = ConvexHull(ball.equations[:, :-1] / -ball.equations[:, -1:])
        figure.set_size_inches(8, 4.2)
        for place, (hull, title) in enumerate([(ball, "unit ball of phi"), (wulff, "Wulff shape")]):
            axes = figure.add_subplot(1, 2, place + 1, projection="3d" if dim == 3 else None)
            if dim == 2:
                circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
                axes.fill(*hull.points[hull.vertices].T, fc="lightsteelblue", ec="navy")
                axes.plot(circle.real, circle.imag, "k:", lw=1)
            else:
                axes.plot_trisurf(*hull.points.T, triangles=_outward(hull), color="lightsteelblue")
            axes.set(title=title, aspect="equal")

    return _chart(cell_mesh.comm, path, "anisotropy", draw)


def _outward(hull: Any) -> Any:
    a, b, c = hull.points[hull.simplices].transpose(1, 0, 2)
    inward = np.einsum("ij,ij->i", np.cross(b - a, c - a), hull.equations[:, :3]) < 0
    return np.where(inward[:, None], hull.simplices[:, ::-1], hull.simplices)


def _grids() -> Any:
    from .fe import grids

    return grids


def _first_state(result: Any) -> Any:
    y = getattr(result, "state", result)
    return y[0] if isinstance(y, tuple) else y


def _comm(function: Any) -> Any:
    return function.function_space.mesh.comm


def _require(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InstallationError(
            f"tv_dolfinx.plot needs PyVista and Matplotlib ({error}): "
            "`pip install pyvista matplotlib`."
        ) from error


def _deliver(comm: Any, path: _PathLike, name: str, draw: Callable[[Path | None], None]) -> Path | None:
    """Draw on the root, into a file or onto the screen."""
    from .solvers.team import on_root

    def task() -> Path | None:
        target = None if path is None else Path(path)
        screen = not sys.platform.startswith("linux") or "ipykernel" in sys.modules
        screen = screen or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
        if target is None and (not screen or os.environ.get("PYVISTA_OFF_SCREEN", "").lower() == "true"):
            target = Path(f"tv_{name}.png")
            print(f"No display: writing {target.resolve()}", flush=True)
        if target is not None:
            target.parent.mkdir(parents=True, exist_ok=True)
        draw(target)
        return target

    return on_root(comm, task)


def _chart(comm: Any, path: _PathLike, name: str, draw: Callable[[Any], None]) -> Path | None:
    def render(target: Path | None) -> None:
        maker = _require("matplotlib.figure").Figure if target else _require("matplotlib.pyplot").figure
        figure = maker(figsize=(6, 4), layout="constrained")
        draw(figure)
        for axes in figure.axes:
            axes.grid(alpha=0.3)
        if target is None:
            _require("matplotlib.pyplot").show()
        else:
            figure.savefig(target, dpi=120)

    return _deliver(comm, path, name, render)


def _scene(
    function: Any, path: _PathLike, name: str, panels: dict[str, Any], body: Grid | None = None
) -> Path | None:
    def render(target: Path | None) -> None:
        pyvista = _require("pyvista")
        size = [_PANEL * len(panels), _PANEL + 40]
        # Without a display VTK warns, and then renders well without one.
        with getattr(pyvista, "vtk_verbosity", nullcontext)("error"):
            plotter = pyvista.Plotter(
                shape=(1, len(panels)), off_screen=bool(target), window_size=size, border=False
            )
        for place, (title, grid) in enumerate(panels.items()):
            plotter.subplot(0, place)
            _draw_panel(pyvista, plotter, title, grid, body if title == "jump" else None)
        if target is None:
            plotter.show()
        else:
            plotter.screenshot(target)
            plotter.close()

    return _deliver(_comm(function), path, name, render)


def _to_pyvista(pyvista: Any, grid: Grid, title: str) -> Any:
    mesh = pyvista.UnstructuredGrid(grid.cells.ravel(), grid.types, grid.points)
    (mesh.cell_data if grid.on_cells else mesh.point_data)[title] = grid.values
    return mesh.clean()  # Joins the ranks' pieces, so that no seam shows.


def _draw_panel(pyvista: Any, plotter: Any, title: str, grid: Grid, body: Grid | None) -> None:
    """One field; or a jump set, inside the outline of the ``body`` that it belongs to."""
    whole = _to_pyvista(pyvista, body or grid, title)
    low, high = np.reshape(whole.bounds, (3, 2)).T
    flat = high - low <= 1e-12 * (high - low).max()
    solid, mesh = whole.get_cell(0).dimension == 3, whole
    if body is not None:
        outline = whole.extract_feature_edges(feature_edges=solid, manifold_edges=False)
        if outline.n_cells:
            plotter.add_mesh(outline, color="grey")
        mesh = _to_pyvista(pyvista, grid, title) if len(grid.types) else None
    if mesh is not None:
        limits = [grid.values.min(), grid.values.max()]
        if solid:  # Remove the quarter that faces the camera.
            offsets = mesh.cell_centers().points - (low + high) / 2
            kept = np.flatnonzero((offsets[:, :2] < 0).any(axis=1))
            mesh = mesh.extract_cells(kept) if len(kept) else mesh
        # Bars of equal title would be shared between panels, so each gets its own blank one.
        bar = {"title": " " * len(plotter.scalar_bars) + " ", "fmt": "%.3g", "label_font_size": 18}
        plotter.add_mesh(
            mesh, scalars=title, cmap=_COLOURS[title], clim=limits, lighting=not flat.any(),
            line_width=12 if flat.sum() == 2 else 2, ambient=0.25,
            scalar_bar_args={**bar, "width": 0.7, "position_x": 0.15, "position_y": 0.02},
        )  # fmt: skip
    plotter.add_text(title, position="upper_edge", font_size=12)
    if flat.any():
        axis = int(np.flatnonzero(flat)[-1])
        (plotter.view_yz, plotter.view_xz, plotter.view_xy)[axis]()
        plotter.enable_parallel_projection()
        plotter.camera.parallel_scale = 0.62 * (high - low).max()
    else:
        plotter.view_vector((1.0, 0.75, 0.6))
    plotter.camera.SetWindowCenter(0.0, -0.06)
