"""Pictures of results: fields with PyVista, curves with Matplotlib.

Every function is collective, and rank 0 draws one whole picture. With ``path`` it is written to
that file. With ``figure``, an empty Matplotlib figure, it is drawn there, to go on from. With
neither, it is shown in a window, or, where there is no display, written to a PNG in the working
folder. Each returns the file's path on all ranks, or None if it wrote none.
"""

from __future__ import annotations

import importlib.util
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ..errors import InputError, InstallationError
from ..handles import Function, Mesh
from ..interface.agreement import agreed, ranks_of
from ..solvers.result import describe
from .output import PathLike, chart, fields, require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..misfits.sums import Misfits
    from ..solvers.alpha import LCurve
    from ..solvers.result import Result
    from .contents import Contents, Functions

__all__ = [
    "anisotropy",
    "control",
    "fit",
    "grid",
    "history",
    "jumps",
    "l_curve",
    "solution",
    "state",
]


@agreed
def control(
    result: Result | Functions,
    path: PathLike = None,
    *,
    truth: Functions | None = None,
    sensors: npt.ArrayLike | None = None,
    body: Mesh | None = None,
    figure: Figure | None = None,
    fade: Functions | None = None,
    stretch: float = 1.0,
    window: npt.ArrayLike | None = None,
    log: bool = False,
    label: str | None = None,
    level: float | None = None,
) -> Path | None:
    """Draw the controls of a result, or any DG0 functions; a vector by components and arrows.

    Args:
        result: A result, a function, or a list of functions.
        path: A name that ends in ``.png`` or ``.jpg``.
        truth: A function on any mesh, drawn beside the control on one scale. For several controls
            a list, with None where there is none.
        sensors: Points to mark, of shape ``(n, gdim)`` or ``(n, 3)``.
        body: The mesh on which to show a control that lives on a part of it. For a result it is
            the mesh of the state.
        figure: An empty Matplotlib figure to draw in.
        fade: What `sensitivity` returns. Cells that the data see little are drawn faintly.
        stretch: The factor by which the upright axis is drawn longer, for a thin section.
        window: The lower and the upper corner of the box to show, such as ``[[x0, y0], [x1, y1]]``.
            The colour scale spans what is in it. An infinite side ends where the mesh does.
        log: Whether the colour scale is logarithmic. The values that are drawn must be positive.
        label: The text at the colour bar, such as the quantity and its unit.
        level: Draw only the cells above this value. In 3D that shows a body inside the domain.
    """
    style = dict(stretch=stretch, window=window, log=log, label=label, level=level)
    contents = _contents(result, "control", style, sensors, body)
    contents.add_controls(truth, fade)
    return fields(contents.comm, path, "control", contents.panels, figure)


@agreed
def state(
    result: Result | Functions,
    path: PathLike = None,
    *,
    data: Functions | npt.ArrayLike | None = None,
    sensors: npt.ArrayLike | None = None,
    figure: Figure | None = None,
    part: str = "real",
    stretch: float = 1.0,
    window: npt.ArrayLike | None = None,
    log: bool = False,
    label: str | None = None,
    level: float | None = None,
) -> Path | None:
    """Draw the states of a result, or any functions, part by part: at most the first eight.

    Args:
        result: A result, a function, or a list of functions.
        path: A name that ends in ``.png`` or ``.jpg``.
        data: A function on any mesh, drawn beside the state on one scale, or the values at the
            sensors, as `PointMisfit` takes them. For several states or parts a list, with None
            where there are none.
        sensors: Points to mark, of shape ``(n, gdim)`` or ``(n, 3)``.
        figure: An empty Matplotlib figure to draw in.
        part: What is drawn of complex values: ``"real"``, ``"imag"`` or ``"abs"``.
        stretch: As for `control`.
        window: As for `control`.
        log: As for `control`.
        label: As for `control`.
        level: As for `control`.
    """
    style = dict(part=part, stretch=stretch, window=window, log=log, label=label, level=level)
    contents = _contents(result, "state", style, sensors)
    contents.add_states(data)
    return fields(contents.comm, path, "state", contents.panels, figure)


@agreed
def jumps(
    result: Result | Functions,
    path: PathLike = None,
    *,
    figure: Figure | None = None,
    stretch: float = 1.0,
    window: npt.ArrayLike | None = None,
    log: bool = False,
    label: str | None = None,
    level: float | None = None,
) -> Path | None:
    """Draw the jump sets of a result's controls, or of any DG0 functions, coloured by the jump.

    The keywords are as for `control`. Here ``log``, ``label`` and ``level`` are about the jumps.
    """
    style = dict(stretch=stretch, window=window, log=log, label=label, level=level)
    contents = _contents(result, "control", style)
    if not contents.add_jumps():
        raise InputError(
            "The jump set of an interval mesh is not drawn, and a constant has none; "
            "plot the control."
        )
    return fields(contents.comm, path, "jumps", contents.panels, figure)


@agreed
def solution(
    result: Result,
    path: PathLike = None,
    *,
    truth: Functions | None = None,
    data: Functions | npt.ArrayLike | None = None,
    sensors: npt.ArrayLike | None = None,
    figure: Figure | None = None,
    fade: Functions | None = None,
    part: str = "real",
    stretch: float = 1.0,
    window: npt.ArrayLike | None = None,
    log: bool = False,
    label: str | None = None,
    level: float | None = None,
) -> Path | None:
    """Draw the controls, their jump sets and the states, if any. See `control` and `state`.

    The ``window`` is for all panels, and ``log``, ``label`` and ``level`` for the controls alone.
    """
    _require_result(result, "state")
    style = dict(part=part, stretch=stretch, window=window, log=log, label=label, level=level)
    contents = _contents(result, "control", style, sensors)
    contents.add_controls(truth, fade)
    contents.add_jumps()
    if _states(result) is not None or data is not None:
        contents.add_states(data)
    return fields(contents.comm, path, "solution", contents.panels, figure)


@agreed
def fit(misfit: Misfits, path: PathLike = None, *, figure: Figure | None = None) -> Path | None:
    """Draw simulated against measured values, and the residuals with their mean square.

    The present states are compared, as by `MeasurementMisfit.residuals`. Outliers that would
    squash the picture are marked at its edge.

    Args:
        misfit: A `PointMisfit` or a `MeasurementMisfit`, or a sum or list with some in it. Up to
            four get a row each, and more are drawn together. Forms and factors are left out.
        path: A name in any format of Matplotlib.
        figure: An empty Matplotlib figure to draw in.
    """
    _require_dolfinx(misfit)
    from . import fits

    rows = fits.rows(misfit)
    return chart(ranks_of(misfit), path, "fit", partial(fits.draw, rows), figure, fits.size(rows))


def grid(function: Function) -> Any:
    """A function on its whole mesh as a ``pyvista.UnstructuredGrid`` on rank 0, and None elsewhere.

    Its array ``"values"`` is cell data for a DG0 function, and otherwise point data at the mesh's
    nodes. A vector keeps its components, and a complex function its type.
    Of a mixed function, pass ``y.sub(i).collapse()``.
    """
    _require_dolfinx(function)
    from ..parallel.sharing import shared_errors
    from .contents import whole_field

    arrays = whole_field(function)
    with shared_errors(_comm(function)):
        if arrays is None:
            return None
        require("pyvista")
        from .scene import unstructured

        return unstructured(vars(arrays))


def history(result: Result, path: PathLike = None, *, figure: Figure | None = None) -> Path | None:
    """Draw the proven gap and the distance to the final objective against the iteration.

    For a nonlinear problem the stationarity takes the place of the gap.
    """
    _require_result(result, "history")

    def draw(figure: Figure) -> None:
        axes, rows = figure.subplots(), result.history
        residuals = np.array([row.objective - result.objective for row in rows])
        gaps = np.array([row.gap for row in rows])
        bounds = np.fmin(gaps, [row.stationarity for row in rows])
        label = "stationarity" if (bounds < gaps).any() else "proven gap"
        floor = 1e-15 * abs(result.objective)
        if np.isfinite(bounds).any():  # Nothing is proven of a sharpened result.
            axes.plot(np.where(bounds > 0, bounds, np.nan), "o-", ms=3, label=label)
        axes.plot(np.where(residuals > floor, residuals, np.nan), "s-", ms=3, label="J - final J")
        axes.set(xlabel="iteration", yscale="log" if (bounds > 0).any() else "linear")
        axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        axes.legend()

    return chart(_comm([result.control, result.state]), path, "history", draw, figure)


def l_curve(curve: LCurve, path: PathLike = None, *, figure: Figure | None = None) -> Path | None:
    """Draw TV against the misfit along a path of alphas, with the corner marked."""
    if not hasattr(curve, "corner"):
        raise InputError(f"curve must be what l_curve returns, not {type(curve).__name__}.")

    def draw(figure: Figure) -> None:
        axes, corner = figure.subplots(), curve.corner
        points = [(r.misfit, r.tv) for r in curve.results if r.tv > 0 and r.misfit > 0]
        axes.loglog(*zip(*points, strict=True), "o-", ms=4)
        axes.plot(
            corner.misfit, corner.tv, "r*", ms=14, label=f"corner: alpha = {describe(corner.alpha)}"
        )
        axes.set(xlabel="misfit", ylabel="total variation")
        axes.legend()

    return chart(_comm([curve.corner.control, curve.corner.state]), path, "l_curve", draw, figure)


def anisotropy(
    cell_mesh: Mesh, path: PathLike = None, *, figure: Figure | None = None
) -> Path | None:
    """Draw the unit ball of phi and its Wulff shape for a periodic mesh of the square or cube."""
    _require_dolfinx(cell_mesh)
    from ..fe.anisotropy import anisotropy as density
    from . import wulff

    dim = cell_mesh.topology.dim
    if dim == 1:
        raise InputError("cell_mesh must be a mesh of the unit square or cube.")
    # A polyhedral ball has its corners in rational directions; these are the simplest ones.
    reach = 8 if dim == 2 else 3
    lattice = np.indices((2 * reach + 1,) * dim).reshape(dim, -1).T - reach
    lattice = lattice[: len(lattice) // 2]
    normals = lattice[np.gcd.reduce(lattice, axis=1) == 1]
    half = normals / density(cell_mesh, normals)[:, None]

    return chart(cell_mesh.comm, path, "anisotropy", partial(wulff.draw, half), figure, (8, 4.2))


def _contents(
    result: Any, role: str, style: dict[str, Any], sensors: Any = None, body: Mesh | None = None
) -> Contents:
    _require_dolfinx(getattr(result, "control", result))
    from .contents import Contents
    from .style import Style

    if hasattr(result, "control"):
        return Contents(
            getattr(result, "piecewise", result.control),
            _states(result),
            sensors,
            body,
            Style(**style),
        )
    controls, states = (result, None) if role == "control" else (None, result)
    return Contents(controls, states, sensors, body, Style(**style))


def _require_result(result: Any, attribute: str) -> None:
    if not hasattr(result, attribute):
        raise InputError(f"result must be a Result, not {type(result).__name__}.")


def _require_dolfinx(drawn: Any) -> None:
    if _is_legacy(drawn) or importlib.util.find_spec("dolfinx") is None:
        raise InstallationError(
            "This picture needs DOLFINx and its functions. With FEniCS 2019, tv_dolfinx.plot draws "
            "only history and l_curve: use dolfin.plot(result.control), or write a dolfin.File."
        )


def _is_legacy(item: Any) -> bool:
    """Whether it is an object of FEniCS 2019, or a list with one in it."""
    if isinstance(item, list | tuple):
        return any(map(_is_legacy, item))
    return any(kind.__module__.startswith("dolfin.") for kind in type(item).__mro__)


def _comm(functions: Any) -> MPI.Comm:
    if isinstance(functions, list | tuple):  # Each rank may have its own copy of some.
        return max(map(_comm, functions), key=lambda comm: comm.size, default=MPI.COMM_SELF)
    if _is_legacy(functions) and hasattr(functions, "function_space"):
        comm: MPI.Comm = functions.function_space().mesh().mpi_comm()
        return comm
    if _is_legacy(functions) or isinstance(functions, float):  # A tape may have such a control.
        return MPI.COMM_SELF
    from ..fe.backend.implementation import BACKEND

    return BACKEND.comm(BACKEND.space(functions, "function"))


def _states(result: Any) -> Any:
    """The states of a result, or None for that of a functional."""
    states = getattr(result, "state", None)
    return None if isinstance(states, tuple) and not states else states
