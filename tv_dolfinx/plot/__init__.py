"""Pictures of results: fields with PyVista, curves with Matplotlib.

Every function is collective, and rank 0 draws one whole picture. With ``path`` it is written to
that file. Without, it is shown in a window, or, where there is no display, written to a PNG in the
working folder. Each returns the file's path on all ranks, or None if it was shown.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from ..errors import InputError
from ..handles import Function, Mesh
from .output import PathLike, chart, fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..solvers.alpha import LCurve
    from ..solvers.result import Result

__all__ = ["anisotropy", "control", "history", "jumps", "l_curve", "solution", "state"]


def control(result: Result | Function, path: PathLike = None) -> Path | None:
    """Draw the control of a result, or any DG0 function. A 3D body is cut open."""
    u = getattr(result, "control", result)
    grid = _grids().field(u)
    return fields(_comm(u), path, "control", {"control": grid})


def state(result: Result | Function, path: PathLike = None) -> Path | None:
    """Draw the (first) state of a result, or any function; of a vector, its length."""
    y = _first_state(result)
    grid = _grids().field(y)
    return fields(_comm(y), path, "state", {"state": grid})


def jumps(result: Result | Function, path: PathLike = None) -> Path | None:
    """Draw the jump set of a result's control, or of any DG0 function, coloured by the jump."""
    u = getattr(result, "control", result)
    grid, body = _grids().jumps(u), _grids().field(u)
    return fields(_comm(u), path, "jumps", {"jump": grid}, body)


def solution(result: Result, path: PathLike = None) -> Path | None:
    """Draw the control, its jump set and the state side by side."""
    u, grids = result.control, _grids()
    panels = {"control": grids.field(u)}
    if u.function_space.mesh.topology.dim > 1:
        panels["jump"] = grids.jumps(u)
    panels["state"] = grids.field(_first_state(result))
    return fields(_comm(u), path, "solution", panels, panels["control"])


def history(result: Result, path: PathLike = None) -> Path | None:
    """Draw the proven gap and the distance to the final objective against the iteration."""

    def draw(figure: Figure) -> None:
        axes, rows = figure.subplots(), result.history
        residuals = np.array([row.objective - result.objective for row in rows])
        gaps = np.array([row.gap for row in rows])
        floor = 1e-15 * result.objective
        axes.plot(np.where(gaps > 0, gaps, np.nan), "o-", ms=3, label="proven gap")
        axes.plot(np.where(residuals > floor, residuals, np.nan), "s-", ms=3, label="J - final J")
        axes.set(xlabel="iteration", yscale="log" if gaps.any() else "linear")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.legend()

    return chart(_comm(result.control), path, "history", draw)


def l_curve(curve: LCurve, path: PathLike = None) -> Path | None:
    """Draw TV against the misfit along a path of alphas, with the corner marked."""

    def draw(figure: Figure) -> None:
        axes, corner = figure.subplots(), curve.corner
        points = [(r.misfit, r.tv) for r in curve.results if r.tv > 0 and r.misfit > 0]
        axes.loglog(*zip(*points, strict=True), "o-", ms=4)
        axes.plot(
            corner.misfit, corner.tv, "r*", ms=14, label=f"corner: alpha = {corner.alpha:.3g}"
        )
        axes.set(xlabel="misfit", ylabel="total variation")
        axes.legend()

    return chart(_comm(curve.corner.control), path, "l_curve", draw)


def anisotropy(cell_mesh: Mesh, path: PathLike = None) -> Path | None:
    """Draw the unit ball of phi and its Wulff shape for a periodic mesh of the square or cube."""
    from scipy.spatial import ConvexHull

    from ..fe.anisotropy import anisotropy as density

    dim = cell_mesh.topology.dim
    if dim == 1:
        raise InputError("cell_mesh must be a mesh of the unit square or cube.")
    # A polyhedral ball has its corners in rational directions; these are the simplest ones.
    reach = 8 if dim == 2 else 3
    lattice = np.indices((2 * reach + 1,) * dim).reshape(dim, -1).T - reach
    lattice = lattice[: len(lattice) // 2]
    normals = lattice[np.gcd.reduce(lattice, axis=1) == 1]
    half = normals / density(cell_mesh, normals)[:, None]

    def draw(figure: Figure) -> None:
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

    return chart(cell_mesh.comm, path, "anisotropy", draw)


def _outward(hull: Any) -> Any:
    a, b, c = hull.points[hull.simplices].transpose(1, 0, 2)
    inward = np.einsum("ij,ij->i", np.cross(b - a, c - a), hull.equations[:, :3]) < 0
    return np.where(inward[:, None], hull.simplices[:, ::-1], hull.simplices)


def _grids() -> Any:
    from ..fe import grids

    return grids


def _first_state(result: Result | Function) -> Function:
    y = getattr(result, "state", result)
    return y[0] if isinstance(y, tuple) else y


def _comm(function: Function) -> MPI.Comm:
    return function.function_space.mesh.comm
