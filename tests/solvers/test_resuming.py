"""A second solve() goes on from the answer that the first gave."""

import cases
import numpy as np
import pytest
import ufl
from cases import function

import tv_dolfinx as tv

pytestmark = pytest.mark.filterwarnings("ignore::tv_dolfinx.errors.ConvergenceWarning")


def partly_observed(**options):
    """So ill-posed that a step from inexact states can be far off."""
    s = cases.poisson(cases.crossed(6))
    s.a += 80 * s.w * s.v * ufl.dx
    pde = cases.pde_of(s, **options)
    s.u.interpolate(lambda x: 1.0 * (np.hypot(x[0] - 0.2, x[1]) < 0.6))
    data, seen = pde.solve().copy(), function(s.U, lambda x: 1.0 * (x[0] > 0.4))
    return tv.TVProblem(pde, seen * (s.y - data) ** 2 * ufl.dx, alpha=1e-10)


@pytest.mark.parametrize("pause", [0, 1, 2])
def test_no_run_ends_above_the_one_before(pause):
    best = cases.solve(partly_observed())
    problem = partly_observed(petsc_options={"ksp_type": "cg", "pc_type": "jacobi"})
    solver = tv.FCGCG(problem, progress=False, max_it=pause)
    objectives = np.array([solver.solve().objective for _ in range(4)])
    assert (objectives[1:] <= objectives[:-1] * (1 + 1e-9)).all()
    solver.max_it = 200
    result = solver.solve()
    assert best.converged and result.converged
    assert result.objective == pytest.approx(best.objective, rel=2e-8)


def test_a_callable_that_is_false_is_still_called():
    class Log(list):
        def __call__(self, item):
            self.append(item)

    rows, solvers, s = Log(), Log(), cases.poisson(cases.crossed(4))
    problem = tv.TVProblem(cases.pde_of(s, configure_ksp=solvers), s.misfit, alpha=s.alpha)
    result = cases.solve(problem, callback=rows if cases.WORLD.rank == 0 else None)
    assert solvers and cases.WORLD.bcast(len(rows)) == result.iterations + 1
