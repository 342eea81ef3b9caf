"""This rank's part of a growing list of states, in one array, for products without copies."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.jit import kernel
from ...core.map import batches
from ...core.threads import run_ranges
from ...parallel.machine import spare_threads
from ...parallel.products import dot_products
from ...parallel.sharing import total
from ..model import BlockOperator
from ..workspace import Workspace

_WORTH_THREADS = 1e6  # Entries.
_RESERVED_ROWS, _RESERVED_BYTES = 512, 2**28
_STRIP = 1024  # So many entries of each target stay in the cache while it meets its sources.


class StateStore:
    """The states keep their numbers, though their rows in the array change places."""

    def __init__(self) -> None:
        self._storage = np.empty((0, 0))
        self._rows: Ints = np.empty(0, dtype=np.int64)

    def __len__(self) -> int:
        return len(self._rows)

    def append(self, block: Floats) -> None:
        first, last = len(self), len(self) + len(block)
        if not len(self._storage):
            # Memory counts only once it is written to. That of a new array comes in huge pages,
            # which the system provides faster than those of an array that has grown.
            rows = min(_RESERVED_ROWS, _RESERVED_BYTES // max(block[:1].nbytes, 1))
            self._storage = np.empty((rows, block.shape[1]))
        if last > len(self._storage):
            # Resizing in place remaps pages, so the states are never held twice. No view of the
            # storage may be alive here.
            self._storage.resize((last, block.shape[1]), refcheck=False)
        self._by_columns(_copy, (block, self._storage[first:last]), len(block))
        self._rows = np.concatenate([self._rows, np.arange(first, last)])

    def transfer(self, targets: Ints, sources: Ints, sign: int) -> None:
        """Add each source to its target, or subtract it."""
        operands = self._storage, self._rows[targets], self._rows[sources], float(sign)
        self._by_columns(_transfer, operands, len(sources))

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
        operands = by_row, self._storage[: len(self)]
        return np.concatenate(self._by_columns(_combine, operands, len(self)))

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

    def _by_columns(
        self, task: Callable[..., Any], operands: tuple[Any, ...], rows: int
    ) -> list[Any]:
        """Share out the columns among the threads, for a task that reads so many rows."""
        columns = self._storage.shape[1]
        threads = spare_threads() if rows * columns > _WORTH_THREADS else 1
        return run_ranges(task, operands, columns, threads)


def _copy(source: Floats, target: Floats, first: int, last: int) -> None:
    target[:, first:last] = source[:, first:last]


def _combine(coefficients: Floats, states: Floats, first: int, last: int) -> Floats:
    return coefficients @ states[:, first:last]


@kernel
def _transfer(
    states: Floats, targets: Ints, sources: Ints, sign: float, first: int, last: int
) -> None:
    for start in range(first, last, _STRIP):
        end = min(start + _STRIP, last)
        for k in range(len(targets)):
            target, source = states[targets[k], start:end], states[sources[k], start:end]
            for column in range(len(target)):
                target[column] += sign * source[column]
