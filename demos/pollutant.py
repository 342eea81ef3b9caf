"""Find two sources of a pollutant in a flow around an obstacle, from noisy sensors.

It shows point sensors, a sign constraint, and alpha chosen by the discrepancy principle.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from support import flags, functionspace, gmsh_mesh, say, zero_on

import tv_dolfinx as tv

args = flags(__doc__, 20_000).parse_args()
RADIUS, SOURCES, NOISE = 0.3, [((-1.1, 0.4), 0.25), ((0.6, -0.55), 0.22)], 0.002

# A channel with a round obstacle at the origin.
size = (21 / args.size) ** 0.5
msh = gmsh_mesh(
    MPI.COMM_WORLD,
    lambda occ: occ.cut(
        [(2, occ.addRectangle(-2, -1, 0, 4, 2))], [(2, occ.addDisk(0, 0, 0, RADIUS, RADIUS))]
    ),
    2,
    lambda x, y, z: size,
    name=f"channel_{args.size}",
)
V = functionspace(msh, ("Lagrange", 1))
u, y = fem.Function(tv.control_space(msh)), fem.Function(V)

# Potential flow around a cylinder carries the pollutant, which also diffuses. The inflow is clean.
x = ufl.SpatialCoordinate(msh)
wind = ufl.grad(x[0] * (1 + RADIUS**2 / ufl.dot(x, x)))
w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (0.05 * ufl.dot(ufl.grad(w), ufl.grad(v)) + ufl.dot(wind, ufl.grad(w)) * v) * ufl.dx
pde = tv.LinearPDE(a, u * v * ufl.dx, state=y, control=u, bcs=[zero_on(V, lambda x: x[0] < -1.999)])

# Simulate the measurements. Every rank has all sensors, so the noise is seeded.
points = np.mgrid[-1.8:1.8:16j, -0.9:0.9:9j].reshape(2, -1).T
points = points[np.hypot(*points.T) > 1.1 * RADIUS]
sensors = tv.PointMisfit(y, points, np.zeros(len(points)), std=NOISE)
u.interpolate(lambda x: sum(1.0 * (np.hypot(x[0] - c[0], x[1] - c[1]) < r) for c, r in SOURCES))
truth = u.copy()
noise = np.random.default_rng(0).normal(0, NOISE, len(points))
sensors.values = sensors.sample(pde.solve()) + noise

# A source cannot be negative. The residual of n sensors, in units of their standard deviations,
# should come out near sqrt(n); a margin keeps an unlucky draw from being fitted.
problem = tv.TVProblem(pde, sensors, alpha=1.0, bounds=(0, None))
result = tv.discrepancy_principle(problem, 1.05 * np.sqrt(len(points)))
say(result)
tv.write_result(result, args.output / "pollutant.pvd")

# The true sources beside the answer, and the measurements as dots on its state, each on one scale.
picture = args.output / "pollutant.png"
say("Wrote", tv.plot.solution(result, picture, truth=truth, sensors=points, data=sensors.values))
