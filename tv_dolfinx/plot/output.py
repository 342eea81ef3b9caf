"""Delivery of a picture from the root: to a file, to the user's figure, or to the screen."""

from __future__ import annotations

import importlib
import importlib.util
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from ..errors import InputError, InstallationError
from ..interface.staging import publish, stage
from . import sheet
from .panels import Panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str] | None


def chart(
    comm: MPI.Comm,
    path: PathLike,
    name: str,
    draw: Callable[[Figure], None],
    figure: Figure | None = None,
    size: tuple[float, float] = (6, 4),
) -> Path | None:
    """Let ``draw`` fill a Matplotlib figure: the user's, or a new one of that size. Collective."""

    def render(target: Path | None) -> None:
        canvas = _figure(figure, target, size)
        if canvas.get_layout_engine() is None:
            canvas.set_layout_engine("constrained")
        draw(canvas)
        for axes in canvas.axes:
            axes.grid(alpha=0.3)
        _finish(canvas, target, figure is None)

    return _deliver(comm, path, name, figure, _any_format, render)


def fields(
    comm: MPI.Comm,
    path: PathLike,
    name: str,
    arrange: Callable[[], list[list[Panel]]],
    figure: Figure | None,
) -> Path | None:
    """Draw the groups of panels that ``arrange`` gives on the root. Collective."""

    def render(target: Path | None) -> None:
        groups = arrange()
        rows = sheet.rows(groups)
        panels = [panel for row in rows for panel in row]
        scenes = [panel.scene() for panel in panels if panel.kind == "field"]
        if scenes:
            require("pyvista")
        if target is None and figure is None and len(scenes) == len(panels):
            _run_scene("window", scenes, max(map(len, rows)))
            return
        canvas = _figure(figure, target, sheet.size(rows))
        sheet.draw(canvas, rows, _run_scene("images", scenes) if scenes else [])
        _finish(canvas, target, figure is None)

    def accept(target: Path) -> Path:
        return _require_format(target, ["png", "jpg", "jpeg"])

    return _deliver(comm, path, name, figure, accept, render)


def _run_scene(task: str, *arguments: Any) -> Any:
    """Call a function of `scene`, in a process of its own unless a notebook is to show it."""
    if task == "window" and _in_notebook():
        return importlib.import_module(".scene", __package__).window(*arguments)
    with tempfile.TemporaryDirectory() as folder:
        # A pipe to a child that dies early would raise a signal, on which PETSc aborts.
        exchange = Path(folder) / "exchange"
        exchange.write_bytes(pickle.dumps(arguments))
        command = [sys.executable, str(Path(__file__).with_name("scene.py")), task, str(exchange)]
        child = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
        if child.returncode:
            raise InstallationError(
                f"PyVista could not render. {_advice_without_display()} It said:\n"
                f"{child.stderr.decode(errors='replace')[-1500:]}"
            )
        return pickle.loads(exchange.read_bytes())


def _advice_without_display() -> str:
    """What the installed VTK needs. It is asked in a process of its own, as `scene` explains."""
    code = "import pyvista; print(pyvista.vtk_version_info < (9, 4))"
    child = subprocess.run(
        [sys.executable, "-c", code], stdin=subprocess.DEVNULL, capture_output=True
    )
    if child.stdout.split()[-1:] == [b"True"]:
        return (
            "The usual builds of VTK before 9.4 need a display: run under `xvfb-run -a` (on "
            "Debian: apt install xvfb xauth), or upgrade to PyVista 0.45 and VTK 9.4 or later."
        )
    return (
        "Without a display it needs EGL or OSMesa (on Debian: apt install libegl1 libgl1 "
        "libgl1-mesa-dri)."
    )


def _figure(given: Figure | None, target: Path | None, size: tuple[float, float]) -> Figure:
    if given is not None:
        return given
    module = importlib.import_module("matplotlib.figure" if target else "matplotlib.pyplot")
    return (module.Figure if target else module.figure)(figsize=size)


def _finish(figure: Figure, target: Path | None, show: bool) -> None:
    if target is not None:
        figure.savefig(target, dpi=120)
    elif show:
        importlib.import_module("matplotlib.pyplot").show()


def _any_format(target: Path) -> Path:
    canvas = importlib.import_module("matplotlib.backend_bases").FigureCanvasBase
    if not target.suffix and not target.is_dir():  # As Matplotlib itself does.
        return target.with_suffix(f".{canvas.get_default_filetype()}")
    return _require_format(target, sorted(canvas.get_supported_filetypes()))


def _require_empty(figure: Any) -> None:
    if not isinstance(figure, importlib.import_module("matplotlib.figure").Figure):
        raise InputError(f"figure must be a Matplotlib Figure, not {type(figure).__name__}.")
    if figure.axes:
        raise InputError("figure must be empty: pass a new one, or call figure.clear() first.")


def require(package: str) -> None:
    """Raise `InstallationError` unless a package for pictures is there."""
    if importlib.util.find_spec(package) is None:
        raise InstallationError(
            f"tv_dolfinx.plot needs {package} for this picture: `pip install pyvista matplotlib`."
        )


def _require_format(target: Path, formats: list[str]) -> Path:
    if target.suffix[1:].lower() not in formats:
        *others, last = (f".{name}" for name in formats)
        raise InputError(f"path must end in {', '.join(others)} or {last}, not {str(target)!r}.")
    return target


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules


def _has_screen() -> bool:
    if os.environ.get("PYVISTA_OFF_SCREEN", "").lower() == "true":
        return False
    display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    return bool(display) or _in_notebook() or not sys.platform.startswith("linux")


def _deliver(
    comm: MPI.Comm,
    path: PathLike,
    name: str,
    figure: Figure | None,
    accept: Callable[[Path], Path],
    render: Callable[[Path | None], None],
) -> Path | None:
    from ..parallel.team import on_root

    def task() -> Path | None:
        require("matplotlib")
        if not isinstance(path, str | os.PathLike | None):
            raise InputError(f"path must be a file's name, not {path!r}.")
        if figure is not None:
            _require_empty(figure)
        if path is None and (figure is not None or _has_screen()):
            render(None)
            return None
        target = accept(Path(f"tv_{name}.png" if path is None else path))
        if path is None:
            print(f"No display: writing {target.resolve()}", flush=True)
        try:
            _write(target, render)
        except OSError as error:
            raise InputError(f"path {target} cannot be written: {error}") from error
        return target

    return on_root(comm, task)


def _write(target: Path, render: Callable[[Path], None]) -> None:
    """Draw aside, so that a failure leaves no file and keeps an earlier one."""
    place = target.resolve()  # A link stays one.
    staging = stage(place.parent)
    try:
        drawn = staging / (place.stem + target.suffix.lower())
        render(drawn)
        _require_whole(drawn)
        drawn = drawn.rename(staging / place.name)
        # Some of Matplotlib's formats keep their bitmaps in files of their own.
        publish([*(set(staging.iterdir()) - {drawn}), drawn], place.parent)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _require_whole(picture: Path) -> None:
    ending = {".png": b"IEND\xaeB`\x82", ".jpg": b"\xff\xd9", ".jpeg": b"\xff\xd9"}
    data = picture.read_bytes()
    if not data or not data.endswith(ending.get(picture.suffix, b"")):
        raise OSError("the picture was cut short. Is the disk full?")
