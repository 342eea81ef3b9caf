"""For each loss and transform, `stationarity` is just above what the linearised problem gains."""

import warnings

import cases
import conic
import dense
import numpy as np
import pytest
import scipy.linalg
import scipy.spatial
import ufl
from cases import WORLD, constant, everywhere, function, owned, serially, solve

import tv_dolfinx as tv

COUNT, DELTA = 14, 1.345


def pieces(seed, comm):
    """A permeability and the tilt of a source, from local means of the pressure."""
    s, random = cases.poisson(cases.irregular(5, comm)), np.random.default_rng(seed)
    s.source, s.alpha = constant(s.msh, 0.0), 10 ** random.uniform(0.3, 1)
    s.a = ufl.exp(s.u) * ufl.dot(ufl.grad(s.w), ufl.grad(s.v)) * ufl.dx + s.w * s.v * ufl.dx
    s.tilt = ufl.SpatialCoordinate(s.msh)[0] * s.v * ufl.dx
    nodes = s.V.tabulate_dof_coordinates()[: len(owned(s.y)), :2]
    centres = random.uniform(-0.7, 0.7, (COUNT, 1, 2))
    s.sensors = np.exp(-6 * ((nodes - centres) ** 2).sum(axis=2))
    s.values = 0.4 * (1 + 0.4 * centres[:, 0, 0]) * np.exp(random.normal(0, 0.05, COUNT))
    s.values[0] *= 2  # An outlier.
    s.has_number, s.limit = seed % 2 == 1, [np.inf, -0.3, np.inf][seed % 3]
    return s


def true_gain(seed, comm, loss, transform, places, values, source):
    """What Clarabel gains on the linearised problem. Its unknowns include the residuals."""
    s = pieces(seed, comm)
    s.u.x.array[:] = u = values[places.query(s.U.tabulate_dof_coordinates())[1]]
    load, matrix = dense.vector(s.v * ufl.dx), dense.matrix(s.a)
    by_source, plain = dense.solution_map(matrix, dense.vector(s.tilt)[:, None], load, s.V, s.bcs)
    s.y.x.array[:] = plain + source * by_source[:, 0]
    loads = -dense.matrix(ufl.derivative(ufl.action(s.a, s.y), s.u))
    by_u = dense.solution_map(matrix, loads, 0 * load, s.V, s.bcs)[0]
    simulated, K = s.sensors @ s.y.x.array, s.sensors @ np.hstack([by_u, s.has_number * by_source])
    R, r = K / 0.02, (simulated - s.values) / 0.02
    if transform:
        R, r = K / simulated[:, None] / 0.05, np.log(simulated / s.values) / 0.05
    z, size, eye = np.append(u, source), len(u) + 1, np.eye(COUNT)
    D = np.pad(s.alpha * dense.jump_matrix(s.U), ((0, 0), (0, 1)))
    # Huber's loss is the least of (r - e)**2 / 2 + delta * abs(e) over an outlier e.
    delta = DELTA if loss == "huber" else 1e3
    mass = np.pad(dense.vector(ufl.TestFunction(s.U) * ufl.dx), (0, 1 + 2 * COUNT))
    A = np.vstack([np.hstack([R, -eye, -eye]), mass])
    costs = np.pad(scipy.linalg.block_diag(D, delta * eye), ((0, 0), (0, COUNT)))
    Q, right = np.diag(np.repeat([0.0, 1.0], [size + COUNT, COUNT])), R @ z - r
    limits = np.append(right, -np.inf), np.append(right, s.limit)
    least = conic.programme(Q, np.zeros(len(Q)), costs, None, None, A, *limits)[0]
    slopes = r.clip(-delta, delta)
    return slopes @ (r - slopes / 2) + np.abs(D @ z).sum() - least


@pytest.mark.cases_on_ranks(4)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_every_iterate_has_a_bound_that_is_valid_and_near(loss, transform, seed):
    s, iterates = pieces(seed, WORLD), []
    control = [s.u, s.source] if s.has_number else s.u
    load = (1 + s.source * ufl.SpatialCoordinate(s.msh)[0]) * s.v * ufl.dx
    pde = tv.NonlinearPDE(s.a == load, state=s.y, control=control, bcs=s.bcs)
    options = {"std": 0.05 if transform else 0.02, "loss": loss, "transform": transform}
    misfit = tv.MeasurementMisfit(tv.Measurement.matrix(s.sensors, s.y), s.values, **options)
    budget = [tv.Constraint(s.u * ufl.dx, upper=s.limit)] * bool(np.isfinite(s.limit))
    problem = tv.TVProblem(pde, misfit, alpha=s.alpha, constraints=budget)
    own = s.U.tabulate_dof_coordinates()[: len(owned(s.u))]
    places = scipy.spatial.KDTree(np.vstack(WORLD.allgather(own)))

    def keep(row):
        iterates.append((row, everywhere(s.u), float(s.source.value)))

    result = solve(problem, rtol=1e-4, max_it=60, callback=keep)
    assert result.converged
    for row, *at in iterates[:4] + iterates[4:][-2:]:
        gain = serially(lambda comm, at=at: true_gain(seed, comm, loss, transform, places, *at))
        assert gain - 1e-8 * row.objective <= row.stationarity
        assert row.stationarity <= 4 * gain + 1e-4 * row.objective


def test_a_fill_value_pulls_as_any_outlier():
    s, answers = cases.poisson(cases.crossed(4)), []
    points = np.random.default_rng(0).uniform(-0.9, 0.9, (20, 2))
    values = 0.3 * (1 - points**2).prod(axis=1)
    for outlier in (5.0, 1e20, 9.97e36):
        values[3] = outlier
        misfit = tv.PointMisfit(s.y, points, values, std=0.01, loss="huber")
        answers.append(everywhere(solve(tv.TVProblem(cases.pde_of(s), misfit, alpha=1.0)).control))
    np.testing.assert_allclose(answers[1:], [answers[0]] * 2, atol=1e-4)


def test_a_control_problem_is_not_told_that_it_fits_noise():
    s = cases.poisson(cases.crossed(14))
    target = function(s.V, lambda x: np.sin(3 * x[0]) * np.cos(2 * x[1]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve(
            tv.TVProblem(cases.pde_of(s), (s.y - target) ** 2 * ufl.dx, alpha=1e-9), max_it=14
        )
    assert result.regions > 300 and not [w for w in caught if "noise" in str(w.message)]
