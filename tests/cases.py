"""Meshes and problems for the tests, on every supported DOLFINx."""

import inspect
from types import SimpleNamespace

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import tv_dolfinx as tv
from tv_dolfinx.fe import compat

WORLD = MPI.COMM_WORLD
METHODS = ["regions", "dinkelbach", "one-cut"]
GHOSTS = [mesh.GhostMode.none, mesh.GhostMode.shared_facet]
space = compat.function_space
needs_submeshes = pytest.mark.skipif(
    not compat.HAS_ENTITY_MAPS, reason="a control on a submesh needs DOLFINx 0.9 or later"
)
needs_blocks = pytest.mark.skipif(not compat.HAS_BLOCKS, reason="needs DOLFINx 0.9 or later")
# Basix has had real elements for longer than DOLFINx has taken them.
HAS_REALS = hasattr(dolfinx.cpp.fem, "build_real_element_dofmap")
needs_reals = pytest.mark.skipif(not HAS_REALS, reason="real elements need DOLFINx 0.11")


def crossed(n, comm=WORLD, ghost_mode=mesh.GhostMode.none, **options):
    options.setdefault("diagonal", mesh.DiagonalType.crossed)
    corners = np.array([[-1.0, -1.0], [1.0, 1.0]])
    return mesh.create_rectangle(comm, corners, [n, n], ghost_mode=ghost_mode, **options)


def box(n, comm=WORLD, ghost_mode=mesh.GhostMode.none, **options):
    corners = [np.full(3, -1.0), np.ones(3)]
    return mesh.create_box(comm, corners, [n, n, n], ghost_mode=ghost_mode, **options)


def from_arrays(comm, cell, cells, points, degree=1, owners=None):
    """A mesh without ghosts; ``owners`` maps a number of cells to the rank of each."""
    cells, points = np.array(cells, dtype=np.int64), np.array(points, dtype=np.float64)
    if comm.rank:
        cells, points = cells[:0], points[:0]
    if hasattr(ufl, "VectorElement"):
        element = ufl.VectorElement("Lagrange", ufl.Cell(cell, points.shape[1]), degree)
    else:
        element = basix.ufl.element("Lagrange", cell, degree, shape=(points.shape[1],))
    options = {}
    if "ghost_mode" in inspect.signature(mesh.create_mesh).parameters:
        options["ghost_mode"] = mesh.GhostMode.none
    if owners is not None and comm.size > 1:
        adjacency = (
            getattr(dolfinx.graph, "adjacencylist", None) or dolfinx.graph.create_adjacencylist
        )
        ranks = np.asarray(owners(len(cells)), dtype=np.int32).reshape(-1, 1)
        if "ghost_mode" in options:  # Such releases find shared vertices through ghost cells.
            rows = [[rank, *np.setdiff1d(ranks, rank)] for rank in ranks[:, 0]]
            ranks = np.array(rows or np.empty((0, 1)), dtype=np.int32)
        options["partitioner"] = lambda *_: compat.cpp_object(adjacency(ranks))
    keyword = "e" if "e" in inspect.signature(mesh.create_mesh).parameters else "domain"
    return mesh.create_mesh(comm, cells, x=points, **{keyword: ufl.Mesh(element)}, **options)


def grid(n, shift=0.0, jitter=0.0):
    """The cells and points of n x n squares of (-1, 1)^2, halved, with the inner points moved."""
    points = np.stack(np.meshgrid(*[np.linspace(-1, 1, n + 1)] * 2), axis=-1).reshape(-1, 2)
    inner = np.abs(points).max(axis=1) < 1
    points[inner] += np.random.default_rng(n).uniform(-1, 1, (inner.sum(), 2)) * jitter / n
    first = (np.arange(n)[:, None] * (n + 1) + np.arange(n)).reshape(-1, 1)
    cells = np.hstack([first + np.array([0, 1, n + 2]), first + np.array([0, n + 2, n + 1])])
    return cells.reshape(-1, 3), points + np.array([shift, 0.0])


def irregular(n, comm=WORLD, **options):
    return from_arrays(comm, "triangle", *grid(n, jitter=0.5), **options)


def away_from_root(count):
    return 1 + np.arange(count) * (WORLD.size - 1) // max(count, 1)


def two_squares(n, comm=WORLD):
    (cells, points), (_, moved) = grid(n), grid(n, shift=3.0)
    return from_arrays(comm, "triangle", [*cells, *(cells + len(points))], [*points, *moved])


def mixed_space(msh, *parts):
    """The product of Lagrange spaces, each given by its degree and whether it is a vector."""
    cell, dim = msh.ufl_cell(), msh.geometry.dim
    if hasattr(ufl, "MixedElement"):
        kinds = (ufl.FiniteElement, ufl.VectorElement)
        return fem.FunctionSpace(msh, ufl.MixedElement([kinds[v]("P", cell, d) for d, v in parts]))
    name = msh.topology.cell_name()
    elements = [basix.ufl.element("P", name, d, shape=(dim,) if v else None) for d, v in parts]
    return fem.functionspace(msh, basix.ufl.mixed_element(elements))


def submesh(msh, dim, entities):
    """A submesh, and its ``entity_maps`` in the form that this release takes."""
    part, parents = mesh.create_submesh(msh, dim, entities)[:2]
    if compat.ENTITY_MAPS_ARE_LISTS:
        return part, [parents]
    index_map = msh.topology.index_map(dim)
    cells = np.full(index_map.size_local + index_map.num_ghosts, -1, dtype=np.int32)
    cells[parents] = np.arange(len(parents))
    return part, {part: cells}


def function(V, values=None):
    f = fem.Function(V)
    if values is not None:
        f.interpolate(values)
        f.x.scatter_forward()
    return f


def constant(msh, value):
    return fem.Constant(msh, np.asarray(value, dtype=np.float64))


def owned(f):
    dofmap = f.function_space.dofmap
    return f.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs].copy()


def everywhere(f):
    """All values of a function, on every rank."""
    return np.concatenate(f.function_space.mesh.comm.allgather(owned(f)))


def integral(form):
    compiled = fem.form(compat.with_shared_tags(form))
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def boundary_facets(msh, where=lambda x: np.full(x.shape[1], True)):
    return mesh.locate_entities_boundary(msh, msh.topology.dim - 1, where)


def boundary_dofs(V, **where):
    return fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, boundary_facets(V.mesh, **where))


def dirichlet(V, values=None, **where):
    return fem.dirichletbc(function(V, values), boundary_dofs(V, **where))


def tower(x):
    return 1.0 * (np.abs(x).max(axis=0) < 0.5)


def poisson(msh, degree=1):
    """The pieces of the castle on any mesh."""
    U, V = tv.control_space(msh), space(msh, "Lagrange", degree)
    s = SimpleNamespace(msh=msh, U=U, V=V, u=function(U), y=function(V), data=function(U, tower))
    s.w, s.v = ufl.TrialFunction(V), ufl.TestFunction(V)
    s.a, s.L = ufl.inner(ufl.grad(s.w), ufl.grad(s.v)) * ufl.dx, s.u * s.v * ufl.dx
    s.bcs, s.misfit, s.alpha = [dirichlet(V)], 0.5 * (s.y - s.data) ** 2 * ufl.dx, 1e-4
    return s


class OwnMap:
    """A user's wrapper, which the package knows only through the public protocol."""

    def __init__(self, inner):
        self.control, self.state = inner.control, inner.state
        self.apply, self.adjoint = inner.apply, inner.adjoint


def pde_of(s, **options):
    return tv.LinearPDE(s.a, s.L, state=s.y, control=s.u, bcs=s.bcs, **options)


def problem_of(s, **options):
    return tv.TVProblem(pde_of(s), s.misfit, **{"alpha": s.alpha, **options})


def solve(problem, start=None, **options):
    return tv.FCGCG(problem, **{"progress": False, **options}).solve(start)


def castle(msh, **options):
    return problem_of(poisson(msh), **options)


def spheres(msh):
    s, dim = poisson(msh), msh.topology.dim
    s.a += 0.5 * s.w * s.v * ufl.dx

    def ball(x, centre, squared_radius):
        return ((x[:dim] - centre) ** 2).sum(axis=0) < squared_radius

    s.u.interpolate(lambda x: ball(x, 1 / 3, 0.15) + 2.0 * ball(x, -1 / 3, 0.1) - 1)
    pde = pde_of(s)
    return tv.TVProblem(pde, 0.5 * (s.y - pde.solve().copy()) ** 2 * ufl.dx, alpha=1e-5)


def convected_parts(msh):
    s = poisson(msh)
    s.a += ufl.dot(ufl.as_vector([3.0, 1.0]), ufl.grad(s.w)) * s.v * ufl.dx
    s.L, s.alpha = (s.u + 1) * s.v * ufl.dx, 1e-3
    s.bcs = [dirichlet(s.V, lambda x: (1 + x[0]) / 10)]
    return s


def convected(msh):
    return problem_of(convected_parts(msh))


def noisy(x):
    return tower(x) + 0.3 * np.sin(37 * x[0]) * np.cos(23 * x[1])


def denoise(msh):
    u, data = function(tv.control_space(msh)), function(tv.control_space(msh), noisy)
    return tv.TVProblem(tv.Identity(u), 0.5 * (u - data) ** 2 * ufl.dx, alpha=0.01)


def serially(task):
    """What ``task(comm)`` gives on one process, on every rank."""
    return WORLD.bcast(task(MPI.COMM_SELF) if WORLD.rank == 0 else None)
