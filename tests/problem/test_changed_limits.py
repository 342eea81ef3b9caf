"""Starts that break a constraint, many constraints, and what a change of the penalty keeps."""

import cases
import numpy as np
import pytest
import ufl
from cases import constant, everywhere, function, owned, solve

import tv_dolfinx as tv
from tv_dolfinx.forward.equations.operator import Operator
from tv_dolfinx.problem.definition import replaced


def first_iterate(s, start, **options):
    """The control from which a run starts. No step of this method comes before it."""
    seen = []
    solver = tv.FCGCG(
        cases.problem_of(s, **options),
        method="quasi-newton",
        progress=False,
        callback=lambda row: seen.append(everywhere(s.u)) or True,
    )
    with pytest.warns(tv.ConvergenceWarning):
        solver.solve(start)
    return seen[0]


def test_a_start_over_its_budget_is_trimmed():
    s = cases.poisson(cases.irregular(6))
    budget = tv.Constraint(s.u * ufl.dx, upper=4 * 0.4)
    start = function(s.U, lambda x: 0.41 + 0 * x[0])
    found = first_iterate(s, start, bounds=(0, 1), constraints=[budget])
    assert np.ptp(found) == 0 and found[0] == pytest.approx(0.4, rel=1e-12)


def test_only_the_zone_of_a_broken_constraint_moves():
    s = cases.poisson(cases.crossed(4))
    start = function(s.U, lambda x: 1.0 + (x[1] > 0))
    mean = tv.Constraint(s.data * s.u * ufl.dx, upper=1.0)  # It is 1.5 on the tower.
    expected = everywhere(start) - 0.5 * everywhere(s.data)
    np.testing.assert_allclose(first_iterate(s, start, constraints=[mean]), expected, rtol=1e-12)


def test_the_most_rows_are_solved_and_more_are_refused():
    s = cases.poisson(cases.crossed(8))
    first = s.U.dofmap.index_map.local_range[0]
    cells = tv.Measurement.matrix(np.eye(257, 256)[:, first : first + len(owned(s.u))], s.u)
    by_rows = solve(cases.problem_of(s, constraints=[tv.Constraint(cells[:256], upper=12.0)]))
    by_bounds = solve(cases.problem_of(s, bounds=(None, 12.0)))
    assert by_rows.converged and by_rows.objective == pytest.approx(by_bounds.objective, rel=2e-8)
    with pytest.raises(tv.InputError, match="257 rows together, and the limit is 256"):
        cases.problem_of(s, constraints=[tv.Constraint(cells, upper=12.0)])


@pytest.mark.parametrize("change", ["limit", "weight", "bound"])
def test_a_new_limit_or_weight_keeps_the_states_and_the_factorisation(change, monkeypatch):
    s = cases.poisson(cases.crossed(12))
    limit, weight, bound = (constant(s.msh, value) for value in (4.0, 1.0, 15.0))
    mass = tv.Constraint(s.u * ufl.dx, upper=limit)
    problem = cases.problem_of(s, constraints=[mass], weight=weight, bounds=(None, bound))
    solver = tv.FCGCG(problem, progress=False)
    regions = solver.solve().regions
    monkeypatch.setattr(Operator, "factorise", None)
    {"limit": limit, "weight": weight, "bound": bound}[change].value *= 1 + 1e-5
    warm = solver.solve()
    assert warm.converged and warm.pde_solves <= 4 < regions
    assert warm.objective == pytest.approx(solve(problem).objective, rel=2e-8)


def test_a_copy_with_one_argument_changed(monkeypatch):
    s = cases.poisson(cases.crossed(6))
    problem = cases.problem_of(s, bounds=(-4, 12))
    problem.alpha = 2e-4
    expected = solve(cases.problem_of(s, bounds=(-4, 12), alpha=2e-4, boundary=True)).objective
    before = solve(problem).objective
    monkeypatch.setattr(Operator, "factorise", None)
    assert solve(replaced(problem, boundary=True)).objective == pytest.approx(expected, rel=2e-8)
    assert solve(problem).objective == pytest.approx(before, rel=2e-8) != expected
