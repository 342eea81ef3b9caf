"""The instruments that measurements are made of: expressions at points, integrals and matrices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import ufl

from ...core.arrays import Floats, Mask
from ...errors import InputError
from ...forms import dependence
from ...forms.backend import FormOptions
from ...forms.checksums import Checksums
from ...forms.pairs import real_matrix
from ...forms.quadrature import with_fixed_quadrature
from ...handles import CompiledForm, Expression, Form, Function, Mesh, Space
from ...interface import validation
from ...misfits.readings import require_same
from ...misfits.sensing import Instrument, Sampled
from ...parallel.sharing import Layout, anywhere, differs, shared_errors
from .. import compat
from ..backend import dofs
from ..backend.facets import is_quadrature
from ..backend.implementation import BACKEND
from . import sampling
from .given_matrix import GivenMatrix


def read_points(points: Any, gdim: int) -> tuple[Floats, Mask]:
    """Three coordinates for each point, and whether any of them is masked."""
    array, mask = validation.masked_array(points, "points")
    if array.ndim == 1 and gdim == 1:
        array, mask = array[:, None], mask[:, None]
    if array.ndim != 2 or array.shape[1] not in (gdim, 3) or not len(array):
        raise InputError(
            f"points must have shape (n, {gdim}) or (n, 3) with n >= 1, not {array.shape}."
        )
    return np.pad(array, ((0, 0), (0, 3 - array.shape[1]))), np.asarray(mask.any(axis=1))


def measured_functions(items: Sequence[Expression | Form], state: Any, name: str) -> list[Function]:
    """The functions of ``state`` that are in some forms or expressions; all of them by default."""
    found = {id(f): f for item in items for f in ufl.algorithms.extract_coefficients(item)}
    if state is None:
        state = list(found.values())
    given = state if isinstance(state, list | tuple) else [state]
    for function in given:
        if isinstance(function, compat.fem.Function) and len(function.function_space.component()):
            raise InputError(
                f"{name} has a view of the state in it, from y.sub(i) or y.split(), which cannot "
                "be differentiated. Use ufl.split(y) or y[i]."
            )
        BACKEND.space(function, "state")
    functions = list({id(f): f for f in given if id(f) in found}.values())
    if not functions:
        raise InputError(f"{name} does not contain the state.")
    return functions


def at_points(expression: Expression, functions: list[Function], points: Floats) -> list[Sampled]:
    """Each function's part in an expression at points, of which NaN gives zero. Collective."""
    msh, plain = functions[0].function_space.mesh, expression is functions[0]
    _require_point_values(expression, msh)
    dependence.require_scalars(BACKEND, expression, "expression")
    require_same(msh.comm, points, "points")
    scratch, checksums = [BACKEND.new(function) for function in functions], None
    mine, cells = sampling.locate(msh, points)
    evaluate: sampling.Evaluator
    if plain:
        evaluate = partial(sampling.function_values, scratch[0], points[mine], cells)
    else:
        for index in np.ndindex(expression.ufl_shape):
            entry = expression[index] if index else expression
            _require_linear(entry * ufl.dx(domain=msh), functions, "expression")
        private = ufl.replace(expression, dict(zip(functions, scratch, strict=True)))
        evaluate = sampling.expression_evaluator(private, msh, points[mine], cells)
        checksums = partial(
            Checksums, BACKEND, functions[0].function_space, [expression], functions
        )
    width = int(np.prod(expression.ufl_shape))
    rows = (mine[:, None] * width + np.arange(width)).ravel()
    placing = scipy.sparse.identity(len(points) * width, format="csc")[:, rows]

    def assemble(function: Function) -> Any:
        return _real_rows(
            function,
            lambda unit: placing @ sampling.sampling_rows(function, cells, width, evaluate, unit),
        )

    return [
        Sampled(
            f, Instrument(_layout(f), partial(assemble, own), checksums() if checksums else None)
        )
        for f, own in zip(functions, scratch, strict=True)
    ]


def integrals(forms: list[Form], functions: list[Function], options: FormOptions) -> list[Sampled]:
    """Each function's part in some functionals. Collective."""
    for form in forms:
        _require_linear(form, functions, "Each form")
    if BACKEND.is_complex:  # The backend assembles real parts.
        forms = [part for form in forms for part in (form, -1j * form)]
    pieces = [
        (k, with_fixed_quadrature(BACKEND, piece, options))
        for k, form in enumerate(forms)
        for piece in dependence.by_mesh(BACKEND, form)
    ]

    def source(function: Function) -> Sampled:
        space, layout = function.function_space, _layout(function)
        loads = [(k, dependence.derivative(BACKEND, piece, function)) for k, piece in pieces]
        compiled = [
            (k, BACKEND.compile(_retagged(load, space.mesh), options))
            for k, load in loads
            if load is not None
        ]
        assemble = partial(_assembled, compiled, len(forms), layout)
        return Sampled(
            function, Instrument(layout, assemble, Checksums(BACKEND, space, forms, functions))
        )

    return [source(function) for function in functions]


def from_matrix(matrix: Any, function: Function) -> Sampled:
    """The user's matrix, of which each rank has the columns of its own dofs. Collective."""
    space = BACKEND.space(function, "state")
    layout = Layout(space.mesh.comm, dofs.num_dofs(space))
    given = GivenMatrix(matrix, space)
    counts: set[int] = set()

    def assemble() -> Any:
        rows = _own_columns(given, space, layout)
        if counts - {rows.shape[0]}:
            raise InputError("matrix has been given another number of rows. Measure it anew.")
        counts.add(rows.shape[0])
        return _real_rows(function, lambda unit: rows if unit == 1 else unit * rows)

    return Sampled(function, Instrument(_layout(function), assemble, given))


def _own_columns(given: GivenMatrix, space: Space, layout: Layout) -> Any:
    """The rank's own share of the matrix as it is now, with a column for each global dof."""
    comm, first = layout.comm, layout.starts[layout.comm.rank]
    with shared_errors(comm):
        rows = given.read()
        if rows.ndim != 2 or not rows.shape[0]:
            raise InputError(f"matrix must have rows and columns, not the shape {rows.shape}.")
    rows = scipy.sparse.csr_matrix(rows)
    if _is_real(space) and not anywhere(comm, rows.shape[1] != layout.size):
        require_same(comm, rows, "matrix")
        rows = rows[:, first : first + layout.local_size]
    with shared_errors(comm):
        if _is_real(space) and rows.shape[1] != layout.local_size:
            raise InputError(
                f"matrix must have a column for each of the state's {layout.size} components, "
                f"not {rows.shape[1]}."
            )
        if rows.shape[1] != layout.local_size:
            raise InputError(
                "matrix must have a column for each degree of freedom that the rank owns, without "
                f"ghosts: {layout.local_size} on rank {comm.rank}, not {rows.shape[1]}."
            )
    if differs(comm, rows.shape[0]):
        raise InputError("matrix must have all its rows on every rank, and that rank's columns.")
    return _with_global_columns(rows, layout)


def _real_rows(function: Function, rows: Callable[[complex], Any]) -> Any:
    """An instrument's matrix, given what it reads of the basis functions times a unit."""
    if not BACKEND.is_complex:
        return rows(1.0)
    units = [1.0, 1j][: dofs.width(function.function_space)]
    return real_matrix([rows(unit) for unit in units], paired_rows=True)


def _layout(function: Function) -> Layout:
    return Layout(function.function_space.mesh.comm, dofs.num_owned(function.function_space))


def _is_real(space: Space) -> bool:
    """Whether the whole mesh has one dof, or one block of them, whose numbering is then fixed."""
    return bool(space.dofmap.index_map.size_global == 1)


def _with_global_columns(rows: Any, layout: Layout) -> Any:
    csr = rows.data, rows.indices + layout.starts[layout.comm.rank], rows.indptr
    return scipy.sparse.csr_matrix(csr, shape=(rows.shape[0], layout.size))


def _assembled(loads: list[tuple[int, CompiledForm]], count: int, layout: Layout) -> Any:
    rows = [scipy.sparse.csr_matrix((1, layout.local_size))] * count
    for k, load in loads:
        rows[k] = rows[k] + scipy.sparse.csr_matrix(BACKEND.vector(load)[None])
    return _with_global_columns(scipy.sparse.vstack(rows, format="csr"), layout)


def _retagged(form: Form, msh: Mesh) -> Form:
    """A form over one tag with that tag called 1, so that many electrodes compile only once."""
    integral, *others = form.integrals()
    tags, tag = integral.subdomain_data(), integral.subdomain_id()
    kind = integral.integral_type()
    if others or not hasattr(tags, "indices") or integral.ufl_domain() != msh.ufl_domain():
        return form
    if tag == "everywhere" or np.size(tag) > 1 or kind not in ("cell", "exterior_facet"):
        return form
    found = tags.indices[tags.values == np.ravel(tag)[0]]
    if tags.dim != msh.topology.dim - (kind != "cell"):
        return form
    if kind != "cell":
        msh.topology.create_connectivity(tags.dim, msh.topology.dim)
        found = np.intersect1d(found, compat.exterior_facets(compat.cpp_object(msh.topology)))
    if not anywhere(msh.comm, len(found)):  # The warning has to name the user's tag.
        return form
    ones = np.ones(len(found), dtype=np.int32)
    own = compat.dolfinx.mesh.meshtags(msh, tags.dim, found.astype(np.int32), ones)
    return ufl.Form([integral.reconstruct(subdomain_id=1, subdomain_data=own)])


def _require_point_values(expression: Expression, msh: Mesh) -> None:
    classes = ufl.classes
    if list(ufl.domain.extract_domains(expression)) != [msh.ufl_domain()]:
        raise InputError("expression must be on one mesh. Add measurements on several with +.")
    for node in ufl.corealg.traversal.unique_pre_traversal(expression):
        if isinstance(node, classes.Coefficient) and is_quadrature(node.ufl_element()):
            name = "y is" if node is expression else "expression has a function"
            raise InputError(f"{name} in a quadrature space, which has no values at other points.")
        if isinstance(node, classes.Argument | classes.Restricted | classes.GeometricFacetQuantity):
            raise InputError(
                "expression must be made of functions, constants and the position, but has a "
                f"{type(node).__name__} in it. For a normal flux, measure the vector and multiply "
                "it by an array of normals."
            )


def _require_linear(form: Form, functions: list[Function], name: str) -> None:
    hint = " If some of its functions are data, name the others with state=." * (len(functions) > 1)
    if dependence.degree(BACKEND, form, functions) > 1:
        raise InputError(f"{name} must be linear in the state.{hint}")
    known: dict[int, bool] = {}

    def vanishes(node: Expression) -> bool:
        """Whether it is zero when the functions are."""
        if id(node) not in known:
            parts, kind = list(map(vanishes, node.ufl_operands)), node._ufl_class_.__name__
            if not parts:
                known[id(node)] = kind == "Zero" or any(node is function for function in functions)
            elif kind in ("Sum", "ListTensor", "Conditional"):
                known[id(node)] = all(parts[kind == "Conditional" :])
            else:
                known[id(node)] = any(parts) if kind == "Product" else parts[0]
        return known[id(node)]

    expanded = ufl.algorithms.expand_derivatives(form)
    if not all(vanishes(integral.integrand()) for integral in expanded.integrals()):
        raise InputError(
            f"{name} must be linear in the state, but has a term without it. Subtract that term "
            "from the values instead."
        )
