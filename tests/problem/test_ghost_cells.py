"""Ghost cells change no answer. The meshes of most other tests have none."""

import cases
import numpy as np
import pytest
import ufl
from cases import everywhere, solve
from dolfinx import mesh

import tv_dolfinx as tv

POINTS = np.random.default_rng(1).uniform(-0.9, 0.9, (12, 2))


def figures(ghost_mode):
    s = cases.poisson(cases.crossed(5, ghost_mode=ghost_mode))
    pde, data = cases.pde_of(s), cases.tower(POINTS.T)
    robust = tv.TVProblem(pde, tv.PointMisfit(s.y, POINTS, data, std=0.1, loss="huber"), alpha=0.02)
    result = solve(robust)
    seen = np.sort(everywhere(tv.sensitivity(robust)))
    budget = tv.Constraint(s.u * ufl.dx, upper=5.0)
    design = tv.TVProblem(pde, s.misfit, alpha=1e-3, values=[0, 20], constraints=[budget])
    s.u.x.array[:] = 0.0
    chosen = tv.FCGCG(design, progress=False).solve()
    assert result.converged and set(everywhere(chosen.control)) == {0, 20}
    return [result.objective, chosen.objective - chosen.gap], seen


@pytest.mark.filterwarnings("ignore::tv_dolfinx.ConvergenceWarning")
def test_hubers_loss_sensitivity_and_given_values():
    plain, ghosted = figures(mesh.GhostMode.none), figures(mesh.GhostMode.shared_facet)
    assert ghosted[0] == pytest.approx(plain[0], rel=2e-8)
    assert ghosted[1] == pytest.approx(plain[1], rel=1e-3)
