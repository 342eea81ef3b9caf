"""What a user sees of a run, and runs that follow one another."""

import dataclasses
import signal

import cases
import dense
import numpy as np
import pytest
import ufl
from cases import METHODS, WORLD, constant, everywhere, function, solve
from reference import VALUES

import tv_dolfinx as tv

OPTIMUM = VALUES["castle 16"][-1]


@pytest.fixture
def s():
    return cases.poisson(cases.crossed(16))


def test_progress_is_printed_by_rank_0_only(s, capsys):
    result = tv.FCGCG(cases.problem_of(s)).solve()
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == (result.iterations + 2) * (WORLD.rank == 0)
    if lines:
        assert lines[0].split()[:4] == ["iteration", "J", "gap", "regions"]
        assert float(lines[-1].split()[1]) == pytest.approx(result.objective)
    solve(cases.problem_of(s))
    assert capsys.readouterr().out == ""


def test_the_result(s):
    result = solve(cases.problem_of(s))
    numbers = {f.name: getattr(result, f.name) for f in dataclasses.fields(result)[2:]}
    assert len(set(WORLD.allgather(repr(numbers)))) == 1
    assert "converged" in str(result)
    assert result.objective == result.misfit + 1e-4 * result.tv
    assert result.tv == pytest.approx(tv.total_variation(s.u))
    assert result.regions == len(tv.regions(s.u))
    assert result.pde_solves > result.cuts == result.iterations + 1
    assert sum(result.timings.values()) == pytest.approx(2 * result.timings["total"])
    for mine, theirs in [(s.u, result.control), (s.y, result.state)]:
        np.testing.assert_array_equal(mine.x.array, theirs.x.array)
        mine.x.array[:] = 0
        assert everywhere(theirs).any()


@pytest.mark.parametrize("method", METHODS)
def test_the_callback_sees_each_iterate_and_one_rank_can_stop_the_run(s, method):
    controls = []

    def callback(record):
        assert record.misfit == pytest.approx(cases.integral(s.misfit))
        controls.append(everywhere(s.u))
        return record.iteration == 2 and WORLD.rank == WORLD.size - 1

    with pytest.warns(tv.ConvergenceWarning, match="callback"):
        result = solve(cases.problem_of(s), method=method, callback=callback)
    assert (result.reason, result.iterations) == ("callback", 2)
    dense.assert_valid_gap(result, OPTIMUM)
    change = np.abs(controls[2] - controls[1]).sum() / np.abs(controls[1]).sum()
    assert result.history[2].change == pytest.approx(change)


@pytest.mark.serial
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_leaves_the_best_iterate(s, method, presses):
    def callback(record):
        for _ in range(presses * (record.iteration == 2)):
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    solver = tv.FCGCG(cases.problem_of(s), method=method, callback=callback, progress=False)
    with pytest.warns(tv.ConvergenceWarning, match="interrupted"):
        result = solver.solve()
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert result.objective == pytest.approx(min(row.objective for row in result.history))
    assert result.objective == pytest.approx(
        cases.integral(s.misfit) + 1e-4 * tv.total_variation(s.u)
    )
    dense.assert_valid_gap(result, OPTIMUM)
    solver.callback = None
    dense.assert_optimal(solver.solve(), OPTIMUM)


@pytest.mark.cases_on_ranks(1)
@pytest.mark.parametrize("method", METHODS)
def test_a_second_solve_follows_every_change(method):
    s = cases.poisson(cases.crossed(8))
    conductivity, gain, source, trust = (constant(s.msh, 1.0) for _ in range(4))
    boundary = function(s.V)
    s.a, s.L = conductivity * s.a, (gain * s.u + source) * s.v * ufl.dx
    s.misfit = trust * s.misfit
    dofs = cases.fem.locate_dofs_topological(s.V, 1, cases.boundary_facets(s.msh))
    s.bcs = [cases.fem.dirichletbc(boundary, dofs)]
    pde = cases.pde_of(s)
    problem, ksp = tv.TVProblem(pde, s.misfit, alpha=1e-4), pde.solver
    solver = tv.FCGCG(problem, method=method, progress=False)
    solver.solve()
    assert solver.solve().iterations == 0

    def assert_follows():
        warm = solver.solve()
        cold = solve(cases.problem_of(s, alpha=problem.alpha))
        assert warm.objective == pytest.approx(cold.objective, rel=1e-8)

    problem.alpha = 2e-4
    assert_follows()
    for array in (s.data.x.array, source.value, boundary.x.array, gain.value, trust.value):
        array += 0.25
        assert_follows()
    assert pde.solver is ksp
    conductivity.value = 2.0
    assert_follows()


@pytest.mark.parametrize("method", METHODS)
def test_any_function_can_be_the_start(s, method):
    problem = cases.problem_of(s)
    answer = solve(problem).control
    assert solve(problem, answer, method=method).iterations <= 2
    dense.assert_optimal(solve(problem, function(s.U, cases.noisy), method=method), OPTIMUM)
    with pytest.raises(tv.InputError, match="control's mesh"):
        solve(
            problem,
            function(tv.control_space(cases.mesh.create_unit_square(WORLD, 4, 4))),
            method=method,
        )


def test_a_start_is_moved_within_the_bounds(s):
    problem = cases.problem_of(s, bounds=(-4, 12))
    result = solve(problem, function(s.U, lambda x: 50 * x[0]))
    dense.assert_optimal(result, VALUES["castle bounds"][-1])
    assert (everywhere(s.u).min(), everywhere(s.u).max()) == (-4, 12)


def test_a_run_goes_on_beyond_its_memory(s):
    stored = solve(cases.problem_of(s))
    result = solve(cases.problem_of(s), memory=2000)
    dense.assert_optimal(result, OPTIMUM)
    assert result.iterations > stored.iterations
    with pytest.raises(tv.InputError, match="memory must be positive"):
        solve(cases.problem_of(s), memory=0)
