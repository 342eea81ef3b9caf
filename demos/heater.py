"""Set a heater on the top of a block so that the inside gets a wanted temperature.

It shows a control on a tagged piece of the boundary, with bounds. It needs DOLFINx 0.10 or later.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from support import flags, functionspace, say, zero_on

import tv_dolfinx as tv

args = flags(__doc__, 100_000).parse_args()
n = 4 * max(1, round((args.size / 1.5) ** (1 / 3) / 4))
msh = mesh.create_box(MPI.COMM_WORLD, [np.zeros(3), np.array([1.0, 1.0, 0.25])], [n, n, n // 4])

# The heater covers the top. The control lives on a mesh of those facets alone, so its total
# variation is measured along the surface.
top = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[2], 0.25))
heater, entity_map = mesh.create_submesh(msh, 2, top)[:2]
tags = mesh.meshtags(msh, 2, top, np.ones(len(top), dtype=np.int32))
ds = ufl.Measure("ds", domain=msh, subdomain_data=tags)
V = functionspace(msh, ("Lagrange", 1))
u, y = fem.Function(tv.control_space(heater)), fem.Function(V)

# The control is the heat flux through the top. The bottom is cooled, and the sides are insulated.
w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
bcs = [zero_on(V, lambda x: np.isclose(x[2], 0))]
pde = tv.LinearPDE(a, u * v * ds(1), state=y, control=u, bcs=bcs, entity_maps=[entity_map])


def pattern(x: np.ndarray) -> np.ndarray:
    """A strong square at (0.3, 0.3) and a weak strip at x = 0.75."""
    square = np.maximum(abs(x[0] - 0.3), abs(x[1] - 0.3)) < 0.15
    return 1.3 * square + 0.6 * ((abs(x[0] - 0.75) < 0.1) & (abs(x[1] - 0.6) < 0.3))


# The wanted temperature is the one that this pattern would give. But the heater cannot cool, and
# cannot give more than 1: the square has to grow to make up for it.
u.interpolate(pattern)
wanted = pde.solve().copy()
problem = tv.TVProblem(pde, 0.5 * (y - wanted) ** 2 * ufl.dx, alpha=2e-7, bounds=(0, 1))
result = tv.FCGCG(problem).solve()
say(result)

tv.write_result(result, args.output / "heater.pvd")
say("Wrote", tv.plot.solution(result, args.output / "heater.png"))
