"""Recover the initial temperature of a plate from one noisy measurement, taken much later.

It shows a time-dependent PDE whose control is the initial value, and alpha chosen by the L-curve.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from support import cube_mesh, flags, functionspace, say

import tv_dolfinx as tv

args = flags(__doc__, 10_000).parse_args()
msh = cube_mesh(MPI.COMM_WORLD, "crossed", 2, args.size)
V = functionspace(msh, ("Lagrange", 1))
u, y = fem.Function(tv.control_space(msh)), fem.Function(V)

# The heat equation on an insulated plate: m is the form of the time derivative, a the rest.
# The state y stands for the final time; heat.at(t) would give other times to use in the misfit.
w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
m, a = w * v * ufl.dx, ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
heat = tv.TransientPDE(m, a, state=y, control=u, initial=u, dt=0.004, steps=10)


def hot_spots(x: np.ndarray) -> np.ndarray:
    """A disc at (-0.4, 0.35) and a cooler bar at (0.3, -0.4)."""
    bar = (abs(x[0] - 0.3) < 0.45) & (abs(x[1] + 0.4) < 0.2)
    return 1.0 * (np.hypot(x[0] + 0.4, x[1] - 0.35) < 0.3) + 0.6 * bar


# By the final time, diffusion has blurred every edge. Then noise is added.
u.interpolate(hot_spots)
truth, measured = u.copy(), heat.solve().copy()
measured.x.array[:] += np.random.default_rng(msh.comm.rank).normal(0, 0.005, len(measured.x.array))
measured.x.scatter_forward()

# Without a known noise level, take the corner of the L-curve.
problem = tv.TVProblem(heat, 0.5 * (y - measured) ** 2 * ufl.dx, alpha=1.0, bounds=(0, None))
curve = tv.l_curve(problem, tv.critical_alpha(problem) * np.geomspace(0.1, 1e-6, 11))
say(curve.corner)

tv.plot.l_curve(curve, args.output / "initial_temperature_l_curve.png")
say("Wrote", tv.plot.solution(curve.corner, args.output / "initial_temperature.png", truth=truth))
