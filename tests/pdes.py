"""Linear PDEs of many kinds."""

from types import SimpleNamespace

import basix
import cases
import numpy as np
import ufl
from cases import compat, constant, fem, function, space
from ufl import dx, grad, inner

import tv_dolfinx as tv


def convected(comm):
    return cases.convected_parts(cases.irregular(5, comm))


def cubic_with_robin(comm):
    s = cases.poisson(cases.irregular(4, comm), degree=3)
    x = ufl.SpatialCoordinate(s.msh)
    s.a += 2 * s.w * s.v * ufl.ds
    s.L = ((2 + x[0]) * s.u + x[1]) * s.v * ufl.dx + s.v * ufl.ds
    s.bcs, s.alpha = [], 1e-3
    s.misfit = (s.y - x[0] * x[1]) ** 2 * ufl.ds + ufl.inner(
        ufl.grad(s.y), ufl.grad(s.y)
    ) / 50 * ufl.dx
    return s


def observed_in_part(comm):
    s = cases.poisson(cases.irregular(6, comm))
    left = cases.mesh.locate_entities(s.msh, 2, lambda x: x[0] < 0.1)
    tags = cases.mesh.meshtags(s.msh, 2, left, np.ones(len(left), dtype=np.int32))
    s.misfit = (s.y - s.data) ** 2 * ufl.dx(1, subdomain_data=tags)
    return s


def elasticity(comm):
    s = cases.poisson(cases.irregular(4, comm))
    s.V = cases.space(s.msh, "Lagrange", 2, (2,))
    s.y, w, v = function(s.V), ufl.TrialFunction(s.V), ufl.TestFunction(s.V)
    s.a = (ufl.inner(ufl.sym(ufl.grad(w)), ufl.grad(v)) + ufl.div(w) * ufl.div(v)) * ufl.dx
    s.L = s.u * ufl.div(v) * ufl.dx
    s.bcs = [cases.dirichlet(s.V, lambda x: 0.1 * x[:2], where=lambda x: x[0] < -0.99)]
    error = s.y - ufl.as_vector([s.data, 0.3])
    s.misfit, s.alpha = ufl.inner(error, error) * ufl.dx, 1e-3
    return s


def stokes(comm):
    s = cases.poisson(cases.irregular(4, comm))
    s.V = cases.mixed_space(s.msh, (2, True), (1, False))
    (w, p), (v, q), s.y = ufl.TrialFunctions(s.V), ufl.TestFunctions(s.V), function(s.V)
    s.a = (ufl.inner(ufl.grad(w), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(w)) * ufl.dx
    s.L = s.u * v[1] * ufl.dx
    walls, velocities = (
        cases.boundary_facets(s.msh, lambda x: x[1] < 0.99),
        s.V.sub(0).collapse()[0],
    )
    dofs = fem.locate_dofs_topological((s.V.sub(0), velocities), 1, walls)
    s.bcs = [fem.dirichletbc(function(velocities), dofs, s.V.sub(0))]
    velocity, pressure = ufl.split(s.y)
    s.misfit = ((velocity[1] - s.data) ** 2 + 1e-3 * pressure**2) * ufl.dx
    return s


def helmholtz(comm):
    """Symmetric with a positive diagonal, but indefinite."""
    s = cases.poisson(cases.irregular(6, comm))
    s.a -= 17 * s.w * s.v * ufl.dx
    return s


KINDS = [convected, helmholtz, cubic_with_robin, observed_in_part, elasticity, stokes]


def reals(msh, shape=()):
    return fem.functionspace(msh, basix.ufl.real_element(msh.basix_cell(), shape))


def unknowns(msh, *spaces):
    W = ufl.MixedFunctionSpace(*spaces)
    s = SimpleNamespace(msh=msh, spaces=spaces, y=[function(V) for V in spaces])
    s.w, s.v, s.u = ufl.TrialFunctions(W), ufl.TestFunctions(W), function(tv.control_space(msh))
    return s


def electrodes(msh, impedance):
    """A bar with an electrode at each end, through which a unit current flows."""
    s = unknowns(msh, space(msh, "Lagrange", 1), reals(msh, (2,)))
    ends = [cases.boundary_facets(msh, lambda x, c=c: np.isclose(x[0], c)) for c in (-1, 1)]
    facets, marks = np.concatenate(ends), np.repeat(np.int32([0, 1]), [len(e) for e in ends])
    order = np.argsort(facets)
    ds = ufl.Measure("ds", msh, subdomain_data=compat.facet_tags(msh, facets[order], marks[order]))
    (w, W), (v, V), z = s.w, s.v, constant(msh, impedance)
    s.contact = sum((w - W[k]) * (v - V[k]) / z * ds(k) for k in range(2))
    s.a, s.ds = inner(grad(w), grad(v)) * dx + s.contact, ds
    s.current = V[0] / 2 * ds(0) - V[1] / 2 * ds(1)
    s.null = [function(part) for part in s.spaces]
    for part in s.null:
        part.x.array[:] = 1.0
    return s
