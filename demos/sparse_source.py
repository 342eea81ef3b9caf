"""Find a small source and a small sink from noisy sensors, with an L1 cost on the control.

Total variation alone leaves the background free, and it drifts to make up for lost contrast. With
sparsity it is exactly zero, so the answer also says where there is no source.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from support import cube_mesh, flags, functionspace, say, zero_on

import tv_dolfinx as tv

parser = flags(__doc__, 16_000)
parser.add_argument("--sparsity", type=float, default=60.0, help="weight of the L1 cost")
args = parser.parse_args()

msh = cube_mesh(MPI.COMM_WORLD, "crossed", 2, args.size)
V = functionspace(msh, ("Lagrange", 1))
u, y = fem.Function(tv.control_space(msh)), fem.Function(V)
w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
pde = tv.LinearPDE(a, u * v * ufl.dx, state=y, control=u, bcs=[zero_on(V)])


def planted(x: np.ndarray) -> np.ndarray:
    """A source at (-0.4, 0.3) and a weaker sink at (0.4, -0.3)."""
    source, sink = np.hypot(x[0] + 0.4, x[1] - 0.3), np.hypot(x[0] - 0.4, x[1] + 0.3)
    return 10.0 * (source < 0.25) - 6.0 * (sink < 0.2)


# A grid of sensors reads the true state, with noise. Every rank draws the same numbers.
ticks, std = np.linspace(-0.9, 0.9, 15), 0.01
points = np.array([(first, second) for first in ticks for second in ticks])
u.interpolate(planted)
truth = u.copy()
sensors = tv.PointMisfit(y, points, np.zeros(len(points)), std=std)
sensors.values = sensors.sample(pde.solve()) + np.random.default_rng(0).normal(0, std, len(points))

# The only difference between the two problems is the keyword.
for sparsity in (0.0, args.sparsity):
    problem = tv.TVProblem(pde, sensors, alpha=4.0, sparsity=sparsity)
    result = tv.FCGCG(problem, progress=False).solve()
    empty = fem.assemble_scalar(fem.form(ufl.conditional(ufl.eq(u, 0), 0.25, 0.0) * ufl.dx))
    say(f"sparsity {sparsity:g}: exactly zero on {msh.comm.allreduce(empty):.0%} of the square")
say(result)

tv.write_result(result, args.output / "sparse_source.pvd")
picture = args.output / "sparse_source.png"
say("Wrote", tv.plot.solution(result, picture, truth=truth, sensors=points, data=sensors.values))
