"""Recover one source twice from the same noisy sensors: with total variation, and as Tikhonov does.

The problem is the tutorial's: -laplace(y) = u in the unit square, with y = 0 on the boundary. One
answer minimises misfit + alpha * TV(u), and the other misfit + beta / 2 * integral of u^2. Beta is
chosen so that both fit the data equally well, so they differ only in what they assume of u.
"""

from mpi4py import MPI

import numpy as np
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from support import flags, functionspace, integral, say, zero_on

import tv_dolfinx as tv

args, comm = flags(__doc__, 9_000).parse_args(), MPI.COMM_WORLD
POINTS, NOISE = np.mgrid[1:16, 1:16].reshape(2, -1).T / 16, 0.005

n = 16 * max(1, round(args.size**0.5 / 32))  # With a multiple of 16, each sensor is at a node.
msh = mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType.crossed)
U, V = tv.control_space(msh), functionspace(msh, ("Lagrange", 1))
u, y = fem.Function(U), fem.Function(V)
w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
pde = tv.LinearPDE(a, u * v * ufl.dx, state=y, control=u, bcs=[zero_on(V)])


def source(x: np.ndarray) -> np.ndarray:
    disc = np.hypot(x[0] - 0.32, x[1] - 0.68) < 0.17
    bar = (abs(x[0] - 0.6) < 0.25) & (abs(x[1] - 0.27) < 0.11)
    return 100.0 * disc + 70.0 * bar


u.interpolate(source)
truth = u.copy()
exact = tv.Measurement.at(pde.solve(), POINTS).sample()
data = exact + np.random.default_rng(0).normal(0, NOISE, len(POINTS))
misfit = tv.PointMisfit(y, POINTS, data, std=NOISE)

problem = tv.TVProblem(pde, misfit, alpha=1.0)
result = tv.discrepancy_principle(problem, 1.05 * np.sqrt(len(POINTS)), progress=False)

# Tikhonov's answer is linear algebra. The matrix G takes this rank's values of u to the readings,
# and each of its rows is one adjoint solve. With the cells' area, the answer is G^T c / area, where
# (G G^T / area + beta * NOISE^2) c = data. The residual is then beta * NOISE^2 * c.
nodes = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :2]
G = np.array([pde.adjoint(1.0 * np.isclose(nodes, point).all(axis=1)) for point in POINTS])
area = 1 / (4 * n**2)
gram = comm.allreduce(G @ G.T) / area


def coefficients(beta: float) -> np.ndarray:
    return np.linalg.solve(gram + beta * NOISE**2 * np.eye(len(data)), data)


def excess_misfit(beta: float) -> float:
    return 0.5 * np.sum((beta * NOISE * coefficients(beta)) ** 2) - result.misfit


beta = scipy.optimize.brentq(excess_misfit, 1e-6, 1e6)
tikhonov = fem.Function(U)
tikhonov.x.array[: G.shape[1]] = G.T @ coefficients(beta) / area
tikhonov.x.scatter_forward()

answers = {"total variation": result.control, "Tikhonov": tikhonov}
for name, answer in answers.items():
    u.x.array[:] = answer.x.array
    residual = (misfit.sample(pde.solve()) - data) / NOISE
    error = integral(abs(answer - truth) * ufl.dx) / integral(truth * ufl.dx)
    say(f"{name}: misfit {0.5 * np.sum(residual**2):.2f}, error {error:.0%} in the L1 norm")

# The three sources on one scale. Rank 0 gets each as a whole grid.
grids = {name: tv.plot.grid(field) for name, field in {"true source": truth, **answers}.items()}
if comm.rank == 0:
    figure = Figure(figsize=(10, 3.4), layout="compressed")
    everything = np.concatenate([grid["values"] for grid in grids.values()])
    scale = {"vmin": everything.min(), "vmax": everything.max()}
    for axes, (name, grid) in zip(figure.subplots(1, 3), grids.items(), strict=True):
        triangles = grid.cell_connectivity.reshape(-1, 3)
        colours = axes.tripcolor(*grid.points.T[:2], triangles, facecolors=grid["values"], **scale)
        axes.set(title=name, aspect="equal", xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[])
    figure.axes[0].plot(*POINTS.T, "w.", markersize=2)
    figure.colorbar(colours, ax=figure.axes)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "tikhonov.png", dpi=110)
    say("Wrote", args.output / "tikhonov.png")
