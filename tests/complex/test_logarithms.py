"""The logarithm of a complex value: its log amplitude and its phase."""

import cases
import numpy as np
import pytest
import scipy.optimize
from cases import WORLD, function, solve

import tv_dolfinx as tv
from tv_dolfinx.fe.backend.implementation import BACKEND
from tv_dolfinx.interface.facade import inside

RNG = np.random.default_rng(0)
POINTS = [[-0.9, 0.4], [0.9, -0.4]]
MIXING = RNG.normal(size=(7, 2)) + 1j * RNG.normal(size=(7, 2))
# The first two phases lie next to pi, and the errors carry them across.
MIXING[:2] = [[-1 + 0.05j, 0], [0, -1 - 0.05j]]
ERRORS = np.array([0.1 + 0.3j, -0.3j, 0.2, 0.1j, -0.1 - 0.1j, 0.05 + 0.2j, 0.6 - 0.5j])
DATA = MIXING @ [1.0, 3.0] * np.exp(ERRORS)
COVARIANCE = 0.04 * (np.eye(7) + 0.3j * (np.eye(7, k=1) - np.eye(7, k=-1)))
NOISE = {
    "squared": {"std": 0.2},
    "huber": {"std": 0.2, "loss": "huber", "delta": 1.0},
    "correlated": {"covariance": COVARIANCE},
}


def formula(levels, kind, data=DATA):
    simulated = MIXING @ levels
    phases = (np.angle(simulated) - np.angle(data) + np.pi) % (2 * np.pi) - np.pi
    residuals = np.log(np.abs(simulated)) - np.log(np.abs(data)) + 1j * phases
    if kind == "correlated":
        return np.vdot(residuals, np.linalg.solve(COVARIANCE, residuals)).real / 2
    sizes = np.abs(residuals) / 0.2
    return np.where((sizes > 1) & (kind == "huber"), sizes - 0.5, sizes**2 / 2).sum()


def halves(U, levels):
    return function(U, lambda x: np.where(x[0] < 0, *levels))


@pytest.mark.parametrize("kind", NOISE)
def test_value_gradient_and_hessian_are_those_of_the_formula(kind):
    V = cases.space(cases.crossed(4), "Lagrange", 1)
    y, levels, change = function(V), np.array([1 - 0.1j, 2 + 0.2j]), np.array([0.3j, 1 - 2j])
    sensors = MIXING @ tv.Measurement.at(y, POINTS)
    term = inside(tv.MeasurementMisfit(sensors, DATA, transform="log", **NOISE[kind]))
    state, direction = (BACKEND.read(halves(V, values)) for values in (levels, change))
    assert term.value([state]) == pytest.approx(formula(levels, kind), rel=1e-12)
    rise = formula(levels + 1e-6 * change, kind) - formula(levels - 1e-6 * change, kind)
    slope = WORLD.allreduce(term.gradient([state])[0] @ direction)
    assert slope == pytest.approx(rise / 2e-6, rel=1e-7)

    # Where the data are met, Gauss-Newton's Hessian is the true one.
    met = MIXING @ levels
    term = inside(tv.MeasurementMisfit(sensors, met, transform="log", **NOISE[kind]))
    second = sum(formula(levels + h * change, kind, met) for h in (-1e-5, 1e-5)) / 1e-10
    image = term.hessian([state])([direction[None]])[0][0]
    assert WORLD.allreduce(image @ direction) == pytest.approx(second, rel=1e-6)


@pytest.mark.parametrize("kind", NOISE)
def test_an_inversion_ends_where_scipy_does(kind):
    """Each sensor sees one triangle, so the answer is one of them, cut out of a constant."""
    U = tv.control_space(cases.crossed(2))
    u, alpha = halves(U, [2.0, 2.0]), 0.5
    sensors = MIXING @ tv.Measurement.at(u, POINTS)
    misfit = tv.MeasurementMisfit(sensors, DATA, transform="log", **NOISE[kind])
    result = solve(tv.TVProblem(tv.Identity(u), misfit, alpha=alpha))
    # The cheapest cut between the two sensors is the two diagonal sides of a boundary triangle.
    best = scipy.optimize.minimize(
        lambda levels: formula(levels, kind) + alpha * np.sqrt(2) * abs(levels[1] - levels[0]),
        [1.0, 3.0],
        method="Nelder-Mead",
        tol=1e-12,
    )
    assert best.success and result.reason == "stationary"
    assert result.objective == pytest.approx(best.fun, rel=1e-7)


def test_a_real_value_cannot_change_its_sign():
    u = halves(tv.control_space(cases.crossed(2)), [50.0, 50.0])
    misfit = tv.PointMisfit(u, POINTS, [1.0, 4.0], transform="log")
    assert np.isnan(inside(misfit).value([-BACKEND.read(u)]))
    result = solve(tv.TVProblem(tv.Identity(u), misfit, alpha=100))
    assert result.converged and result.objective == pytest.approx(np.log(2) ** 2)
