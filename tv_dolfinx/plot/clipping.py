"""The part of a field that is in a box and above a level.

VTK cuts what is drawn, but in a process of its own. The colour scale and the curves need the same
part beforehand.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints
from ..fe.output.grids import Grid

# The corners of the simplices that fill a cell, by its VTK type.
_SIMPLICES = {
    3: [[0, 1]],
    5: [[0, 1, 2]],
    9: [[0, 1, 2], [0, 2, 3]],
    10: [[0, 1, 2, 3]],
    12: [[0, 6, a, b] for a, b in itertools.pairwise([1, 2, 3, 7, 4, 5, 1])],
}
_VALUE = 3


class Simplices(NamedTuple):
    """Pieces of the cells of a grid.

    Attributes:
        cells: The cell that each is a piece of.
        corners: By simplex and corner: three coordinates and the value.
    """

    cells: Ints
    corners: Floats

    @classmethod
    def of(cls, grid: Grid) -> Simplices:
        """All of a grid."""
        if not len(grid.types):
            return cls(np.empty(0, dtype=np.int64), np.empty((0, 2, 4)))
        pattern = np.array(_SIMPLICES[int(grid.types[0])])
        nodes = grid.cells[:, 1:][:, pattern].reshape(-1, pattern.shape[1])
        cells = np.repeat(np.arange(len(grid.types)), len(pattern))
        values = grid.values[
            np.broadcast_to(cells[:, None], nodes.shape) if grid.on_cells else nodes
        ]
        return cls(cells, np.dstack([grid.points[nodes], values]))

    @property
    def values(self) -> Floats:
        return self.corners[..., _VALUE].ravel()

    def within(self, box: Floats | None) -> Simplices:
        """The part between the two corners of a box, which may be infinite."""
        if box is None or not len(self.cells):
            return self
        rest, rounding = self, 1e-13 * np.abs(self.corners[..., :_VALUE]).max(axis=(0, 1))
        for side, axis in np.argwhere(np.isfinite(box)):
            rest = rest.cut(axis, box[side, axis], -1 if side else 1, rounding[axis])
        return rest

    def above(self, level: float | None) -> Simplices:
        """The part in which the value exceeds a level."""
        if level is None:
            return self
        cells, corners = self.cut(_VALUE, level, 1, 0.0)
        kept = corners[..., _VALUE].max(axis=1) > level
        return Simplices(cells[kept], corners[kept])

    def cut(self, column: int, bound: float, sign: int, rounding: float) -> Simplices:
        """The part in which ``sign * (column - bound)`` is not negative.

        Each edge that crosses the bound is split there, and with it its simplex. Then every
        simplex is on one side.
        """

        def sides(numbers: Floats) -> Floats:
            offsets = sign * (numbers[..., column] - bound)
            return np.sign(np.where(np.abs(offsets) <= rounding, 0.0, offsets))

        reached = sides(self.corners).max(axis=1) >= 0
        cells, corners = self.cells[reached], self.corners[reached]
        for i, j in itertools.combinations(range(corners.shape[1]), 2):
            crossing = sides(corners[:, i]) * sides(corners[:, j]) < 0
            halves = corners[crossing]
            start, step = halves[:, i], halves[:, j] - halves[:, i]
            middle = start + ((bound - start[:, column]) / step[:, column])[:, None] * step
            middle[:, column] = bound
            halves[:, i] = corners[crossing, j] = middle
            cells, corners = np.r_[cells, cells[crossing]], np.concatenate([corners, halves])
        kept = sides(corners).min(axis=1) >= 0
        return Simplices(cells[kept], corners[kept])

    def whole_cells(self, grid: Grid) -> Grid:
        """The cells of the grid that have a piece here."""
        return _picked(grid, np.unique(self.cells))

    def as_intervals(self, grid: Grid) -> Grid:
        """The pieces of a grid of intervals, as a grid."""
        ends = np.arange(2 * len(self.cells)).reshape(-1, 2)
        return replace(
            _picked(grid, self.cells),
            cells=np.pad(ends, ((0, 0), (1, 0)), constant_values=2),
            points=self.corners[..., :_VALUE].reshape(-1, 3),
            values=grid.values[self.cells] if grid.on_cells else self.values,
        )


def _picked(grid: Grid, cells: Ints) -> Grid:
    return replace(
        grid,
        cells=grid.cells[cells],
        types=grid.types[cells],
        values=grid.values[cells] if grid.on_cells else grid.values,
        opacities=None if grid.opacities is None else grid.opacities[cells],
        vectors=None if grid.vectors is None else grid.vectors[cells],
    )
