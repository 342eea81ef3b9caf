"""The castle of Cristinelli, Iglesias and Walter (arXiv:2310.19777).

Find the piecewise constant source u whose Poisson state is nearest to a square tower:

    minimise  1/2 * integral of (y - y_obs)^2  +  alpha * TV(u),
    where  -laplace(y) = u  in (-1, 1)^d,  y = 0  on the boundary.

No source can make y jump, so the best one is a compromise, which looks like the plan of a castle.
Copy this file anywhere and run it with `python castle.py`, or with `mpiexec -n 2` in front.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import tv_dolfinx as tv

parser = argparse.ArgumentParser(description="Find the source whose state is nearest to a tower.")
parser.add_argument("--size", type=int, default=16_000, help="about how many cells")
parser.add_argument("--output", type=Path, default=Path("out"), help="folder for the results")
parser.add_argument("--alpha", type=float, default=1e-4, help="weight of the total variation")
parser.add_argument("--method", default="regions", choices=["regions", "dinkelbach", "one-cut"])
parser.add_argument("--dim", type=int, default=2, choices=[2, 3])
parser.add_argument("--mesh", default="crossed", choices=["crossed", "unstructured"])
parser.add_argument("--paper", action="store_true", help="500,000 cells in 2D, 850,000 in 3D")
args = parser.parse_args()
if args.paper:
    args.size = 500_000 if args.dim == 2 else 850_000

# Start as in any DOLFINx script, with a mesh.
comm, corners = MPI.COMM_WORLD, [np.full(args.dim, -1.0), np.ones(args.dim)]
if args.mesh == "unstructured":
    from support import cube_mesh  # Only this choice needs gmsh, and demos/support.py.

    msh = cube_mesh(comm, args.mesh, args.dim, args.size)
elif args.dim == 2:
    n = 4 * max(1, round(args.size**0.5 / 8))  # With a multiple of 4, facets outline the tower.
    msh = mesh.create_rectangle(comm, corners, [n, n], diagonal=mesh.DiagonalType.crossed)
else:
    n = max(2, round((args.size / 6) ** (1 / 3)))
    msh = mesh.create_box(comm, corners, [n, n, n])

# The control u has one value in each cell. The state y is an ordinary finite element function.
functionspace = getattr(fem, "functionspace", fem.FunctionSpace)  # Older DOLFINx has the second.
U, V = tv.control_space(msh), functionspace(msh, ("Lagrange", 1))
u, y = fem.Function(U), fem.Function(V)

# The PDE in weak form. The control appears in the right-hand side, as any coefficient would.
w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
L = u * v * ufl.dx
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x).max(axis=0), 1))
bc = fem.dirichletbc(0.0, edge, V)

# The observation: one inside (-1/2, 1/2)^d and zero outside.
y_obs = fem.Function(U)
y_obs.interpolate(lambda x: 1.0 * (np.abs(x).max(axis=0) < 0.5))

# These three lines are the optimisation. The adjoint is derived from the forms.
pde = tv.LinearPDE(a, L, state=y, control=u, bcs=[bc])
problem = tv.TVProblem(pde, 0.5 * (y - y_obs) ** 2 * ufl.dx, alpha=args.alpha)
result = tv.FCGCG(problem, method=args.method).solve()

# One picture of the whole domain, on any number of ranks, and the fields for ParaView.
picture = tv.plot.solution(result, args.output / "castle.png")
tv.plot.history(result, args.output / "castle_history.png")
tv.write_result(result, args.output / "castle.pvd")

# The answer is also in u and y. No control has an objective below result.objective - result.gap.
if comm.rank == 0:
    print(result)
    print(f"Wrote {picture}, and {args.output / 'castle.pvd'} for ParaView.")
