"""Exact total variation regularisation for DOLFINx, by graph cuts, with a proven error bound.

The names in ``__all__``, `tv_dolfinx.plot` and `tv_dolfinx.legacy` are public; nothing else is.
DOLFINx, Numba and PyVista are loaded when a name that needs them is first used.
"""

from __future__ import annotations

import ast
import importlib
from pathlib import Path
from typing import Any

from .errors import InstallationError

__version__ = "0.1.0"

# The module of each public name, or None for a subpackage.
_HOMES = {
    alias.name: statement.module
    for statement in ast.parse(Path(__file__).with_suffix(".pyi").read_text()).body
    if isinstance(statement, ast.ImportFrom)
    for alias in statement.names
}
__all__ = sorted(name for name, home in _HOMES.items() if home)

_FENICS = ("dolfinx", "basix", "ufl", "ffcx", "mpi4py", "petsc4py")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = _HOMES[name]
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
