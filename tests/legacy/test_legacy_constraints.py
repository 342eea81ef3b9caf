"""Bounds that vary in space, and the L1 cost, on FEniCS 2019."""

import dolfin as df
import pytest
from legacy_cases import TOWER, build, crossed, sample
from reference import SLOPED_BOUNDS, TOLERANCE, VALUES

import tv_dolfinx
from tv_dolfinx import legacy as tv


@pytest.mark.usefixtures("ghosts")
def test_sparsity():
    result = tv.FCGCG(build("castle", 16, sparsity=1e-3), progress=False).solve()
    assert result.converged
    assert result.objective == pytest.approx(VALUES["castle sparsity"][-1], rel=TOLERANCE)


@pytest.mark.usefixtures("ghosts")
def test_bounds_that_are_functions():
    U, V = tv.control_space(msh := crossed(16)), df.FunctionSpace(msh, "P", 1)
    u, y, w, v = df.Function(U), df.Function(V), df.TrialFunction(V), df.TestFunction(V)
    a, bcs = df.inner(df.grad(w), df.grad(v)) * df.dx, [df.DirichletBC(V, 0, "on_boundary")]
    pde = tv.LinearPDE(a, u * v * df.dx, state=y, control=u, bcs=bcs)
    misfit = 0.5 * (y - sample(U, TOWER)) ** 2 * df.dx
    lower, upper = sample(U, "-4 + 2 * x[0]"), sample(U, "12")
    solver = tv.FCGCG(tv.TVProblem(pde, misfit, alpha=1e-4, bounds=(lower, upper)), progress=False)
    solver.solve()
    upper.assign(sample(U, "12 + 5 * x[1]"))
    result = solver.solve()
    assert result.converged
    assert result.objective == pytest.approx(SLOPED_BOUNDS, rel=TOLERANCE)
    x = df.SpatialCoordinate(msh)
    problem = tv.TVProblem(pde, misfit, alpha=1e-4, bounds=(-4 + 2 * x[0], 12 + 5 * x[1]))
    result = tv.FCGCG(problem, progress=False).solve()
    assert result.objective == pytest.approx(SLOPED_BOUNDS, rel=TOLERANCE)
    for bound, words in [(x, "scalar"), (u, "not depend"), (upper, "crossed in")]:
        with pytest.raises(tv_dolfinx.InputError, match=words):
            tv.TVProblem(pde, misfit, alpha=1e-4, bounds=(bound, df.Constant(12)))
