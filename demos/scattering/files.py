"""Reading a file of the Institut Fresnel's measurements on long cylinders."""

from __future__ import annotations

import codecs
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

RECEIVERS = 360
_COLUMNS = (
    "source, receiver, GHz, and the real and imaginary parts of the total and the empty field"
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class FileError(Exception):
    """A file cannot be read. The message names the cause."""


class Scan(NamedTuple):
    """Fields for time going as exp(-i omega t), by frequency, source and receiver.

    They are NaN where nothing was measured.
    """

    gigahertz: np.ndarray
    total: np.ndarray
    empty: np.ndarray


def read_scan(path: Path) -> Scan:
    """The file may start with lines of text, and be as Windows or a spreadsheet saves it."""
    rows = _table(path)
    sources, receivers, frequencies = rows[:, 1:4].T
    for wrong, rule in [
        ((sources < 1) | (sources > RECEIVERS) | (sources % 1 != 0), "source must be 1, 2, 3..."),
        (
            (receivers < 1) | (receivers > RECEIVERS) | (receivers % 1 != 0),
            f"receiver must be a whole number from 1 to {RECEIVERS}",
        ),
        ((frequencies <= 0) | (frequencies > 100), "frequency must be in GHz"),
    ]:
        if wrong.any():
            raise FileError(f"{path}, line {rows[wrong][0, 0]:.0f}: the {rule}")
    gigahertz, bands = np.unique(frequencies, return_inverse=True)
    places = bands, sources.astype(int) - 1, receivers.astype(int) - 1
    fields = np.full((2, len(gigahertz), int(sources.max()), RECEIVERS), np.nan, dtype=complex)
    values = (rows[:, [4, 6]] - 1j * rows[:, [5, 7]]).T  # The files have exp(+i omega t).
    fields[(slice(None), *places)] = values
    differs = (fields[(slice(None), *places)] != values).any(axis=0)
    if differs.any():
        raise FileError(
            f"{path}, line {rows[differs][0, 0]:.0f}: a later line has other fields "
            "for the same source, receiver and frequency"
        )
    scan = Scan(gigahertz, *fields)
    _require_whole(path, scan)
    return scan


def _require_whole(path: Path, scan: Scan) -> None:
    """The sources' angles follow from their number, so a file that was cut short would mislead."""
    measured = np.isfinite(scan.empty).any(axis=0)
    count = len(measured)
    for source, row in enumerate(measured):
        if not row.any():
            raise FileError(f"{path} has no line for source {source + 1} of {count}")
        # The receivers lie on an arc whose middle is opposite the source.
        middle = np.exp(2j * np.pi * np.flatnonzero(row) / RECEIVERS).sum()
        if abs(np.angle(-middle * np.exp(-2j * np.pi * source / count), deg=True)) > 10:
            raise FileError(
                f"{path}: the receivers of source {source + 1} are not opposite it, if there are "
                f"{count} sources. The file may have been cut short"
            )


def _text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise FileError(f"{path} cannot be read: {error.strerror}") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    if b"\0" in data:
        raise FileError(f"{path} is not a text file. Save a workbook as text or CSV")
    return data.decode("utf-8-sig", errors="replace")


def _fields(line: str) -> list[str]:
    """A comma is a decimal mark if something else parts the fields."""
    line = unicodedata.normalize("NFKC", line)
    line = re.sub(r'"([^"]*)"', lambda quoted: quoted[1].replace(",", "."), line)
    line = line.replace("\N{MINUS SIGN}", "-").strip(" \t,;\x1a")
    parts = re.findall(r"[^\s;|]+", line)
    if len(parts) < 7 or any(part.endswith(",") for part in parts):
        return re.findall(r"[^\s;|,]+", line)
    return [part.replace(",", ".") for part in parts]


def _table(path: Path) -> np.ndarray:
    """A row for each line of numbers: the line's own number, and its seven."""
    rows = []
    for number, line in enumerate(_text(path).splitlines(), start=1):
        fields = _fields(line)
        numeric = [bool(_NUMBER.fullmatch(field)) for field in fields]
        if len(fields) == 7 and all(numeric):
            rows.append([number, *map(float, fields)])
        elif fields and (rows or (sum(numeric) > 4 and numeric[0])):  # It is not the header.
            raise FileError(
                f"{path}, line {number}: expected seven numbers ({_COLUMNS}), "
                f"but found {line.strip()[:100]!r}"
            )
    if not rows:
        raise FileError(f"{path} has no line of seven numbers: {_COLUMNS}")
    return np.array(rows)
