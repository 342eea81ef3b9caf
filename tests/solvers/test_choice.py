"""Which steps each kind of problem gets, so that none drops to a slower method unnoticed."""

import cases
import nonlinear_cases
import numpy as np
import pytest
import ufl
from cases import WORLD, function, solve

import tv_dolfinx as tv
from tv_dolfinx.solvers.steps.step import Step


def poisson(**options):
    return cases.castle(cases.crossed(6), **options)


def denoising():
    return cases.denoise(cases.crossed(6))


def scan():
    u = function(tv.control_space(cases.crossed(6)), cases.tower)
    readings = tv.Measurement.at(u, np.random.default_rng(0).uniform(-1, 1, (30, 2)))
    misfit = tv.MeasurementMisfit(readings, readings.sample())
    return tv.TVProblem(tv.Identity(u), misfit, alpha=0.1)


def with_cost():
    s = cases.poisson(cases.crossed(13))
    s.misfit += 0.5e-4 * s.u**2 * ufl.dx
    return cases.problem_of(s)


def semilinear():
    return nonlinear_cases.problem_of(nonlinear_cases.semilinear(cases.crossed(6)))


def functional():
    u = function(tv.control_space(cases.crossed(4)), cases.noisy)
    data = cases.owned(u)

    def squares(values):
        return WORLD.allreduce((values - data) @ (values - data)), 2 * (values - data)

    return tv.TVProblem(tv.Objective(squares, control=u), alpha=0.3)


CHOICES = [
    (poisson, {}, {"CutPursuit"}),
    (poisson, {"memory": 3_000}, {"CutPursuit", "QuasiNewton"}),
    (denoising, {}, {"SeparableStep"}),
    (scan, {}, {"LeastSquaresStep"}),
    (with_cost, {}, {"MatrixFreeStep"}),
    (semilinear, {}, {"LevenbergMarquardt"}),
    (functional, {}, {"QuasiNewton"}),
]


def subclasses(kind):
    return [kind, *(found for own in kind.__subclasses__() for found in subclasses(own))]


@pytest.fixture
def used(monkeypatch):
    """The names of the steps that have been asked for an iterate."""
    names = set()

    def recorded(advance):
        return lambda step, *rest: names.add(type(step).__name__) or advance(step, *rest)

    for kind in subclasses(Step):
        if "advance" in vars(kind):
            monkeypatch.setattr(kind, "advance", recorded(kind.advance))
    return names


@pytest.mark.parametrize(("build", "options", "expected"), CHOICES)
def test_the_steps_of_each_kind_of_problem(used, build, options, expected):
    assert solve(build(), rtol=1e-5, **options).converged
    assert WORLD.bcast(used) == expected
