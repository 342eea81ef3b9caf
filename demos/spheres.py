"""The two spheres of Cristinelli, Iglesias and Walter (arXiv:2310.19777).

Recover a source that is raised on two balls from its state, where -laplace(y) + y/2 = u. Total
variation keeps the edges sharp, but trades some contrast, and a bridge between the balls, for a
shorter perimeter. The demo ends by taking the answer apart into the paper's simple sets.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from support import cube_mesh, functionspace, paper_flags, say, zero_on

import tv_dolfinx as tv

args = paper_flags(__doc__, alpha=1e-5)

msh = cube_mesh(MPI.COMM_WORLD, args.mesh, args.dim, args.size)
V = functionspace(msh, ("Lagrange", 1))
u, y = fem.Function(tv.control_space(msh)), fem.Function(V)
w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (ufl.inner(ufl.grad(w), ufl.grad(v)) + 0.5 * w * v) * ufl.dx
pde = tv.LinearPDE(a, u * v * ufl.dx, state=y, control=u, bcs=[zero_on(V)])


def ball(x: np.ndarray, centre: float, squared_radius: float) -> np.ndarray:
    return 1.0 * (((x[: args.dim] - centre) ** 2).sum(axis=0) < squared_radius)


# The data are the state of the true source. pde.solve() is an ordinary forward solve.
u.interpolate(lambda x: ball(x, 1 / 3, 0.15) + 2 * ball(x, -1 / 3, 0.1) - 1)
truth, y_obs = u.copy(), pde.solve().copy()
say(f"The true source has J = {args.alpha * tv.total_variation(u):.4e}.")

problem = tv.TVProblem(pde, 0.5 * (y - y_obs) ** 2 * ufl.dx, alpha=args.alpha)
result = tv.FCGCG(problem, method=args.method).solve()
say(result)

# The answer is a constant plus a few sets, whose perimeters add up to its total variation.
parts = tv.decompose(u)
say(f"u = {parts.constant:.4f} plus {len(parts.sets)} simple sets; the heaviest:")
for part in sorted(parts.sets, key=lambda part: -part.weight)[:4]:
    say(f"  {part.weight:.4f} times a set of perimeter {part.perimeter:.4f}")

tv.write_result(result, args.output / "spheres.pvd")
say("Wrote", tv.plot.solution(result, args.output / "spheres.png", truth=truth))
