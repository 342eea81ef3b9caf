"""One small problem for each kind of result."""

from mpi4py import MPI

import cases
import numpy as np
import pytest
import tapes
import ufl
from cases import WORLD, function
from dolfinx import mesh

import tv_dolfinx as tv

ALPHA = 0.01


def step(x):
    return 1.0 * (x[0] > 0.5)


def body(dim):
    if dim == 1:
        return mesh.create_unit_interval(WORLD, 6)
    return (
        mesh.create_unit_square(WORLD, 4, 4) if dim == 2 else mesh.create_unit_cube(WORLD, 2, 2, 2)
    )


def pulled(control, data, offset=0.0):
    """An Objective that draws the control's values to the data."""

    def distance(values):
        return WORLD.allreduce(np.sum((values - data) ** 2)) + offset, 2 * (values - data)

    return tv.Objective(distance, control=control)


def objective(dim=2, offset=0.0, **keywords):
    U = tv.control_space(body(dim))
    data = cases.owned(function(U, step))
    return tv.TVProblem(pulled(function(U), data, offset), alpha=ALPHA, **keywords)


def objective_of_a_list():
    msh = body(2)
    u, number = function(tv.control_space(msh)), cases.constant(msh, [0.0, 0.0])
    vector = function(cases.space(msh, "DG", 0, (2,)))
    steps = cases.owned(function(u.function_space, step))
    data = np.r_[steps, [3.0, 4.0] if WORLD.rank == 0 else [], np.repeat(steps, 2)]
    return tv.TVProblem(pulled([u, number, vector], data), alpha=ALPHA)


def objective_of_a_number():
    number = cases.constant(body(2), 0.0)
    return tv.TVProblem(pulled([number], np.full(int(WORLD.rank == 0), 3.0)), alpha=ALPHA)


def objective_with_times():
    """Each rank has its own copy of the first control."""
    u = function(tv.control_space(body(2)))
    power = function(tv.control_space(mesh.create_unit_interval(MPI.COMM_SELF, 2)))
    data = np.r_[[0, 1] if WORLD.rank == 0 else [], cases.owned(function(u.function_space, step))]
    return tv.TVProblem(pulled([power, u], data), alpha=ALPHA)


def tape(with_fixed=False):
    try:
        module, pyadjoint = tapes.start()
    except ImportError as error:
        pytest.skip(f"dolfinx-adjoint cannot be imported: {error}")
    msh = body(2)
    U = tv.control_space(msh)
    u, data = module.Function(U), tapes.copied(module, function(U, step))
    J = module.assemble_scalar(0.5 * (u - data) ** 2 * ufl.dx)
    if not with_fixed:
        return tv.TVProblem(pyadjoint.ReducedFunctional(J, pyadjoint.Control(u)), alpha=ALPHA)
    nodal = tapes.copied(module, function(cases.space(msh, "Lagrange", 2), lambda x: x[1]))
    controls = [pyadjoint.Control(f) for f in (u, module.Constant(msh, 2.0), nodal)]
    reduced = pyadjoint.ReducedFunctional(J, controls, derivative_components=(0,))
    return tv.TVProblem(reduced, alpha=ALPHA)


def equation(dim=2):
    msh = body(dim)
    U, V = tv.control_space(msh), cases.space(msh, "Lagrange", 1)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    u, y = function(U), function(V)
    misfit = 0.5 * (y - function(U, step)) ** 2 * ufl.dx
    return msh, w * v * ufl.dx, u, v, y, misfit


def stationary(dim=2, constrained=False, **keywords):
    _, a, u, v, y, misfit = equation(dim)
    pde = tv.LinearPDE(a, u * v * ufl.dx, state=y, control=u)
    constraints = [tv.Constraint(u * ufl.dx, upper=0.3)] if constrained else None
    return tv.TVProblem(pde, misfit, alpha=ALPHA, constraints=constraints, **keywords)


def with_a_number():
    msh, a, u, v, y, misfit = equation()
    number = cases.constant(msh, 0.0)
    pde = tv.LinearPDE(a, (u + number) * v * ufl.dx, state=y, control=[number, u])
    return tv.TVProblem(pde, misfit, alpha=ALPHA, sparsity=1e-3)


def vector():
    msh = body(2)
    u = function(cases.space(msh, "DG", 0, (2,)))
    data = function(u.function_space, lambda x: np.array([step(x), step(x[1:])]))
    return tv.TVProblem(tv.Identity(u), 0.5 * ufl.inner(u - data, u - data) * ufl.dx, alpha=ALPHA)


def transient():
    _, a, u, v, y, misfit = equation()
    heat = tv.TransientPDE(a, a, u * v * ufl.dx, state=y, dt=0.5, steps=2, control=u)
    early = 0.5 * heat.at(0.5) ** 2 * ufl.dx
    return tv.TVProblem(heat, misfit + early, alpha=ALPHA)


def nodal(on_boundary=False):
    msh, a, _, v, y, misfit = equation()
    u = function(cases.space(msh, "Lagrange", 2))
    cells = mesh.create_submesh(msh, 1, cases.boundary_facets(msh))[0] if on_boundary else msh
    pde = tv.LinearPDE(a, u * v * ufl.dx, state=y, control=u)
    return tv.TVProblem(pde, misfit, alpha=ALPHA / 10, space=tv.control_space(cells))
