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
from ..forms.backend import CellGeometry, DofPoints, FormOptions, scalar_type
from ..forms.blocks import BlockFunction
from ..forms.dual_graph import simplex_facet_measures
from ..forms.tags import warn_of_empty_tags
from ..handles import (
    CompiledForm,
    Constant,
    DirichletBC,
    Expression,
    Form,
    Function,
    Mat,
    Mesh,
    MeshTags,
    Space,
)
from ..parallel.sharing import shared_errors
from . import geometry


class Dolfin:
    """See `Backend`."""

    # Later builds of dolfin use a copy of UFL called ufl_legacy.
    ufl: ModuleType = sys.modules[type(dolfin.dx).__module__.partition(".")[0]]
    is_complex = False

    def space(self, function: Function, name: str) -> Space:
        scalar_type()
        if isinstance(function, BlockFunction):
            raise InstallationError(
                f"A list of functions as {name} needs DOLFINx 0.9 or later. With dolfin, the state "
                "may be on a mixed element, with real parts too, and the control is one function."
            )
        if not isinstance(function, dolfin.Function):
            raise InputError(f"{name} must be a dolfin.Function, not {type(function).__name__}.")
        if len(function.function_space().component()):
            raise InputError(f"{name} must be a whole function, not a part: use deepcopy=True.")
        return function.function_space()

    def mesh(self, space: Space) -> Mesh:
        return space.mesh()

    def comm(self, space: Space) -> MPI.Comm:
        comm: MPI.Comm = space.mesh().mpi_comm()
        return comm

    def dimension(self, space: Space) -> int:
        return int(space.mesh().topology().dim())

    def coordinates(self, space: Space) -> Floats:
        return np.asarray(space.mesh().coordinates())

    def is_dg0(self, space: Space) -> bool:
        if not isinstance(space, dolfin.FunctionSpace) or len(space.component()):
            return False
        element = space.ufl_element()
        return bool(
            element.value_shape() == () and element.degree() == 0 and element.family() != "Real"
        )

    def components(self, space: Space) -> int:
        return int(self.is_dg0(space))

    def sizes(self, space: Space) -> list[int]:
        first, last = space.dofmap().ownership_range()
        return [last - first]

    def fields(self, space: Space) -> Ints:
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
        return dolfin.Function(like.function_space(), name=like.name())

    def constant(self, space: Space, value: float) -> Constant:
        return dolfin.Constant(value)

    def read(self, function: Function) -> Floats:
        return np.asarray(function.vector().get_local())

    def write(self, function: Function, values: Floats) -> None:
        function.vector().set_local(values)
        function.vector().apply("insert")

    def data(self, terminal: Expression, space: Space) -> Floats:
        if isinstance(terminal, dolfin.Function):
            return self.read(terminal)
        if isinstance(terminal, dolfin.Constant):
            return np.asarray(terminal.values())
        msh = space.mesh()
        try:
            return np.asarray(terminal.compute_vertex_values(msh))
        except RuntimeError:  # An Expression cannot evaluate a function in ghost cells.
            owned = msh.cells()[: msh.topology().ghost_offset(msh.topology().dim())]
            return np.array([terminal(point) for point in msh.coordinates()[np.unique(owned)]])

    def aliases(self, terminal: Expression, function: Function) -> bool:
        return (
            isinstance(terminal, dolfin.Function)
            and terminal.vector().id() == function.vector().id()
        )

    def imposes_degree(self, options: FormOptions) -> bool:
        default = dolfin.parameters["form_compiler"]["quadrature_degree"]
        degree = (options.form_compiler_options or {}).get("quadrature_degree", default)
        return degree not in (None, -1, "auto")

    def compile(self, form: Form, options: FormOptions) -> CompiledForm:
        if options.entity_maps or options.jit_options:
            raise InputError("entity_maps and jit_options need DOLFINx; dolfin has neither.")
        for domain in form.ufl_domains()[:1]:
            warn_of_empty_tags(domain.ufl_cargo().mpi_comm(), form, _marks)
        # FEniCS 2019.1 finds the spaces only of its own test functions, and not of UFL's.
        spaces = [argument.ufl_function_space()._cpp_object for argument in form.arguments()]
        return dolfin.Form(
            form, form_compiler_parameters=options.form_compiler_options, function_spaces=spaces
        )

    def scalar(self, compiled: CompiledForm) -> float:
        return float(dolfin.assemble(compiled))

    def vector(self, compiled: CompiledForm) -> Floats:
        return np.asarray(dolfin.assemble(compiled).get_local())

    def matrix(self, compiled: CompiledForm, like: Mat | None = None) -> Mat:
        tensor = dolfin.PETScMatrix(compiled.mesh().mpi_comm())
        dolfin.assemble(compiled, tensor=tensor, keep_diagonal=_is_square(compiled))
        return tensor.mat()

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
            self.write(scratch, np.full(scratch.vector().local_size(), before))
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
        return [1]

    def as_number(self, item: object) -> bool:
        return False

    def is_number(self, space: Space) -> bool:
        return False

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
        """The cell of each owned dof."""
        first, last = space.dofmap().ownership_range()
        # A rank may own the dof of a ghost cell, and dolfin lists ghost cells only when asked.
        cells = list(range(len(space.mesh().cells())))
        dofs = np.asarray(space.dofmap().entity_dofs(space.mesh(), self.dimension(space), cells))
        return np.argsort(dofs)[: last - first]

    def _points(self, msh: Mesh) -> Floats:
        return np.pad(msh.coordinates(), ((0, 0), (0, 3 - msh.geometry().dim())))


def _marks(msh: Mesh, kind: str, tags: MeshTags, tag: int) -> bool:
    """Whether this rank has an entity with a tag that an integral of some type runs over."""
    if not kind.endswith("_facet"):
        return bool((tags.array() == tag).any())
    msh.init(msh.topology().dim() - 1, msh.topology().dim())
    facets = (dolfin.Facet(msh, int(index)) for index in np.flatnonzero(tags.array() == tag))
    return any(f.exterior() == (kind == "exterior_facet") for f in facets if not f.is_ghost())


def _is_square(compiled: CompiledForm) -> bool:
    return bool(compiled.function_space(0).id() == compiled.function_space(1).id())


BACKEND = Dolfin()
