"""The quasi-Newton method on the package's own maps."""

import cases
import dense
import nonlinear_cases
import numpy as np
import pytest
import ufl
from cases import WORLD, function, serially, solve
from reference import NONLINEAR, SLOPED_BOUNDS, TOLERANCE, VALUES

import tv_dolfinx as tv
from tv_dolfinx.solvers import choice

METHOD = {"method": "quasi-newton"}


@pytest.mark.parametrize("ghosts", cases.GHOSTS)
@pytest.mark.parametrize(
    "name", ["castle 16", "castle bounds", "castle boundary", "castle sparsity", "convected"]
)
def test_reference_values(name, ghosts):
    kind, (_, n), options, value = VALUES[name]
    problem = getattr(cases, kind)(cases.crossed(n, ghost_mode=ghosts), **options)
    dense.assert_optimal(solve(problem, **METHOD), value)


def test_a_nonlinear_map():
    n, (value,) = NONLINEAR["stiffness"]
    result = solve(
        nonlinear_cases.problem_of(nonlinear_cases.stiffness(cases.crossed(n))), **METHOD
    )
    assert result.converged and result.objective == pytest.approx(value, rel=TOLERANCE)


def test_many_regions_need_no_dense_matrix(monkeypatch):
    monkeypatch.setattr(choice, "DENSE_LOW_RANK", 0)
    s = cases.poisson(cases.crossed(16))
    x = ufl.SpatialCoordinate(s.msh)
    problem = cases.problem_of(s, bounds=(-4 + 2 * x[0], 12 + 5 * x[1]))
    dense.assert_optimal(solve(problem, **METHOD), SLOPED_BOUNDS)


@pytest.mark.parametrize("max_it", [0, 3, 12])
def test_the_gap_of_a_short_run_is_valid(max_it):
    with pytest.warns(tv.ConvergenceWarning):
        result = solve(cases.castle(cases.crossed(16)), max_it=max_it, **METHOD)
    dense.assert_valid_gap(result, VALUES["castle 16"][-1])


@pytest.mark.serial
def test_the_count_of_steps_does_not_grow_with_the_mesh():
    coarse, fine = (solve(cases.castle(cases.crossed(n)), **METHOD) for n in (24, 96))
    assert coarse.converged and fine.converged and fine.iterations <= 1.5 * coarse.iterations


def test_the_units_of_two_controls_do_not_matter():
    def run(comm, unit, **options):
        s = cases.poisson(cases.irregular(6, comm))
        flux = function(s.U)
        L = s.L + flux / cases.constant(s.msh, unit) * s.v.dx(0) * ufl.dx
        pde = tv.LinearPDE(s.a, L, state=s.y, control=[s.u, flux], bcs=s.bcs)
        problem = tv.TVProblem(pde, s.misfit, alpha=[1e-4, 2e-3 / unit], boundary=True)
        return solve(problem, **options)

    best = serially(lambda comm: run(comm, 1.0).objective)
    plain, scaled = (run(WORLD, unit, **METHOD) for unit in (1.0, 1e9))
    for result in (plain, scaled):
        dense.assert_optimal(result, best)
    assert scaled.iterations <= 1.3 * plain.iterations


def test_checkpoints_callbacks_and_warm_starts(folder):
    rows, path = [], folder / "run.npz"
    with pytest.warns(tv.ConvergenceWarning):
        first = solve(
            cases.castle(cases.crossed(8)), checkpoint=path, **METHOD,
            callback=lambda row: rows.append(row) or row.iteration == 8,
        )  # fmt: skip
    second = solve(cases.castle(cases.crossed(8)), path, **METHOD)
    assert first.reason == "callback" and len(rows) == 9
    assert second.history[0].objective == pytest.approx(first.objective, rel=1e-12)
    dense.assert_optimal(second, VALUES["castle 8"][-1])
    results = tv.alpha_path(cases.castle(cases.crossed(8)), [1e-3, 1e-4], **METHOD)
    np.testing.assert_allclose(results[1].objective, VALUES["castle 8"][-1], rtol=TOLERANCE)
