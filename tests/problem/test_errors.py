"""Bad input raises a named error on every rank, and leaves the user's functions alone."""

from contextlib import contextmanager

import cases
import numpy as np
import pytest
import ufl
from cases import WORLD, function, pde_of, problem_of, solve
from pdes import stokes

import tv_dolfinx as tv

LAST = WORLD.rank == WORLD.size - 1


@pytest.fixture
def s():
    parts = cases.poisson(cases.crossed(6))
    parts.u.x.array[:], parts.y.x.array[:] = 7.0, 8.0
    return parts


@contextmanager
def refused(s, words, kind=tv.InputError):
    with pytest.raises(kind, match=words):
        yield
    assert (s.u.x.array == 7).all()
    assert (s.y.x.array == 8).all()


@pytest.mark.parametrize("alpha", [0, -1.0, np.nan, np.inf, None, "1e-4"])
def test_alpha(s, alpha):
    with refused(s, "alpha"):
        problem_of(s, alpha=alpha if LAST else 1.0)
    problem = problem_of(s)
    with refused(s, "alpha"):
        problem.alpha = alpha
    assert problem.alpha == 1e-4


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("place", ["data", "source", "operator", "bcs", "start"])
def test_data_that_is_not_finite_on_one_rank(s, place, value):
    bad = function(s.V if place == "bcs" else s.U)
    if LAST:
        bad.x.array[:] = value
    if place == "data":
        s.misfit = 0.5 * (s.y - bad) ** 2 * ufl.dx
    if place == "source":
        s.L = (s.u + bad) * s.v * ufl.dx
    if place == "operator":
        s.a += bad * s.w * s.v * ufl.dx
    if place == "bcs":
        dofs = cases.fem.locate_dofs_topological(s.V, 1, cases.boundary_facets(s.msh))
        s.bcs = [cases.fem.dirichletbc(bad, dofs)]
    with refused(s, "finite"):
        solve(problem_of(s), bad if place == "start" else None)


def test_a_solver_recovers_after_bad_data(s):
    solver = tv.FCGCG(problem_of(s), progress=False)
    good = s.data.x.array.copy()
    s.data.x.array[:] = np.nan
    with refused(s, "finite"):
        solver.solve()
    s.data.x.array[:] = good
    assert solver.solve().converged


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}, "KSP.*DIVERGED_(MAX_IT|ITS)"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "KSP.*backward error"),
        ({"ksp_type": "no_such_thing"}, "KSP"),
    ],
)
def test_a_ksp_that_fails(s, options, words):
    with refused(s, words, tv.SolverError):
        pde_of(s, petsc_options=options)


@pytest.mark.parametrize(
    "source",
    [lambda u: u**2, abs, ufl.sign, lambda u: 1 / u, lambda u: ufl.conditional(u > 1e9, 0.0, u)],
)
def test_a_right_hand_side_that_is_not_affine(s, source):
    s.L = source(s.u) * s.v * ufl.dx
    with refused(s, "affine"):
        pde_of(s)


def test_forms_that_do_not_fit(s):
    other = ufl.TestFunction(cases.space(s.msh, "Lagrange", 2))
    for a, L, words in [
        (s.a + s.u * s.w * s.v * ufl.dx, s.L, "affine"),
        (s.a, (s.u + s.y) * s.v * ufl.dx, "free of the state"),
        (s.a, s.data * s.v * ufl.dx, "does not contain the control"),
        (s.L, s.a, "bilinear form"),
        (s.a, s.u * other * ufl.dx, "state's space"),
    ]:
        with refused(s, words):
            tv.LinearPDE(a, L, state=s.y, control=s.u, bcs=s.bcs)
    with refused(s, "bcs"):
        tv.LinearPDE(
            s.a, s.L, state=s.y, control=s.u, bcs=[cases.dirichlet(other.ufl_function_space())]
        )


@pytest.mark.parametrize("options", [None, {"ksp_type": "cg", "pc_type": "jacobi"}])
def test_forgotten_boundary_conditions(s, options):
    s.bcs = None
    with refused(s, "singular", tv.SingularOperatorError):
        pde_of(s, petsc_options=options)


def test_an_operator_that_is_singular_on_one_component():
    s = cases.poisson(cases.two_squares(5))
    s.bcs = [cases.dirichlet(s.V, where=lambda x: x[0] < 1.5)]
    with pytest.raises(tv.SingularOperatorError, match="singular"):
        pde_of(s)


def test_a_wrong_null_space(s):
    s.bcs, ones = [], function(s.V, lambda x: 1 + 0 * x[0])
    with refused(s, "nullspace has a vector"):
        pde_of(s, nullspace=[function(s.V, lambda x: x[0])])
    with refused(s, "independent"):
        pde_of(s, nullspace=[ones, ones])


@pytest.mark.parametrize("rank", [0, WORLD.size - 1])
def test_an_exception_in_the_callback_on_one_rank(s, rank):
    def callback(record):
        if WORLD.rank == rank and record.iteration == 1:
            raise KeyError("oops")

    with refused(s, f"callback raised KeyError on rank {rank}.*oops", tv.CallbackError):
        solve(problem_of(s), callback=callback)


@pytest.mark.parametrize("element", [("CR", 1), ("RT", 1), ("DG", 0, (2, 2))])
def test_a_control_that_is_neither_dg0_nor_nodal(s, element):
    u = function(cases.space(s.msh, *element))
    for use in (lambda: tv.LinearPDE(s.a, s.L, state=s.y, control=u), lambda: tv.Identity(u)):
        with refused(s, "DG0 .* or has Lagrange elements"):
            use()
    with refused(s, "scalar DG0"):
        tv.DualGraph(u.function_space)


def test_a_misfit_without_the_state(s):
    stranger = tv.PointMisfit(function(s.V), [[0.0, 0.0]], [1.0])
    for misfit in (s.data**2 * ufl.dx, s.u**2 * ufl.dx, stranger, []):
        with refused(s, "does not contain the state"):
            tv.TVProblem(pde_of(s), misfit, alpha=1.0)
    with refused(s, "functional"):
        tv.TVProblem(pde_of(s), s.y**2, alpha=1.0)


def test_a_view_of_the_state_is_not_taken_for_data():
    s = stokes(WORLD)
    s.misfit += s.y.sub(1) ** 2 * ufl.dx
    with pytest.raises(tv.InputError, match=r"ufl\.split"):
        problem_of(s)


@pytest.mark.parametrize("method", cases.METHODS)
@pytest.mark.parametrize(
    ("integrand", "words"),
    [
        (lambda y, data: y**2 / 2 - y * data, "negative"),
        (lambda y, data: 100 - (y - data) ** 2, "not convex"),
        (lambda y, data: 2 + ufl.cos(y - data), "not convex"),
    ],
)
@pytest.mark.parametrize("identity", [False, True])
def test_a_misfit_that_is_negative_or_not_convex(s, method, integrand, words, identity):
    forward = tv.Identity(s.u) if identity else pde_of(s)
    problem = tv.TVProblem(forward, integrand(forward.state, s.data) * ufl.dx, alpha=1e-4)
    with refused(s, words, tv.MisfitError):
        solve(problem, method=method)


@pytest.mark.parametrize("dtype", [np.complex64, np.float32])
def test_petsc_in_single_precision(s, monkeypatch, dtype):
    # No second PETSc can be installed beside this one, so only its declared type is changed.
    monkeypatch.setattr("petsc4py.PETSc.ScalarType", dtype)
    with refused(s, "single", tv.InstallationError):
        pde_of(s)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": (2, 1)}, "bounds are crossed"),
        ({"bounds": (np.nan, 1)}, "bounds"),
        ({"bounds": 3}, "pair"),
        ({"weight": 0}, "weight must be positive"),
        ({"boundary": "yes"}, "boundary"),
    ],
)
def test_bad_keywords_of_the_problem(s, options, words):
    with refused(s, words):
        problem_of(s, **options)


@pytest.mark.parametrize("value", [-1.0, np.inf, np.nan])
def test_a_weight_that_is_not_admissible_on_one_rank(s, value):
    weight = function(s.U, lambda x: 1 + 0 * x[0])
    if LAST:
        weight.x.array[0] = value
    with refused(s, "weight must be real, finite and not negative"):
        problem_of(s, weight=weight)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "newton"},
        {"maxflow": 3},
        {"rtol": -1},
        {"atol": np.nan},
        {"max_it": 1.5},
        {"callback": 1},
    ],
)
def test_bad_keywords_of_the_solver(s, options):
    with refused(s, next(iter(options))):
        tv.FCGCG(problem_of(s), **options)


@pytest.mark.parametrize("method", ["dinkelbach", "one-cut"])
def test_methods_that_cannot_take_bounds(s, method):
    with refused(s, "cannot take bounds"):
        tv.FCGCG(problem_of(s, bounds=(0, None)), method=method)


def test_a_mesh_that_has_moved(s):
    problem = problem_of(s)
    s.msh.geometry.x[:] *= 2
    with refused(s, "mesh has moved"):
        solve(problem)


def test_bad_times(s):
    def heat(**options):
        defaults = {"state": s.y, "control": s.u, "dt": 0.1, "steps": 3}
        return tv.TransientPDE(s.w * s.v * ufl.dx, s.a, s.L, **defaults | options)

    for options in ({"dt": 0}, {"steps": 0}, {"theta": 2}, {"profile": lambda t: np.nan}):
        with refused(s, next(iter(options))):
            heat(**options)
    for time in (0.15, 0.4):
        with refused(s, "multiple of dt"):
            heat().at(time)


@cases.needs_submeshes
@pytest.mark.versions
def test_a_control_integrated_beyond_its_submesh(s):
    cells = cases.mesh.locate_entities(s.msh, 2, lambda x: x[0] > 0)
    submesh, entity_maps = cases.submesh(s.msh, 2, cells)
    u = function(tv.control_space(submesh))
    L = u * s.v * ufl.dx(domain=s.msh)
    with refused(s, "beyond"):
        tv.LinearPDE(s.a, L, state=s.y, control=u, bcs=s.bcs, entity_maps=entity_maps)
    with refused(s, "takes entity_maps"):
        wrong = {submesh: cells} if isinstance(entity_maps, list) else [cells]
        tv.LinearPDE(s.a, L, state=s.y, control=u, bcs=s.bcs, entity_maps=wrong)
    with refused(s, "entity_maps"):
        tv.LinearPDE(s.a, L, state=s.y, control=u, bcs=s.bcs)
