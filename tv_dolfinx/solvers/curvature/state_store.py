"""This rank's part of a growing list of states, in one array, for products without copies."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.map import batches
from ...parallel.products import dot_products
from ...parallel.sharing import total
from ..model import BlockOperator
from ..workspace import Workspace


class StateStore:
    """The states keep their numbers, though their rows in the array change places."""

    def __init__(self) -> None:
        self._storage = np.empty((0, 0))
        self._rows: Ints = np.empty(0, dtype=np.int64)

    def __len__(self) -> int:
        return len(self._rows)

    def append(self, block: Floats) -> None:
        first, last = len(self), len(self) + len(block)
        if last > len(self._storage):
            # Resizing in place remaps pages, so the states are never held twice. No view of the
            # storage may be alive here.
            self._storage.resize((last, block.shape[1]), refcheck=False)
        self._storage[first:last] = block
        self._rows = np.concatenate([self._rows, np.arange(first, last)])

    def transfer(self, targets: Ints, sources: Ints, sign: int) -> None:
        """Add each source to its target, or subtract it."""
        operation = np.add if sign > 0 else np.subtract
        for target, source in zip(self._rows[targets], self._rows[sources], strict=True):
            operation(self._storage[target], self._storage[source], out=self._storage[target])

    def select(self, indices: Ints) -> None:
        """Keep these states, in this order."""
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
        """The dot products of each state (rows) with each row of ``block`` (columns)."""
        return dot_products(self._storage[: len(self)], block)[self._rows]

    def in_storage_order(self) -> tuple[Floats, Ints]:
        """A view of all states, which must not outlive the next `append`, and the row of each."""
        return self._storage[: len(self)], self._rows

    def gram(self, work: Workspace, hessian: BlockOperator) -> Floats:
        """The products of the states in a Hessian. Every rank calls it."""
        parts = batches(len(self), work.batch_size)
        images = (hessian(self._storage[self._rows[rows]]) for rows in parts)
        gram = total(work.comm, np.hstack([self.products(block) for block in images]))
        return np.asarray((gram + gram.T) / 2)
