"""LinearPDE with many kinds of forms and solvers."""

import gc

import cases
import dense
import numpy as np
import pytest
from cases import WORLD, function, serially, solve
from pdes import KINDS
from petsc4py import PETSc
from reference import TOLERANCE, VALUES

import tv_dolfinx as tv
from tv_dolfinx.forward.equations.operator import Operator


@pytest.mark.parametrize("build", KINDS)
def test_the_problem_matches_a_conic_solver(build):
    s = build(WORLD)
    result = solve(cases.problem_of(s))
    dense.assert_optimal(result, serially(lambda comm: dense.optimum_of(build(comm))))
    assert result.regions > 1
    assert result.misfit == pytest.approx(cases.integral(s.misfit), rel=1e-12)


@pytest.mark.parametrize("build", KINDS)
def test_the_adjoint_is_the_transpose(build):
    s = build(WORLD)
    pde, random = cases.pde_of(s), np.random.default_rng(WORLD.rank)
    for _ in range(5):
        u, z = (random.normal(size=len(cases.owned(f))) for f in (s.u, s.y))
        left = WORLD.allreduce((pde.apply(u) - pde.apply(0 * u)) @ z)
        assert left == pytest.approx(WORLD.allreduce(u @ pde.adjoint(z)), rel=1e-10)
    assert tv.check_forward(pde)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("castle 16", {"ksp_type": "cg", "pc_type": "gamg"}),
        ("castle 16", {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3}),
        ("convected", {"ksp_type": "gmres", "pc_type": "bjacobi"}),
        (
            "convected",
            {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        ),
    ],
)
def test_the_users_solver_is_used_and_the_gap_stays_true(name, options):
    s = (cases.convected_parts if name == "convected" else cases.poisson)(cases.crossed(16))
    pde = cases.pde_of(s, petsc_options=options)
    assert (pde.solver.getType(), pde.solver.getPC().getType()) == tuple(options.values())[:2]
    dense.assert_optimal(solve(tv.TVProblem(pde, s.misfit, alpha=s.alpha)), VALUES[name][-1])


def test_two_problems_keep_their_own_options():
    s, before = cases.poisson(cases.crossed(8)), PETSc.Options().getAll()
    first, second = (
        cases.pde_of(
            s, petsc_options={"ksp_type": kind, "pc_type": "jacobi"}, petsc_options_prefix="a_"
        )
        for kind in ("cg", "bcgs")
    )
    default = cases.pde_of(s)
    for pde, kind in [(first, "cg"), (second, "bcgs"), (default, "preonly")]:
        result = solve(tv.TVProblem(pde, s.misfit, alpha=1e-4))
        assert result.objective == pytest.approx(VALUES["castle 8"][-1], rel=TOLERANCE)
        assert pde.solver.getType() == kind
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize("options", [None, {"pc_factor_mat_solver_type": "mumps"}])
@pytest.mark.parametrize("density", [0.0, 0.05, 1.0])
def test_a_block_of_solves_equals_its_single_solves(options, density, monkeypatch):
    built, factorise = [], Operator.factorise
    monkeypatch.setattr(Operator, "factorise", lambda o, m: built.append(o) or factorise(o, m))
    s, random = cases.convected_parts(cases.crossed(6)), np.random.default_rng(WORLD.rank)
    pde = cases.pde_of(s, petsc_options=options)
    assert pde.solver.comm.size == (WORLD.size if options else 1)
    solver, shape = built[0].solver, (5, len(cases.owned(s.y)))
    block = random.normal(size=shape) * (random.random(shape) < density)
    block[[0, 3]] = 0.0
    together = solver.solve(block)
    np.testing.assert_allclose(together, [solver.solve(row[None])[0] for row in block], atol=1e-13)


def test_options_in_the_database_are_honoured():
    database = PETSc.Options("mine_")
    database["ksp_type"] = "cg"
    pde = cases.pde_of(cases.poisson(cases.crossed(4)), petsc_options_prefix="mine_")
    del database["ksp_type"]
    assert (pde.solver.getType(), pde.solver.comm.size) == ("cg", WORLD.size)


def test_closing():
    s = cases.poisson(cases.crossed(4))
    with cases.pde_of(s) as pde:
        other = pde.experiment(2 * s.L, state=function(s.V))
        problem, ksp = tv.TVProblem(pde, s.misfit, alpha=1e-4), pde.solver
    assert other.solver is ksp
    assert ksp.handle
    other.close()
    other.close()
    assert not ksp.handle
    with pytest.raises(tv.InputError, match="closed"):
        solve(problem)


@pytest.mark.serial
def test_dropped_problems_give_their_communicators_back(launch):
    launch("-c", "from forward import test_pde; test_pde.build_solve_and_drop(65)", ranks=2)


def build_solve_and_drop(count):
    """Each problem takes a dozen communicators, and the ranks collect out of step."""
    taken = [WORLD.Dup() for _ in range(1536)]  # That leaves a quarter of MPICH's.
    for number in range(count):
        s = cases.poisson(cases.crossed(2))
        options = {"pc_factor_mat_solver_type": "mumps"} if number % 5 else None
        problem = tv.TVProblem(cases.pde_of(s, petsc_options=options), s.misfit, alpha=1e-4)
        assert solve(problem).converged
        if number % 2:
            problem.cycle = problem
        if number % 23 == 11 * WORLD.rank:
            gc.collect()
    for comm in taken:
        comm.Free()
