"""What `TransientPDE` takes as data, and what its snapshots hold, against closed forms."""

from types import SimpleNamespace

import cases
import numpy as np
import pytest
import ufl
from cases import compat, constant, crossed, everywhere, function, owned, solve, space
from ufl import dx, grad, inner

import tv_dolfinx as tv


@pytest.fixture
def s():
    """An insulated plate, whose temperature rises at the rate ``gain * u`` if that is uniform."""
    s = cases.poisson(crossed(3))
    s.m, s.gain, s.nothing = s.w * s.v * dx, constant(s.msh, 1.0), 0 * s.v * dx(domain=s.msh)
    s.L = s.gain * s.u * s.v * dx
    s.u.x.array[:] = 4.0
    return s


def plate(s, **options):
    return tv.TransientPDE(s.m, s.a, s.L, state=s.y, control=s.u, dt=0.25, steps=8, **options)


def holds(f, value):
    return everywhere(f) == pytest.approx(value, rel=1e-7, abs=1e-12)


def test_a_snapshot_before_any_solve_follows_the_control_and_the_data(s):
    heat = plate(s, initial=1.0)
    assert all(holds(heat.at(t), 1 + 4 * t) for t in (0.5, 1.5, 0.25, 0.0, 2.0))
    s.u.x.array[:] = 2.0
    assert holds(heat.at(2.0), 5.0) and holds(heat.at(0.5), 2.0)
    s.gain.value = 3.0
    assert holds(heat.at(0.5), 4.0)
    s.u.x.array[:] = np.nan
    assert np.isnan(everywhere(heat.at(0.5))).all()


def test_a_late_snapshot_belongs_to_the_last_solve(s):
    t = constant(s.msh, 0.0)
    s.L += 2 * t * s.v * dx
    heat = plate(s, theta=0.5, time=t)
    early = heat.at(0.5)
    heat.solve()
    s.u.x.array[:], s.gain.value = -1.0, 2.0
    assert all(holds(heat.at(t), 4 * t + t**2) for t in (1.0, 1.75, 0.75, 0.5, 2.0))
    heat.solve()
    assert heat.at(0.5) is early and holds(early, -0.75) and holds(heat.at(1.5), -0.75)


def test_snapshots_during_and_after_a_run(s):
    heat, seen = plate(s), []
    problem = tv.TVProblem(heat, ((s.y - 5) ** 2 + (s.y - 7) ** 2) * dx, alpha=1e-2)
    solve(problem, callback=lambda _: seen.append(holds(heat.at(0.5), everywhere(s.y) / 4)))
    assert seen and all(seen)
    s.u.x.array[:] = 0.0
    assert holds(heat.at(1.0), 3.0) and holds(heat.at(0.5), 1.5)
    with pytest.raises(tv.CallbackError):
        solve(tv.TVProblem(heat, (s.y + 1) ** 2 * dx, alpha=1e-2), callback=lambda _: 1 / 0)
    assert holds(heat.at(1.5), 4.5)


def test_a_snapshot_after_a_run_through_a_users_map(s):
    heat = plate(s)
    heat.solve()
    wrapper = SimpleNamespace(state=s.y, control=s.u, apply=heat.apply, adjoint=heat.adjoint)
    solve(tv.TVProblem(wrapper, ((s.y - 5) ** 2 + (s.y - 7) ** 2) * dx, alpha=1e-2))
    assert holds(heat.at(1.0), 3.0)


def test_a_profile_counts_whatever_its_truth_value(s):
    class Schedule(list):
        def __call__(self, t):
            return 0.5 + sum(self)

    assert holds(plate(s, profile=Schedule()).solve(), 4.0)
    for wrong in (0, 2.0, np.ones(9)):
        with pytest.raises(tv.InputError, match="profile must be a function"):
            plate(s, profile=wrong)


def test_forms_may_be_zero(s):
    for zero in (0, 0.0, 0 * s.u, s.nothing):
        assert holds(plate(s, initial=zero).solve(), 8.0)
    s.a = 0 * s.a
    s.u.interpolate(lambda x: 3 + 0 * x[0])
    assert holds(plate(s).solve(), 6.0)
    s.L = s.nothing
    assert holds(plate(s, initial=s.u).solve(), 3.0)
    s.m = 0 * s.m
    with pytest.raises(tv.InputError, match="m is zero"):
        plate(s, initial=s.u)


def test_an_initial_zero_is_projected_like_any_other_number(s):
    def final(level):
        wall = cases.dirichlet(s.V, lambda x: level + 1 + x[0])
        return everywhere(plate(s, initial=level, bcs=[wall]).at(0.25)) - level

    assert final(0.0) == pytest.approx(final(20.0), abs=1e-12)


def test_initial_values_as_python_functions_and_arrays(s):
    def slope(x):
        return 2 - x[0] + 3 * x[1]

    expected = function(s.V, slope)
    for initial in (slope, owned(expected)):
        assert holds(plate(s, initial=initial).at(0), everywhere(expected))
    assert holds(plate(s, initial=lambda x: 7).solve(), 15.0)
    for wrong in (lambda x: x, lambda x: 1j * x[0], lambda: 0, np.ones(999), "warm", 1j, [1.0]):
        with pytest.raises(tv.InputError, match="initial"):
            plate(s, initial=wrong)


@pytest.mark.parametrize("theta", [1.0, 0.5])
@pytest.mark.parametrize("blocked", [False, True])
def test_an_enclosed_flow_takes_a_null_space(blocked, theta):
    """A uniform force is the pressure's gradient; the fluid stays at rest."""
    if blocked and not compat.HAS_BLOCKS:
        pytest.skip("a list of states needs DOLFINx 0.9 or later")
    msh = crossed(2)
    u, x = function(tv.control_space(msh), lambda x: 3 + 0 * x[0]), ufl.SpatialCoordinate(msh)
    if blocked:
        V, Q = space(msh, "Lagrange", 2, (2,)), space(msh, "Lagrange", 1)
        W, state = ufl.MixedFunctionSpace(V, Q), [function(V), function(Q)]
        null, bc = [function(V), function(Q, lambda x: 1 + 0 * x[0])], cases.dirichlet(V)
        initial, (y, p) = [lambda x: 0 * x[:2], 0.0], state
    else:
        W = cases.mixed_space(msh, (2, True), (1, False))
        state, null, V = function(W), function(W), W.sub(0).collapse()[0]
        null.sub(1).interpolate(lambda x: 1 + 0 * x[0])
        dofs = cases.fem.locate_dofs_topological((W.sub(0), V), 1, cases.boundary_facets(msh))
        bc = cases.fem.dirichletbc(function(V), dofs, W.sub(0))
        initial, (y, p) = 0.0, ufl.split(state)
    (w, r), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(w), grad(v)) - r * ufl.div(v) - q * ufl.div(w)) * dx
    flow = tv.TransientPDE(
        inner(w, v) * dx, a, u * v[1] * dx, state=state, control=u, bcs=[bc], nullspace=[null],
        dt=0.1, steps=3, theta=theta, initial=initial,
    )  # fmt: skip
    flow.solve()
    assert cases.integral((inner(y, y) + (p - 3 * x[1] / theta) ** 2) * dx) < 1e-22
    assert tv.check_forward(flow)


def test_the_null_space_of_a_alone_is_explained(s):
    with pytest.raises(tv.InputError, match="neither m nor a"):
        plate(s, nullspace=[function(s.V, lambda x: 1 + 0 * x[0])])
