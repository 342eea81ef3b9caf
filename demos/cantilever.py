"""Design the stiffest cantilever from a given amount of material, on two meshes.

This is topology optimisation. The perimeter takes the place of the usual filter, so the design is
black and white, and keeps its shape on a finer mesh. It shows a constraint and given values.
"""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from support import flags, integral, say, vector_space, zero_on

import tv_dolfinx as tv

LENGTH = 2.0  # The height is one.
VOLUME_FRACTION = 0.4
ALPHA = 2.5


def design(cells: int, alpha: float) -> tv.Result:
    # A multiple of ten puts the ends of the load on vertices.
    n = 10 * max(1, round((cells / 8) ** 0.5 / 10))
    corners, crossed = np.array([[0.0, 0.0], [LENGTH, 1.0]]), mesh.DiagonalType.crossed
    msh = mesh.create_rectangle(MPI.COMM_WORLD, corners, [2 * n, n], diagonal=crossed)
    V, x = vector_space(msh), ufl.SpatialCoordinate(msh)
    u, y, v = fem.Function(tv.control_space(msh)), fem.Function(V), ufl.TestFunction(V)

    # Grey material is less stiff than its share (RAMP), so the relaxed design is nearly black.
    stiffness = 1e-3 + u / (1 + 5 * (1 - u))
    strain = ufl.sym(ufl.grad(y))
    # Plane stress, with a Poisson's ratio of 0.3.
    stress = stiffness * (0.7 * strain + 0.3 * ufl.tr(strain) * ufl.Identity(2))

    # The left edge is clamped, and a unit weight hangs on the middle of the right one.
    at_tip = ufl.And(x[0] > LENGTH - 1e-9, abs(x[1] - 0.5) < 0.1)
    load = ufl.conditional(at_tip, -5.0, 0.0)
    F = ufl.inner(stress, ufl.grad(v)) * ufl.dx - load * v[1] * ufl.ds
    pde = tv.NonlinearPDE(F, state=y, control=u, bcs=[zero_on(V, lambda x: x[0] < 1e-9)])

    u.x.array[:] = VOLUME_FRACTION
    budget = tv.Constraint(u * ufl.dx, upper=VOLUME_FRACTION * LENGTH)
    compliance = load * y[1] * ufl.ds
    problem = tv.TVProblem(pde, compliance, alpha=alpha, values=[0, 1], constraints=[budget])
    result = tv.FCGCG(problem, rtol=1e-3, progress=False).solve()
    say(
        f"{8 * n * n} cells: compliance {result.misfit:.2f}, perimeter {result.tv:.2f}, "
        f"area {integral(u * ufl.dx):.4f}; {result.reason} after {result.iterations} iterations"
    )
    return result


def main() -> None:
    parser = flags(__doc__, 3200)
    parser.add_argument("--alpha", type=float, default=ALPHA, help="price of the perimeter")
    parser.add_argument(
        "--refinement", type=int, default=4, help="about how many times the cells are multiplied"
    )
    args = parser.parse_args()
    designs: list[Any] = []
    for cells in (args.size, args.refinement * args.size):
        designs.append(design(cells, args.alpha).control)
        designs[-1].name = f"{designs[-1].function_space.dofmap.index_map.size_global} cells"

    figure = Figure(figsize=(10, 2.9), layout="constrained")
    for axes, u in zip(figure.subplots(1, 2), designs, strict=True):
        grid = tv.plot.grid(u)  # On rank 0.
        if grid is not None:
            triangles = grid.cells.reshape(-1, 4)[:, 1:]
            axes.tripcolor(*grid.points[:, :2].T, triangles, grid["values"], cmap="Greys")
            axes.set(
                title=u.name, aspect="equal", xlim=(0, LENGTH), ylim=(0, 1), xticks=[], yticks=[]
            )
    if MPI.COMM_WORLD.rank == 0:
        args.output.mkdir(parents=True, exist_ok=True)
        figure.savefig(args.output / "cantilever.png", dpi=100)
    say("Wrote", args.output / "cantilever.png")


if __name__ == "__main__":
    main()
