"""Names for the array types used throughout the package."""

from typing import Any

import numpy as np
import numpy.typing as npt

Floats = npt.NDArray[np.float64]
Ints = npt.NDArray[np.integer[Any]]
Mask = npt.NDArray[np.bool_]


def sum_by(labels: Ints, values: Floats, count: int) -> Floats:
    """The sum of ``values`` for each of ``count`` labels."""
    # bincount answers with integers when it is given no entries.
    return np.bincount(labels, values, count).astype(np.float64, copy=False)


def max_by(labels: Ints, values: Floats, count: int) -> Floats:
    """The largest of ``values`` for each of ``count`` labels."""
    largest = np.full(count, -np.inf)
    np.maximum.at(largest, labels, values)
    return largest


def min_by(labels: Ints, values: Floats, count: int) -> Floats:
    """The smallest of ``values`` for each of ``count`` labels."""
    return -max_by(labels, -values, count)


def one_by(labels: Ints, values: npt.NDArray[Any], count: int) -> npt.NDArray[Any]:
    """One of the ``values`` for each of ``count`` labels, where they agree within a label."""
    chosen = np.zeros(count, dtype=values.dtype)
    chosen[labels] = values
    return chosen


def best_by(scores: npt.NDArray[Any], labels: Ints, count: int) -> Ints:
    """The index of the highest score within each of ``count`` labels."""
    order = np.argsort(scores)
    return one_by(labels[order], order, count)
