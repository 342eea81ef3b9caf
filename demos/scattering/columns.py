"""What the header of a table of measurements says about its columns."""

from __future__ import annotations

import csv
import re
from typing import NamedTuple

#: The columns in the institute's order, which holds unless the header names another.
NAMES = ("source", "receiver", "GHz", "total_re", "total_im", "empty_re", "empty_im")
_MEANINGS = [
    {"source"},
    {"receiver"},
    {"frequency"},
    {"total", "real"},
    {"total", "imaginary"},
    {"empty", "real"},
    {"empty", "imaginary"},
]
_WORDS = {
    "source": r"sources?|src|tx|transmitters?|emitters?|views?",
    "receiver": r"receivers?|rec|rcv|recv|rx",
    "frequency": r"f|freq\w*|[kmg]?hz",
    "total": r"[eu]?tot(al)?",
    "empty": r"empty|[eu]?inc(ident)?|background|without",
    "scattered": r"[eu]?(sca|scat|scatt|scattered|sct)",
    "real": r"re|real",
    "imaginary": r"im|imag|imaginary",
    "polar": r"abs|amp|amplitudes?|mag|magnitudes?|modulus|db|arg|phases?",
    "angle": r"angles?|deg|degrees|rad",
}
_PER_GIGAHERTZ = {"hz": 1e9, "khz": 1e6, "mhz": 1e3}


class HeaderError(Exception):
    """A header speaks of other columns than the usual ones, but does not say which is which."""


class Columns(NamedTuple):
    """Where the seven numbers are in a line, and what they mean.

    Attributes:
        order: The place of each of `NAMES`.
        width: The number of cells in a line.
        delimiter: What parts them, if there are more than seven. A space stands for any blanks.
        per_gigahertz: How many of the frequency's units make one GHz.
        scattered: Whether the scattered field stands in place of the total one.
    """

    order: tuple[int, ...] = tuple(range(7))
    width: int = 7
    delimiter: str = " "
    per_gigahertz: float = 1.0
    scattered: bool = False


def cells(line: str, delimiter: str) -> list[str]:
    """The cells of a line, with the empty ones."""
    if delimiter == " ":
        return line.split()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]


def named_columns(line: str, more_than_seven: bool) -> Columns | None:
    """The columns, if the line names each of the seven once. The table may have others too."""
    labels, delimiter = _labels(line)
    if not more_than_seven:
        labels = [label for label in labels if _meaning(label)]
    meanings = [set(_meaning(label)) for label in labels]
    scattered = not any("total" in meaning for meaning in meanings)
    if scattered:
        meanings = [{"total" if word == "scattered" else word for word in m} for m in meanings]
    if any(meanings.count(meaning) != 1 for meaning in _MEANINGS):
        return None
    order = tuple(meanings.index(meaning) for meaning in _MEANINGS)
    units = [_PER_GIGAHERTZ[word] for word in _words(labels[order[2]]) if word in _PER_GIGAHERTZ]
    return Columns(order, len(labels), delimiter, units[0] if units else 1.0, scattered)


def read_header(lines: list[str], more_than_seven: bool) -> Columns:
    """The columns that the last line of labels names, or else the institute's."""
    for line in reversed(lines):
        if columns := named_columns(line, more_than_seven):
            return columns
    for line in lines:
        _require_usual_labels(line)
    _require_usual_words(_meaning(" ".join(lines)))
    return Columns()


def _require_usual_labels(line: str) -> None:
    labels = [label for label in _labels(line)[0] if label]
    meanings = [set(_meaning(label)) for label in labels]
    if len(labels) != 7 or sum(map(bool, meanings)) < 4:  # It is a sentence.
        return
    for place, label in enumerate(labels):
        if not meanings[place] <= _MEANINGS[place]:
            raise HeaderError(f"column {place + 1} is called {label!r}, not {NAMES[place]!r}")


def _require_usual_words(meaning: list[str]) -> None:
    """Sentences, or labels on several lines, can tell of other columns too."""
    last = {word: place for place, word in enumerate(meaning)}
    for first, second in [("total", "empty"), ("real", "imaginary")]:
        if first in last and second in last and last[second] < last[first]:
            raise HeaderError(f"it names the {second} values before the {first} ones")
    if {"scattered", "real"} <= last.keys() and "total" not in last:
        raise HeaderError("it names the scattered field, and not the total one")
    if meaning.count("polar") > 1 and "real" not in last:
        raise HeaderError("it names amplitudes and phases, and not real and imaginary parts")


def _labels(line: str) -> tuple[list[str], str]:
    """The labels in a line, and what parts them."""
    line = re.sub(r"^\s*[#%]+ *", "", line)
    for delimiter in "\t;|,":
        if line.count(delimiter) >= 6:
            return cells(line, delimiter), delimiter
    labels = re.split(r"\s{2,}", line.strip())
    if len(labels) < 7:  # Brackets belong to the word before them, as in "Re (total field)".
        labels = re.findall(r"(?:\s*[(\[].*?[)\]]|\S)+", line)
    return labels, " "


def _words(text: str) -> list[str]:
    """The words in lower case. Capitals part them too, as in "ReTotal" and "freqMHz"."""
    return [word.lower() for word in re.findall(r"(?i:[kmg]?hz|db)|[A-Z]?[a-z]+|[A-Z]+", text)]


def _meaning(text: str) -> list[str]:
    """What the known words in a text stand for, in their order."""
    return [
        meaning
        for word in _words(text)
        for meaning, pattern in _WORDS.items()
        if re.fullmatch(pattern, word)
    ]
