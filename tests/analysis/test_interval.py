"""The range of a quantity, against a conic solver that optimises it over the level set of J."""

from types import SimpleNamespace

import cases
import clarabel
import dense
import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from cases import constant, everywhere, function, serially, solve
from ufl import dx

import tv_dolfinx as tv

POINTS = np.mgrid[-0.8:0.8:5j, -0.8:0.8:5j].reshape(2, -1).T + np.array([0.013, 0.027])
STD = 0.004


def source(comm=cases.WORLD, unit=1.0):
    """A source from 25 sensors. The function ``data`` is the indicator of the true one."""
    s = cases.poisson(cases.crossed(4, comm))
    s.L = constant(s.msh, 1 / unit) * s.u * s.v * dx
    s.pde = cases.pde_of(s)
    s.u.x.array[:] = unit * s.data.x.array
    s.pde.solve()
    s.sensors = tv.Measurement.at(s.y, POINTS)
    s.readings = s.sensors.sample() + np.random.default_rng(0).normal(0, STD, len(POINTS))
    s.misfit, s.alpha = tv.MeasurementMisfit(s.sensors, s.readings, std=STD), 3 / unit
    s.mass = s.data * s.u * dx
    return s


def problem_of(s, **options):
    return tv.TVProblem(s.pde, s.misfit, **{"alpha": s.alpha, **options})


@pytest.fixture(scope="module")
def arrays():
    def build(comm):
        s, columns = source(comm), []
        for values in np.eye(len(s.u.x.array)):
            s.u.x.array[:] = values
            s.pde.solve()
            columns.append(s.sensors.sample() / STD)
        row, volumes = (dense.vector(ufl.derivative(form, s.u)) for form in (s.mass, s.u * dx))
        D = s.alpha * dense.jump_matrix(s.U)
        return SimpleNamespace(
            K=np.transpose(columns), d=s.readings / STD, D=D, row=row, volumes=volumes
        )

    return serially(build)


def conic_range(a, level, bounds=(None, None), budget=None):
    """The least and the greatest mass, over u, the sizes of its jumps and its misfit f."""
    (m, n), count = a.D.shape, len(a.d)
    of_u, of_jumps, of_f = np.split(np.eye(n + m + 1), [n, n + m])
    rows = [a.D @ of_u - of_jumps, -a.D @ of_u - of_jumps, of_jumps.sum(axis=0) + of_f]
    right = [np.zeros(2 * m), [level]]
    for sign, matrix, limit in [
        (-1, of_u, bounds[0]),
        (1, of_u, bounds[1]),
        (1, a.volumes[None] @ of_u, budget),
    ]:
        if limit is not None:
            rows.append(sign * matrix)
            right.append(np.full(len(matrix), sign * limit))
    cones = [clarabel.NonnegativeConeT(sum(map(len, right))), clarabel.SecondOrderConeT(count + 2)]
    # The square of the residual is at most 2 f = (f + 1/2)^2 - (f - 1/2)^2.
    A = sp.csc_matrix(np.vstack([*rows, -of_f, -of_f, a.K @ of_u]))
    b, ends = np.concatenate([*right, [0.5, -0.5], a.d]), []
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    for sign in (1, -1):
        P = sp.csc_matrix((n + m + 1, n + m + 1))
        found = clarabel.DefaultSolver(P, sign * a.row @ of_u, A, b, cones, settings).solve()
        assert found.status == clarabel.SolverStatus.Solved
        ends.append(sign * found.obj_val)
    return ends


def assert_encloses(found, least, most):
    assert found.proven and found.runs <= 8
    assert found.lower <= least + 1e-7 and most - 1e-7 <= found.upper
    assert found.upper - found.lower <= 1.05 * (most - least)


@pytest.mark.parametrize("rise", [None, 0.01, 300.0])
@pytest.mark.parametrize(
    ("bounds", "budget"), [((None, None), None), ((0, 1.02), None), ((0, None), 1.0)]
)
def test_the_range_of_a_conic_solver(arrays, bounds, budget, rise):
    s = source()
    constraints = budget and tv.Constraint(s.u * dx, upper=budget)
    problem = problem_of(s, bounds=bounds, constraints=constraints)
    result = solve(problem)
    found = tv.interval(problem, result, s.mass, rise=rise)
    assert found.rise == (rise or result.regions / 2)
    assert found.estimate == pytest.approx(cases.integral(s.mass), rel=1e-12)
    level = result.objective + found.rise
    assert_encloses(found, *conic_range(arrays, level, bounds, budget))
    for end, control in zip((found.lower, found.upper), found.controls, strict=True):
        s.u.x.array[:] = control.x.array
        s.pde.solve()
        misfit = np.sum((s.sensors.sample() - s.readings) ** 2) / (2 * STD**2)
        assert misfit + s.alpha * tv.total_variation(s.u) <= level * (1 + 1e-10)
        assert abs(cases.integral(s.mass) - end) <= 0.04 * (found.upper - found.lower)


@pytest.mark.filterwarnings("ignore::tv_dolfinx.ConvergenceWarning")
@pytest.mark.parametrize("options", [{"rtol": 0.2}, {"max_it": 1}, {"max_it": 0}])
def test_a_loose_result_sets_the_level(arrays, options):
    s = source()
    result = solve(problem := problem_of(s), **options)
    problem.alpha = 100.0
    found = tv.interval(problem, result, s.mass, rise=2.0)
    assert_encloses(found, *conic_range(arrays, result.objective + 2))
    assert problem.alpha == 100.0


def test_runs_that_are_cut_short_warn_and_still_enclose(arrays):
    s = source()
    result = solve(problem := problem_of(s))
    with pytest.warns(tv.ConvergenceWarning, match="max_it"):
        found = tv.interval(problem, result, s.mass, rise=5.0, max_it=0)
    least, most = conic_range(arrays, result.objective + 5)
    assert found.lower <= least and most <= found.upper


def test_ends_at_the_bounds_and_at_a_constraint():
    s = source()
    limit = tv.Constraint(s.mass, lower=0.9)
    result = solve(problem := problem_of(s, bounds=(0, 1.1), constraints=[limit]))
    found = tv.interval(problem, result, s.mass, rise=1e5)
    assert (found.lower, found.upper) == pytest.approx((0.9, 1.1), rel=1e-12)
    result = solve(problem := problem_of(s, constraints=[tv.Constraint(s.mass, lower=1, upper=1)]))
    found = tv.interval(problem, result, s.mass)
    assert (found.lower, found.upper, found.runs) == pytest.approx((1, 1, 0), rel=1e-9)


@pytest.mark.parametrize(("unit", "factor", "offset"), [(1e-9, 1e3, 0.0), (1e8, -1e-12, 7.0)])
def test_units_and_offsets(arrays, unit, factor, offset):
    s = source(unit=unit)
    result = solve(problem := problem_of(s, bounds=(0, 1.02 * unit)))
    quantity = constant(s.msh, factor) * s.mass + constant(s.msh, offset) * s.data * dx
    found = tv.interval(problem, result, quantity, rise=3.0)
    lower, upper = sorted((np.array([found.lower, found.upper]) - offset) / (factor * unit))
    found = SimpleNamespace(lower=lower, upper=upper, proven=found.proven, runs=found.runs)
    assert_encloses(found, *conic_range(arrays, result.objective + 3, (0, 1.02)))


def test_each_entry_of_a_measurement_and_a_part_that_no_datum_sees():
    u = function(tv.control_space(cases.two_squares(2)))
    places = tv.Measurement.at(u, [[0.3, 0.1], [3.3, 0.1]])
    misfit = tv.MeasurementMisfit(places[:1], [2.0], std=0.5)
    result = solve(problem := tv.TVProblem(tv.Identity(u), misfit, alpha=1.0))
    found = tv.interval(problem, result, places, rise=2.0)
    assert 0.95 <= found.lower[0] <= 1 + 1e-9 and 3 - 1e-9 <= found.upper[0] <= 3.05
    assert (found.lower[1], found.upper[1]) == (-np.inf, np.inf)
    assert [len(side) for side in found.controls] == [2, 2]


@pytest.mark.parametrize("least", [None, 0.0])
def test_a_constant_that_the_pde_sees_only_by_rounding(least):
    s = source()
    pde = tv.LinearPDE(s.a, s.u * s.v.dx(0) * dx, state=s.y, control=s.u, bcs=s.bcs)
    result = solve(problem := tv.TVProblem(pde, s.misfit, alpha=s.alpha, bounds=(least, None)))
    found = tv.interval(problem, result, s.mass)
    assert found.upper == np.inf and (found.lower == -np.inf if least is None else found.lower >= 0)
    assert found.runs <= 8


def test_an_unknown_number_beside_a_field():
    s = source()
    gain = constant(s.msh, 0.0)
    pde = tv.LinearPDE(s.a, (s.u + gain) * s.v * dx, state=s.y, control=[s.u, gain], bcs=s.bcs)
    problem = tv.TVProblem(pde, s.misfit, alpha=s.alpha, bounds=[(0, None), None])
    result = solve(problem)
    before = float(gain.value)
    # The field can make up for any fall of the number, but not for a rise.
    found = tv.interval(problem, result, gain * s.data * dx, rise=2.0)
    assert found.lower == -np.inf and float(gain.value) == before
    raised = tv.TVProblem(pde, s.misfit, alpha=s.alpha, bounds=[(0, None), (found.upper, None)])
    assert 2 <= solve(raised).objective - result.objective <= 2.2


def test_a_functional_is_searched_but_not_proven():
    u = function(tv.control_space(cases.crossed(2)))

    def fun(values):
        misfit = cases.WORLD.allreduce(np.sum((np.exp(values) - 1) ** 2) / 2)
        return misfit, (np.exp(values) - 1) * np.exp(values)

    u.x.array[:] = 0.3
    result = solve(problem := tv.TVProblem(tv.Objective(fun, control=u), alpha=100.0))
    with pytest.raises(tv.InputError, match=r"units of its noise.*functional"):
        tv.interval(problem, result, u * dx)
    # The control stays constant in its 16 cells, on an area of 4.
    found = tv.interval(problem, result, u * dx, rise=2.0)
    assert not found.proven
    assert (found.lower, found.upper) == pytest.approx(4 * np.log([0.5, 1.5]), rel=0.04)


def test_nothing_is_changed_even_by_an_error():
    s = source()
    solver = tv.FCGCG(problem := problem_of(s), progress=False)
    result = solver.solve()
    s.u.x.array[:], s.y.x.array[:] = 5.0, 6.0
    tv.interval(problem, result, s.mass)
    with pytest.raises(tv.CallbackError):
        tv.interval(problem, result, s.mass, callback=lambda row: 1 / 0)
    assert (everywhere(s.u) == 5).all() and (everywhere(s.y) == 6).all()
    again = solver.solve()
    assert again.iterations == 0 and again.objective == pytest.approx(result.objective, rel=1e-12)


def test_refusals():
    s = source()
    result = solve(problem := problem_of(s))
    for other, quantity, rise, words in [
        (problem, s.u * s.u * dx, None, "quantity is not linear"),
        (problem, s.y * dx, None, "quantity contains a state"),
        (problem, s.u, None, "quantity"),
        (problem, s.mass, -1.0, "rise must"),
        (problem_of(s, values=[0, 1]), s.mass, 1.0, "values"),
        (problem_of(s, bounds=(0.5, None)), s.mass, 1.0, "does not meet the bounds"),
        (tv.TVProblem(s.pde, 2 * s.misfit, alpha=1.0), s.mass, None, "noise.*multiplied by 2"),
        (tv.TVProblem(s.pde, 2 * s.misfit, alpha=1.0), s.mass, 1.0, "other data"),
    ]:
        with pytest.raises(tv.InputError, match=words):
            tv.interval(other, result, quantity, rise=rise)
    bare = tv.TVProblem(s.pde, tv.MeasurementMisfit(s.sensors, s.readings), alpha=1e-4)
    with pytest.raises(tv.InputError, match=r"units of its noise.*no std"):
        tv.interval(bare, solve(bare), s.mass)


def test_a_sharpened_result_sets_the_level(arrays):
    s = source()
    sharp = tv.sharpen(problem := problem_of(s), solve(problem))
    found = tv.interval(problem, sharp, s.mass)
    assert_encloses(found, *conic_range(arrays, sharp.objective + sharp.regions / 2))
