"""The castle of `castle.py` in legacy FEniCS 2019. Only the import of tv differs."""

import argparse
from pathlib import Path

import dolfin as df
import numpy as np
from matplotlib.figure import Figure

from tv_dolfinx import legacy as tv

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=16_000, help="about how many cells")
parser.add_argument("--output", type=Path, default=Path("out"), help="folder for the results")
args = parser.parse_args()

n = 4 * max(1, round(args.size**0.5 / 8))
msh = df.RectangleMesh(df.Point(-1, -1), df.Point(1, 1), n, n, "crossed")
U, V = tv.control_space(msh), df.FunctionSpace(msh, "P", 1)
u, y = df.Function(U, name="control"), df.Function(V)
w, v = df.TrialFunction(V), df.TestFunction(V)
a, L = df.inner(df.grad(w), df.grad(v)) * df.dx, u * v * df.dx
y_obs = df.interpolate(df.Expression("fabs(x[0]) < 0.5 && fabs(x[1]) < 0.5", degree=0), U)

pde = tv.LinearPDE(a, L, state=y, control=u, bcs=[df.DirichletBC(V, 0.0, "on_boundary")])
problem = tv.TVProblem(pde, 0.5 * (y - y_obs) ** 2 * df.dx, alpha=1e-4)
result = tv.FCGCG(problem).solve()

df.File(str(args.output / "legacy_castle.pvd")) << u
values = u.vector().get_local()[U.dofmap().entity_dofs(msh, 2)]
pieces = msh.mpi_comm().gather((msh.coordinates()[msh.cells()], values))
if pieces is not None:
    print(result)
    corners, values = (np.concatenate(part) for part in zip(*pieces, strict=True))
    figure = Figure(figsize=(5.8, 4.5), layout="compressed")
    axes = figure.subplots(subplot_kw={"aspect": "equal"})
    triangles = np.arange(3 * len(values)).reshape(-1, 3)
    figure.colorbar(axes.tripcolor(*corners.reshape(-1, 2).T, triangles, facecolors=values))
    figure.savefig(args.output / "legacy_castle.png", dpi=120)
    print("Wrote", args.output / "legacy_castle.png")
