"""Checkpoint files. The root reads and writes them; cells are identified by their midpoints.

Format 1 is a NumPy ``.npz`` archive, whose entries carry checksums: ``format`` ("tv_dolfinx
checkpoint"), ``version``, ``alpha``, ``objective``, ``control`` (one value for each cell) and
``midpoints`` (three coordinates for each cell, in the same order). Nothing in it is pickled.

It is not HDF5 because h5py's wheel fails to import after the binary wheel's ``dolfinx.fem.petsc``,
whose own HDF5 takes over its symbols.
"""

from __future__ import annotations

import os
import zipfile
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from ..errors import CheckpointError
from ..graph.arrays import Floats

FORMAT = "tv_dolfinx checkpoint"
VERSION = 1


def write(path: Path, midpoints: Floats, control: Floats, alpha: float, objective: float) -> None:
    """Replace ``path`` in one step, so that a killed run leaves the previous file whole."""
    partial = path.with_name(path.name + ".partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "wb") as stream:
            np.savez(
                stream, format=FORMAT, version=VERSION, alpha=alpha, objective=objective,
                control=control[: len(midpoints)], midpoints=midpoints,
            )  # fmt: skip
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise CheckpointError(f"checkpoint {path} cannot be written: {error}") from error


def read(path: Path, midpoints: Floats) -> Floats:
    """The stored control, in the order of ``midpoints``."""
    control, stored = _load(path)
    if len(stored) != len(midpoints):
        raise CheckpointError(
            f"checkpoint {path} is for another mesh: it has {len(stored)} cells, "
            f"the control has {len(midpoints)}."
        )
    distances, order = KDTree(stored).query(midpoints)
    tolerance = 1e-9 * np.ptp(midpoints, axis=0).max() + 1e-14 * np.abs(midpoints).max()
    if distances.max() > tolerance or len(np.unique(order)) != len(order):
        raise CheckpointError(
            f"checkpoint {path} is for another mesh: its cells are not where the control's are."
        )
    matched: Floats = control[order]
    return matched


def _load(path: Path) -> tuple[Floats, Floats]:
    if not path.is_file():
        raise CheckpointError(f"checkpoint {path} does not exist.")
    try:
        with open(path, "rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as file:
            ours = "format" in file.files and str(file["format"]) == FORMAT
            version = int(file["version"]) if ours else 0
            if version == VERSION:
                control = np.asarray(file["control"], dtype=np.float64)
                midpoints = np.asarray(file["midpoints"], dtype=np.float64)
    except (
        OSError,
        EOFError,
        KeyError,
        ValueError,
        TypeError,
        RuntimeError,
        zipfile.BadZipFile,
    ) as error:
        raise CheckpointError(
            f"checkpoint {path} is truncated, damaged or another kind of file: {error}"
        ) from error
    if version > VERSION:
        raise CheckpointError(
            f"checkpoint {path} has format version {version}, newer than this release's "
            f"{VERSION}. Upgrade tv_dolfinx."
        )
    if version != VERSION:
        raise CheckpointError(f"{path} is not a tv_dolfinx checkpoint.")
    shaped = control.ndim == 1 and midpoints.shape == (len(control), 3)
    if not (shaped and np.isfinite(control).all() and np.isfinite(midpoints).all()):
        raise CheckpointError(f"checkpoint {path} is damaged: its arrays are ragged or not finite.")
    return control, midpoints
