"""Every form is integrated as DOLFINx itself would integrate it."""

import cases
import numpy as np
import pytest
import ufl
from cases import crossed, everywhere, function, solve
from ufl import dx, grad, inner

import tv_dolfinx as tv
from tv_dolfinx.fe.backend.implementation import BACKEND
from tv_dolfinx.forms.squares import square_weights

pytestmark = pytest.mark.versions


def degree(number):
    return dx(metadata={"quadrature_degree": number})


def experiments(s, first, second):
    """Two experiments, and the second by itself. The arguments give the residual of a state."""
    other, alone = function(s.V), function(s.V)
    pde = tv.NonlinearPDE(first(s.y), state=s.y, control=s.u, bcs=s.bcs)
    separate = tv.NonlinearPDE(second(alone), state=alone, control=s.u, bcs=s.bcs)
    return pde, pde.experiment(second(other), state=other), separate


@pytest.mark.parametrize("kind", ["too low", "no polynomial", "by the load"])
def test_an_experiment_keeps_its_own_quadrature(kind):
    s = cases.poisson(crossed(2))
    x = ufl.SpatialCoordinate(s.msh)
    k = ufl.exp(s.u) * (1 if kind == "too low" else 1 / (1.1 + x[0]))

    def residual(measure, load=1):
        return lambda y: (inner(grad(y), grad(s.v)) + 30 * k * y * s.v - load * s.v) * measure

    first, second = {
        "too low": (residual(degree(2)), residual(degree(1))),
        "no polynomial": (residual(degree(4)), residual(degree(7))),
        "by the load": (residual(dx), residual(dx, 1 + x[1] ** 6)),
    }[kind]
    _, shared, separate = experiments(s, first, second)
    assert everywhere(shared.solve()) == pytest.approx(everywhere(separate.solve()), abs=1e-14)


def test_exact_integrals_share_a_factorisation_whatever_their_degrees():
    s = cases.poisson(crossed(2))
    x = ufl.SpatialCoordinate(s.msh)

    def residual(load):
        return lambda y: (ufl.exp(s.u) * inner(grad(y), grad(s.v)) - load * s.v) * dx

    pde, shared, separate = experiments(s, residual(1), residual(ufl.sin(x[0])))
    assert everywhere(shared.solve()) == pytest.approx(everywhere(separate.solve()), abs=1e-14)
    assert shared.solver is pde.solver


@pytest.mark.parametrize("how", ["option", "negative degree"])
def test_a_degree_that_the_compiler_ignores_changes_no_derivative(how):
    s = cases.poisson(crossed(2))
    x, measure = ufl.SpatialCoordinate(s.msh), dx if how == "option" else degree(-1)
    s.L = (s.u * ufl.sign(x[0] - 0.3 * x[1] - 0.2) + x[0] ** 6) * s.v * measure
    options = {"quadrature_degree": 2} if how == "option" else None
    pde = cases.pde_of(s, form_compiler_options=options)
    s.u.x.array[:] = 2.0
    y = pde.solve()
    work = cases.integral(ufl.replace(s.L, {s.v: y}))  # Of the same degree as the load.
    assert cases.integral(inner(grad(y), grad(y)) * dx) == pytest.approx(work, rel=1e-12)
    misfit = ((s.y - ufl.sign(x[1] - 0.4)) ** 2 + x[0] ** 6) * measure
    result = solve(tv.TVProblem(pde, misfit, alpha=1e-3))
    for factor in (0.99, 1.01):
        s.u.x.array[:] = factor * result.control.x.array
        pde.solve()
        assert cases.integral(misfit) + 1e-3 * factor * result.tv > result.objective - result.gap


def test_an_integral_of_two_functions_is_measured_as_it_is_assembled():
    msh = crossed(2)
    low, high = (function(cases.space(msh, "Lagrange", k), lambda x: 2 + x[0]) for k in (1, 4))
    form = (ufl.sign(ufl.SpatialCoordinate(msh)[0] - 0.3) * low + high) * dx
    measured = tv.Measurement.integrals(form).sample()
    assert np.isclose(measured, cases.integral(form), rtol=1e-13, atol=0)


def test_the_inner_product_of_a_scalar_with_itself_is_a_square():
    s = cases.poisson(cases.crossed(2))
    error = s.y - s.data
    assert square_weights(BACKEND, ufl.inner(error, error) * ufl.dx, [s.y]) == []
    assert square_weights(BACKEND, ufl.inner(error, s.y) * ufl.dx, [s.y]) is None
