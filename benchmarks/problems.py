"""The problems of the benchmarks and of the paper's figures."""

from __future__ import annotations

import time
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import tv_dolfinx as tv
from demos.support import cube_mesh, functionspace, gmsh_mesh, zero_on

MUMPS_LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def graded_l_shape(cells: int) -> Any:
    """(-1, 1)^2 less its upper right quarter, with cells ten times shorter at the inner corner."""
    size = (12.4 / cells) ** 0.5

    def draw(occ: Any) -> None:
        occ.cut([(2, occ.addRectangle(-1, -1, 0, 2, 2))], [(2, occ.addRectangle(0, 0, 0, 1, 1))])

    def grading(x: float, y: float, z: float) -> float:
        return size * (0.1 + min(1.0, (x * x + y * y) ** 0.5) ** 0.7)

    return gmsh_mesh(MPI.COMM_WORLD, draw, 2, grading, name=f"l_shape_{cells}")


class Experiment:
    """The forms of "castle", "spheres" or "l-shape" on a mesh of about ``cells`` cells."""

    def __init__(self, problem: str, mesh: str, dim: int, cells: int, alpha: float = 0.0) -> None:
        self.alpha = alpha or (1e-5 if problem == "spheres" else 1e-4)
        if problem == "l-shape":
            self.msh = graded_l_shape(cells)
        else:
            self.msh = cube_mesh(MPI.COMM_WORLD, mesh, dim, cells)
        self.cells = self.msh.topology.index_map(dim).size_global
        U, V = tv.control_space(self.msh), functionspace(self.msh, ("Lagrange", 1))
        self.u, self.y = fem.Function(U), fem.Function(V)
        w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.a, self.L = ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx, self.u * v * ufl.dx
        self.bcs = [zero_on(V)]
        self.data = fem.Function(V if problem == "spheres" else U)
        self.misfit = 0.5 * (self.y - self.data) ** 2 * ufl.dx
        self._synthetic = problem == "spheres"
        if problem == "l-shape":
            self.a += ufl.dot(ufl.as_vector([3.0, 1.0]), ufl.grad(w)) * v * ufl.dx
        if self._synthetic:
            self.a += 0.5 * w * v * ufl.dx
            self.u.interpolate(
                lambda x: _ball(x[:dim], 1 / 3, 0.15) + 2 * _ball(x[:dim], -1 / 3, 0.1) - 1
            )
        else:
            self.data.interpolate(lambda x: 1.0 * (np.abs(x).max(axis=0) < 0.5))
        self._truth = self.u.x.array.copy()

    def forward_solve(self) -> float:
        """The seconds of one ``LinearProblem.solve()`` with MUMPS LU. Makes the spheres' data."""
        self.u.x.array[:] = self._truth
        linear = LinearProblem(
            self.a, self.L, bcs=self.bcs, petsc_options=MUMPS_LU, petsc_options_prefix="unit_"
        )
        started = self.clock()
        state = linear.solve()
        seconds = self.clock() - started
        if self._synthetic:
            self.data.x.array[:] = state.x.array
        return seconds

    def problem(self, petsc_options: dict[str, Any] | None = None, **options: Any) -> Any:
        pde = tv.LinearPDE(
            self.a, self.L, state=self.y, control=self.u, bcs=self.bcs, petsc_options=petsc_options
        )
        return tv.TVProblem(pde, self.misfit, alpha=self.alpha, **options)

    def clock(self) -> float:
        self.msh.comm.barrier()
        return time.perf_counter()


def _ball(x: np.ndarray, centre: float, squared_radius: float) -> np.ndarray:
    return 1.0 * (((x - centre) ** 2).sum(axis=0) < squared_radius)
