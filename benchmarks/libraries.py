"""Switches that replace one of the package's own kernels by the best that a library offers.

Each takes effect for the rest of the process. The package has no such options, so they patch it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np


def _replace(name: str, value: object) -> None:
    """Patch a name in the package. This fails if it is gone, where an assignment would not."""
    mock.patch(f"tv_dolfinx.{name}", value).start()


def _factorise_by_petsc(**options: Any) -> None:
    from tv_dolfinx.linalg.linear_solver import default_options

    _replace("linalg.frontal.planar.LEAST_ROWS", np.inf)
    _replace("linalg.linear_solver.default_options", lambda *args: default_options(*args) | options)


def mumps() -> None:
    """MUMPS, with METIS's ordering and block solves, in place of the multifrontal factorisation."""
    _factorise_by_petsc(mat_mumps_icntl_7=5)


def cholmod() -> None:
    """CHOLMOD, with block solves, in its place. The operator must be positive definite."""
    _factorise_by_petsc(pc_factor_mat_solver_type="cholmod")


def gamg() -> None:
    """PETSc's V-cycle, one load at a time, in place of the one for blocks."""
    _replace("linalg.multigrid.LEAST_ROWS", np.inf)


def each_experiment() -> None:
    """A matrix for each experiment in place of the products of fields, and no reciprocity."""
    _replace("linalg.reciprocity.MOST_ENTRIES", 0)
    _replace("forward.sensor_adjoints.MANY_EXPERIMENTS", np.inf)


def cholesky() -> None:
    """LAPACK's dense factors for any number of regions, in place of projected CG."""
    _replace("solvers.choice.DENSE_JACOBIAN", np.inf)


def one_cut() -> None:
    """One cut for each linearisation of a nonlinear map, in place of several."""
    _replace("solvers.choice.MAX_CUTS", 0)


def every_step() -> None:
    """All time steps in place of the Chebyshev series."""
    _replace("forward.time.theta_scheme.ThetaScheme.shortcut", lambda *arguments: None)


SWITCHES: dict[str, Callable[[], None]] = {
    switch.__name__: switch
    for switch in (
        mumps,
        cholmod,
        gamg,
        each_experiment,
        cholesky,
        one_cut,
        every_step,
    )
}
