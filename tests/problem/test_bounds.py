"""Bounds that vary in space, and the L1 cost."""

import cases
import dense
import numpy as np
import pytest
import ufl
from cases import WORLD, constant, everywhere, function, problem_of, serially, solve
from reference import SLOPED_BOUNDS, VALUES

import tv_dolfinx as tv


@pytest.fixture
def s():
    return cases.poisson(cases.crossed(8))


def sloped(x):
    return -4 + 2 * x[0], 12 + 5 * x[1]


def logged(U):
    """Bounds that fix a column of cells, to values that vary along it."""
    return [
        function(U, lambda x, free=free: np.where(np.abs(x[0] - 0.1) < 0.15, 3 + 2 * x[1], free))
        for free in (-np.inf, np.inf)
    ]


def denoising(U, **options):
    u, data = function(U), function(U, cases.noisy)
    misfit = 0.5 * (u - data) ** 2 * ufl.dx
    return tv.TVProblem(tv.Identity(u), misfit, **{"alpha": 0.01, **options}), u, misfit


@pytest.mark.parametrize("ghosts", cases.GHOSTS)
def test_the_reference_value_with_sloped_bounds(ghosts):
    s = cases.poisson(cases.crossed(16, ghost_mode=ghosts))
    bounds = sloped(ufl.SpatialCoordinate(s.msh))
    dense.assert_optimal(solve(problem_of(s, bounds=bounds)), SLOPED_BOUNDS)


@pytest.mark.parametrize("method", cases.METHODS)
def test_what_a_sparse_result_reports(method):
    s = cases.poisson(cases.crossed(16))
    result = solve(problem_of(s, sparsity=1e-3), method=method)
    dense.assert_optimal(result, VALUES["castle sparsity"][-1])
    cost = 1e-3 * cases.integral(abs(s.u) * ufl.dx)
    assert (everywhere(s.u) == 0).mean() > 0.1
    for row in (result, result.history[-1]):
        assert row.tv == pytest.approx(tv.total_variation(s.u))
        assert row.objective == pytest.approx(row.misfit + 1e-4 * row.tv + cost)


@pytest.mark.parametrize("options", [{"sparsity": 0.1}, {"boundary": True}])
@pytest.mark.parametrize("floor", [0.0, 0.5])
def test_regions_are_connected_sets_of_cells(options, floor):
    U = tv.control_space(cases.crossed(8))
    u, band = function(U), function(U, lambda x: 2.0 * (np.abs(x[0]) < 0.5))
    misfit = 0.5 * (u - band) ** 2 * ufl.dx
    result = solve(tv.TVProblem(tv.Identity(u), misfit, alpha=1e-9, bounds=(floor, 1), **options))
    assert result.regions == result.history[-1].regions == 3


def test_the_cost_does_not_change_with_alpha(s):
    problem = problem_of(s, alpha=1e-2, sparsity=1e-3)
    for result in tv.alpha_path(problem, [1e-3, 1e-5]):
        cold = solve(problem_of(s, alpha=result.alpha, sparsity=1e-3))
        dense.assert_optimal(result, cold.objective)


@pytest.mark.parametrize("boundary", [False, True])
@pytest.mark.parametrize("sparsity", [0.0, 0.2])
@pytest.mark.parametrize("kind", ["sloped", "known"])
def test_denoising_matches_a_conic_solver(kind, sparsity, boundary):
    def pose(comm):
        U = tv.control_space(cases.crossed(5, comm))
        bounds = [function(U, lambda x, c=c: c + x[0] / 3 + x[1] / 5) for c in (-0.1, 0.7)]
        bounds, weight = logged(U) if kind == "known" else bounds, function(U, lambda x: 2 + x[0])
        options = {"weight": weight, "boundary": boundary, "sparsity": sparsity}
        return U, bounds, options, *denoising(U, bounds=bounds, **options)

    def optimum(comm):
        U, bounds, options, _, u, misfit = pose(comm)
        identity = np.eye(len(u.x.array)), 0 * u.x.array
        terms, D = (
            [(identity, dense.form_misfit(misfit, u))],
            dense.penalty_matrix(U, 0.01, **options),
        )
        return dense.optimum(terms, D, [bound.x.array for bound in bounds])

    result = solve(pose(WORLD)[3])
    dense.assert_optimal(result, serially(optimum))
    assert result.iterations == 1


def test_bounds_follow_their_data(s):
    top, slope, x = function(s.U), constant(s.msh, 2.0), ufl.SpatialCoordinate(s.msh)
    top.x.array[:] = np.inf
    solver = tv.FCGCG(problem_of(s, bounds=(-4 + slope * x[0], top)), progress=False)
    solver.solve()
    top.x.array[:], slope.value = 12.0, 0.0
    dense.assert_optimal(solver.solve(), solve(problem_of(s, bounds=(-4, 12))).objective)
    top.x.array[:] = -5.0
    for _ in range(2):
        with pytest.raises(tv.InputError, match="bounds are crossed"):
            solver.solve()
    top.x.array[:] = 3.0
    assert everywhere(solver.solve().control).max() == 3


def test_a_constant_bound_is_followed(s):
    top = constant(s.msh, np.inf)
    problem = problem_of(s, bounds=(None, top))
    atoms, top.value = tv.FCGCG(problem, method="one-cut"), 3.0
    with pytest.raises(tv.InputError, match="cannot take bounds"):
        atoms.solve()
    assert everywhere(solve(problem).control).max() == 3


def test_an_expression_that_is_infinite_in_some_cells(s):
    top = ufl.conditional(ufl.SpatialCoordinate(s.msh)[0] < 0, 3.0, np.inf)
    sampled = function(s.U, lambda x: np.where(x[0] < 0, 3.0, np.inf))
    first, second = (solve(problem_of(s, bounds=(None, bound))) for bound in (top, sampled))
    dense.assert_optimal(first, second.objective)


@pytest.mark.parametrize(
    ("value", "words"), [(2.0, "are crossed"), (np.nan, "must not be NaN, but are")]
)
def test_a_bad_cell_is_named_on_every_rank(s, value, words):
    def lower(x):
        return np.where(np.hypot(x[0] - 0.875, x[1] - 23 / 24) < 0.01, value, 0.0)

    with pytest.raises(tv.InputError, match=rf"{words} in the cell at \(0.875, 0.958333, 0\)"):
        problem_of(s, bounds=(function(s.U, lower), 1))


def test_bounds_that_are_refused(s):
    x, elsewhere = ufl.SpatialCoordinate(s.msh), function(tv.control_space(cases.crossed(3)))
    for bound, words in [
        (s.u, "bounds must not depend"),
        (1 + s.y, "bounds must not depend"),
        (x, "scalar"),
        (elsewhere, "own mesh"),
        (s.v, "Argument"),
        (function(s.U, lambda x: np.where(x[0] > 0, np.inf, 0.0)), "no finite value"),
    ]:
        with pytest.raises(tv.InputError, match=words):
            problem_of(s, bounds=(bound, None))


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize("sparsity", [-1.0, np.nan, np.inf, None])
def test_a_bad_sparsity_on_one_rank(s, sparsity):
    with pytest.raises(tv.InputError, match="sparsity"):
        problem_of(s, sparsity=sparsity if WORLD.rank == WORLD.size - 1 else 0.0)


OPTIONS = {
    "a constant": lambda U: {"sparsity": 1e-3},
    "zero": lambda U: {"sparsity": 3e-2},
    "a boundary": lambda U: {"sparsity": 1e-3, "boundary": True},
    "a touching bound": lambda U: {"bounds": (None, function(U, lambda x: 2 + x[0] ** 2))},
    "known cells": lambda U: {"bounds": logged(U)},
    "known cells, sparse": lambda U: {"bounds": logged(U), "sparsity": 1e-3, "alpha": 1e5},
    "a sloped floor": lambda U: {"bounds": (function(U, lambda x: x[0]), None), "boundary": True},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_the_optimum_starts_to_change_just_below_the_critical_alpha(s, name):
    problem = problem_of(s, **OPTIONS[name](s.U))
    alpha, critical = problem.alpha, tv.critical_alpha(problem)
    assert problem.alpha == alpha
    assert not everywhere(s.u).any()
    results = tv.alpha_path(problem, critical * np.array([30, 1.001, 0.999]), rtol=1e-11)
    far, above, below = (everywhere(result.control) for result in results)
    np.testing.assert_allclose(above, far, atol=1e-8)
    assert np.abs(below - far).max() > 1e-5


@pytest.mark.cases_on_ranks(1)
@pytest.mark.parametrize("name", ["a constant", "known cells"])
def test_choosing_alpha(s, name):
    options = OPTIONS[name](s.U)
    problem = problem_of(s, **options)
    level = np.sqrt(2 * solve(problem).misfit)
    fitted = tv.discrepancy_principle(problem, level, tolerance=1e-3)
    assert np.sqrt(2 * fitted.misfit) == pytest.approx(level, rel=1e-3)
    corner = tv.l_curve(problem, np.geomspace(1e-3, 1e-5, 5)).corner
    for result in (fitted, corner):
        dense.assert_optimal(result, solve(problem_of(s, alpha=result.alpha, **options)).objective)


def test_known_cells_cost_no_solves():
    s = cases.poisson(cases.crossed(16))
    bounds = [
        function(s.U, lambda x, free=free: np.where(x[0] < -0.5, x[0] + x[1] / np.pi, free))
        for free in (-np.inf, np.inf)
    ]
    result = solve(problem_of(s, bounds=bounds))
    assert result.converged
    assert result.pde_solves < 256 < result.regions


def test_a_control_that_is_known_everywhere(s):
    given = function(s.U, lambda x: x[0])
    result = solve(problem_of(s, bounds=(given, given)))
    assert result.converged
    np.testing.assert_array_equal(everywhere(result.control), everywhere(given))


def test_bounds_that_make_more_regions_than_have_room(s, monkeypatch):
    floor = function(s.U, lambda x: x[0] + x[1] / np.pi)
    problem = problem_of(s, bounds=(floor, floor + 0.1))
    best = solve(problem).objective
    monkeypatch.setattr("tv_dolfinx.solvers.choice.MAX_REGIONS", 50)
    dense.assert_optimal(solve(problem), best)


@pytest.mark.cases_on_ranks(1)
@pytest.mark.parametrize("name", ["a constant", "known cells"])
def test_a_nonlinear_map_that_happens_to_be_affine(s, name):
    options = OPTIONS[name](s.U)
    pde = tv.NonlinearPDE(ufl.action(s.a, s.y) - s.L, state=s.y, control=s.u, bcs=s.bcs)
    problem, twin = tv.TVProblem(pde, s.misfit, alpha=1e-4, **options), problem_of(s, **options)
    assert tv.critical_alpha(problem) == pytest.approx(tv.critical_alpha(twin), rel=1e-6)
    assert not everywhere(s.u).any()
    dense.assert_optimal(solve(problem), solve(twin).objective)
