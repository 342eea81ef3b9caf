"""This rank's part of the states of a basis of controls."""

from __future__ import annotations

import numpy as np

from ..graph.arrays import Floats, Ints
from ..graph.threads import run_all


class StateBank:
    """A growing list of vectors in one array, for matrix products without copies."""

    def __init__(self, length: int, threads: int = 1) -> None:
        self._threads = threads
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
        if self._threads == 1 or block.ndim == 1 or len(vectors) * block.size < 1e7:
            return (vectors @ block.T)[self._rows]
        parts = (np.array_split(array, self._threads, axis=1) for array in (vectors, block))
        sums = run_all(lambda a, b: a @ b.T, list(zip(*parts, strict=True)), self._threads)
        return np.sum(sums, axis=0)[self._rows]
