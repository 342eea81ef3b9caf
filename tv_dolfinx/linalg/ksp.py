"""One PETSc KSP, set up for one matrix after another. Its answers are not checked here."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..core.arrays import Floats
from ..errors import InputError, SolverError
from ..handles import Mat, Mesh, Options, Vec
from ..parallel.sharing import anywhere, shared_errors
from .entries import Rows
from .ksp_options import KSPSettings, options_set
from .lifetime import PetscObjects
from .scalars import Scalars, scalars_for

# Values of MUMPS's INFOG(1).
_OTHER_THREADS = -58
_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_SINGULAR = (-6, -10)
_MEMORY = (-5, -7, -13, -19)
_THRESHOLD, _STRICT = "mat_mumps_cntl_1", 0.01  # How small a pivot may be, and its default.
_PIVOTING = ("mumps", "umfpack", "superlu", "superlu_dist")
# Those that solve blocks of any width. SuperLU_DIST overruns the buffers of its first block.
_BLOCKWISE = ("mumps", "petsc", "cholmod", "superlu")
_TOO_LONG, _SHORTER = PETSc.KSP.ConvergedReason.CONVERGED_STEP_LENGTH, 2.0**-24


class _KSP(PETSc.KSP):  # type: ignore[misc]
    """A KSP that users may keep: petsc4py would follow the null pointer of a destroyed one."""

    def __getattribute__(self, name: str) -> Any:
        if name[0] != "_" and name not in ("create", "destroy", "handle") and not self.handle:
            raise InputError("This KSP ended when its PDE was closed or dropped. Keep the PDE.")
        return super().__getattribute__(name)


class KSPSolver:
    """A KSP and its matrix. Collective, as are the methods.

    Args:
        comm: The ranks.
        mesh: The owner of ``comm``.
        settings: The user's.

    Attributes:
        ksp: The same object for every matrix.
        matrix: The last one taken.
    """

    def __init__(self, comm: MPI.Comm, mesh: Mesh, settings: KSPSettings) -> None:
        self._petsc_objects = PetscObjects(self, comm, mesh)
        if settings.customised:
            # Two SuperLU_DIST factorisations on one communicator corrupt the heap in PETSc 3.18.
            comm = comm.Dup()
            self._petsc_objects.keep(SimpleNamespace(destroy=comm.Free))
        self._comm, self._settings = comm, settings
        self.ksp = self._petsc_objects.keep(_KSP().create(comm))
        self._remedies: Options = {}
        self._defaults: Options = {}
        self._started = self._warm = False
        self._gain = 1.0  # By which loads are scaled for the KSP.
        self._scalars = Scalars()
        self.matrix: Mat = None
        self._x: Vec = None
        self._b: Vec = None

    def close(self) -> None:
        self._petsc_objects.destroy()

    def new_matrix(self, rows: Rows, block_size: int) -> Mat:
        """A matrix for `take`, on PETSc's own communicator, which lasts while a user keeps it."""
        self._scalars = scalars_for(self._comm, rows)
        rows, block_size = self._scalars.matrix(rows), max(block_size // self._scalars.width, 1)
        create = PETSc.Mat().createAIJ
        if self._comm.size == 1 and rows.has_sorted_indices:
            # PETSc takes a copy as it is, where it would otherwise insert row after row.
            create, rows = PETSc.Mat().createAIJWithArrays, rows.copy()
        pattern = (part.astype(PETSc.IntType, copy=False) for part in (rows.indptr, rows.indices))
        sizes = rows.shape, rows.shape
        return create(sizes, bsize=block_size, csr=(*pattern, rows.data), comm=self.ksp.comm)

    def take(self, matrix: Mat, defaults: Options, same_pattern: bool = False) -> None:
        """Own a new matrix. A factorisation keeps its analysis if the pattern is the same."""
        same_pattern = same_pattern and matrix.getSize() == self.matrix.getSize()
        self._warm = same_pattern and defaults == self._defaults and self.factorises()
        if self._warm:
            matrix.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
            self.ksp.setOperators(self.matrix)  # A KSP that scales its matrix has to do so again.
            return
        if self.matrix is not None:
            self._petsc_objects.release(self.matrix, self._x, self._b)
        self.matrix = self._petsc_objects.keep(matrix)
        self._x, self._b = map(self._petsc_objects.keep, matrix.createVecs())
        self._defaults, self._remedies, self._started = defaults, {}, False
        self._gain = 1.0
        if self._settings.near_nullspace is not None:
            self._attach(self._settings.near_nullspace)

    def first_solve(self, load: Floats) -> Floats:
        """Set up, and solve. The answer is NaN if a factorisation finds a zero pivot."""
        while True:
            options = self._defaults | self._settings.options | self._remedies
            # Failures are judged by the residual, and an exception would rule out a second try.
            options["ksp_error_if_not_converged"] = "false"
            # Nested solvers read their options during the first solve.
            with options_set(self._settings.prefix, options), _translated():
                if not self._started:
                    self._start()
                self.ksp.setUp()
                if not self._mend_mumps():
                    return self.run(load, False)

    def try_harder(self) -> bool:
        """After a useless answer, choose a safer factorisation. False if there is none."""
        if self._warm or self.threads_changed():  # The analysis no longer fits.
            self._warm = self._started = False
            return True
        if self.is_lax():
            return self._remedy(**{_THRESHOLD: _STRICT})
        if not self.factorises() or self._package() == "mumps" or self._remedies:
            return False
        serial_only = () if self._comm.size == 1 else ("umfpack", "superlu")
        for package in _PIVOTING:
            if package not in serial_only and PETSc.Sys.hasExternalPackage(package):
                return self._remedy(pc_type="lu", pc_factor_mat_solver_type=package)
        return self._remedy(pc_factor_shift_type="nonzero")

    def threads_changed(self) -> bool:
        """Whether MUMPS 5.7 has refused a solve with another number of threads than its analysis.

        A run limits the threads of BLAS, and with some builds that limits OpenMP's too.
        """
        if not self.factorises() or self._package() != "mumps":
            return False
        try:
            return bool(self._factor().getMumpsInfog(1) == _OTHER_THREADS)
        except PETSc.Error:  # There are no factors yet.
            return False

    def run(self, load: Floats, transposed: bool) -> Floats:
        solution = self._run(self._gain * load, transposed) / self._gain
        # MINRES gives up on a solution that is longer than a fixed number, whatever its unit.
        while self.ksp.getConvergedReason() == _TOO_LONG and self._gain > _SHORTER**8:
            self._gain *= _SHORTER
            solution = self._run(self._gain * load, transposed) / self._gain
        return solution

    @contextmanager
    def tolerance(self, rtol: float) -> Iterator[None]:
        """Let a Krylov method stop at this reduction of the residual, if that is sooner.

        It does not stop at an absolute tolerance, which would depend on the units.
        """
        given, atol = self.ksp.getTolerances()[:2]
        self.ksp.setTolerances(rtol=max(given, min(rtol, 0.1)), atol=min(atol, 1e-150))
        try:
            yield
        finally:
            self.ksp.setTolerances(rtol=given, atol=atol)

    def takes_blocks(self) -> bool:
        """Whether `run_block` may be called."""
        return self.is_direct() and self._package() in _BLOCKWISE

    def run_block(self, block: Floats) -> Floats:
        """Apply the factors to each row of ``block``."""
        block = self._scalars.packed(block)
        solutions = np.empty_like(block)
        with ExitStack() as cleanup, _translated():
            loads = self._sparse(block, cleanup) or self._dense(block, cleanup)
            self._factor().matSolve(loads, self._dense(solutions, cleanup))
        return self._scalars.unpacked(solutions)

    def has_diagonal(self, diagonal: Floats) -> bool:
        """Whether the KSP's matrix still has it: ``ksp_diagonal_scale`` scales that in place."""
        self.matrix.getDiagonal(self._x)
        return not anywhere(self._comm, (self._x.array_r != diagonal).any())

    def factorises(self) -> bool:
        return self._started and self.ksp.getPC().getType() in ("lu", "cholesky")

    def is_direct(self) -> bool:
        return self.factorises() and self.ksp.getType() == "preonly"

    def is_lax(self) -> bool:
        """Whether small pivots were let through to save workspace."""
        return bool(self._remedies.get(_THRESHOLD, _STRICT) < _STRICT)

    def is_provisional(self) -> bool:
        """Whether it should give way to a safer factorisation, rather than be refined."""
        return False

    def pivots(self) -> bool:
        """Whether a failure to factorise is the operator's fault."""
        return self.factorises() and self._package() in _PIVOTING

    def describe(self) -> str:
        code = self.ksp.getConvergedReason()
        names = [name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == code]
        return (
            f"The KSP ({self.ksp.getType()} with {self.ksp.getPC().getType()}) ends with reason "
            f"{' or '.join(names)} ({code}) after {self.ksp.getIterationNumber()} iterations"
        )

    def _run(self, load: Floats, transposed: bool) -> Floats:
        self._b.array_w[:] = self._scalars.packed(load, transposed)
        self._x.set(0.0)
        try:
            with _translated():
                (self.ksp.solveTranspose if transposed else self.ksp.solve)(self._b, self._x)
        except SolverError:  # PETSc leaves the vectors locked.
            self._petsc_objects.release(self._x, self._b)
            self._x, self._b = map(self._petsc_objects.keep, self.matrix.createVecs())
            raise
        if self.ksp.getConvergedReason() == -11:  # The preconditioner failed.
            return np.full(len(load), np.nan)
        return self._scalars.unpacked(np.array(self._x.array_r), transposed)

    def _start(self) -> None:
        """Give the KSP a new preconditioner, so that nothing is left of the last matrix."""
        ksp, configure = self.ksp, self._settings.configure
        ksp.reset()
        pc = PETSc.PC().create(self._comm)
        ksp.setPC(pc)
        pc.destroy()
        ksp.setOptionsPrefix(self._settings.prefix)
        ksp.setOperators(self.matrix)
        if configure is not None:
            ksp.monitorCancel()  # Or there would be one more after each call.
        ksp.setFromOptions()
        if configure is not None:
            with shared_errors(self._comm, SolverError, "configure_ksp"):
                configure(ksp)
        if "pc_type" in self._remedies:  # Whatever `configure` chose has failed.
            ksp.getPC().setType(self._remedies["pc_type"])
            ksp.getPC().setFactorSolverType(self._remedies["pc_factor_mat_solver_type"])
        if self._defaults.get("pc_type") == "cholesky":
            self.matrix.setOption(PETSc.Mat.Option.SPD, self._assumes_definite())
        self._started = True

    def _assumes_definite(self) -> bool:
        """The default is Cholesky without pivoting, which is faster, until a pivot is wrong."""
        return bool(self._defaults.get("pc_type") == self.ksp.getPC().getType() == "cholesky")

    def _mend_mumps(self) -> bool:
        """Whether MUMPS has to start again, with other options."""
        if not self.factorises() or self._package() != "mumps":
            return False
        factor = self._factor()
        code = factor.getMumpsInfog(1)
        if code in _WORKSPACE and (extra := factor.getMumpsIcntl(14)) < 100_000:
            # Delayed pivots fill the workspace. Those of a small viscosity are only badly scaled.
            threshold = self._remedies.get(_THRESHOLD, _STRICT)
            if _THRESHOLD not in self._remedies or threshold < _STRICT:
                self._remedies[_THRESHOLD] = max(1e-6 * threshold, 1e-14)
            return self._remedy(mat_mumps_icntl_14=4 * max(extra, 50))
        if self._assumes_definite() and (code < 0 or factor.getMumpsInfog(12) > 0):
            return self._remedy(pc_type="lu", pc_factor_mat_solver_type="mumps")
        if code >= 0 or code in _SINGULAR:
            return False
        cause = "ran out of memory" if code in _MEMORY + _WORKSPACE else "failed"
        raise SolverError(
            f"MUMPS {cause} in the factorisation, with INFOG(1) = {code} and INFOG(2) = "
            f"{factor.getMumpsInfog(2)}. Check petsc_options, or choose an iterative KSP there."
        )

    def _remedy(self, **options: Any) -> bool:
        self._remedies |= options
        self._warm = self._started = False
        return True

    def _attach(self, vectors: Floats) -> None:
        # Of a complex space, each second vector is the one before times the imaginary unit.
        vectors = self._scalars.packed(vectors[:: self._scalars.width])
        copies = [self._x.duplicate() for _ in vectors]
        for copy, vector in zip(copies, vectors, strict=True):
            copy.array_w[:] = vector
        space = PETSc.NullSpace().create(vectors=copies, comm=self.matrix.comm)
        self.matrix.setNearNullSpace(space)
        for item in (space, *copies):
            item.destroy()

    def _factor(self) -> Mat:
        return self.ksp.getPC().getFactorMatrix()

    def _package(self) -> str:
        return str(self.ksp.getPC().getFactorSolverType())

    def _dense(self, block: Floats, cleanup: ExitStack) -> Mat:
        sizes = (self.matrix.getSizes()[0], (PETSc.DECIDE, len(block)))
        columns = PETSc.Mat().createDense(sizes, array=block.T, comm=self.matrix.comm)
        cleanup.callback(columns.destroy)
        return columns

    def _sparse(self, block: Floats, cleanup: ExitStack) -> Any:
        """Mostly empty loads in the form for which serial MUMPS skips most of its first sweep."""
        if self._comm.size > 1 or self._package() != "mumps":
            return None
        places, width = np.flatnonzero(block != 0), block.shape[1]
        if not 0 < len(places) < block.size / 4:
            return None
        indptr = np.searchsorted(places, width * np.arange(len(block) + 1))
        csr = indptr.astype(PETSc.IntType), (places % width).astype(PETSc.IntType)
        rows = PETSc.Mat().createAIJ(
            block.shape, csr=(*csr, block.take(places)), comm=self.matrix.comm
        )
        cleanup.callback(rows.destroy)
        columns = PETSc.Mat().createTranspose(rows)
        cleanup.callback(columns.destroy)
        cleanup.callback(self._factor().setMumpsIcntl, 20, 0)  # Dense again.
        return columns


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        raise SolverError(f"The KSP failed; check petsc_options. PETSc: {error}") from None
