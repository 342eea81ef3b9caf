"""The problems of the benchmarks and of the paper's figures."""

from __future__ import annotations

import time
from typing import Any, ClassVar

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem, assemble_matrix, assemble_vector
from petsc4py import PETSc

import tv_dolfinx as tv
from demos.support import cube_mesh, functionspace, gmsh_mesh, zero_on

MUMPS_LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg"}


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

    #: The solver of the unit, and ours.
    theirs: ClassVar[dict[str, Any]] = MUMPS_LU
    ours: ClassVar[dict[str, Any] | None] = None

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
        """The seconds of one ``LinearProblem.solve()``. Makes the spheres' data."""
        self.u.x.array[:] = self._truth
        linear = LinearProblem(
            self.a, self.L, bcs=self.bcs, petsc_options=self.theirs, petsc_options_prefix="unit_"
        )
        started = self.clock()
        state = linear.solve()
        seconds = self.clock() - started
        if self._synthetic:
            self.data.x.array[:] = state.x.array
        return seconds

    def forward(self) -> Any:
        return tv.LinearPDE(
            self.a, self.L, state=self.y, control=self.u, bcs=self.bcs, petsc_options=self.ours
        )

    def problem(self, **options: Any) -> Any:
        return tv.TVProblem(self.forward(), self.misfit, alpha=self.alpha, **options)

    def clock(self) -> float:
        self.msh.comm.barrier()
        return time.perf_counter()


class Multigrid(Experiment):
    """The castle with CG and GAMG. The unit solves a load of one, set-up included, to 1e-8."""

    theirs: ClassVar[dict[str, Any]] = {**MULTIGRID, "ksp_rtol": 1e-8}
    ours = MULTIGRID

    def __init__(self, **case: Any) -> None:
        super().__init__(**case)
        self._truth[:] = 1.0


class L2Cost(Experiment):
    """The castle with a cost of ``beta / 2`` times the squared control."""

    def __init__(self, beta: float = 1e-4, **case: Any) -> None:
        super().__init__(**case)
        self.misfit += 0.5 * fem.Constant(self.msh, beta) * self.u**2 * ufl.dx


class Steps(Experiment):
    """The castle with bounds that take other values in each quadrant."""

    def problem(self, **options: Any) -> Any:
        lower, upper = fem.Function(self.u.function_space), fem.Function(self.u.function_space)
        lower.interpolate(lambda x: np.where(x[0] > 0, -2.0, -6.0))
        upper.interpolate(lambda x: np.where(x[1] > 0, 17.0, 7.0))
        return super().problem(bounds=(lower, upper), **options)


class GivenMass(Experiment):
    """The castle with the integral of the control equal to 4."""

    def problem(self, **options: Any) -> Any:
        mass = tv.Constraint(self.u * ufl.dx, lower=4.0, upper=4.0)
        return super().problem(constraints=[mass], **options)


class Heat(Experiment):
    """A steady source for the heat equation, with the castle's target after 50 steps of 0.01."""

    DT, STEPS = 0.01, 50

    def forward_solve(self) -> float:
        """One assembly and LU factorisation, and for each step an assembled load and a solve."""
        self.u.x.array[:], self.y.x.array[:] = 1.0, 0.0
        a, L = map(fem.form, self.step(self.u, self.y))
        started = self.clock()
        matrix = assemble_matrix(a, bcs=self.bcs)
        matrix.assemble()
        ksp = PETSc.KSP().create(self.msh.comm)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
        ksp.getPC().setFactorSolverType("mumps")
        load = assemble_vector(L)
        for _ in range(self.STEPS):
            with load.localForm() as local:
                local.set(0.0)
            assemble_vector(load, L)
            load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            self.bcs[0].set(load.array_w)
            ksp.solve(load, self.y.x.petsc_vec)
            self.y.x.scatter_forward()
        seconds = self.clock() - started
        for item in (ksp, matrix, load):
            item.destroy()
        return seconds

    def step(self, u: Any, old: Any) -> tuple[Any, Any]:
        """The two sides of a step of implicit Euler."""
        v, w = self.a.arguments()
        return w * v * ufl.dx + self.DT * self.a, old * v * ufl.dx + self.DT * self.L

    def forward(self) -> Any:
        v, w = self.a.arguments()
        return tv.TransientPDE(
            w * v * ufl.dx, self.a, self.L, state=self.y, control=self.u, bcs=self.bcs,
            dt=self.DT, steps=self.STEPS,
        )  # fmt: skip


class FineHeat(Heat):
    """The same time in 400 steps."""

    DT, STEPS = 0.00125, 400


class Conductivity(Heat):
    """The same steps with a unit source, where the control is the log conductivity."""

    def step(self, u: Any, old: Any) -> tuple[Any, Any]:
        v, w = self.a.arguments()
        a = ufl.inner(w, v) + self.DT * ufl.exp(u) * ufl.inner(ufl.grad(w), ufl.grad(v))
        return a * ufl.dx, ufl.inner(old + self.DT, v) * ufl.dx

    def forward(self, **options: Any) -> Any:
        old = fem.Function(self.y.function_space)
        a, L = self.step(self.u, old)
        return tv.NonlinearTransientPDE(
            a == L, state=self.y, previous=old, control=self.u, bcs=self.bcs, dt=self.DT,
            steps=self.STEPS, **options,
        )  # fmt: skip


class Wave(Experiment):
    """The log speed of a disc, from one pulse that 24 receivers record in 50 steps, with noise."""

    DT, STEPS = 0.07, 50

    def forward_solve(self) -> float:
        """Makes the data, and has no unit."""
        (v, w), V, dt = self.a.arguments(), self.y.function_space, self.DT
        old, older, t = fem.Function(V), fem.Function(V), fem.Constant(self.msh, 0.0)
        r = ufl.SpatialCoordinate(self.msh) - ufl.as_vector([-0.6, -0.6])
        phase = (np.pi * (t - 1)) ** 2
        source = (1 - 2 * phase) * 100 * ufl.exp(-phase - 100 * ufl.dot(r, r))
        F = ufl.exp(-2 * self.u) * (w - 2 * old + older) / dt**2 * v * ufl.dx
        F += ufl.dot(ufl.grad(w + 2 * old + older), ufl.grad(v)) / 4 * ufl.dx
        F += (w - older) / (2 * dt) * v * ufl.ds - source * v * ufl.dx(degree=2)
        self.u.interpolate(lambda x: 0.2 * _ball(x[:2], 0.1, 0.12))
        self._pde = tv.NonlinearTransientPDE(
            ufl.lhs(F) == ufl.rhs(F), state=self.y, previous=[old, older], control=self.u, dt=dt,
            steps=self.STEPS, time=t,
        )  # fmt: skip
        angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
        ring = 0.85 * np.column_stack([np.cos(angles), np.sin(angles)])
        snapshots = map(self._pde.at, dt * np.arange(1, self.STEPS + 1))
        traces = tv.Measurement.stack([tv.Measurement.at(y, ring) for y in snapshots])
        exact = traces.sample()
        std = 0.05 * np.sqrt(np.mean(exact**2))
        noisy = exact + np.random.default_rng(0).normal(0, std, exact.shape)
        self.misfit, self.u.x.array[:] = tv.MeasurementMisfit(traces, noisy, std=std), 0.0
        return np.nan

    def forward(self) -> Any:
        return self._pde


class Semilinear(Experiment):
    """The castle for ``-laplace(y) + 10 y**3 = u``."""

    def __init__(self, **case: Any) -> None:
        super().__init__(**case)
        self.v = self.a.arguments()[0]
        self.F = ufl.action(self.a, self.y) + (10 * self.y**3 - self.u) * self.v * ufl.dx
        self._truth[:] = 10.0  # The unit's source, about as strong as the answer.

    def forward_solve(self) -> float:
        """One ``NonlinearProblem.solve()`` from zero, with MUMPS LU, to 1e-9."""
        self.u.x.array[:], self.y.x.array[:] = self._truth, 0.0
        options = {**MUMPS_LU, "snes_rtol": 1e-9, "snes_error_if_not_converged": True}
        nonlinear = NonlinearProblem(
            self.F, self.y, bcs=self.bcs, petsc_options=options, petsc_options_prefix="unit_"
        )
        started = self.clock()
        nonlinear.solve()
        seconds = self.clock() - started
        if self._synthetic:
            self.data.x.array[:] = self.y.x.array
        self.u.x.array[:], self.y.x.array[:] = 0.0, 0.0
        return seconds

    def forward(self) -> Any:
        return tv.NonlinearPDE(self.F, state=self.y, control=self.u, bcs=self.bcs)


class Darcy(Semilinear):
    """``-div(exp(u) grad y) = 1`` with ``y = x_0`` on the boundary, and the state of two discs."""

    def __init__(self, **case: Any) -> None:
        Experiment.__init__(self, **case)
        V, v = self.y.function_space, self.a.arguments()[0]
        self.F = (ufl.exp(self.u) * ufl.dot(ufl.grad(self.y), ufl.grad(v)) - v) * ufl.dx
        slope = fem.Function(V)
        slope.interpolate(lambda x: x[0])
        self.bcs = [fem.dirichletbc(slope, self.bcs[0].dof_indices()[0])]
        self.u.interpolate(
            lambda x: 2 * _ball(x[:2], 1 / 3, 0.15) - 1.5 * _ball(x[:2], -1 / 3, 0.1)
        )
        self._truth, self._synthetic, self.data = self.u.x.array.copy(), True, fem.Function(V)
        self.misfit = 0.5 * (self.y - self.data) ** 2 * ufl.dx


def experiment(kind: str = "Experiment", **case: Any) -> Experiment:
    kinds = Experiment, Multigrid, L2Cost, Steps, GivenMass, Heat, FineHeat, Wave, Semilinear, Darcy
    return {kind.__name__: kind for kind in kinds}[kind](**case)


def _ball(x: np.ndarray, centre: float, squared_radius: float) -> np.ndarray:
    return 1.0 * (((x - centre) ** 2).sum(axis=0) < squared_radius)
