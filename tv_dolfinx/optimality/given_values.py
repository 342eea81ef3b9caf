"""The given values that a control may take, and rounding to them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ..core.arrays import Floats, Ints, sum_by
from .feasible_set import FeasibleSet
from .tolerances import FEASIBLE

_THRESHOLDS = (0.5, 0.3, 0.7)
_SMOOTHING_STEPS = 20


class GivenValues:
    """The values that each node may take within its bounds. Equal bounds fix a node at any value.

    Args:
        tables: The values of each control, rising.
        owners: For each node, the number of its table.

    Attributes:
        intervals: For each pair of neighbouring values of a control, the control's number and both.
    """

    def __init__(self, tables: Sequence[Floats], owners: Ints) -> None:
        self._tables, self.owners = tables, owners
        self.intervals = [
            (number, float(low), float(high))
            for number, table in enumerate(tables)
            for low, high in itertools.pairwise(table)
        ]

    def around(self, values: Floats) -> tuple[Floats, Floats]:
        """The nearest given values at or below, and at or above; infinite where there is none."""
        below, above = np.array([values, values])
        for number, table in enumerate(self._tables):
            own, padded = self.owners == number, np.concatenate([[-np.inf], table, [np.inf]])
            below[own] = padded[np.searchsorted(table, values[own], side="right")]
            above[own] = padded[np.searchsorted(table, values[own], side="left") + 1]
        return below, above

    def hull(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest value within bounds. They cross where there is none."""
        fixed = lower == upper
        least, most = self.around(lower)[1], self.around(upper)[0]
        return np.where(fixed, lower, least), np.where(fixed, upper, most)

    def roundings(self, feasible: FeasibleSet, values: Floats, volumes: Floats) -> Iterator[Floats]:
        """Admissible functions near to relaxed values. There is none if constraints forbid all.

        The nodes between two values are ranked, and each function rounds some of the first ones
        up: by a threshold, or so that each connected band of them keeps its integral.
        """
        below, above = (feasible.project(side) for side in self.around(values))
        between = np.flatnonzero(below < above)
        shares = (values - below)[between] / (above - below)[between]
        # A region of one value is filled from the side of its higher neighbours.
        order = np.lexsort([-_smoothed(feasible, values)[between], -shares])
        between, shares = between[order], shares[order]
        counts = [int((shares > threshold).sum()) for threshold in _THRESHOLDS]
        yield from _rounded_up(feasible, below, above, between, counts)

        bands, count = feasible.facets.pieces(np.where(below < above, below, np.nan))
        order = np.argsort(bands[between], kind="stable")
        between, shares = between[order], shares[order]
        bands, sizes = bands[between], volumes[between]
        totals, wanted = sum_by(bands, sizes, count), sum_by(bands, shares * sizes, count)
        band_starts = np.cumsum(totals) - totals
        volume_to_midpoint = np.cumsum(sizes) - sizes / 2 - band_starts[bands]
        # It reaches one where rounding up to that node would keep the band's integral.
        fullness = volume_to_midpoint / wanted[bands]
        counts = [int((fullness < 1).sum())]
        yield from _rounded_up(feasible, below, above, between[np.argsort(fullness)], counts)


def _rounded_up(
    feasible: FeasibleSet, below: Floats, above: Floats, ranked: Ints, counts: list[int]
) -> Iterator[Floats]:
    """``below`` with the first ranked nodes raised: as near to each count as constraints allow."""
    allowed = np.arange(len(ranked) + 1)
    if linear := feasible.linear:
        changes = np.pad((linear.matrix * (above - below))[:, ranked], ((0, 0), (1, 0)))
        excess = linear.excess(linear.matrix @ below + np.cumsum(changes, axis=1).T)
        rounding = FEASIBLE / 100 * (np.abs(linear.matrix) @ np.abs(below + above))
        allowed = allowed[(np.abs(excess) <= rounding).all(axis=1)]
    nearest = [allowed[np.abs(allowed - count).argmin()] for count in counts if len(allowed)]
    for count in dict.fromkeys(nearest):
        rounded = below.copy()
        rounded[ranked[:count]] = above[ranked[:count]]
        yield rounded


def _smoothed(feasible: FeasibleSet, values: Floats) -> Floats:
    """The values after some steps of diffusion on the graph."""
    graph, size = feasible.facets, len(values)
    here, there = np.append(graph.tails, graph.heads), np.append(graph.heads, graph.tails)
    counts = 1 + np.bincount(here, minlength=size)
    for _ in range(_SMOOTHING_STEPS):
        values = (values + sum_by(here, values[there], size)) / counts
    return values
