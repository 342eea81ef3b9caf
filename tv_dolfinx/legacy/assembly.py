"""Compiling and assembling the forms of dolfin, which may have a block for each control."""

from __future__ import annotations

from typing import Any

import dolfin
import numpy as np
import scipy.sparse

from ..core.arrays import Floats
from ..errors import InputError
from ..forms import blocks
from ..forms.backend import Backend, FormOptions
from ..forms.block_forms import BlockedForm
from ..forms.tags import warn_of_empty_tags
from ..handles import Form, Mat, Mesh, MeshTags, Space
from ..linalg.entries import read_rows
from ..parallel.numbering import Numbering
from . import dofs


class PlainForm:
    """A compiled form in one block. Collective, as are the methods."""

    def __init__(self, backend: Backend, form: Form, options: FormOptions) -> None:
        if options.entity_maps or options.jit_options:
            raise InputError("entity_maps and jit_options need DOLFINx; dolfin has neither.")
        for domain in form.ufl_domains()[:1]:
            warn_of_empty_tags(domain.ufl_cargo().mpi_comm(), form, _marks)
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        if blocks.is_blocked(form):  # FFC knows nothing of parts.
            plain = map(backend.ufl.Argument, spaces, range(len(spaces)))
            form = backend.ufl.replace(form, dict(zip(form.arguments(), plain, strict=True)))
        # FEniCS 2019.1 finds the spaces only of its own test functions, and not of UFL's.
        self._compiled = dolfin.Form(
            form,
            form_compiler_parameters=options.form_compiler_options,
            function_spaces=[space._cpp_object for space in spaces],
        )
        self._spaces = spaces
        is_square = len(spaces) == 2 and spaces[0].id() == spaces[1].id()
        # For a real space dolfin fails to keep the diagonal on the ranks that own no dof.
        self._keeps_diagonal = is_square and not dofs.is_number(spaces[0])

    def scalar(self) -> float:
        return float(dolfin.assemble(self._compiled))

    def vector(self) -> Floats:
        return dofs.owned(self._spaces[0], dolfin.assemble(self._compiled))

    def matrix(self) -> Mat:
        tensor = dolfin.PETScMatrix(self._compiled.mesh().mpi_comm())
        dolfin.assemble(self._compiled, tensor=tensor, keep_diagonal=self._keeps_diagonal)
        return tensor.mat()

    def entries(self) -> tuple[Any, Any, Any]:
        matrix = self.matrix()
        rows, test = read_rows(matrix), self._spaces[0]
        matrix.destroy()
        if dofs.is_number(test):
            shares = test.mesh().mpi_comm().allgather(rows)
            rows = scipy.sparse.vstack(shares, format="csr")[: dofs.num_owned(test)]
        rows = rows.tocoo()
        return rows.data, rows.row, rows.col


class CompiledBlocks(BlockedForm):
    """See `BlockedForm`."""

    def __init__(self, backend: Backend, form: Form, options: FormOptions) -> None:
        self._backend = backend
        pieces = blocks.pieces(backend, form)
        super().__init__(pieces, lambda piece: PlainForm(backend, piece, options))

    def _numbering(self, space: Space) -> Numbering:
        return Numbering(self._backend.comm(space), self._backend.sizes(space))

    def _block_size(self, space: Space) -> int:
        return 1


def compile_form(backend: Backend, form: Form, options: FormOptions) -> PlainForm | CompiledBlocks:
    """See `Backend.compile`."""
    has_number = any(dofs.is_number(a.ufl_function_space()) for a in form.arguments())
    kind = CompiledBlocks if has_number or blocks.is_blocked(form) else PlainForm
    return kind(backend, form, options)


def _marks(msh: Mesh, kind: str, tags: MeshTags, tag: int) -> bool:
    """Whether this rank has an entity with a tag that an integral of some type runs over."""
    if not kind.endswith("_facet"):
        return bool((tags.array() == tag).any())
    msh.init(msh.topology().dim() - 1, msh.topology().dim())
    facets = (dolfin.Facet(msh, int(index)) for index in np.flatnonzero(tags.array() == tag))
    return any(f.exterior() == (kind == "exterior_facet") for f in facets if not f.is_ghost())
