"""Unknown coefficients in time."""

import cases
import dense
import numpy as np
import pytest
import tapes
import ufl
from cases import WORLD, constant, everywhere, function, serially, solve
from ufl import dot, dx, exp, grad

import tv_dolfinx as tv
from tv_dolfinx.forward.equations.operator import Operator

DT, STEPS = 0.05, 6
POINTS = np.array([[0.3, 0.1], [-0.5, 0.4], [0.1, -0.6]])


def bump(x):
    return np.exp(-4 * ((x[0] - 0.2) ** 2 + x[1] ** 2)) * (1 - x[0] ** 2) * (1 - x[1] ** 2)


def parts(comm=WORLD, **options):
    s = cases.poisson(cases.crossed(4, comm, **options))
    s.old, s.older, s.time = function(s.V, bump), function(s.V, bump), constant(s.msh, 0.0)
    s.u.interpolate(lambda x: 0.3 * np.sin(3 * x[0] + x[1]))
    return s


def heat_residual(u, y, old, v):
    return ((y - old) / DT * v + exp(u) * (1 + y**2) * dot(grad(y), grad(v)) - v) * dx


def build(kind, s, **options):
    u, y, old, v, flux = s.u, s.y, s.old, s.v, dot(grad(s.y), grad(s.v))
    options = {"previous": old, "bcs": s.bcs, "dt": DT, "steps": STEPS, **options}
    if kind == "heat":
        F = heat_residual(u, y, old, v)
    elif kind == "reaction":  # The operator has the last state and the time in it.
        F = ((y - old) / DT * v + (1 + s.time) * flux - u * y * (1 - old) * v) * dx
        options["time"] = s.time
    else:
        edge = function(s.V)
        options |= {"previous": [old, s.older], "time": s.time}
        options["bcs"] = [cases.fem.dirichletbc(edge, cases.boundary_dofs(s.V))]
        options["update"] = lambda t: edge.interpolate(lambda x: t * x[0])
        F = (
            exp(-2 * u) * (y - 2 * old + s.older) / DT**2 * v + flux - ufl.sin(9 * s.time) * v
        ) * dx
    return tv.NonlinearTransientPDE(F, state=y, control=u, **options)


KINDS = ["heat", "reaction", "wave"]


@pytest.mark.versions
@pytest.mark.parametrize("memory", [None, 4000])
@pytest.mark.parametrize("kind", KINDS)
def test_taylor_remainders_of_the_gradient(kind, memory):
    s = parts()
    pde = build(kind, s, memory=memory)
    origin, random = cases.owned(s.u), np.random.default_rng(WORLD.rank)
    direction, load = random.normal(size=len(origin)), random.normal(size=len(cases.owned(s.y)))
    slope = WORLD.allreduce(pde.derivative_adjoint(origin, load) @ direction)
    values = [WORLD.allreduce(pde.apply(origin + t * direction) @ load) for t in (0, 2e-3, 1e-3)]
    long, short = values[1] - values[0] - 2e-3 * slope, values[2] - values[0] - 1e-3 * slope
    assert np.log2(long / short) == pytest.approx(2, abs=0.05)
    assert WORLD.allreduce(pde.derivative(origin, direction) @ load) == pytest.approx(slope)


@pytest.mark.parametrize("ghosts", cases.GHOSTS)
def test_the_wave_is_that_of_dense_algebra(ghosts):
    def energies(comm):
        s = parts(comm)
        M, K = dense.matrix(exp(-2 * s.u) * s.w * s.v * dx) / DT**2, dense.matrix(s.a)
        ones, x = dense.vector(s.v * dx), s.V.tabulate_dof_coordinates()[:, 0]
        free, states = ~dense.boundary_data(s.V, s.bcs)[0], [s.old.x.array, s.old.x.array]
        for t in DT * np.arange(1, STEPS + 1):
            new = np.where(free, 0.0, t * x)
            load = M @ (2 * states[-1] - states[-2]) + np.sin(9 * t) * ones - (M + K) @ new
            new[free] = np.linalg.solve((M + K)[np.ix_(free, free)], load[free])
            states.append(new)
        return [y @ K @ y for y in states[1:]]

    s = parts(ghost_mode=ghosts)
    pde, before = build("wave", s), everywhere(s.old)
    pde.solve()
    found = [cases.integral(grad(pde.at(k * DT)) ** 2 * dx) for k in range(STEPS + 1)]
    np.testing.assert_allclose(found, serially(energies), rtol=1e-10)
    assert np.array_equal(everywhere(s.old), before) and float(s.time.value) == 0


def test_an_affine_problem_has_the_minimum_of_the_linear_map():
    s = parts()
    s.u.x.array[:], s.old.x.array[:] = 0.0, 0.0
    keywords = {"state": s.y, "control": s.u, "bcs": s.bcs, "dt": DT, "steps": STEPS}
    m, objectives = s.w * s.v * dx, []
    step = m + DT * s.a == s.old * s.v * dx + DT * s.L
    for pde in [
        tv.NonlinearTransientPDE(step, previous=s.old, **keywords),
        tv.TransientPDE(m, s.a, s.L, **keywords),
    ]:
        misfit = s.misfit + tv.PointMisfit(pde.at(2 * DT), POINTS, [0.4, 0.1, 0.3])
        result = solve(tv.TVProblem(pde, misfit, alpha=1e-3))
        assert result.converged
        objectives.append(result.objective)
    assert objectives[0] == pytest.approx(objectives[1], rel=2e-8)


def test_sources_share_one_factorisation_for_each_control(monkeypatch):
    s, factorised, factorise = parts(), [], Operator.factorise
    monkeypatch.setattr(Operator, "factorise", lambda *a: factorised.append(1) or factorise(*a))
    a = (exp(-2 * s.u) * s.w * s.v / DT**2 + dot(grad(s.w), grad(s.v))) * dx
    inertia, x = exp(-2 * s.u) * (2 * s.old - s.older) * s.v / DT**2, ufl.SpatialCoordinate(s.msh)
    steps = [a == (inertia + ufl.sin(9 * s.time) * x[k] * s.v) * dx for k in (0, 1)]
    keywords = {"previous": [s.old, s.older], "bcs": s.bcs}
    first = tv.NonlinearTransientPDE(
        steps[0], state=s.y, control=s.u, dt=DT, steps=STEPS, time=s.time, **keywords
    )
    shots = [first, first.experiment(steps[1], state=function(s.V), **keywords)]
    times = DT * np.arange(1, STEPS + 1)
    traces = tv.Measurement.stack(
        [tv.Measurement.at(p.at(t), POINTS) for p in shots for t in times]
    )
    misfit = tv.MeasurementMisfit(traces, traces.sample(), std=1e-2)
    truth = 1e-2 * tv.total_variation(s.u)
    s.u.x.array[:], before = 0.0, len(factorised)
    result = solve(tv.TVProblem(shots, misfit, alpha=1e-2), rtol=1e-3)
    assert result.converged and result.objective < truth
    assert len(factorised) - before <= result.pde_solves / (2 * STEPS) * 0.6


@tapes.needs_tapes
@pytest.mark.cases_on_ranks(1)
@pytest.mark.parametrize("memory", [4000, None])
def test_a_tape_of_the_heat_equation_gives_the_same_answer(memory):
    s, steps = parts(), 3
    s.data = build("heat", s, steps=steps).solve().copy()
    s.u.x.array[:] = 0.0
    problem = tv.TVProblem(
        build("heat", s, steps=steps, memory=memory), (s.y - s.data) ** 2 * dx, alpha=1e-4
    )
    ours = solve(problem)

    module, pyadjoint = tapes.start()
    u, y = module.Function(s.U), module.Function(s.V)
    old, data = tapes.copied(module, s.old), tapes.copied(module, s.data)
    options = {**tapes.LU, "snes_rtol": 1e-13, "snes_atol": 1e-14, "snes_stol": 1e-14}
    step = module.NonlinearProblem(
        heat_residual(u, y, old, s.v), y, bcs=s.bcs, petsc_options=options,
        adjoint_petsc_options=tapes.LU,
    )  # fmt: skip
    for _ in range(steps):
        step.solve()
        module.assign(y, old)
    J = module.assemble_scalar((y - data) ** 2 * dx)
    taped = solve(tv.TVProblem(pyadjoint.ReducedFunctional(J, pyadjoint.Control(u)), alpha=1e-4))
    assert ours.converged and taped.converged and ours.regions > 1
    assert ours.objective == pytest.approx(taped.objective, rel=3e-8)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda s: {"previous": s.y}, "functions of their own"),
        (lambda s: {"previous": s.older}, "does not contain the oldest"),
        (lambda s: {"previous": function(s.U)}, "state's space"),
        (lambda s: {"previous": []}, "list of one"),
        (lambda s: {"memory": -1}, "memory must be positive"),
        (lambda s: {"time": s.time}, "time is in none of the forms"),
    ],
)
def test_refusals(change, words):
    s = parts()
    with pytest.raises(tv.InputError, match=words):
        build("heat", s, **change(s))


def test_the_linear_map_points_here():
    s = parts()
    with pytest.raises(tv.InputError, match="NonlinearTransientPDE"):
        tv.TransientPDE(s.u * s.w * s.v * dx, s.a, s.L, state=s.y, control=s.u, dt=DT, steps=2)
