"""A nonlinear state solves each field's equations at that field's scale, or there is an error."""

import cases
import numpy as np
import pytest
import ufl
from cases import WORLD, compat, constant, everywhere, fem, function, owned

import tv_dolfinx as tv
from tv_dolfinx.fe.backend.fields import field_labels


def two_fields(kind, msh):
    """The state, its fields, their test functions, and a way to read a field with its places."""
    if kind == "blocked":
        spaces = [cases.space(msh, "Lagrange", 1) for _ in range(2)]
        state, tests = (
            list(map(function, spaces)),
            ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces)),
        )
        return state, state, tests, state.__getitem__
    if kind == "mixed":
        V = cases.mixed_space(msh, (2, False), (1, False))
    else:
        V = cases.space(msh, "Lagrange", 1, (2,))
    y, v = function(V), ufl.TestFunction(V)
    return y, (y[0], y[1]), (v[0], v[1]), lambda k: y.sub(k).collapse()


KINDS = ["vector", "mixed", *["blocked"] * compat.HAS_BLOCKS]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("large", "small", "offset"), [(1, 1, 0), (1e9, 1e-9, 0), (1e20, 1e-20, 0), (1e9, 1e-3, 1e4)]
)
def test_a_small_field_beside_a_large_one(kind, large, small, offset):
    """In their own units the fields are p = 3 and c = log(1 + 30 p), and c starts from zero."""
    msh = cases.mesh.create_unit_interval(WORLD, 9)
    state, (p, c), (q, v), field = two_fields(kind, msh)
    u = function(tv.control_space(msh), lambda x: 30 + 0 * x[0])
    P, C, zero = (constant(msh, value) for value in (large, small, offset))
    F = (p.dx(0) * q.dx(0) + (p - 3 * P) * q) * ufl.dx
    F += (c.dx(0) * v.dx(0) + C * (ufl.exp((c - zero) / C) - 1 - u * p / P) * v) * ufl.dx
    if kind == "blocked":
        state[1].x.array[:] = offset
    else:
        state.x.array[: len(owned(state))] = offset * field_labels(state.function_space)
        state.x.scatter_forward()
    pde = tv.NonlinearPDE(F, state=state, control=u)
    for source in (30.0, 2.0):
        u.x.array[:] = source
        pde.solve()
        np.testing.assert_allclose(everywhere(field(0)), 3 * large, rtol=1e-12)
        exact = offset + small * np.log(1 + 3 * source)
        np.testing.assert_allclose(
            everywhere(field(1)), exact, rtol=0, atol=1e-12 * small + 1e-14 * offset
        )


def test_a_field_that_another_drives_is_damped_too():
    """At the start c's equation holds, and a full step would take c to 200, not to log(201)."""
    msh = cases.mesh.create_unit_interval(WORLD, 6)
    y, (p, c), (q, v), field = two_fields("vector", msh)
    u = function(tv.control_space(msh), lambda x: 200 + 0 * x[0])
    F = ((p - u) * q + (ufl.exp(c) - 1 - p) * v) * ufl.dx
    tv.NonlinearPDE(F, state=y, control=u, petsc_options={"snes_atol": 1e9}).solve()
    np.testing.assert_allclose(everywhere(field(1)), np.log(201), rtol=1e-13)


def test_the_derivative_of_a_small_field_is_taken_at_its_state():
    """c = 1e-12 u^(1/3) beside p = 1e6, from a start in which only c is wrong."""
    msh = cases.mesh.create_unit_interval(WORLD, 6)
    y, (p, c), (q, v), _ = two_fields("vector", msh)
    u, unit = function(tv.control_space(msh)), 1e-12
    F = ((p - 1e6) * q + unit * ((c / unit) ** 3 - u) * v) * ufl.dx
    y.interpolate(lambda x: np.array([1e6 + 0 * x[0], unit + 0 * x[0]]))
    pde, ones = tv.NonlinearPDE(F, state=y, control=u), np.ones(len(owned(u)))
    np.testing.assert_allclose(pde.derivative(8 * ones, ones)[1::2], unit / 12, rtol=1e-10)


def test_a_small_body_beside_a_large_one():
    s = cases.poisson(cases.two_squares(3))
    unit = function(s.U, lambda x: np.where(x[0] > 1.5, 1e-12, 1e6))
    F = ufl.action(s.a, s.y) + (s.y + s.y**3 / unit**2 - s.u * unit) * s.v * ufl.dx
    s.u.x.array[:] = 10.0
    exact = function(s.V, lambda x: np.where(x[0] > 1.5, 2e-12, 2e6))
    s.y.interpolate(lambda x: np.where(x[0] > 1.5, 0.0, 2e6))
    state = tv.NonlinearPDE(F, state=s.y, control=s.u).solve()
    np.testing.assert_allclose(owned(state), owned(exact), rtol=1e-12)


def reaction(term, source, **options):
    s = cases.poisson(cases.mesh.create_unit_interval(WORLD, 10))
    s.u.x.array[:] = source
    F = ufl.action(s.a, s.y) + (term(s.y) - s.u) * s.v * ufl.dx
    s.y.x.array[:] = 0.1
    return s, tv.NonlinearPDE(F, state=s.y, control=s.u, petsc_options=options)


@pytest.mark.parametrize("option", ["snes_atol", "snes_stol", "snes_rtol"])
def test_a_snes_that_stops_at_once(option):
    _, pde = reaction(ufl.sinh, 500.0, **{option: 0.999 if option == "snes_rtol" else 1e9})
    np.testing.assert_allclose(owned(pde.solve()), np.arcsinh(500.0), rtol=1e-13)


@pytest.mark.parametrize("term", [lambda y: y**2 + 2, lambda y: y + 3 * ufl.sign(y)])
def test_an_equation_without_a_solution_is_an_error_whatever_snes_says(term):
    s, pde = reaction(term, 1.0, snes_atol=1e9)
    with pytest.raises(tv.SolverError):
        pde.solve()
    assert (s.y.x.array == 0.1).all()


def test_cancellation_within_the_residual_is_no_failure():
    s, pde = reaction(lambda y: ufl.exp(y) - 1, 0.0)
    for source in (1.0, 1e-7, 1.0, 0.0, 0.0):
        s.u.x.array[:] = source
        np.testing.assert_allclose(owned(pde.solve()), np.log1p(source), rtol=1e-13, atol=1e-15)


def test_a_boundary_layer_that_decays_into_cancellation():
    """The Gouy-Chapman layer, whose tail is far below the rounding of exp(y) - exp(-y)."""
    s = cases.poisson(cases.mesh.create_unit_interval(WORLD, 2000))
    s.u.x.array[:] = 100.0**2
    F = ufl.action(s.a, s.y) + s.u * (ufl.exp(s.y) - ufl.exp(-s.y)) / 2 * s.v * ufl.dx
    bc = cases.dirichlet(s.V, lambda x: 1 - x[0])
    state = tv.NonlinearPDE(F, state=s.y, control=s.u, bcs=[bc]).solve()
    exact = function(s.V, lambda x: 4 * np.arctanh(np.tanh(0.25) * np.exp(-100 * x[0])))
    np.testing.assert_allclose(owned(state), owned(exact), atol=1e-4)


def test_a_fluid_at_rest():
    """The velocity is nothing but rounding, and the pressure is hydrostatic."""
    msh = cases.irregular(4)
    V = cases.mixed_space(msh, (2, True), (1, False))
    y, u = function(V), function(tv.control_space(msh), lambda x: 9.81 + 0 * x[0])
    (w, p), (v, q) = ufl.split(y), ufl.TestFunctions(V)
    F = ufl.inner(ufl.grad(w), ufl.grad(v)) + ufl.dot(ufl.grad(w) * w, v) + u * v[1]
    F = (F - p * ufl.div(v) - q * ufl.div(w)) * ufl.dx
    walls = cases.boundary_facets(msh, lambda x: (x[1] < -0.99) | (np.abs(x[0]) > 0.99))
    W = V.sub(0).collapse()[0]
    dofs = fem.locate_dofs_topological((V.sub(0), W), 1, walls)
    tv.NonlinearPDE(
        F, state=y, control=u, bcs=[fem.dirichletbc(function(W), dofs, V.sub(0))]
    ).solve()
    depth = 1 - ufl.SpatialCoordinate(msh)[1]
    assert cases.integral((ufl.dot(w, w) + (p - 9.81 * depth) ** 2) * ufl.dx) < 1e-22


def test_each_component_of_a_mixed_element_is_a_field():
    V = cases.mixed_space(cases.irregular(3), (2, True), (1, False))
    y = function(V)
    y.x.array[: len(owned(y))] = field_labels(V)
    y.x.scatter_forward()
    assert cases.integral(sum((y[k] - k) ** 2 for k in range(3)) * ufl.dx) < 1e-24
