"""The score test for an object in a zone, against the textbook's test of two means."""

import cases
import numpy as np
import pytest
import ufl
from cases import constant, everywhere, function, solve

import tv_dolfinx as tv

STD = 0.3


def picture(height, unit=1.0, factor=1.0, **options):
    """Denoising of 256 equal cells with an alpha that leaves a constant; and its data."""
    U = tv.control_space(msh := cases.crossed(8))

    def noise(x):
        return np.sqrt(2) * STD * np.sin(1e4 * (x[0] + np.pi * x[1]) ** 2)

    u, data = function(U), function(U, lambda x: unit * (5 + height * cases.tower(x) + noise(x)))
    misfit = constant(msh, factor * 32 / (unit * STD) ** 2) * (u - data) ** 2 * ufl.dx
    return tv.TVProblem(tv.Identity(u), misfit, alpha=1e3 / unit, **options), u, data


@pytest.mark.parametrize(("height", "unit"), [(0.0, 1.0), (0.3, 1e-7), (-0.3, 1e6)])
def test_two_means(height, unit):
    problem, u, data = picture(height, unit, bounds=(0, None))
    result, zone = solve(problem), function(u.function_space, cases.tower)
    values, inside = everywhere(data) / unit, everywhere(zone) > 0
    expected = (values[inside].mean() - values[~inside].mean()) / (STD * np.sqrt(1 / 64 + 1 / 192))
    u.x.array[:] = 7.0
    for given in (zone, cases.tower):
        assert tv.significance(problem, result, given) == pytest.approx(expected, rel=1e-6)
    assert (everywhere(u) == 7).all()
    assert solve(problem).objective == pytest.approx(result.objective, rel=1e-8)


def test_noise_alone_gives_a_standard_normal_score_beside_a_strong_source():
    s = cases.poisson(cases.crossed(8))
    pde, points = cases.pde_of(s), np.mgrid[-0.9:0.9:8j, -0.9:0.9:8j].reshape(2, -1).T
    s.u.interpolate(lambda x: 1.0 * (x[0] < -0.5))
    pde.solve()
    exact, random = tv.Measurement.at(s.y, points).sample(), np.random.default_rng(1)
    misfit = tv.PointMisfit(s.y, points, exact, std=1e-3)
    problem, scores = tv.TVProblem(pde, misfit, alpha=20.0), []
    for _ in range(20):
        misfit.values = exact + random.normal(0, 1e-3, len(exact))
        result = solve(problem, rtol=1e-4)
        scores.append(tv.significance(problem, result, lambda x: np.hypot(x[0] - 0.5, x[1]) < 0.25))
    assert abs(np.mean(scores)) < 0.7 and 0.6 < np.std(scores) < 1.5


def test_one_of_two_controls():
    U = tv.control_space(cases.crossed(8))
    first, second, data = function(U), function(U), function(U, cases.tower)
    terms = [
        tv.MeasurementMisfit(tv.Measurement.at(u, [[0.1, 0.03], [0.9, 0.83]]), values, std=1.0)
        for u, values in [(first, [0.0, 9.0]), (second, [4.0, 1.0])]
    ]
    problem = tv.TVProblem(tv.Identity([first, second]), terms, alpha=100.0)
    result = solve(problem)
    assert tv.significance(problem, result, [None, data]) == pytest.approx(3 / np.sqrt(2))
    assert tv.significance(problem, result, [None, lambda x: x[1] < -0.7]) == 0
    with pytest.raises(tv.InputError, match="zone must be a list"):
        tv.significance(problem, result, data)


def test_refusals():
    problem, u, data = picture(0.0)
    result = solve(problem)
    for zone, words in [
        (data, "zone must be 1"),
        (lambda x: x[0] > 5, "no cell"),
        (lambda x: x[0] < 5, "no free cell next"),
        (lambda x: True, "each column"),
        (0.5, "zone"),
    ]:
        with pytest.raises(tv.InputError, match=words):
            tv.significance(problem, result, zone)
    problem, u, _ = picture(0.0, factor=1e-2)
    with pytest.raises(tv.InputError, match=r"units of its noise.*per cell"):
        tv.significance(problem, solve(problem), cases.tower)
    with pytest.raises(tv.InputError, match="units of its noise"):
        tv.interval(problem, solve(problem), u * ufl.dx)
