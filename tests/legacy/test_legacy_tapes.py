"""A ReducedFunctional of dolfin-adjoint, in a process of its own, since that changes dolfin."""

from pathlib import Path

import dolfin
import pytest
from manual import ROOT, examples
from reference import TOLERANCE, VALUES

SCRIPT = """
import dolfin as df
import dolfin_adjoint as da

from tv_dolfinx import legacy as tv

msh = da.RectangleMesh(df.Point(-1, -1), df.Point(1, 1), 16, 16, "crossed")
U, V = tv.control_space(msh), df.FunctionSpace(msh, "P", 1)
u, y, w, v = da.Function(U), da.Function(V), df.TrialFunction(V), df.TestFunction(V)
data = da.interpolate(da.Expression("fabs(x[0]) < 0.5 && fabs(x[1]) < 0.5", degree=0), U)
bc = da.DirichletBC(V, da.Constant(0), "on_boundary")
da.solve(df.inner(df.grad(w), df.grad(v)) * df.dx == u * v * df.dx, y, bc)
Jhat = da.ReducedFunctional(da.assemble(0.5 * (y - data) ** 2 * df.dx), da.Control(u))

blocks = len(Jhat.tape.get_blocks())
result = tv.FCGCG(tv.TVProblem(Jhat, alpha=1e-4), progress=False).solve()
assert result.converged and len(Jhat.tape.get_blocks()) == blocks
objective = Jhat(u) + 1e-4 * tv.total_variation(u)
if msh.mpi_comm().rank == 0:
    print(result.objective, objective)
"""


@pytest.mark.serial
@pytest.mark.skipif(dolfin.__version__ != "2019.1.0", reason="Debian has no dolfin-adjoint")
@pytest.mark.parametrize("ranks", [1, 3])
def test_the_castle_from_a_tape(launch, ranks):
    found = launch("-c", SCRIPT, ranks=ranks).stdout.split()[-2:]
    assert list(map(float, found)) == pytest.approx([VALUES["castle 16"][-1]] * 2, rel=TOLERANCE)


@pytest.mark.serial
@pytest.mark.skipif(dolfin.__version__ != "2019.1.0", reason="Debian has no dolfin-adjoint")
@pytest.mark.parametrize("ranks", [1, 3])
def test_numbers_constraints_vectors_and_searches(launch, ranks):
    assert launch(Path(__file__).with_name("taped_problems.py"), ranks=ranks).returncode == 0


DIRICHLET_CHECKS = """
assert result.converged and result.piecewise.function_space().mesh().topology().dim() == 1
assert df.assemble(abs(rim - truth) * df.ds) < 0.1 * df.assemble(truth * df.ds)
assert da.taylor_test(Jhat, rim, truth) > 1.9
"""


@pytest.mark.serial
@pytest.mark.skipif(dolfin.__version__ != "2019.1.0", reason="Debian has no dolfin-adjoint")
@pytest.mark.parametrize("ranks", [1, 3])
def test_the_dirichlet_control_in_the_manual(launch, ranks):
    code = examples(ROOT / "docs" / "adjoint.md", legacy=True) + DIRICHLET_CHECKS
    assert "Result: converged" in launch("-c", code, ranks=ranks).stdout
