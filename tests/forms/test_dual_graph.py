"""The dual graph and the total variation against DOLFINx's serial facet integrals."""

import os
from pathlib import Path

import cases
import dolfinx
import numpy as np
import pytest
import ufl
from cases import GHOSTS, WORLD, function, integral, serially
from meshes import MESHES

import tv_dolfinx as tv

pytestmark = pytest.mark.versions


def rough(msh):
    return function(tv.control_space(msh), lambda x: np.sin(7 * x[0] + 3 * x[1] ** 2 - 5 * x[2]))


def by_integrals(msh):
    u, fdim = rough(msh), msh.topology.dim - 1
    variation = integral(abs(ufl.jump(u)) * ufl.dS(metadata={"quadrature_degree": 14}))
    msh.topology.create_connectivity(fdim, fdim + 1)
    sharers = np.diff(msh.topology.connectivity(fdim, fdim + 1).offsets)
    return len(u.x.array), int((sharers == 2).sum()), variation


def assert_same_graph(build):
    nodes, edges, variation = serially(lambda comm: by_integrals(build(comm)))
    u = rough(build(WORLD))
    graph = tv.DualGraph(u.function_space)
    assert (graph.num_nodes, graph.num_edges) == (nodes, edges)
    assert tv.total_variation(u) == pytest.approx(variation, rel=1e-9)
    return graph


@pytest.mark.parametrize("ghosts", GHOSTS)
@pytest.mark.parametrize("name", MESHES)
def test_the_graph_is_that_of_the_serial_mesh(name, ghosts):
    assert_same_graph(lambda comm: MESHES[name](comm, ghosts))


@pytest.mark.parametrize("name", MESHES)
def test_a_control_problem_has_the_serial_answer(name):
    def objective(comm):
        s = cases.poisson(MESHES[name](comm, GHOSTS[1]))
        s.data.x.array[:] = rough(s.msh).x.array
        return cases.solve(cases.problem_of(s)).objective

    assert objective(WORLD) == pytest.approx(serially(objective), rel=2e-8)


def test_the_variation_of_p1_functions():
    V = cases.space(cases.crossed(4), "Lagrange", 1)
    assert tv.total_variation(function(V, lambda x: 3 * x[0] - 4 * x[1])) == pytest.approx(20)
    pyramid = function(V, lambda x: 1 - np.abs(x).max(axis=0))
    assert tv.total_variation(pyramid) == pytest.approx(4)
    with pytest.raises(tv.InputError, match="DG0 or continuous"):
        tv.total_variation(function(cases.space(V.mesh, "DG", 1)))


# Public meshes of scikit-fem, PETSc, MFEM and DOLFINx, with their numbers of interior facets.
PUBLIC = {
    "skfem_annulus.msh": 136,
    "skfem_oriented_squares.msh": 379,
    "petsc_square_quad.msh": 339,
    "petsc_mesh-3d-box-innersphere_bin.msh": 1070,
    "petsc_gmsh-3d-binary-64.msh": 608,
    "petsc_surfacesphere_bin.msh": 594,
    "mfem_periodic-cube.msh": 144,
    "dolfinx_mesh.xdmf": None,
}


def read(path, comm):
    if path.suffix == ".xdmf":
        reader = dolfinx.io.XDMFFile
        with reader(comm, str(path), "r", encoding=reader.Encoding.ASCII) as file:
            return file.read_mesh(name="Grid")
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize(interruptible=False)
    gmsh.open(str(path))
    tags, points, _ = gmsh.model.mesh.getNodes()
    (kind,), _, (nodes,) = gmsh.model.mesh.getElements(gmsh.model.getDimension())
    gmsh.finalize()
    cell, order = {
        2: ("triangle", [0, 1, 2]),
        3: ("quadrilateral", [0, 1, 3, 2]),
        4: ("tetrahedron", [0, 1, 2, 3]),
        5: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
    }[kind]
    used, cells = np.unique(nodes, return_inverse=True)
    points = points.reshape(-1, 3)[np.argsort(tags)[np.searchsorted(np.sort(tags), used)]]
    return cases.from_arrays(comm, cell, cells.reshape(-1, len(order))[:, order], points)


@pytest.mark.skipif("TV_MESHES" not in os.environ, reason="TV_MESHES names no folder of meshes")
@pytest.mark.parametrize("name", PUBLIC)
def test_public_meshes(name):
    path = Path(os.environ["TV_MESHES"]) / name
    graph = assert_same_graph(lambda comm: read(path, comm))
    assert PUBLIC[name] in (None, graph.num_edges)
    s = cases.poisson(read(path, WORLD))
    s.a += s.w * s.v * ufl.dx
    s.data.x.array[:] = rough(s.msh).x.array
    problem = cases.problem_of(s)
    problem.alpha = tv.critical_alpha(problem) / 30
    result = cases.solve(problem)
    assert result.converged
    assert result.regions > 1
