"""Assembling a form of one block, on one mesh, by the real numbers of `dofs`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ...core.arrays import Floats
from ...errors import InputError, MisfitError
from ...forms import pairs
from ...forms.backend import Backend
from ...forms.conjugates import REAL_ONLY
from ...handles import CompiledForm, Form
from ...parallel.sharing import anywhere, total
from .. import compat
from . import dofs, sesquilinear
from .real_problems import RealDomain

Compile = Callable[[Form], CompiledForm]
#: Marks, in its metadata, an integral of an equation whose test function holds real numbers only.
REAL_EQUATION = "tv_dolfinx_real_equation"


class Piece:
    """A real form. Collective, as are the methods."""

    def __init__(self, form: Form, compile_form: Compile) -> None:
        self._spaces = [argument.ufl_function_space() for argument in form.arguments()]
        self._comm = form.ufl_domains()[0].ufl_cargo().comm
        self._compile(form, compile_form)

    def scalar(self) -> float:
        return float(total(self._comm, compat.fem.assemble_scalar(self._compiled)))

    def vector(self) -> Floats:
        values, (space,) = self._vector(), self._spaces
        if not dofs.is_number(space):
            return values
        # The basis functions of a constant's stand-in add up to one.
        sums = total(self._comm, values.reshape(-1, space.dofmap.index_map_bs).sum(axis=0))
        return np.asarray(sums[: dofs.num_owned(space)])

    def entries(self) -> tuple[Any, Any, Any]:
        """The values, local rows and global columns of a matrix. Places may repeat."""
        matrix, (test, trial) = self._rows().tocoo(), self._spaces
        data, rows, columns = matrix.data, matrix.row, matrix.col
        if dofs.is_number(trial):
            columns = columns % trial.dofmap.index_map_bs
        if not dofs.is_number(test):
            return data, rows, columns
        own = data, rows % test.dofmap.index_map_bs, columns
        shares = self._comm.gather(own) or [[part[:0] for part in own]]
        data, rows, columns = map(np.concatenate, zip(*shares, strict=True))
        return data, rows, columns

    def _compile(self, form: Form, compile_form: Compile) -> None:
        self._compiled = compile_form(form)

    def _vector(self) -> Floats:
        return compat.assemble_vector(self._compiled)

    def _rows(self) -> Any:
        return _assembled_rows(self._compiled)


class ComplexPiece(Piece):
    """The real part of a complex form, for the basis functions and for i times them.

    For an equation, whose test function is conjugated, those are its real and imaginary parts.
    """

    def __init__(self, backend: Backend, form: Form, compile_form: Compile) -> None:
        self._domain = RealDomain(backend, form)
        super().__init__(self._domain.form, compile_form)

    def scalar(self) -> float:
        self._domain.update()
        value = complex(self._comm.allreduce(compat.fem.assemble_scalar(self._compiled)))
        if abs(value.imag) > pairs.IMAGINARY * abs(value.real):
            raise MisfitError(
                f"misfit is not real: its value is {value:.3g}. For complex functions, write "
                "inner(y - y_obs, y - y_obs) * dx, or take ufl.real of the integrand. The "
                "integral of a Constraint must be real too."
            )
        return value.real

    def _compile(self, form: Form, compile_form: Compile) -> None:
        self._is_real_equation = any(REAL_EQUATION in i.metadata() for i in form.integrals())
        form = type(form)([_unmarked(integral) for integral in form.integrals()])
        if not self._spaces:
            self._compiled = compile_form(form)
            return
        # Each part, with what an imaginary unit in its trial function multiplies it by.
        parts = zip(sesquilinear.real_part(form), (1j, -1j), strict=True)
        self._parts = [(compile_form(part), unit) for part, unit in parts if part.arguments()]

    def _vector(self) -> Floats:
        self._domain.update()
        (space,), ((compiled, _),) = self._spaces, self._parts
        values = compat.assemble_vector(compiled)
        if dofs.width(space) == 2:
            return pairs.as_pairs(values)
        self._require_real(values)
        return np.array(values.real)

    def _rows(self) -> Any:
        self._domain.update()
        test, trial = map(dofs.width, self._spaces)
        matrices = []
        for compiled, unit in self._parts:
            rows = _assembled_rows(compiled)
            if test == 1:
                self._require_real(rows.data)
            matrices.append(pairs.real_matrix([rows, unit * rows][:trial], paired_rows=test == 2))
        return sum(matrices[1:], matrices[0])

    def _require_real(self, entries: Any) -> None:
        imaginary = np.abs(entries.imag).max(initial=0.0)
        complex_here = imaginary > pairs.IMAGINARY * np.abs(entries.real).max(initial=0.0)
        if self._is_real_equation and anywhere(self._comm, complex_here):
            raise InputError(
                f"The equation of a piecewise constant state is complex. {pairs.REAL_CELLS}"
            )


def _unmarked(integral: Any) -> Any:
    marks = REAL_EQUATION, REAL_ONLY
    metadata = {key: value for key, value in integral.metadata().items() if key not in marks}
    return integral.reconstruct(metadata=metadata)


def _assembled_rows(compiled: CompiledForm) -> Any:
    matrix = compat.assemble_matrix(compiled)
    (indptr, indices, data), columns = matrix.getValuesCSR(), matrix.getSize()[1]
    matrix.destroy()
    return scipy.sparse.csr_matrix((data, indices, indptr), shape=(len(indptr) - 1, columns))
