"""The package's solvers for legacy FEniCS 2019 (``dolfin``). DOLFINx is not needed.

``from tv_dolfinx import legacy as tv`` offers the names below, with the arguments of their DOLFINx
twins. Weights, submeshes and meshes of quadrilaterals or hexahedra are left to DOLFINx.
"""

from __future__ import annotations

from ..errors import InstallationError
from ..handles import Function, Mesh, Space

try:
    import dolfin
except ImportError as error:
    raise InstallationError(
        f"tv_dolfinx.legacy needs FEniCS 2019, but dolfin cannot be imported ({error}). Get it "
        "with `apt install python3-dolfin` or `conda install -c conda-forge fenics`."
    ) from error

from ..analysis.alpha_searches import alpha_path, critical_alpha, discrepancy_principle, l_curve
from ..analysis.interval import interval
from ..analysis.sharpen import sharpen
from ..analysis.significance import significance
from ..forms import dual_graph
from ..forward import identity
from ..forward.pdes import linear, nonlinear
from ..problem import definition
from ..problem.black_box.functionals import Objective
from ..problem.constraints import Constraint
from ..solvers.fcgcg import FCGCG
from . import midpoints
from .backend import BACKEND

__all__ = [
    "FCGCG",
    "Constraint",
    "Identity",
    "LinearPDE",
    "NonlinearPDE",
    "Objective",
    "TVProblem",
    "alpha_path",
    "control_space",
    "critical_alpha",
    "discrepancy_principle",
    "interval",
    "l_curve",
    "sharpen",
    "significance",
    "total_variation",
]


def control_space(msh: Mesh) -> Space:
    """The piecewise constant functions on a ``dolfin.Mesh``. Collective."""
    return dolfin.FunctionSpace(msh, "DG", 0)


def total_variation(u: Function, *, isotropic: bool = False) -> float:
    """The total variation of a scalar function, DG0 or continuous, or of a DG0 vector. Collective.

    With ``isotropic``, that of a DG0 function is the one of ``TVProblem(..., isotropic=True)``.
    """
    return dual_graph.total_variation(BACKEND, u, isotropic)


class Identity(identity.Identity):
    __doc__ = identity.Identity.__doc__
    _backend = BACKEND


class LinearPDE(linear.LinearPDE):
    __doc__ = linear.LinearPDE.__doc__
    _backend = BACKEND


class NonlinearPDE(nonlinear.NonlinearPDE):
    __doc__ = nonlinear.NonlinearPDE.__doc__
    _backend = BACKEND


class TVProblem(definition.TVProblem):
    __doc__ = definition.TVProblem.__doc__
    _backend = BACKEND
    _sample = staticmethod(midpoints.sampler)
