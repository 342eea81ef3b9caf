"""An argument that is read once must not contain anything that a run changes."""

import cases
import numpy as np
import pytest
import tapes
from cases import constant, function, owned, solve
from ufl import SpatialCoordinate, dx

import tv_dolfinx as tv

POINTS = [[0.1, 0.2], [-0.4, 0.3]]


@pytest.fixture(scope="module")
def s():
    """A source problem with an unknown number c."""
    s = cases.poisson(cases.crossed(2))
    s.data.interpolate(lambda x: 1 + x[0])
    s.c = constant(s.msh, 0.5)
    s.arguments = {"state": s.y, "control": [s.u, s.c], "bcs": s.bcs}
    s.load = (s.u + s.c * SpatialCoordinate(s.msh)[1] ** 2) * s.v * dx
    s.pde = tv.LinearPDE(s.a, s.load, **s.arguments)
    s.at, s.cells = tv.Measurement.at(s.y, POINTS), tv.Measurement.at(s.u, POINTS)
    return s


def problem(s, misfit=None, forward=None, **options):
    misfit = s.misfit if misfit is None else misfit
    return tv.TVProblem(forward or s.pde, misfit, **{"alpha": 1e-2, **options})


def limited(s, integral, **limits):
    return problem(s, constraints=[tv.Constraint(integral, **limits)])


def measured(s, measurement=None, values=(1, 2), **options):
    measurement = s.at if measurement is None else measurement
    return problem(s, tv.MeasurementMisfit(measurement, values, **options))


def heated(s, **options):
    options = {"dt": 0.1, "steps": 2, **s.arguments, **options}
    return problem(s, forward=tv.TransientPDE(s.w * s.v * dx, s.a, s.load, **options))


USES = {
    "upper limit": lambda s, c: limited(s, s.u * dx, upper=c),
    "lower limit": lambda s, c: limited(s, s.cells, lower=[0.0, -2 * c]),
    "bounds": lambda s, c: problem(s, bounds=[(0, 1 + c), None]),
    "bounds ": lambda s, c: problem(s, bounds=[None, (-c, None)]),
    "weight": lambda s, c: problem(s, weight=c),
    "alpha": lambda s, c: problem(s, alpha=[c, 1.0]),
    "alpha ": lambda s, c: setattr(problem(s), "alpha", c / 10),
    "alphas": lambda s, c: tv.alpha_path(problem(s), [c / 50]),
    "sparsity": lambda s, c: problem(s, sparsity=c),
    "rtol": lambda s, c: tv.FCGCG(problem(s), rtol=1e-6 * c),
    "values": lambda s, c: problem(s, values=[0, c]),
    "values ": lambda s, c: measured(s, values=[c, 1]),
    "std": lambda s, c: measured(s, std=c),
    "covariance": lambda s, c: measured(s, covariance=[[c, 0], [0, 1]]),
    "delta": lambda s, c: measured(s, loss="huber", delta=c),
    "factors": lambda s, c: measured(s, np.flip(s.at * [c, 1])[::-1] + s.at),
    "matrix": lambda s, c: measured(s, [[c, 0], [0, 1]] @ s.at),
    "matrix ": lambda s, c: limited(s, [c, 1] @ s.cells, upper=1),
    "weights": lambda s, c: problem(s, tv.PointMisfit(s.y, POINTS, [1, 2], weights=c)),
    "points": lambda s, c: problem(s, 2 * tv.PointMisfit(s.y, [[c, 0.1]], [1])),
    "factor of a misfit": lambda s, c: problem(s, tv.PointMisfit(s.y, POINTS, [1, 2]) / c),
    "dt": lambda s, c: heated(s, dt=c),
    "theta": lambda s, c: heated(s, theta=c),
    "profile": lambda s, c: heated(s, profile=lambda t: t * float(c.value)),
}


@pytest.mark.parametrize("name", USES)
def test_an_unknown_number_is_refused_and_any_other_is_taken(s, name):
    s.c.value = 0.5
    with pytest.raises(tv.InputError, match=f"{name.strip()}.* depend.* the control"):
        USES[name](s, s.c)
    assert s.c.value == 0.5
    USES[name](s, constant(s.msh, 0.5))


def test_the_noise_level_and_arrays_that_follow_an_unknown(s):
    with pytest.raises(tv.InputError, match="noise_level must not depend"):
        tv.discrepancy_principle(problem(s), s.c)
    with pytest.raises(tv.InputError, match=r"upper limit .* must not depend"):
        limited(s, s.u * dx, upper=s.c.value)
    sensors = tv.PointMisfit(s.y, POINTS[:1], [1.0])
    built = problem(s, sensors)
    sensors.values = s.c.value.reshape(1)
    with pytest.raises(tv.InputError, match="values must not depend"):
        solve(built)


def test_the_advice_gives_an_unknown_limit(s):
    """The mean of u is at most c, and the data ask for more."""
    result = solve(limited(s, (s.u - s.c) * dx, upper=0.0))
    assert result.converged
    assert cases.integral(s.u * dx) <= 4 * float(s.c.value) + 1e-8


def test_a_functional_has_the_same_test(s):
    u, state = function(s.U), function(s.U)

    def evaluate(values):
        state.x.array[: len(values)] = 1 + values
        return cases.WORLD.allreduce((values - 1) @ (values - 1)), 2 * (values - 1)

    objective = tv.Objective(evaluate, control=u)
    with pytest.raises(tv.InputError, match="weight must not depend"):
        tv.TVProblem(objective, alpha=1.0, weight=1 + u**2)
    state.x.array[:] = 1.0
    limit = tv.Constraint(u * state * dx, upper=1.0)
    with pytest.raises(tv.InputError, match=r"constraints\[0\] .* objective's function changes"):
        solve(tv.TVProblem(objective, alpha=1.0, constraints=[limit]))
    assert not owned(u).any()


def test_an_empty_constraint_limits_nothing(s):
    none, budget = tv.Constraint(s.cells[:0], upper=1.0), tv.Constraint(s.u * dx, upper=-1.0)
    for others in ([], [budget]):
        expected = solve(problem(s, constraints=others))
        found = solve(problem(s, constraints=[none, *others]))
        assert found.converged and found.objective == pytest.approx(expected.objective, rel=1e-7)
        assert found.multipliers[0].shape == (0,)
        assert found.multipliers[1:] == pytest.approx(expected.multipliers, rel=1e-4)


@pytest.fixture
def taped():
    """Denoising a step, with a copy of the control that the tape computes."""
    module, pyadjoint = tapes.start()
    msh = cases.mesh.create_unit_interval(cases.WORLD, 8)
    U = tv.control_space(msh)
    u, copy, data = (module.Function(U) for _ in range(3))
    data.interpolate(lambda x: 1.0 * (x[0] > 0.5))
    module.assign(u, copy)
    J = module.assemble_scalar(0.5 * (copy - data) ** 2 * dx)
    yield module, pyadjoint.ReducedFunctional(J, pyadjoint.Control(u)), u, copy, data
    pyadjoint.set_working_tape(pyadjoint.Tape())


@tapes.needs_tapes
def test_what_a_tape_computes_is_refused(taped):
    _, reduced, u, copy, data = taped
    twin = cases.fem.Function(copy.function_space, x=copy.x)
    for options in [
        {"alpha": 0.1 * reduced.functional},
        {"bounds": (None, copy)},
        {"weight": 1 + twin**2},
        {"values": [0, reduced.functional]},
        {"constraints": [tv.Constraint(u * dx, upper=reduced.functional)]},
        {"constraints": [tv.Constraint(u * twin * dx, upper=1)]},
    ]:
        with pytest.raises(tv.InputError, match="the tape computes from the control"):
            tv.TVProblem(reduced, **{"alpha": 0.05, **options})
    limit = tv.Constraint(u * data * dx, upper=0.25)
    result = solve(tv.TVProblem(reduced, alpha=0.05, constraints=[limit]))
    assert result.objective == pytest.approx(0.25 * (0.1**2 + 0.5**2) + 0.05 * 0.4)


@tapes.needs_tapes
@pytest.mark.parametrize("kind", ["Constant", "AdjFloat"])
def test_the_numbers_of_a_tape_stand_for_numbers(taped, kind):
    import pyadjoint

    module, reduced, u, _, _ = taped
    msh = u.function_space.mesh

    def number(value):
        return module.Constant(msh, value) if kind == "Constant" else pyadjoint.AdjFloat(value)

    # The lower level is held at 0.2 by its bound, and the upper one at 0.6 by the integral.
    expected = 0.25 * (0.2**2 + 0.4**2) + 0.05 * 0.4
    options = {
        "alpha": number(0.05) / 2,
        "weight": number(2.0),
        "sparsity": number(0.0),
        "bounds": (number(0.2), None),
        "constraints": [tv.Constraint(u * dx, upper=number(0.4))],
    }
    result = solve(tv.TVProblem(reduced, **options), rtol=number(1e-8))
    assert result.objective == pytest.approx(expected)
    sensors = number(2.0) * tv.PointMisfit(u, [0.2, 0.8], [number(0.0), 1], std=number(2.0))
    result = solve(tv.TVProblem(tv.Identity(u), sensors, alpha=0.05))
    assert result.objective == pytest.approx(0.5 * 0.1**2 + 0.05 * 0.8)
