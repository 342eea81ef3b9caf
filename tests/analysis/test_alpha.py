"""Choosing alpha."""

import warnings

import cases
import nonlinear_cases
import numpy as np
import pytest
import ufl
from cases import everywhere, function, solve

import tv_dolfinx as tv


@pytest.fixture
def s():
    return cases.poisson(cases.crossed(8))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": (None, 2.5)},
        {"bounds": (2.7, None)},
        {"boundary": True},
        {"boundary": True, "bounds": (0.5, None)},
    ],
)
def test_the_optimum_starts_to_vary_just_below_the_critical_alpha(s, options):
    problem = cases.problem_of(s, **options)
    critical = tv.critical_alpha(problem)
    assert not everywhere(s.u).any()
    far, above, below = tv.alpha_path(problem, critical * np.array([1e3, 1.001, 0.999]))
    assert np.ptp(everywhere(far.control)) == 0
    np.testing.assert_allclose(everywhere(above.control), everywhere(far.control), atol=1e-10)
    assert np.abs(everywhere(below.control) - everywhere(far.control)).max() > 1e-5


def test_the_critical_alpha_of_a_step_in_closed_form():
    U = tv.control_space(cases.crossed(4))
    u, step = function(U), function(U, lambda x: 1.0 * (x[0] > 0))
    problem = tv.TVProblem(tv.Identity(u), 0.5 * (u - step) ** 2 * ufl.dx, alpha=1.0)
    assert tv.critical_alpha(problem) == pytest.approx(0.5, rel=1e-10)
    step.x.array[:] = 3.0
    assert tv.critical_alpha(problem) == 0


def test_a_path_gives_the_cold_answers_in_the_given_order(s):
    alphas = [1e-4, 1e-2, 1e-5, 1e-3]
    results = tv.alpha_path(cases.problem_of(s), alphas)
    np.testing.assert_array_equal(s.u.x.array, results[2].control.x.array)
    for alpha, result in zip(alphas, results, strict=True):
        cold = solve(cases.problem_of(s, alpha=alpha))
        assert (result.alpha, result.objective) == pytest.approx((alpha, cold.objective), rel=1e-8)


@pytest.fixture
def noisy_sensors(s):
    random, pde = np.random.default_rng(1), cases.pde_of(s)
    s.u.interpolate(lambda x: 10 * cases.tower(x))
    sensors = tv.PointMisfit(s.y, random.uniform(-1, 1, (300, 2)), np.zeros(300), std=0.02)
    sensors.values = sensors.sample(pde.solve()) + random.normal(0, 0.02, 300)
    return tv.TVProblem(pde, sensors, alpha=1.0)


def test_the_discrepancy_principle_fits_to_the_noise(s, noisy_sensors):
    result = tv.discrepancy_principle(noisy_sensors, np.sqrt(300), tolerance=1e-3)
    assert np.sqrt(2 * result.misfit / 300) == pytest.approx(1, abs=1e-3)
    assert noisy_sensors.alpha == result.alpha
    assert (
        cases.integral(abs(s.u - 10 * s.data) * ufl.dx) < cases.integral(10 * s.data * ufl.dx) / 3
    )


@pytest.mark.parametrize("level", [1e-3, 1e4])
def test_a_noise_level_that_no_alpha_reaches(s, level):
    problem = cases.problem_of(s)
    with pytest.raises(tv.InputError, match="No alpha reaches noise_level"):
        tv.discrepancy_principle(problem, level)
    assert problem.alpha == 1e-4
    assert not everywhere(s.u).any()


@pytest.mark.cases_on_ranks(0)
def test_the_corner_of_the_l_curve_is_near_the_noise(s, noisy_sensors, folder):
    curve = tv.l_curve(noisy_sensors)
    assert (np.diff([result.misfit for result in curve.results]) < 0).all()
    assert np.sqrt(2 * curve.corner.misfit / 300) == pytest.approx(1, abs=0.15)
    np.testing.assert_array_equal(s.u.x.array, curve.corner.control.x.array)
    assert tv.plot.l_curve(curve, folder / "curve.png").stat().st_size > 5000
    with pytest.raises(tv.InputError, match="three"):
        tv.l_curve(noisy_sensors, [1e8, 1e9, 1e10])


def test_the_noise_level_follows_from_std(s, noisy_sensors, capsys):
    result = tv.discrepancy_principle(noisy_sensors)
    assert np.sqrt(2 * result.misfit / 300) == pytest.approx(1, abs=0.01)
    lines = cases.WORLD.bcast(capsys.readouterr().out).splitlines()
    assert lines[0].split()[:2] == ["alpha", "misfit"]
    assert float(lines[-1].split()[0]) == pytest.approx(result.alpha, rel=0.01)
    tv.critical_alpha(noisy_sensors, progress=False)
    assert not capsys.readouterr().out
    with pytest.raises(tv.InputError, match="noise_level is needed"):
        tv.discrepancy_principle(cases.problem_of(s))


def heads(outliers=0, alpha=1.0):
    """A permeability from 60 heads, with Huber's loss."""
    s, random = nonlinear_cases.darcy(cases.crossed(4)), np.random.default_rng(0)
    points = random.uniform(-0.9, 0.9, (60, 2))
    values = tv.Measurement.at(s.data, points).sample() + random.normal(0, 0.01, 60)
    values[:outliers] += 1.0
    return tv.TVProblem(
        s.pde, tv.PointMisfit(s.y, points, values, std=0.01, loss="huber"), alpha=alpha
    )


def test_neither_outliers_nor_the_problems_alpha_change_the_search():
    def search(problem):
        rows = []
        options = {"tolerance": 0.03, "rtol": 1e-2, "progress": False, "callback": rows.append}
        return tv.discrepancy_principle(problem, **options), len(rows)

    (clean, count), (other, same) = search(heads()), search(heads(alpha=1e-9))
    assert clean.converged and (other.alpha, same) == (pytest.approx(clean.alpha), count)
    spoilt, _ = search(heads(outliers=3))
    assert spoilt.converged and 1 / 3 < spoilt.alpha / clean.alpha < 3


def test_a_run_that_is_cut_short_is_not_blamed_on_the_noise():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.ConvergenceWarning)
        short = tv.discrepancy_principle(
            heads(), tolerance=0.05, rtol=1e-2, max_it=3, progress=False
        )
    assert 20 < short.misfit < 35  # The noise alone leaves about 28.
    with pytest.raises(tv.TVError, match="max_it") as caught:
        tv.discrepancy_principle(heads(), max_it=0, progress=False)
    assert "noise is larger" not in str(caught.value)


def test_an_unreachable_level_names_the_best_fit(s):
    """The bounds keep the state below the data, so the best fit is that of the upper bound."""
    problem = cases.problem_of(s, bounds=(-1, 5))
    best = np.sqrt(2 * solve(cases.problem_of(s, bounds=(-1, 5), alpha=1e-9)).misfit)
    with pytest.raises(tv.InputError, match="no nearer than") as caught:
        tv.discrepancy_principle(problem, best / 2, rtol=1e-1, progress=False)
    assert float(str(caught.value).split("than ")[1].split(",")[0]) == pytest.approx(best, rel=0.01)


def test_a_warm_start_at_the_best_number():
    s = cases.poisson(cases.crossed(4))
    c = cases.constant(s.msh, 0.0)
    L = (s.u + c * ufl.SpatialCoordinate(s.msh)[0] ** 2) * s.v * ufl.dx
    pde = tv.LinearPDE(s.a, L, state=s.y, control=[s.u, c], bcs=s.bcs)
    results = tv.alpha_path(tv.TVProblem(pde, s.misfit, alpha=1.0), [1.0, 0.5])
    assert all(result.converged and result.regions == 2 for result in results)
