"""The two spheres of Cristinelli, Iglesias and Walter (arXiv:2310.19777).

Recover a source that is raised on two balls from its state, where -laplace(y) + y/2 = u. Total
variation keeps the edges sharp, but trades some contrast, and a bridge between the balls, for a
shorter perimeter. The demo ends by taking the answer apart into the paper's simple sets.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from support import cube_mesh, flags, functionspace, say, zero_on

import tv_dolfinx as tv

parser = flags(__doc__, 16_000)
parser.add_argument("--alpha", type=float, default=1e-5, help="weight of the total variation")
parser.add_argument("--method", default="regions", choices=["regions", "dinkelbach", "one-cut"])
parser.add_argument("--dim", type=int, default=2, choices=[2, 3])
parser.add_argument("--mesh", default="crossed", choices=["crossed", "unstructured"])
parser.add_argument("--paper", action="store_true", help="500,000 cells in 2D, 850,000 in 3D")
args = parser.parse_args()
if args.paper:
    args.size = 500_000 if args.dim == 2 else 850_000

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
