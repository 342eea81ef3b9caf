"""The shared classes, bound to DOLFINx."""

from __future__ import annotations

from ..errors import InputError
from ..forms import dual_graph
from ..forms.backend import require_control_space
from ..forward import identity
from ..forward.pdes import linear, linear_transient, nonlinear, nonlinear_transient
from ..handles import Function, Mesh, Space
from ..interface.agreement import agreed
from ..interface.attributes import Guarded
from ..problem import definition
from . import compat
from .backend import midpoints
from .backend.implementation import BACKEND


def control_space(msh: Mesh) -> Space:
    """The piecewise constant functions on a mesh: an ordinary ``("DG", 0)`` space. Collective."""
    if not hasattr(msh, "topology"):
        raise InputError(f"msh must be a dolfinx.mesh.Mesh, not {type(msh).__name__}.")
    return compat.function_space(msh, "DG", 0)


@agreed
def total_variation(u: Function, *, isotropic: bool = False) -> float:
    """The total variation of a scalar function, or of a DG0 vector. Collective.

    For DG0 it is the sum over interior facets of measure times jump, over all components. For a
    continuous function it is the integral of the gradient's length, exact for P1 on simplices.
    With ``isotropic``, that of a DG0 function is the one that `TVProblem` uses with this keyword.
    """
    return dual_graph.total_variation(BACKEND, u, isotropic)


class DualGraph(Guarded):
    """The graph with a node for each cell and an edge for each interior facet. Collective.

    Args:
        U: A scalar DG0 space.

    Attributes:
        num_nodes: The global number of cells.
        num_edges: The global number of interior facets.
    """

    _read_only = ("num_nodes", "num_edges")

    @agreed
    def __init__(self, U: Space) -> None:
        require_control_space(BACKEND, U, "The space")
        gathered = dual_graph.GatheredGraph(BACKEND, U)
        self.num_nodes: int = gathered.layout.size
        self.num_edges: int = gathered.layout.comm.bcast(gathered.graph.num_edges)

    def __repr__(self) -> str:
        return f"DualGraph(num_nodes={self.num_nodes}, num_edges={self.num_edges})"


class Identity(identity.Identity):
    __doc__ = identity.Identity.__doc__
    _backend = BACKEND


class LinearPDE(linear.LinearPDE):
    __doc__ = linear.LinearPDE.__doc__
    _backend = BACKEND


class TransientPDE(linear_transient.TransientPDE):
    __doc__ = linear_transient.TransientPDE.__doc__
    _backend = BACKEND
    _storage = staticmethod(compat.storage)


class NonlinearPDE(nonlinear.NonlinearPDE):
    __doc__ = nonlinear.NonlinearPDE.__doc__
    _backend = BACKEND


class NonlinearTransientPDE(nonlinear_transient.NonlinearTransientPDE):
    __doc__ = nonlinear_transient.NonlinearTransientPDE.__doc__
    _backend = BACKEND
    _storage = staticmethod(compat.storage)


class TVProblem(definition.TVProblem):
    __doc__ = definition.TVProblem.__doc__
    _backend = BACKEND
    _sample = staticmethod(midpoints.sampler)
