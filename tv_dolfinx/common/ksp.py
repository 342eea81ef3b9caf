"""A PETSc KSP whose solves are either accurate to rounding or an error."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..errors import SingularOperatorError, SolverError
from ..graph.arrays import Floats
from ..solvers.parallel import anywhere, require_finite
from .lifetime import Holdings

_ROUNDING = 4e-15  # The backward error that refinement aims at,
_ACCEPTABLE = 1e-12  # and the one that it must reach.
_SINGULAR = (
    "The operator a is singular{}. Pass the Dirichlet conditions as bcs=[...], or, for a pure "
    "Neumann problem, its null space as nullspace=[...]."
)


class LinearSolver:
    """Takes over a matrix and prepares to solve with it. Collective, as are the methods.

    Args:
        comm: The matrix's communicator.
        mesh: The owner of ``comm``.
        matrix: An assembled PETSc matrix.
        options: The user's PETSc options.
        prefix: Their prefix.
        dimension: The mesh's topological dimension, which decides the default ordering.

    Attributes:
        ksp: The KSP.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        mesh: Any,
        matrix: Any,
        options: dict[str, Any],
        prefix: str,
        dimension: int,
    ) -> None:
        self._comm, self._holdings = comm, Holdings(self, comm, mesh)
        self._matrix = self._holdings.keep(matrix)
        self._x, self._b = map(self._holdings.keep, matrix.createVecs())
        self.ksp = self._holdings.keep(PETSc.KSP().create(matrix.comm))
        self._direct = False
        try:
            self._examine()
            self._set_up(options, prefix, dimension)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._holdings.destroy()

    def solve(self, block: Floats) -> Floats:
        """Solve for each row of ``block``."""
        if len(block) == 1 or not self._direct:
            return np.stack([self._solve(row, False) for row in block])
        block, solutions = np.ascontiguousarray(block), np.empty(block.shape)
        with ExitStack() as cleanup, self._checked():
            loads = self._sparse(block, cleanup) or self._dense(block, cleanup)
            self.ksp.getPC().getFactorMatrix().matSolve(loads, self._dense(solutions, cleanup))
        return solutions

    def solve_transposed(self, load: Floats) -> Floats:
        return self._solve(load, not self._symmetric)

    def _dense(self, block: Floats, cleanup: ExitStack) -> Any:
        sizes = (self._matrix.getSizes()[0], (PETSc.DECIDE, len(block)))
        columns = PETSc.Mat().createDense(sizes, array=block.T, comm=self._matrix.comm)
        cleanup.callback(columns.destroy)
        return columns

    def _sparse(self, block: Floats, cleanup: ExitStack) -> Any:
        """Mostly empty loads in the form for which serial MUMPS skips most of its first sweep."""
        if self._comm.size > 1 or self.ksp.getPC().getFactorSolverType() != "mumps":
            return None
        places, width = np.flatnonzero(block != 0), block.shape[1]
        if not 0 < len(places) < block.size / 4:
            return None
        indptr = np.searchsorted(places, width * np.arange(len(block) + 1))
        csr = indptr.astype(PETSc.IntType), (places % width).astype(PETSc.IntType)
        rows = PETSc.Mat().createAIJ(
            block.shape, csr=(*csr, block.take(places)), comm=self._matrix.comm
        )
        cleanup.callback(rows.destroy)
        columns = PETSc.Mat().createTranspose(rows)
        cleanup.callback(columns.destroy)
        cleanup.callback(self.ksp.getPC().getFactorMatrix().setMumpsIcntl, 20, 0)  # Dense again.
        return columns

    def _examine(self) -> None:
        """Find out what the entries show: the sizes of the rows, symmetry, plain singularity."""
        indptr, indices, data = self._matrix.getValuesCSR()
        require_finite(self._comm, data, "The operator a")
        shape = (len(indptr) - 1, self._matrix.getSize()[1])
        sizes = scipy.sparse.csr_matrix((np.abs(data), indices, indptr), shape=shape).sum(axis=1)
        self._row_sizes = np.asarray(sizes).ravel()
        del indptr, indices, data
        if anywhere(self._comm, (self._row_sizes == 0).any()):
            raise SingularOperatorError(_SINGULAR.format(": some of its rows are zero"))
        if self._norm(self._multiply(np.ones(shape[0]), False) / self._row_sizes) < 1e-14:
            raise SingularOperatorError(_SINGULAR.format(": it maps constants to zero"))
        self._probe = probe = np.random.default_rng(self._comm.rank).uniform(0.5, 1.5, shape[0])
        asymmetry = self._multiply(probe, False) - self._multiply(probe, True)
        self._symmetric = self._norm(asymmetry / self._row_sizes) < 2e-15
        self._matrix.getDiagonal(self._x)
        self._positive = not anywhere(self._comm, (self._x.array_r <= 0).any())

    def _set_up(self, options: dict[str, Any], prefix: str, dimension: int) -> None:
        self.ksp.setOperators(self._matrix)
        self.ksp.setOptionsPrefix(prefix)
        database = PETSc.Options(prefix)
        names = ("ksp_type", "pc_type", "pc_factor_mat_solver_type")
        chosen = {name for name in names if name in options or database.hasName(name)}
        defaults = _defaults(chosen, self._symmetric, self._positive, dimension)
        defaults = {name: value for name, value in defaults.items() if not database.hasName(name)}
        load = self._probe * self._row_sizes
        # Nested solvers read their options during the first solve.
        with _options_set(database, defaults | options):
            with self._checked(converged=False):
                self.ksp.setFromOptions()
                if defaults.get("pc_type") == "cholesky":
                    self._factorise_if_definite()
            solution = self._run(load, False)
        residual, error = self._residual(load, solution, False)
        self._direct = self.ksp.getType() == "preonly" and self._factorises() and error < 1e-14
        if not self._direct:
            residual, _ = self._residual(load, self._refine(load, solution, False), False)
        # A factorisation with a pivot of rounding size answers, but leaves most of the load.
        if self._norm(residual / self._row_sizes) > 1e-4:
            raise SingularOperatorError(_SINGULAR.format(" to working precision"))

    def _factorise_if_definite(self) -> None:
        """Try Cholesky without pivoting, which is faster, and go back to LU if a pivot is wrong."""
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.ksp.setUp()
        factor = self.ksp.getPC().getFactorMatrix()
        if factor.getMumpsInfog(1) < 0 or factor.getMumpsInfog(12) > 0:
            self._matrix.setOption(PETSc.Mat.Option.SPD, False)
            self.ksp.reset()
            self.ksp.setOperators(self._matrix)
            self.ksp.getPC().setType("lu")
            self.ksp.getPC().setFactorSolverType("mumps")

    def _solve(self, load: Floats, transposed: bool) -> Floats:
        solution = self._run(load, transposed)
        return solution if self._direct else self._refine(load, solution, transposed)

    def _refine(self, load: Floats, solution: Floats, transposed: bool) -> Floats:
        """Iterative refinement: whatever the KSP's tolerance, the gap needs exact states."""
        residual, error = self._residual(load, solution, transposed)
        previous = np.inf
        while _ROUNDING < error < previous / 2:
            solution = solution + self._run(residual, transposed)
            previous, (residual, error) = error, self._residual(load, solution, transposed)
        if not error <= _ACCEPTABLE:
            raise SolverError(
                f"The KSP ({self._describe()}) ends with {self._reason()}, but its backward error "
                f"stays at {error:.1e}, too large to prove a gap. Tighten petsc_options, or leave "
                "them out for a direct solver."
            )
        return solution

    def _run(self, load: Floats, transposed: bool) -> Floats:
        self._b.array_w[:] = load
        self._x.set(0.0)
        with self._checked():
            (self.ksp.solveTranspose if transposed else self.ksp.solve)(self._b, self._x)
        return np.array(self._x.array_r)

    @contextmanager
    def _checked(self, converged: bool = True) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            if self.ksp.getConvergedReason() >= 0:
                raise SolverError(f"The KSP failed; check petsc_options. PETSc: {error}") from None
        if converged and self.ksp.getConvergedReason() < 0:
            failure = f"KSP ({self._describe()}) failed with {self._reason()}"
            if self._factorises() and "PC" in self._reason():
                raise SingularOperatorError(_SINGULAR.format(f", or too large: the {failure}"))
            raise SolverError(
                f"The {failure} after {self.ksp.getIterationNumber()} iterations. Change "
                "petsc_options, and check that bcs leave the operator invertible."
            )

    def _residual(self, load: Floats, solution: Floats, transposed: bool) -> tuple[Floats, float]:
        residual = load - self._multiply(solution, transposed)
        scale = self._norm(solution) + self._norm(load / self._row_sizes)
        return residual, self._norm(residual / self._row_sizes) / (scale or 1.0)

    def _multiply(self, vector: Floats, transposed: bool) -> Floats:
        self._x.array_w[:] = vector
        (self._matrix.multTranspose if transposed else self._matrix.mult)(self._x, self._b)
        return np.array(self._b.array_r)

    def _norm(self, vector: Floats) -> float:
        largest = np.nan_to_num(np.abs(vector).max(initial=0.0), nan=np.inf, posinf=np.inf)
        return float(self._comm.allreduce(largest, op=MPI.MAX))

    def _factorises(self) -> bool:
        return self.ksp.getPC().getType() in ("lu", "cholesky")

    def _describe(self) -> str:
        return f"{self.ksp.getType()} with {self.ksp.getPC().getType()}"

    def _reason(self) -> str:
        code = self.ksp.getConvergedReason()
        names = [name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == code]
        return f"reason {' or '.join(names)} ({code})"


def _defaults(chosen: set[str], symmetric: bool, positive: bool, dimension: int) -> dict[str, Any]:
    """Options that fill in what the user has not ``chosen``."""
    # Two passes of refinement at this tolerance reach rounding.
    defaults: dict[str, Any] = {"ksp_rtol": 1e-8}
    if chosen & {"ksp_type", "pc_type"}:
        return defaults
    defaults = {"ksp_type": "preonly", "pc_type": "lu"}
    if chosen or not PETSc.Sys.hasExternalPackage("mumps"):
        return defaults
    defaults["pc_factor_mat_solver_type"] = "mumps"
    # On the large fronts of 3D, MUMPS's Cholesky was slower than its LU despite half the flops.
    if symmetric and positive and dimension <= 2:
        defaults["pc_type"] = "cholesky"
    if not positive:  # Saddle points delay pivots, which needs workspace.
        defaults["mat_mumps_icntl_14"] = 200
    if dimension <= 2:  # In 2D, nested dissection takes longer to find than minimum fill loses.
        defaults["mat_mumps_icntl_7"] = 2
    return defaults


@contextmanager
def _options_set(database: Any, options: dict[str, Any]) -> Iterator[None]:
    before = {name: database.getString(name, "") for name in options if database.hasName(name)}
    try:
        for name, value in options.items():
            database[name] = value
        yield
    finally:
        for name in options:
            del database[name]
        for name, value in before.items():
            database[name] = value or None
