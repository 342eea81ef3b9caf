"""A tape is treated as pyadjoint's ``minimize`` treats it, so the rest of a script goes on."""

import functools
from types import SimpleNamespace

import cases
import numpy as np
import pytest
import tapes
import ufl
from cases import solve
from scipy.optimize import brentq

import tv_dolfinx as tv

try:
    import dolfinx_adjoint as adjoint
    import pyadjoint
except ImportError as error:
    pytest.skip(f"dolfinx-adjoint cannot be imported: {error}", allow_module_level=True)

ALPHA = 0.05
CRITICAL = 0.5


@functools.cache
def space():
    return tv.control_space(cases.crossed(2))


def function(values=0.0, name=None):
    made = adjoint.Function(space(), name=name)
    made.x.array[:] = values
    return made


def step(low=0.0, high=1.0):
    """The values of a step across the middle of the square."""
    return cases.function(space(), lambda x: np.where(x[0] > 0, high, low)).x.array.copy()


def denoised(alpha=ALPHA):
    """Each half has the area 2, and the jump the length 2, so each level moves by alpha."""
    return step(alpha, 1 - alpha)


def distance(u, data):
    return adjoint.assemble_scalar(0.5 * (u - data) ** 2 * ufl.dx)


def denoising(**keywords):
    tapes.start()
    u = function(name="source")
    J = distance(u, function(step()))
    return u, pyadjoint.ReducedFunctional(J, pyadjoint.Control(u), **keywords)


def assert_values(found, right):
    np.testing.assert_allclose(found.x.array, right, atol=1e-6)


def assert_tape_is_at(reduced, values):
    """Without a new evaluation, the tape has this control, and its derivative there."""
    assert_values(reduced.controls[0].tape_value(), values)
    owned = space().dofmap.index_map.size_local
    areas = 4 / 16
    right = areas * (values - step())
    np.testing.assert_allclose(reduced.derivative().x.array[:owned], right[:owned], atol=1e-6)


@pytest.mark.parametrize("annotating", [True, False])
def test_the_result_can_be_evaluated_and_recorded(annotating):
    u, reduced = denoising()
    blocks = len(reduced.tape.get_blocks())
    if not annotating:
        pyadjoint.pause_annotation()
    result = solve(tv.TVProblem(reduced, alpha=ALPHA))
    assert pyadjoint.annotate_tape() == annotating and len(reduced.tape.get_blocks()) == blocks
    assert result.control is not u and result.control.name == "source"
    assert_tape_is_at(reduced, denoised())
    assert reduced(result.control) == pytest.approx(result.misfit, rel=1e-12)

    tapes.start()
    J = distance(result.control, function(step()))
    assert_tape_is_at(pyadjoint.ReducedFunctional(J, pyadjoint.Control(result.control)), denoised())


def test_the_callbacks_may_keep_what_they_are_given():
    before, after, slopes = [], [], []
    _, reduced = denoising(
        eval_cb_pre=lambda at: before.append((at, at.x.array.copy())),
        eval_cb_post=lambda value, at: after.append((at, at.x.array.copy())),
        derivative_cb_post=lambda value, found, at: (
            slopes.extend((f, f.x.array.copy()) for f in (*found, *at)) or found
        ),
    )
    solve(tv.TVProblem(reduced, alpha=ALPHA))
    for kept in (before, after, slopes):
        assert len(kept) > 2 and all(np.array_equal(f.x.array, values) for f, values in kept)


@pytest.mark.parametrize("max_it", [0, 50])
@pytest.mark.filterwarnings("ignore::tv_dolfinx.ConvergenceWarning")
def test_a_callback_of_the_solver_may_evaluate_the_functional(max_it):
    u, reduced = denoising()
    seen = []

    def callback(row):
        seen.append(reduced(u) - row.misfit)
        reduced(function(7.0))

    result = solve(tv.TVProblem(reduced, alpha=ALPHA), callback=callback, max_it=max_it)
    assert np.abs(seen).max() < 1e-12
    assert_tape_is_at(reduced, denoised() if max_it else 0 * step())
    assert_values(result.control, u.x.array)


def test_the_scale_multiplies_the_functional():
    _, reduced = denoising(scale=4.0)
    result = solve(tv.TVProblem(reduced, alpha=ALPHA))
    assert_values(result.control, denoised(ALPHA / 4))
    assert reduced(result.control) == pytest.approx(result.misfit, rel=1e-12)


def test_the_searches_for_alpha_leave_the_tape_where_they_leave_the_control():
    u, reduced = denoising()
    problem = tv.TVProblem(reduced, alpha=ALPHA)
    assert tv.critical_alpha(problem) == pytest.approx(CRITICAL, rel=1e-6)
    assert_values(u, 0.0)
    assert_tape_is_at(reduced, 0 * step())

    curve = tv.l_curve(problem, [0.4, 0.2, 0.1, 0.05])
    assert_tape_is_at(reduced, denoised(curve.corner.alpha))
    for result in curve.results:
        assert reduced(result.control) == pytest.approx(2 * result.alpha**2, rel=1e-6)


def test_an_error_leaves_the_tape_as_it_was():
    u, reduced = denoising()
    with pytest.raises(tv.CallbackError):
        solve(tv.TVProblem(reduced, alpha=ALPHA), callback=lambda row: 0 / (1 - row.iteration))
    assert_values(u, 0.0)
    assert_tape_is_at(reduced, 0 * step())


def test_a_functional_of_arrays_is_solved_unless_it_has_its_own_value():
    from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

    class Doubled(ReducedFunctionalNumPy):
        def __call__(self, values):
            return 2 * super().__call__(values)

    _, reduced = denoising()
    result = solve(tv.TVProblem(ReducedFunctionalNumPy(reduced), alpha=ALPHA))
    assert_values(result.control, denoised())
    with pytest.raises(tv.InputError, match=r"Doubled is a ReducedFunctionalNumPy.*Objective"):
        tv.TVProblem(Doubled(reduced), alpha=ALPHA)


def test_a_list_of_one_control_stays_a_list():
    u, single = denoising()
    reduced = pyadjoint.ReducedFunctional(single.functional, [pyadjoint.Control(u)])
    result = solve(tv.TVProblem(reduced, alpha=[ALPHA]))
    assert_values(result.control[0], denoised())
    assert reduced(result.control) == pytest.approx(result.misfit, rel=1e-12)


def test_a_control_that_the_script_overwrites_starts_from_its_value_on_the_tape():
    tapes.start()
    u = function(0.25)
    control = pyadjoint.Control(u)
    J = distance(u, function(step()))
    adjoint.assign(function(9.0), u)
    result = solve(tv.TVProblem(pyadjoint.ReducedFunctional(J, control), alpha=ALPHA))
    assert result.history[0].misfit == pytest.approx(0.25**2 + 0.75**2)
    assert_values(u, denoised())


def four_controls(components):
    """A factor, two functions that are each drawn to their data, and the data of the first."""
    tapes.start()
    factor, u, data, f = pyadjoint.AdjFloat(2.0), function(), function(step()), function()
    controls = [pyadjoint.Control(own) for own in (factor, u, data, f)]
    J = factor * distance(u, data) + distance(f, function(3 * step()))
    return pyadjoint.ReducedFunctional(J, controls, derivative_components=components)


def test_controls_outside_the_derivative_components_keep_their_values_on_the_tape():
    reduced = four_controls((1, 3))
    solver = tv.FCGCG(tv.TVProblem(reduced, alpha=[0.1, 0.2]), progress=False)
    result = solver.solve()
    factor, u, data, f = result.control
    assert result.converged and factor == 2.0
    assert result.tv == pytest.approx(2 * 0.9 + 2 * 2 * 2.6, rel=1e-6)
    for found, right in [(u, denoised(0.05)), (data, step()), (f, step(0.2, 2.8))]:
        assert_values(found, right)
    assert reduced(result.control) == pytest.approx(result.misfit, rel=1e-12)

    reduced([pyadjoint.AdjFloat(1.0), u, data, f])
    assert_values(solver.solve(start=result.control).control[1], denoised(0.1))


@pytest.mark.parametrize("components", [(3, 1), (1, 1), (-1,), (4,)])
def test_components_that_pyadjoint_would_mix_up_are_refused(components):
    with pytest.raises(tv.InputError, match=r"derivative_components.*rising order"):
        tv.TVProblem(four_controls(components), alpha=ALPHA)


def test_an_exact_fit_is_not_taken_for_a_wrong_gradient():
    """There the difference quotients are rounding, and two of them may agree by chance."""
    u = cases.function(space(), lambda x: 0 * x[0])
    comm = u.function_space.mesh.comm
    for level in np.random.default_rng(0).uniform(0.1, 1.0, 40):
        u.x.array[:] = level
        objective = tv.Objective(
            lambda v, level=level: (comm.allreduce(np.sum((v - level) ** 2)), 2 * (v - level)),
            control=u,
        )
        assert solve(tv.TVProblem(objective, alpha=ALPHA)).objective == 0


@pytest.mark.parametrize("cause", ["paused", "overwritten", "cleared", "one of two"])
def test_a_control_that_the_functional_does_not_depend_on_is_refused(cause):
    tapes.start()
    u, y = function(), function()
    adjoint.assign(u, y, annotate=cause != "paused")
    J = distance(y, function(step()))
    if cause == "overwritten":
        adjoint.assign(y, u)
    controls, name = pyadjoint.Control(u), "its control"
    if cause == "one of two":
        controls, name = [controls, pyadjoint.Control(function())], r"control\[1\]"
    reduced = pyadjoint.ReducedFunctional(J, controls)
    if cause == "cleared":
        reduced.tape.clear_tape()
    with pytest.raises(tv.InputError, match=f"does not depend on {name}"):
        tv.TVProblem(reduced, alpha=ALPHA)


def exponential(options, loads=(1.0,), schedule=None, on_disk=False):
    """In each cell exp(y) = 1 + load * u, which has no solution for a load of 1 and u <= -1.

    One problem is solved for each load. The first state is drawn to a step from -3 to 0.
    """
    tapes.start()
    tape = pyadjoint.get_working_tape()
    if on_disk:
        adjoint.enable_disk_checkpointing()
    if schedule is not None:
        tape.enable_checkpointing(schedule)
    u, y, load, v = function(), function(), function(), ufl.TestFunction(space())
    state = adjoint.NonlinearProblem(
        (ufl.exp(y) - 1 - load * u) * v * ufl.dx,
        u=y,
        petsc_options=tapes.LU | {"snes_rtol": 1e-12} | options,
        adjoint_petsc_options=tapes.LU,
    )
    for number, size in tape.timestepper(enumerate(loads)):
        adjoint.assign(function(size), load)
        state.solve()
        if number == 0:
            J = distance(y, function(step(-3.0, 0.0)))
        else:
            J += 0.0 * distance(y, function())
    reduced = pyadjoint.ReducedFunctional(J, pyadjoint.Control(u))
    return SimpleNamespace(u=u, y=y, state=state, reduced=reduced)


def exponential_minimum():
    """The values of the two halves solve one equation each."""
    low = brentq(lambda u: (np.log1p(u) + 3) / (1 + u) - ALPHA, -0.999, 0.0, xtol=1e-14)
    high = brentq(lambda u: np.log1p(u) / (1 + u) + ALPHA, -0.5, 0.0, xtol=1e-14)
    return step(low, high)


@pytest.mark.cases_on_ranks(1)
@pytest.mark.parametrize(
    ("options", "loads"),
    [
        ({}, (1.0,)),
        ({"snes_error_if_not_converged": True, "ksp_error_if_not_converged": True}, (1.0,)),
        ({"snes_max_it": 5}, (1.0,)),
        ({"snes_rtol": 1e-30, "snes_stol": 0.0, "snes_max_it": 12}, (1.0,)),
        ({"snes_max_it": 5}, (1.0, 0.0)),
    ],
    ids=["diverges", "raises", "stops early", "is asked too much", "fails in the first step"],
)
def test_a_snes_that_fails_only_shortens_the_step(options, loads):
    s = exponential(options, loads=loads)
    errors = []

    def compare(value, at):
        right = 0.125 * (np.log1p(at.x.array) - step(-3.0, 0.0)) ** 2
        owned = space().dofmap.index_map.size_local
        errors.append(value / at.function_space.mesh.comm.allreduce(right[:owned].sum()) - 1)

    s.reduced.eval_cb_post = compare
    result = solve(tv.TVProblem(s.reduced, alpha=ALPHA), rtol=1e-6)
    assert result.converged and np.abs(errors).max() < 1e-6
    np.testing.assert_allclose(s.u.x.array, exponential_minimum(), atol=1e-5)
    assert_values(s.y, np.log1p(loads[-1] * s.u.x.array))
    assert s.state.solver.getKSP().getPC().getFactorSolverType() == "mumps"
    assert s.state.solver.getErrorIfNotConverged() == ("snes_error_if_not_converged" in options)
    assert s.reduced(s.u) == pytest.approx(result.misfit, rel=1e-8)


@pytest.mark.serial
@pytest.mark.parametrize("on_disk", [False, True])
def test_a_schedule_of_checkpoints_changes_nothing(on_disk):
    """Each solve then starts from the last one's state, which at the start is zero to rounding."""
    schedules = pytest.importorskip("checkpoint_schedules")
    schedule = schedules.SingleDiskStorageSchedule() if on_disk else schedules.Revolve(3, 2)
    s = exponential({"snes_max_it": 8}, (1.0, 1.0, 0.0), schedule, on_disk)
    s.reduced(function(-0.5))
    assert solve(tv.TVProblem(s.reduced, alpha=ALPHA), rtol=1e-6).converged
    np.testing.assert_allclose(s.u.x.array, exponential_minimum(), atol=1e-5)


def test_a_start_without_a_state_names_the_solver_and_leaves_the_tape_usable():
    s = exponential({})
    s.u.x.array[:] = -2.0
    with pytest.raises(tv.SolverError, match=r"starts from.*SNES ended with DIVERGED"):
        solve(tv.TVProblem(s.reduced, alpha=ALPHA))
    assert s.reduced(function()) == pytest.approx(9.0)


def projection(**options):
    """The state is the control, by way of a solve with the mass matrix."""
    tapes.start()
    u, y = function(1.0), function()
    w, v = ufl.TrialFunction(space()), ufl.TestFunction(space())
    options = {"petsc_options": tapes.LU, "adjoint_petsc_options": tapes.LU} | options
    state = adjoint.LinearProblem(w * v * ufl.dx, u * v * ufl.dx, u=y, **options)
    state.solve()
    reduced = pyadjoint.ReducedFunctional(distance(y, function(step())), pyadjoint.Control(u))
    return SimpleNamespace(state=state, problem=tv.TVProblem(reduced, alpha=ALPHA))


@pytest.mark.parametrize("keyword", ["petsc_options", "adjoint_petsc_options"])
def test_a_ksp_that_does_not_converge_is_named(keyword):
    s = projection(**{keyword: {"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 2}})
    with pytest.raises(tv.SolverError, match=f"KSP ended with DIVERGED.* its {keyword}"):
        solve(s.problem)


def test_a_ksp_that_misses_a_tolerance_below_rounding_has_solved_its_equation():
    """Each iteration leaves a quarter of the residual."""
    options = {"ksp_type": "richardson", "ksp_richardson_scale": 3.0, "pc_type": "none"}
    s = projection(petsc_options=options | {"ksp_rtol": 1e-30, "ksp_max_it": 22})
    assert_values(solve(s.problem).control, denoised())
    assert s.state.solver.getConvergedReason() < 0
