"""This rank's part of the states of a basis of controls."""

from __future__ import annotations

import numpy as np

from ..graph.arrays import Floats, Ints
from ..parallel.products import dot_products


class StateBank:
    """A growing list of vectors in one array, for matrix products without copies."""

    def __init__(self, length: int) -> None:
        self._storage = np.empty((0, length))
        self._rows: Ints = np.empty(0, dtype=np.int64)

    def __len__(self) -> int:
        return len(self._rows)

    def take(self, indices: Ints) -> Floats:
        return self._storage[self._rows[indices]]

    def append(self, block: Floats) -> None:
        first, last = len(self), len(self) + len(block)
        if last > len(self._storage):
            # Resizing in place remaps pages, so the bank is never held twice. No view of the
            # storage outlives a method.
            self._storage.resize((last, block.shape[1]), refcheck=False)
        self._storage[first:last] = block
        self._rows = np.concatenate([self._rows, np.arange(first, last)])

    def transfer(self, targets: Ints, sources: Ints, sign: int) -> None:
        """Add each source to its target, or subtract it."""
        operation = np.add if sign > 0 else np.subtract
        for target, source in zip(self._rows[targets], self._rows[sources], strict=True):
            operation(self._storage[target], self._storage[source], out=self._storage[target])

    def select(self, indices: Ints) -> None:
        """Keep these vectors, in this order."""
        rows = self._rows[indices]
        holes = np.setdiff1d(np.arange(len(rows)), rows)
        for index, hole in zip(np.flatnonzero(rows >= len(rows)), holes, strict=True):
            self._storage[hole] = self._storage[rows[index]]
            rows[index] = hole
        self._rows = rows

    def combine(self, coefficients: Floats) -> Floats:
        by_row = np.empty(len(self))
        by_row[self._rows] = coefficients
        return by_row @ self._storage[: len(self)]

    def products(self, block: Floats) -> Floats:
        """The dot products of each vector (rows) with each row of ``block`` (columns)."""
        vectors = self._storage[: len(self)]
        return dot_products(vectors, block)[self._rows]
