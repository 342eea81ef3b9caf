"""Meshes and problems for the tests on FEniCS 2019."""

import dolfin as df
import numpy as np

from tv_dolfinx import legacy as tv

TOWER = "fabs(x[0]) < 0.5 && fabs(x[1]) < 0.5"


def crossed(n, comm=df.MPI.comm_world):
    return df.RectangleMesh(comm, df.Point(-1, -1), df.Point(1, 1), n, n, "crossed")


def dense_matrix(form):
    """Of a form on a mesh that one rank has whole."""
    comm = form.ufl_domains()[0].ufl_cargo().mpi_comm()
    return df.assemble(form, tensor=df.PETScMatrix(comm)).array()


def jump_matrix(msh):
    """D with ``TV(u) = |D u|_1``, from dolfin's own facet integrals on such a mesh."""
    U = tv.control_space(msh)
    jumps = df.jump(df.TrialFunction(U)) * df.jump(df.TestFunction(U)) * df.dS
    weights = -np.triu(dense_matrix(jumps), 1)
    tails, heads = np.nonzero(weights)
    eye = np.eye(len(weights))
    return weights[tails, heads, None] * (eye[tails] - eye[heads])


def sample(U, code):
    return df.interpolate(df.Expression(code, degree=0), U)


def build(kind, n, **options):
    U, V = tv.control_space(msh := crossed(n)), df.FunctionSpace(msh, "P", 1)
    u, y, w, v = df.Function(U), df.Function(V), df.TrialFunction(V), df.TestFunction(V)
    a, L, data = df.inner(df.grad(w), df.grad(v)) * df.dx, u * v * df.dx, sample(U, TOWER)
    boundary, alpha = df.Constant(0), 1e-4
    if kind == "denoise":
        data = sample(U, f"({TOWER}) + 0.3 * sin(37 * x[0]) * cos(23 * x[1])")
        return tv.TVProblem(tv.Identity(u), 0.5 * (u - data) ** 2 * df.dx, alpha=0.01)
    if kind == "convected":
        a += df.dot(df.Constant((3, 1)), df.grad(w)) * v * df.dx
        L, boundary, alpha = (u + 1) * v * df.dx, df.Expression("(1 + x[0]) / 10", degree=1), 1e-3
    if kind == "spheres":
        a, alpha = a + 0.5 * w * v * df.dx, 1e-5
    pde = tv.LinearPDE(a, L, state=y, control=u, bcs=[df.DirichletBC(V, boundary, "on_boundary")])
    if kind == "spheres":
        ball = "(pow(x[0] - {0}, 2) + pow(x[1] - {0}, 2) < {1})".format
        u.assign(sample(U, f"{ball('1. / 3', 0.15)} + 2 * {ball('-1. / 3', 0.1)} - 1"))
        data = pde.solve().copy(deepcopy=True)
    return tv.TVProblem(pde, 0.5 * (y - data) ** 2 * df.dx, **{"alpha": alpha, **options})
