"""No answer of a solver is taken on trust, and ordinary operators and options are not refused."""

import cases
import dense
import numpy as np
import pytest
import scipy.sparse
import ufl
from cases import WORLD, constant, function, owned
from petsc4py import PETSc

import tv_dolfinx as tv
from tv_dolfinx.linalg.frontal import planar
from tv_dolfinx.linalg.frontal.factors import Factors
from tv_dolfinx.linalg.ksp import KSPSolver
from tv_dolfinx.linalg.ksp_options import KSPSettings
from tv_dolfinx.linalg.linear_solver import LinearSolver

N = 40
MINE = np.array_split(np.arange(N), WORLD.size)[WORLD.rank]


def needing(package, options, serial=False):
    absent = not PETSc.Sys.hasExternalPackage(package)
    marks = [pytest.mark.skipif(absent, reason=f"PETSc lacks {package}")]
    return pytest.param(options, marks=marks + [pytest.mark.serial] * serial, id=package)


def direct(package, kind="lu"):
    return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}


def chain(wind):
    return 2.2 * np.eye(N) - (1 + wind) * np.eye(N, k=-1) - (1 - wind) * np.eye(N, k=1)


def solver_for(matrix, options):
    solver = LinearSolver(WORLD, None, KSPSettings("checked_", options), 2)
    solver.factorise(scipy.sparse.csr_matrix(matrix[MINE]))
    return solver


def assert_solves(solver, matrix, loads):
    exact = np.linalg.solve(matrix, loads.T).T
    np.testing.assert_allclose(solver.solve(loads[:, MINE]), exact[:, MINE], rtol=1e-10)
    exact = np.linalg.solve(matrix.T, loads.T).T
    found = solver.solve(loads[:, MINE], transposed=True)
    np.testing.assert_allclose(found, exact[:, MINE], rtol=1e-10)


def backward_error(matrix, loads, solutions):
    scales = abs(matrix) @ np.abs(solutions.T) + np.abs(loads.T)
    scales += 1e-24 * abs(matrix).max() * np.abs(solutions).max(axis=1)
    return (np.abs(loads.T - matrix @ solutions.T) / scales).max()


@pytest.mark.parametrize("count", [1, 3, 9])
@pytest.mark.parametrize("unit", [1e-15, 1e-60])
def test_factors_that_go_wrong_late_and_in_a_small_field_are_corrected(monkeypatch, unit, count):
    matrix = chain(0.3)
    matrix[N // 2, N // 2 - 1] = matrix[N // 2 - 1, N // 2] = 0.0
    loads = np.random.default_rng(0).uniform(1, 2, (count, N))
    loads[count // 2, N // 2 :] *= unit
    solver = solver_for(matrix, {})
    assert_solves(solver, matrix, loads)
    run, run_block = KSPSolver.run, KSPSolver.run_block

    def spoilt(answer):
        return np.where(np.abs(answer) < 1e-10, (1 + 1e-6) * answer, answer)

    monkeypatch.setattr(KSPSolver, "run", lambda *a: spoilt(run(*a)))
    monkeypatch.setattr(KSPSolver, "run_block", lambda *a: spoilt(run_block(*a)))
    assert_solves(solver, matrix, loads)


@pytest.mark.serial
@pytest.mark.parametrize("diffusion", [1e-3, 3e-4, 1e-5])
def test_our_own_factors_on_strong_advection(monkeypatch, diffusion):
    monkeypatch.setattr(planar, "LEAST_ROWS", 0)
    s = cases.poisson(cases.crossed(20, cases.MPI.COMM_SELF))
    a = constant(s.msh, diffusion) * s.a + (s.w.dx(0) + 0.4 * s.w.dx(1)) * s.v * ufl.dx
    free = ~dense.boundary_data(s.V, s.bcs)[0]
    matrix = scipy.sparse.csr_matrix(dense.matrix(a)[np.ix_(free, free)])
    solver = LinearSolver(cases.MPI.COMM_SELF, None, KSPSettings("advection_"), 2)
    solver.factorise(matrix)
    loads = np.eye(matrix.shape[0])[::13]
    assert backward_error(matrix, loads, solver.solve(loads)) < 1e-12
    assert backward_error(matrix.T, loads, solver.solve(loads, transposed=True)) < 1e-12


@pytest.mark.serial
def test_our_own_factors_give_way_if_they_fail_after_their_trial(monkeypatch):
    monkeypatch.setattr(planar, "LEAST_ROWS", 0)
    matrix, calls = chain(0.3), []
    solver = solver_for(matrix, {})
    monkeypatch.setattr(Factors, "solve", lambda _, block, *rest: calls.append(1) or 0 * block)
    assert_solves(solver, matrix, np.random.default_rng(0).uniform(1, 2, (5, N)))
    assert calls


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "gmres", "pc_type": "sor"},
        {"ksp_type": "bcgs", "pc_type": "jacobi"},
        needing("mumps", direct("mumps")),
    ],
)
@pytest.mark.parametrize("wind", [0.0, 0.3])
def test_a_ksp_that_scales_its_matrix_in_place(options, wind):
    sizes, loads = np.linspace(1, 30, N), np.random.default_rng(0).uniform(1, 2, (3, N))
    matrix = sizes[:, None] * chain(wind) * sizes
    solver = solver_for(matrix, options | {"ksp_diagonal_scale": True})
    assert_solves(solver, matrix, loads)
    np.testing.assert_allclose(solver.multiply(loads[0, MINE], False), (matrix @ loads[0])[MINE])
    matrix += np.diag(sizes[::-1] ** 2)
    solver.factorise(scipy.sparse.csr_matrix(matrix[MINE]))
    assert_solves(solver, matrix, loads)


@pytest.mark.parametrize("options", [needing("superlu_dist", direct("superlu_dist"))])
def test_blocks_of_changing_width(options):
    matrix, random = chain(0.3), np.random.default_rng(0)
    solver = solver_for(matrix, options)
    for count in (2, 17, 3, 40):
        assert_solves(solver, matrix, random.uniform(1, 2, (count, N)))


@pytest.mark.parametrize("unit", [1e-18, 1e-12, 1e12, 1e25])
@pytest.mark.parametrize("preconditioner", ["none", "jacobi"])
def test_minres_in_any_units(unit, preconditioner):
    options = {"ksp_type": "minres", "pc_type": preconditioner, "ksp_atol": 1e-10}
    matrix = unit * chain(0.0)
    assert_solves(solver_for(matrix, options), matrix, np.linspace(1, 2, N)[None])


@pytest.mark.parametrize("nonlinear", [False, True])
def test_an_operator_on_a_part_of_the_mesh(nonlinear):
    """On (0, 1/2), -y'' = 3 with y'(0) = 0 and y = 1 from 1/2 on. P1 is exact at the nodes."""
    msh = cases.mesh.create_unit_interval(WORLD, 12)
    s, cells = cases.poisson(msh), cases.mesh.locate_entities(msh, 1, lambda x: x[0] < 0.51)
    tags = cases.mesh.meshtags(msh, 1, cells, np.full(len(cells), 7, dtype=np.int32))
    dx = ufl.Measure("dx", domain=msh, subdomain_data=tags)(7)
    a, L, s.u.x.array[:] = s.w.dx(0) * s.v.dx(0) * dx, s.u * s.v * dx, 3.0

    def state(edge):
        dofs = cases.fem.locate_dofs_geometrical(s.V, lambda x: x[0] > edge)
        bc = cases.fem.dirichletbc(function(s.V, lambda x: 1 + 0 * x[0]), dofs)
        keywords = {"state": s.y, "control": s.u, "bcs": [bc]}
        pde = tv.NonlinearPDE(a == L, **keywords) if nonlinear else tv.LinearPDE(a, L, **keywords)
        return owned(pde.solve())

    exact = function(s.V, lambda x: 1 + 1.5 * np.maximum(0.25 - x[0] ** 2, 0))
    np.testing.assert_allclose(state(0.49), owned(exact), rtol=1e-12)
    with pytest.raises(tv.SingularOperatorError, match="rows or columns are zero"):
        state(0.7)


HYPRE = {"ksp_type": "gmres", "pc_type": "hypre", "pc_hypre_type": "boomeramg"}
UMFPACK = needing("umfpack", direct("umfpack"), serial=True)


@pytest.mark.parametrize(
    "options",
    [
        needing("hypre", HYPRE | {"ksp_type": "cg"}),
        needing("cholmod", direct("cholmod", "cholesky"), serial=True),
        UMFPACK,
    ],
)
def test_other_packages_find_the_optimum(options):
    assert_optimal_with(options, cases.poisson)


@pytest.mark.parametrize(
    "options", [needing("hypre", HYPRE), UMFPACK, needing("superlu_dist", direct("superlu_dist"))]
)
def test_other_packages_find_the_optimum_with_convection(options):
    assert_optimal_with(options, cases.convected_parts)


def assert_optimal_with(options, parts):
    s = parts(cases.irregular(7))
    pde = cases.pde_of(s, petsc_options=options)
    result = cases.solve(tv.TVProblem(pde, s.misfit, alpha=s.alpha))
    best = cases.serially(lambda comm: dense.optimum_of(parts(cases.irregular(7, comm))))
    dense.assert_optimal(result, best)
    preconditioner = pde.solver.getPC()
    assert preconditioner.getType() == options["pc_type"]
    if "pc_factor_mat_solver_type" in options:
        assert preconditioner.getFactorSolverType() == options["pc_factor_mat_solver_type"]


@pytest.mark.serial
def test_a_krylov_method_solves_only_for_the_change_from_a_similar_load():
    matrix = scipy.sparse.diags([-1.0, 3.0, -1.0], [-1, 0, 1], shape=(200, 200)).tocsr()
    settings = KSPSettings("similar_", {"ksp_type": "cg", "pc_type": "jacobi"})
    solver, steps = LinearSolver(cases.MPI.COMM_SELF, None, settings, 1), []
    load, change = np.random.default_rng(0).uniform(1, 2, (2, 200))
    counts = []
    solver.ksp.setMonitor(lambda *arguments: steps.append(1))
    for scale, loads in ((1.0, [load, load + 1e-9 * change]), (1.1, [load])):
        solver.factorise(scale * matrix)
        for each in loads:
            steps.clear()
            truth = np.linalg.solve(scale * matrix.toarray(), each)
            np.testing.assert_allclose(solver.solve(each[None])[0], truth, rtol=1e-13)
            counts.append(len(steps))
    assert 0 < counts[1] < 0.6 * min(counts[0], counts[2])
