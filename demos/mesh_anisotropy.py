"""Why the mesh matters: one disc, recovered on five meshes.

Jumps follow facets, so on a regular mesh some directions cost more perimeter than others, however
fine the mesh. `tv.anisotropy` computes that cost, phi. Corners get rounded to phi's Wulff shape.
With ``isotropic=True`` the cost is nearly the same in all directions.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from support import cube_mesh, flags, functionspace, say, zero_on

import tv_dolfinx as tv

args = flags(__doc__, 40_000).parse_args()
RADIUS = 0.5


def disc(x: np.ndarray) -> np.ndarray:
    return 1.0 * (np.hypot(x[0], x[1]) < RADIUS)


def draw(axes: Any, u: Any) -> None:
    cells = tv.plot.grid(u)  # On rank 0.
    if cells is not None:
        polygons = cells.points[cells.cells.reshape(cells.n_cells, -1)[:, 1:], :2]
        colours = {"array": cells["values"], "cmap": "Blues", "clim": (0, 1), "antialiased": False}
        axes.add_collection(PolyCollection(polygons, **colours))
    axes.set(aspect="equal", xlim=(-0.7, 0.7), ylim=(-0.7, 0.7), xticks=[], yticks=[])


def grid(cells_per_box: int, aspect: int = 1, **options: Any) -> Any:
    n = round((args.size / cells_per_box / aspect) ** 0.5)
    corners = np.array([[-1.0, -1.0], [1.0, 1.0]])
    return mesh.create_rectangle(MPI.COMM_WORLD, corners, [aspect * n, n], **options)


meshes = {
    "default": grid(2),
    "crossed": grid(4, diagonal=mesh.DiagonalType.crossed),
    "quadrilaterals": grid(1, cell_type=mesh.CellType.quadrilateral),
    "stretched 4 to 1": grid(2, aspect=4),
    "unstructured": cube_mesh(MPI.COMM_WORLD, "unstructured", 2, args.size),
}

# Recover the disc from its Poisson state on each mesh, without and with the keyword.
figure = Figure(figsize=(12.5, 5.4), layout="constrained")
for column, (name, msh) in zip(figure.subplots(2, 5).T, meshes.items(), strict=True):
    V = functionspace(msh, ("Lagrange", 1))
    u, y = fem.Function(tv.control_space(msh)), fem.Function(V)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
    pde = tv.LinearPDE(a, u * v * ufl.dx, state=y, control=u, bcs=[zero_on(V)])
    u.interpolate(disc)
    misfit = 0.5 * (y - pde.solve().copy()) ** 2 * ufl.dx
    for axes, isotropic in zip(column, (False, True), strict=True):
        problem = tv.TVProblem(pde, misfit, alpha=1e-4, isotropic=isotropic)
        tv.FCGCG(problem, progress=False).solve()
        draw(axes, u)
    column[0].set_title(name)
figure.axes[0].set_ylabel("along the facets")
figure.axes[5].set_ylabel("isotropic=True")
if MPI.COMM_WORLD.rank == 0:
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "mesh_anisotropy.png", dpi=100)
say("Wrote", args.output / "mesh_anisotropy.png")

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
