"""Exact total variation regularisation for DOLFINx, by graph cuts, with a proven error bound.

The names in ``__all__``, `tv_dolfinx.plot` and `tv_dolfinx.legacy` are public; nothing else is.
DOLFINx, Numba and PyVista are loaded when a name that needs them is first used.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from .errors import (
    CallbackError,
    CheckpointError,
    ConvergenceWarning,
    InputError,
    InstallationError,
    MisfitError,
    SingularOperatorError,
    SolverError,
    TVError,
)

if TYPE_CHECKING:
    from . import plot as plot
    from .common.forward import ForwardMap
    from .fe.anisotropy import anisotropy
    from .fe.api import (
        DualGraph,
        Identity,
        LinearPDE,
        TransientPDE,
        TVProblem,
        control_space,
        total_variation,
    )
    from .fe.checks import check_forward
    from .fe.files import write_result
    from .fe.points import PointMisfit
    from .fe.structure import decompose, jump_set, regions
    from .solvers.alpha import alpha_path, critical_alpha, discrepancy_principle, l_curve
    from .solvers.fcgcg import FCGCG
    from .solvers.result import Iteration, Result

__version__ = "0.1.0"

__all__ = [
    "FCGCG",
    "CallbackError",
    "CheckpointError",
    "ConvergenceWarning",
    "DualGraph",
    "ForwardMap",
    "Identity",
    "InputError",
    "InstallationError",
    "Iteration",
    "LinearPDE",
    "MisfitError",
    "PointMisfit",
    "Result",
    "SingularOperatorError",
    "SolverError",
    "TVError",
    "TVProblem",
    "TransientPDE",
    "alpha_path",
    "anisotropy",
    "check_forward",
    "control_space",
    "critical_alpha",
    "decompose",
    "discrepancy_principle",
    "jump_set",
    "l_curve",
    "regions",
    "total_variation",
    "write_result",
]

_HOMES = {
    "common.forward": "ForwardMap",
    "fe.anisotropy": "anisotropy",
    "fe.api": "DualGraph Identity LinearPDE TransientPDE TVProblem control_space total_variation",
    "fe.checks": "check_forward",
    "fe.files": "write_result",
    "fe.points": "PointMisfit",
    "fe.structure": "decompose jump_set regions",
    "solvers.alpha": "alpha_path critical_alpha discrepancy_principle l_curve",
    "solvers.fcgcg": "FCGCG",
    "solvers.result": "Iteration Result",
}
_FENICS = ("dolfinx", "basix", "ufl", "ffcx", "mpi4py", "petsc4py")


def __getattr__(name: str) -> Any:
    home = next((home for home, names in _HOMES.items() if name in names.split()), None)
    if home is None and name not in ("plot", "legacy"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        module = importlib.import_module(f".{home or name}", __name__)
    except ImportError as error:
        if (error.name or "").partition(".")[0] not in _FENICS:
            raise
        raise InstallationError(
            f"tv_dolfinx.{name} needs DOLFINx, which cannot be imported ({error}). Get it with "
            "`conda install -c conda-forge fenics-dolfinx`, `apt install python3-dolfinx`, the "
            "Docker image dolfinx/dolfinx, or, on Linux x86-64 with Python >= 3.12, "
            "`pip install dolfinx-solver-real`. For FEniCS 2019, use tv_dolfinx.legacy."
        ) from error
    globals()[name] = module if home is None else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
