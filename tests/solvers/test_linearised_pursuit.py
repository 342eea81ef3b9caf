"""Several cuts on one linearisation, where the misfit reads whole states."""

import cases
import nonlinear_cases
import numpy as np
import pytest
import ufl
from cases import function, solve
from nonlinear_cases import disc

import tv_dolfinx as tv
from tv_dolfinx.solvers import choice
from tv_dolfinx.solvers.curvature.tangent_basis import tangent_basis
from tv_dolfinx.solvers.steps.newton_model import NewtonModel


def dependent_experiments(msh):
    """Three loads that span two dimensions, and a cost on the control."""
    s = cases.poisson(msh)
    a, x = ufl.exp(s.u) * ufl.dot(ufl.grad(s.w), ufl.grad(s.v)) * ufl.dx, ufl.SpatialCoordinate(msh)
    first, *others = (f * s.v * ufl.dx for f in (3 * x[0] + 2 * x[1], 5 * x[0], 4 * x[1]))
    pdes = [tv.NonlinearPDE(a == first, state=s.y, control=s.u, bcs=s.bcs)]
    pdes += [pdes[0].experiment(load, state=function(s.V)) for load in others]
    s.u.interpolate(lambda x: disc(x, 0.2, 0.2))
    misfit = sum((pde.state - pde.solve().copy()) ** 2 * ufl.dx for pde in pdes)
    s.u.x.array[:] = 0.0
    return tv.TVProblem(pdes, misfit + 1e-6 * s.u**2 * ufl.dx, alpha=2e-6, boundary=True)


PROBLEMS = {
    "experiments": dependent_experiments,
    "bounds": lambda msh: nonlinear_cases.problem_of(nonlinear_cases.stiffness(msh)),
    "semilinear": lambda msh: nonlinear_cases.problem_of(nonlinear_cases.semilinear(msh)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_kept_states_give_the_hessian_of_states_that_are_solved_anew(name, monkeypatch):
    complete, errors = NewtonModel.complete, []

    def compare(model, *others):
        pieces, kept = model.pieces, model._problem.pursuit.model.hessian
        found = [kept.rest_of_hessian(pieces), kept.on(pieces.labels, pieces.count).soft]
        fresh = tangent_basis(model.iterate.point, model.iterate.run.alpha)
        rest = fresh._extend_with_rest(pieces.labels, pieces.count)
        right = np.array([(rest + rest.T) / 2, fresh._gram]) / model.iterate.run.alpha
        errors.append(np.abs(found - right).max() / np.abs(right).max())
        complete(model, *others)

    monkeypatch.setattr(NewtonModel, "complete", compare)
    assert solve(PROBLEMS[name](cases.crossed(6))).converged
    assert max(cases.WORLD.bcast(errors)) < 1e-10


def test_further_cuts_save_linearisations(monkeypatch):
    def run():
        return solve(nonlinear_cases.problem_of(nonlinear_cases.darcy(cases.crossed(12))))

    several = run()
    monkeypatch.setattr(choice, "MAX_CUTS", 0)
    one = run()
    assert several.converged and one.converged
    assert several.objective == pytest.approx(one.objective, rel=2e-8)
    assert several.iterations < 0.7 * one.iterations
