"""The weight of the total variation."""

import cases
import dense
import pytest
from cases import function, serially, solve

import tv_dolfinx as tv


def test_a_weight_may_be_a_number_or_a_function_and_may_change():
    s = cases.poisson(cases.crossed(8))
    plain = solve(cases.problem_of(s, alpha=3e-4)).objective
    assert solve(cases.problem_of(s, weight=3)).objective == pytest.approx(plain, rel=1e-8)
    weight = function(s.U, lambda x: 2 + x[0])
    solver = tv.FCGCG(cases.problem_of(s, weight=weight), progress=False)
    terms = lambda t: [(dense.pde_map(t), dense.form_misfit(t.misfit, t.y))]  # noqa: E731

    def best(comm):
        t = cases.poisson(cases.crossed(4 * 2, comm))
        return dense.optimum(
            terms(t), 1e-4 * dense.jump_matrix(t.U, function(t.U, lambda x: 2 + x[0]))
        )

    dense.assert_optimal(solver.solve(), serially(best))
    weight.x.array[:] = 3.0
    assert solver.solve().objective == pytest.approx(plain, rel=1e-8)
