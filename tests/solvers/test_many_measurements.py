"""Problems whose Jacobian is a matrix at hand: scans, and many experiments with few sensors."""

import cases
import conic
import dense
import numpy as np
import pytest
import scipy.sparse
import ufl
from cases import WORLD, constant, function, serially, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from seeds import SEEDS

import tv_dolfinx as tv
from tv_dolfinx.core.map import Indicators, Vectors
from tv_dolfinx.forward.equations.element_matrices import ElementMatrices
from tv_dolfinx.interface.facade import inside
from tv_dolfinx.subproblems.jacobian import JacobianHessian


@pytest.mark.serial
@settings(max_examples=20)
@given(SEEDS, st.sampled_from([0.02, 0.5, 1.0]), st.booleans())
def test_a_jacobian_on_regions_is_the_dense_product(seed, density, correlated):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(30, 50)) * (random.random((30, 50)) < density)
    whitening = random.normal(size=(30, 30)) if correlated else np.diag(random.random(30))
    labels, step = random.permutation(50) % 20, random.normal(size=20)
    rows = whitening @ matrix @ np.eye(20)[labels]
    given = matrix if density == 1 else scipy.sparse.csr_matrix(matrix)
    found = JacobianHessian(given, whitening if correlated else whitening.diagonal())
    found = found.on(labels, 20)
    np.testing.assert_allclose(found.dense().soft, rows.T @ rows, atol=1e-10)
    np.testing.assert_allclose(found.diagonal(), (rows**2).sum(axis=0), atol=1e-10)
    np.testing.assert_allclose(found.dot(step), rows.T @ (rows @ step), atol=1e-10)


def scan(msh, rays=60, noise=0.05):
    """Strips at random angles: the control, this rank's columns of their matrix, and data."""
    u, random = function(tv.control_space(msh), cases.tower), np.random.default_rng(0)
    x = u.function_space.tabulate_dof_coordinates()[: len(cases.owned(u)), :2]
    angles, offsets = random.uniform(0, np.pi, rays), random.uniform(-1, 1, (rays, 1))
    matrix = 1.0 * (np.abs(np.c_[np.cos(angles), np.sin(angles)] @ x.T - offsets) < 0.15)
    data = msh.comm.allreduce(matrix @ cases.owned(u)) + noise * random.normal(size=rays)
    return u, matrix, data


@pytest.mark.parametrize("ghosts", cases.GHOSTS)
@pytest.mark.parametrize("options", [{}, {"bounds": (0, None), "boundary": True}])
@pytest.mark.parametrize("most", [1500, 0])
def test_a_scan_has_the_conic_optimum_with_dense_factors_or_cg(monkeypatch, most, options, ghosts):
    def optimum(comm):
        u, A, data = scan(cases.crossed(6, comm))
        D = 0.5 * dense.jump_matrix(u.function_space, boundary="boundary" in options)
        bounds = options.get("bounds", (None, None))
        return conic.minimise(A.T @ A, -A.T @ data, D, *bounds)[0] + data @ data / 2

    monkeypatch.setattr("tv_dolfinx.solvers.choice.DENSE_JACOBIAN", most)
    u, A, data = scan(cases.crossed(6, ghost_mode=ghosts))
    misfit = tv.MeasurementMisfit(tv.Measurement.matrix(scipy.sparse.csr_matrix(A), u), data)
    result = solve(tv.TVProblem(tv.Identity(u), misfit, alpha=0.5, **options))
    dense.assert_optimal(result, serially(optimum))


@pytest.mark.serial
def test_a_run_that_fits_noise_says_so_while_it_runs():
    u, A, data = scan(cases.crossed(20), rays=400, noise=3.0)
    misfit, said = tv.MeasurementMisfit(tv.Measurement.matrix(A, u), data), []
    problem = tv.TVProblem(tv.Identity(u), misfit, alpha=0.3)
    with pytest.warns(UserWarning, match="fitting noise.*larger alpha") as caught:
        solve(problem, rtol=0.1, callback=lambda row: said.append(len(caught)))
    assert said[0] == 0 and said[-1] == 1


def pumping_tests(msh, degree, unwatched=0):
    s, random = cases.poisson(msh, degree), np.random.default_rng(0)
    a, x = ufl.exp(s.u) * s.a.integrals()[0].integrand() * ufl.dx, ufl.SpatialCoordinate(msh)
    wells, maps = random.uniform(-0.8, 0.8, (5, 2)), []
    for well in wells:
        offset = x - constant(msh, well)
        load, y = ufl.exp(-9 * ufl.dot(offset, offset)) * s.v * ufl.dx, function(s.V)
        if maps:
            maps.append(maps[0].experiment(load, state=y))
        else:
            maps.append(tv.NonlinearPDE(a == load, state=y, control=s.u, bcs=s.bcs))
    s.u.interpolate(cases.tower)
    seen = [wells[1:]] * unwatched + [wells] * (len(maps) - unwatched)
    readings = [tv.Measurement.at(pde.solve(), own) for pde, own in zip(maps, seen, strict=True)]
    levels = np.concatenate(readings)
    data, s.u.x.array[:] = levels.sample(), 0.0
    return tv.TVProblem(maps, tv.MeasurementMisfit(levels, data, std=1e-3), alpha=3.0)


@pytest.mark.versions
@pytest.mark.parametrize(("degree", "ghosts"), list(zip((1, 2), cases.GHOSTS, strict=True)))
def test_products_of_fields_give_the_answer_of_one_matrix_for_each(monkeypatch, degree, ghosts):
    msh, calls, products = cases.crossed(5, ghost_mode=ghosts), [], ElementMatrices.products
    monkeypatch.setattr(ElementMatrices, "products", lambda *a: calls.append(1) or products(*a))
    result = solve(pumping_tests(msh, degree))
    assert result.converged and len(calls) > 1
    monkeypatch.setattr("tv_dolfinx.forward.sensor_adjoints.MANY_EXPERIMENTS", np.inf)
    assert solve(pumping_tests(msh, degree)).objective == pytest.approx(result.objective, rel=2e-8)


@pytest.mark.parametrize("unwatched", [0, 2])
def test_the_sensors_adjoints_give_the_derivative_that_solves_do(unwatched):
    model = inside(pumping_tests(cases.crossed(5, WORLD), 2, unwatched))
    model.refresh()
    random, cells = np.random.default_rng(WORLD.rank), model.layout.local_size
    control = random.normal(size=cells)
    by_solves, by_sensors = (model.forward.linearise(control) for _ in range(2))
    load, steps = random.normal(size=len(by_solves.states[0])), random.normal(size=(1, cells))
    regions = Indicators(random.integers(-1, 4, cells).astype(np.int32), 4)

    def derivatives(linearisation):
        gradient = linearisation.adjoint([load]).gradient
        return gradient, *linearisation.apply(Vectors(steps)), *linearisation.apply(regions)

    by_solves.members[0].adjoints = None
    right = derivatives(by_solves)
    jacobian = by_sensors.jacobian(scipy.sparse.csr_matrix(load[None]))
    solves = model.num_solves()
    for found, expected in zip(derivatives(by_sensors), right, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-13)
    assert model.num_solves() == solves
    row = model.layout.scatter(None if jacobian is None else jacobian[0], np.float64)
    np.testing.assert_allclose(row, right[0], rtol=1e-9, atol=1e-13)


def test_a_nonlinear_run_goes_on_beyond_its_memory():
    msh = cases.crossed(5, WORLD)
    stored, result = solve(pumping_tests(msh, 1)), solve(pumping_tests(msh, 1), memory=1000)
    assert result.converged and result.iterations > stored.iterations
    assert result.objective == pytest.approx(stored.objective, rel=1e-6)
