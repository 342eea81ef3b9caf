"""Find a stiff inclusion in an elastic block from its displacements under three loads.

As in elastography, the displacement is measured at points throughout the block. Its stiffness is
exp(u), with u unknown, so the problem needs `NonlinearPDE`. It also shows a vector state in 3D.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from support import cube_mesh, flags, integral, say, vector_space, zero_on

import tv_dolfinx as tv

args = flags(__doc__, 12_000).parse_args()
CENTRE, RADIUS, CONTRAST = np.array([0.25, 0.25, 0.1]), 0.45, 5.0
MARKERS = np.mgrid[-0.9:0.9:8j, -0.9:0.9:8j, -0.7:0.9:8j].reshape(3, -1).T
NOISE = 1e-4


def squeezes(u: fem.Function) -> list[tv.NonlinearPDE]:
    """One forward map for each load, on the mesh of u."""
    msh = u.function_space.mesh
    V = vector_space(msh)
    y, v, normal = fem.Function(V), ufl.TestFunction(V), ufl.FacetNormal(msh)

    # The block is glued to the floor, and pressed along each axis in turn.
    pressures = [fem.Constant(msh, 0.03 * np.diag(axis)) for axis in np.eye(3)]
    loads = [-ufl.dot(pressure * normal, v) * ufl.ds for pressure in pressures]
    strain = ufl.sym(ufl.grad(y))
    stress = ufl.exp(u) * (2 * strain + ufl.tr(strain) * ufl.Identity(3))
    F = ufl.inner(stress, ufl.grad(v)) * ufl.dx - loads[0]
    first = tv.NonlinearPDE(F, state=y, control=u, bcs=[zero_on(V, lambda x: x[2] < -0.999)])
    return [first, *(first.experiment(load, state=fem.Function(V)) for load in loads[1:])]


# Simulate the displacements on a finer mesh, so that the model below is not exact.
truth = fem.Function(tv.control_space(cube_mesh(MPI.COMM_WORLD, "unstructured", 3, 4 * args.size)))
truth.interpolate(lambda x: np.log(CONTRAST) * (np.linalg.norm(x.T - CENTRE, axis=1) < RADIUS))
random, displacements = np.random.default_rng(0), []
for test in squeezes(truth):
    exact = tv.PointMisfit(test.state, MARKERS, np.zeros(MARKERS.shape)).sample(test.solve())
    displacements.append(exact + random.normal(0, NOISE, MARKERS.shape))

# Nothing is softer than the block's own material, which is where the run starts.
u = fem.Function(tv.control_space(cube_mesh(MPI.COMM_WORLD, "unstructured", 3, args.size)))
tests = squeezes(u)
misfit = sum(
    tv.PointMisfit(test.state, MARKERS, values, std=NOISE)
    for test, values in zip(tests, displacements, strict=True)
)
result = tv.FCGCG(tv.TVProblem(tests, misfit, alpha=200.0, bounds=(0, None))).solve()
say(result)
say(f"The residual is {np.sqrt(2 * result.misfit / np.size(displacements)):.2f} times the noise.")

# Where is the answer more than twice as stiff as the block?
x = ufl.SpatialCoordinate(u.function_space.mesh)
stiff = ufl.conditional(u > np.log(2), 1.0, 0.0)
volume = integral(stiff * ufl.dx)
if volume:
    centre = np.array([integral(stiff * x[i] * ufl.dx) for i in range(3)]) / volume
    say(f"The inclusion was found at {centre.round(2)}, and put at {CENTRE}.")
    say(f"Its radius is {(0.75 * volume / np.pi) ** (1 / 3):.2f}, for {RADIUS}.")

# The picture cuts the block open along its diagonal, on which the inclusion lies.
tv.write_result(result, args.output / "inclusion.pvd")
say("Wrote", tv.plot.control(result, args.output / "inclusion.png", truth=truth))
