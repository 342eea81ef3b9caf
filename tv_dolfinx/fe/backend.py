"""The `Backend` of DOLFINx."""

from __future__ import annotations

import itertools
from types import ModuleType

from mpi4py import MPI

import numpy as np
import ufl

from ..core.arrays import Floats, Ints, Mask
from ..errors import InputError
from ..forms import blocks
from ..forms.backend import CellDofs, FormOptions, require_real_double
from ..forms.blocks import BlockFunction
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
from ..parallel.sharing import shared_errors, total
from . import blocked, compat, facets, submeshes
from .blocked import CompiledBlocks, main_part
from .blocked import num_owned as num_owned
from .compat import fem
from .fields import field_labels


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


class Dolfinx:
    """See `Backend`."""

    ufl: ModuleType = ufl

    def space(self, function: Function, name: str) -> Space:
        require_real_double()
        if isinstance(function, BlockFunction):
            parts = [self.space(part, f"{name}[{i}]") for i, part in enumerate(function)]
            return blocked.block_space(function, parts, name)
        if not isinstance(function, fem.Function):
            raise InputError(
                f"{name} must be a dolfinx.fem.Function, not {type(function).__name__}."
            )
        space = function.function_space
        if len(space.component()):
            raise InputError(f"{name} must be a whole function, not a part: use collapse().")
        for dtype in (function.x.array.dtype, space.mesh.geometry.x.dtype):
            if dtype != np.float64:
                raise InputError(
                    f"{name} and its mesh must be real and in double precision (float64), "
                    f"not {dtype}."
                )
        return space

    def mesh(self, space: Space) -> Mesh:
        return main_part(space).mesh

    def comm(self, space: Space) -> MPI.Comm:
        return blocked.comm_of(space)

    def dimension(self, space: Space) -> int:
        return int(self.mesh(space).topology.dim)

    def coordinates(self, space: Space) -> Floats:
        first, *others = {id(p.mesh): p.mesh.geometry.x for p in blocks.spaces(space)}.values()
        return np.concatenate([first, *others]) if others else np.asarray(first)

    def is_dg0(self, space: Space) -> bool:
        return self.components(space) == 1 and ufl.TestFunction(space).ufl_shape == ()

    def components(self, space: Space) -> int:
        if not hasattr(space, "dofmap") or len(space.component()) or compat.is_real(space):
            return 0
        degree, size = space.ufl_element().degree, int(space.dofmap.bs)
        shapes = [(size,), ()] if size == 1 else [(size,)]
        plain = (
            ufl.TestFunction(space).ufl_shape in shapes and space.dofmap.dof_layout.num_dofs == 1
        )
        return size if plain and (degree() if callable(degree) else degree) == 0 else 0

    def sizes(self, space: Space) -> list[int]:
        return blocked.owned_sizes(space)

    def fields(self, space: Space) -> Ints:
        return field_labels(space)

    def new(self, like: Function) -> Function:
        if isinstance(like, BlockFunction):
            return like.like(map(self.new, like))
        return fem.Function(like.function_space, name=like.name)

    def constant(self, space: Space, value: float) -> Constant:
        return fem.Constant(self.mesh(space), np.float64(value))

    def read(self, function: Function) -> Floats:
        if not isinstance(function, BlockFunction):
            return np.array(function.x.array[: num_owned(function.function_space)])
        sizes = self.sizes(self.space(function, "function"))
        return np.concatenate([f.x.array[:n] for f, n in zip(function, sizes, strict=True)])

    def write(self, function: Function, values: Floats) -> None:
        if not isinstance(function, BlockFunction):
            function.x.array[: len(values)] = values
            function.x.scatter_forward()
            return
        space = self.space(function, "function")
        shares = np.split(values, np.cumsum(self.sizes(space))[:-1])
        for part, share in zip(function, shares, strict=True):
            copied = blocks.is_copied(self, part.function_space, space)
            self.write(part, space.comm.bcast(share) if copied else share)

    def data(self, terminal: Expression, space: Space) -> Floats:
        return np.asarray(terminal.x.array if hasattr(terminal, "x") else terminal.value)

    def aliases(self, terminal: Expression, function: Function) -> bool:
        pairs = itertools.product(blocks.parts(terminal), blocks.parts(function))
        return any(np.may_share_memory(first.x.array, second.x.array) for first, second in pairs)

    def imposes_degree(self, options: FormOptions) -> bool:
        return False  # FFCx takes the degree from the measure alone, and ignores such an option.

    def compile(self, form: Form, options: FormOptions) -> CompiledForm:
        if blocks.is_blocked(form) or len({i.ufl_domain() for i in form.integrals()}) > 1:
            return CompiledBlocks(blocks.pieces(self, form), lambda f: self._compile(f, options))
        return self._compile(form, options)

    def _compile(self, form: Form, options: FormOptions) -> CompiledForm:
        if compat.HAS_ENTITY_MAPS:
            submeshes.require_covered(form, options.entity_maps)
        for domain in form.ufl_domains()[:1]:
            warn_of_empty_tags(domain.ufl_cargo().comm, form, _marks)
        return compat.compile_form(form, options)

    def scalar(self, compiled: CompiledForm) -> float:
        if isinstance(compiled, CompiledBlocks):
            return sum(map(self.scalar, compiled.compiled))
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
                *map(self.dirichlet, blocked.by_part(bcs, scratch), scratch), strict=True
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
                if compat.storage(bc).dtype != np.float64:
                    raise InputError("The values in bcs must be real, with the dtype float64.")
                fixed[compat.cpp_object(bc).dof_indices()[0]] = True
        values[:] = 0.0
        compat.set_bcs(values, bcs)
        return fixed[: num_owned(space)], self.read(scratch)

    def facets(self, space: Space, weight: Expression | float | None) -> tuple[Ints, Floats]:
        msh, cells = space.mesh, facets.owned_cells(space)
        local = facets.cell_facets(msh)[cells]
        return facets.global_facets(msh)[local], facets.facet_measures(msh, cells, weight)

    def cell_dofs(self, space: Space, control: Space) -> CellDofs | None:
        element, shape = space.ufl_element(), ufl.TestFunction(space).ufl_shape
        lagrange = compat.family_name(element) in ("P", "Q", "Lagrange")
        if (
            not lagrange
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
        numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        nodes, broken_nodes = (
            numbers[compat.cell_dofs(space)[cells]],
            compat.cell_dofs(broken)[cells],
        )
        if nodes.shape != broken_nodes.shape:
            return None
        width = size * nodes.shape[1]
        dofs, broken_dofs = (
            (size * table[:, :, None] + np.arange(size)).reshape(-1, width)
            for table in (nodes, broken_nodes)
        )
        return CellDofs(dofs, broken, broken_dofs)

    def midpoints(self, space: Space) -> Floats:
        nodes = compat.cell_nodes(space.mesh)[facets.owned_cells(space)]
        return np.asarray(space.mesh.geometry.x[nodes].mean(axis=1))

    def node_numbers(self, space: Space) -> Ints:
        nodes = compat.cell_nodes(space.mesh)[facets.owned_cells(space)]
        return np.asarray(space.mesh.geometry.input_global_indices, dtype=np.int64)[nodes]


BACKEND = Dolfinx()
