"""Several controls, vector controls and unknown numbers with the package's own PDEs."""

from mpi4py import MPI

import conic
import dolfin as df
import numpy as np
import pytest
from legacy_cases import crossed, dense_matrix, jump_matrix, sample
from reference import TOLERANCE

import tv_dolfinx
from tv_dolfinx import legacy as tv

ALPHAS = 0.004, 0.002
DATA = "(x[0] > 0.1) + 0.8 * x[1]"


def equation(msh):
    V = df.FunctionSpace(msh, "P", 1)
    w, v = df.TrialFunction(V), df.TestFunction(V)
    return df.Function(V), v, (df.inner(df.grad(w), df.grad(v)) + w * v) * df.dx


def load(first, second, v):
    return (first * v + second * v.dx(0)) * df.dx


def optimum(alphas, upper, as_number=False):
    """The least J for the two loads, if the second is DG0 or one number with a cost of its own."""
    y, v, a = equation(msh := crossed(3, MPI.COMM_SELF))
    p, w = df.TrialFunction(U := tv.control_space(msh)), df.TrialFunction(y.function_space())
    B = [dense_matrix(p * test * df.dx) for test in (v, v.dx(0))]
    D, d = jump_matrix(msh), sample(U, DATA).vector().get_local()
    D = np.kron(np.diag(alphas), D)
    if as_number:
        B[1], D = B[1].sum(axis=1, keepdims=True), D[: len(D) // 2, :37]
    K = np.linalg.solve(dense_matrix(a), np.hstack(B))
    Q, bounds = K.T @ dense_matrix(w * v * df.dx) @ K, np.repeat(upper, 36)[: K.shape[1]]
    Q[-1, -1] += 0.4 * as_number
    return conic.minimise(Q, -K.T @ B[0] @ d, D, None, bounds)[0] + d @ d / 18


@pytest.mark.usefixtures("ghosts")
@pytest.mark.parametrize("kind", ["list", "vector"])
def test_two_loads(kind):
    y, v, a = equation(msh := crossed(3))
    U = tv.control_space(msh)
    if kind == "list":
        control, alpha = [df.Function(U), df.Function(U)], ALPHAS
        bounds = [(None, 1.5), (None, 0.3)]
    else:
        control, alpha = df.Function(df.VectorFunctionSpace(msh, "DG", 0)), ALPHAS[0]
        bounds = None, df.Constant((1.5, 0.3))
    pde = tv.LinearPDE(a, load(control[0], control[1], v), state=y, control=control)
    problem = tv.TVProblem(
        pde, 0.5 * (y - sample(U, DATA)) ** 2 * df.dx, alpha=alpha, bounds=bounds
    )
    result = tv.FCGCG(problem, progress=False).solve()
    value = optimum(np.broadcast_to(alpha, 2), [1.5, 0.3])
    assert result.converged and result.objective == pytest.approx(value, rel=TOLERANCE)
    parts = result.control if kind == "list" else [result.control]
    penalty = np.ravel(alpha) @ list(map(tv.total_variation, parts))
    assert result.objective == pytest.approx(result.misfit + penalty)


@pytest.fixture
def real_spaces():
    """Some releases of SCOTCH cannot number a real space on several ranks."""
    before = df.parameters["dof_ordering_library"]
    df.parameters["dof_ordering_library"] = "Boost"
    yield
    df.parameters["dof_ordering_library"] = before


@pytest.mark.usefixtures("real_spaces")
@pytest.mark.parametrize("map_", ["linear", "nonlinear"])
def test_a_function_in_a_real_space_is_an_unknown_number(map_):
    y, v, a = equation(msh := crossed(3))
    u, c = df.Function(U := tv.control_space(msh)), df.Function(df.FunctionSpace(msh, "R", 0))
    if map_ == "linear":
        pde = tv.LinearPDE(a, load(u, c, v), state=y, control=[u, c])
    else:
        pde = tv.NonlinearPDE(df.action(a, y) - load(u, c, v), state=y, control=[u, c])
    misfit = 0.5 * (y - sample(U, DATA)) ** 2 * df.dx + 0.05 * c**2 * df.dx
    problem = tv.TVProblem(pde, misfit, alpha=ALPHAS[0], bounds=[(None, 1.5), None])
    result = tv.FCGCG(problem, progress=False).solve()
    value = optimum(ALPHAS, [1.5, np.inf], as_number=True)
    assert result.converged and result.objective == pytest.approx(value, rel=TOLERANCE)
    assert df.assemble(misfit) == pytest.approx(result.misfit)
    with pytest.raises(tv_dolfinx.InputError, match="For an unknown number"):
        tv.Identity([u, df.Constant(1)])


@pytest.mark.usefixtures("real_spaces")
def test_a_misfit_that_joins_a_number_to_a_field():
    """The levels of u are alpha from those of the step less c, and c is held at one."""
    U = tv.control_space(msh := crossed(2))
    u, c, step = df.Function(U), df.Function(df.FunctionSpace(msh, "R", 0)), sample(U, "x[0] > 0")
    misfit = 0.5 * ((u + c - step) ** 2 + (c - 1) ** 2) * df.dx
    result = tv.FCGCG(tv.TVProblem(tv.Identity([u, c]), misfit, alpha=0.1), progress=False).solve()
    assert result.converged and df.assemble(c * df.dx) == pytest.approx(4)
    right = np.where(step.vector().get_local(), -0.1, -0.9)
    np.testing.assert_allclose(u.vector().get_local(), right, atol=1e-6)


def test_the_isotropic_tv_is_that_of_the_problem():
    u, data = df.Function(U := tv.control_space(crossed(3))), sample(U, DATA)
    problem = tv.TVProblem(
        tv.Identity(u), 0.5 * (u - data) ** 2 * df.dx, alpha=0.02, isotropic=True
    )
    found = tv.FCGCG(problem, progress=False).solve().tv
    assert tv.total_variation(u, isotropic=True) == pytest.approx(found)
    assert tv.total_variation(u) != pytest.approx(found)


def test_the_searches_for_alpha():
    """Each level of a step moves by alpha, until they meet."""
    U = tv.control_space(crossed(2))
    u, f, step = df.Function(U), df.Function(U), sample(U, "x[0] > 0")
    misfit = [0.5 * (own - step) ** 2 * df.dx for own in (u, f)]
    problem = tv.TVProblem(tv.Identity([u, f]), misfit, alpha=[1, 2])
    assert tv.critical_alpha(problem, progress=False) == pytest.approx((0.5, 1))
    result = tv.discrepancy_principle(problem, 0.2 * 5**0.5, tolerance=1e-6, progress=False)
    assert result.alpha == pytest.approx((0.1, 0.2), rel=1e-4)
    curve = tv.l_curve(problem, [(a, 2 * a) for a in (0.2, 0.1, 0.05, 0.02)], progress=False)
    assert [own.misfit for own in curve.results] == pytest.approx([0.4, 0.1, 0.025, 0.004])
