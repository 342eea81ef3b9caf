"""The two sides of a linear PDE, assembled and kept up to date with the user's data."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from ..graph.arrays import Floats, Mask
from ..parallel.sharing import Layout, anywhere, require_finite, total
from ..forms import dependence
from ..forms.dependence import Watch
from ..forms.backend import Backend, FormOptions
from ..linalg.entries import Rows, read_rows
from ..linalg.ksp_options import Settings, options_in_database
from ..linalg.linear_solver import LinearSolver
from ..linalg.matrix import Matrix
from ..linalg.nullspace import NullSpace, orthonormal
from ..linalg.replicated import ReplicatedSolver, worth_replicating

_SERIAL_NUMBERS = itertools.count()


class Operator:
    """A bilinear form with its Dirichlet dofs eliminated, factorised. Collective throughout.

    Args:
        backend: The FEniCS stack.
        form: The bilinear form.
        state: A function in its space.
        fixed: The Dirichlet dofs.
        options: How to compile.
        petsc_options: For the KSP.
        prefix: Their prefix.
        nullspace: Functions, or a PETSc null space.
        near_nullspace: Likewise, for multigrid.
        configure_ksp: Called with the KSP before it is set up.

    Attributes:
        revision: The number of factorisations so far.
        users: The forward maps that share this operator and are not closed.
    """

    def __init__(
        self,
        backend: Backend,
        form: Any,
        state: Any,
        fixed: Mask,
        options: FormOptions,
        petsc_options: dict[str, Any] | None = None,
        prefix: str | None = None,
        nullspace: Any = None,
        near_nullspace: Any = None,
        configure_ksp: Callable[[Any], object] | None = None,
    ) -> None:
        self._backend, self.form, self.fixed = backend, form, fixed
        self._space = backend.space(state, "state")
        self._comm = backend.comm(self._space)
        self._compiled = backend.compile(form, options)
        self._watch = Watch(backend, self._space, [form])
        if anywhere(self._comm, configure_ksp is not None and not callable(configure_ksp)):
            raise InputError("configure_ksp must be a function that takes the PETSc.KSP.")
        if near_nullspace is not None:
            vectors = self._vectors(near_nullspace, "near_nullspace")
            near_nullspace = orthonormal(self._comm, vectors, "near_nullspace")
        prefix = prefix or self._comm.bcast(f"tv_dolfinx_{next(_SERIAL_NUMBERS)}_")
        found, any_found = options_in_database(self._comm, prefix)
        chosen = found | dict(petsc_options or {})
        self._settings = Settings(prefix, chosen, near_nullspace, configure_ksp)
        self._configured = any_found or anywhere(self._comm, chosen or configure_ksp)
        self._nullspace = None if nullspace is None else self._read(nullspace, options)
        self._solver: LinearSolver | ReplicatedSolver | None = None
        self._fixed_dofs = np.flatnonzero(fixed)
        self.revision, self.users, self._ready = 0, 0, False
        try:
            self.refresh()
        except BaseException:
            self.close()
            raise

    @property
    def solver(self) -> LinearSolver | ReplicatedSolver:
        assert self._solver is not None
        return self._solver

    def refresh(self) -> None:
        """Factorise, if the form's coefficients have changed."""
        if not self._ready or self._watch.stale():
            self.factorise(self._backend.matrix(self._compiled))
            self._watch.accept()

    def factorise(self, matrix: Any) -> None:
        """Take a newly assembled PETSc matrix, without Dirichlet conditions, and destroy it.

        The KSP stays the same object, and keeps its analysis of an unchanged sparsity pattern.
        """
        comm, self._ready = self._comm, False
        fixed = (self._fixed_dofs + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        matrix.zeroRowsColumns(fixed, diag=1.0)
        rows, block_size = read_rows(matrix), matrix.getBlockSize()
        matrix.destroy()
        require_finite(comm, rows.data, "The operator a")
        if self._nullspace is not None:
            rows = self._nullspace.pin(rows)
        if not self._configured:
            rows = _without_zeros(comm, rows)
        self._magnitudes = Matrix(abs(rows), Layout(comm, rows.shape[0]))
        if self._solver is None:
            self._solver = self._new_solver(rows, block_size)
        self._solver.factorise(rows)
        if self._nullspace is not None:
            self._nullspace.find_left(self._solver.solve_transposed)
        self._ready = True
        self.revision += 1

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()
        self._solver, self._ready = None, False

    def solve(self, block: Floats, transposed: bool = False) -> Floats:
        """Solve with zero Dirichlet data for each row of ``block``, which is overwritten."""
        solver = self.solver

        def solve(loads: Floats) -> Floats:
            loads[:, self._fixed_dofs] = 0.0
            if transposed:
                return np.stack([solver.solve_transposed(load) for load in loads])
            return solver.solve(loads)

        solutions = (
            solve(block)
            if self._nullspace is None
            else self._nullspace.solve(solve, block, transposed)
        )
        solutions[:, self._fixed_dofs] = 0.0
        return solutions

    def rounding(self, adjoint: Floats, state: Floats) -> float:
        """This rank's share of what rounding each entry can do to ``adjoint @ A @ state``."""
        return float(np.abs(adjoint) @ self._magnitudes.dot(np.abs(state))) * 2.0**-53

    def _new_solver(self, rows: Rows, block_size: int) -> LinearSolver | ReplicatedSolver:
        comm, settings = self._comm, self._settings
        mesh, dimension = self._backend.mesh(self._space), self._backend.dimension(self._space)
        if self._configured:
            return LinearSolver(comm, mesh, settings, dimension, block_size)
        if worth_replicating(comm, rows, dimension):
            return ReplicatedSolver(comm, settings.prefix, dimension)
        return LinearSolver(comm, mesh, Settings(settings.prefix), dimension)

    def _read(self, nullspace: Any, options: FormOptions) -> NullSpace:
        backend, vectors = self._backend, self._vectors(nullspace, "nullspace")
        compiled = backend.compile(mass_form(backend, self._space), options)
        mass = Matrix.consume(self._comm, backend.matrix(compiled), "The mass matrix")
        return NullSpace(self._comm, vectors, lambda block: mass.dot(block) * ~self.fixed)

    def _vectors(self, given: Any, name: str) -> Floats:
        """The user's functions or PETSc null space, one vector to a row."""
        backend, size = self._backend, len(self.fixed)
        if hasattr(given, "hasConstant"):
            vectors = [np.ones(size)] * given.hasConstant()
            vectors += [np.array(vector.array_r) for vector in given.getVecs()]
        else:
            functions = given if isinstance(given, list | tuple) else [given]
            if any(backend.space(z, name) != self._space for z in functions):
                raise InputError(f"{name} must hold functions in the state's space.")
            vectors = [backend.read(function) for function in functions]
        if anywhere(self._comm, not vectors or any(len(vector) != size for vector in vectors)):
            raise InputError(f"{name} must hold at least one vector, in the state's space.")
        block = np.stack(vectors)
        require_finite(self._comm, block, name)
        return block


class Source:
    """A linear form that is affine in the control: ``constant + matrix @ u``. Collective.

    Attributes:
        matrix: None if the form does not depend on the control.
        revision: The number of times that the matrix was assembled.
    """

    def __init__(self, backend: Backend, form: Any, control: Any, options: FormOptions, name: str):
        dependence.require_form(backend, form, 1, name)
        if dependence.degree(backend, form, [control]) > 1:
            raise InputError(
                f"{name} must be affine in the control, such as (u + f) * v * dx. "
                "It has a power, a product or a nonlinear function of the control."
            )
        self._backend, self._name = backend, f"The right-hand side {name}"
        space = backend.space(control, "control")
        self._comm = backend.comm(space)
        form = dependence.with_fixed_quadrature(backend, form, options)
        zero = backend.new(control)
        form = backend.ufl.replace(form, {control: zero})
        self._form = backend.compile(form, options)
        self._form_watch = Watch(backend, space, [form])
        coupling = dependence.derivative(backend, form, zero)
        self._coupling = None if coupling is None else backend.compile(coupling, options)
        self._watch = Watch(backend, space, [] if coupling is None else [coupling])
        self.matrix: Matrix | None = None
        self.revision = 0
        self.refresh()

    def refresh(self) -> None:
        if self._form_watch.stale():
            self.constant = self._backend.vector(self._form)
            require_finite(self._comm, self.constant, self._name)
            self._form_watch.accept()
        if self._coupling is not None and self._watch.stale():
            self.matrix = Matrix.consume(
                self._comm, self._backend.matrix(self._coupling), self._name
            )
            self._watch.accept()
            self.revision += 1


class Dirichlet:
    """The user's boundary conditions. Collective.

    Attributes:
        fixed: The constrained dofs.
        values: The boundary values there, and zero elsewhere.
    """

    def __init__(self, backend: Backend, bcs: Any, state: Any) -> None:
        self._backend, self._scratch = backend, backend.new(state)
        self._comm = backend.comm(backend.space(state, "state"))
        self.bcs = list(bcs) if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]
        self._actions: dict[Any, Any] = {}
        self.refresh()

    def refresh(self) -> None:
        self.fixed, self.values = self._backend.dirichlet(self.bcs, self._scratch)
        require_finite(self._comm, self.values, "The boundary data in bcs")

    def lifting(self, form: Any, options: FormOptions) -> Floats:
        """The bilinear ``form`` applied to the boundary values."""
        backend = self._backend
        if not anywhere(self._comm, self.values.any()):
            return np.zeros_like(self.values)
        if id(form) not in self._actions:
            action = backend.ufl.action(form, self._scratch)
            self._actions[id(form)] = backend.compile(action, options)
        backend.write(self._scratch, self.values)
        return backend.vector(self._actions[id(form)])


def _without_zeros(comm: MPI.Comm, rows: Rows) -> Rows:
    """Prune a matrix that stores many zeros, since a factorisation fills in around them too."""
    own = Layout(comm, rows.shape[0]).starts[comm.rank] + np.arange(rows.shape[0])
    kept = (rows.data != 0) | (rows.indices == np.repeat(own, np.diff(rows.indptr)))
    if total(comm, kept.sum() - 0.9 * len(kept)) >= 0:
        return rows
    indptr = np.concatenate([[0], np.cumsum(kept)])[rows.indptr]
    return Rows((rows.data[kept], rows.indices[kept], indptr), shape=rows.shape)


def mass_form(backend: Backend, space: Any) -> Any:
    ufl = backend.ufl
    measure = ufl.dx(domain=backend.mesh(space))
    return ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * measure
