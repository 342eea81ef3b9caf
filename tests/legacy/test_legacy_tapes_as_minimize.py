"""What a script of dolfin-adjoint does after its run. That package changes dolfin's classes."""

import dolfin
import pytest

SCRIPT = """
import dolfin as df
import dolfin_adjoint as da
import numpy as np
import pytest
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

import tv_dolfinx
from tv_dolfinx import legacy as tv

msh = da.UnitSquareMesh(4, 4)
U = tv.control_space(msh)
u, data, factor = da.Function(U, name="source"), da.Function(U), da.Constant(2.0)
step = da.interpolate(da.Expression("x[0] > 0.5", degree=0), U).vector().get_local()
data.vector().set_local(step)
data.vector().apply("insert")
J = da.assemble(0.5 * factor * (u - data) ** 2 * df.dx)
controls = [da.Control(own) for own in (factor, u, data)]
kept = []


def solve(Jhat, place=None, scale=1.0):
    blocks = len(Jhat.tape.get_blocks())
    solver = tv.FCGCG(tv.TVProblem(Jhat, alpha=0.05), progress=False)
    result = solver.solve()
    found = result.control if place is None else result.control[place]
    assert result.converged and len(Jhat.tape.get_blocks()) == blocks
    shift = 0.05 / scale  # Each level moves by alpha over its area and the misfit's factor.
    assert np.allclose(found.vector().get_local(), np.where(step, 1 - shift, shift), atol=1e-6)
    assert found.name() == "source" and np.isclose(da.assemble(found * df.dx), 0.5)
    assert np.isclose(getattr(Jhat, "rf", Jhat)(result.control), result.misfit)
    assert solver.solve(start=result.control).converged
    u.vector().zero()
    return result


def keep(value, at):
    kept.append((at, at.vector().get_local()))


result = solve(da.ReducedFunctional(J, controls[1], eval_cb_post=keep))
assert len(kept) > 2 and all(np.array_equal(f.vector().get_local(), v) for f, v in kept)
solve(da.ReducedFunctional(J, [controls[1]], scale=4.0), scale=4.0)
solve(ReducedFunctionalNumPy(J, controls[1]))
solve(da.ReducedFunctional(J, controls, derivative_components=(1,)), place=1)
with pytest.raises(tv_dolfinx.InputError, match="does not depend on its control"):
    tv.TVProblem(da.ReducedFunctional(J, da.Control(da.Function(U))), alpha=0.05)
"""


@pytest.mark.serial
@pytest.mark.skipif(dolfin.__version__ != "2019.1.0", reason="Debian has no dolfin-adjoint")
@pytest.mark.parametrize("ranks", [1, 3])
def test_each_kind_of_reduced_functional(launch, ranks):
    assert launch("-c", SCRIPT, ranks=ranks).returncode == 0
