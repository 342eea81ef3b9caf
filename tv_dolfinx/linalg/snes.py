"""PETSc's SNES, on a system that does its own linear algebra."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..core.arrays import Floats
from ..errors import SolverError, TVError
from ..handles import Mat, Options, Vec
from .ksp_options import options_set

_PREFIX = "tv_dolfinx_newton_"


class System(Protocol):
    """Arrays hold this rank's entries. The methods are collective, and raise on all ranks."""

    def residual(self, point: Floats) -> Floats: ...

    def linearise(self, point: Floats, reduction: float) -> None:
        """Prepare for a step from ``point``; the last one left this share of the residual."""

    def multiply(self, vector: Floats, transposed: bool) -> Floats: ...

    def solve(self, load: Floats) -> Floats: ...


def find_root(
    comm: MPI.Comm, system: System, start: Floats, options: Options
) -> tuple[Floats, str]:
    """Run a SNES. Collective.

    Returns:
        Where it ended, and why it failed; that is empty if it converged.
    """
    shell, sizes = _Shell(system), (len(start), PETSc.DECIDE)
    with ExitStack() as cleanup:
        jacobian = PETSc.Mat().createPython((sizes, sizes), shell, comm=comm)
        jacobian.setUp()
        point, image = jacobian.createVecs()
        snes = PETSc.SNES().create(comm)
        for item in (jacobian, point, image, snes):
            cleanup.callback(item.destroy)
        point.array_w[:] = start
        snes.setFunction(shell.function, image)
        snes.setJacobian(shell.jacobian, jacobian)
        ksp = snes.getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(shell)
        cleanup.callback(ksp.destroy)
        snes.setOptionsPrefix(_PREFIX)
        with options_set(_PREFIX, options | {"snes_error_if_not_converged": "false"}):
            try:
                snes.setFromOptions()
                snes.solve(None, point)
            except PETSc.Error as error:
                if shell.error is None:
                    raise SolverError(f"The SNES failed; check petsc_options. {error}") from None
        code, steps = snes.getConvergedReason(), snes.getIterationNumber()
        end = np.array(point.array_r.real)
    if shell.error is not None and not isinstance(shell.error, TVError):
        raise shell.error
    if code > 0 and shell.error is None:
        return end, ""
    names = [name for name, value in vars(PETSc.SNES.ConvergedReason).items() if value == code]
    cause = "" if shell.error is None else f" ({shell.error})"
    return end, f"SNES ends with {' or '.join(names)} ({code}) after {steps} iterations{cause}"


class _Shell:
    """The callbacks. An exception cannot pass through PETSc, so it is kept and answered by NaN."""

    def __init__(self, system: System) -> None:
        self._system, self._norm = system, np.inf
        self.error: BaseException | None = None

    def function(self, snes: object, point: Vec, image: Vec) -> None:
        self._fill(image, self._system.residual, point)

    def jacobian(self, snes: Any, point: Vec, *matrices: Mat) -> None:
        last, self._norm = self._norm, snes.getFunctionNorm()
        try:
            self._system.linearise(np.array(point.array_r.real), self._norm / (last or np.inf))
        except BaseException as error:
            self.error = self.error or error

    def mult(self, matrix: Mat, vector: Vec, image: Vec) -> None:
        self._fill(image, lambda values: self._system.multiply(values, False), vector)

    def multTranspose(self, matrix: Mat, vector: Vec, image: Vec) -> None:
        self._fill(image, lambda values: self._system.multiply(values, True), vector)

    def apply(self, preconditioner: object, load: Vec, solution: Vec) -> None:
        self._fill(solution, self._system.solve, load)

    def _fill(self, image: Vec, compute: Callable[[Floats], Floats], vector: Vec) -> None:
        try:
            image.array_w[:] = np.nan if self.error else compute(np.array(vector.array_r.real))
        except BaseException as error:
            self.error, image.array_w[:] = error, np.nan
