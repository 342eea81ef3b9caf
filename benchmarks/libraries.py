"""Switches that replace one of the package's own kernels by the best that a library offers.

Each takes effect for the rest of the process. The package has no such options, so they patch it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from tv_dolfinx.forward import sensor_adjoints
from tv_dolfinx.forward.theta_scheme import ThetaScheme
from tv_dolfinx.linalg import linear_solver, multigrid, planar
from tv_dolfinx.parallel import products
from tv_dolfinx.solvers.steps import least_squares, linearised_pursuit


def _with_options(**options: Any) -> None:
    defaults = linear_solver.default_options
    linear_solver.default_options = lambda *arguments: defaults(*arguments) | options


def mumps() -> None:
    """MUMPS, with METIS's ordering and block solves, in place of the multifrontal factorisation."""
    planar.LEAST_ROWS = np.inf
    _with_options(mat_mumps_icntl_7=5)


def cholmod() -> None:
    """CHOLMOD, with block solves, in its place. The operator must be positive definite."""
    planar.LEAST_ROWS = np.inf
    _with_options(pc_factor_mat_solver_type="cholmod")


def gamg() -> None:
    """PETSc's V-cycle, one load at a time, in place of the one for blocks."""
    multigrid.LEAST_ROWS = np.inf


def blas() -> None:
    """NumPy's BLAS, on the same threads, in place of the kernel for the dot products of states."""

    def by_blas(left: np.ndarray, right: np.ndarray, first: int, last: int) -> np.ndarray:
        return left[:, first:last] @ right[:, first:last].T

    products.partial_products = by_blas


def each_experiment() -> None:
    """A matrix for each experiment in place of the products of fields in each cell."""
    sensor_adjoints.MANY_EXPERIMENTS = np.inf


def cholesky() -> None:
    """LAPACK's dense factors for any number of regions, in place of projected CG."""
    least_squares.DENSE = np.inf


def one_cut() -> None:
    """One cut for each linearisation of a nonlinear map, in place of several."""
    linearised_pursuit.MAX_CUTS = 0


def every_step() -> None:
    """All time steps in place of the Chebyshev series."""
    ThetaScheme.shortcut = lambda *arguments: None


SWITCHES: dict[str, Callable[[], None]] = {
    switch.__name__: switch
    for switch in (mumps, cholmod, gamg, blas, each_experiment, cholesky, one_cut, every_step)
}
