"""Every KSP gives the state and the adjoint to rounding, in each part at that part's own scale."""

import gc

import cases
import numpy as np
import pytest
import scipy.sparse
import ufl
from cases import WORLD, compat, constant, function, serially
from pdes import elasticity, stokes
from petsc4py import PETSc

import tv_dolfinx as tv
from tv_dolfinx.interface.facade import inside
from tv_dolfinx.linalg.ksp import KSPSolver
from tv_dolfinx.linalg.ksp_options import KSPSettings
from tv_dolfinx.linalg.linear_solver import LinearSolver
from tv_dolfinx.linalg.nullspace import NullSpace


def lu(package):
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": package}
    absent = not PETSc.Sys.hasExternalPackage(package)
    return pytest.param(options, marks=pytest.mark.skipif(absent, reason=f"PETSc lacks {package}"))


KSPS = [
    {},
    lu("mumps"),
    lu("superlu_dist"),
    {"ksp_type": "gmres", "pc_type": "sor"},
    {"ksp_type": "fgmres", "pc_type": "asm", "ksp_rtol": 1e-3},
    {"ksp_type": "bcgs", "pc_type": "jacobi", "ksp_atol": 1e-10},
    {"ksp_type": "gmres", "pc_type": "gamg", "ksp_error_if_not_converged": True},
]
N = 24
MINE = np.array_split(np.arange(2 * N), WORLD.size)[WORLD.rank]


def chain(wind=0.0):
    return 2.5 * np.eye(N) - (1 + wind) * np.eye(N, k=-1) - (1 - wind) * np.eye(N, k=1)


def two_fields(kind):
    """A well-scaled matrix, and factors for its rows and its unknowns."""
    wind = 0.0 if kind in ("symmetric", "hidden coupling") else 0.4
    coupling = -0.2 * np.eye(N) * (kind in ("hidden coupling", "units"))
    matrix = np.block([[chain(), 0 * coupling], [coupling, chain(wind)]])
    rows, unknowns = {
        "plain": ((1, 1), (1, 1)),
        "symmetric": ((1, 1), (1, 1e-12)),
        "small body": ((1, 1e-12), (1, 1e-12)),
        "stiff body": ((1, 1), (1, 1e-12)),
        "hidden coupling": ((1e9, 1e-9), (1e9, 1e-9)),
        "units": ((1e-9, 1e-9), (1e3, 1e-9)),
    }[kind]
    return matrix, np.repeat(rows, N), np.repeat(unknowns, N)


def solver_for(matrix, options):
    solver = LinearSolver(WORLD, None, KSPSettings("test_", options), 2)
    stored = np.nonzero((np.abs(matrix) + np.eye(2 * N))[MINE])  # Assembly stores the diagonal.
    solver.factorise(scipy.sparse.csr_matrix((matrix[MINE][stored], stored), (len(MINE), 2 * N)))
    return solver


@pytest.fixture
def runs(monkeypatch):
    """The number of loads in each call of a KSP."""
    calls, run, run_block = [], KSPSolver.run, KSPSolver.run_block
    monkeypatch.setattr(KSPSolver, "run", lambda *a: calls.append(1) or run(*a))
    monkeypatch.setattr(
        KSPSolver, "run_block", lambda s, b: calls.append(len(b)) or run_block(s, b)
    )
    return calls


@pytest.mark.cases_on_ranks(9)
@pytest.mark.parametrize("options", KSPS, ids=lambda o: "-".join(map(str, o.values())))
@pytest.mark.parametrize(
    "kind", ["plain", "symmetric", "small body", "stiff body", "hidden coupling", "units"]
)
def test_each_part_is_solved_at_its_own_scale(kind, options):
    matrix, rows, unknowns = two_fields(kind)
    solver = solver_for(rows[:, None] * matrix / unknowns, options)
    loads = np.random.default_rng(0).uniform(0.5, 1.5, (3, 2 * N))
    loads[1, N:] = 0.0
    exact = np.linalg.solve(matrix, loads.T).T
    found = solver.solve((rows * loads)[:, MINE]) / unknowns[MINE]
    np.testing.assert_allclose(found, exact[:, MINE], rtol=1e-11, atol=1e-13)
    found = solver.solve((loads[0] / unknowns)[None, MINE], transposed=True)[0] * rows[MINE]
    np.testing.assert_allclose(found, np.linalg.solve(matrix.T, loads[0])[MINE], rtol=1e-11)
    solver.close()


@pytest.mark.parametrize("wrong", [lambda x: x[::-1], lambda x: np.nan * x, lambda x: 0 * x])
def test_a_wrong_block_solve_is_noticed_after_each_factorisation(monkeypatch, wrong):
    matrix, loads = two_fields("plain")[0], np.random.default_rng(0).normal(size=(2, 2 * N))
    solver, honest = solver_for(matrix, {}), KSPSolver.run_block
    solver.solve(loads[:, MINE])
    monkeypatch.setattr(KSPSolver, "run_block", lambda *a: wrong(honest(*a)))
    solver.factorise(scipy.sparse.csr_matrix(2 * matrix[MINE]))
    exact = np.linalg.solve(2 * matrix, loads.T).T
    np.testing.assert_allclose(solver.solve(loads[:, MINE]), exact[:, MINE], atol=1e-13)


def test_the_default_on_a_symmetric_operator_makes_one_trial_solve(runs):
    s = cases.poisson(cases.irregular(6, cases.MPI.COMM_SELF))
    solver, loads = inside(cases.pde_of(s)).operators[0].solver, np.ones((4, len(s.y.x.array)))
    solver.solve(loads)
    solver.solve(loads[:1], transposed=True)
    assert runs == [1, 4, 1]


@pytest.mark.parametrize("options", KSPS[:4], ids=str)
def test_one_ksp_takes_matrix_after_matrix(options):
    symmetric, load = np.kron(np.eye(2), chain()), np.arange(1.0, 2 * N + 1)
    solver = solver_for(symmetric, options)
    indefinite = [] if "sor" in options.values() else [symmetric - 2 * np.eye(2 * N)]
    others = [two_fields(kind)[0] for kind in ("plain", "units")]
    for matrix in [3 * symmetric, *indefinite, symmetric, others[0], others[0].T, others[1]]:
        solver.factorise(scipy.sparse.csr_matrix(matrix[MINE]))
        found = solver.solve(load[None, MINE])[0], solver.solve(load[None, MINE], True)[0]
        exact = np.linalg.solve(matrix, load)[MINE], np.linalg.solve(matrix.T, load)[MINE]
        np.testing.assert_allclose(found, exact, rtol=1e-10)


@pytest.mark.serial
@pytest.mark.parametrize("pivot", [0.0, 1e-13])
def test_a_zero_pivot_is_not_a_singular_operator(pivot):
    matrix, load = np.kron([[pivot, 1], [2, pivot]], chain(0.3)), np.ones(2 * N)
    solver = solver_for(matrix, {"ksp_type": "preonly", "pc_type": "lu"})
    np.testing.assert_allclose(solver.solve(load[None])[0], np.linalg.solve(matrix, load), 1e-12)


def test_mumps_gets_more_workspace(monkeypatch):
    remedies, remedy = [], KSPSolver._remedy
    monkeypatch.setattr(KSPSolver, "_remedy", lambda s, **o: remedies.append(o) or remedy(s, **o))
    s = cases.poisson(cases.crossed(8))
    V = cases.mixed_space(s.msh, (2, True), (1, False))
    (w, p), (v, q), s.y = ufl.TrialFunctions(V), ufl.TestFunctions(V), function(V)
    viscous = constant(s.msh, 1e-7) * (ufl.inner(ufl.grad(w), ufl.grad(v)) + ufl.inner(w, v))
    s.a, s.L, s.bcs = (viscous - p * ufl.div(v) - q * ufl.div(w)) * ufl.dx, s.u * v[1] * ufl.dx, []
    s.u.x.array[:] = 1e-7  # Without walls, the fluid moves as a whole.
    y = cases.pde_of(s, petsc_options={"mat_mumps_icntl_14": 1}).solve()
    assert "mat_mumps_icntl_14" in remedies[0]
    assert cases.integral((y[0] ** 2 + (y[1] - 1) ** 2) * ufl.dx) < 1e-20


def test_a_null_space_keeps_bodies_of_different_scales_apart():
    free = chain() - np.diag(chain().sum(axis=1))
    matrix = scipy.sparse.csr_matrix(np.kron(np.diag([1e-9, 1e3]), free)[MINE])
    mixed = np.kron([[1.0, 0.7], [0.3, -1.0]], np.ones(N))
    space = NullSpace(WORLD, mixed[:, MINE], lambda block: block)
    solver = LinearSolver(WORLD, None, KSPSettings("test_"), 2)
    solver.factorise(space.pin(matrix))
    space.find_left(solver)
    load = np.random.default_rng(0).uniform(size=N)
    found = space.solve(solver.solve, np.tile(load, 2)[None, MINE], False)[0]
    exact = np.tile(np.linalg.pinv(free, 1e-10) @ load, 2)
    np.testing.assert_allclose(found * np.repeat([1e-9, 1e3], N)[MINE], exact[MINE], atol=1e-11)
    mixed[0, :N] = np.arange(N)
    with pytest.raises(tv.InputError, match="does not map to zero"):
        NullSpace(WORLD, mixed[:, MINE], lambda block: block).pin(matrix)


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize("options", [None, {"ksp_type": "cg", "pc_type": "jacobi"}])
@pytest.mark.parametrize("end", ["close", "drop"])
def test_a_kept_ksp(options, end):
    s = cases.poisson(cases.crossed(4))
    k = constant(s.msh, 1.0)
    s.a, s.u.x.array[:] = k * s.a, 1.0
    pde = cases.pde_of(s, petsc_options=options)
    ksp, before = pde.solver, cases.owned(pde.solve())
    for value in (1.0, 2.0):
        k.value = 0.0
        with pytest.raises(tv.SingularOperatorError):
            pde.solve()
        k.value = value
        np.testing.assert_allclose(value * cases.owned(pde.solve()), before, atol=1e-13)
    assert pde.solver is ksp
    assert ksp.getPC().getType() == ("jacobi" if options else "cholesky")
    matrix = ksp.getOperators()[0]
    if end == "close":
        pde.close()
    del pde
    gc.collect()
    cases.pde_of(s, petsc_options=options).close()
    with pytest.raises(tv.InputError, match="closed or dropped"):
        ksp.getPC()
    assert matrix.createVecRight().size == len(cases.everywhere(s.y))


def test_rigid_motions_help_multigrid_after_every_factorisation():
    s, counts = elasticity(WORLD), []
    motions = [lambda x: [1 + 0 * x[0], 0 * x[0]], lambda x: [1 + 0 * x[0]] * 2]
    motions = [function(s.V, lambda x, m=m: np.array(m(x))) for m in motions]
    motions.append(function(s.V, lambda x: np.array([-x[1], x[0]])))
    k = constant(s.msh, 1.0)
    s.a, options = k * s.a, {"ksp_type": "cg", "pc_type": "gamg"}
    for near in (None, motions):
        k.value = 1.0
        pde = cases.pde_of(s, petsc_options=options, near_nullspace=near)
        k.value = 2.0
        found = cases.owned(pde.solve())
        np.testing.assert_allclose(found, cases.owned(cases.pde_of(s).solve()), atol=1e-12)
        x, b = pde.solver.getOperators()[0].createVecs()
        b.set(1.0)
        pde.solver.solve(b, x)
        counts.append(pde.solver.getIterationNumber())
    assert counts[1] < counts[0]
    with pytest.raises(tv.InputError, match=r"near_nullspace.*independent"):
        cases.pde_of(s, near_nullspace=motions + motions)


def test_field_splits():
    s = stokes(WORLD)
    k, calls = constant(s.msh, 1.0), []
    s.a, s.u.x.array[:] = k * s.a, s.data.x.array

    def split(ksp):
        start, end = ksp.getOperators()[0].getOwnershipRange()
        for i, name in enumerate("up"):
            dofs = np.ravel(s.V.sub(i).collapse()[1])
            dofs = start + np.sort(dofs[dofs < end - start]).astype(PETSc.IntType)
            ksp.getPC().setFieldSplitIS((name, PETSc.IS().createGeneral(dofs, comm=ksp.comm)))
        calls.append(ksp)

    options = {
        "ksp_type": "fgmres",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_precondition": "selfp",
        "fieldsplit_u_ksp_type": "preonly",
        "fieldsplit_u_pc_type": "lu",
        "fieldsplit_p_ksp_type": "preonly",
        "fieldsplit_p_pc_type": "jacobi",
    }
    pde = cases.pde_of(s, petsc_options=options, configure_ksp=split)
    k.value = 2.0
    found = cases.owned(pde.solve())
    np.testing.assert_allclose(found, cases.owned(cases.pde_of(s).solve()), atol=1e-12)
    assert calls == [pde.solver] * 2
    assert pde.solver.getPC().getFieldSplitSubKSP()[1].getPC().getType() == "jacobi"
    with pytest.raises(tv.SolverError, match="configure_ksp raised ZeroDivisionError"):
        cases.pde_of(s, configure_ksp=lambda ksp: 1 / WORLD.rank)


def heat(s, **options):
    options = {"dt": 0.01, "steps": 3, "initial": s.u, "bcs": s.bcs} | options
    return tv.TransientPDE(s.w * s.v * ufl.dx, s.a, s.L, state=s.y, control=s.u, **options)


@pytest.mark.parametrize("options", KSPS[2:4], ids=str)
def test_the_adjoint_in_time(options):
    s, random, seen = cases.convected_parts(cases.crossed(6)), np.random.default_rng(0), []
    pde = heat(s, petsc_options=options, configure_ksp=seen.append)
    u, z = (random.normal(size=len(cases.owned(f))) for f in (s.u, s.y))
    left = WORLD.allreduce((pde.apply(u) - pde.apply(0 * u)) @ z)
    assert left == pytest.approx(WORLD.allreduce(u @ pde.adjoint(z)), rel=1e-11)
    assert seen[0] is pde.solver


def test_unstable_time_steps():
    s = cases.convected_parts(cases.crossed(6))
    with pytest.raises(tv.SolverError, match="unstable"):
        heat(s, theta=0.0, dt=1e3, steps=100).solve()


def test_a_plain_measure_in_m_and_a_tagged_one_in_a(monkeypatch):
    def answer(comm, tagged):
        s = cases.poisson(cases.crossed(4, comm))
        cells = cases.mesh.locate_entities(s.msh, 2, lambda x: x[0] < 2)
        tags = cases.mesh.meshtags(s.msh, 2, cells, np.ones(len(cells), dtype=np.int32))
        if tagged:
            s.a = ufl.inner(ufl.grad(s.w), ufl.grad(s.v)) * ufl.dx(1, subdomain_data=tags)
        s.u.x.array[:] = 1.0
        return np.sort(cases.everywhere(heat(s).solve()))

    def as_in_release_9(form, compile_form=compat.fem.form, **options):
        if isinstance(form, ufl.Form):
            assert len({id(integral.subdomain_data()) for integral in form.integrals()}) == 1
        return compile_form(form, **options)

    monkeypatch.setattr(compat.fem, "form", as_in_release_9)
    np.testing.assert_allclose(answer(WORLD, True), serially(lambda c: answer(c, False)), 1e-12)
