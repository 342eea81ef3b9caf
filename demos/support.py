"""What the demos share: flags, meshes, and the few calls that differ between DOLFINx releases."""

from __future__ import annotations

import argparse
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

functionspace = getattr(fem, "functionspace", None) or fem.FunctionSpace


def flags(description: str, cells: int) -> argparse.ArgumentParser:
    """A parser with the flags that every demo has."""
    parser = argparse.ArgumentParser(
        description=description.split("\n\n")[0],
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--size", type=int, default=cells, help="about how many cells")
    parser.add_argument("--output", type=Path, default=Path("out"), help="folder for the results")
    return parser


def say(*words: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(*words, flush=True)


def vector_space(msh: Any) -> Any:
    """Piecewise linear vectors, with a component for each direction."""
    if hasattr(fem, "functionspace"):
        return fem.functionspace(msh, ("Lagrange", 1, (msh.geometry.dim,)))
    return fem.VectorFunctionSpace(msh, ("Lagrange", 1))


def integral(form: ufl.Form) -> float:
    """The value of a functional, summed over the ranks."""
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def zero_on(V: Any, where: Callable[[np.ndarray], np.ndarray] | None = None) -> Any:
    """A zero Dirichlet condition on the boundary, or where ``where(x)`` holds on it."""
    fdim = V.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(V.mesh, fdim, where or (lambda x: np.isfinite(x[0])))
    return fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, fdim, facets))


def cube_mesh(comm: MPI.Comm, kind: str, dim: int, cells: int) -> Any:
    """About so many cells on (-1, 1)^dim: "crossed" (in 3D a box), "diagonal" or "unstructured"."""
    if kind == "unstructured":
        size = (10.6 / cells) ** (1 / 2) if dim == 2 else (35.6 / cells) ** (1 / 3)

        def draw(occ: Any) -> None:
            occ.addRectangle(-1, -1, 0, 2, 2) if dim == 2 else occ.addBox(-1, -1, -1, 2, 2, 2)

        return gmsh_mesh(comm, draw, dim, lambda x, y, z: size, name=f"cube_{dim}d_{cells}")
    corners = [np.full(dim, -1.0), np.ones(dim)]
    if dim == 3:
        return mesh.create_box(comm, corners, [max(2, round((cells / 6) ** (1 / 3)))] * 3)
    crossed = kind == "crossed"
    n = 4 * max(1, round((cells / (4 if crossed else 2)) ** 0.5 / 4))
    diagonal = mesh.DiagonalType.crossed if crossed else mesh.DiagonalType.right
    return mesh.create_rectangle(comm, corners, [n, n], diagonal=diagonal)


def gmsh_mesh(
    comm: MPI.Comm,
    draw: Callable[[Any], object],
    dim: int,
    size: Callable[[float, float, float], float],
    name: str,
) -> Any:
    """A Delaunay mesh of what ``draw(gmsh.model.occ)`` draws, with the cell size ``size(x, y, z)``.

    If TV_MESH_CACHE names a folder, the mesh is kept there under ``name``.
    """
    # Slices, because DOLFINx 0.8 refuses the zero strides of an array that was created empty.
    cells, points = np.empty((1, dim + 1), dtype=np.int64)[:0], np.empty((1, dim))[:0]
    if comm.rank == 0:
        cache = os.environ.get("TV_MESH_CACHE")
        path = Path(cache or ".") / f"{name}.npz"
        if cache and path.exists():
            cells, points = np.load(path).values()
        else:
            cells, points = _generate(draw, dim, size)
            if cache:
                path.parent.mkdir(parents=True, exist_ok=True)
                np.savez(path, cells, points)
    cell = "triangle" if dim == 2 else "tetrahedron"
    if hasattr(ufl, "VectorElement"):
        domain = ufl.Mesh(ufl.VectorElement("Lagrange", cell, 1))
    else:
        domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
    keyword = "e" if "e" in inspect.signature(mesh.create_mesh).parameters else "domain"
    return mesh.create_mesh(comm, cells, x=points, **{keyword: domain})


def _generate(draw: Callable[[Any], object], dim: int, size: Any) -> tuple[np.ndarray, np.ndarray]:
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # Delaunay, because the default frontal mesher lays out a lattice with an anisotropy of its own.
    gmsh.option.setNumber("Mesh.Algorithm", 5)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    draw(gmsh.model.occ)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setSizeCallback(lambda _dim, _tag, x, y, z, _default: size(x, y, z))
    gmsh.model.mesh.generate(dim)
    tags, points, _ = gmsh.model.mesh.getNodes()
    nodes = gmsh.model.mesh.getElements(dim)[2][0]
    gmsh.finalize()
    order = np.argsort(tags)
    cells = np.searchsorted(tags[order], nodes).reshape(-1, dim + 1)
    return cells, np.ascontiguousarray(points.reshape(-1, 3)[order, :dim])
