"""The derivatives of many readings under many experiments, as products of fields in each cell.

For an equation ``A(u) y = b``, the derivative of a reading by the control in cell c is
``-z @ T[c] @ y``. Here z is the sensor's adjoint, and T[c] is the derivative of that cell's element
matrix. One assembly of T serves all experiments, where otherwise each needs a matrix of its own.
The products for all pairs of y and z would fill the memory, so only their factors are kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ...core.arrays import Floats, Ints
from ...core.compilation import compiling
from ...core.jit import kernel
from ...forms import blocks, dependence
from ...forms.backend import Backend, CellDofs, FormOptions
from ...handles import Form, Function
from ...linalg.entries import read_rows
from ...linalg.matrix import Matrix
from ...parallel.sharing import anywhere
from .equation import Pairs, Products
from .residual import Residual

_AGREES = 1e-10  # With the derivative as it is otherwise assembled, against its terms in each cell.
_STRIP = 256  # The fields of so many cells stay in the cache while they meet all others.


class ElementMatrices:
    """The element matrices of the derivative of a bilinear form ``a`` by the control. Collective.

    Nothing is compiled until `is_available` is asked. ``residual`` is ``a`` applied to the state.
    """

    def __init__(
        self, backend: Backend, a: Form, residual: Residual, state: Function, control: Function,
        options: FormOptions,
    ) -> None:  # fmt: skip
        self._backend, self._a, self._residual, self._options = backend, a, residual, options
        self._state, self._control = state, control
        self._comm = backend.comm(backend.space(state, "state"))
        self._available: bool | None = None

    def is_available(self, control: Floats) -> bool:
        """Whether `products` can serve this form. It is tried out at the first control."""
        if self._available is None:
            with compiling():
                self._available = self._compile() and self._agrees(control)
        return self._available

    def products(self, control: Floats, states: Floats, groups: Sequence[Pairs]) -> list[Products]:
        """See `TangentEquation.products`."""
        dofs = self._cells.broken_dofs.T
        self._backend.write(self._copy, control)
        matrix = self._residual.assemble_form("elements", self._compiled)
        rows = read_rows(matrix)
        matrix.destroy()
        # The dofs of a cell are numbered one after the other, and coupled to no others.
        elements = -rows.data[rows.indptr[dofs][:, None] + np.arange(len(dofs))[:, None]]
        images = _multiply(np.ascontiguousarray(elements), self._by_cell(states))
        return [
            CellProducts(images if len(own) == len(images) else images[own], self._by_cell(block))
            for own, block in groups
        ]

    def _by_cell(self, block: Floats) -> Floats:
        """The fields of a block, with an axis each for the fields, a cell's dofs and the cells."""
        return self._restriction.dot(block).reshape(len(block), *self._cells.dofs.T.shape)

    def _compile(self) -> bool:
        backend, ufl, control = self._backend, self._backend.ufl, self._control
        space = backend.space(control, "control")
        if not backend.is_dg0(space):
            return False
        self._copy, ones = backend.new(control), backend.new(control)
        backend.write(ones, np.ones_like(backend.read(ones)))
        a = dependence.substitute(backend, self._a, (control, self._copy))
        pieces = [p for p in blocks.pieces(backend, a) if dependence.contains(p, self._copy)]
        if len(pieces) != 1:
            return False
        form = ufl.derivative(pieces[0], self._copy, ones)
        form = dependence.algorithms(backend).expand_derivatives(form)
        kinds = {integral.integral_type() for integral in form.integrals()}
        if not kinds or not kinds <= {"cell", "exterior_facet"} or len(form.ufl_domains()) > 1:
            return False
        test, trial = form.arguments()
        cells = backend.cell_dofs(test.ufl_function_space(), space)
        if cells is None or test.part() != trial.part():
            return False
        self._cells: CellDofs = cells
        self._part = int(test.part() or 0)
        broken = {old: ufl.Argument(cells.broken, old.number()) for old in (test, trial)}
        self._compiled = backend.compile(ufl.replace(form, broken), self._options)
        return True

    @cached_property
    def _restriction(self) -> Matrix:
        """From a state to the first dof of each cell, then the second of each, and so on."""
        numbering = blocks.numbering(self._backend, self._state)
        columns = numbering.in_whole(self._part, self._cells.dofs.T.ravel())
        entries = np.ones(len(columns)), columns, np.arange(len(columns) + 1)
        rows = scipy.sparse.csr_matrix(entries, shape=(len(columns), numbering.layout.size))
        return Matrix(rows, numbering.layout)

    def _agrees(self, control: Floats) -> bool:
        """The products rely on how elements number their dofs, so they are checked once."""
        size = len(self._backend.read(self._state))
        state, costate = np.random.default_rng(self._comm.rank).normal(size=(2, size))
        matrix = self._residual.at(y=state, u=control).matrix("u")
        if matrix is None:
            return False
        right, sizes = (
            matrix.transposed_dot(costate),
            matrix.absolute().transposed_dot(abs(costate)),
        )
        (products,) = self.products(control, state[None], [(np.arange(1), costate[None])])
        error = np.abs(products.gradient(np.ones((1, 1))) + right)
        nowhere = not anywhere(self._comm, sizes.any())  # Then there was nothing to compare.
        return not (nowhere or anywhere(self._comm, (error > _AGREES * sizes).any()))


class CellProducts(Products):
    """The products of ``images``, which are ``-T[c] @ y``, with ``fields``, which are z in cell c.

    Both have an axis each for the fields, a cell's dofs and the cells.
    """

    def __init__(self, images: Floats, fields: Floats) -> None:
        self._images, self._fields = images, fields

    def gradient(self, weights: Floats) -> Floats:
        sums = (weights @ _flat(self._fields)).reshape(self._images.shape)
        return np.asarray(np.einsum("eic,eic->c", self._images, sums))

    def along(self, directions: Any) -> Floats:
        images, fields, size = self._images, self._fields, directions.shape[1]
        changes = np.empty((directions.shape[0], len(images), len(fields)))
        for k, change in enumerate(changes):
            cells, values = _row(directions, k)
            if len(cells) > size / 3:  # Picking them out would cost more than it saves.
                left, right = images * np.bincount(cells, values, size), fields
            else:
                left, right = images.take(cells, axis=2) * values, fields.take(cells, axis=2)
            change[:] = _flat(left) @ _flat(right).T
        return changes

    def add_rows(self, matrix: Floats, weights: Any) -> None:
        entries = weights.indptr, weights.indices, weights.data
        _add_products(matrix, self._images, self._fields, *entries)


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
def _multiply(matrices: Floats, fields: Floats) -> Floats:
    """``matrices[:, :, c] @ fields[y, :, c]`` at the place ``[y, :, c]``."""
    size, _, cells = matrices.shape
    images = np.zeros(fields.shape)
    for y in range(len(fields)):
        for i in range(size):
            for j in range(size):
                for c in range(cells):
                    images[y, i, c] += matrices[i, j, c] * fields[y, j, c]
    return images


@kernel
def _add_products(
    matrix: Floats, ys: Floats, zs: Floats, indptr: Ints, indices: Ints, data: Floats
) -> None:
    """Add a CSC matrix times the products ``ys[y, :, c] @ zs[z, :, c]``, a row for each pair."""
    _, size, cells = ys.shape
    for first in range(0, cells, _STRIP):
        last = min(first + _STRIP, cells)
        product = np.empty(last - first)
        for pair in range(len(indptr) - 1):
            if indptr[pair] == indptr[pair + 1]:
                continue
            product[:] = 0.0
            for i in range(size):
                y, z = ys[pair // len(zs), i, first:last], zs[pair % len(zs), i, first:last]
                for c in range(len(product)):
                    product[c] += y[c] * z[c]
            for entry in range(indptr[pair], indptr[pair + 1]):
                row, weight = matrix[indices[entry], first:last], data[entry]
                for c in range(len(product)):
                    row[c] += weight * product[c]
