"""The residuals of misfits against their formulas, and the picture of the fit."""

import cases
import numpy as np
import pytest
import scipy.sparse
import ufl
from cases import GHOSTS, function, serially
from drawings import drawn
from matplotlib.figure import Figure

import tv_dolfinx as tv
from tv_dolfinx.fe.backend.implementation import BACKEND

COUNT = 12
POINTS = np.random.default_rng(0).uniform(-0.9, 0.9, (COUNT, 2))
NOISE = np.random.default_rng(1).normal(size=COUNT)
STD = np.linspace(0.02, 0.05, COUNT)
EXACT = 4 + POINTS @ [1, 2]
DATA = EXACT - STD * NOISE


def plane(factor=1.0, **options):
    V = cases.space(cases.crossed(3, **options), "Lagrange", 1)
    return function(V, lambda x: factor * (4 + x[0] + 2 * x[1]))


def measured(y, points, values, **noise):
    return tv.MeasurementMisfit(tv.Measurement.at(y, points), values, **noise)


def without(values, *places):
    left_out = np.isin(np.arange(COUNT), places)
    return np.ma.array(np.where(left_out, np.nan, values), mask=left_out)


@pytest.mark.parametrize("ghost_mode", GHOSTS)
@pytest.mark.parametrize("build", [tv.PointMisfit, measured])
def test_residuals_are_differences_over_the_noise(build, ghost_mode):
    y, filled = plane(ghost_mode=ghost_mode), np.r_[1e20, DATA[1:]]
    for values, noise, expected, left_out in [
        (DATA, {}, STD * NOISE, []),
        (without(DATA, 2), {"std": without(STD, 5)}, NOISE, [2, 5]),
        (DATA, {"weights": np.arange(COUNT) ** 2}, np.arange(COUNT) * STD * NOISE, [0]),
        (without(DATA, 3), {"std": 0.1, "transform": "log"}, 10 * np.log(EXACT / DATA), [3]),
        (filled, {"std": STD, "loss": "huber", "delta": 0.1}, np.r_[-5e21, NOISE[1:]], []),
    ]:
        residuals = build(y, POINTS, values, **noise).residuals()
        assert np.flatnonzero(residuals.mask).tolist() == left_out
        np.testing.assert_allclose(residuals.compressed(), np.delete(expected, left_out), 1e-9)


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_matrix])
def test_correlated_residuals_are_whitened_without_the_masked_ones(kind):
    covariance = np.outer(STD, STD) * 0.6 ** np.abs(np.subtract.outer(*[np.arange(COUNT)] * 2))
    misfit = measured(plane(), POINTS, without(DATA, 4), covariance=kind(covariance))
    kept = np.arange(COUNT) != 4
    factor = np.linalg.cholesky(covariance[kept][:, kept])
    expected = np.linalg.solve(factor, (STD * NOISE)[kept])
    np.testing.assert_allclose(misfit.residuals().compressed(), expected, 1e-9)


def test_residuals_have_the_shape_of_the_values_and_follow_them_and_the_state():
    y = function(cases.space(cases.crossed(3), "Lagrange", 1, (2,)), lambda x: x[:2])
    points = np.ma.array(POINTS, mask=np.outer(np.arange(COUNT) == 1, [1, 1]))
    misfit = tv.PointMisfit(y, points, np.zeros((COUNT, 2)), std=STD)
    y.x.array[:] *= 3
    misfit.values = np.ones((COUNT, 2))
    residuals = misfit.residuals()
    np.testing.assert_array_equal(residuals.mask, points.mask)
    np.testing.assert_allclose(residuals[2:], ((3 * POINTS - 1) / STD[:, None])[2:], 1e-9)
    single = tv.MeasurementMisfit(tv.Measurement.at(y, POINTS)[0, 1], 1.0).residuals()
    assert single.shape == () and complex(single) == pytest.approx(3 * POINTS[0, 1] - 1)


def test_after_a_run_the_residuals_of_snapshots_and_experiments_make_up_the_misfit():
    s = cases.poisson(cases.crossed(3))
    w, v = ufl.TrialFunction(s.y.function_space), ufl.TestFunction(s.y.function_space)
    mass, source, other = w * v * ufl.dx, s.u * v * ufl.dx, function(s.y.function_space)
    heat = tv.TransientPDE(mass, mass, source, state=s.y, control=s.u, dt=0.5, steps=2)
    steady = tv.LinearPDE(mass, source, state=other, control=s.u)
    sensors = tv.Measurement.at(s.y, POINTS)
    both = tv.Measurement.stack([sensors, sensors.of(other)])
    misfits = [
        tv.PointMisfit(heat.at(0.5), POINTS, DATA / 3, std=STD),
        tv.MeasurementMisfit(both, [DATA / 2, DATA], std=STD),
    ]
    result = cases.solve(tv.TVProblem([heat, steady], misfits, alpha=50.0))
    squares = sum(np.sum(np.abs(misfit.residuals()) ** 2) for misfit in misfits)
    assert squares / 2 == pytest.approx(result.misfit, rel=1e-9)


@pytest.mark.skipif(not BACKEND.is_complex, reason="needs a complex build")
def test_complex_residuals_and_their_picture():
    y, errors = plane(-1 + 0.01j), NOISE + 1j * NOISE[::-1]
    exact = (-1 + 0.01j) * EXACT
    linear = tv.PointMisfit(y, POINTS, exact - STD * errors, std=STD)
    log = measured(y, POINTS, exact * np.exp(-STD * errors), std=STD, transform="log")
    correlated = measured(y, POINTS, linear.values, covariance=np.diag(STD**2))
    for misfit in linear, log, correlated:
        np.testing.assert_allclose(misfit.residuals(), errors, 1e-9)
    _, imaginary, residuals, amplitude, phase, _ = drawn(tv.plot.fit, linear + log)
    np.testing.assert_allclose(imaginary.lines["values"][:, 1], exact.imag)
    np.testing.assert_allclose(residuals.lines["imaginary part"][:, 1], errors.imag)
    np.testing.assert_allclose(amplitude.lines["values"][:, 1], np.abs(exact))
    np.testing.assert_allclose(np.diff(phase.lines["values"]).ravel(), STD * errors.imag)


@pytest.mark.parametrize("unit", [1e-15, 1e9])
def test_fill_values_do_not_squash_the_fit(unit):
    def check(_):
        values, residuals = figure.axes
        assert values.get_xlim() == values.get_ylim()
        assert np.ptp(values.get_xlim()) < 1.2 * unit * np.ptp(EXACT)
        np.testing.assert_allclose(values.lines[1].get_xydata() / unit, np.c_[DATA, EXACT][3:])
        np.testing.assert_allclose(residuals.lines[1].get_xydata(), np.c_[:COUNT, NOISE][3:])
        assert residuals.get_ylim()[1] < 4
        marks = {line.get_marker(): line.get_xdata().tolist() for line in residuals.lines[2:]}
        assert marks == {"v": [0], "^": [2]}
        whole, rest = 2.5e43 / 11, np.mean(NOISE[3:] ** 2)
        assert residuals.get_title() == f"mean square {whole:.3g}; {rest:.3g} without 2 outliers"

    data, figure = unit * without(np.r_[1e20, 0, -999, DATA[3:]], 1), Figure()
    misfit = tv.PointMisfit(plane(unit), POINTS, data, std=unit * STD, loss="huber")
    assert tv.plot.fit(misfit, figure=figure) is None
    serially(check)


def test_a_few_misfits_get_a_row_each_and_many_share_one(folder):
    y = plane()
    one, log = (tv.PointMisfit(y, POINTS, DATA, std=STD, transform=t) for t in (None, "log"))
    panels = drawn(tv.plot.fit, [y**2 * ufl.dx, 3 * one + log], size=(8, 6))
    assert [panel.title for panel in panels[::2]] == ["misfit[1]", "misfit[2]"]
    np.testing.assert_allclose(panels[3].lines["residuals"][:, 1], np.log(EXACT / DATA) / STD)
    values, residuals = drawn(tv.plot.fit, sum([one] * 5), size=(8, 3))
    assert (values.title, residuals.title) == ("5 misfits", f"mean square {np.mean(NOISE**2):.3g}")
    np.testing.assert_allclose(residuals.lines["residuals"], np.c_[:60, np.tile(NOISE, 5)])
    exact = tv.PointMisfit(plane(0.0), POINTS[:1], [0.0])
    assert tv.plot.fit(exact, folder / "fit.pdf").read_bytes().startswith(b"%PDF")


def test_what_has_no_fit_is_refused(folder):
    y, broken = plane(), plane(np.nan)
    for misfit, message in [
        (y**2 * ufl.dx, "not forms alone"),
        ([], "not an empty list"),
        ([tv.PointMisfit(y, POINTS, DATA), y], "must be a PointMisfit.*not Function"),
        (tv.PointMisfit(y, POINTS, DATA, weights=0), "all are masked"),
        (tv.PointMisfit(plane(-1.0), POINTS, DATA, transform="log"), "sign of the measured"),
        (tv.PointMisfit(broken, POINTS, DATA), "simulated values must be finite"),
    ]:
        with pytest.raises(tv.InputError, match=message):
            tv.plot.fit(misfit, folder / "fit.png")
    assert not list(folder.iterdir())
