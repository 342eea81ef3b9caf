"""LinearPDE with many kinds of forms and solvers."""

import gc

import cases
import dense
import numpy as np
import pytest
import ufl
from cases import WORLD, fem, function, serially, solve
from petsc4py import PETSc
from reference import TOLERANCE, VALUES

import tv_dolfinx as tv
from tv_dolfinx.forward.operator import Operator


def convected(comm):
    return cases.convected_parts(cases.irregular(5, comm))


def cubic_with_robin(comm):
    s = cases.poisson(cases.irregular(4, comm), degree=3)
    x = ufl.SpatialCoordinate(s.msh)
    s.a += 2 * s.w * s.v * ufl.ds
    s.L = ((2 + x[0]) * s.u + x[1]) * s.v * ufl.dx + s.v * ufl.ds
    s.bcs, s.alpha = [], 1e-3
    s.misfit = (s.y - x[0] * x[1]) ** 2 * ufl.ds + ufl.inner(
        ufl.grad(s.y), ufl.grad(s.y)
    ) / 50 * ufl.dx
    return s


def observed_in_part(comm):
    s = cases.poisson(cases.irregular(6, comm))
    left = cases.mesh.locate_entities(s.msh, 2, lambda x: x[0] < 0.1)
    tags = cases.mesh.meshtags(s.msh, 2, left, np.ones(len(left), dtype=np.int32))
    s.misfit = (s.y - s.data) ** 2 * ufl.dx(1, subdomain_data=tags)
    return s


def elasticity(comm):
    s = cases.poisson(cases.irregular(4, comm))
    s.V = cases.space(s.msh, "Lagrange", 2, (2,))
    s.y, w, v = function(s.V), ufl.TrialFunction(s.V), ufl.TestFunction(s.V)
    s.a = (ufl.inner(ufl.sym(ufl.grad(w)), ufl.grad(v)) + ufl.div(w) * ufl.div(v)) * ufl.dx
    s.L = s.u * ufl.div(v) * ufl.dx
    s.bcs = [cases.dirichlet(s.V, lambda x: 0.1 * x[:2], where=lambda x: x[0] < -0.99)]
    error = s.y - ufl.as_vector([s.data, 0.3])
    s.misfit, s.alpha = ufl.inner(error, error) * ufl.dx, 1e-3
    return s


def stokes(comm):
    s = cases.poisson(cases.irregular(4, comm))
    s.V = cases.mixed_space(s.msh, (2, True), (1, False))
    (w, p), (v, q), s.y = ufl.TrialFunctions(s.V), ufl.TestFunctions(s.V), function(s.V)
    s.a = (ufl.inner(ufl.grad(w), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(w)) * ufl.dx
    s.L = s.u * v[1] * ufl.dx
    walls, velocities = (
        cases.boundary_facets(s.msh, lambda x: x[1] < 0.99),
        s.V.sub(0).collapse()[0],
    )
    dofs = fem.locate_dofs_topological((s.V.sub(0), velocities), 1, walls)
    s.bcs = [fem.dirichletbc(function(velocities), dofs, s.V.sub(0))]
    velocity, pressure = ufl.split(s.y)
    s.misfit = ((velocity[1] - s.data) ** 2 + 1e-3 * pressure**2) * ufl.dx
    return s


def helmholtz(comm):
    """Symmetric with a positive diagonal, but indefinite."""
    s = cases.poisson(cases.irregular(6, comm))
    s.a -= 17 * s.w * s.v * ufl.dx
    return s


KINDS = [convected, helmholtz, cubic_with_robin, observed_in_part, elasticity, stokes]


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
