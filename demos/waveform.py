"""Waveform inversion in time: find the speed of sound in a plate from noisy traces.

The wave solves  y'' / c^2 - laplace(y) = source,  with an absorbing boundary. The unknown is
u = log(c). Each of four sources fires a Ricker pulse, and 24 receivers record at every step.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from support import cube_mesh, flags, functionspace, say

import tv_dolfinx as tv

parser = flags(__doc__, 4_000)
parser.add_argument("--alpha", type=float, default=300.0, help="weight of the total variation")
parser.add_argument("--steps", type=int, default=60, help="number of time steps")
args = parser.parse_args()
FREQUENCY, DT = 1.2, 3.6 / args.steps
TIMES = DT * np.arange(1, args.steps + 1)


def ring(count: int, turn: float) -> np.ndarray:
    angles = 2 * np.pi * (np.arange(count) + turn) / count
    return 0.85 * np.column_stack([np.cos(angles), np.sin(angles)])


SOURCES, RECEIVERS = ring(4, 0.5), ring(24, 0.5)


def survey(u: fem.Function) -> tuple[list[tv.NonlinearTransientPDE], tv.Measurement]:
    """A forward map for each source, and their traces by source, time and receiver."""
    msh = u.function_space.mesh
    V = functionspace(msh, ("Lagrange", 1))
    w, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    old, older, t = fem.Function(V), fem.Function(V), fem.Constant(msh, 0.0)
    dt = fem.Constant(msh, DT)

    # One step of Newmark's scheme, as it would stand in a time loop. It is centred at t - dt.
    step = ufl.exp(-2 * u) * (w - 2 * old + older) / dt**2 * v * ufl.dx
    step += ufl.dot(ufl.grad(w + 2 * old + older), ufl.grad(v)) / 4 * ufl.dx
    step += (w - older) / (2 * dt) * v * ufl.ds
    phase = (np.pi * (FREQUENCY * (t - dt) - 1)) ** 2
    pulse = (1 - 2 * phase) * ufl.exp(-phase)
    equations = []
    for place in SOURCES:
        r = x - fem.Constant(msh, place)
        source = pulse * 100 * ufl.exp(-100 * ufl.dot(r, r)) * v * ufl.dx(degree=3)
        equations.append(ufl.lhs(step) == ufl.rhs(step) + source)

    equation, *rest = equations
    first = tv.NonlinearTransientPDE(
        equation, state=fem.Function(V), previous=[old, older], control=u, dt=DT,
        steps=args.steps, time=t,
    )  # fmt: skip
    others = (first.experiment(F, state=fem.Function(V), previous=[old, older]) for F in rest)
    shots = [first, *others]
    traces = [[tv.Measurement.at(shot.at(time), RECEIVERS) for time in TIMES] for shot in shots]
    return shots, tv.Measurement.stack([tv.Measurement.stack(own) for own in traces])


def plate(x: np.ndarray) -> np.ndarray:
    """A fast disc at (-0.25, 0.25), and a slow bar at (0.2, -0.3)."""
    bar = (abs(x[0] - 0.2) < 0.35) & (abs(x[1] + 0.3) < 0.15)
    return 0.2 * (np.hypot(x[0] + 0.25, x[1] - 0.25) < 0.27) - 0.15 * bar


# Simulate the traces, and add noise of 5% of their root mean square. Every rank has all of them.
u = fem.Function(tv.control_space(cube_mesh(MPI.COMM_WORLD, "unstructured", 2, args.size)))
u.interpolate(plate)
truth = u.copy()
shots, traces = survey(u)
exact = traces.sample()
std = 0.05 * np.sqrt(np.mean(exact**2))
data = exact + np.random.default_rng(0).normal(0, std, exact.shape)

u.x.array[:] = 0.0
problem = tv.TVProblem(shots, tv.MeasurementMisfit(traces, data, std=std), alpha=args.alpha)
result = tv.FCGCG(problem, rtol=1e-2).solve()

say(result)
say(f"The residual is {np.sqrt(2 * result.misfit / data.size):.2f} times the noise.")
places = np.array([[-0.25, 0.25], [0.2, -0.3], [0.5, 0.5]])
found = tv.Measurement.at(u, places).sample()
say(f"In the disc, the bar and the plate u is found as {found.round(2)}, for {plate(places.T)}.")
say("Wrote", tv.plot.control(result, args.output / "waveform.png", truth=truth, sensors=RECEIVERS))
