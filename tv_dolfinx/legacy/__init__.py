"""The same solvers for legacy FEniCS 2019 (``dolfin``). DOLFINx is not needed.

``from tv_dolfinx import legacy as tv`` offers the names below, with the arguments of their DOLFINx
twins. Weights, submeshes and meshes of quadrilaterals or hexahedra are left to DOLFINx.
"""

from __future__ import annotations

from typing import Any

from ..errors import InstallationError

try:
    import dolfin
except ImportError as error:
    raise InstallationError(
        f"tv_dolfinx.legacy needs FEniCS 2019, but dolfin cannot be imported ({error}). Get it "
        "with `apt install python3-dolfin` or `conda install -c conda-forge fenics`."
    ) from error

from ..forms import dual_graph
from ..forward import contract
from ..forward import linear
from ..problem import definition
from ..solvers.fcgcg import FCGCG
from .backend import BACKEND

__all__ = ["FCGCG", "Identity", "LinearPDE", "TVProblem", "control_space", "total_variation"]


def control_space(msh: Any) -> Any:
    """The piecewise constant functions on a ``dolfin.Mesh``. Collective."""
    return dolfin.FunctionSpace(msh, "DG", 0)


def total_variation(u: Any) -> float:
    """The total variation of a scalar ``dolfin.Function``, DG0 or continuous. Collective."""
    return dual_graph.total_variation(BACKEND, u)


class Identity(forward.Identity):
    __doc__ = forward.Identity.__doc__
    _backend = BACKEND


class LinearPDE(pde.LinearPDE):
    __doc__ = pde.LinearPDE.__doc__
    _backend = BACKEND


class TVProblem(problem.TVProblem):
    __doc__ = problem.TVProblem.__doc__
    _identity = Identity
