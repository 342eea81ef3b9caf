"""A script of dolfinx-adjoint whose control is a piecewise linear initial value.

It finds where a dye was released into a stream, from a noisy picture that is taken later. Only the
line with TVProblem differs from a script that ends in pyadjoint's minimize.
"""

from mpi4py import MPI

try:
    import dolfinx_adjoint as adjoint
except ModuleNotFoundError as error:
    raise SystemExit(f"{error}. This demo needs dolfinx-adjoint: see docs/install.md.") from None

import numpy as np
import pyadjoint
import ufl
from dolfinx import fem
from support import cube_mesh, flags, integral, say

import tv_dolfinx as tv

args = flags(__doc__, 4_000).parse_args()
msh = cube_mesh(MPI.COMM_WORLD, "diagonal", 2, args.size)
V = fem.functionspace(msh, ("Lagrange", 1))
initial, previous, dye, data, truth = (adjoint.Function(V) for _ in range(5))
w, v, dt = ufl.TrialFunction(V), ufl.TestFunction(V), 0.1
a = (w * v + dt * (0.02 * ufl.inner(ufl.grad(w), ufl.grad(v)) + 0.5 * w.dx(0) * v)) * ufl.dx
lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
step = adjoint.LinearProblem(
    a, previous * v * ufl.dx, u=dye, petsc_options=lu, adjoint_petsc_options=lu
)


def simulate(start: adjoint.Function) -> None:
    adjoint.assign(start, previous)
    for _ in range(4):
        step.solve()
        adjoint.assign(dye, previous)


truth.interpolate(lambda x: 1.0 * (np.abs(x[0] + 0.25) < 0.4) * (np.abs(x[1]) < 0.45))
with pyadjoint.stop_annotating():
    simulate(truth)
data.x.array[:] = dye.x.array + np.random.default_rng(msh.comm.rank).normal(
    0, 0.02, dye.x.array.size
)
data.x.scatter_forward()

simulate(initial)
misfit = adjoint.assemble_scalar(0.5 * (dye - data) ** 2 * ufl.dx)
Jhat = pyadjoint.ReducedFunctional(misfit, pyadjoint.Control(initial))
say("Order of the Taylor remainder:", pyadjoint.taylor_test(Jhat, initial, truth))
problem = pyadjoint.MinimizationProblem(Jhat, bounds=(0.0, None))

result = tv.FCGCG(tv.TVProblem(problem, alpha=1e-4), rtol=1e-3).solve()

say(result)
say(f"Error: {integral(abs(initial - truth) * ufl.dx) / integral(truth * ufl.dx):.0%} in L1")
say("Wrote", tv.plot.control(result, args.output / "adjoint_initial_value.png", truth=truth))
