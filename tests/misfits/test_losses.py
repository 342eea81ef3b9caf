"""Huber's loss, logarithms, and misfits that are not convex."""

import cases
import conic
import dense
import numpy as np
import pytest
import ufl
from cases import WORLD, function, serially, solve
from nonlinear_cases import darcy, problem_of

import tv_dolfinx as tv

POINTS = np.random.default_rng(0).uniform(-0.9, 0.9, (30, 2))


def readings(seed=0):
    """Those of a bump, of which every fifth is far off."""
    random = np.random.default_rng(seed)
    values = np.prod(1 - POINTS**2, axis=1) * (1 + 0.02 * random.normal(size=30))
    return values * np.where(np.arange(30) % 5, 1, 4)


def huber_optimum(comm, std, delta, alpha):
    s = cases.poisson(cases.crossed(5, comm))
    K, columns, sensors = dense.pde_map(s)[0], [], tv.Measurement.at(s.y, POINTS)
    for column in K.T:
        s.y.x.array[:] = column
        columns.append(sensors.sample())
    D = alpha * dense.jump_matrix(s.U)
    return conic.huber(np.transpose(columns) / std, -readings() / std, delta, D)


@pytest.mark.parametrize(
    ("std", "delta", "alpha", "method"),
    [
        (0.02, 1.345, 0.3, "regions"),
        (1e-4, 1.345, 30.0, "regions"),
        (0.05, 0.1, 0.01, "regions"),
        (0.02, 1.345, 0.3, "one-cut"),
        (0.02, 3.0, 1.0, "quasi-newton"),
    ],
)
def test_hubers_loss_has_the_conic_optimum(std, delta, alpha, method):
    s = cases.poisson(cases.crossed(5))
    misfit = tv.PointMisfit(s.y, POINTS, readings(), std=std, loss="huber", delta=delta)
    best = serially(lambda comm: huber_optimum(comm, std, delta, alpha))
    dense.assert_solves(tv.TVProblem(cases.pde_of(s), misfit, alpha=alpha), best, method=method)


def test_hubers_loss_of_a_matrix_on_the_control():
    def strips(comm):
        u, random = function(tv.control_space(cases.crossed(4, comm))), np.random.default_rng(1)
        x = u.function_space.tabulate_dof_coordinates()[: len(cases.owned(u)), :2]
        return u, 1.0 * (np.abs(POINTS @ x.T - random.uniform(-0.3, 0.3, (30, 1))) < 0.2)

    def optimum(comm):
        u, A = strips(comm)
        return conic.huber(A, -20 * readings(), 1.345, 2 * dense.jump_matrix(u.function_space))

    u, A = strips(WORLD)
    misfit = tv.MeasurementMisfit(tv.Measurement.matrix(A, u), 20 * readings(), loss="huber")
    dense.assert_solves(tv.TVProblem(tv.Identity(u), misfit, alpha=2.0), serially(optimum))


@pytest.mark.parametrize(
    "noise",
    [{"std": 0.05}, {"std": 0.05, "loss": "huber"}, {"covariance": 1e-3 + np.eye(30) / 400}],
)
def test_logarithms_end_where_gradients_of_the_formula_do(noise):
    s = cases.poisson(cases.crossed(4))
    pde, sensors = cases.pde_of(s), tv.Measurement.at(s.y, POINTS)
    s.u.x.array[:] = 300.0  # Full steps from here simulate negative values.
    misfit = tv.MeasurementMisfit(sensors, readings(), transform="log", **noise)
    result = solve(tv.TVProblem(pde, misfit, alpha=3.0))
    assert result.reason == "stationary" and result.gap == result.objective

    def formula(values):
        residuals = np.log(values / readings())
        if "covariance" in noise:
            return residuals @ np.linalg.solve(noise["covariance"], residuals) / 2
        sizes, delta = np.abs(residuals / 0.05), 1.345 if "loss" in noise else 1e9
        return np.where(sizes < delta, sizes**2 / 2, delta * (sizes - delta / 2)).sum()

    simulated = sensors.sample()
    assert result.misfit == pytest.approx(formula(simulated), rel=1e-12)
    # J is stationary along u itself, which scales the state and the TV alike.
    slope = (formula(1.00001 * simulated) - formula(0.99999 * simulated)) / 2e-5
    assert slope == pytest.approx(-3.0 * result.tv, abs=1e-4 * result.objective)


def test_what_a_logarithm_cannot_take():
    s, values = cases.poisson(cases.crossed(4)), readings()
    values[7] = -1.0
    with pytest.raises(tv.InputError, match="must be positive, but entry 7"):
        tv.PointMisfit(s.y, POINTS, values, transform="log")
    misfit = tv.PointMisfit(s.y, POINTS, np.ma.masked_less(values, 0), transform="log")
    problem = tv.TVProblem(cases.pde_of(s), misfit, alpha=0.01)
    with pytest.raises(tv.InputError, match="positive simulated value"):
        solve(problem)
    s.u.x.array[:] = 1.0
    assert solve(problem).converged


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss": "l1"}, "loss must be one of"),
        ({"transform": np.log}, "transform must be one of"),
        ({"loss": "huber", "delta": 0}, "delta must be positive"),
        ({"loss": "huber", "covariance": np.eye(30)}, "independent errors"),
    ],
)
def test_bad_keywords(options, words):
    sensors = tv.Measurement.at(cases.poisson(cases.crossed(2)).y, POINTS)
    with pytest.raises(tv.InputError, match=words):
        tv.MeasurementMisfit(sensors, readings(), **options)


def test_a_logarithmic_form_from_a_far_start():
    s = darcy(cases.crossed(5))
    s.misfit = ufl.ln((s.y + 1.1) / (s.data + 1.1)) ** 2 * ufl.dx
    s.u.x.array[:] = -5.0  # The state is then so large that the misfit is concave in it.
    far = solve(problem_of(s, alpha=1e-4))
    assert far.converged and far.objective < 1e-3 * far.history[0].objective
    by_gradients = solve(problem_of(s, alpha=1e-4), method="quasi-newton", rtol=1e-6)
    assert by_gradients.converged and by_gradients.objective == pytest.approx(far.objective)


@pytest.mark.parametrize("bounds", [None, (0.05, 5.0)])
def test_compliance_with_a_price_on_material_has_its_closed_form(bounds):
    """With a large alpha u is a constant, and J = c / u + 4 u is least at the root of c / 4."""
    s = cases.poisson(cases.crossed(5))
    F = (s.u * ufl.dot(ufl.grad(s.y), ufl.grad(s.v)) - s.v) * ufl.dx
    pde = tv.NonlinearPDE(F, state=s.y, control=s.u, bcs=s.bcs)
    s.u.x.array[:] = 1.0
    c = cases.integral(pde.solve() * ufl.dx)
    problem = tv.TVProblem(pde, (s.y + s.u) * ufl.dx, alpha=10.0, bounds=bounds)
    with pytest.warns(tv.ConvergenceWarning):
        solve(problem, max_it=1)
    result = solve(problem)
    assert result.converged and result.objective == pytest.approx(4 * np.sqrt(c), rel=3e-8)
    problem.alpha = 0.01
    assert solve(problem).converged
