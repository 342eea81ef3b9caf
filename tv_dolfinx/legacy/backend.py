"""The `Backend` of FEniCS 2019."""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

from mpi4py import MPI

import dolfin
import numpy as np

from ..core.arrays import Floats, Ints, Mask
from ..errors import InputError, InstallationError
from ..forms import blocks
from ..forms.backend import CellGeometry, DofPoints, FormOptions, scalar_type
from ..forms.blocks import BlockFunction, BlockSpace, Controls
from ..forms.dual_graph import simplex_facet_measures
from ..handles import (
    CompiledForm,
    Constant,
    DirichletBC,
    Expression,
    Form,
    Function,
    Mat,
    Mesh,
    Space,
)
from ..parallel.sharing import shared_errors
from . import dofs, geometry
from .assembly import compile_form


class Dolfin:
    """See `Backend`."""

    # Later builds of dolfin use a copy of UFL called ufl_legacy.
    ufl: ModuleType = sys.modules[type(dolfin.dx).__module__.partition(".")[0]]
    is_complex = False

    def space(self, function: Function, name: str) -> Space:
        scalar_type()
        if isinstance(function, Controls):
            blocks.require_distinct(function, name)
            parts = [self.space(part, f"{name}[{k}]") for k, part in enumerate(function)]
            return BlockSpace(tuple(parts), function.comm)
        if isinstance(function, BlockFunction):
            raise InstallationError(
                f"A list of functions as {name} needs DOLFINx 0.9 or later. With dolfin, the state "
                "may be on a mixed element, with real parts too."
            )
        space = dofs.space_of(function)
        if space is None:
            advice = ' For an unknown number, take one in FunctionSpace(mesh, "R", 0).'
            raise InputError(
                f"{name} must be a dolfin.Function, not {type(function).__name__}."
                + (advice if isinstance(function, dolfin.Constant) else "")
            )
        if len(space.component()):
            raise InputError(f"{name} must be a whole function, not a part: use deepcopy=True.")
        return space

    def mesh(self, space: Space) -> Mesh:
        meshes = [part.mesh() for part in blocks.spaces(space)]
        return max(meshes, key=lambda msh: msh.topology().dim())

    def comm(self, space: Space) -> MPI.Comm:
        comm: MPI.Comm = space.comm if isinstance(space, BlockSpace) else space.mesh().mpi_comm()
        return comm

    def dimension(self, space: Space) -> int:
        return int(self.mesh(space).topology().dim())

    def coordinates(self, space: Space) -> Floats:
        if isinstance(space, BlockSpace):
            return np.concatenate([self._points(part.mesh()) for part in space.parts])
        return np.asarray(space.mesh().coordinates())

    def is_dg0(self, space: Space) -> bool:
        return self.components(space) == 1 and space.ufl_element().value_shape() == ()

    def components(self, space: Space) -> int:
        return dofs.components(space)

    def sizes(self, space: Space) -> list[int]:
        is_root = self.comm(space).rank == 0
        return [
            dofs.num_owned(part) if is_root or not blocks.is_copied(self, part, space) else 0
            for part in blocks.spaces(space)
        ]

    def fields(self, space: Space) -> Ints:
        if self.is_number(space):
            return np.arange(dofs.num_owned(space))
        first, last = space.dofmap().ownership_range()
        labels, waiting, count = np.zeros(last - first, dtype=np.int64), [space], 0
        while waiting:
            part = waiting.pop()
            waiting += [part.sub(index) for index in range(part.num_sub_spaces())]
            if not part.num_sub_spaces():
                labels[np.array(part.dofmap().dofs(), dtype=np.int64) - first] = count
                count += 1
        return labels

    def new(self, like: Function) -> Function:
        if isinstance(like, BlockFunction):
            return like.like(map(self.new, like))
        return dolfin.Function(dofs.space_of(like), name=like.name())

    def constant(self, space: Space, value: float) -> Constant:
        return dofs.constant_on(self.mesh(space), value)

    def read(self, function: Function) -> Floats:
        if not isinstance(function, BlockFunction):
            return dofs.read(function)
        shares = zip(function, self.sizes(self.space(function, "function")), strict=True)
        return np.concatenate([dofs.read(part)[:size] for part, size in shares])

    def write(self, function: Function, values: Floats) -> None:
        if not isinstance(function, BlockFunction):
            dofs.write(function, values)
            return
        whole = self.space(function, "function")
        ends = np.cumsum(self.sizes(whole))
        for part, space, share in zip(function, whole.parts, np.split(values, ends), strict=False):
            is_copy = blocks.is_copied(self, space, whole)
            dofs.write(part, whole.comm.bcast(share) if is_copy else share)

    def data(self, terminal: Expression, space: Space) -> Floats:
        if isinstance(terminal, dolfin.Function):
            return np.asarray(terminal.vector().get_local())
        if isinstance(terminal, dolfin.Constant):
            return np.asarray(terminal.values())
        msh = self.mesh(space)
        try:
            return np.asarray(terminal.compute_vertex_values(msh))
        except RuntimeError:  # An Expression cannot evaluate a function in ghost cells.
            owned = msh.cells()[: msh.topology().ghost_offset(msh.topology().dim())]
            return np.array([terminal(point) for point in msh.coordinates()[np.unique(owned)]])

    def aliases(self, terminal: Expression, function: Function) -> bool:
        def vectors(item: Expression) -> set[int]:
            return {p.vector().id() for p in blocks.parts(item) if isinstance(p, dolfin.Function)}

        return not vectors(terminal).isdisjoint(vectors(function))

    def imposes_degree(self, options: FormOptions) -> bool:
        default = dolfin.parameters["form_compiler"]["quadrature_degree"]
        degree = (options.form_compiler_options or {}).get("quadrature_degree", default)
        return degree not in (None, -1, "auto")

    def compile(self, form: Form, options: FormOptions) -> CompiledForm:
        return compile_form(self, form, options)

    def scalar(self, compiled: CompiledForm) -> float:
        return float(compiled.scalar())

    def vector(self, compiled: CompiledForm) -> Floats:
        return np.asarray(compiled.vector())

    def matrix(self, compiled: CompiledForm, like: Mat | None = None) -> Mat:
        return compiled.matrix()

    def reuses_patterns(self, compiled: CompiledForm) -> bool:
        return False

    def dirichlet(self, bcs: list[DirichletBC], scratch: Function) -> tuple[Mask, Floats]:
        space = scratch.function_space()
        with shared_errors(self.comm(space)):
            for bc in bcs:
                if not isinstance(bc, dolfin.DirichletBC):
                    raise InputError(f"bcs must hold DirichletBC objects, not {type(bc).__name__}.")
                if not space._cpp_object.contains(bc.function_space()):
                    raise InputError("bcs must be conditions on the state's space or a part of it.")
        # A fixed dof ends up the same whatever it was before.
        outcomes = []
        for before in (1.0, 0.0):
            self.write(scratch, np.full(dofs.num_owned(space), before))
            for bc in bcs:
                bc.apply(scratch.vector())
            outcomes.append(self.read(scratch))
        return outcomes[0] == outcomes[1], outcomes[1]

    def facets(self, space: Space, weight: Expression | float | None) -> tuple[Ints, Floats]:
        msh, tdim = space.mesh(), self.dimension(space)
        if not (weight is None or isinstance(weight, float)):
            raise InputError(
                "weight must be a number with dolfin; a weight function needs DOLFINx."
            )
        if not msh.ufl_cell().is_simplex() or msh.geometry().degree() != 1:
            raise InputError("tv_dolfinx.legacy needs a mesh of straight simplices.")
        msh.init(tdim - 1)
        msh.init_global(tdim - 1)
        cells = self._cells(space)
        local = np.asarray(msh.topology()(tdim, tdim - 1)()).reshape(-1, tdim + 1)[cells]
        indices = np.asarray(msh.topology().global_indices(tdim - 1), dtype=np.int64)[local]
        return indices, (weight or 1.0) * simplex_facet_measures(
            self._points(msh), msh.cells()[cells]
        )

    def widths(self, space: Space) -> list[int]:
        return [1] * len(blocks.spaces(space))

    def as_number(self, item: object) -> bool:
        return dofs.is_number(dofs.space_of(item))

    def is_number(self, space: Space) -> bool:
        return dofs.is_number(space)

    def copy(self, like: Function, values: Floats) -> Function:
        function = self.new(like)
        self.write(function, values)
        return function

    def equation(self, form: Form) -> Form:
        return form

    def cell_dofs(self, space: Space, control: Space) -> None:
        return None

    def midpoints(self, space: Space) -> Floats:
        msh = space.mesh()
        return np.asarray(self._points(msh)[msh.cells()[self._cells(space)]].mean(axis=1))

    def node_numbers(self, space: Space) -> Ints:
        msh = space.mesh()
        numbers = np.asarray(msh.topology().global_indices(0), dtype=np.int64)
        return np.asarray(numbers[msh.cells()[self._cells(space)]])

    def cell_geometry(self, space: Space) -> CellGeometry:
        msh = space.mesh()
        nodes = self._points(msh)[msh.cells()[self._cells(space)]]
        kind = msh.ufl_cell().cellname()
        return CellGeometry(kind, self.node_numbers(space), nodes, geometry.shape_functions)

    def cell_space(self, msh: Mesh, shape: tuple[int, ...]) -> Space:
        if shape:
            return dolfin.VectorFunctionSpace(msh, "DG", 0, dim=shape[0])
        return dolfin.FunctionSpace(msh, "DG", 0)

    def function(self, space: Any, name: str) -> Function:
        if not isinstance(space, dolfin.FunctionSpace) or len(space.component()):
            raise InputError(f"{name} must be a whole function space, not {type(space).__name__}.")
        return dolfin.Function(space)

    def is_nodal(self, space: Space) -> bool:
        return geometry.is_nodal(space)

    def dof_points(self, space: Space) -> DofPoints:
        return geometry.dof_points(space, self._cells(self.cell_space(space.mesh(), ())))

    def _cells(self, space: Space) -> Ints:
        """The cell of each owned dof, or block of dofs."""
        # A rank may own the dof of a ghost cell, and dolfin lists ghost cells only when asked.
        cells, size = list(range(len(space.mesh().cells()))), self.components(space)
        found = space.dofmap().entity_dofs(space.mesh(), self.dimension(space), cells)
        table = np.asarray(found, dtype=np.int64).reshape(-1, size)
        if (table != table[:, :1] // size * size + np.arange(size)).any():
            raise InputError(
                "The components of a vector control must be numbered cell by cell. Leave "
                'parameters["reorder_dofs_serial"] true while its space is made.'
            )
        return np.argsort(table[:, 0])[: dofs.num_owned(space) // size]

    def _points(self, msh: Mesh) -> Floats:
        return np.pad(msh.coordinates(), ((0, 0), (0, 3 - msh.geometry().dim())))


BACKEND = Dolfin()
