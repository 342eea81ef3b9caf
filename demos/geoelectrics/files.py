"""Profiles in the unified data format of BERT and pyGIMLi.

A file has a table of electrodes and a table of readings. Each begins with its number of rows and a
comment that names its columns. Further tables are ignored.
"""

from __future__ import annotations

import codecs
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

USUAL_ERROR = 0.03
# The units that may follow a column's name, as in "u/mV", each with its size in SI units.
_UNITS = {
    **{name: {"m": 1.0, "cm": 0.01, "mm": 0.001} for name in ("x", "y", "z", "k")},
    "rhoa": {"ohmm": 1.0, "ohm*m": 1.0, "ohm.m": 1.0, "ohmmeter": 1.0, "ωm": 1.0},
    "r": {"ohm": 1.0, "ω": 1.0},
    "u": {"v": 1.0, "mv": 0.001},
    "i": {"a": 1.0, "ma": 0.001},
    "err": {"%": 0.01},
}
_SYNONYMS = {"c1": "a", "c2": "b", "p1": "m", "p2": "n", "ra": "rhoa", "error": "err"}


class FileError(Exception):
    """A file cannot be understood. The message names the file, the line and the cause."""


@dataclass
class Profile:
    """The electrodes on a line, and the readings that were taken with them.

    Attributes:
        electrodes: The place x and the elevation z of each, in metres.
        abmn: For each reading, its two current and its two potential electrodes. They count from
            zero, and -1 is an electrode at infinity.
        values: The readings.
        errors: Their relative errors.
        are_resistances: Whether the values are in ohms. If not, they are apparent resistivities.
        notes: What was assumed or left out, for the user to read.
    """

    electrodes: np.ndarray
    abmn: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    are_resistances: bool = False
    notes: list[str] = field(default_factory=list)


class _Line(NamedTuple):
    number: int
    words: list[str]
    comment: list[str]


class _Table:
    """The table whose number of rows is in ``lines[start]``. It ends before ``lines[end]``."""

    def __init__(self, lines: list[_Line], start: int, what: str, needed: str) -> None:
        """``needed`` has the one-letter names of the columns that must be there."""
        first = lines[start]
        self.count, self.rows, self.end = int(_number(first.words[0])), [], start + 1
        self.header, self._names = first, []
        for line in lines[start + 1 :]:
            names = [re.split(r"[/\[(]", word.lower())[0] for word in line.words or line.comment]
            names = [_SYNONYMS.get(name, name) for name in names]
            if _is_count(line):
                break
            if not self.rows and set(needed) <= set(names):
                self.header, self._names = line, names
            elif line.words:
                self.rows.append(line)
            self.end += 1
        if not self._names:
            _fail(
                first, f"a comment must follow that names the columns: '# {' '.join(needed)} ...'"
            )
        for row in self.rows:
            if len(row.words) != len(self._names):
                _fail(row, f"expected values of '{' '.join(self._names)}', not {row.words}")
        if len(self.rows) != self.count or not self.rows:
            _fail(first, f"it announces {self.count} {what}, but {len(self.rows)} rows follow")

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> np.ndarray:
        """A column in SI units."""
        if self._names.count(name) > 1:
            _fail(self.header, f"there are two columns '{name}'")
        place = self._names.index(name)
        title = (self.header.words or self.header.comment)[place]
        unit = re.sub(r"^\w+", "", title.lower()).strip("/[]()")
        sizes = {"": 1.0, **_UNITS.get(name, {})}
        if unit not in sizes:
            _fail(self.header, f"the unit of '{title}' is unknown. Give that column in SI units")
        values = np.array([_number(row.words[place]) for row in self.rows])
        for row, value in zip(self.rows, values, strict=True):
            if not np.isfinite(value):
                _fail(row, f"{name} is '{row.words[place]}', which is no finite number")
        return sizes[unit] * values

    def has(self, *names: str) -> bool:
        """Whether these columns are in use. pyGIMLi fills the others with zeros."""
        return all(name in self and self[name].any() for name in names)

    def require(self, holds: np.ndarray, complaint: str) -> None:
        if not holds.all():
            _fail(self.rows[np.argmin(holds)], complaint)


def read_profile(path: Path) -> Profile:
    """The profile in a file, which may have passed through an editor or a spreadsheet.

    Raises:
        FileError: If the file is damaged or ambiguous.
        OSError: If it cannot be opened.
    """
    try:
        lines, notes = _lines(path.read_bytes()), []
        start = next((k for k, line in enumerate(lines) if _is_count(line)), None)
        if start is None:
            raise FileError("line 1: the file must begin with the number of electrodes")
        places = _Table(lines, start, "electrodes", "x")
        if places.end == len(lines):
            _fail(lines[-1], "the file ends before the number of readings")
        readings = _Table(lines, places.end, "readings", "abmn")
        return _profile(_electrodes(places, notes), readings, notes)
    except FileError as error:
        raise FileError(f"{path}, {error}.") from None


def _electrodes(table: _Table, notes: list[str]) -> np.ndarray:
    if "y" not in table and "z" not in table:
        _fail(table.header, "the electrodes need the columns 'x z' or 'x y z'")
    x, y, z = (table[name] if name in table else np.zeros(table.count) for name in "xyz")
    # In 2D, pyGIMLi keeps the elevation in y. No hill is as high as a map's northing.
    if "z" not in table or (np.ptp(x) and not z.any() and 0 < np.abs(y).max() < 9000):
        notes.append("z is missing or zero, so y is taken as the elevation.")
        z = y
    elif np.ptp(y):
        offsets = (x - x[0]) + 1j * (y - y[0])
        farthest = offsets[np.argmax(np.abs(offsets))]
        turned = offsets * np.abs(farthest) / farthest
        table.require(np.abs(turned.imag) < 0.05 * np.abs(farthest), "it is off the straight line")
        notes.append("x and y are taken as places on a map. The new x starts at the first one.")
        x = turned.real
    order = np.argsort(x, kind="stable")
    is_apart = np.ones(len(x), dtype=bool)
    is_apart[order[1:]] = np.diff(x[order]) > 1e-6 * np.ptp(x)
    table.require(is_apart, "another electrode has this x. All must lie apart, on the surface")
    return np.column_stack([x, z])


def _profile(electrodes: np.ndarray, table: _Table, notes: list[str]) -> Profile:
    if "valid" in table:
        table.rows = [row for row, valid in zip(table.rows, table["valid"], strict=True) if valid]
        if not table.rows:
            _fail(table.header, "no reading is valid")
        if len(table.rows) < table.count:
            notes.append(f"Readings left out as not valid: {table.count - len(table.rows)}.")
    abmn = np.column_stack([table[name] for name in "abmn"])
    exist = np.isin(abmn, np.arange(len(electrodes) + 1)).all(axis=1)
    table.require(exist, f"electrodes have the numbers 1 to {len(electrodes)}, or 0 at infinity")
    ordered = np.sort(abmn, axis=1)
    repeats = (np.diff(ordered, axis=1) == 0) & (ordered[:, 1:] > 0)
    table.require(~repeats.any(axis=1), "an electrode is used twice")
    table.require(abmn[:, :2].any(axis=1), "both current electrodes are at infinity")
    table.require(abmn[:, 2:].any(axis=1), "both potential electrodes are at infinity")

    # Resistances come first, since a file's apparent resistivities may ignore the topography.
    are_resistances = True
    if table.has("r"):
        values = table["r"]
    elif table.has("u", "i"):
        table.require(table["i"] != 0, "the current is zero")
        values = table["u"] / table["i"]
    elif table.has("rhoa", "k") and np.ptp(electrodes[:, 1]):
        table.require(table["k"] != 0, "the geometric factor is zero")
        values = table["rhoa"] / table["k"]
    elif table.has("rhoa"):
        values, are_resistances = table["rhoa"], False
        if np.ptp(electrodes[:, 1]):
            notes.append("There is no column k, so rhoa is taken to allow for the topography.")
    else:
        _fail(table.header, "the readings need a column 'rhoa', or 'r', or both 'u' and 'i'")

    if table.has("err"):
        errors = table["err"]
        table.require(errors > 0, "the error must be positive")
        if np.median(errors) >= 0.5:
            table.require(errors < 0.5, "err is a fraction. If it is in per cent, name it 'err/%'")
    else:
        errors = np.full(len(values), USUAL_ERROR)
        notes.append(f"The file states no errors, so {USUAL_ERROR:.0%} is assumed.")
    return Profile(electrodes, abmn.astype(int) - 1, values, errors, are_resistances, notes)


def _lines(data: bytes) -> list[_Line]:
    """The lines that are not empty, as words before and after the sign of a comment."""
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_wide else "utf-8", errors="replace")
    if "\0" in text:
        raise FileError("line 1: this is not a text file. Save it as plain text")
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    lines = []
    for number, line in enumerate(re.split(r"\r*\n|\r", re.sub("[\ufeff\x1a]", "", text)), 1):
        # A spreadsheet's "#N/A" or "#DIV/0!" is a missing value, and begins no comment.
        content, *comment = re.split(r"#(?!N/A|[A-Z/0]+[!?])", line, maxsplit=1)
        words, remark = _words(content), _words("".join(comment).replace("#", " "))
        if words or remark:
            lines.append(_Line(number, words, remark))
    return lines


def _words(text: str) -> list[str]:
    """The fields of a line. A comma separates them, unless it can only be a decimal comma."""
    text = text.strip()
    if re.search(r"[^,\s][;\s]+[^,\s]", text) and not re.search(r'[a-zA-Z"],|,\s', text):
        return re.findall(r'[^\s;"]+', text)
    fields = re.findall(r'"([^"]*)"|([^\s;,"]+)', text)
    return [word for quoted, bare in fields for word in (quoted or bare).split()]


def _number(word: str) -> float:
    try:
        return float(word.replace(",", "."))
    except ValueError:
        return np.nan


def _is_count(line: _Line) -> bool:
    return len(line.words) == 1 and _number(line.words[0]).is_integer()


def _fail(line: _Line, complaint: str) -> NoReturn:
    raise FileError(f"line {line.number}: {complaint}")
