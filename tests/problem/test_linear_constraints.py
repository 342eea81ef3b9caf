"""Constraints that are linear in the controls, against a conic solver."""

import warnings

import cases
import conic
import dense
import numpy as np
import pytest
import reference
import ufl
from cases import WORLD, constant, function, serially, solve
from hypothesis import given, settings
from nonlinear_cases import darcy
from nonlinear_cases import problem_of as nonlinear_problem
from seeds import SEEDS
from ufl import dx

import tv_dolfinx as tv
from tv_dolfinx.interface.facade import inside

INF = np.inf


def moments(s):
    x = ufl.SpatialCoordinate(s.msh)
    return [s.u * dx, x[0] * s.u * dx, ufl.conditional(x[1] > 0.2, s.u, 0) * dx, s.u * ufl.ds]


def optimum(s, limits, bounds=(None, None), cost=0.0, identity=False, **penalty):
    """min J and the multipliers, for limits on the first few `moments`."""
    volumes = dense.vector(ufl.TestFunction(s.U) * dx)
    K, (H, g, F0) = dense.pde_map(s)[0], dense.form_misfit(s.misfit, s.y)
    Q, c = K.T @ H @ K + 2 * cost * np.diag(volumes), K.T @ g
    if identity:
        Q, c, F0 = dense.form_misfit(0.5 * (s.u - s.data) ** 2 * dx, s.u)
    A = [dense.vector(ufl.derivative(form, s.u)) for form in moments(s)[: len(limits)]]
    bounds = [b.x.array if hasattr(b, "x") else b for b in bounds]
    D = dense.penalty_matrix(s.U, s.alpha, **penalty)
    value, _, multipliers = conic.programme(Q, c, D, *bounds, A, *np.transpose(limits))
    return value + F0, multipliers


def constraints(s, limits):
    return [
        tv.Constraint(f, lower=a, upper=b) for f, (a, b) in zip(moments(s), limits, strict=False)
    ]


def assert_met(s, limits):
    scale = cases.integral(abs(s.u) * dx)
    for form, (lower, upper) in zip(moments(s), limits, strict=False):
        assert lower - 1e-10 * scale <= cases.integral(form) <= upper + 1e-10 * scale


@pytest.mark.parametrize("ghosts", cases.GHOSTS)
def test_the_reference_value(ghosts):
    s = cases.poisson(cases.crossed(16, ghost_mode=ghosts))
    problem = cases.problem_of(s, constraints=constraints(s, [(4, 4)]))
    (price,) = dense.assert_solves(problem, reference.GIVEN_MASS).multipliers
    assert_met(s, [(4, 4)])
    richer = solve(cases.problem_of(s, constraints=constraints(s, [(4.001, 4.001)])))
    assert (reference.GIVEN_MASS - richer.objective) / 0.001 == pytest.approx(price, rel=2e-3)


def known_cells(s):
    def side(sign):
        return function(s.U, lambda x: np.where(x[0] > 0.6, 2 + np.sign(x[1]), sign * INF))

    return {"bounds": (side(-1), side(1))}


LIMITS = [(-INF, 5.0), (0.5, 0.5), (2.5, 30.0), (-100.0, 100.0)]
OPTIONS = {
    "plain": lambda s: {},
    "bounds": lambda s: {"bounds": (-1, 9)},
    "known cells": known_cells,
    "sparsity": lambda s: {"sparsity": 1e-3, "boundary": True},
}
KINDS = ["pde", "cost", "identity", "nonlinear", "objective", "quasi-newton", "many pieces"]


@pytest.mark.cases_on_ranks(7)
@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_problem_has_the_conic_optimum_and_multipliers(monkeypatch, kind, name):
    def pieces(comm):
        s = cases.poisson(cases.irregular(6, comm))
        s.alpha = 0.02 if kind == "identity" else 1e-4
        return s, OPTIONS[name](s)

    def best(comm):
        s, options = pieces(comm)
        return optimum(s, LIMITS, cost=cost, identity=kind == "identity", **options)

    (s, options), cost = pieces(WORLD), 1e-4 * (kind == "cost")
    forward = [cases.pde_of(s), s.misfit + cost * s.u**2 * dx if cost else s.misfit]
    if kind == "identity":
        forward = [tv.Identity(s.u), 0.5 * (s.u - s.data) ** 2 * dx]
    if kind == "nonlinear":  # The package is not told that it is affine.
        F = ufl.action(s.a, s.y) - s.L + constant(s.msh, 0.0) * s.y**3 * s.v * dx
        forward[0] = tv.NonlinearPDE(F, state=s.y, control=s.u, bcs=s.bcs)
    if kind == "objective":
        pde, slope = forward[0], cases.fem.form(ufl.derivative(s.misfit, s.y))

        def evaluate(values):
            s.y.x.array[: len(cases.owned(s.y))] = pde.apply(values)
            s.y.x.scatter_forward()
            return cases.integral(s.misfit), pde.adjoint(cases.compat.assemble_vector(slope))

        forward = [tv.Objective(evaluate, control=s.u)]
    if kind == "many pieces":
        monkeypatch.setattr("tv_dolfinx.solvers.choice.DENSE_LOW_RANK", 0)
    problem = tv.TVProblem(*forward, alpha=s.alpha, constraints=constraints(s, LIMITS), **options)
    method = "quasi-newton" if kind in KINDS[-2:] else "regions"
    value, multipliers = serially(best)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.ConvergenceWarning)
        short = solve(problem, max_it=2, method=method)
    assert short.objective - value <= short.stationarity + 1e-9 * value
    assert_met(s, LIMITS)
    result = solve(problem, method=method)
    assert result.converged and result.objective == pytest.approx(value, rel=3e-8)
    assert_met(s, LIMITS)
    np.testing.assert_allclose(
        result.multipliers, multipliers, atol=1e-3 * np.abs(multipliers).max()
    )


@pytest.mark.cases_on_ranks(1)
@settings(max_examples=25 if WORLD.size == 1 else 5)
@given(SEEDS)
def test_random_constraints(seed):
    """The limits are around those of a random control, so that they can be met."""
    random = np.random.default_rng(seed)
    count, alpha, unit = (
        random.integers(1, 5),
        10 ** random.uniform(-5, -2.5),
        10.0 ** random.integers(-8, 9),
    )
    bounds = [(None, None), (0.0, None), (-2.0, 6.0)][random.integers(3)]
    shape, widths = random.uniform(0, 2, 3), random.choice([0.0, 0.3, INF], (count, 2))
    widths[:, 0] = np.where(np.isinf(widths[:, 1]), 0.0, widths[:, 0])

    def pieces(comm):
        s = cases.poisson(cases.irregular(5, comm))
        s.alpha = alpha
        return s

    def best(comm):
        s = pieces(comm)
        s.u.interpolate(lambda x: shape @ [1 + 0 * x[0], x[0] > 0, x[1] ** 2])
        sums = np.array([cases.integral(form) for form in moments(s)[:count]])
        limits, s.u.x.array[:] = sums[:, None] + widths * [-1, 1], 0.0
        return limits, *optimum(s, limits, bounds)

    s, (limits, value, multipliers) = pieces(WORLD), serially(best)
    scaled = [
        tv.Constraint(constant(s.msh, unit) * form, lower=unit * lower, upper=unit * upper)
        for form, (lower, upper) in zip(moments(s), limits, strict=False)
    ]
    result = dense.assert_solves(cases.problem_of(s, bounds=bounds, constraints=scaled), value)
    assert_met(s, limits)
    prices = unit * np.array(result.multipliers)
    np.testing.assert_allclose(prices, multipliers, atol=1e-3 * np.abs(multipliers).max() + 1e-9)


def test_a_measurement_redundant_rows_and_a_limit_that_changes():
    def best(comm, limits):
        return optimum(cases.poisson(cases.irregular(6, comm)), limits)

    s = cases.poisson(cases.irregular(6))
    budget, sums = constant(s.msh, 5.0), tv.Measurement.integrals(moments(s)[:2])
    rows = [
        tv.Constraint(sums, lower=[-INF, 0.5], upper=[budget, 0.5]),
        tv.Constraint(2 * sums[1], lower=1, upper=1),
        tv.Constraint((s.u - budget / 4) * dx, upper=0),
    ]
    solver = tv.FCGCG(cases.problem_of(s, constraints=rows), progress=False)
    for budget.value in (5.0, 3.0):
        limits = [(-INF, float(budget.value)), (0.5, 0.5)]
        value, prices = serially(lambda comm, limits=limits: best(comm, limits))
        result = solver.solve()
        dense.assert_optimal(result, value)
        pair, doubled, again = result.multipliers
        np.testing.assert_allclose(
            pair + np.array([again, 2 * doubled]), prices, rtol=1e-4, atol=1e-12
        )


@pytest.mark.versions
def test_a_budget_that_several_controls_a_number_and_a_schedule_share():
    s = cases.poisson(cases.crossed(4))
    times = cases.mesh.create_unit_interval(cases.MPI.COMM_SELF, 4)
    power, c, x = (
        function(tv.control_space(times)),
        constant(s.msh, 0.0),
        ufl.SpatialCoordinate(s.msh),
    )
    heat = tv.TransientPDE(
        s.w * s.v * dx, s.a, s.L + c * (1 - x[0] ** 2) * s.v * dx, state=s.y,
        control=[s.u, power, c], bcs=s.bcs, dt=0.25, steps=4,
        schedules={power: (1 - x[1] ** 2) * s.v * dx},
    )  # fmt: skip
    rows = [
        tv.Constraint(s.u * dx + 0.6 * c * dx(domain=s.msh) + power * dx, upper=3.0),
        tv.Constraint(tv.Measurement.at(power, [0.9]), upper=2.0),
    ]
    problem = tv.TVProblem(heat, s.misfit, alpha=1e-3, bounds=(0, None), constraints=rows)
    result = solve(problem)
    spent = cases.integral(s.u * dx) + 2.4 * float(c.value) + cases.integral(power * dx)
    assert result.converged and spent == pytest.approx(3.0, rel=1e-10)
    assert power.x.array.max() == pytest.approx(2.0, rel=1e-10) and result.multipliers[0] > 0
    dense.assert_optimal(solve(problem, method="quasi-newton"), result.objective)


def test_a_coefficient_with_a_given_mean_and_its_critical_alpha():
    s = darcy(cases.crossed(6))
    problem = nonlinear_problem(s, alpha=1e-5, constraints=constraints(s, [(0.4, 0.4)]))
    result = solve(problem)
    assert result.converged and result.regions > 1
    assert_met(s, [(0.4, 0.4)])
    critical = tv.critical_alpha(problem)
    above, below = tv.alpha_path(problem, [1.001 * critical, 0.99 * critical])
    assert above.regions == 1 < below.regions
    with pytest.raises(tv.InputError, match="No constant meets the constraints"):
        tv.critical_alpha(nonlinear_problem(s, constraints=constraints(s, [(0, 1), (1, 1)])))


def test_a_constraint_that_only_the_bounds_themselves_meet():
    s = cases.poisson(cases.crossed(4))
    result = solve(cases.problem_of(s, bounds=(0, 0.3), constraints=constraints(s, [(1.2, INF)])))
    assert result.converged
    np.testing.assert_allclose(cases.everywhere(s.u), 0.3, rtol=1e-10)


@pytest.mark.parametrize(
    ("limits", "bounds", "words"),
    [
        ([(5, INF)], (0, 1), r"^constraints\[0\] cannot be met within the bounds"),
        (
            [(-INF, 1), (-9, 9), (1.5, 2)],
            (0, None),
            r"^constraints\[0\] and constraints\[2\] cannot",
        ),
        ([(2, 1)], None, r"constraints\[0\] cannot be met: its limits are crossed"),
        ([(np.nan, 1)], None, "NaN"),
    ],
)
def test_what_cannot_be_met_is_named_before_any_solve(limits, bounds, words):
    s = cases.poisson(cases.crossed(5))
    pde = cases.pde_of(s)
    with pytest.raises(tv.InputError, match=words):
        tv.TVProblem(pde, s.misfit, alpha=1, bounds=bounds, constraints=constraints(s, limits))
    assert not inside(pde).operators[0].num_solves


def test_what_is_refused():
    s = cases.poisson(cases.crossed(3))
    sums = tv.Measurement.integrals(moments(s)[:2])
    for rows, words in [
        ([tv.Constraint(sums, lower=1), tv.Constraint(sums[0] + sums[1], upper=1)],
         r"\[0\]\[0\] and constraints\[0\]\[1\] and constraints\[1\] cannot be met together\."),
        ([tv.Constraint(s.u * s.y * dx, upper=1)], "contains a state.*MeasurementMisfit"),
        ([tv.Constraint(tv.Measurement.at(s.y, [[0, 0]]), upper=1)], "contains a state"),
        ([tv.Constraint(s.u**2 * dx, upper=1)], "not linear.*add a multiple"),
        ([tv.Constraint(s.data * dx, upper=1)], "does not contain the control"),
        ([tv.Constraint(s.u, upper=1)], "must be a UFL functional"),
        ([tv.Constraint(sums, upper=[1, 2, 3])], "has shape"),
        ([s.u * dx], "list of Constraint"),
    ]:  # fmt: skip
        with pytest.raises(tv.InputError, match=words):
            cases.problem_of(s, constraints=rows)
    with pytest.raises(tv.InputError, match="needs lower, upper or both"):
        tv.Constraint(s.u * dx)
    with pytest.raises(tv.InputError, match="cannot take constraints"):
        solve(cases.problem_of(s, constraints=constraints(s, [(1, 2)])), method="one-cut")
