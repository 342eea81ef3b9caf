"""Delivery of a picture from the root: to a file, or to the screen if there is one."""

from __future__ import annotations

import importlib
import importlib.util
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import InputError, InstallationError

PathLike = str | os.PathLike[str] | None


def chart(comm: Any, path: PathLike, name: str, draw: Callable[[Any], None]) -> Path | None:
    """Let ``draw`` fill a Matplotlib figure. Collective."""

    def render(target: Path | None) -> None:
        _require("matplotlib")
        module = importlib.import_module("matplotlib.figure" if target else "matplotlib.pyplot")
        figure = (module.Figure if target else module.figure)(figsize=(6, 4), layout="constrained")
        draw(figure)
        for axes in figure.axes:
            axes.grid(alpha=0.3)
        if target is None:
            module.show()
        else:
            figure.savefig(target, dpi=120)

    return _deliver(comm, path, name, render)


def fields(
    comm: Any, path: PathLike, name: str, panels: dict[str, Any], body: Any = None
) -> Path | None:
    """Draw the root's grids with `scene.render`. Collective."""

    def render(target: Path | None) -> None:
        _require("pyvista")
        if target is not None and target.suffix.lower() not in (".png", ".jpg", ".jpeg"):
            raise InputError(f"path must end in .png or .jpg, not {str(target)!r}.")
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

    return _deliver(comm, path, name, render)


def _require(package: str) -> None:
    if importlib.util.find_spec(package) is None:
        raise InstallationError(
            f"tv_dolfinx.plot needs {package} for this picture: `pip install pyvista matplotlib`."
        )


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules


def _has_screen() -> bool:
    if os.environ.get("PYVISTA_OFF_SCREEN", "").lower() == "true":
        return False
    display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    return bool(display) or _in_notebook() or not sys.platform.startswith("linux")


def _deliver(
    comm: Any, path: PathLike, name: str, render: Callable[[Path | None], None]
) -> Path | None:
    from ..solvers.team import on_root

    def task() -> Path | None:
        target = None if path is None else Path(path)
        if target is None and not _has_screen():
            target = Path(f"tv_{name}.png")
            print(f"No display: writing {target.resolve()}", flush=True)
        if target is not None:
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
                target.open("ab").close()
            except OSError as error:
                raise InputError(f"path {target} cannot be written: {error}") from error
        render(target)
        return target

    return on_root(comm, task)
