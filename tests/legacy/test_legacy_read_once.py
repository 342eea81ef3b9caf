"""The numbers and the states of a tape of dolfin-adjoint, as arguments that are read once."""

import dolfin
import pytest

SCRIPT = """
import dolfin as df
import dolfin_adjoint as da
import pytest

from tv_dolfinx import InputError
from tv_dolfinx import legacy as tv

msh = da.UnitIntervalMesh(8)
U = tv.control_space(msh)
u, copy = da.Function(U), da.Function(U)
data = da.interpolate(da.Expression("x[0] > 0.5", degree=0), U)
copy.assign(u)
J = da.assemble(0.5 * (copy - data) ** 2 * df.dx)
reduced = da.ReducedFunctional(J, da.Control(u))

hidden = df.Expression("1 + y", y=copy, degree=0)
for options in [
    {"alpha": 0.1 * J},
    {"bounds": (None, copy)},
    {"constraints": [tv.Constraint(u * df.dx, upper=da.Constant(J))]},
    {"constraints": [tv.Constraint(u * copy * df.dx, upper=1)]},
    {"constraints": [tv.Constraint(u * hidden * df.dx, upper=1)]},
]:
    with pytest.raises(InputError, match="the tape computes from the control"):
        tv.TVProblem(reduced, **{"alpha": 0.05, **options})

# The lower level is held at 0.2 by its bound, and the upper one at 0.6 by the integral.
for number in (da.Constant, da.AdjFloat):
    limit = tv.Constraint(u * df.dx, upper=number(0.4))
    problem = tv.TVProblem(
        reduced, alpha=number(0.1) / 2, bounds=(number(0.2), None), constraints=[limit]
    )
    found = tv.FCGCG(problem, progress=False).solve().objective
    assert found == pytest.approx(0.25 * (0.2**2 + 0.4**2) + 0.05 * 0.4)

if msh.mpi_comm().size > 1:
    with pytest.raises(InputError, match="bounds must be the same on all ranks"):
        tv.TVProblem(reduced, alpha=0.05, bounds=None if msh.mpi_comm().rank else (0, 1))
"""


@pytest.mark.serial
@pytest.mark.skipif(dolfin.__version__ != "2019.1.0", reason="Debian has no dolfin-adjoint")
def test_numbers_are_taken_and_results_of_the_tape_are_refused(launch):
    assert launch("-c", SCRIPT, ranks=2).returncode == 0
