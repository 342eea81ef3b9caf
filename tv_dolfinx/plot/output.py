"""Delivery of a picture from the root: to a file, or to the screen if there is one."""

from __future__ import annotations

import importlib
import importlib.util
import os
import pickle
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from ..errors import InputError, InstallationError
from ..interface.staging import publish, stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str] | None


def chart(comm: MPI.Comm, path: PathLike, name: str, draw: Callable[[Figure], None]) -> Path | None:
    """Let ``draw`` fill a Matplotlib figure. Collective."""

    def accept(target: Path) -> Path:
        canvas = importlib.import_module("matplotlib.backend_bases").FigureCanvasBase
        if not target.suffix and not target.is_dir():  # As Matplotlib itself does.
            return target.with_suffix(f".{canvas.get_default_filetype()}")
        return _require_format(target, sorted(canvas.get_supported_filetypes()))

    def render(target: Path | None) -> None:
        module = importlib.import_module("matplotlib.figure" if target else "matplotlib.pyplot")
        figure = (module.Figure if target else module.figure)(figsize=(6, 4), layout="constrained")
        draw(figure)
        for axes in figure.axes:
            axes.grid(alpha=0.3)
        if target is None:
            module.show()
        else:
            figure.savefig(target, dpi=120)

    return _deliver(comm, path, name, "matplotlib", accept, render)


def fields(
    comm: MPI.Comm, path: PathLike, name: str, panels: dict[str, Any], body: Any = None
) -> Path | None:
    """Draw the root's grids with `scene.render`. Collective."""

    def accept(target: Path) -> Path:
        return _require_format(target, ["png", "jpg", "jpeg"])

    def render(target: Path | None) -> None:
        arrays = {title: vars(grid) for title, grid in panels.items()}
        arguments = arrays, body and vars(body), target and str(target)
        if target is None and _in_notebook():
            importlib.import_module(".scene", __package__).render(*arguments)
            return
        command = [sys.executable, str(Path(__file__).with_name("scene.py"))]
        child = subprocess.run(command, input=pickle.dumps(arguments), capture_output=True)
        if child.returncode:
            raise InstallationError(
                "PyVista could not render. Without a display it needs EGL or OSMesa (on Debian: "
                f"apt install libegl1 libgl1 libgl1-mesa-dri). It said:\n"
                f"{child.stderr.decode(errors='replace')[-1500:]}"
            )

    return _deliver(comm, path, name, "pyvista", accept, render)


def _require(package: str) -> None:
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
    package: str,
    accept: Callable[[Path], Path],
    render: Callable[[Path | None], None],
) -> Path | None:
    from ..parallel.team import on_root

    def task() -> Path | None:
        _require(package)
        if not isinstance(path, str | os.PathLike | None):
            raise InputError(f"path must be a file's name, not {path!r}.")
        if path is None and _has_screen():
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
