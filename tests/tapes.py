"""Ordinary scripts of dolfinx-adjoint, each of which ends in a reduced functional."""

import sys
from importlib.util import find_spec

import cases
import nonlinear_cases
import pytest
import ufl

_RELEASE = tuple(map(int, cases.dolfinx.__version__.split(".")[:2]))
FITS_TAPES = _RELEASE >= (0, 11) and sys.version_info >= (3, 12)
HAS_TAPES = FITS_TAPES and all(map(find_spec, ["dolfinx_adjoint", "pyadjoint"]))
# tests/project/test_setup.py fails if this skips where `make setup` should have installed it.
needs_tapes = pytest.mark.skipif(
    not HAS_TAPES, reason="needs dolfinx-adjoint, and so DOLFINx 0.11 and Python 3.12"
)
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def start():
    """The two modules, with a new tape that is recording."""
    import dolfinx_adjoint
    import pyadjoint

    pyadjoint.set_working_tape(pyadjoint.Tape())
    pyadjoint.continue_annotation()
    return dolfinx_adjoint, pyadjoint


def copied(module, plain):
    taped = module.Function(plain.function_space)
    taped.x.array[:] = plain.x.array
    return taped


def stationary(name, msh):
    """The castle or Darcy's problem, and its alpha."""
    s = cases.poisson(msh) if name == "castle" else nonlinear_cases.darcy(msh)
    module, pyadjoint = start()
    u, y, data = module.Function(s.U), module.Function(s.V), copied(module, s.data)
    flux = ufl.inner(ufl.grad(s.w), ufl.grad(s.v))
    a, load = (flux, u) if name == "castle" else (ufl.exp(u) * flux, 1.0)
    solvers = {"petsc_options": LU, "adjoint_petsc_options": LU}
    problem = module.LinearProblem(
        a * ufl.dx, ufl.inner(load, s.v) * ufl.dx, u=y, bcs=s.bcs, **solvers
    )
    problem.solve()
    J = module.assemble_scalar(0.5 * ufl.inner(y - data, y - data) * ufl.dx)
    reduced = pyadjoint.ReducedFunctional(J, pyadjoint.Control(u))
    reduced.problem = problem  # The tape builds it anew if it is dropped.
    return reduced, s.alpha
