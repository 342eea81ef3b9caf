"""Why the mesh matters: one disc, recovered on three meshes.

Jumps follow facets, so on a regular mesh some directions cost more perimeter than others, however
fine the mesh. `tv.anisotropy` computes that cost, phi. Corners get rounded to phi's Wulff shape.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from support import cube_mesh, flags, functionspace, say, zero_on

import tv_dolfinx as tv

args = flags(__doc__, 40_000).parse_args()
RADIUS = 0.5


def disc(x: np.ndarray) -> np.ndarray:
    return 1.0 * (np.hypot(x[0], x[1]) < RADIUS)


# Recover the disc from its Poisson state on each mesh.
discs = {}
for kind in ("crossed", "diagonal", "unstructured"):
    msh = cube_mesh(MPI.COMM_WORLD, kind, 2, args.size)
    V = functionspace(msh, ("Lagrange", 1))
    u, y = fem.Function(tv.control_space(msh)), fem.Function(V)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
    pde = tv.LinearPDE(a, u * v * ufl.dx, state=y, control=u, bcs=[zero_on(V)])
    u.interpolate(disc)
    misfit = 0.5 * (y - pde.solve().copy()) ** 2 * ufl.dx
    result = tv.FCGCG(tv.TVProblem(pde, misfit, alpha=1e-4), progress=False).solve()
    discs[kind] = result.control

# The unit ball of phi and its Wulff shape, from one period of each regular mesh.
period = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2, diagonal=mesh.DiagonalType.crossed)
tv.plot.anisotropy(period, args.output / "phi_crossed.png")
tv.plot.anisotropy(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), args.output / "phi_diagonal.png")

# On crossed meshes the disc's perimeter tends to the integral of phi around it, not to 2 pi r.
angles = (np.arange(200) + 0.5) * np.pi / 800
limit = (
    2
    * np.pi
    * RADIUS
    * tv.anisotropy(period, np.column_stack([np.cos(angles), np.sin(angles)])).mean()
)
say(f"Euclidean perimeter {2 * np.pi * RADIUS:.4f}; with the octagon's phi {limit:.4f}")
say("    cells  perimeter")
for cells in (args.size // 64, args.size // 16, args.size // 4, args.size, 4 * args.size):
    # Sampling a disc leaves a saw-toothed edge. Denoising it, ever more lightly, finds the shortest
    # edge nearby, and that is the set whose perimeter converges.
    U = tv.control_space(cube_mesh(MPI.COMM_WORLD, "crossed", 2, cells))
    u, data = fem.Function(U), fem.Function(U)
    data.interpolate(disc)
    count = tv.DualGraph(U).num_nodes
    problem = tv.TVProblem(tv.Identity(u), 0.5 * (u - data) ** 2 * ufl.dx, alpha=2 / count**0.5)
    tv.FCGCG(problem, progress=False).solve()
    u.x.array[:] = u.x.array > 0.5
    say(f"{count:9d}  {tv.total_variation(u):9.4f}")

# Draw into a figure of our own, to give the panels other titles.
figure = Figure(figsize=(12.6, 4.6))
tv.plot.control(list(discs.values()), figure=figure)
if MPI.COMM_WORLD.rank == 0:
    for axes, kind in zip(figure.axes, discs, strict=True):
        axes.set_title(kind)
    figure.savefig(args.output / "mesh_anisotropy.png", dpi=100)
    say("Wrote", args.output / "mesh_anisotropy.png")
