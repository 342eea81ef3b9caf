"""One Helmholtz problem for a complex material: in complex forms, and split by hand."""

import cases
import numpy as np
import ufl
from cases import function
from ufl import ds, dx, grad, inner

import tv_dolfinx as tv

SIZE, K, ALPHA = 6, 3.0, 3e-3
#: J of `split_problem` on a real build.
OBJECTIVE = 5.8618773596e-03


def _problem(pde, controls, misfit_of):
    """The data are those of a lossy disc, whose two parts are the controls."""
    for control, level in zip(controls, (0.5, 0.2), strict=True):
        control.interpolate(lambda x, level=level: level * (np.hypot(x[0], x[1] - 0.2) < 0.5))
    misfit = misfit_of(pde.state - pde.solve().copy())
    for control in controls:
        control.x.array[:] = 0.0
    return tv.TVProblem(pde, misfit, alpha=ALPHA, bounds=(0, None))


def complex_problem(msh):
    s, x = cases.poisson(msh), ufl.SpatialCoordinate(msh)
    loss = function(s.U)
    F = (inner(grad(s.y), grad(s.v)) - K**2 * (1 + s.u + 1j * loss) * inner(s.y, s.v)) * dx
    F -= inner(1j * K * s.y + 1 + x[0] + 2j * x[1], s.v) * ds
    pde = tv.NonlinearPDE(F, state=s.y, control=[s.u, loss])
    return _problem(pde, [s.u, loss], lambda error: inner(error, error) * dx)


def split_problem(msh):
    U, V, x = (
        tv.control_space(msh),
        cases.space(msh, "Lagrange", 1, (2,)),
        ufl.SpatialCoordinate(msh),
    )
    u, loss, y, v = function(U), function(U), function(V), ufl.TestFunction(V)
    turned = ufl.as_vector([-y[1], y[0]])  # The product with the imaginary unit.
    F = (inner(grad(y), grad(v)) - K**2 * inner((1 + u) * y + loss * turned, v)) * dx
    F -= inner(K * turned + ufl.as_vector([1 + x[0], 2 * x[1]]), v) * ds
    pde = tv.NonlinearPDE(F, state=y, control=[u, loss])
    return _problem(pde, [u, loss], lambda error: inner(error, error) * dx)
