"""What a FEniCS stack has to provide."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from ..core.arrays import Floats, Ints, Mask
from ..errors import InputError, InstallationError
from ..handles import (
    CompiledForm,
    Constant,
    DirichletBC,
    EntityMaps,
    Expression,
    Form,
    Function,
    Mat,
    Mesh,
    Options,
    Space,
)


@dataclass(frozen=True)
class FormOptions:
    """The user's keywords for compiling a form."""

    form_compiler_options: Options | None = None
    jit_options: Options | None = None
    entity_maps: EntityMaps | None = None


class CellDofs(NamedTuple):
    """The dofs of a space in some cells, with a row for each cell.

    Attributes:
        dofs: Their global indices.
        broken: A space of the same polynomials, but in which no two cells share a dof.
        broken_dofs: The local indices of the same dofs there.
    """

    dofs: Ints
    broken: Space
    broken_dofs: Ints


class CellGeometry(NamedTuple):
    """The shapes of some cells, with a row for each cell.

    Attributes:
        kind: Basix's name of their type, such as "triangle".
        vertices: The global numbers of the vertices, in the order of Basix's reference cell.
        nodes: Three coordinates for each node. The vertices come first, in the same order.
        shape_functions: For some points of the reference cell, the values of the nodes' shape
            functions and then their derivatives, by (derivative, point, node).
    """

    kind: str
    vertices: Ints
    nodes: Floats
    shape_functions: Callable[[Floats], Floats]


class DofPoints(NamedTuple):
    """Where the dofs of a space are, for those that this rank owns.

    Attributes:
        points: Three coordinates for each block of dofs.
        blocks: The block of each of the real numbers that `Backend.read` gives.
        components: The component of the function that each of those numbers is, or -1 for an
            imaginary part.
        by_cell: For the cell of each dof of the mesh's DG0 space, the global numbers of its blocks.
    """

    points: Floats
    blocks: Ints
    components: Ints
    by_cell: Ints


class Backend(Protocol):
    """Arrays hold the degrees of freedom that this rank owns. Most methods are collective.

    Functions, spaces and forms may be the blocked ones of `blocks`, if `space` accepts them.
    """

    @property
    def ufl(self) -> ModuleType:
        """The UFL that this stack's forms belong to."""

    @property
    def is_complex(self) -> bool:
        """Whether its forms are. `forms.pairs` says how the package then sees arrays."""

    def space(self, function: Function, name: str) -> Space:
        """The space of a user's function; an `InputError` about ``name`` if it is none."""

    def mesh(self, space: Space) -> Mesh: ...

    def comm(self, space: Space) -> MPI.Comm: ...

    def dimension(self, space: Space) -> int:
        """The topological dimension of the space's mesh."""

    def coordinates(self, space: Space) -> Floats:
        """The coordinates of the nodes of the space's mesh."""

    def is_dg0(self, space: Space) -> bool:
        """Whether this is a scalar, piecewise constant space."""

    def components(self, space: Space) -> int:
        """The values in each cell of a piecewise constant space that can be a control's, or 0."""

    def sizes(self, space: Space) -> list[int]:
        """How many real numbers this rank owns of each part."""

    def widths(self, space: Space) -> list[int]:
        """How many of those a dof of each part is."""

    def as_number(self, item: Any) -> bool:
        """Whether it is a constant that can be a control. If so, the other methods now take it."""

    def is_number(self, space: Space) -> bool:
        """Whether this is the space of such a constant."""

    def fields(self, space: Space) -> Ints:
        """For each owned dof, the number of its scalar field: a part, or a component of one."""

    def new(self, like: Function) -> Function:
        """A zero function with the space and the name of another."""

    def copy(self, like: Function, values: Floats) -> Function:
        """A function for the user, with these values. For a constant it is a constant."""

    def constant(self, space: Space, value: float) -> Constant:
        """A constant on the space's mesh, whose value is not compiled into forms."""

    def read(self, function: Function) -> Floats: ...

    def write(self, function: Function, values: Floats) -> None: ...

    def data(self, terminal: Expression, space: Space) -> Floats:
        """Numbers that change when a function or constant in a form on the space's mesh does."""

    def aliases(self, terminal: Expression, function: Function) -> bool:
        """Whether a coefficient of a form shares its values with ``function``, on this rank."""

    def imposes_degree(self, options: FormOptions) -> bool:
        """Whether the compiler is set to one quadrature degree for all integrals that name none."""

    def equation(self, form: Form) -> Form:
        """A user's linear or bilinear form, as the other methods expect an equation to be."""

    def compile(self, form: Form, options: FormOptions) -> CompiledForm: ...

    def scalar(self, compiled: CompiledForm) -> float: ...

    def vector(self, compiled: CompiledForm) -> Floats: ...

    def matrix(self, compiled: CompiledForm, like: Mat | None = None) -> Mat:
        """A new, assembled PETSc matrix. It may take its pattern from an earlier one, ``like``."""

    def reuses_patterns(self, compiled: CompiledForm) -> bool:
        """Whether `matrix` has any use for ``like``."""

    def dirichlet(self, bcs: list[DirichletBC], scratch: Function) -> tuple[Mask, Floats]:
        """Where ``bcs`` fix a function like ``scratch``, which may be overwritten, and to what."""

    def facets(self, space: Space, weight: Expression | float | None) -> tuple[Ints, Floats]:
        """The global index and the integral of ``weight`` for the facets of each DG0 dof's cell.

        The integral is negative where the weight is negative anywhere on the facet.
        """

    def cell_dofs(self, space: Space, control: Space) -> CellDofs | None:
        """For the cell of each DG0 dof of ``control``; None unless both are on one mesh.

        A stack may also answer None for any element that it does not know how to break.
        """

    def midpoints(self, space: Space) -> Floats:
        """Three coordinates for the cell of each DG0 dof."""

    def node_numbers(self, space: Space) -> Ints:
        """For the cell of each DG0 dof, the numbers that its nodes had in the mesh's input."""

    def cell_geometry(self, space: Space) -> CellGeometry:
        """The cell of each DG0 dof."""

    def cell_space(self, msh: Mesh, shape: tuple[int, ...]) -> Space:
        """The DG0 space on a mesh, of functions with that shape."""

    def function(self, space: Any, name: str) -> Function:
        """A zero function; an `InputError` about ``name`` unless it is given a whole space."""

    def is_nodal(self, space: Space) -> bool:
        """Whether the dofs are a scalar's or a vector's values at points, as Lagrange's are."""

    def dof_points(self, space: Space) -> DofPoints:
        """The points of a nodal space."""


def scalar_type() -> np.dtype[Any]:
    """PETSc's scalar type, which has to be in double precision."""
    from petsc4py import PETSc

    dtype = np.dtype(PETSc.ScalarType)
    if dtype not in (np.float64, np.complex128):
        raise InstallationError(
            f"PETSc is a single-precision build ({dtype}), but tv_dolfinx needs double precision "
            "(float64 or complex128)."
        )
    return dtype


def require_control_space(backend: Backend, space: Space, name: str) -> None:
    if not backend.is_dg0(space):
        found = space.ufl_element() if hasattr(space, "ufl_element") else type(space).__name__
        raise InputError(
            f"{name} must be scalar DG0 (piecewise constant), not {found}. "
            "control_space(mesh) gives such a space, and result.piecewise is in one."
        )
