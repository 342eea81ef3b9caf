"""Reciprocity: where a sensor is also a source, a symmetric operator gives both the same field."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats, Ints

MOST_ENTRIES = 4e6  # A larger block is not worth its memory.


class SolvedLoads:
    """Recognises the loads of a solved block by the places of their largest entries. Serial.

    That is only a guess, which the caller has to check.
    """

    def __init__(self, loads: Floats, solutions: Floats) -> None:
        kept = slice(None if solutions.size <= MOST_ENTRIES else 0)
        places, self._peaks = _peaks(loads[kept])
        self._rows = {place: row for row, place in enumerate(places.tolist()) if self._peaks[row]}
        self._solutions = solutions if self._rows else np.empty((0, solutions.shape[1]))

    def guess(self, loads: Floats) -> tuple[Ints, Floats]:
        """The numbers of the loads that look like multiples of solved ones, and their solutions."""
        places, peaks = _peaks(loads)
        rows = np.array([self._rows.get(place, -1) for place in places.tolist()])
        known = np.flatnonzero(rows >= 0)
        factors = peaks[known] / self._peaks[rows[known]]
        return known, factors[:, None] * self._solutions[rows[known]]


def _peaks(loads: Floats) -> tuple[Ints, Floats]:
    """The place and the value of each row's largest entry."""
    places = np.abs(loads).argmax(axis=1)
    return places, loads[np.arange(len(loads)), places]
