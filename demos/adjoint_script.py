"""An ordinary script of dolfinx-adjoint, finished once with smoothed TV and once with exact TV.

It finds the log conductivity u in  -div(exp(u) grad y) = 1  from a noisy picture of y. Everything
down to the ReducedFunctional is as it would be without this package.
"""

from mpi4py import MPI

try:
    import dolfinx_adjoint as adjoint
except ModuleNotFoundError as error:
    raise SystemExit(f"{error}. This demo needs dolfinx-adjoint: see docs/install.md.") from None

import h5py  # noqa: F401 - If it comes from pip, it must be loaded before DOLFINx's own HDF5.
import numpy as np
import pyadjoint
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy
from support import flags, integral, say

import tv_dolfinx as tv

parser = flags(__doc__, 4_000)
parser.add_argument("--alpha", type=float, default=2e-5, help="weight of the total variation")
args = parser.parse_args()
n, crossed = max(2, round(args.size**0.5 / 2)), mesh.DiagonalType.crossed
msh = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [n, n], diagonal=crossed)
U, V = fem.functionspace(msh, ("DG", 0)), fem.functionspace(msh, ("Lagrange", 1))
u, y, data = adjoint.Function(U), adjoint.Function(V), adjoint.Function(V)
w, v, slope = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
slope.interpolate(lambda x: x[0])
edge = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2]).max(axis=0) > 0.999)
lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
a, L = ufl.exp(u) * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx, ufl.inner(1.0, v) * ufl.dx
state = adjoint.LinearProblem(
    a, L, u=y, bcs=[fem.dirichletbc(slope, edge)], petsc_options=lu, adjoint_petsc_options=lu
)

# Simulate the data, off the tape.
truth = fem.Function(U)
truth.interpolate(lambda x: 1.5 * (np.abs(x[:2] - 0.3125).max(axis=0) < 0.3125))
truth.x.array[:] -= 1.5 * (np.linalg.norm(U.tabulate_dof_coordinates()[:, :2] + 0.35, axis=1) < 0.3)
with pyadjoint.stop_annotating():
    u.x.array[:] = truth.x.array
    state.solve()
data.x.array[:] = y.x.array + np.random.default_rng(msh.comm.rank).normal(0, 0.003, len(y.x.array))
data.x.scatter_forward()

u.x.array[:] = 0.0
state.solve()
misfit = adjoint.assemble_scalar(0.5 * ufl.inner(y - data, y - data) * ufl.dx)
Jhat = pyadjoint.ReducedFunctional(misfit, pyadjoint.Control(u))

# The usual last lines: smooth the jumps, and give the sum to L-BFGS-B.
smoothed_tv = adjoint.assemble_scalar((ufl.sqrt(ufl.jump(u) ** 2 + 0.01**2) - 0.01) * ufl.dS)
total = pyadjoint.ReducedFunctional(misfit / args.alpha + smoothed_tv, pyadjoint.Control(u))
arrays = ReducedFunctionalNumPy(total)
found = scipy.optimize.minimize(
    lambda values: (float(arrays(values)), arrays.derivative()), arrays.get_controls(), jac=True,
    method="L-BFGS-B", options={"maxfun": 200, "ftol": 0.0, "gtol": 0.0},
)  # fmt: skip
smoothed = arrays.set_local([adjoint.Function(U)], found.x)[0]
smoothed.x.scatter_forward()

# The last line with this package.
result = tv.FCGCG(tv.TVProblem(Jhat, alpha=args.alpha), rtol=1e-4).solve()

say(result)
answers = {"exact TV": result.control, "smoothed TV, 200 gradients": smoothed}
for name, answer in answers.items():
    u.x.array[:] = answer.x.array
    error = integral(abs(answer - truth) * ufl.dx) / integral(abs(truth) * ufl.dx)
    objective = float(Jhat(u)) + args.alpha * tv.total_variation(u)
    say(f"{name}: J = {objective:.5e}, error {error:.0%} in the L1 norm")

grids = {name: tv.plot.grid(field) for name, field in {"truth": truth, **answers}.items()}
if msh.comm.rank == 0:
    figure = Figure(figsize=(10, 3.4), layout="compressed")
    for axes, (name, grid) in zip(figure.subplots(1, 3), grids.items(), strict=True):
        triangles = grid.cell_connectivity.reshape(-1, 3)
        colours = axes.tripcolor(
            *grid.points.T[:2], triangles, facecolors=grid["values"], vmin=-1.5, vmax=1.5
        )
        axes.set(title=name, aspect="equal", xlim=(-1, 1), ylim=(-1, 1), xticks=[], yticks=[])
    figure.colorbar(colours, ax=figure.axes)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "adjoint_script.png", dpi=110)
    say("Wrote", args.output / "adjoint_script.png")
