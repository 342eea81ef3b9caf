"""Reading the files of the Kuopio Tomography Challenge 2023."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import matlab
from .tank import ELECTRODES, PIXELS

PATTERNS, PAIRS = 76, 31
# The names of the currents that belong to each name of the voltages, the likelier one first.
_CURRENTS = {"Uel": ["Inj", "Injref"], "Uelref": ["Injref", "Inj"]}


class Scan(NamedTuple):
    """Voltages with and without objects. They have a row for each pattern, and NaN if missing."""

    currents: np.ndarray  # A row for each pattern, and a column for each electrode.
    pairs: np.ndarray  # From the electrodes' potentials to the voltages that are recorded.
    empty: np.ndarray
    voltages: np.ndarray

    def at_level(self, level: int) -> Scan:
        """Without what the challenge withholds at a level from 1 to 7."""
        lost, voltages = 2 * (level - 1), self.voltages.copy()
        voltages[:, :lost] = voltages[self.currents[:, :lost].any(axis=1)] = np.nan
        return self._replace(voltages=voltages)


class FileError(Exception):
    """A file is missing, damaged or of another kind. The message names it."""


def read_scan(data: Path, reference: Path) -> Scan:
    """The voltages of a target, with the patterns and the voltages of the empty tank.

    A saved workspace may have both: then ``Uel`` is the target's and ``Uelref`` the empty tank's.
    """
    water, target = _load(reference), _load(data)
    if "Uelref" in target.keys() - water.keys() and "Uel" in water.keys() - target.keys():
        raise FileError(
            f"{data} has only the empty tank's Uelref, and {reference} only a target's Uel. "
            "Exchange the data and the reference."
        )
    currents, pairs, empty = _voltages(reference, water, ["Uelref", "Uel"])
    sources, sinks = (currents > 0).sum(axis=1), (currents < 0).sum(axis=1)
    balanced = np.abs(currents.sum(axis=1)) <= 1e-6 * np.abs(currents).max(axis=1)
    if not ((sources == 1) & (sinks == 1) & balanced).all():
        raise FileError(
            f"{reference}: each current pattern must have one source and an equal sink."
        )
    if (
        not np.isfinite(pairs).all()
        or pairs.sum(axis=0).any()
        or np.linalg.matrix_rank(pairs) < PAIRS
    ):
        raise FileError(
            f"{reference}: Mpat must take {PAIRS} independent differences of potentials."
        )
    own_currents, own_pairs, voltages = _voltages(data, target, ["Uel", "Uelref"])
    known = np.isfinite(voltages - empty)
    if not known.any():
        raise FileError(f"{data} has no voltage that {reference} has too.")
    other_currents = (np.abs(own_currents - currents) > 0.1 * currents.max())[known.any(axis=1)]
    if other_currents.any() or (np.abs(own_pairs - pairs) > 0)[:, known.any(axis=0)].any():
        raise FileError(f"{data} has other current patterns or another Mpat than {reference}.")
    return Scan(currents, pairs, empty, voltages)


def read_truth(path: Path) -> np.ndarray:
    truth = _array(path, _load(path), ["truth"], (PIXELS, PIXELS))
    if not np.isin(truth, [0, 1, 2]).all():
        raise FileError(f"{path}: truth must hold only 0, 1 and 2.")
    return truth.astype(np.uint8)


def _voltages(
    path: Path, content: dict[str, np.ndarray], names: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The currents, the pairs, and the voltages of the first of these names that the file has."""
    voltages = _array(path, content, names, (PATTERNS * PAIRS,))
    if np.isinf(voltages).any() or not np.nan_to_num(voltages).any():
        raise FileError(f"{path}: the voltages must be finite or NaN, and not all zero or NaN.")
    name = next(name for name in names if name in content)
    currents = _array(path, content, _CURRENTS[name], (ELECTRODES, PATTERNS))
    pairs = _array(path, content, ["Mpat"], (ELECTRODES, PAIRS))
    return currents.T, pairs, voltages.reshape(PATTERNS, PAIRS)


def _load(path: Path) -> dict[str, np.ndarray]:
    try:
        return matlab.load(path, ["Uel", "Uelref", "Inj", "Injref", "Mpat", "truth"])
    except Exception as error:  # SciPy reports damage by errors of many kinds.
        cause = getattr(error, "strerror", None) or error
        raise FileError(f"{path} cannot be read as a MATLAB file: {cause}") from error


def _array(
    path: Path, content: dict[str, np.ndarray], names: list[str], shape: tuple[int, ...]
) -> np.ndarray:
    name = next((name for name in names if name in content), None)
    if name is None:
        raise FileError(f"{path} has no variable {' or '.join(names)}.")
    array = content[name]
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiub":
        raise FileError(f"{path}: {name} must be an array of real numbers.")
    if array.squeeze().shape != shape:
        raise FileError(f"{path}: {name} must have the shape {shape}, not {array.shape}.")
    return array.reshape(shape).astype(np.float64)
