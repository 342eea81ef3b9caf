"""What is real stays real on a complex build, and what must be real is checked."""

import cases
import numpy as np
import pytest
import reference
import ufl
from cases import WORLD, fem, function, solve
from ufl import dx, grad, inner, real

import tv_dolfinx as tv


def uniform_state(s, F):
    """The state for u = -2, which is a constant for these equations without boundary conditions."""
    s.u.x.array[:] = -2.0
    pde = tv.NonlinearPDE(F, state=s.y, control=s.u)
    values = cases.everywhere(pde.solve())
    assert np.abs(values - values[0]).max() < 1e-10 and tv.check_forward(pde)
    return values[0]


def test_the_derivative_of_an_energy():
    s = cases.poisson(cases.crossed(3))
    energy = (inner(grad(s.y), grad(s.y)) / 2 + inner(s.y, s.y) / 2 + s.y**4 / 4 - s.u * s.y) * dx
    assert uniform_state(s, ufl.derivative(energy, s.y, s.v)) == pytest.approx(-1.0)


def test_an_energy_that_is_written_with_moduli():
    s = cases.poisson(cases.crossed(3))
    energy = (real(inner(grad(s.y), grad(s.y))) / 2 + abs(s.y) ** 3 / 6 - s.u * s.y) * dx
    s.y.x.array[:] = -1.0
    assert uniform_state(s, ufl.derivative(energy, s.y, s.v)) == pytest.approx(-2.0)


def test_the_modulus_of_a_complex_state():
    s = cases.poisson(cases.crossed(3))
    F = (
        inner(grad(s.y), grad(s.v)) + inner((1 + 6 * abs(s.y)) * s.y - (2.1 + 2.8j) * s.u, s.v)
    ) * dx
    assert uniform_state(s, F) == pytest.approx(-0.6 - 0.8j)


def test_real_parts_can_be_compared():
    s = cases.poisson(cases.crossed(3))
    u = real(s.u)
    tests = [u < -2, u <= -2, u > -2, u >= -2, u < 0, u > 0, u > -3, u <= -3]
    load = sum(ufl.conditional(test, 2**k, 0) for k, test in enumerate(tests))
    F = (inner(grad(s.y), grad(s.v)) + inner(s.y - load, s.v)) * dx
    s.u.x.array[:] = -2.0
    state = tv.NonlinearPDE(F, state=s.y, control=s.u).solve()
    np.testing.assert_allclose(cases.everywhere(state), 2 + 8 + 16 + 64)
    with pytest.raises(tv.InputError, match="Compare their real parts"):
        unordered = ufl.conditional(s.u > 0, 1, 0)
        tv.NonlinearPDE(F + inner(unordered, s.v) * dx, state=s.y, control=s.u)


def test_the_root_of_a_negative_control_fails_only_while_all_is_real():
    s = cases.poisson(cases.crossed(3))
    gain = fem.Constant(s.msh, 1j)
    F = (inner(grad(s.y), grad(s.v)) + inner(s.y - gain * ufl.sqrt(s.u), s.v)) * dx
    pde = tv.NonlinearPDE(F, state=s.y, control=s.u)
    s.u.x.array[:] = -4.0
    np.testing.assert_allclose(cases.everywhere(pde.solve()), -2, atol=1e-12)
    gain.value = 1.0
    with pytest.raises(tv.SolverError, match="cannot be solved for the control"):
        pde.solve()


def test_a_step_beyond_the_domain_of_a_logarithmic_misfit_is_shortened():
    """Newton's first step from u = 1 leads to a negative u."""
    u = function(tv.control_space(cases.crossed(3)), lambda x: 1 + 0 * x[0])
    problem = tv.TVProblem(tv.Identity(u), (20 * u - ufl.ln(u)) * dx, alpha=1.0)
    result = solve(problem, u.copy())
    assert result.converged and result.objective == pytest.approx(4 * (1 + np.log(20)))


def test_imaginary_parts_of_controls_are_refused_on_all_ranks():
    s = cases.poisson(cases.crossed(3))
    c, lossy = fem.Constant(s.msh, 1 + 0j), function(s.U)
    lossy.x.array[:] = 1e-30 * (1 + 0.3j * (WORLD.rank == WORLD.size - 1))
    L = inner(s.u + c, s.v) * dx
    pde = tv.LinearPDE(s.a, L, state=s.y, control=[s.u, c], bcs=s.bcs)
    problem = tv.TVProblem(pde, s.misfit, alpha=1.0)

    def refused(call):
        with pytest.raises(tv.InputError, match="holds real numbers only"):
            call()

    refused(lambda: solve(problem, [lossy, c]))
    refused(lambda: solve(problem, [s.u, fem.Constant(s.msh, 1j)]))
    refused(lambda: tv.total_variation(lossy))
    refused(lambda: tv.Measurement.at(lossy, [[0.1, 0.2]]).sample())
    refused(lambda: solve(tv.TVProblem(tv.Identity(s.u), s.u**2 * dx, alpha=1, bounds=(lossy, 9))))
    with pytest.raises(tv.InputError, match="Constraint must be real"):
        mass = tv.Constraint((1 + 1j) * s.u * dx, lower=1)
        solve(tv.TVProblem(pde, s.misfit, alpha=1.0, constraints=[mass]))
    c.value = 1 + 1j
    refused(pde.solve)
    c.value, s.u.x.array[:] = 1, lossy.x.array
    refused(pde.solve)
    refused(lambda: solve(problem))
    np.testing.assert_array_equal(s.u.x.array, lossy.x.array)


def test_a_nodal_control_is_real():
    s = cases.poisson(cases.crossed(16))
    u = function(s.V)
    pde = tv.LinearPDE(s.a, inner(u, s.v) * dx, state=s.y, control=u, bcs=s.bcs)
    problem = tv.TVProblem(pde, s.misfit, alpha=s.alpha)
    result = solve(problem)
    assert result.objective == pytest.approx(reference.NODAL, rel=reference.TOLERANCE)
    assert not u.x.array.imag.any()
    u.x.array[:] = 1j
    with pytest.raises(tv.InputError, match="The control has imaginary parts"):
        solve(problem)
