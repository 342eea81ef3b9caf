"""The gap holds at every scale, for any past, and with only what it may assume of the misfit."""

import collections

import cases
import dense
import extremes
import numpy as np
import pytest
import ufl
from cases import METHODS, WORLD, constant, everywhere, function, serially, solve

import tv_dolfinx as tv

methods = pytest.mark.parametrize("method", METHODS)
SEEDS = range(40)


@pytest.mark.cases_on_ranks(14)
@pytest.mark.parametrize("seed", SEEDS)
def test_no_run_claims_too_much_at_any_scale(seed):
    extremes.check(seed)


@pytest.mark.serial
def test_few_runs_are_refused_or_unconverged():
    extremes.assert_few_give_up(collections.Counter(map(extremes.check, SEEDS)))


def bodies(comm, contrast=1.0):
    s = cases.poisson(cases.two_squares(4, comm))
    s.k = function(s.U, lambda x: np.where(x[0] > 1.5, contrast, 1.0))
    s.a, s.alpha = s.k * ufl.inner(ufl.grad(s.w), ufl.grad(s.v)) * ufl.dx, 1e3
    s.data.x.array[:] = 1.0
    return s


@methods
@pytest.mark.parametrize("contrast", [1e-12, 1e7, 1e12])
def test_each_body_finds_its_constant_at_its_own_scale(method, contrast):
    """A constant costs no TV, so a conductivity only scales it."""
    s = bodies(WORLD, contrast)
    result = solve(cases.problem_of(s, alpha=1e3 / min(contrast, 1)), method=method)
    dense.assert_optimal(result, serially(lambda comm: dense.optimum_of(bodies(comm))))


@methods
@pytest.mark.parametrize("alpha", [1.0, 1e12])
@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_the_gap_does_not_depend_on_the_solvers_past(method, alpha, factor):
    s = bodies(WORLD)
    solver = tv.FCGCG(cases.problem_of(s, alpha=alpha), method=method, progress=False)
    solver.solve()
    s.data.x.array[:] *= factor
    solver.problem.alpha *= factor
    best = serially(lambda comm: dense.optimum_of(bodies(comm)))
    dense.assert_optimal(solver.solve(), factor**2 * best)


def test_a_large_exact_fit_does_not_make_a_small_misfit_zero():
    def parts(comm, level):
        s = cases.poisson(cases.two_squares(4, comm))
        s.data.interpolate(lambda x: np.where(x[0] > 1.5, level, cases.noisy(x)))
        return s, 0.5 * (s.u - s.data) ** 2 * ufl.dx

    results = [
        solve(tv.TVProblem(tv.Identity(s.u), misfit, alpha=0.01))
        for s, misfit in (parts(WORLD, 0.0), parts(WORLD, 2.0**40))
    ]
    assert results[1].objective == pytest.approx(results[0].objective, rel=1e-8)
    assert results[1].reason == "tolerance"


@pytest.mark.parametrize("angle", [0.0, 0.7])
def test_a_sensor_on_the_dirichlet_edge_sees_nothing(angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    cells, points = cases.grid(7)
    s = cases.poisson(cases.from_arrays(WORLD, "triangle", cells, points @ turn + 5))
    sensors = tv.PointMisfit(s.y, np.array([[-1, 0.3], [0.1, 1]]) @ turn + 5, [1.0, 2.0])
    result = solve(tv.TVProblem(cases.pde_of(s), sensors, alpha=1e-5))
    dense.assert_optimal(result, 2.5)


def steps(left, right, through_a_pde):
    """A map that gives y = u on (0, 1), and data with one jump in the middle."""
    U = tv.control_space(cases.mesh.create_unit_interval(WORLD, 10))
    u, data = function(U), function(U, lambda x: np.where(x[0] < 0.5, left, right))
    if not through_a_pde:
        return tv.Identity(u), data
    w, v = ufl.TrialFunction(U), ufl.TestFunction(U)
    return tv.LinearPDE(w * v * ufl.dx, u * v * ufl.dx, state=function(U), control=u), data


both_maps = pytest.mark.parametrize("through_a_pde", [False, True])


@pytest.mark.cases_on_ranks("all")
@both_maps
@pytest.mark.parametrize(("alpha", "best"), [(0.01, 0.02), (0.2, 0.21), (0.5, 0.41)])
def test_two_phase_segmentation(through_a_pde, alpha, best):
    forward, d = steps(0.9, 0.1, through_a_pde)
    misfit = (forward.state * (d - 1) ** 2 + (1 - forward.state) * d**2) * ufl.dx
    problem = tv.TVProblem(forward, misfit, alpha=alpha, bounds=(0, 1))
    dense.assert_optimal(solve(problem), best)
    if alpha < 0.4:
        assert set(everywhere(forward.control)) == {0.0, 1.0}
        with pytest.warns(tv.ConvergenceWarning):
            dense.assert_valid_gap(solve(problem, max_it=0), best)
        with pytest.raises(tv.MisfitError, match="negative"):
            solve(tv.TVProblem(forward, misfit, alpha=alpha))


@both_maps
def test_a_quadratic_that_is_negative_beyond_the_bounds(through_a_pde):
    """On [1, 2] the misfit is (u - d)**2 less its least value there, which is at a bound."""
    forward, d = steps(5.0, -2.0, through_a_pde)
    misfit = ((forward.state - d) ** 2 - 9) * ufl.dx
    problem = tv.TVProblem(forward, misfit, alpha=0.1, bounds=(1, 2))
    dense.assert_optimal(solve(problem), 0.1)
    with pytest.warns(tv.ConvergenceWarning):
        dense.assert_valid_gap(solve(problem, max_it=0), 0.1)


@both_maps
@pytest.mark.parametrize("lower", [1.0, 1e-9, 0.0])
def test_poisson_noise(through_a_pde, lower):
    (forward, d), alpha = steps(10.0, 2.0, through_a_pde), 0.05
    high, low = 10 / (1 + 2 * alpha), 2 / (1 - 2 * alpha)
    best = sum(0.5 * (p - c + c * np.log(c / p)) for p, c in [(high, 10), (low, 2)])
    misfit = (forward.state - d + d * ufl.ln(d / forward.state)) * ufl.dx
    problem = tv.TVProblem(forward, misfit, alpha=alpha, bounds=(lower, None))
    dense.assert_optimal(solve(problem), best + alpha * (high - low))
    mean = 6.0  # The best constant; the gradient's sum over the left half is then the ratio.
    assert tv.critical_alpha(problem) == pytest.approx(0.5 * (10 / mean - 1))


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize("identity", [False, True])
@pytest.mark.parametrize("kinked", [abs, lambda r: ufl.max_value(r, 0)])
def test_a_kink_is_named_at_once(identity, kinked):
    s, rows = cases.poisson(cases.crossed(8)), []
    s.data.interpolate(cases.noisy)
    forward = tv.Identity(s.u) if identity else cases.pde_of(s)
    cost = constant(s.msh, 0.3 if identity else 3e-3) * kinked(s.u)
    problem = tv.TVProblem(forward, ((forward.state - s.data) ** 2 + cost) * ufl.dx, alpha=1e-4)
    with pytest.raises(tv.MisfitError, match="kink"):
        solve(problem, callback=rows.append)
    assert len(rows) <= 6


def test_a_misfit_with_one_derivative_is_no_kink():
    forward, d = steps(10.0, 2.0, through_a_pde=True)
    residual = abs(forward.state - d)
    huber = ufl.conditional(residual < 1, residual**2 / 2, residual - 0.5) * ufl.dx
    # Each plateau gives way by 2 alpha, which is within the quadratic part.
    dense.assert_optimal(solve(tv.TVProblem(forward, huber, alpha=0.1)), 0.02 + 0.1 * 7.6)


def test_a_stalled_run_names_its_cause():
    s = cases.poisson(cases.crossed(6))
    with pytest.warns(tv.ConvergenceWarning, match="tolerance is below"):
        solve(cases.problem_of(s), rtol=0.0)

    pde = cases.pde_of(s)

    class Inexact:
        control, state, apply = s.u, s.y, staticmethod(pde.apply)

        def adjoint(self, load):
            return (1 + 5e-10) * pde.adjoint(load)

    with pytest.warns(tv.ConvergenceWarning, match="adjoint disagree"):
        solve(tv.TVProblem(Inexact(), s.misfit, alpha=1e-3), rtol=1e-11)


def test_a_floating_conductor_is_not_certified_beyond_its_rounding():
    s = bodies(WORLD)
    s.k.interpolate(lambda x: np.where(cases.tower(x), 1e11, 1.0))
    with pytest.warns(tv.ConvergenceWarning, match="ill-conditioned"):
        result = solve(cases.problem_of(s, alpha=1e-2, bounds=(0, 1)))
    assert 1e-8 < result.gap / result.objective < 1e-2
