"""The matrix of a PDE with its Dirichlet dofs eliminated, factorised."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...core.arrays import Floats, Mask
from ...errors import InputError
from ...forms import blocks, conjugates, pairs
from ...forms.backend import Backend, FormOptions
from ...forms.checksums import Checksums
from ...handles import KSP, Form, Function, Mat, Options, Space, Span
from ...linalg.entries import Rows, read_rows, with_diagonal
from ...linalg.ksp_options import KSPSettings, options_in_database
from ...linalg.linear_solver import LinearSolver
from ...linalg.matrix import Matrix
from ...linalg.nullspace import NullSpace, orthonormal
from ...linalg.replicated import ReplicatedSolver, worth_replicating
from ...linalg.solver_protocol import Solver
from ...parallel.sharing import Layout, anywhere, require_finite, total
from .. import inner_solves

_SERIAL_NUMBERS = itertools.count()


@dataclass(frozen=True)
class SolverOptions:
    """The user's keywords for the linear solver; see `LinearPDE`."""

    petsc_options: Options | None = None
    prefix: str | None = None
    nullspace: Span | None = None
    near_nullspace: Span | None = None
    configure_ksp: Callable[[KSP], object] | None = None


class Operator:
    """Solves with one assembled matrix after another. Collective throughout.

    Args:
        backend: The FEniCS stack.
        state: A function in the matrices' space.
        fixed: The Dirichlet dofs.
        options: How to compile.
        solver_options: How to solve.

    Attributes:
        magnitudes: The sizes of the matrix's entries.
        diagonal: Its diagonal.
        snes_options: Those of the user's options that are not for the KSP.
        num_solves: The right-hand sides solved for so far.
        is_ready: Whether the last factorisation has succeeded.
        revision: The number of factorisations so far.
        users: The forward maps that share this operator and are not closed.
        real_only: Whether its form holds only for a real state; see `forms.conjugates`.
    """

    real_only = False

    def __init__(
        self,
        backend: Backend,
        state: Function,
        fixed: Mask,
        options: FormOptions,
        solver_options: SolverOptions,
    ) -> None:
        self._backend, self.fixed = backend, fixed
        self._space = backend.space(state, "state")
        self.comm = backend.comm(self._space)
        nullspace, near_nullspace = solver_options.nullspace, solver_options.near_nullspace
        configure_ksp = solver_options.configure_ksp
        if anywhere(self.comm, configure_ksp is not None and not callable(configure_ksp)):
            raise InputError("configure_ksp must be a function that takes the PETSc.KSP.")
        if near_nullspace is not None:
            vectors = self._vectors(near_nullspace, "near_nullspace")
            near_nullspace = orthonormal(self.comm, vectors, "near_nullspace")
        prefix = solver_options.prefix or self.comm.bcast(f"tv_dolfinx_{next(_SERIAL_NUMBERS)}_")
        chosen = options_in_database(prefix) | dict(solver_options.petsc_options or {})
        for_snes = [name for name in chosen if name.startswith(("snes_", "npc_"))]
        self.snes_options = {name: chosen.pop(name) for name in for_snes}
        self._settings = KSPSettings(prefix, chosen, near_nullspace, configure_ksp)
        self._configured = anywhere(self.comm, self._settings.customised)
        self.nullspace = None if nullspace is None else self._read(nullspace, options)
        self._solver: Solver | None = None
        self._fixed_dofs = np.flatnonzero(fixed)
        self.revision, self.users, self.num_solves, self.is_ready = 0, 0, 0, False

    @property
    def solver(self) -> Solver:
        if self._solver is None:
            raise InputError("This PDE has no KSP before its first solve.")
        return self._solver

    def factorise(self, matrix: Mat) -> None:
        """Take a newly assembled PETSc matrix, without Dirichlet conditions, and destroy it.

        The KSP stays the same object, and keeps its analysis of an unchanged sparsity pattern.
        """
        comm, self.is_ready = self.comm, False
        start = matrix.getOwnershipRange()[0]
        # PETSc cannot set a diagonal that is not stored, as outside the cells of dx(1).
        matrix.zeroRowsColumns((self._fixed_dofs + start).astype(PETSc.IntType), diag=0.0)
        rows, block_size = read_rows(matrix), matrix.getBlockSize()
        matrix.destroy()
        rows = with_diagonal(rows, start, self._fixed_dofs, 1.0)
        require_finite(comm, rows.data, "The operator a")
        if self.nullspace is not None:
            rows = self.nullspace.pin(rows)
        if not self._configured:
            rows = _without_zeros(comm, rows)
        layout = Layout(comm, rows.shape[0])
        self.magnitudes = Matrix(abs(rows), layout)
        self.diagonal: Floats = rows.diagonal(start)
        if self._solver is None:
            self._solver = self._new_solver(rows, block_size)
        self._solver.factorise(rows)
        if self.nullspace is not None:
            self.nullspace.find_left(self._solver)
        self.is_ready = True
        self.revision += 1

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()
        self._solver, self.is_ready = None, False

    def solve(self, block: Floats, transposed: bool = False, rtol: float = 0.0) -> Floats:
        """Solve with zero Dirichlet data for each row of ``block``, which is overwritten.

        ``rtol`` is as for `Solver.solve`.
        """
        solver = self.solver
        self.num_solves += len(block)
        if not len(block):
            return block

        def solve(loads: Floats) -> Floats:
            loads[:, self._fixed_dofs] = 0.0
            return solver.solve(loads, transposed, rtol)

        solutions = (
            solve(block)
            if self.nullspace is None
            else self.nullspace.solve(solve, block, transposed)
        )
        solutions[:, self._fixed_dofs] = 0.0
        inner_solves.note(self, solutions)
        return solutions

    def require_admissible(self, states: Floats) -> None:
        """Refuse a block of states that are complex, if the form holds only for real ones."""
        if self.real_only:
            dofs = [pairs.to_dofs(self._backend, self._space, state) for state in states]
            if pairs.has_imaginary_part(self.comm, dofs):
                raise InputError(conjugates.SWAPPED)

    def multiply(self, vector: Floats, transposed: bool = False) -> Floats:
        return self.solver.multiply(vector, transposed)

    def rounding(self, adjoint: Floats, state: Floats) -> float:
        """How much rounding A's entries can change this rank's part of ``adjoint @ A @ state``."""
        return float(np.vdot(np.abs(adjoint), self.magnitudes.dot(np.abs(state)))) * 2.0**-53

    def _new_solver(self, rows: Rows, block_size: int) -> Solver:
        comm, settings = self.comm, self._settings
        mesh, dimension = self._backend.mesh(self._space), self._backend.dimension(self._space)
        if self._configured:
            return LinearSolver(comm, mesh, settings, dimension, block_size)
        if worth_replicating(comm, rows, dimension):
            return ReplicatedSolver(comm, settings.prefix, dimension)
        return LinearSolver(comm, mesh, KSPSettings(settings.prefix), dimension)

    def _read(self, nullspace: Span, options: FormOptions) -> NullSpace:
        backend, vectors = self._backend, self._vectors(nullspace, "nullspace")
        compiled = backend.compile(mass_form(backend, self._space), options)
        mass = Matrix.consume(self.comm, backend.matrix(compiled), "The mass matrix")
        return NullSpace(self.comm, vectors, lambda block: mass.dot(block) * ~self.fixed)

    def _vectors(self, given: Any, name: str) -> Floats:
        """The user's functions or PETSc null space, one vector to a row."""
        backend, size = self._backend, len(self.fixed)
        if hasattr(given, "hasConstant"):
            count = pairs.num_dofs(backend, self._space)
            dofs = [np.ones(count)] * given.hasConstant() + [v.array_r for v in given.getVecs()]
            vectors = [
                pairs.from_dofs(backend, self._space, own) for own in dofs if len(own) == count
            ]
        else:
            functions = given if isinstance(given, list | tuple) else [given]
            functions = [blocks.joined(z) for z in functions]
            if any(backend.space(z, name) != self._space for z in functions):
                blocked = isinstance(self._space, blocks.BlockSpace)
                how = ": each is a list, with a function for each part" if blocked else ""
                raise InputError(f"{name} must hold functions in the state's space{how}.")
            vectors = [backend.read(function) for function in functions]
        if anywhere(self.comm, not vectors or any(len(vector) != size for vector in vectors)):
            raise InputError(f"{name} must hold at least one vector, in the state's space.")
        block = np.stack(pairs.complex_span(backend, self._space, vectors))
        require_finite(self.comm, block, name)
        return block


class FormOperator(Operator):
    """The operator of a bilinear ``form``, which follows the form's coefficients."""

    def __init__(
        self,
        backend: Backend,
        form: Form,
        state: Function,
        fixed: Mask,
        options: FormOptions,
        solver_options: SolverOptions,
    ) -> None:
        self.form, self._compiled = form, backend.compile(form, options)
        super().__init__(backend, state, fixed, options, solver_options)
        self.checksums = Checksums(backend, self._space, [form])
        self.real_only = conjugates.is_real_only(form)
        try:
            self.refresh()
        except BaseException:
            self.close()
            raise

    def refresh(self) -> None:
        """Factorise, if the form's coefficients have changed."""
        if not self.is_ready or self.checksums.stale():
            self.factorise(self._backend.matrix(self._compiled))
            self.checksums.accept()


def _without_zeros(comm: MPI.Comm, rows: Rows) -> Rows:
    """Prune a matrix that stores many zeros, since a factorisation fills in around them too."""
    if total(comm, np.count_nonzero(rows.data) - 0.9 * len(rows.data)) >= 0:
        return rows
    own = Layout(comm, rows.shape[0]).starts[comm.rank] + np.arange(rows.shape[0])
    kept = (rows.data != 0) | (rows.indices == np.repeat(own, np.diff(rows.indptr)))
    indptr = np.concatenate([[0], np.cumsum(kept)])[rows.indptr]
    return Rows((rows.data[kept], rows.indices[kept], indptr), shape=rows.shape)


def mass_form(backend: Backend, space: Space) -> Form:
    """The L2 product; of each part over its own mesh."""
    ufl, (tests, trials) = backend.ufl, (blocks.arguments(backend, space, k) for k in (0, 1))
    terms = zip(trials, tests, map(backend.mesh, blocks.spaces(space)), strict=True)
    return blocks.summed(backend, (ufl.inner(w, v) * ufl.dx(domain=msh) for w, v, msh in terms))
