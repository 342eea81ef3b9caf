"""Fewer or cheaper solves, with the same answer and the same proof."""

import warnings

import cases
import dense
import numpy as np
import pytest
import ufl
from cases import WORLD, constant, function, serially, solve
from reference import VALUES

import tv_dolfinx as tv
from tv_dolfinx.linalg.dependent import spanning_rows
from tv_dolfinx.linalg.linear_solver import LinearSolver
from tv_dolfinx.solvers import choice
from tv_dolfinx.solvers.curvature.secants import Secants
from tv_dolfinx.solvers.curvature.state_store import StateStore
from tv_dolfinx.solvers.monitor import Monitor


def costly(comm, beta, part=False):
    s = cases.convected_parts(cases.irregular(7, comm))
    where = function(s.U, lambda x: beta * (1 + x[1] / 2) * ((x[0] > 0) | (not part)))
    s.cost, s.alpha = where * (s.u - 1) ** 2 * ufl.dx, 2e-5
    return s


def costly_optimum(comm, beta, part, bounds=(None, None), boundary=False):
    s = costly(comm, beta, part)
    identity = np.eye(len(s.u.x.array)), np.zeros(len(s.u.x.array))
    terms = [(dense.pde_map(s), dense.form_misfit(s.misfit, s.y))]
    terms.append((identity, dense.form_misfit(s.cost, s.u)))
    return dense.optimum(terms, s.alpha * dense.jump_matrix(s.U, boundary=boundary), bounds)


@pytest.mark.cases_on_ranks(1)
@pytest.mark.parametrize("options", [{}, {"bounds": (-2, 9)}, {"boundary": True}])
@pytest.mark.parametrize(
    ("beta", "part"), [(1e-2, False), (1e-4, False), (1e-7, False), (1e-4, True)]
)
def test_no_count_of_regions_ends_a_run_with_a_cost(monkeypatch, beta, part, options):
    for name in ("FEW_REGIONS", "FEW_CELLS", "MAX_REGIONS"):
        monkeypatch.setattr(choice, name, 5)
    s, best = (
        costly(WORLD, beta, part),
        serially(lambda c: costly_optimum(c, beta, part, **options)),
    )
    s.misfit += s.cost
    problem = cases.problem_of(s, **options)
    result = solve(problem)
    dense.assert_optimal(result, best)
    assert result.regions > 5 or "bounds" in options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.ConvergenceWarning)
        for max_it in (0, 3):
            dense.assert_valid_gap(solve(problem, max_it=max_it), best)


@pytest.mark.cases_on_ranks(0)
def test_a_cost_beside_a_misfit_that_is_not_quadratic(monkeypatch):
    for name in ("FEW_REGIONS", "FEW_CELLS"):
        monkeypatch.setattr(choice, name, 5)
    s = cases.poisson(cases.crossed(6))
    s.misfit = (ufl.ln(ufl.cosh(s.y - s.data)) + 1e-3 * (s.u**2 + s.u**4 / 50)) * ufl.dx
    result, other = (solve(cases.problem_of(s), method=name) for name in ("regions", "one-cut"))
    dense.assert_optimal(result, other.objective)
    assert result.timings["dense"] == 0


@pytest.mark.cases_on_ranks(1)
@pytest.mark.parametrize(
    "spoil",
    [lambda y: 0.2 * y, lambda y: y + np.roll(y, 7, axis=1), lambda y: 1e-9 * y, lambda y: 1e4 * y],
)
def test_a_bad_gram_matrix_costs_time_but_not_truth(monkeypatch, spoil):
    def run():
        s = cases.poisson(cases.crossed(16))
        pde = cases.pde_of(s, petsc_options={"ksp_type": "cg", "pc_type": "jacobi"})
        return solve(tv.TVProblem(pde, s.misfit, alpha=s.alpha))

    usual, rough = run(), LinearSolver._solve_inexactly
    monkeypatch.setattr(LinearSolver, "_solve_inexactly", lambda self, block, _: self.solve(block))
    good = run()
    monkeypatch.setattr(LinearSolver, "_solve_inexactly", lambda *a: spoil(rough(*a)))
    bad = run()
    for result in (usual, good, bad):
        dense.assert_optimal(result, VALUES["castle 16"][-1])
    assert bad.pde_solves > good.pde_solves


def test_dependent_rows_are_found_at_each_entrys_scale():
    random = np.random.default_rng(WORLD.rank)
    basis = random.normal(size=(3, 20)) * np.geomspace(1e-12, 1e6, 20)
    block = np.random.default_rng(0).normal(size=(9, 3)) @ basis * np.geomspace(1e-9, 1, 9)[:, None]
    rows, mixing = spanning_rows(WORLD, block)
    assert len(rows) == 3
    np.testing.assert_allclose(mixing @ block[rows], block, rtol=1e-9)
    block[4, 0] *= 1 + 1e-9
    assert len(spanning_rows(WORLD, block)[0]) > 3
    assert len(spanning_rows(WORLD, 0 * block)[0]) == 0


POINTS = np.array([[0.3, 0.1], [-0.5, 0.4], [0.0, -0.6], [0.7, 0.7], [-0.6, -0.2]])


def survey(msh, nonlinear, count, share=True):
    """Experiments whose loads span two dimensions, with five sensors each."""
    s, random = cases.poisson(msh), np.random.default_rng(0)
    x, maps, misfits = ufl.SpatialCoordinate(s.msh), [], []
    a = ufl.exp(s.u) * ufl.dot(ufl.grad(s.w), ufl.grad(s.v)) * ufl.dx if nonlinear else s.a
    for amounts in random.normal(size=(count, 2)):
        y, load = function(s.V), ufl.dot(constant(s.msh, amounts), x) * s.v * ufl.dx
        if maps and share:
            maps.append(maps[0].experiment(load if nonlinear else s.L + load, state=y))
        elif nonlinear:
            maps.append(tv.NonlinearPDE(a == load, state=y, control=s.u, bcs=s.bcs))
        else:
            maps.append(tv.LinearPDE(a, s.L + load, state=y, control=s.u, bcs=s.bcs))
        values = POINTS @ amounts * [0.03, 0.06, 0.05, 0.02, 0.04]
        misfits.append(tv.PointMisfit(y, POINTS, values))
    return tv.TVProblem(maps, misfits, alpha=1e-6 * count)


@pytest.mark.cases_on_ranks(1)
@pytest.mark.parametrize("nonlinear", [False, True])
def test_many_experiments_and_few_measurements(nonlinear, monkeypatch):
    msh, lengths, append = cases.crossed(8), [0], StateStore.append
    alone = solve(survey(msh, nonlinear, 12, share=False))
    monkeypatch.setattr(
        StateStore, "append", lambda b, x: lengths.append(x.shape[1]) or append(b, x)
    )
    result = solve(survey(msh, nonlinear, 12))
    assert result.converged and result.objective == pytest.approx(alone.objective, rel=2e-8)
    for ours, theirs in zip(result.state, alone.state, strict=True):
        np.testing.assert_allclose(ours.x.array, theirs.x.array, atol=1e-5)
    # Five adjoints of sensors, and the independent loads: two in each trial, or three.
    assert result.pde_solves <= 20 + (result.iterations + 1) * (5 + 2 * 3 if nonlinear else 3)
    assert WORLD.allreduce(max(lengths)) <= 12 * len(POINTS)


def test_a_faltering_run_pays_for_the_true_hessian_where_it_fits(monkeypatch):
    estimate, msh = Secants.estimate, cases.crossed(8)

    def run(start=None):
        """The result, and the fewest regions whose curvature was estimated."""
        counts = [np.inf]
        monkeypatch.setattr(
            Secants, "estimate", lambda *a: counts.append(len(a[-1])) or estimate(*a)
        )
        return solve(survey(msh, True, 12), start), WORLD.bcast(min(counts))

    estimated, before = run()
    monkeypatch.setattr(Monitor, "faltering", True)
    near = estimated.control.copy()  # From further away, it may find another local minimum.
    near.x.array[:] *= 0.99
    true, after = run(near)
    assert true.converged and true.objective == pytest.approx(estimated.objective, rel=2e-8)
    assert before <= 4 * len(POINTS) < after
