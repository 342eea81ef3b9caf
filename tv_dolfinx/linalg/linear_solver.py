"""Solves, plain, transposed and in blocks, that are either accurate to rounding or an error.

The measure is the backward error of each row at its own scale, ``|b - A x| / (|A| |x| + |b|)``,
which depends on no unit and no contrast. Every solve is measured, with a copy of the matrix that
PETSc never sees, and is refined if it falls short.
"""

from __future__ import annotations

from collections import deque
from contextlib import suppress
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..core.arrays import Floats, Mask
from ..errors import SingularOperatorError, SolverError
from ..handles import Mesh
from ..optimality.tolerances import BACKWARD_ERROR, STATE_TAIL
from ..parallel.sharing import anywhere
from .entries import Entries, Rows, largest, transposed_rows
from .frontal.planar import PlanarSolver
from .ksp import KSPSolver
from .ksp_options import KSPSettings, default_options
from .matrix import Matrix
from .multigrid import BlockMultigrid
from .reciprocity import SolvedLoads

_ROUNDING = 4e-15  # The backward error that refinement aims at.
_DIRECT = 1e-13  # The one that it leaves alone in the answer of a factorisation.
_DIRECT_TAIL = 1e-80  # A direct solver tries to follow a state down to this part of its peak.
_UNREFINED = 1e-12  # What an inexact block may leave, against the largest value of a state.
_MAX_PASSES = 100
_SIMILAR = 0.2  # A load that differs by less from a solved one starts from that one's solution.
# An inexact solve of a single load is this much tighter. It costs little, and the first state of a
# run is one, whose error passes to every state that is found from it by subtraction.
_SINGLE_LOAD = 1e-4
_SINGULAR = (
    "The operator a is singular{}. Pass the Dirichlet conditions as bcs=[...], or, for a pure "
    "Neumann problem, its null space as nullspace=[...]."
)


class _Route(NamedTuple):
    """Who solves with the operator or its transpose, and whether by its own transposed solve."""

    solver: KSPSolver
    flip: bool


class LinearSolver:
    """A `Solver` on a KSP, or on the package's own kernels where they win. Collective.

    Args:
        comm: The ranks.
        mesh: The owner of ``comm``.
        settings: The user's options for the KSP.
        dimension: The mesh's topological dimension, which decides the default ordering.
        block_size: The dofs at each node.

    Attributes:
        ksp: The KSP, which stays the same object.
        symmetric: Whether the last matrix is.
    """

    def __init__(
        self, comm: MPI.Comm, mesh: Mesh, settings: KSPSettings, dimension: int, block_size: int = 1
    ) -> None:
        self._comm, self._mesh, self._settings = comm, mesh, settings
        self._dimension, self._block_size = dimension, block_size
        planar = comm.size == 1 and dimension <= 2 and not settings.customised
        self._plain = (PlanarSolver if planar else KSPSolver)(comm, mesh, settings)
        self._twin: KSPSolver | None = None  # For the transposed matrix, if that is needed.
        self._pattern: tuple[Any, ...] | None = None
        self._probe: Floats = np.empty(0)  # The load of trial solves.
        self._blocks_work = self._multigrid_works = False
        self.ksp = self._plain.ksp

    def close(self) -> None:
        self._multigrid: BlockMultigrid | None = None
        self._sources: SolvedLoads | None = None  # The first block with these factors.
        self._plain.close()
        if self._twin is not None:
            self._twin.close()

    def factorise(self, rows: Rows) -> None:
        comm, pattern, self._pattern = self._comm, self._pattern, None
        self._entries = entries = Entries(comm, rows)
        if entries.has_zero_row:
            raise SingularOperatorError(_SINGULAR.format(": some of its rows or columns are zero"))
        if len(self._probe) != rows.shape[0]:
            self._probe = np.random.default_rng(comm.rank).uniform(0.5, 1.5, rows.shape[0])
        self._examine()
        self._transpose: Matrix | None = None
        csr, matrix = (rows.indptr, rows.indices), self._plain.new_matrix(rows, self._block_size)
        same = pattern is not None and all(map(np.array_equal, pattern, csr))
        self._plain.take(matrix, self._defaults, same_pattern=not anywhere(comm, not same))
        self._begin()
        self._pattern = csr

    def solve(self, block: Floats, transposed: bool = False, rtol: float = 0.0) -> Floats:
        if transposed and not (self.symmetric and self._entries.well_scaled):
            return np.stack([self._solve(load, True) for load in block])
        if rtol and self.iterative:
            return self._solve_inexactly(block, rtol)
        if len(block) > 1 and self._blocks_work:
            with suppress(SolverError):
                if transposed and self._sources is not None:
                    return self._solve_by_reciprocity(block, self._sources, rtol)
                solutions = self._solve_block(block, rtol)
                if self._sources is None and self._comm.size == 1 and not transposed:
                    self._sources = SolvedLoads(block, solutions)
                return solutions
            self._blocks_work = False
        return np.stack([self._solve(load, False) for load in block])

    @property
    def iterative(self) -> bool:
        return not self._plain.factorises() and self.ksp.getType() != "preonly"

    def _solve_inexactly(self, block: Floats, rtol: float) -> Floats:
        """One unchecked Krylov solve for each row."""
        if len(block) == 1:
            rtol *= _SINGLE_LOAD
        elif self._multigrid_works:
            self._multigrid = self._multigrid or BlockMultigrid(self._comm, self.ksp)
            solutions = self._multigrid.solve(block, rtol)
            if solutions is not None:
                return solutions
            self._multigrid, self._multigrid_works = None, False
        with self._plain.tolerance(rtol):
            return np.stack([self._step(self._plain, False, False, load) for load in block])

    def multiply(self, vector: Floats, transposed: bool) -> Floats:
        matrix = self._entries.matrix
        return matrix.transposed_dot(vector) if transposed else matrix.dot(vector)

    def _examine(self) -> None:
        """Find plain singularity, and choose the default options."""
        entries = self._entries
        sums = entries.sums[False]
        constants = self.multiply(np.ones_like(self._probe), False)
        asymmetry = self.multiply(self._probe, False) - self.multiply(self._probe, True)
        if self._norm(constants / sums) < 1e-14:
            raise SingularOperatorError(_SINGULAR.format(": it maps constants to zero"))
        # Asymmetry can hide in weak entries. But then the operator is not well scaled, and each
        # solve is measured against the true matrix or its true transpose.
        self.symmetric = self._norm(asymmetry / sums) < 2e-15
        positive = not anywhere(self._comm, (entries.diagonal <= 0).any())
        self._defaults = default_options(
            self._settings.options, self.symmetric, positive, self._dimension
        )

    def _begin(self) -> None:
        """Set the KSP up, and forget what was known of its last factors or preconditioner."""
        plain, entries = self._plain, self._entries
        self._set_up(plain, False)
        self._routes = {False: _Route(plain, False)}
        # An affine run alternates between a state and an adjoint, which may both be plain solves.
        self._recent: list[deque[tuple[Floats, Floats]]] = [deque(maxlen=2), deque(maxlen=1)]
        self._blocks_work = plain.takes_blocks()
        self._multigrid = self._sources = None
        self._multigrid_works = (
            self.symmetric
            and BlockMultigrid.suits(self.ksp)
            and plain.has_diagonal(entries.diagonal)
        )

    def _set_up(self, solver: KSPSolver, transposed: bool) -> None:
        """Make ``solver`` pass a trial solve."""
        sizes = self._entries.sizes[transposed]
        load = self._probe * sizes
        while True:
            solution, failure = solver.first_solve(load), None
            residual, errors = self._residual(load, solution, transposed)
            if solver.is_provisional() and not self._norm(errors) < 1e-11:
                solver.try_harder()
                continue
            if not (solver.is_direct() and self._norm(errors) < _DIRECT):
                try:
                    solution = self._refine(solver, False, transposed, load, solution)
                    residual, _ = self._residual(load, solution, transposed)
                except SolverError as error:
                    failure = error
            # A factorisation with a pivot of rounding size answers, but leaves most of the load.
            solved = self._norm(residual / sizes) <= 1e-4
            if solved and failure is None:
                return
            if solver.try_harder():
                continue
            if failure is None or (not solved and solver.pivots()):
                raise SingularOperatorError(_SINGULAR.format(" to working precision"))
            raise failure

    def _transposed_route(self) -> _Route:
        """Find a way to solve with the transpose, and try it."""
        plain = self._plain
        if self.symmetric:
            return _Route(plain, False)
        # Many preconditioners and Krylov methods refuse to transpose, some on a few ranks only.
        # SuperLU_DIST agrees to, and answers with the plain solve.
        if plain.factorises() and self.ksp.getType() in ("preonly", "gmres"):
            load = self._probe * self._entries.sizes[True]
            with suppress(SolverError):
                solution = plain.run(load, True)
                if self._norm(self._residual(load, solution, True)[1]) < 1e-8:
                    self._refine(plain, True, True, load, solution)
                    return _Route(plain, True)
        if self._twin is None:
            self._twin = KSPSolver(self._comm, self._mesh, self._settings)
        rows = transposed_rows(self._entries.matrix)
        self._twin.take(self._twin.new_matrix(rows, self._block_size), self._defaults)
        self._set_up(self._twin, True)
        return _Route(self._twin, False)

    def _exact(self, loads: Floats, solutions: Floats, transposed: bool) -> Mask:
        """Which rows of a factorisation's answer can be left alone. It costs about one product."""
        matrix = self._entries.matrix
        if transposed:
            self._transpose = self._transpose or Matrix(transposed_rows(matrix), matrix.columns)
            matrix = self._transpose
        return matrix.solved_by(loads, solutions, _DIRECT)

    def _solve_block(self, block: Floats, rtol: float) -> Floats:
        solutions = self._plain.run_block(block)
        if rtol:  # The factors have passed a trial solve, so one load vouches for the others.
            errors = self._residual(block[-1], solutions[-1], False, tail=1.0)[1]
            if self._norm(errors) <= _UNREFINED and self._norm(solutions.sum(axis=1)) < np.inf:
                return solutions
        for row in np.flatnonzero(~self._exact(block, solutions, False)):
            errors = self._residual(block[row], solutions[row], False, tail=1.0)[1]
            if not self._norm(errors) <= 1e-6:
                raise SolverError("The solver's answer to a block is wrong.")
            solutions[row] = self._mend(self._routes[False], False, block[row], solutions[row])
        return solutions

    def _solve_by_reciprocity(self, block: Floats, sources: SolvedLoads, rtol: float) -> Floats:
        """Solve only for the rows that no multiple of a source's solution satisfies."""
        known, guesses = sources.guess(block)
        exact = self._exact(block[known], guesses, False) if len(known) else np.empty(0, np.bool_)
        if not exact.any():
            return self._solve_block(block, rtol)
        solutions, rest = np.empty_like(block), np.delete(np.arange(len(block)), known[exact])
        solutions[known] = guesses
        if len(rest):
            solutions[rest] = self._solve_block(block[rest], rtol)
        return solutions

    def _solve(self, load: Floats, transposed: bool) -> Floats:
        """One solve. Factors that took small pivots give way to safer ones if they fail at it."""
        while True:
            if transposed not in self._routes:
                self._routes[transposed] = self._transposed_route()
            route = self._routes[transposed]
            solver = route.solver
            try:
                return self._solve_by(route, load, transposed)
            except SolverError:
                finite = self._norm(load) < np.inf
                mendable = solver.is_provisional() or solver.is_lax() or solver.threads_changed()
                if not (finite and mendable):
                    raise
            solver.try_harder()
            if solver is self._plain:
                self._begin()
            else:
                self._set_up(solver, True)

    def _solve_by(self, route: _Route, load: Floats, transposed: bool) -> Floats:
        solver, flip = route
        if solver.is_direct():
            solution = solver.run(load, flip)
            if self._exact(load[None], solution[None], transposed)[0]:
                return solution
            return self._mend(route, transposed, load, solution)
        if solver.factorises():
            return self._refine(*route, transposed, load, self._step(*route, transposed, load))
        solution = self._iterate(route, load, transposed)
        self._recent[transposed].append((load.copy(), solution.copy()))
        return solution

    def _iterate(self, route: _Route, load: Floats, transposed: bool) -> Floats:
        """Solve by a Krylov method. If a recent load was much the same, only for the change."""
        for earlier, solution in reversed(self._recent[transposed]):
            if self._norm(load - earlier) < _SIMILAR * self._norm(load):
                with suppress(SolverError):  # A part of that solution may swamp a smaller one.
                    return self._refine(*route, transposed, load, solution.copy())
                break
        return self._refine(*route, transposed, load, np.zeros_like(load))

    def _mend(self, route: _Route, transposed: bool, load: Floats, solution: Floats) -> Floats:
        """Refine a direct solve. Factors can usually resolve a far smaller field than a KSP."""
        with suppress(SolverError):
            return self._refine(*route, transposed, load, solution, _DIRECT_TAIL)
        return self._refine(*route, transposed, load, solution)

    def _step(self, solver: KSPSolver, flip: bool, transposed: bool, load: Floats) -> Floats:
        """One solve, for a load that is scaled to stand clear of absolute tolerances."""
        entries = self._entries
        natural = load / entries.sizes[transposed] * entries.units[transposed]
        size = min(self._norm(load), self._norm(natural))
        if size == 0:
            return np.zeros_like(load)
        scale = np.ldexp(1.0, np.frexp(size)[1])
        solution: Floats = scale * solver.run(load / scale, flip)
        solution[entries.uncoupled] = load[entries.uncoupled] / entries.diagonal[entries.uncoupled]
        return solution

    def _refine(
        self,
        solver: KSPSolver,
        flip: bool,
        transposed: bool,
        load: Floats,
        solution: Floats,
        tail: float = STATE_TAIL,
    ) -> Floats:
        """Iterative refinement: whatever the KSP's tolerance, the gap needs exact states."""
        aim = _DIRECT if solver.is_direct() else _ROUNDING
        records, idle, best = np.full(3, np.inf), 0, solution
        for _ in range(_MAX_PASSES):
            residual, errors = self._residual(load, solution, transposed, tail)
            error = self._norm(errors)
            if error <= aim:
                return solution
            best = solution if error < records[0] else best
            # Rows that are done are left out, or their rounding would drown those of a small body.
            residual[errors <= _ROUNDING / 4] = 0.0
            # The error of a small body stays near one until the larger ones are done.
            scaled = residual / self._entries.sizes[transposed]
            measures = np.array([error, self._norm(residual), self._norm(scaled)])
            idle = 0 if (measures < records / 2).any() else idle + 1
            records = np.minimum(records, measures)
            if error == np.inf or idle > (0 if records[0] <= BACKWARD_ERROR else 2):
                break
            with solver.tolerance(0.1 * aim / error):
                solution = solution + self._step(solver, flip, transposed, residual)
        if not records[0] <= BACKWARD_ERROR:
            raise SolverError(
                f"{solver.describe()}, and its backward error stays at {records[0]:.1e}, too large "
                "to prove a gap. Change petsc_options, or leave them out for a direct solver, and "
                "check that bcs leave the operator invertible."
            )
        return best

    def _residual(
        self, load: Floats, solution: Floats, transposed: bool, tail: float = STATE_TAIL
    ) -> tuple[Floats, Floats]:
        """The residual, and the backward error of each row."""
        entries = self._entries
        with np.errstate(all="ignore"):  # What is not finite counts as an infinite error.
            residual = load - self.multiply(solution, transposed)
            scales = entries.bound(solution, transposed) + np.abs(load)
            scales += tail * entries.ceiling(solution, transposed) + 1e-290
            return residual, np.abs(residual) / scales

    def _norm(self, vector: Floats) -> float:
        return largest(self._comm, vector)
