"""Reading a file of the Institut Fresnel's measurements on long cylinders."""

from __future__ import annotations

import codecs
import re
import unicodedata
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .columns import NAMES, Columns, HeaderError, cells, named_columns, read_header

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
    """The file may start with lines of text, and be as Windows or a spreadsheet saves it.

    If a line of labels names the columns, they may be in any order and among others.
    """
    rows = _table(path)
    sources, receivers, frequencies = rows[:, 1:4].T
    for wrong, rule in [
        ((sources < 1) | (sources > RECEIVERS) | (sources % 1 != 0), "source must be 1, 2, 3..."),
        (
            (receivers < 1) | (receivers > RECEIVERS) | (receivers % 1 != 0),
            f"receiver must be a whole number from 1 to {RECEIVERS}",
        ),
        ((frequencies <= 0) | (frequencies > 100), "frequency must be in GHz"),
        (~np.isfinite(rows).all(axis=1), "numbers must be finite"),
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


def _plain(text: str) -> str:
    """Without typographic signs and spaces."""
    return unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")


def _fields(line: str) -> list[str]:
    """A comma is a decimal mark if something else parts the fields."""
    line = re.sub(r'"([^"]*)"', lambda quoted: quoted[1].replace(",", "."), _plain(line))
    line = line.strip(" \t,;\x1a")
    parts = re.findall(r"[^\s;|]+", line)
    if len(parts) < 7 or any(part.endswith(",") for part in parts):
        return re.findall(r"[^\s;|,]+", line)
    return [part.replace(",", ".") for part in parts]


def _named_fields(line: str, columns: Columns) -> list[str]:
    """The seven fields of a line in the order of `NAMES`, or none if it has another width."""
    if columns.width == 7:
        fields = _fields(line)
    else:
        fields = [_plain(cell).replace(",", ".") for cell in cells(line, columns.delimiter)]
    return [fields[place] for place in columns.order] if len(fields) == columns.width else []


def _header_length(lines: list[str]) -> int:
    """The number of lines before the first one of numbers."""
    labelled = False
    for number, line in enumerate(lines):
        numeric = [bool(_NUMBER.fullmatch(field)) for field in _fields(line)]
        if sum(numeric) > 4 and (numeric[0] or labelled):  # Under labels, a name may come first.
            return number
        labelled = labelled or named_columns(line, more_than_seven=True) is not None
    return len(lines)


def _table(path: Path) -> np.ndarray:
    """A row for each line of numbers: the line's own number, and its seven in the usual order."""
    text = _text(path)
    lines = text.splitlines()
    start = _header_length(lines)
    if start == len(lines):
        raise FileError(f"{path} has no line of seven numbers: {_COLUMNS}")
    width = len(_fields(lines[start]))
    try:
        columns = read_header(lines[:start], width > 7) if width >= 7 else Columns()
    except HeaderError as error:
        raise FileError(
            f"{path}: the header leaves the columns in doubt, since {error}. "
            f"Label them, in any order, as {', '.join(NAMES)}"
        ) from None
    table = []
    for number, line in enumerate(lines[start:], start=start + 1):
        fields = _named_fields(line, columns)
        if fields and all(map(_NUMBER.fullmatch, fields)):
            table.append([number, *fields])
        elif _fields(line):
            raise FileError(
                f"{path}, line {number}: expected seven numbers ({_COLUMNS}), "
                f"but found {line.strip()[:100]!r}"
            )
    rows = np.array(table, dtype=float)
    last = 1 + int(np.argmax(columns.order))
    # Whether nothing follows the last number to show that it is over.
    ending = _plain(text[-100:]).replace(",", ".")
    is_open = ending.endswith((table[-1][last], table[-1][last] + "."))
    _check_the_end(path, rows, [row[last] for row in table], is_open)
    rows[:, 3] /= columns.per_gigahertz
    if columns.scattered:
        rows[:, 4:6] += rows[:, 6:8]
    return rows


def _check_the_end(path: Path, rows: np.ndarray, column: list[str], is_open: bool) -> None:
    """A number that is cut off is still a number: without its exponent, a far too large one."""
    if len(rows) == 1:
        return
    tails = [len(number.partition(".")[2]) for number in column]
    is_shorter = len(set(tails[:-1])) == 1 and tails[-1] < tails[0]
    is_huge = np.abs(rows[-1, 4:]).max() > 2 * np.abs(rows[:-1, 4:]).max()
    ends_early = _ends_early(rows[:, 1]) or _ends_early(rows[:, 3])
    where = f"{path}, line {rows[-1, 0]:.0f}"
    if (is_shorter and is_huge) or (is_open and (is_shorter or is_huge or ends_early)):
        raise FileError(
            f"{where}: the file seems to have been cut short in its last number, {column[-1]}. "
            "Write that number as the others are, with a line break after it, or delete the line"
        )
    if ends_early:
        warnings.warn(
            f"{where}: the last source or frequency has fewer lines than all others. "
            "The file may have been cut short.",
            stacklevel=4,
        )


def _ends_early(column: np.ndarray) -> bool:
    """Whether the last line's value has fewer lines than the others, which all have as many."""
    values, counts = np.unique(column, return_counts=True)
    others = counts[values != column[-1]]
    return len(set(others)) == 1 and counts.min() < others[0]
