"""Map the permeability of an aquifer from the water levels in its wells, in nine pumping tests.

The drawdown y of a test solves  -div(exp(u) grad y) = pump,  with y = 0 on the boundary. The
unknown u, the logarithm of the permeability, is a coefficient, so the problem needs `NonlinearPDE`.
The demo also shows experiments that share a factorisation, and data from another mesh.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from support import cube_mesh, flags, functionspace, say, zero_on

import tv_dolfinx as tv

parser = flags(__doc__, 8_000)
parser.add_argument("--alpha", type=float, default=30.0, help="weight of the total variation")
args = parser.parse_args()
WELLS = np.mgrid[-0.8:0.8:9j, -0.8:0.8:9j].reshape(2, -1).T
PUMPS = np.mgrid[-0.7:0.7:3j, -0.7:0.7:3j].reshape(2, -1).T
NOISE = 0.002


def pumping_tests(u: fem.Function) -> list[tv.NonlinearPDE]:
    """One forward map for each pump, on the mesh of u."""
    msh = u.function_space.mesh
    V = functionspace(msh, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)

    # A pump draws from a small patch. With its place as a Constant, one compiled form serves all.
    offsets = [x - fem.Constant(msh, np.array(place)) for place in PUMPS]
    loads = [50 / np.pi * ufl.exp(-50 * ufl.dot(r, r)) * v * ufl.dx for r in offsets]

    # The residual is the one that DOLFINx's NonlinearProblem takes. Other tests differ in the load.
    F = ufl.exp(u) * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx - loads[0]
    first = tv.NonlinearPDE(F, state=y, control=u, bcs=[zero_on(V)])
    return [first, *(first.experiment(load, state=fem.Function(V)) for load in loads[1:])]


def ground(x: np.ndarray) -> np.ndarray:
    """A disc of gravel at (-0.35, 0.35), and a bar of clay at (0.25, -0.35), in sand."""
    clay = (abs(x[0] - 0.25) < 0.45) & (abs(x[1] + 0.35) < 0.2)
    return 1.5 * (np.hypot(x[0] + 0.35, x[1] - 0.35) < 0.3) - 1.5 * clay


# Simulate the levels on a finer mesh of another kind, so that the model below is not exact. Every
# rank has all wells, so the noise is seeded.
truth = fem.Function(tv.control_space(cube_mesh(MPI.COMM_WORLD, "crossed", 2, 4 * args.size)))
truth.interpolate(ground)
random, levels = np.random.default_rng(0), []
for test in pumping_tests(truth):
    exact = tv.PointMisfit(test.state, WELLS, np.zeros(len(WELLS))).sample(test.solve())
    levels.append(exact + random.normal(0, NOISE, len(WELLS)))

# The run starts from the values in u: a uniform ground.
u = fem.Function(tv.control_space(cube_mesh(MPI.COMM_WORLD, "unstructured", 2, args.size)))
tests = pumping_tests(u)
misfit = sum(
    tv.PointMisfit(test.state, WELLS, values, std=NOISE)
    for test, values in zip(tests, levels, strict=True)
)
result = tv.FCGCG(tv.TVProblem(tests, misfit, alpha=args.alpha)).solve()

# The answer is a stationary point, which need not be the global minimum. If it explains the data
# as far as the noise allows, the residual is near one.
say(result)
say(f"The residual is {np.sqrt(2 * result.misfit / np.size(levels)):.2f} times the noise.")
places = np.array([[-0.35, 0.35], [0.25, -0.35], [0.5, 0.5]])
found = tv.PointMisfit(u, places, np.zeros(3)).sample(u)
say(f"In the gravel, the clay and the sand u is found as {found.round(2)}, for {ground(places.T)}.")

tv.plot.history(result, args.output / "permeability_history.png")
say("Wrote", tv.plot.control(result, args.output / "permeability.png", truth=truth, sensors=WELLS))
