"""Curved valleys, the rounding floor, units and stiff terms: each has to end with a proof."""

import cases
import numpy as np
import pytest
import ufl
from cases import constant, function, solve
from nonlinear_cases import disc

import tv_dolfinx as tv

POINTS = np.linspace(0.125, 1, 8)


def rod(cells, base, std):
    """A unit heat flux through an unknown log conductivity, and the thermometers' readings."""
    s = cases.poisson(cases.mesh.create_unit_interval(cases.WORLD, cells))
    bc = cases.dirichlet(s.V, lambda x: base + 0 * x[0], where=lambda x: x[0] < 1e-9)
    F = ufl.exp(s.u) * s.y.dx(0) * s.v.dx(0) * ufl.dx - s.v * ufl.ds
    rises = np.maximum(POINTS, 3 * POINTS - 1) + std * np.random.default_rng(0).normal(size=8)
    misfit = tv.PointMisfit(s.y, POINTS, base + rises, std=std)
    pde = tv.NonlinearPDE(F, state=s.y, control=s.u, bcs=[bc])
    return tv.TVProblem(pde, misfit, alpha=1), rises


@pytest.mark.parametrize("cells", [64, 96, 128])
def test_an_offset_of_the_state_does_not_prevent_the_proof(cells):
    celsius, kelvin = (solve(rod(cells, base, 0.1)[0]) for base in (0.0, 300.0))
    assert celsius.converged and kelvin.converged
    assert kelvin.objective == pytest.approx(celsius.objective, rel=1e-7)


def test_the_critical_alpha_of_precise_sensors_has_its_closed_form():
    problem, rises = rod(128, 0.0, 0.01)
    slope, facets = POINTS @ rises / (POINTS @ POINTS), np.arange(1, 128)[:, None] / 128
    sums = slope * np.minimum(facets, POINTS) @ (slope * POINTS - rises) / 0.01**2
    assert tv.critical_alpha(problem) == pytest.approx(np.abs(sums).max(), rel=1e-5)


def fitted(s, pdes, start, dx):
    """The misfit of the exact data of a disc."""
    s.u.interpolate(lambda x: start + disc(x, 0.2, 0.16))
    misfit = sum((pde.state - pde.solve().copy()) ** 2 * dx for pde in pdes)
    s.u.x.array[:] = start
    return misfit


def test_exact_data_with_a_tiny_alpha():
    s = cases.poisson(cases.irregular(12))
    F = (s.u * ufl.dot(ufl.grad(s.y), ufl.grad(s.v)) - 3 * s.v) * ufl.dx
    pde = tv.NonlinearPDE(F, state=s.y, control=s.u, bcs=s.bcs)
    problem = tv.TVProblem(pde, fitted(s, [pde], 1.0, ufl.dx), alpha=1e-9, bounds=(0.1, 10))
    assert solve(problem).converged


@pytest.mark.serial
def test_the_curved_valley_of_two_currents():
    s = cases.poisson(cases.crossed(10))
    a = s.u * ufl.dot(ufl.grad(s.w), ufl.grad(s.v)) * ufl.dx + 0.05 * s.w * s.v * ufl.ds
    loads = [x / 4 * s.v * ufl.ds for x in ufl.SpatialCoordinate(s.msh)]
    first = tv.NonlinearPDE(a == loads[0], state=s.y, control=s.u)
    pdes = [first, first.experiment(loads[1], state=function(s.V))]
    problem = tv.TVProblem(pdes, fitted(s, pdes, 1.0, ufl.ds), alpha=2e-9, bounds=(0.1, 10))
    assert solve(problem, rtol=1e-2, max_it=120).converged


@pytest.mark.serial
def test_a_coefficient_with_a_small_cost_and_many_regions():
    s = cases.poisson(cases.irregular(16))
    F = (ufl.exp(s.u) * ufl.dot(ufl.grad(s.y), ufl.grad(s.v)) - s.v) * ufl.dx
    pde = tv.NonlinearPDE(F, state=s.y, control=s.u, bcs=s.bcs)
    misfit = fitted(s, [pde], 0.0, ufl.dx) + 1e-5 * s.u**2 * ufl.dx
    result = solve(tv.TVProblem(pde, misfit, alpha=1e-8), max_it=250)
    assert result.converged and result.regions > 200


@pytest.mark.parametrize("nonlinear", [False, True])
def test_the_unit_of_a_second_control_changes_nothing(nonlinear):
    def run(unit):
        s = cases.poisson(cases.crossed(5))
        other = function(s.U)
        plain = other / constant(s.msh, unit)
        if nonlinear:
            F = ufl.exp(plain) * ufl.dot(ufl.grad(s.y), ufl.grad(s.v)) * ufl.dx - s.L
            pde = tv.NonlinearPDE(F, state=s.y, control=[s.u, other], bcs=s.bcs)
        else:
            L = s.L + plain * s.v.dx(0) * ufl.dx
            pde = tv.LinearPDE(s.a, L, state=s.y, control=[s.u, other], bcs=s.bcs)
        costs = {"alpha": [1e-4, 3e-3 / unit], "sparsity": [1e-3, 1e-2 / unit]}
        return solve(tv.TVProblem(pde, s.misfit, **costs), max_it=100)

    plain, scaled = run(1.0), run(2.0**30)
    assert plain.converged and scaled.converged
    assert scaled.objective == pytest.approx(plain.objective, rel=1e-7)


@pytest.mark.parametrize("kind", ["the mass", "moments of the state", "with a boundary term"])
def test_a_very_precise_measurement_beside_a_soft_misfit(kind):
    s = cases.poisson(cases.crossed(6))
    x, forms, values = ufl.SpatialCoordinate(s.msh), [s.u * ufl.dx], [4.0]
    if kind == "moments of the state":
        forms, values = [s.y * ufl.dx, x[0] * s.y * ufl.dx], [1.0, 0.05]
    results = []
    for std in (1e-5, 1e-7, 1e-8):
        precise = tv.MeasurementMisfit(tv.Measurement.integrals(forms), values, std=std)
        problem = tv.TVProblem(
            cases.pde_of(s), s.misfit + precise, alpha=1e-4, boundary="boundary" in kind
        )
        results.append(solve(problem, max_it=100))
        assert results[-1].converged
        assert results[-1].objective == pytest.approx(results[0].objective, rel=3e-8)


@pytest.mark.parametrize(("side", "std", "rtol"), [(6, 1e-8, 1e-8), (9, 1e-10, 1e-4)])
@pytest.mark.parametrize("limits", [{"lower": 1.5}, {"upper": 50.0}, {"lower": 1.5, "upper": 1.5}])
def test_a_very_precise_measurement_beside_a_constraint(limits, side, std, rtol):
    """The smaller std is only 1e5 times the rounding of the mass, so J has fewer digits."""
    s = cases.poisson(cases.crossed(side))
    moment = tv.Constraint(ufl.SpatialCoordinate(s.msh)[0] * s.u * ufl.dx, **limits)
    mass = tv.Constraint(s.u * ufl.dx, lower=4.0, upper=4.0)
    limit = solve(tv.TVProblem(cases.pde_of(s), s.misfit, alpha=1e-4, constraints=[moment, mass]))
    precise = tv.MeasurementMisfit(tv.Measurement.integrals([s.u * ufl.dx]), [4.0], std=std)
    problem = tv.TVProblem(cases.pde_of(s), s.misfit + precise, alpha=1e-4, constraints=[moment])
    s.u.x.array[:] = 0.0
    result = solve(problem, max_it=100, rtol=rtol)
    assert result.converged and limit.converged
    assert result.objective == pytest.approx(limit.objective, rel=3 * rtol)
    assert result.multipliers[0] == pytest.approx(limit.multipliers[0], rel=10 * rtol**0.5)
