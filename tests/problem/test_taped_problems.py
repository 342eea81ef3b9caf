"""The numbers among a tape's controls, and pyadjoint's MinimizationProblem."""

import functools
from types import SimpleNamespace

from mpi4py import MPI

import cases
import conic
import dense
import numpy as np
import pytest
import tapes
import ufl
from cases import WORLD, solve
from reference import TOLERANCE

import tv_dolfinx as tv

adjoint = pytest.importorskip("dolfinx_adjoint")
pyadjoint = pytest.importorskip("pyadjoint")

ALPHA = 0.02


def data(x):
    return (x[0] > 0.1) + 0.8 * x[1] + 0.3 * np.sin(5 * x[0] * x[1])


def slope(x):
    return x[1] + 0.2 * x[0] ** 2


def arm(x):
    return x[0] + 0.3 * x[1]


def ceiling(x):
    return 0.7 + 0.2 * x[1]


@functools.cache
def space(comm_size=WORLD.size):
    comm = WORLD if comm_size == WORLD.size else MPI.COMM_SELF
    return tv.control_space(cases.crossed(3, comm, cases.GHOSTS[1 if comm.size == 1 else 0]))


def taped(formula):
    return tapes.copied(adjoint, cases.function(space(), formula))


def recorded(kind="constant", **keywords):
    """Half the squared distance of u + c slope from the data, plus (a - c)^2 / 2 for a float a."""
    tapes.start()
    s = SimpleNamespace(u=adjoint.Function(space()), c=adjoint.Constant(space().mesh, 0.25))
    J = adjoint.assemble_scalar(0.5 * (s.u + s.c * taped(slope) - taped(data)) ** 2 * ufl.dx)
    controls = [s.u, s.c]
    if kind == "float":
        s.a = pyadjoint.AdjFloat(3.0)
        J += 0.5 * (s.a - 2 * adjoint.assemble_scalar(s.c / 4 * ufl.dx)) ** 2
        controls.append(s.a)
    s.reduced = pyadjoint.ReducedFunctional(J, list(map(pyadjoint.Control, controls)), **keywords)
    return s


def optimum(lower=(-np.inf,) * 2, upper=(np.inf,) * 2, rows=(), least=(), most=()):
    """Min J, c and the multipliers. A row is a weight in the integral of u, and a factor of c."""
    U = space(1)

    def sampled(given):
        return cases.function(U, given).x.array if callable(given) else np.full(36, given)

    volumes, d = dense.vector(ufl.TestFunction(U) * ufl.dx), sampled(data)
    K, D = np.column_stack([np.eye(36), sampled(slope)]), ALPHA * dense.jump_matrix(U)
    value, found, prices = conic.programme(
        K.T * volumes @ K,
        -K.T @ (volumes * d),
        np.pad(D, ((0, 0), (0, 1))),
        *(np.append(sampled(field), number) for field, number in (lower, upper)),
        [np.append(volumes * sampled(weight), factor) for weight, factor in rows] or None,
        least,
        most,
    )
    return value + volumes @ d**2 / 2, found[-1], prices


def number(constant):
    return WORLD.allreduce(constant.x.array.max(initial=-np.inf), MPI.MAX)


@pytest.mark.parametrize("most", [np.inf, 0.4])
def test_a_constant_is_an_unknown_number(most):
    s, seen = recorded(), []
    blocks = len(s.reduced.tape.get_blocks())
    problem = tv.TVProblem(s.reduced, alpha=ALPHA, bounds=[None, (None, most)])
    solver = tv.FCGCG(problem, progress=False, callback=lambda _: seen.append(number(s.c)))
    result = solver.solve()
    value, c, _ = optimum(upper=(np.inf, most))
    assert result.converged and result.objective == pytest.approx(value, rel=TOLERANCE)
    assert type(result.control[1]) is adjoint.Constant and result.control[1] is not s.c
    left = [number(own) for own in (s.c, result.control[1], s.reduced.controls[1].tape_value())]
    assert [*left, seen[-1]] == pytest.approx([c] * 4, abs=1e-4)
    assert s.reduced(list(result.control)) == pytest.approx(result.misfit, rel=1e-12)
    assert len(s.reduced.tape.get_blocks()) == blocks
    s.c.x.array[:] = -7
    assert solver.solve(start=result.control).history[0].objective == pytest.approx(value)


def test_a_float_is_left_on_the_tape_and_in_the_result():
    s = recorded("float")
    solver = tv.FCGCG(tv.TVProblem(s.reduced, alpha=ALPHA), progress=False)
    result, (value, c, _) = solver.solve(), optimum()
    assert result.converged and result.objective == pytest.approx(value, rel=TOLERANCE)
    assert type(result.control[2]) is pyadjoint.AdjFloat
    assert result.control[2] == s.reduced.controls[2].tape_value() == pytest.approx(2 * c, abs=1e-3)
    assert solver.solve().history[0].objective == pytest.approx(value)
    for unknown in s.c, s.a:
        with pytest.raises(tv.InputError, match="must not depend on the control"):
            tv.TVProblem(s.reduced, alpha=ALPHA, bounds=[(None, unknown), None, None])
    with pytest.raises(tv.InputError, match="all numbers"):
        tv.TVProblem(recorded(derivative_components=(1,)).reduced, alpha=ALPHA)


def test_a_vector_constant_with_bounds_of_its_own_type():
    tapes.start()
    msh, u = space().mesh, adjoint.Function(space())
    c = adjoint.Constant(msh, np.zeros(2))
    J = adjoint.assemble_scalar(((u - c[0]) ** 2 + (c[0] - 1) ** 2 + (c[1] - 5) ** 2) * ufl.dx)
    reduced = pyadjoint.ReducedFunctional(J, [pyadjoint.Control(c), pyadjoint.Control(u)])
    bounds = [(-1, adjoint.Constant(msh, np.array([2.0, 3.0]))), (None, None)]
    result = solve(tv.TVProblem(pyadjoint.MinimizationProblem(reduced, bounds), alpha=ALPHA))
    assert result.objective == pytest.approx(16, rel=TOLERANCE)
    for found in c, result.control[0]:
        np.testing.assert_allclose(found.x.array, [1, 3], atol=1e-3)


class Moments(pyadjoint.InequalityConstraint):
    """As a script for IPOPT has it: the integral of u is at most 1, and that of arm u at most c."""

    def __init__(self):
        owned = space().dofmap.index_map.size_local
        weights = [np.ones(owned), cases.function(space(), arm).x.array[:owned]]
        first, second = (np.concatenate(WORLD.allgather(own / 9)) for own in weights)
        self.rows = np.array([[*-first, 0], [*-second, 1]])

    def function(self, m):
        return list(self.rows @ m + [1, 0])

    def jacobian(self, m):
        return list(self.rows)


class Level(pyadjoint.EqualityConstraint):
    """As a script for ROL has it, with a list of the controls: c plus the integral of slope u."""

    def __init__(self):
        self.row = taped(lambda x: slope(x) / 9)

    def function(self, m):
        return adjoint.Constant(space().mesh, number(m[1]) + self.row._ad_dot(m[0]) - 0.9)

    def jacobian(self, m):
        return [[self.row, adjoint.Constant(space().mesh, 1.0)]]


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize("route", ["problem", "keywords", "both"])
def test_bounds_and_constraints(route):
    s, merged = recorded(), pyadjoint.optimization.constraints.MergedConstraints
    bounds, constraints = [(-0.1, taped(ceiling)), (0, None)], [Moments(), Level()]
    if route == "problem":
        forward, keywords = pyadjoint.MinimizationProblem(s.reduced, bounds, constraints), {}
    elif route == "keywords":
        forward, keywords = s.reduced, {"bounds": bounds, "constraints": merged(constraints)}
    else:
        forward = pyadjoint.MinimizationProblem(s.reduced, bounds, constraints[0])
        level = (s.c / 4 + taped(slope) * s.u) * ufl.dx
        keywords = {"constraints": tv.Constraint(level, lower=0.9, upper=0.9)}
    result = solve(tv.TVProblem(forward, alpha=ALPHA, **keywords))
    rows = [(-1.0, 0), (lambda x: -arm(x), 1), (slope, 1)]
    value, _, prices = optimum(
        (-0.1, 0), (ceiling, np.inf), rows, [-1, 0, 0.9], [np.inf] * 2 + [0.9]
    )
    assert result.converged and result.objective == pytest.approx(value, rel=TOLERANCE)
    assert prices[0] < -0.01 and np.shape(result.multipliers[0]) == (2,)
    np.testing.assert_allclose(np.hstack(result.multipliers), prices, atol=1e-4)


def test_the_constraints_and_bounds_have_every_control_though_one_is_fixed():
    s = recorded(derivative_components=(0,))
    forward = pyadjoint.MinimizationProblem(s.reduced, [(None, 0.5), (1, 2)], Moments())
    result = solve(tv.TVProblem(forward, alpha=ALPHA))
    rows = [(-1.0, 0), (lambda x: -arm(x), 1)]
    value, _, _ = optimum((-np.inf, 0.25), (0.5, 0.25), rows, [-1, 0], [np.inf] * 2)
    assert result.converged and result.objective == pytest.approx(value, rel=TOLERANCE)


def inequality(function, jacobian):
    methods = {"function": staticmethod(function), "jacobian": staticmethod(jacobian)}
    return type("Own", (pyadjoint.InequalityConstraint,), methods)()


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize(
    ("function", "jacobian", "words"),
    [
        (lambda m: [1 - m @ m], lambda m: [-2 * m], "not linear"),
        (lambda m: [1 - m.sum() - 1e-20 * m @ m], lambda m: [-1 - 2e-20 * m], "not linear"),
        (lambda m: [1 - abs(m).sum()], lambda m: [np.where(m < 0, 1, -1)], "not linear"),
        (lambda m: [1 - m.sum()], lambda m: [np.ones_like(m)], "not the derivative"),
        (lambda m: [1 - m.sum()], lambda m: [-np.ones(3)], "must have 1 rows"),
        (lambda m: [1 / 0], lambda m: [m], "ZeroDivisionError"),
    ],
)
def test_a_constraint_that_is_not_linear_is_refused_by_name(function, jacobian, words):
    s = recorded()
    forward = pyadjoint.MinimizationProblem(
        s.reduced, None, [Level(), inequality(function, jacobian)]
    )
    with pytest.raises(tv.InputError, match=words) as caught:
        tv.TVProblem(forward, alpha=ALPHA)
    assert "constraints[1] (Own)" in str(caught.value) and number(s.c) == 0.25


@pytest.mark.serial
def test_a_constraint_whose_data_cancel_is_linear():
    """The mean of u is that of a large function with the mean zero."""
    s = recorded()
    reference = np.append(cases.function(space(), lambda x: 1e5 * x[0]).x.array, 0)
    weights = np.append(np.full(36, -1 / 9), 0)
    own = inequality(lambda m: [weights @ (m - reference)], lambda m: [weights])
    result = solve(tv.TVProblem(s.reduced, alpha=ALPHA, constraints=[own]))
    value, _, _ = optimum(rows=[(1.0, 0)], least=[-np.inf], most=[0])
    assert result.objective == pytest.approx(value, rel=TOLERANCE)


def test_what_a_problem_of_pyadjoint_cannot_be():
    s = recorded()
    with pytest.raises(tv.InputError, match=r"MaximizationProblem.*scale=-1"):
        tv.TVProblem(
            pyadjoint.optimization.optimization_problem.MaximizationProblem(s.reduced), alpha=1
        )
    with pytest.raises(tv.InputError, match="Give them once"):
        tv.TVProblem(pyadjoint.MinimizationProblem(s.reduced, [(0, 1)] * 2), alpha=1, bounds=(0, 1))
    other = adjoint.Function(cases.space(space().mesh, "Lagrange", 1))
    with pytest.raises(tv.InputError, match=r"upper bound of control\[0\] must be"):
        tv.TVProblem(pyadjoint.MinimizationProblem(s.reduced, [(0, other), (0, 1)]), alpha=1)


def nodal(V, formula):
    return tapes.copied(adjoint, cases.function(V, formula))


def nodal_problem(V, bounds, **keywords):
    tapes.start()
    u = adjoint.Function(V)
    target = nodal(V, data if not u.ufl_shape else lambda x: [data(x), -data(x)])
    J = adjoint.assemble_scalar(0.5 * ufl.inner(u - target, u - target) * ufl.dx)
    reduced = pyadjoint.ReducedFunctional(J, pyadjoint.Control(u))
    return u, tv.TVProblem(pyadjoint.MinimizationProblem(reduced, bounds), alpha=ALPHA, **keywords)


def test_nodal_bounds_are_the_tightest_in_each_cell():
    V = cases.space(space().mesh, "Lagrange", 1)
    u, problem = nodal_problem(V, (0, upper := nodal(V, ceiling)))
    result = solve(problem)
    assert result.converged and (u.x.array >= 0).all() and (u.x.array <= upper.x.array).all()

    U = space(1)
    V = cases.space(U.mesh, "Lagrange", 1)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    M, touches = dense.matrix(w * v * ufl.dx), dense.matrix(ufl.TrialFunction(U) * v * ufl.dx)
    P, d = touches / touches.sum(axis=1, keepdims=True), cases.function(V, data).x.array
    most = np.where(P > 0, cases.function(V, ceiling).x.array[:, None], np.inf).min(axis=0)
    value, _ = conic.minimise(P.T @ M @ P, -P.T @ M @ d, ALPHA * dense.jump_matrix(U), 0, most)
    assert result.objective == pytest.approx(value + d @ M @ d / 2, rel=TOLERANCE)


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize("kind", ["vector", "coarse", "copied"])
def test_the_bounds_of_each_dof_hold_whatever_the_cells_of_the_unknown(kind):
    if kind == "vector":
        V, keywords = cases.space(space().mesh, "Lagrange", 1, (2,)), {}
        lower = adjoint.Constant(V.mesh, np.array([-0.1, -0.4]))
        upper, least = nodal(V, lambda x: [ceiling(x), 0.1 + 0 * x[0]]), [-0.1, -0.4]
    else:
        V, lower, least = space(), -0.1, [-0.1]
        coarse = cases.crossed(1, MPI.COMM_SELF if kind == "copied" else WORLD)
        upper, keywords = taped(ceiling), {"space": tv.control_space(coarse)}
    u, problem = nodal_problem(V, [(lower, upper)], **keywords)
    assert solve(problem).converged
    values = u.x.array.reshape(-1, len(least))
    for room in values - least, upper.x.array.reshape(values.shape) - values:
        tightest = np.min(WORLD.allgather(room.min(axis=0, initial=np.inf)), axis=0)
        assert (tightest >= 0).all() and tightest[-1] == 0


def test_bounds_that_no_piecewise_constant_meets_are_refused():
    V = cases.space(space().mesh, "Lagrange", 1)
    with pytest.raises(tv.InputError, match=r"crossed in the cell.*tightest"):
        nodal_problem(V, (nodal(V, lambda x: x[0]), nodal(V, lambda x: x[0] + 0.1)))
    half = cases.mesh.create_rectangle(WORLD, [[-1, -1], [0, 1]], [2, 2])
    with pytest.raises(tv.InputError, match=r"lower bound.*outside the cells of space"):
        nodal_problem(V, (1, 2), space=tv.control_space(half))


@pytest.mark.serial
def test_a_start_at_which_the_numbers_are_at_their_optimum():
    s = recorded("float")
    bounds = [(-0.1, taped(ceiling)), (0, None), (0, None)]
    problem = tv.TVProblem(s.reduced, alpha=ALPHA, bounds=bounds)
    tv.sharpen(problem, solve(problem))  # Its refit leaves the numbers without any gradient.
    problem.alpha = 0.1
    assert solve(problem).converged


def test_a_number_that_a_constraint_holds():
    s, x = recorded(), ufl.SpatialCoordinate(space().mesh)
    limits = [
        tv.Constraint(s.u * ufl.dx, upper=1.0),
        tv.Constraint((x[0] * s.u - s.c / 4) * ufl.dx, upper=0.0),
        tv.Constraint(s.c / 4 * ufl.dx, lower=0.6, upper=0.6),
    ]
    bounds = [(-0.1, taped(ceiling)), (0, None)]
    result = solve(tv.TVProblem(s.reduced, alpha=ALPHA, bounds=bounds, constraints=limits))
    rows = [(1.0, 0.0), (lambda x: x[0], -1.0), (0.0, 1.0)]
    value, _, _ = optimum((-0.1, 0), (ceiling, np.inf), rows, [-np.inf, -np.inf, 0.6], [1, 0, 0.6])
    assert result.converged and result.objective == pytest.approx(value, rel=TOLERANCE)
