"""Every difference between DOLFINx releases, chosen by what the library offers."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection
from typing import Any

from mpi4py import MPI  # noqa: F401 - The binary wheel needs MPI loaded before DOLFINx.

import basix
import dolfinx
import dolfinx.fem.petsc
import dolfinx.io
import numpy as np
import ufl

from ..core.arrays import Floats, Ints
from ..errors import InputError, InstallationError
from ..forms.backend import FormOptions
from ..handles import (
    CompiledForm,
    DirichletBC,
    EntityMaps,
    Expression,
    Form,
    Function,
    Integral,
    Mat,
    Mesh,
    MeshTags,
    Space,
)

# These modules differ from release to release, so their declared types cannot be relied on.
fem: Any = dolfinx.fem
io: Any = dolfinx.io
_geometry: Any = dolfinx.geometry
_mesh: Any = dolfinx.mesh
_la: Any = dolfinx.la
_basix: Any = basix


def _takes(function: Callable[..., Any], parameter: str) -> bool:
    return parameter in inspect.signature(function).parameters


# 0.8 has the keyword, but not yet the assembly over facets that came with `create_form`.
HAS_ENTITY_MAPS = _takes(fem.form, "entity_maps") and hasattr(fem.forms, "create_form")
ENTITY_MAPS_ARE_LISTS = hasattr(_mesh, "EntityMap")
HAS_BLOCKS = HAS_ENTITY_MAPS and hasattr(ufl, "extract_blocks")
_OPTIONS = "options" if _takes(fem.form, "jit_options") else "params"
_EVAL_TAKES_MESH = _takes(fem.Expression.eval, "mesh")
_ADD = (getattr(_la, "InsertMode", None) or _la.ScatterMode).add


def function_space(msh: Mesh, family: str, degree: int, shape: tuple[int, ...] = ()) -> Any:
    if hasattr(fem, "functionspace"):
        return fem.functionspace(msh, (family, degree, shape) if shape else (family, degree))
    if len(shape) == 1:
        return fem.VectorFunctionSpace(msh, (family, degree), dim=shape[0])
    if shape:
        return fem.TensorFunctionSpace(msh, (family, degree), shape=shape)
    return fem.FunctionSpace(msh, (family, degree))


def mesh_of(constant: Any) -> Mesh:
    domain = constant.ufl_domain()
    cargo = domain.ufl_cargo()
    return cargo if isinstance(cargo, _mesh.Mesh) else _mesh.Mesh(cargo, domain)


def compile_form(form: Form, options: FormOptions) -> CompiledForm:
    # DOLFINx writes into the dictionaries that it is given.
    keywords: dict[str, object] = {
        f"form_compiler_{_OPTIONS}": dict(options.form_compiler_options or {}),
        f"jit_{_OPTIONS}": dict(options.jit_options or {}),
    }
    if options.entity_maps:
        require_entity_maps(options.entity_maps)
        keywords["entity_maps"] = options.entity_maps
    if not HAS_BLOCKS and any(argument.part() is not None for argument in form.arguments()):
        # Such a compiler writes the part into a name in C.
        plain = {a: ufl.Argument(a.ufl_function_space(), a.number()) for a in form.arguments()}
        form = ufl.replace(form, plain)
    return fem.form(with_shared_tags(form), **keywords)


def entity_maps_usage() -> str:
    """How this release wants to be told of a submesh."""
    if ENTITY_MAPS_ARE_LISTS:
        return "entity_maps=[entity_map], with the map from create_submesh"
    return "entity_maps={submesh: cells}, with the submesh's cell, or -1, for each parent entity"


def require_entity_maps(entity_maps: EntityMaps) -> None:
    if not HAS_ENTITY_MAPS:
        raise InstallationError(
            f"entity_maps needs DOLFINx 0.9 or later; this is {dolfinx.__version__}."
        )
    if ENTITY_MAPS_ARE_LISTS:
        fits = isinstance(entity_maps, Collection) and all(
            hasattr(cpp_object(item), "sub_topology") for item in entity_maps
        )
    else:
        fits = isinstance(entity_maps, dict)
    if not fits:
        raise InputError(f"DOLFINx {dolfinx.__version__} takes {entity_maps_usage()}.")


def require_blocks(name: str) -> None:
    if not HAS_BLOCKS:
        raise InstallationError(
            f"A list of functions as {name} needs DOLFINx 0.9 or later, and real elements need "
            f"0.11; this is {dolfinx.__version__}. A mixed element works in any release."
        )


def is_real(space: Space) -> bool:
    """Whether the space has one value for the whole mesh."""
    return bool(getattr(space.ufl_element(), "is_real", False))


def family_name(element: Any) -> str:
    """The name of a UFL or Basix element's family."""
    return str(element.family_name if hasattr(element, "family_name") else element.family())


def with_shared_tags(form: Form) -> Form:
    """The form with the same subdomain data in all integrals of one type.

    Releases 0.6 to 0.9 assert that, even of a plain ``dx``; later ones read the first integral's.
    """
    tags: dict[str, Any] = {}
    for integral in form.integrals():
        kind, data = integral.integral_type(), integral.subdomain_data()
        tagged = data is not None and integral.subdomain_id() != "everywhere"
        if tagged and tags.setdefault(kind, data) is not data:
            raise InputError(
                f"The {kind} integrals of a form, or of m and a together, have different "
                "subdomain_data. DOLFINx takes one MeshTags object for them all."
            )
    return ufl.Form([_retagged(i, tags.get(i.integral_type())) for i in form.integrals()])


def _retagged(integral: Integral, data: Any) -> Integral:
    # `reconstruct` cannot take the data away.
    where = integral.integral_type(), integral.ufl_domain(), integral.subdomain_id()
    if data is None and integral.subdomain_data() is not None:
        return ufl.classes.Integral(integral.integrand(), *where, integral.metadata(), None)
    return integral.reconstruct(subdomain_data=data)


def assemble_vector(compiled: CompiledForm) -> Floats:
    """The owned entries of an assembled linear form."""
    vector = fem.assemble_vector(compiled)
    vector.scatter_reverse(_ADD)
    dofmap = compiled.function_spaces[0].dofmap
    return np.array(vector.array[: dofmap.index_map.size_local * dofmap.index_map_bs])


def assemble_matrix(compiled: CompiledForm, like: Mat | None = None) -> Mat:
    if like is None:
        matrix = fem.petsc.assemble_matrix(compiled)
    else:
        matrix = like.duplicate()
        fem.petsc.assemble_matrix(matrix, compiled)
    matrix.assemble()
    return matrix


def set_bcs(array: Floats, bcs: list[DirichletBC]) -> None:
    for bc in bcs:
        if hasattr(bc, "set"):
            bc.set(array)
        else:
            fem.set_bc(array, [bc])


def storage(item: Any) -> Floats:
    """The writable array behind a function, a constant or a Dirichlet condition."""
    if hasattr(cpp_object(item), "dof_indices"):
        item = cpp_object(item).value
    return np.asarray(item.x.array if hasattr(item, "x") else item.value)


def writable_copy(control: Function) -> Function:
    """A copy of a DG0 function that ``VTKFile`` takes. Older releases take no such vector."""
    if HAS_BLOCKS or not control.ufl_shape:
        return control.copy()
    linear = fem.Function(function_space(control.function_space.mesh, "DG", 1, control.ufl_shape))
    linear.interpolate(control)
    return linear


def cpp_object(wrapper: Any) -> Any:
    return getattr(wrapper, "_cpp_object", wrapper)


def _table(adjacency: Any, width: int) -> Ints:
    array = adjacency if isinstance(adjacency, np.ndarray) else adjacency.array
    return np.asarray(array).reshape(-1, width)


def global_numbers(index_map: Any) -> Ints:
    """The global number of each owned item, and then of each ghost."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts]).astype(np.int64)


def cell_dofs(space: Space) -> Ints:
    """The (blocked) dofs of each local cell, one cell to a row."""
    return _table(space.dofmap.list, space.dofmap.dof_layout.num_dofs)


def _only(owner: Any, name: str) -> Any:
    """``owner.<name>``, or in releases that have a list ``<name>s`` instead, its entry."""
    several = getattr(owner, f"{name}s", None)
    return getattr(owner, name) if several is None or callable(several) else several[0]


def coordinate_element(msh: Mesh) -> Any:
    return _only(msh.geometry, "cmap")


def cell_nodes(msh: Mesh) -> Ints:
    """The geometry nodes of each local cell, vertices first, one cell to a row."""
    dofmap = _only(msh.geometry, "dofmap")
    if isinstance(dofmap, np.ndarray):
        return dofmap
    return _table(dofmap, coordinate_element(msh).create_dof_layout().num_dofs)


def cell_type(msh: Mesh) -> Any:
    """The mesh's cell as a Basix cell type."""
    return getattr(_basix.CellType, _only(msh.topology, "cell_type").name)


def quadrature(cell: Any, degree: int) -> tuple[Floats, Floats]:
    points, weights = _basix.make_quadrature(cell, degree)
    return np.asarray(points), np.asarray(weights)


def evaluator(expression: Expression, points: Floats, msh: Mesh) -> Callable[[Ints], Floats]:
    """Evaluates a UFL expression at reference ``points``: (cell, point, component).

    A value that is not real is NaN.
    """
    compiled = fem.Expression(expression, np.ascontiguousarray(points))
    arguments = (msh,) if _EVAL_TAKES_MESH else ()

    def evaluate(cells: Ints) -> Floats:
        values = compiled.eval(*arguments, cells).reshape(len(cells), len(points), -1)
        if not np.iscomplexobj(values):
            return np.asarray(values)
        return np.where(np.abs(values.imag) > 1e-12 * np.abs(values.real), np.nan, values.real)

    return evaluate


def collision_candidates(
    msh: Mesh, cells: Ints, points: Floats, padding: float
) -> tuple[Ints, Ints]:
    """Pairs of a point and one of ``cells`` whose padded bounding box holds it."""
    build = getattr(_geometry, "bb_tree", _geometry.BoundingBoxTree)
    tree = build(msh, msh.topology.dim, entities=cells, padding=padding)
    collide = getattr(_geometry, "compute_collisions_points", None) or _geometry.compute_collisions
    hits = collide(tree, points)
    return np.repeat(np.arange(len(points)), np.diff(hits.offsets)), np.array(hits.array)


def facet_tags(msh: Mesh, facets: Ints, values: Any) -> MeshTags:
    return _mesh.meshtags(msh, msh.topology.dim - 1, facets.astype(np.int32), values)


def hull_distances(hulls: Floats, points: Floats) -> Floats:
    """The distance of each point from the convex hull of the matching set of nodes."""
    # DOLFINx's tolerances are absolute, so each cell is moved to the origin and to unit size.
    sizes = np.ptp(hulls, axis=1).max(axis=1) if len(hulls) else np.empty(0)
    distance, origin = _geometry.compute_distance_gjk, np.zeros((1, 3))
    scaled = (hulls - points[:, None]) / sizes[:, None, None]
    return sizes * np.array([np.linalg.norm(distance(origin, hull)) for hull in scaled])


def exterior_facets(topology: Any) -> Ints:
    """The owned boundary facets of a C++ topology."""
    return np.asarray(dolfinx.cpp.mesh.exterior_facet_indices(topology))


def to_submesh(entity_maps: EntityMaps, submesh: Mesh, entities: Ints) -> Ints:
    """The submesh's cell for each of its parent's entities, or -1; nothing if it is no submesh."""
    if isinstance(entity_maps, dict):
        for key, cells in entity_maps.items():
            if cpp_object(key) is submesh:
                return np.asarray(cells)[entities]
    else:
        for entity_map in map(cpp_object, entity_maps):
            if entity_map.sub_topology is submesh.topology:
                return np.asarray(entity_map.sub_topology_to_topology(entities, True))
    return entities[:0]
