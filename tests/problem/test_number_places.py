"""An unknown constant stands wherever DOLFINx takes a constant."""

import cases
import numpy as np
import pytest
import ufl
from cases import MPI, WORLD, constant, fem, function, mesh, solve
from ufl import avg, dS, dx, grad, inner, jump

import tv_dolfinx as tv

pytestmark = pytest.mark.versions


def square():
    return cases.crossed(4, ghost_mode=mesh.GhostMode.shared_facet)


def home_of(kind, msh):
    """A mesh for a constant. Some ranks have no cell of a submesh."""
    if kind == "same":
        return msh
    if kind == "unrelated":
        return mesh.create_unit_square(WORLD, 2, 3)
    dim = {"cells": 2, "facets": 1}[kind]
    corner = mesh.locate_entities(msh, dim, lambda x: (x[0] > 0.49) & (x[1] > 0.49))
    return mesh.create_submesh(msh, dim, corner)[0]


def problem_in(s, c, k):
    """A residual and a misfit with a number and a matrix of numbers in every kind of place."""
    x, n = ufl.SpatialCoordinate(s.msh), ufl.FacetNormal(s.msh)
    cells, sides = dx(s.msh, degree=3), dS(s.msh, degree=3)
    F = (inner(k * grad(s.y), grad(s.v)) + (s.y - s.u) * s.v) * cells
    F += (c * avg(s.v) + k[0, 1] * jump(c * grad(s.y), n) * avg(s.v) / 100) * sides
    F += (c**2 * s.y - x[0]) * s.v * ufl.ds(s.msh, degree=3)
    F += grad(c * x[0] ** 2)[0] * s.v * cells
    misfit = (s.y - c * x[1]) ** 2 * cells + (c * avg(s.y) - k[1, 0]) ** 2 * sides
    return F, misfit


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize(
    "kind",
    [
        "same",
        *(pytest.param(k, marks=cases.needs_submeshes) for k in ("cells", "unrelated")),
    ],
)
def test_state_and_derivatives_are_those_of_the_forms_in_dolfinx(kind):
    s = cases.poisson(square())
    home = home_of(kind, s.msh)
    c, k = constant(home, 0.7), constant(home, [[1.0, 0.2], [0.1, 2.0]])
    F, misfit = problem_in(s, c, k)
    pde = tv.NonlinearPDE(F, state=s.y, control=[s.u, c, k])
    pde.solve()
    residual = cases.compat.assemble_vector(fem.form(F))
    assert np.abs(residual).max(initial=0.0) < 1e-12 and tv.check_forward(pde)

    bounds = [(0, 1), (-1, 1), ([1.0, 0.2, -0.5, 2.0], [1.0, 0.2, 0.5, 2.0])]
    result = solve(tv.TVProblem(pde, misfit, alpha=1.0, bounds=bounds), rtol=1e-10)
    assert result.converged and result.misfit == pytest.approx(cases.integral(misfit), rel=1e-10)
    for number, index in ((c, ()), (k, (1, 0))):
        best, sides = number.value[index].copy(), []
        for shift in (-1e-4, 1e-4):
            number.value[index] = best + shift
            pde.solve()
            sides.append(cases.integral(misfit))
        number.value[index] = best
        assert min(sides) > result.misfit


@cases.needs_submeshes
@pytest.mark.parametrize("kind", ["cells", "unrelated"])
def test_in_a_constraint_and_in_a_prior_on_its_own_mesh(kind):
    """The constraint holds u at twice c, and the sum of the two squares is least at c = 1."""
    msh = square()
    home, u = home_of(kind, msh), function(tv.control_space(msh))
    c = constant(home, 0.0)
    size, length = cases.integral(1 * dx(home)), cases.integral(1 * dS(msh))
    misfit = (u - 1) ** 2 / 4 * dx + (c - 3) ** 2 / size * dx(home)
    tie = tv.Constraint(u / 4 * dx - 2 * c / length * dS(msh), lower=0, upper=0)
    result = solve(tv.TVProblem(tv.Identity([u, c]), misfit, alpha=1.0, constraints=[tie]))
    assert result.converged and result.objective == pytest.approx(5.0)
    assert float(c.value) == float(result.control[1].value) == pytest.approx(1.0)


@cases.needs_submeshes
@pytest.mark.parametrize("kind", ["same", "facets"])
def test_on_the_boundary_of_a_submesh_beside_a_known_constant(kind):
    """The state is the product of the two constants, neither of which is from its mesh."""
    whole = square()
    half = mesh.locate_entities(whole, 2, lambda x: x[0] < 0.01)
    s = cases.poisson(mesh.create_submesh(whole, 2, half)[0])
    c, known, ds = constant(home_of(kind, whole), 0.0), constant(whole, 2.0), ufl.ds(s.msh)
    pde = tv.LinearPDE(s.a + s.w * s.v * ds, known * c * s.v * ds, state=s.y, control=c)
    result = solve(tv.TVProblem(pde, ((s.y - 3) ** 2 + 1) * dx, alpha=1.0))
    assert result.converged and float(c.value) == pytest.approx(1.5)


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_a_constant_of_a_mesh_with_other_ranks_is_refused():
    s = cases.poisson(square())
    own = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    c, shared, u = constant(own, 1.0), constant(s.msh, 1.0), function(tv.control_space(own))
    with pytest.raises(tv.InputError, match="other ranks than its own"):
        tv.TVProblem(tv.Identity([u, shared]), (u - shared) ** 2 * dx(own), alpha=1.0)
    with pytest.raises(tv.InputError, match=r"control\[1\] is a constant of a mesh that has fewer"):
        tv.LinearPDE(s.a, s.L + c * s.v * dx(s.msh), state=s.y, control=[s.u, c], bcs=s.bcs)
