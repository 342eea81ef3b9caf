"""Time, null spaces and users' own maps."""

import cases
import numpy as np
import pytest
import ufl
from cases import WORLD, OwnMap, function, solve

import tv_dolfinx as tv
from tv_dolfinx.solvers.curvature.basis import StateStore


def test_only_the_observed_times_are_stored(monkeypatch):
    lengths, append = set(), StateStore.append
    monkeypatch.setattr(StateStore, "append", lambda b, x: lengths.add(x.shape[1]) or append(b, x))
    s = cases.poisson(cases.crossed(4))
    heat = tv.TransientPDE(s.w * s.v * ufl.dx, s.a, s.L, state=s.y, control=s.u, dt=0.01, steps=50)
    early, unobserved = heat.at(0.1), heat.at(0.3)
    problem = tv.TVProblem(heat, (early - s.data) ** 2 * ufl.dx, alpha=1e-3)
    result = solve(problem)
    assert lengths == {len(cases.owned(s.y))}
    # Without boundary conditions the heat content is the time times the source.
    for time, state in [(0.1, early), (0.3, unobserved), (0.5, result.state)]:
        assert cases.integral(state * ufl.dx) == pytest.approx(time * cases.integral(s.u * ufl.dx))


def test_rigid_motions_as_a_null_space():
    s = cases.poisson(cases.irregular(4))
    V = cases.space(s.msh, "Lagrange", 1, (2,))
    y, w, v = function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.sym(ufl.grad(w)), ufl.grad(v)) * ufl.dx
    motions = [lambda x: [1 + 0 * x[0], 0 * x[0]], lambda x: [0 * x[0], 1 + 0 * x[0]]]
    motions = [
        function(V, lambda x, f=f: np.array(f(x))) for f in [*motions, lambda x: [-x[1], x[0]]]
    ]
    pde = tv.LinearPDE(a, s.u * ufl.div(v) * ufl.dx, state=y, control=s.u, nullspace=motions)
    s.u.x.array[:] = 1.0
    error = pde.solve() - ufl.SpatialCoordinate(s.msh)
    assert cases.integral(ufl.inner(error, error) * ufl.dx) < 1e-24
    assert tv.check_forward(pde)


def test_a_petsc_null_space_is_accepted():
    from petsc4py import PETSc

    s = cases.poisson(cases.crossed(4))
    s.bcs, null = [], PETSc.NullSpace().create(constant=True, comm=WORLD)
    objectives = [
        solve(tv.TVProblem(cases.pde_of(s, nullspace=given), s.misfit, alpha=1e-4)).objective
        for given in (null, function(s.V, lambda x: 2 + 0 * x[0]))
    ]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-8)
    assert cases.integral(s.y * ufl.dx) == pytest.approx(0, abs=1e-13)


def test_check_forward_finds_a_wrong_adjoint_and_a_nonlinear_map():
    s = cases.convected_parts(cases.crossed(4))
    pde = cases.pde_of(s)
    assert tv.check_forward(OwnMap(pde)).taylor_rates == pytest.approx([2] * 4, abs=1e-3)
    wrong, bent = OwnMap(pde), OwnMap(pde)
    wrong.adjoint = lambda load: 1.1 * pde.adjoint(load)
    bent.apply = lambda u: pde.apply(u + 0.01 * u**2)
    report = tv.check_forward(wrong)
    assert not report
    assert report.dot_product_error > 1e-3
    assert report.taylor_rates[-1] < 1.2
    assert tv.check_forward(bent).affinity_error > 1e-3
    for forward, word in [(wrong, "transpose"), (bent, "affine")]:
        with pytest.raises(tv.InputError, match=word):
            solve(tv.TVProblem(forward, s.misfit, alpha=1e-3))
