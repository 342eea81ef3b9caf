"""One problem in other units, and from other zero points, has the same answer.

With ``x = length * X``, ``y = y0 + ys * Y``, ``u = u0 + us * U`` and ``t = ts * T``, the forms are
those of X, Y, U and T, times a unit of their own. J has a unit too.
"""

from functools import cache
from types import SimpleNamespace

import cases
import numpy as np
import pytest
import ufl
from cases import constant, everywhere, function, solve
from ufl import dx, grad, inner

import tv_dolfinx as tv

MAPS = ["linear", "coefficient", "semilinear", "transient"]
MISFITS = ["form", "points", "measurements"]
POINTS = np.random.default_rng(2).uniform(-0.9, 0.9, (9, 2))
PLAIN = SimpleNamespace(length=1, y0=0, ys=1, u0=0, us=1, ts=1, equation=1, objective=1)


def units(seed):
    random = np.random.default_rng([seed, 17])
    length, ys, us, ts, equation, objective = 10 ** random.uniform(-7, 7, 6)
    y0, u0 = random.choice([-1, 1], 2) * 10 ** random.uniform(0, 3, 2) * [ys, us]
    return SimpleNamespace(
        length=length, y0=y0, ys=ys, u0=u0, us=us, ts=ts, equation=equation, objective=objective
    )


def forward_map(kind, s, c):
    k = SimpleNamespace(**{name: constant(s.msh, value) for name, value in vars(c).items()})
    s.Y, U, v = (s.y - k.y0) / k.ys, (s.u - k.u0) / k.us, k.equation * s.v / k.length**2
    wall = cases.dirichlet(s.V, lambda x: c.y0 + c.ys * x[0] / c.length / 5)
    keywords = {"state": s.y, "control": s.u, "bcs": [wall]}
    s.y.x.array[:], s.u.x.array[:] = c.y0, c.u0 + c.us / 10

    def stiffness(y):
        return k.length**2 / k.ys * inner(grad(y), grad(v))

    if kind == "coefficient":
        return tv.NonlinearPDE((ufl.exp(U) * stiffness(s.y) - 2 * v) * dx, **keywords)
    if kind == "semilinear":
        return tv.NonlinearPDE((stiffness(s.y) + (s.Y**3 - 3 * U) * v) * dx, **keywords)
    a, L = stiffness(s.w) * dx, 3 * U * v * dx
    if kind == "linear":
        return tv.LinearPDE(a, L, **keywords)
    m = k.ts / k.ys * s.w * v * dx
    return tv.TransientPDE(m, a, L, dt=c.ts / 5, steps=4, theta=0.6, initial=c.y0, **keywords)


def misfit_of(kind, s, c):
    def target(x):
        return 0.2 + 0.3 * np.sin(3 * x[0] + x[1])

    if kind == "form":
        data = function(s.V, lambda x: c.y0 + c.ys * target(x / c.length))
        factor = constant(s.msh, c.objective / (c.ys * c.length) ** 2)
        return factor * (s.y - data) ** 2 * dx
    values, std = c.y0 + c.ys * target(POINTS.T), c.ys / c.objective**0.5
    if kind == "points":
        return tv.PointMisfit(s.y, c.length * POINTS, values, std=std)
    levels = tv.Measurement.at(s.y, c.length * POINTS)
    mean = tv.Measurement.integrals([s.y * dx]) / (2 * c.length) ** 2
    slope = tv.Measurement.at(s.y.dx(0), c.length * POINTS[:1]) * c.length
    measured = np.concatenate([np.diff(levels), mean, slope])
    data = [*np.diff(values), values.mean(), 0.1 * c.ys]
    return tv.MeasurementMisfit(measured, data, std=std)


def answer(kind, misfit, c):
    """J, U and Y at the optimum."""
    cells, points = cases.grid(4, jitter=0.5)
    s = cases.poisson(cases.from_arrays(cases.WORLD, "triangle", cells, c.length * points))
    forward = forward_map(kind, s, c)
    assert (check := tv.check_forward(forward)), check
    alpha, bounds = 5e-3 * c.objective / (c.us * c.length), (c.u0 - c.us, c.u0 + 1.5 * c.us)
    result = solve(tv.TVProblem(forward, misfit_of(misfit, s, c), alpha=alpha, bounds=bounds))
    assert result.converged and result.regions > 1
    control, state = everywhere(result.control), everywhere(result.state)
    return result.objective / c.objective, (control - c.u0) / c.us, (state - c.y0) / c.ys


@cache
def plain_answer(kind, misfit):
    return answer(kind, misfit, PLAIN)


@pytest.mark.parametrize("seed", range(60))
def test_the_answer_does_not_depend_on_units_and_offsets(seed):
    kinds = MAPS[seed % 4], MISFITS[seed % 3]
    expected, found = plain_answer(*kinds), answer(*kinds, units(seed))
    assert found[0] == pytest.approx(expected[0], rel=2e-8)
    # A gap of 1e-8 leaves the minimiser free by about its root. Ranks may number the dofs anew.
    for mine, theirs in zip(found[1:], expected[1:], strict=True):
        assert np.sort(mine) == pytest.approx(np.sort(theirs), abs=1e-3)


@pytest.mark.parametrize(
    ("y0", "u0", "start"),
    [(0, 0, 0.3), (1e7, 0, 0.3), (300, 0, 1e-7), (0, 1e5, 0.3), (1e4, 300, 0)],
)
@pytest.mark.parametrize("error", [0.0, 0.02])
def test_a_users_derivative_is_judged_whatever_the_offsets(y0, u0, start, error):
    U = tv.control_space(cases.crossed(2))
    u, y = function(U, lambda x: u0 + start + 0 * x[0]), function(U)

    def derivative(control, direction):
        return (1 + error) * np.exp(control - u0) * direction

    def apply(control):
        return y0 + np.exp(np.minimum(control - u0, 50))

    own = SimpleNamespace(
        control=u, state=y, apply=apply, derivative=derivative, derivative_adjoint=derivative
    )
    assert bool(tv.check_forward(own)) == (not error)
    problem = tv.TVProblem(own, (y - function(U, lambda x: y0 + 2 + x[0])) ** 2 * dx, alpha=10.0)
    if error:
        with pytest.raises(tv.InputError, match="not that of its apply"):
            solve(problem)
    else:
        assert everywhere(solve(problem, rtol=1e-6).state) - y0 == pytest.approx(2, abs=1e-3)
