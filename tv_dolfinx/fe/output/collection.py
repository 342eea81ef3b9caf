"""The files of one result for ParaView: their names, and how they replace earlier ones.

A field ``<stem>.pvd`` points to ``<stem>000000.pvtu``, which points to a piece
``<stem>_p<rank>_000000.vtu`` for each rank. DOLFINx would cut these names at the stem's last dot,
and does not notice a failed write. So it writes under a plain name in a staging folder, and the
root checks and renames the files here.
"""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from ...interface.staging import publish

_MARK = "Written by tv_dolfinx."
_STATE = r"_(state(?:_\d+)*|control_\d+|piecewise(?:_\d+)?)"


def staged_name(staging: Path, field: str) -> Path:
    """Where DOLFINx is to write a field."""
    return staging / f"{field}.pvd"


def deliver(staging: Path, fields: list[str], path: Path) -> None:
    """Make the staged fields the result at ``path``, in place of an earlier one."""
    stems = {field: path.stem if field == "control" else f"{path.stem}_{field}" for field in fields}
    _require_unclaimed(path, [stem for stem in stems.values() if stem != path.stem])
    ready = staging / "ready"
    ready.mkdir()
    files = [
        file
        for field in reversed(fields)
        for file in _rename(staged_name(staging, field), field, ready, stems[field])
    ]
    stale = _earlier_files(path) - {file.name for file in files}
    publish(files, path.parent)
    for name in stale:
        with suppress(OSError):
            (path.parent / name).unlink()


def _rename(file: Path, old: str, folder: Path, new: str) -> list[Path]:
    """Give a staged file, and those that it points to, a new stem in ``folder``. It comes last."""
    target = folder / (new + file.name.removeprefix(old))
    with open(file, "rb") as stream:
        stream.seek(max(0, file.stat().st_size - 64))
        if not stream.read().rstrip().endswith(b"</VTKFile>"):
            raise OSError(f"{target.name} was cut short. Is the disk full?")
    if file.suffix == ".vtu":
        return [file.rename(target)]
    tree, files = ElementTree.parse(file), []
    for tag, attribute in (("DataSet", "file"), ("Piece", "Source")):
        for link in tree.iter(tag):
            files += _rename(file.with_name(Path(link.attrib[attribute]).name), old, folder, new)
            link.set(attribute, files[-1].name)
    tree.getroot().append(ElementTree.Comment(_MARK))
    tree.write(target, encoding="utf-8", xml_declaration=True)
    return [*files, target]


def _require_unclaimed(path: Path, states: list[str]) -> None:
    """The state of ``a.pvd`` and the control of ``a_state.pvd`` would be one file."""
    for stem in states:
        if "control" in _arrays(path.with_name(f"{stem}.pvd")):
            raise FileExistsError(
                f"the state would replace {stem}.pvd, which is another result's control. "
                "Choose another name, or delete that file."
            )
    if match := re.fullmatch(f"(.+){_STATE}", path.stem):
        owner = path.with_name(f"{match[1]}.pvd")
        if owner.exists() and match[2] in _arrays(path):
            raise FileExistsError(
                f"it holds the {match[2].partition('_')[0]} of {owner.name}. Choose another name, "
                "or delete that file."
            )


def _arrays(path: Path) -> set[str | None]:
    """The names of the arrays behind a ``.pvd`` file; none if it is missing or unreadable."""
    with suppress(OSError, ElementTree.ParseError):
        for link in ElementTree.parse(path).iterfind(".//DataSet[@file]"):
            if link.attrib["file"].endswith(".pvtu"):
                pieces = ElementTree.parse(path.parent / link.attrib["file"])
                return {array.get("Name") for array in pieces.iter("PDataArray")}
    return set()


def _earlier_files(path: Path) -> set[str]:
    """What an earlier result left under this name, which may have had more states or ranks."""
    names = os.listdir(path.parent)
    pattern = re.compile(rf"({re.escape(path.stem)}(?:{_STATE})?)\.pvd")
    found: set[str] = set()
    for match in filter(None, map(pattern.fullmatch, names)):
        file = path.with_name(match[0])
        if (match[2] or "control") in _arrays(file) and _MARK.encode() in file.read_bytes():
            parts = re.compile(rf"{re.escape(match[1])}(\.pvd|0{{6}}\.pvtu|_p\d+_0{{6}}\.vtu)")
            found.update(filter(parts.fullmatch, names))
    return found
