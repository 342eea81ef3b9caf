"""Switches that replace one of the package's own kernels by the best that a library offers.

Each takes effect for the rest of the process. The package has no such options, so they patch it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from tv_dolfinx.forward.theta_scheme import ThetaScheme
from tv_dolfinx.linalg import linear_solver, multigrid, planar, recent
from tv_dolfinx.parallel import products


def _with_options(**options: Any) -> None:
    defaults = linear_solver.default_options
    linear_solver.default_options = lambda *arguments: defaults(*arguments) | options


def mumps(ordering: int = 2) -> None:
    """MUMPS, with block solves, in place of the multifrontal factorisation."""
    planar.LEAST_ROWS = np.inf
    _with_options(mat_mumps_icntl_7=ordering)


def cholmod() -> None:
    """CHOLMOD, with block solves, in its place. The operator must be positive definite."""
    planar.LEAST_ROWS = np.inf
    _with_options(pc_factor_mat_solver_type="cholmod")


def gamg() -> None:
    """PETSc's V-cycle, one load at a time, in place of the one for blocks."""
    multigrid.LEAST_ROWS = np.inf


def every_step() -> None:
    """All time steps in place of the Chebyshev series."""
    ThetaScheme.shortcut = lambda *arguments: None


def zero_start() -> None:
    recent.RecentSolves.start_for = lambda self, load: np.zeros_like(load)


def ksp_guess() -> None:
    zero_start()
    _with_options(ksp_guess_type="fischer", ksp_guess_fischer_model="1,20")


def blas() -> None:
    products._WORTHWHILE = np.inf  # noqa: SLF001


SWITCHES: dict[str, Callable[[], None]] = {
    switch.__name__: switch
    for switch in (mumps, cholmod, gamg, every_step, zero_start, ksp_guess, blas)
}
SWITCHES |= {f"mumps{k}": lambda k=k: mumps(k) for k in (0, 3, 4, 5, 6)}
