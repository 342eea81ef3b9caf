"""Which step and which Hessian each kind of problem gets, so that none slows down unnoticed."""

import cases
import nonlinear_cases
import numpy as np
import pytest
import ufl
from cases import WORLD, function, solve

import tv_dolfinx as tv
from tv_dolfinx.interface.facade import inside
from tv_dolfinx.problem.definition import replaced
from tv_dolfinx.solvers import choice
from tv_dolfinx.solvers.curvature.basis import Basis
from tv_dolfinx.solvers.steps.step import Step
from tv_dolfinx.subproblems import front_end
from tv_dolfinx.subproblems.jacobian import JacobianHessian


def poisson(**options):
    return cases.castle(cases.crossed(6), **options)


def denoising():
    return cases.denoise(cases.crossed(6))


def scan():
    u = function(tv.control_space(cases.crossed(6)), cases.tower)
    readings = tv.Measurement.at(u, np.random.default_rng(0).uniform(-1, 1, (30, 2)))
    misfit = tv.MeasurementMisfit(readings, readings.sample())
    return tv.TVProblem(tv.Identity(u), misfit, alpha=0.1)


def with_cost(size=13):
    s = cases.poisson(cases.crossed(size))
    s.misfit += 0.5e-4 * s.u**2 * ufl.dx
    return cases.problem_of(s)


def semilinear():
    return nonlinear_cases.problem_of(nonlinear_cases.semilinear(cases.crossed(6)))


def few_cells_with_cost():
    return with_cost(4)


def semilinear_with_cost():
    s = nonlinear_cases.semilinear(cases.crossed(4))
    s.misfit += 0.5e-4 * s.u**2 * ufl.dx
    return nonlinear_cases.problem_of(s)


def semilinear_with_sensors():
    s = nonlinear_cases.semilinear(cases.crossed(6))
    s.misfit = tv.PointMisfit(s.y, [[0.1, 0.2], [-0.5, 0.3], [0.4, -0.6]], [0.3, 0.1, 0.0])
    return nonlinear_cases.problem_of(s)


def functional():
    u = function(tv.control_space(cases.crossed(4)), cases.noisy)
    data = cases.owned(u)

    def squares(values):
        return WORLD.allreduce((values - data) @ (values - data)), 2 * (values - data)

    return tv.TVProblem(tv.Objective(squares, control=u), alpha=0.3)


LM, STATES, JACOBIAN = "LevenbergMarquardt", "stored states", "Jacobian"
CHOICES = [
    (poisson, {}, {"CutPursuit", STATES, "DenseHessian"}),
    (
        poisson,
        {"MAX_REGIONS": 3},
        {"CutPursuit", "QuasiNewton", STATES, "DenseHessian", "LowRankHessian"},
    ),
    (denoising, {}, {"SeparableStep", "NoneType"}),
    (scan, {}, {"LeastSquaresStep", JACOBIAN, "DenseHessian"}),
    (scan, {"DENSE_JACOBIAN": 0}, {"LeastSquaresStep", JACOBIAN, "JacobianHessian"}),
    (with_cost, {}, {"MatrixFreeStep", "ProductHessian"}),
    (few_cells_with_cost, {}, {"CutPursuit", STATES, "DenseHessian"}),
    (semilinear, {}, {LM, STATES, "DenseHessian"}),
    (semilinear_with_sensors, {}, {LM, JACOBIAN, "DenseHessian"}),
    (semilinear_with_cost, {"FEW_NONLINEAR_REGIONS": 0}, {LM, "ProductHessian"}),
    (functional, {}, {"QuasiNewton", "LowRankHessian"}),
]


def subclasses(kind):
    return [kind, *(found for own in kind.__subclasses__() for found in subclasses(own))]


@pytest.fixture
def used(monkeypatch):
    """The steps that were asked for an iterate, the sources of Hessians, and their last forms."""
    names = set()

    def record(owner, method, name):
        original = getattr(owner, method)
        monkeypatch.setattr(owner, method, lambda *a: names.add(name(a[0])) or original(*a))

    for kind in subclasses(Step):
        if "advance" in vars(kind):
            record(kind, "advance", lambda step: type(step).__name__)
    record(front_end, "_minimise", lambda model: type(model.hessian).__name__)
    record(Basis, "cover", lambda basis: STATES)
    record(JacobianHessian, "on", lambda hessian: JACOBIAN)
    return names


@pytest.mark.parametrize(("build", "thresholds", "expected"), CHOICES)
def test_the_choice_for_each_kind_of_problem(used, monkeypatch, build, thresholds, expected):
    """A constraint does not change it. One that is slack does not change the run at all."""
    for name, value in thresholds.items():
        monkeypatch.setattr(choice, name, value)
    problem = build()
    u = inside(problem).control
    start = u.x.array.copy()

    def run(*limits):
        constraints = [tv.Constraint(u * ufl.dx, upper=limit) for limit in limits]
        used.clear()
        u.x.array[:] = start
        result = solve(replaced(problem, constraints=constraints), rtol=1e-5)
        assert result.converged and WORLD.bcast(used) == expected
        return result

    plain, mass = run(), cases.integral(u * ufl.dx)
    slack, tight = run(1e3), run(mass - 0.02 * abs(mass))
    assert (slack.iterations, slack.objective) == (plain.iterations, pytest.approx(plain.objective))
    assert slack.multipliers == (0.0,) and tight.multipliers[0] > 0
