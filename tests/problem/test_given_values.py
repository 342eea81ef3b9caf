"""Controls that take only given values, against brute force."""

import itertools
import warnings

import cases
import numpy as np
import pytest
import ufl
from cases import WORLD, everywhere, function, serially, solve
from nonlinear_cases import darcy
from nonlinear_cases import problem_of as nonlinear_problem
from small_designs import brute_force, draw
from ufl import dx

import tv_dolfinx as tv


@pytest.mark.cases_on_ranks(3)
@pytest.mark.parametrize("seed", range(18))
def test_the_bound_is_never_above_the_discrete_minimum(seed):
    s, options = draw(seed, WORLD)
    least = serially(lambda comm: brute_force(*draw(seed, comm)))
    problem = cases.problem_of(s, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.ConvergenceWarning)
        results = [solve(problem, max_it=0), solve(problem, callback=lambda row: True)]
    results.append(solve(problem))
    for result in results:
        assert np.isin(everywhere(result.control), options["values"]).all()
        assert result.objective - result.gap <= least * (1 + 1e-9) <= result.objective * (1 + 2e-9)
        assert result.converged == (result.gap <= 1e-8 * result.objective)
        for row in options.get("constraints", []):
            assert cases.integral(result.control * dx) <= row.upper * (1 + 1e-10)
    assert results[-1].reason in ("no better move", "tolerance")


def test_the_castle_ends_near_its_relaxed_minimum_and_says_so():
    msh = cases.crossed(40, diagonal=cases.mesh.DiagonalType.right)
    relaxed = solve(cases.castle(msh, bounds=(0, 20)))
    solver = tv.FCGCG(cases.castle(msh, values=[20, 0]), progress=False)
    result = solver.solve()
    assert result.reason == "no better move" and not result.converged
    assert result.objective - result.gap == pytest.approx(relaxed.objective, rel=2e-8)
    share = result.objective / relaxed.objective - 1
    assert share < 0.043 and f"{share:.2%} above the bound" in repr(result)
    assert solver.solve().objective <= result.objective * (1 + 1e-12)


def test_a_relaxed_answer_that_has_the_values_is_proven():
    msh = cases.crossed(8)
    u, data = function(tv.control_space(msh)), function(tv.control_space(msh), cases.tower)
    misfit = (u - 3 * data + 1) ** 2 * dx
    result = solve(tv.TVProblem(tv.Identity(u), misfit, alpha=0.01, values=[0, 0.3, 1]))
    assert result.converged and result.reason == "tolerance"
    np.testing.assert_array_equal(everywhere(u), everywhere(data))


def test_known_cells_and_bounds_narrow_the_choice():
    s = cases.poisson(cases.crossed(8))
    lower = function(s.U, lambda x: np.where(x[0] > 0.75, 7.0, np.where(x[1] > 0, 1.0, -np.inf)))
    upper = function(s.U, lambda x: np.where(x[0] > 0.75, 7.0, 25.0))
    solve(cases.problem_of(s, values=[0, 5, 20, 30], bounds=(lower, upper), boundary=True))
    u, least = everywhere(s.u), everywhere(lower)
    assert set(u[least == 7]) == {7} and set(u[least == 1]) <= {5, 20} and 0 in u and 30 not in u


@pytest.mark.parametrize("kind", ["nonlinear", "objective"])
def test_a_coefficient_of_three_materials_within_a_budget(kind):
    s = darcy(cases.crossed(8))
    options = {
        "alpha": 1e-5,
        "values": [-1.5, 0, 2],
        "constraints": [tv.Constraint(s.u * dx, upper=0.2)],
    }
    problem, slope = nonlinear_problem(s, **options), cases.fem.form(ufl.derivative(s.misfit, s.y))

    def evaluate(values):
        s.y.x.array[: len(cases.owned(s.y))] = s.pde.apply(values)
        s.y.x.scatter_forward()
        load = cases.compat.assemble_vector(slope)
        return cases.integral(s.misfit), s.pde.derivative_adjoint(values, load)

    if kind == "objective":
        problem = tv.TVProblem(tv.Objective(evaluate, control=s.u), **options)
    result = solve(problem, rtol=1e-3)
    assert result.reason == "no better move" and set(everywhere(s.u)) == {-1.5, 0, 2}
    assert cases.integral(s.u * dx) <= 0.2 + 1e-10 and result.gap >= result.objective
    relaxed = np.argmin([row.objective for row in result.history])
    assert result.objective < result.history[relaxed + 1].objective  # The moves beat the rounding.


@pytest.mark.versions
def test_a_heater_that_is_on_or_off_beside_a_second_control():
    s = cases.poisson(cases.crossed(3))
    power = function(tv.control_space(cases.mesh.create_unit_interval(cases.MPI.COMM_SELF, 6)))
    heat = tv.TransientPDE(
        s.w * s.v * dx, s.a, s.L, state=s.y, control=[power, s.u], bcs=s.bcs, dt=1 / 6, steps=6,
        schedules={power: 8 * s.v * dx},
    )  # fmt: skip
    misfit = [tv.PointMisfit(heat.at(t), [[0, 0]], [value]) for t, value in ((0.5, 1.5), (1, 0.6))]
    problem = tv.TVProblem(heat, misfit, alpha=[1e-3, 10.0], values=[[0, 1], [0, 100]])
    result, costs = solve(problem), []
    assert set(result.control[0].x.array) == {0, 1} and not everywhere(s.u).any()
    for schedule in itertools.product([0, 1], repeat=6):
        power.x.array[:] = schedule
        heat.solve()
        errors = [
            term.sample(heat.at(t)) - term.values for term, t in zip(misfit, (0.5, 1), strict=True)
        ]
        costs.append(np.sum(np.square(errors)) / 2 + 1e-3 * tv.total_variation(power))
    assert result.objective - result.gap <= min(costs) <= result.objective * (1 + 1e-9)
    assert result.objective <= np.sort(costs)[3] * (1 + 1e-9)


def test_what_is_refused():
    s = cases.poisson(cases.crossed(2))
    area = s.u * dx
    for options, words in [
        ({"values": [1]}, "at least two different"),
        ({"values": [0, np.inf]}, "finite numbers"),
        ({"values": 2}, "a list of"),
        ({"values": [0, 1], "bounds": (0.2, 0.8)}, "none of values is within the bounds"),
        ({"values": [0, 1], "constraints": [tv.Constraint(area, lower=1, upper=1)]}, "an equality"),
        (
            {"values": [0, 1], "constraints": [tv.Constraint(area, lower=5)]},
            "bounds and the values",
        ),
    ]:
        with pytest.raises(tv.InputError, match=words):
            cases.problem_of(s, **options)
    narrow = [tv.Constraint(area, lower=1.05, upper=1.2)]  # Each cell has an area of 0.25.
    with pytest.raises(tv.SolverError, match="No rounding"):
        solve(cases.problem_of(s, values=[0, 1], constraints=narrow))
    assert not everywhere(s.u).any()
    with pytest.raises(tv.InputError, match="no critical alpha"):
        tv.critical_alpha(cases.problem_of(s, values=[0, 1]))
    with pytest.raises(tv.InputError, match="for every control"):
        tv.TVProblem(
            tv.Identity([s.u, s.data]), (s.u + s.data) ** 2 * dx, alpha=1, values=[[0, 1], None]
        )
