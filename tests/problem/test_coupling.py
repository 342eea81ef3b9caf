"""The cost of the changes from each control of a list to the next."""

import cases
import dense
import numpy as np
import pytest
import ufl
from cases import compat, everywhere, function, serially, solve
from time_lapse import coupled, coupled_optimum, time_lapse

import tv_dolfinx as tv

pytestmark = [pytest.mark.versions, cases.needs_blocks]
BETA = 3e-3


@pytest.fixture(scope="module")
def survey():
    return time_lapse()


@pytest.mark.parametrize("method", cases.METHODS)
def test_the_optimum_is_the_conic_solver_s_also_after_a_new_alpha(survey, method):
    problem = coupled(survey, coupling=BETA)
    for alphas in ([1e-3] * 3, [3e-4, 1e-3, 2e-3]):
        problem.alpha = alphas
        optimum = serially(lambda comm, alphas=alphas: coupled_optimum(comm, alphas, [BETA] * 2))
        result = dense.assert_solves(problem, optimum, method=method)
    variations = list(map(tv.total_variation, result.control))
    assert alphas[0] * result.tv == pytest.approx(np.dot(alphas, variations))
    changes = np.abs(np.diff(list(map(everywhere, result.control)), axis=0))
    assert 0 < np.count_nonzero(changes) < changes.size
    rest = result.objective - result.misfit - alphas[0] * result.tv
    assert rest == pytest.approx(BETA * changes.sum() / 9)
    count = sum(len(tv.regions(u)) for u in result.control)
    assert result.regions == result.history[-1].regions == count


def test_a_rate_for_each_pair_with_bounds_and_sparsity(survey):
    options = {"bounds": (0, 6), "sparsity": 1e-3}
    optimum = serially(lambda comm: coupled_optimum(comm, [1e-3] * 3, [0.0, BETA], **options))
    dense.assert_solves(coupled(survey, coupling=[0, BETA], **options), optimum)


def test_a_strong_coupling_makes_the_controls_equal(survey):
    for options in ({"isotropic": True}, {"values": [0, 8]}):
        first, *others = map(everywhere, solve(coupled(survey, coupling=1.0, **options)).control)
        assert np.ptp(first) > 0 and (first == others).all()


@pytest.mark.serial
def test_a_region_may_span_surveys_that_each_see_one_control():
    msh, random = cases.crossed(8), np.random.default_rng(0)
    steps, points = (
        [cases.poisson(msh) for _ in range(3)],
        np.mgrid[-3:4, -3:4].reshape(2, -1).T / 4,
    )
    maps, misfits = [], []
    for k, s in enumerate(steps):
        maps.append(tv.LinearPDE(s.a, s.L, state=s.y, control=[t.u for t in steps], bcs=s.bcs))
        s.u.interpolate(lambda x, k=k: 5 * cases.tower(x - 0.12 * k))
        maps[k].solve()
        data = tv.Measurement.at(s.y, points).sample() + random.normal(0, 0.01, len(points))
        misfits.append(tv.PointMisfit(s.y, points, data, std=0.01))
    problem = tv.TVProblem(maps, misfits, alpha=1.0, coupling=3.0, isotropic=[True, False, True])
    assert tv.discrepancy_principle(problem, progress=False).converged


def test_vectors_are_coupled_by_component_past_an_unknown_number():
    msh = cases.crossed(2)
    U = compat.function_space(msh, "DG", 0, (2,))
    u, v, number = function(U), function(U), cases.constant(msh, 0.0)
    s = cases.poisson(msh)
    pde = tv.LinearPDE(s.a, number * s.v * ufl.dx, state=s.y, control=[u, number, v], bcs=s.bcs)
    first, last = u - ufl.as_vector([1, 5]), v - ufl.as_vector([4, 5.5])
    misfit = s.misfit + 0.5 * (ufl.dot(first, first) + ufl.dot(last, last)) * ufl.dx
    assert solve(tv.TVProblem(pde, misfit, alpha=1.0, coupling=1.0), rtol=1e-12).converged
    np.testing.assert_allclose(everywhere(u).reshape(-1, 2), [[2, 5.25]] * 16, rtol=1e-5)
    np.testing.assert_allclose(everywhere(v).reshape(-1, 2), [[3, 5.25]] * 16, rtol=1e-5)


def test_what_is_refused(survey):
    for given, message in [
        (-1.0, "coupling must be"),
        (np.inf, "coupling must be"),
        (True, "coupling must be"),
        ([1.0, "a"], r"coupling\[1\] must be"),
        ([1.0] * 3, "list of 3, but the 3 functions in control need 2"),
    ]:
        with pytest.raises(tv.InputError, match=message):
            coupled(survey, coupling=given)
    s = survey.steps[0]
    with pytest.raises(tv.InputError, match="list of at least two functions"):
        cases.problem_of(s, coupling=1.0)
    other = cases.poisson(cases.crossed(3, diagonal=cases.mesh.DiagonalType.left))
    both = [s.u, other.u]
    maps = [tv.LinearPDE(t.a, t.L, state=t.y, control=both, bcs=t.bcs) for t in (s, other)]
    with pytest.raises(tv.InputError, match=r"control\[0\] and control\[1\] have different"):
        tv.TVProblem(maps, [s.misfit, other.misfit], alpha=1.0, coupling=1.0)
