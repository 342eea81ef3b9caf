"""The gap of a user's map covers the rounding of the PDEs that the map solves."""

import warnings
from types import SimpleNamespace

import cases
import numpy as np
import pytest
import ufl
from cases import WORLD, everywhere, function

import tv_dolfinx as tv

CELLS, ALPHA, GAIN = 30, 1e-5, 1e-5


def conductivity(x, contrast):
    return (1.1 + np.sin(7 * x)) * np.where(np.abs(x - 0.5) < 0.2, contrast, 1.0)


def true_objective(u, contrast):
    """With y(0) = 0 and y'(1) = 0 the flux is the source to the right, so nothing cancels."""
    h, x = 1 / CELLS, (np.arange(CELLS) + 0.5) / CELLS
    fluxes = h * (np.cumsum(u[::-1])[::-1] - u / 2)
    y = np.append(0.0, np.cumsum(h * fluxes / conductivity(x, contrast)))
    left, right = y[:-1] - x, y[1:] - x
    return h * (left**2 + left * right + right**2).sum() / 3 + ALPHA * np.abs(np.diff(u)).sum()


@pytest.mark.parametrize("contrast", [1.0, 1e8, 3e8])
@pytest.mark.parametrize("method", ["regions", "dinkelbach"])
def test_a_map_around_a_floating_conductor(contrast, method):
    s = cases.poisson(cases.mesh.create_unit_interval(WORLD, CELLS))
    s.a = function(s.U, lambda x: conductivity(x[0], contrast)) * s.w.dx(0) * s.v.dx(0) * ufl.dx
    s.bcs = [cases.dirichlet(s.V, where=lambda x: x[0] < 0.01)]
    pde, middles = cases.pde_of(s), function(s.U, lambda x: x[0])
    own = SimpleNamespace(
        control=s.u,
        state=function(s.V),
        apply=lambda control: GAIN * pde.apply(control),
        adjoint=lambda load: pde.adjoint(GAIN * load),
    )
    misfit = (own.state / GAIN - middles) ** 2 * ufl.dx
    problem = tv.TVProblem(own, misfit, alpha=ALPHA)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.ConvergenceWarning)
        result = cases.solve(problem, method=method)
    reached = true_objective(everywhere(s.u)[np.argsort(everywhere(middles))], contrast)
    assert abs(result.objective - reached) <= result.gap < 1e-3 * reached
    assert result.converged == (contrast == 1)
