"""The derivatives of many readings under many experiments, as products of fields in each cell.

For an equation ``A(u) y = b``, the derivative of a reading by the control in cell c is
``-z @ T[c] @ y``. Here z is the sensor's adjoint, and T[c] is the derivative of that cell's element
matrix. One assembly of T serves all experiments, where otherwise each needs a matrix of its own.
The products for all pairs of y and z would fill the memory, so only their factors are kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse

from ...core.arrays import Floats
from ...core.compilation import compiling
from ...forms import blocks, dependence
from ...forms.backend import Backend, CellDofs, FormOptions
from ...handles import Form, Function
from ...linalg.entries import read_rows
from ...linalg.matrix import Matrix
from ...parallel.sharing import anywhere
from .cell_products import CellProducts, multiply
from .equation import Pairs, Products
from .residual import Residual

_AGREES = 1e-10  # With the derivative as it is otherwise assembled, against its terms in each cell.
# The forms that have agreed, by their mesh and their signature. Those of a sweep over frequencies
# differ only in a constant.
_AGREED: set[tuple[int, str]] = set()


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
        images = multiply(np.ascontiguousarray(elements), self._by_cell(states))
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
        self._kind = form.ufl_domains()[0].ufl_id(), form.signature()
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
        if not anywhere(self._comm, self._kind not in _AGREED):
            return True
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
        if nowhere or anywhere(self._comm, (error > _AGREES * sizes).any()):
            return False
        _AGREED.add(self._kind)
        return True
