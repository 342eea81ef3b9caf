"""The castle of Cristinelli, Iglesias and Walter (arXiv:2310.19777).

Find the piecewise constant source u whose Poisson state is nearest to a square tower:

    minimise  1/2 * integral of (y - y_obs)^2  +  alpha * TV(u),
    where  -laplace(y) = u  in (-1, 1)^d,  y = 0  on the boundary.

No source can make y jump, so the best one is a compromise: a keep, a moat and four corner towers.
Run it with `python demos/castle.py`, or with `mpiexec -n 2` in front.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from support import cube_mesh, functionspace, paper_flags, say, zero_on

import tv_dolfinx as tv

args = paper_flags(__doc__, alpha=1e-4)

# Start as in any DOLFINx script. The control is a function with one value in each cell.
msh = cube_mesh(MPI.COMM_WORLD, args.mesh, args.dim, args.size)
U = tv.control_space(msh)
V = functionspace(msh, ("Lagrange", 1))
u, y = fem.Function(U), fem.Function(V)

# The PDE in weak form. The control appears in the right-hand side, as any coefficient would.
w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
L = u * v * ufl.dx

# The observation: one inside (-1/2, 1/2)^d and zero outside.
y_obs = fem.Function(U)
y_obs.interpolate(lambda x: 1.0 * (np.abs(x).max(axis=0) < 0.5))

# These three lines are the optimisation. The adjoint is derived from the forms.
pde = tv.LinearPDE(a, L, state=y, control=u, bcs=[zero_on(V)])
problem = tv.TVProblem(pde, 0.5 * (y - y_obs) ** 2 * ufl.dx, alpha=args.alpha)
result = tv.FCGCG(problem, method=args.method).solve()

# The answer is now in u and y. No control has an objective below result.objective - result.gap.
say(result)

# One picture of the whole domain, on any number of ranks, and the fields for ParaView.
picture = tv.plot.solution(result, args.output / "castle.png")
tv.plot.history(result, args.output / "castle_history.png")
tv.write_result(result, args.output / "castle.pvd")
say(f"Wrote {picture}, and {args.output / 'castle.pvd'} for ParaView.")
