"""The nonlinear problems that have reference values."""

import cases
import numpy as np
import ufl
from cases import constant, function

import tv_dolfinx as tv


def disc(x, centre, squared_radius):
    return 1.0 * (((x[:2] - centre) ** 2).sum(axis=0) < squared_radius)


def semilinear(msh):
    s = cases.poisson(msh)
    s.F = ufl.action(s.a, s.y) + (10 * s.y**3 - s.u) * s.v * ufl.dx
    s.pde, s.options = pde_of(s), {}
    return s


def darcy(msh):
    s = cases.poisson(msh)
    s.F = (ufl.exp(s.u) * ufl.dot(ufl.grad(s.y), ufl.grad(s.v)) - s.v) * ufl.dx
    s.bcs, s.alpha, s.options = [cases.dirichlet(s.V, lambda x: x[0])], 1e-6, {}
    return fitted(s, lambda x: 2 * disc(x, 1 / 3, 0.15) - 1.5 * disc(x, -1 / 3, 0.1), 0.0)


def stiffness(msh):
    s = cases.poisson(msh)
    s.V = cases.space(msh, "Lagrange", 1, (2,))
    s.y, v = function(s.V), ufl.TestFunction(s.V)
    strain = ufl.sym(ufl.grad(s.y))
    work = 2 * ufl.inner(strain, ufl.sym(ufl.grad(v))) + ufl.div(s.y) * ufl.div(v)
    s.F = (s.u * work - ufl.dot(constant(msh, [0.1, -0.05]), v)) * ufl.dx
    s.bcs = [cases.dirichlet(s.V, where=lambda x: np.isclose(x[0], -1))]
    s.alpha, s.options = 1e-5, {"bounds": (0.5, 3)}
    return fitted(s, lambda x: 1 + 5 * disc(x, 1 / 3, 0.15), 1.0)


def fitted(s, truth, start):
    s.u.interpolate(truth)
    s.pde = pde_of(s)
    s.data = s.pde.solve().copy()
    s.misfit = 0.5 * ufl.inner(s.y - s.data, s.y - s.data) * ufl.dx
    s.u.x.array[:], s.y.x.array[:] = start, 0.0
    return s


def pde_of(s, **options):
    return tv.NonlinearPDE(s.F, state=s.y, control=s.u, bcs=s.bcs, **options)


def problem_of(s, **options):
    return tv.TVProblem(s.pde, s.misfit, **{"alpha": s.alpha, **s.options, **options})
