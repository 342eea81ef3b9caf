"""What a FEniCS stack has to provide."""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np

from ..errors import InputError, InstallationError
from ..graph.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class FormOptions:
    """The user's keywords for compiling a form."""

    form_compiler_options: dict[str, Any] | None = None
    jit_options: dict[str, Any] | None = None
    entity_maps: Any = None


class Backend(Protocol):
    """Arrays hold the degrees of freedom that this rank owns. Most methods are collective."""

    @property
    def ufl(self) -> ModuleType:
        """The UFL that this stack's forms belong to."""

    def space(self, function: Any, name: str) -> Any:
        """The space of a user's function; an `InputError` about ``name`` if it is none."""

    def mesh(self, space: Any) -> Any: ...

    def comm(self, space: Any) -> MPI.Comm: ...

    def dimension(self, space: Any) -> int:
        """The topological dimension of the space's mesh."""

    def coordinates(self, space: Any) -> Floats:
        """The coordinates of the nodes of the space's mesh."""

    def is_dg0(self, space: Any) -> bool:
        """Whether this is a scalar, piecewise constant space."""

    def new(self, like: Any) -> Any:
        """A zero function with the space and the name of another."""

    def constant(self, space: Any, value: float) -> Any:
        """A constant on the space's mesh, whose value is not compiled into forms."""

    def read(self, function: Any) -> Floats: ...

    def write(self, function: Any, values: Floats) -> None: ...

    def data(self, terminal: Any, space: Any) -> Floats:
        """Numbers that change when a function or constant in a form on the space's mesh does."""

    def aliases(self, terminal: Any, function: Any) -> bool:
        """Whether a coefficient of a form shares its values with ``function``, on this rank."""

    def compile(self, form: Any, options: FormOptions) -> Any: ...

    def scalar(self, compiled: Any) -> float: ...

    def vector(self, compiled: Any) -> Floats: ...

    def matrix(self, compiled: Any) -> Any:
        """A new, assembled PETSc matrix."""

    def dirichlet(self, bcs: list[Any], scratch: Any) -> tuple[Mask, Floats]:
        """Where ``bcs`` fix a function like ``scratch``, which may be overwritten, and to what."""

    def facets(self, space: Any, weight: Any) -> tuple[Ints, Floats]:
        """The global index and the integral of ``weight`` for the facets of each DG0 dof's cell.

        The integral is negative where the weight is not positive.
        """

    def midpoints(self, space: Any) -> Floats:
        """Three coordinates for the cell of each DG0 dof."""

    def node_numbers(self, space: Any) -> Ints:
        """For the cell of each DG0 dof, the numbers that its nodes had in the mesh's input."""


def require_real_double() -> None:
    from petsc4py import PETSc

    dtype = np.dtype(PETSc.ScalarType)
    if dtype != np.float64:
        kind = "complex" if dtype.kind == "c" else "single-precision"
        raise InstallationError(
            f"PETSc is a {kind} build ({dtype}), but tv_dolfinx needs real double precision "
            "(float64). In the official image, run `source dolfinx-real-mode`."
        )


def require_control(backend: Backend, control: Any, name: str = "control") -> Any:
    """The space of a scalar DG0 function."""
    space = backend.space(control, name)
    require_control_space(backend, space, name)
    return space


def require_control_space(backend: Backend, space: Any, name: str) -> None:
    if not backend.is_dg0(space):
        found = space.ufl_element() if hasattr(space, "ufl_element") else type(space).__name__
        raise InputError(
            f"{name} must be scalar DG0 (piecewise constant), not {found}. "
            "control_space(mesh) gives such a space."
        )
