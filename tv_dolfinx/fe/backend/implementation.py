"""The `Backend` of DOLFINx."""

from __future__ import annotations

import itertools
from functools import partial
from types import ModuleType
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from ufl.algorithms import comparison_checker

from ...core.arrays import Floats, Ints, Mask
from ...errors import InputError
from ...forms import blocks, conjugates, rewriting
from ...forms.backend import CellDofs, CellGeometry, DofPoints, FormOptions, scalar_type
from ...forms.blocks import BlockFunction
from ...forms.pairs import REAL_CELLS, has_imaginary_part
from ...forms.tags import warn_of_empty_tags
from ...handles import (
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
from ...linalg.scalars import IS_COMPLEX
from ...parallel.sharing import anywhere, shared_errors, total
from .. import compat
from ..compat import fem
from . import block_assembly, dofs, facets, geometry, sesquilinear, submeshes
from .block_assembly import CompiledBlocks, main_part
from .fields import field_labels
from .single_assembly import REAL_EQUATION, ComplexPiece, Piece
from .stand_ins import without_stand_ins


def _marks(msh: Mesh, kind: str, tags: MeshTags, tag: int) -> bool:
    """Whether this rank owns an entity with a tag that an integral of some type runs over."""
    if isinstance(tags, list | tuple):
        return any(number == tag and len(entities) for number, entities in tags)
    found, topology = tags.indices[tags.values == tag], msh.topology
    if kind not in ("cell", "exterior_facet", "interior_facet"):
        return bool(len(found))
    dim = topology.dim - (kind != "cell")
    if tags.dim != dim:
        raise InputError(
            f"A measure over entities of dimension {dim} has subdomain_data for those of "
            f"dimension {tags.dim}. Give dx the tags of cells, and ds and dS those of facets."
        )
    if kind == "cell":
        return bool(len(found))
    topology.create_connectivity(dim, topology.dim)
    found = found[found < topology.index_map(dim).size_local]
    exterior = np.isin(found, compat.exterior_facets(topology))
    return bool((exterior == (kind == "exterior_facet")).any())


def _require_real_comparisons(form: Form) -> None:
    try:
        comparison_checker.do_comparison_check(form)
    except comparison_checker.ComplexComparisonError:
        raise InputError(
            "A form compares numbers of the complex type, which have no order. Compare their real "
            "parts, as in ufl.real(u) > 0 or ufl.max_value(ufl.real(u), 0)."
        ) from None


class Dolfinx:
    """See `Backend`."""

    ufl: ModuleType = ufl
    is_complex = IS_COMPLEX

    def space(self, function: Function, name: str) -> Space:
        scalar = scalar_type()
        if isinstance(function, BlockFunction):
            parts = [self.space(part, f"{name}[{i}]") for i, part in enumerate(function)]
            return block_assembly.block_space(function, parts, name)
        space = dofs.space_of(function)
        if space is None:
            raise InputError(
                f"{name} must be a dolfinx.fem.Function, not {type(function).__name__}."
            )
        if len(space.component()):
            raise InputError(f"{name} must be a whole function, not a part: use collapse().")
        found = compat.storage(function).dtype, space.mesh.geometry.x.dtype
        if found != (scalar, np.float64):
            kind = "complex, as PETSc is," if self.is_complex else "real"
            raise InputError(
                f"{name} must be {kind} and in double precision ({scalar}), on a mesh of float64, "
                f"not {found[0]} on {found[1]}."
            )
        return space

    def mesh(self, space: Space) -> Mesh:
        return main_part(space).mesh

    def comm(self, space: Space) -> MPI.Comm:
        return block_assembly.comm_of(space)

    def dimension(self, space: Space) -> int:
        return int(self.mesh(space).topology.dim)

    def coordinates(self, space: Space) -> Floats:
        first, *others = {id(p.mesh): p.mesh.geometry.x for p in blocks.spaces(space)}.values()
        return np.concatenate([first, *others]) if others else np.asarray(first)

    def is_dg0(self, space: Space) -> bool:
        return self.components(space) == 1 and ufl.TestFunction(space).ufl_shape == ()

    def components(self, space: Space) -> int:
        return dofs.components(space)

    def sizes(self, space: Space) -> list[int]:
        return block_assembly.owned_sizes(space)

    def widths(self, space: Space) -> list[int]:
        return [dofs.width(part) for part in blocks.spaces(space)]

    def as_number(self, item: Any) -> bool:
        return isinstance(item, fem.Constant) and dofs.number_space(item) is not None

    def is_number(self, space: Space) -> bool:
        return dofs.is_number(space)

    def fields(self, space: Space) -> Ints:
        return field_labels(space)

    def new(self, like: Function) -> Function:
        if isinstance(like, BlockFunction):
            return like.like(map(self.new, like))
        return dofs.private_function(dofs.space_of(like), getattr(like, "name", "constant"))

    def copy(self, like: Function, values: Floats) -> Function:
        function = self._blank(like)
        self.write(function, values)
        return function

    def _blank(self, like: Function) -> Function:
        if isinstance(like, BlockFunction):
            return like.like(map(self._blank, like))
        if not isinstance(like, fem.Constant):
            return fem.Function(like.function_space, name=like.name)
        constant = fem.Constant(compat.mesh_of(like), np.zeros_like(like.value))
        dofs.number_space(constant)
        return constant

    def constant(self, space: Space, value: float) -> Constant:
        return fem.Constant(self.mesh(space), scalar_type().type(value))

    def read(self, function: Function) -> Floats:
        if self.is_complex:
            self._require_real_where_needed(function)
        if not isinstance(function, BlockFunction):
            return dofs.read(function)
        sizes = self.sizes(self.space(function, "function"))
        return np.concatenate([dofs.read(f)[:n] for f, n in zip(function, sizes, strict=True)])

    def _require_real_where_needed(self, function: Function) -> None:
        """Refuse imaginary parts that `read` would drop. Collective."""
        for part in blocks.parts(function):
            if dofs.width(dofs.space_of(part)) == 2:
                continue
            comm = self.comm(self.space(function, "function"))
            if has_imaginary_part(comm, [dofs.storage(part)]):
                name = f"The function {part.name!r}" if hasattr(part, "name") else "A constant"
                raise InputError(f"{name} has imaginary parts. {REAL_CELLS}")

    def write(self, function: Function, values: Floats) -> None:
        if not isinstance(function, BlockFunction):
            dofs.write(function, values)
            return
        space = self.space(function, "function")
        shares = np.split(values, np.cumsum(self.sizes(space))[:-1])
        for part, share in zip(function, shares, strict=True):
            copied = blocks.is_copied(self, dofs.space_of(part), space)
            self.write(part, space.comm.bcast(share) if copied else share)

    def data(self, terminal: Expression, space: Space) -> Floats:
        return np.asarray(terminal.x.array if hasattr(terminal, "x") else terminal.value)

    def aliases(self, terminal: Expression, function: Function) -> bool:
        pairs = itertools.product(blocks.parts(terminal), blocks.parts(function))
        return any(np.may_share_memory(compat.storage(a), compat.storage(b)) for a, b in pairs)

    def imposes_degree(self, options: FormOptions) -> bool:
        return False  # FFCx takes the degree from the measure alone, and ignores such an option.

    def equation(self, form: Form) -> Form:
        if not self.is_complex:
            return form
        integrals = []
        for piece in blocks.pieces(self, conjugates.without_swapped_terms(self, form)):
            real = dofs.width(piece.arguments()[0].ufl_function_space()) == 1
            mark = {REAL_EQUATION: True} if real else {}
            own = sesquilinear.with_conjugate_test(piece).integrals()
            integrals += [i.reconstruct(metadata=i.metadata() | mark) for i in own]
        return ufl.Form(integrals)

    def compile(self, form: Form, options: FormOptions) -> CompiledForm:
        compile_form = partial(self._compile, options=options)
        if self.is_complex:
            pieces = blocks.pieces(self, rewriting.with_powers_as_products(self, form))
            return CompiledBlocks(pieces, lambda piece: ComplexPiece(self, piece, compile_form))
        has_number = any(dofs.is_number(a.ufl_function_space()) for a in form.arguments())
        if (
            has_number
            or blocks.is_blocked(form)
            or len({i.ufl_domain().ufl_id() for i in form.integrals()}) > 1
        ):
            return CompiledBlocks(
                blocks.pieces(self, form), lambda piece: Piece(piece, compile_form)
            )
        return compile_form(form)

    def _compile(self, form: Form, options: FormOptions) -> CompiledForm:
        form = without_stand_ins(form)
        if self.is_complex:
            _require_real_comparisons(form)
            form = rewriting.without_orderings(self, form)
        if compat.HAS_ENTITY_MAPS:
            submeshes.require_covered(form, options.entity_maps)
        for domain in form.ufl_domains()[:1]:
            warn_of_empty_tags(domain.ufl_cargo().comm, form, _marks)
        return compat.compile_form(form, options)

    def scalar(self, compiled: CompiledForm) -> float:
        if isinstance(compiled, CompiledBlocks):
            return compiled.scalar()
        return float(total(compiled.mesh.comm, fem.assemble_scalar(compiled)))

    def vector(self, compiled: CompiledForm) -> Floats:
        if isinstance(compiled, CompiledBlocks):
            return compiled.vector()
        return compat.assemble_vector(compiled)

    def matrix(self, compiled: CompiledForm, like: Mat | None = None) -> Mat:
        if isinstance(compiled, CompiledBlocks):
            return compiled.matrix()
        return compat.assemble_matrix(compiled, like)

    def reuses_patterns(self, compiled: CompiledForm) -> bool:
        return not isinstance(compiled, CompiledBlocks)

    def dirichlet(self, bcs: list[DirichletBC], scratch: Function) -> tuple[Mask, Floats]:
        if isinstance(scratch, BlockFunction):
            masks, data = zip(
                *map(self.dirichlet, block_assembly.by_part(bcs, scratch), scratch), strict=True
            )
            return np.concatenate(masks), np.concatenate(data)
        space = scratch.function_space
        fixed, values = np.zeros(len(scratch.x.array), dtype=np.bool_), scratch.x.array
        with shared_errors(space.mesh.comm):
            for bc in bcs:
                if not hasattr(compat.cpp_object(bc), "dof_indices"):
                    raise InputError(f"bcs must hold DirichletBC objects, not {type(bc).__name__}.")
                if not compat.cpp_object(space).contains(compat.cpp_object(bc.function_space)):
                    raise InputError("bcs must be conditions on the state's space or a part of it.")
                if compat.storage(bc).dtype != values.dtype:
                    kind = "complex" if self.is_complex else "real"
                    raise InputError(
                        f"The values in bcs must be {kind}, with the dtype {values.dtype}."
                    )
                fixed[compat.cpp_object(bc).dof_indices()[0]] = True
        values[:] = 0.0
        compat.set_bcs(values, bcs)
        if (
            dofs.width(space) == 1
            and self.is_complex
            and anywhere(space.mesh.comm, values.imag.any())
        ):
            raise InputError(f"The values in bcs are complex. {REAL_CELLS}")
        return np.repeat(fixed[: dofs.num_dofs(space)], dofs.width(space)), self.read(scratch)

    def facets(self, space: Space, weight: Expression | float | None) -> tuple[Ints, Floats]:
        msh, cells = space.mesh, facets.owned_cells(space)
        local = facets.cell_facets(msh)[cells]
        return facets.global_facets(msh)[local], facets.facet_measures(msh, cells, weight)

    def cell_dofs(self, space: Space, control: Space) -> CellDofs | None:
        element, shape = space.ufl_element(), ufl.TestFunction(space).ufl_shape
        lagrange = compat.family_name(element) in ("P", "Q", "Lagrange")
        if (
            not lagrange
            or self.is_complex
            or compat.is_real(space)
            or len(shape) > 1
            or space.mesh is not control.mesh
        ):
            return None
        degree = element.degree() if callable(element.degree) else element.degree
        broken, cells = (
            compat.function_space(space.mesh, "DG", degree, shape),
            facets.owned_cells(control),
        )
        index_map, size = space.dofmap.index_map, space.dofmap.bs
        numbers = compat.global_numbers(index_map)
        nodes, broken_nodes = (
            numbers[compat.cell_dofs(space)[cells]],
            compat.cell_dofs(broken)[cells],
        )
        if nodes.shape != broken_nodes.shape:
            return None
        width = size * nodes.shape[1]
        own_dofs, broken_dofs = (
            (size * table[:, :, None] + np.arange(size)).reshape(-1, width)
            for table in (nodes, broken_nodes)
        )
        return CellDofs(own_dofs, broken, broken_dofs)

    def midpoints(self, space: Space) -> Floats:
        nodes = compat.cell_nodes(space.mesh)[facets.owned_cells(space)]
        return np.asarray(space.mesh.geometry.x[nodes].mean(axis=1))

    def node_numbers(self, space: Space) -> Ints:
        nodes = compat.cell_nodes(space.mesh)[facets.owned_cells(space)]
        return np.asarray(space.mesh.geometry.input_global_indices, dtype=np.int64)[nodes]

    def cell_geometry(self, space: Space) -> CellGeometry:
        return geometry.cell_geometry(space)

    def cell_space(self, msh: Mesh, shape: tuple[int, ...]) -> Space:
        return compat.function_space(msh, "DG", 0, shape)

    def function(self, space: Any, name: str) -> Function:
        if not hasattr(space, "dofmap") or len(space.component()):
            raise InputError(f"{name} must be a whole function space, not {type(space).__name__}.")
        return fem.Function(space)

    def is_nodal(self, space: Space) -> bool:
        return geometry.is_nodal(space)

    def dof_points(self, space: Space) -> DofPoints:
        return geometry.dof_points(space)


BACKEND = Dolfinx()
