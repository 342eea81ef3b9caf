"""Sums in each cell over the products of two sets of fields, without a product for every pair."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.jit import kernel
from ...core.threads import run_ranges
from ...parallel.machine import spare_threads
from .equation import Products

_STRIP = 256  # The fields of so many cells stay in the cache while they meet all others.
_WORTH_THREADS = 3e5  # The entries of a set of fields.


class CellProducts(Products):
    """The products of ``images``, which are ``-T[c] @ y``, with ``fields``, which are z in cell c.

    Both have an axis each for the fields, a cell's dofs and the cells. T is as in
    `element_matrices`.
    """

    def __init__(self, images: Floats, fields: Floats) -> None:
        self._images, self._fields, self._threads = images, fields, _threads(fields)

    def gradient(self, weights: Floats) -> Floats:
        def share(first: int, last: int) -> Floats:
            images, fields = self._images[:, first:last], self._fields[:, first:last]
            sums = (weights @ _flat(fields)).reshape(images.shape)
            return np.asarray(np.einsum("eic,eic->c", images, sums))

        return np.asarray(sum(run_ranges(share, (), self._fields.shape[1], self._threads)))

    def along(self, directions: Any) -> Floats:
        size = directions.shape[1]

        def share(cells: Ints, values: Floats, first: int, last: int) -> Floats:
            images, fields = self._images[:, first:last], self._fields[:, first:last]
            if len(cells) > size / 3:  # Picking them out would cost more than it saves.
                return _flat(images * np.bincount(cells, values, size)) @ _flat(fields).T
            return _flat(images.take(cells, 2) * values) @ _flat(fields.take(cells, 2)).T

        changes = np.empty((directions.shape[0], len(self._images), len(self._fields)))
        for k, change in enumerate(changes):
            cells, values = _row(directions, k)
            threads = self._threads if len(cells) > size / 3 else 1
            change[:] = sum(run_ranges(share, (cells, values), self._fields.shape[1], threads))
        return changes

    def add_rows(self, matrix: Floats, weights: Any) -> None:
        operands = matrix, self._images, self._fields, weights.indptr, weights.indices, weights.data
        run_ranges(_add_products, operands, self._fields.shape[2], self._threads)


def multiply(matrices: Floats, fields: Floats) -> Floats:
    """``matrices[:, :, c] @ fields[y, :, c]`` at the place ``[y, :, c]``."""
    images = np.empty(fields.shape)
    run_ranges(_multiply, (matrices, fields, images), fields.shape[2], _threads(fields))
    return images


def _threads(fields: Floats) -> int:
    return spare_threads() if fields.size > _WORTH_THREADS else 1


def _row(matrix: Any, number: int) -> tuple[Ints, Floats]:
    """The columns and the values of the entries in one row of an array or of a CSR matrix."""
    if isinstance(matrix, np.ndarray):
        columns = np.flatnonzero(matrix[number])
        return columns, matrix[number, columns]
    own = slice(matrix.indptr[number], matrix.indptr[number + 1])
    return matrix.indices[own], matrix.data[own]


def _flat(fields: Floats) -> Floats:
    count, size, cells = fields.shape
    return fields.reshape(count, size * cells)


@kernel
def _multiply(matrices: Floats, fields: Floats, images: Floats, start: int, end: int) -> None:
    for first in range(start, end, _STRIP):
        last = min(first + _STRIP, end)
        for y in range(len(fields)):
            for i in range(len(matrices)):
                image = images[y, i, first:last]
                image[:] = 0.0
                for j in range(len(matrices)):
                    entries, field = matrices[i, j, first:last], fields[y, j, first:last]
                    for c in range(len(image)):
                        image[c] += entries[c] * field[c]


@kernel
def _add_products(
    matrix: Floats, ys: Floats, zs: Floats, indptr: Ints, indices: Ints, data: Floats,
    start: int, end: int,
) -> None:  # fmt: skip
    """Add a CSC matrix times the products ``ys[y, :, c] @ zs[z, :, c]``, a row for each pair."""
    for first in range(start, end, _STRIP):
        last = min(first + _STRIP, end)
        product = np.empty(last - first)
        for pair in range(len(indptr) - 1):
            if indptr[pair] == indptr[pair + 1]:
                continue
            product[:] = 0.0
            for i in range(ys.shape[1]):
                y, z = ys[pair // len(zs), i, first:last], zs[pair % len(zs), i, first:last]
                for c in range(len(product)):
                    product[c] += y[c] * z[c]
            for entry in range(indptr[pair], indptr[pair + 1]):
                row, weight = matrix[indices[entry], first:last], data[entry]
                for c in range(len(product)):
                    row[c] += weight * product[c]
