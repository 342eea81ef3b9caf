"""Scripts of dolfin-adjoint against Clarabel. That package changes dolfin, so run this alone."""

from types import SimpleNamespace

from mpi4py import MPI

import conic
import dolfin as df
import dolfin_adjoint as da
import numpy as np
import pyadjoint
import pytest
from legacy_cases import crossed, dense_matrix, jump_matrix, sample
from pyadjoint.reduced_functional_numpy import set_local
from reference import TOLERANCE

import tv_dolfinx
from tv_dolfinx import legacy as tv

# Some releases of SCOTCH cannot number the real space that the gradient by a Constant needs.
df.parameters["dof_ordering_library"] = "Boost"
df.parameters["form_compiler"]["cpp_optimize"] = False
ALPHA, DATA, SLOPE, CEILING = 0.02, "(x[0] > 0.1) + 0.8 * x[1]", "x[1]", "0.7 + 0.2 * x[1]"
MESH, WHOLE = da.Mesh(crossed(3)), crossed(3, MPI.COMM_SELF)
U = tv.control_space(MESH)


def taped(code, space=U):
    function = da.Function(space)
    function.vector().set_local(sample(space, code).vector().get_local())
    function.vector().apply("insert")
    return function


def in_cells(code):
    return sample(tv.control_space(WHOLE), code).vector().get_local()


def check(forward, value, **keywords):
    blocks = len(pyadjoint.get_working_tape().get_blocks())
    result = tv.FCGCG(tv.TVProblem(forward, alpha=ALPHA, **keywords), progress=False).solve()
    assert result.converged and result.objective == pytest.approx(value, rel=TOLERANCE)
    assert len(pyadjoint.get_working_tape().get_blocks()) == blocks
    return result


def with_number(number):
    """Half the squared distance of u + c slope from the data."""
    s = SimpleNamespace(u=da.Function(U), c=number)
    factor = da.Constant(number) if isinstance(number, float) else number
    J = da.assemble(0.5 * (s.u + factor * taped(SLOPE) - taped(DATA)) ** 2 * df.dx)
    s.reduced = da.ReducedFunctional(J, [da.Control(s.u), da.Control(s.c)])
    return s


def optimum(upper=None, rows=None, least=(), most=()):
    K, d = np.column_stack([np.eye(36), in_cells(SLOPE)]), in_cells(DATA)
    D = np.pad(ALPHA * jump_matrix(WHOLE), ((0, 0), (0, 1)))
    value, found, prices = conic.programme(
        K.T @ K / 9, -K.T @ d / 9, D, None, upper, rows, least, most
    )
    return value + d @ d / 18, found[-1], prices


def numbers():
    value, c, _ = optimum()
    for number in da.Constant(0.25), da.AdjFloat(0.25), da.Function(df.FunctionSpace(MESH, "R", 0)):
        s = with_number(number)
        result = check(s.reduced, value)
        assert type(result.control[1]) is type(number)
        assert float(result.control[1]) == pytest.approx(c, abs=1e-3)
        assert isinstance(number, float) or float(number) == float(result.control[1])
        assert s.reduced(list(result.control)) == pytest.approx(result.misfit)


class Volume(da.InequalityConstraint):
    """The integral of u is at most c, as dolfin-adjoint's own examples write such a limit."""

    def __init__(self):
        self.mass = df.assemble(df.TestFunction(U) * df.dx)
        self.scratch = [da.Function(U), da.Constant(0.0)]

    def function(self, m):
        set_local(self.scratch, m)
        return [float(self.scratch[1]) - self.mass.inner(self.scratch[0].vector())]

    def jacobian(self, m):
        return [[-self.mass, 1.0]]


def constraints():
    s = with_number(da.Constant(0.25))
    control, slope = s.reduced.controls[0], taped(SLOPE)
    given = [Volume(), da.UFLEqualityConstraint((slope * s.u - 0.05) * df.dx, control)]
    bounds = [(None, taped(CEILING)), (None, da.Constant(5.0))]
    rows = [[*np.full(36, -1 / 9), 1], [*in_cells(SLOPE) / 9, 0]]
    value, _, prices = optimum([*in_cells(CEILING), 5], rows, [0, 0.2], [np.inf, 0.2])
    forward = da.MinimizationProblem(s.reduced, bounds, given)
    assert prices[0] < -0.01
    assert check(forward, value).multipliers == pytest.approx(prices, abs=1e-4)
    own = tv.Constraint((s.c / 4 - s.u) * df.dx, lower=0)
    check(s.reduced, value, bounds=bounds, constraints=[own, given[1]])
    ball = da.UFLInequalityConstraint((1 - s.u**2) * df.dx, control)
    with pytest.raises(tv_dolfinx.InputError, match=r"\(UFLInequalityConstraint\) is not linear"):
        tv.TVProblem(s.reduced, alpha=ALPHA, constraints=ball)


def vectors_and_nodes():
    """The two components of a vector are two copies of one problem, with opposite signs."""
    V = df.FunctionSpace(WHOLE, "P", 1)
    w, v, p = df.TrialFunction(V), df.TestFunction(V), df.TrialFunction(tv.control_space(WHOLE))
    touches = dense_matrix(p * v * df.dx)
    for family, degree in ("DG", 0), ("P", 1):
        M, P, scalar = np.eye(36) / 9, np.eye(36), df.FunctionSpace(WHOLE, family, degree)
        if degree:
            M, P = dense_matrix(w * v * df.dx), touches / touches.sum(axis=1, keepdims=True)
        d, ceiling = (sample(scalar, code).vector().get_local() for code in (DATA, CEILING))
        most = np.where(P > 0, ceiling[:, None], np.inf).min(axis=0)
        D = ALPHA * jump_matrix(WHOLE)
        value = 2 * conic.minimise(P.T @ M @ P, -P.T @ M @ d, D, None, most)[0] + d @ M @ d

        W = df.VectorFunctionSpace(MESH, family, degree)
        u, error = da.Function(W), -taped((DATA, f"-({DATA})"), W)
        J = da.assemble(0.5 * df.inner(u + error, u + error) * df.dx)
        lower, upper = taped(("-9", f"-({CEILING})"), W), taped((CEILING, "9"), W)
        forward = da.MinimizationProblem(da.ReducedFunctional(J, da.Control(u)), (lower, upper))
        check(forward, value)
        least, found, greatest = (own.vector().get_local() for own in (lower, u, upper))
        assert (least <= found).all() and (found <= greatest).all()


def searches():
    u, f, step = da.Function(U), da.Function(U), taped("x[0] > 0")
    J = da.assemble(0.5 * ((u - step) ** 2 + (f - step) ** 2) * df.dx)
    problem = tv.TVProblem(da.ReducedFunctional(J, [da.Control(u), da.Control(f)]), alpha=1.0)
    critical = tv.critical_alpha(problem, progress=False)
    for factor, is_flat in (1.01, True), (0.99, False):
        problem.alpha = factor * critical
        assert (tv.FCGCG(problem, progress=False).solve().tv == 0) == is_flat
    result = tv.discrepancy_principle(problem, 0.5, progress=False)
    assert np.sqrt(2 * result.misfit) == pytest.approx(0.5, rel=0.01)
    curve = tv.l_curve(problem, [0.2, 0.1, 0.05, 0.02], progress=False)
    assert problem.alpha == curve.corner.alpha
    assert tv.total_variation(u) + tv.total_variation(f) == pytest.approx(curve.corner.tv)


for script in numbers, constraints, vectors_and_nodes, searches:
    pyadjoint.set_working_tape(pyadjoint.Tape())
    script()
