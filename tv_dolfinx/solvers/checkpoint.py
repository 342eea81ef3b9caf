"""Checkpoint files. The root reads and writes them; cells are identified by their midpoints.

Format 1 is a NumPy ``.npz`` archive, whose entries carry checksums: ``format`` ("tv_dolfinx
checkpoint"), ``version``, ``alpha``, ``objective``, ``control`` (one value for each cell),
``midpoints`` (three coordinates for each cell, in the same order) and optionally ``labels`` (an
integer for each cell, to tell apart those with one midpoint). Nothing in it is pickled.

Format 2 is for several controls, or a vector. It has their ``count``, and the last three entries
for each, as ``control_0`` and so on, where a control has a column for each component.

It is not HDF5 because h5py's wheel fails to import after the binary wheel's ``dolfinx.fem.petsc``,
whose own HDF5 takes over its symbols.
"""

from __future__ import annotations

import io
import math
import os
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..core.arrays import Floats, Ints
from ..errors import CheckpointError

FORMAT = "tv_dolfinx checkpoint"
VERSION = 2

#: The values of a control, with a row for each cell, and the cells' midpoints and labels.
_Stored = tuple[Floats, Floats, Ints | None]

_SMALL = 4096  # The bytes that an array's header, or a single item, may take.
_HEADERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


def label_cells(nodes: Ints) -> Ints:
    """A hash of each row of node numbers, whatever their order. Stored, so it must not change."""
    mixed = nodes.astype(np.uint64) + np.uint64(1)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
        mixed *= np.uint64(factor)
        mixed ^= mixed >> np.uint64(31)
    labels: Ints = mixed.sum(axis=1).view(np.int64)
    return labels


class Cells(NamedTuple):
    """The cells of one control. ``nodes`` has a row for each: where its values are among all."""

    midpoints: Floats
    labels: Ints | None
    nodes: Ints


def save(path: Path, cells: Sequence[Cells], values: Floats, alpha: Any, objective: float) -> None:
    """Replace ``path`` in one step, so that a killed run leaves the previous file whole."""
    plain = len(cells) == 1 and cells[0].nodes.shape[1] == 1
    entries: dict[str, Any] = {"version": 1} if plain else {"version": 2, "count": len(cells)}
    for k, (midpoints, labels, nodes) in enumerate(cells):
        suffix = "" if plain else f"_{k}"
        entries[f"control{suffix}"] = values[nodes[:, 0] if plain else nodes]
        entries[f"midpoints{suffix}"] = midpoints
        if labels is not None:
            entries[f"labels{suffix}"] = labels
    alpha = np.ravel(alpha)[0] if plain else np.broadcast_to(alpha, len(cells))
    partial = path.parent / f"{path.name}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "wb") as stream:
            np.savez(stream, format=FORMAT, alpha=alpha, objective=objective, **entries)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise CheckpointError(f"checkpoint {path} cannot be written: {error}") from error


def load(path: Path, cells: Sequence[Cells]) -> Floats:
    """The stored value of each node."""
    values = np.empty(sum(own.nodes.size for own in cells))
    for own, stored in zip(cells, _read(path, [own.nodes.shape for own in cells]), strict=True):
        values[own.nodes] = _matched(path, own.midpoints, own.labels, *stored)
    return values


def _matched(
    path: Path, midpoints: Floats, labels: Ints | None, control: Floats, stored: Floats,
    stored_labels: Ints | None,
) -> Floats:  # fmt: skip
    """A stored control, in the order of ``midpoints``, whose ties ``labels`` break."""
    elsewhere = f"checkpoint {path} is for another mesh: its cells are not where the control's are."
    tree, rounding = KDTree(stored), 1e-14 * np.abs(midpoints).max()
    distances, nearest = tree.query(midpoints, k=2)
    if distances[:, 0].max() > 1e-9 * np.ptp(midpoints, axis=0).max() + rounding:
        raise CheckpointError(elsewhere)
    # The order of a cell's nodes, and so the rounding of their mean, varies with the partition.
    reach = 2 * distances[:, 0] + rounding
    order = np.where(distances[:, 1] > reach, nearest[:, 0], -1)

    if labels is not None and stored_labels is not None:
        tied = np.flatnonzero(order < 0)
        known, cells, counts = np.unique(stored_labels, return_index=True, return_counts=True)
        place = np.searchsorted(known, labels[tied]).clip(max=len(known) - 1)
        near = np.linalg.norm(stored[cells[place]] - midpoints[tied], axis=1) <= reach[tied]
        found = near & (known[place] == labels[tied]) & (counts[place] == 1)
        order[tied[found]] = cells[place[found]]

    taken = np.zeros(len(stored), dtype=np.bool_)
    taken[order[order >= 0]] = True
    for cell in np.flatnonzero(order < 0):
        free = [i for i in tree.query_ball_point(midpoints[cell], reach[cell]) if not taken[i]]
        if not free:
            raise CheckpointError(elsewhere)
        if np.ptp(control[free], axis=0).any():
            raise CheckpointError(
                f"checkpoint {path} has different values for cells that share the midpoint "
                f"{midpoints[cell]}, and cannot tell which is which: it has no labels, or the "
                "mesh's nodes were numbered otherwise. Start without it."
            )
        order[cell], taken[free[0]] = free[0], True
    if not taken.all():
        raise CheckpointError(elsewhere)
    matched: Floats = control[order]
    return matched


def _read(path: Path, shapes: list[tuple[int, ...]]) -> list[_Stored]:
    if not path.is_file():
        raise CheckpointError(f"checkpoint {path} does not exist.")
    try:
        with zipfile.ZipFile(path) as archive:
            return _contents(archive, path, shapes)
    except (CheckpointError, MemoryError):
        raise
    except Exception as error:  # Damage can trip zipfile, zlib and NumPy's parser in any way.
        raise CheckpointError(
            f"checkpoint {path} is truncated, damaged or another kind of file: {error}"
        ) from error


def _contents(archive: zipfile.ZipFile, path: Path, shapes: list[tuple[int, ...]]) -> list[_Stored]:
    names = archive.namelist()
    ours = "format.npy" in names and str(_entry(archive, "format", (), "U")) == FORMAT
    version = int(_entry(archive, "version", (), "iu")) if ours else 0
    if version > VERSION:
        raise CheckpointError(
            f"checkpoint {path} has format version {version}, newer than this release's "
            f"{VERSION}. Upgrade tv_dolfinx."
        )
    if version < 1:
        raise CheckpointError(f"{path} is not a tv_dolfinx checkpoint.")
    count = 1 if version == 1 else int(_entry(archive, "count", (), "iu"))
    if count != len(shapes):
        raise CheckpointError(
            f"checkpoint {path} is for another problem: it has {count} control(s), the problem "
            f"has {len(shapes)}."
        )
    suffixes = [""] if version == 1 else [f"_{k}" for k in range(count)]
    return [_control(archive, path, s, *shape) for s, shape in zip(suffixes, shapes, strict=True)]


def _control(archive: zipfile.ZipFile, path: Path, suffix: str, cells: int, size: int) -> _Stored:
    shape = _stated_shape(archive, f"control{suffix}", "fiu")
    whose = f"control[{suffix[1:]}]" if suffix else "the control"
    if len(shape) == 1 + bool(suffix):
        if shape[0] != cells:
            raise CheckpointError(
                f"checkpoint {path} is for another mesh: it has {shape[0]} cells, "
                f"{whose} has {cells}."
            )
        if math.prod(shape[1:]) != size:
            raise CheckpointError(
                f"checkpoint {path} is for another problem: it has {math.prod(shape[1:])} value(s) "
                f"in each cell, {whose} has {size}."
            )
    control = _entry(archive, f"control{suffix}", (cells, size) if suffix else (cells,), "fiu")
    control = control.astype(np.float64).reshape(cells, size)
    midpoints = _entry(archive, f"midpoints{suffix}", (cells, 3), "fiu").astype(np.float64)
    if not (np.isfinite(control).all() and np.isfinite(midpoints).all()):
        raise ValueError("its arrays are not finite")
    labelled = f"labels{suffix}.npy" in archive.namelist()
    labels = _entry(archive, f"labels{suffix}", (cells,), "i") if labelled else None
    return control, midpoints, labels


def _stated_shape(archive: zipfile.ZipFile, name: str, kinds: str) -> tuple[int, ...]:
    """An entry's shape, from its header alone, which must account for all its bytes."""
    info = archive.getinfo(f"{name}.npy")
    # zipfile unpacks the other methods without a limit, however little is asked for.
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is packed by a method that NumPy does not use")
    with archive.open(info) as stream:
        head = io.BytesIO(stream.read(_SMALL))
    shape, _, dtype = _HEADERS[np.lib.format.read_magic(head)](head)
    if dtype.kind not in kinds or dtype.itemsize > _SMALL:
        raise ValueError(f"{name} holds items of type {dtype}")
    if head.tell() + math.prod(shape) * dtype.itemsize != info.file_size:
        raise ValueError(f"{name} does not have the size that it states")
    return tuple(shape)


def _entry(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...], kinds: str) -> Any:
    """An entry of a known shape. It is read to its last byte, where its checksum is tested."""
    if (stated := _stated_shape(archive, name, kinds)) != shape:
        raise ValueError(f"{name} has the shape {stated}, not {shape}")
    with archive.open(f"{name}.npy") as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)
