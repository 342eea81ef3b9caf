"""The options of a KSP: the user's, the defaults, and PETSc's global database."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from petsc4py import PETSc

from ..core.arrays import Floats
from ..handles import KSP, Options
from .scalars import IS_COMPLEX


@dataclass(frozen=True)
class KSPSettings:
    """What the user asked of a KSP; see `LinearPDE`. The near-null vectors are orthonormal."""

    prefix: str
    options: Options = field(default_factory=dict)
    near_nullspace: Floats | None = None
    configure: Callable[[KSP], object] | None = None

    @property
    def customised(self) -> bool:
        """Whether the user has any say in the KSP."""
        return bool(self.options) or self.configure is not None


def options_in_database(prefix: str) -> Options:
    """PETSc's global options under ``prefix``."""
    return {
        name.removeprefix(prefix): value or None
        for name, value in PETSc.Options().getAll().items()
        if name.startswith(prefix)
    }


def default_options(chosen: Options, symmetric: bool, positive: bool, dimension: int) -> Options:
    """Options that fill in what the user has not ``chosen``."""
    # Two passes of refinement at this tolerance reach rounding.
    defaults: Options = {"ksp_rtol": 1e-8}
    if "ksp_type" in chosen or "pc_type" in chosen:
        return defaults
    defaults |= {"ksp_type": "preonly", "pc_type": "lu"}
    if "pc_factor_mat_solver_type" in chosen or not PETSc.Sys.hasExternalPackage("mumps"):
        return defaults
    defaults["pc_factor_mat_solver_type"] = "mumps"
    # On the large fronts of 3D, MUMPS's Cholesky was slower than its LU despite half the flops.
    # Its complex one is for symmetric matrices, not for Hermitian ones.
    if symmetric and positive and dimension <= 2 and not IS_COMPLEX:
        defaults["pc_type"] = "cholesky"
    if not positive:  # Saddle points delay pivots, which needs workspace.
        defaults["mat_mumps_icntl_14"] = 200
    if dimension <= 2:  # In 2D, nested dissection takes longer to find than minimum fill loses.
        defaults["mat_mumps_icntl_7"] = 2
    return defaults


@contextmanager
def options_set(prefix: str, options: Options) -> Iterator[None]:
    database = PETSc.Options(prefix)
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
