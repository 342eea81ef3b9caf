"""Data that follow the control or a state are refused, wherever they hide."""

import cases
import numpy as np
import pytest
import ufl
from cases import GHOSTS, WORLD, function, owned, pde_of, solve
from dolfinx import fem

import tv_dolfinx as tv


@pytest.fixture(params=GHOSTS)
def s(request):
    s = cases.poisson(cases.crossed(3, WORLD, request.param))
    s.z, s.pde, s.m = function(s.V), pde_of(s), s.w * s.v * ufl.dx
    s.both = [s.misfit, 0.5 * (s.z - s.data) ** 2 * ufl.dx]
    s.edge = fem.locate_dofs_topological(s.V, 1, cases.boundary_facets(s.msh))
    return s


def twin(f):
    """Another function on the same memory."""
    try:
        return fem.Function(f.function_space, x=f.x)
    except TypeError:
        pytest.skip("this DOLFINx cannot build a function on another's vector")


def heat(s, state, **options):
    arguments = {"state": state, "control": s.u, "dt": 0.1, "steps": 2, "bcs": s.bcs}
    return tv.TransientPDE(s.m, s.a, s.L, **arguments | options)


def refused(s, maps, words, misfit=None, **options):
    s.u.interpolate(lambda x: 2 + x[0])
    before = [owned(f) for f in (s.u, s.y, s.z)]
    with pytest.raises(tv.InputError, match=words):
        solve(tv.TVProblem(maps, misfit or s.both, alpha=1e-3, **options))
    for f, values in zip((s.u, s.y, s.z), before, strict=True):
        np.testing.assert_array_equal(owned(f), values)


@pytest.mark.parametrize("hide", [lambda f: f, twin])
def test_a_state_in_another_maps_forms(s, hide):
    y = hide(s.y)
    loaded = s.pde.experiment((s.u + y) * s.v * ufl.dx, state=s.z)
    refused(s, [s.pde, loaded], r"forward\[1\], L depends on the state of forward\[0\]")
    stiff = tv.LinearPDE(s.a + y * s.w * s.v * ufl.dx, s.L, state=s.z, control=s.u, bcs=s.bcs)
    refused(s, [stiff, s.pde], r"forward\[0\], the bilinear form .* state of forward\[1\]")
    refused(s, [s.pde, heat(s, s.z, initial=y)], "initial depends on the state")


def test_a_snapshot_that_the_misfit_does_not_observe(s):
    first = heat(s, s.y)
    second = s.pde.experiment((s.u + first.at(0.1)) * s.v * ufl.dx, state=s.z)
    refused(s, [first, second], "L depends on a snapshot")
    refused(s, first, "weight must not .* a snapshot", s.misfit, weight=1 + first.at(0.1) ** 2)
    refused(s, [first, s.pde.experiment(s.L, state=first.at(0.1))], "share their values")


def test_memory_shared_with_the_control_or_a_state(s):
    loaded = s.pde.experiment((s.u + twin(s.u)) * s.v * ufl.dx, state=s.z)
    refused(s, [s.pde, loaded], "L depends on the control")
    refused(s, s.pde, "weight must not .* the control", s.misfit, weight=twin(s.u))
    other = s.pde.experiment(s.L, state=twin(s.y))
    misfit = [s.misfit, 0.5 * (other.state - s.data) ** 2 * ufl.dx]
    refused(s, [s.pde, other], "share their values", misfit)


def test_dirichlet_data(s):
    free = tv.LinearPDE(s.a + s.m, s.L, state=s.y, control=s.u)
    second = s.pde.experiment(s.L, state=s.z, bcs=[fem.dirichletbc(s.y, s.edge)])
    refused(s, [free, second], r"forward\[1\], bcs depend on the state of forward\[0\]")


def test_a_state_may_hold_its_own_boundary_values(s):
    """A solve does not change them, so nothing is frozen."""
    s.bcs = [cases.dirichlet(s.V, lambda x: x[0])]
    expected = solve(cases.problem_of(s)).objective
    s.bcs = [fem.dirichletbc(s.y, s.edge)]
    assert solve(cases.problem_of(s)).objective == pytest.approx(expected, rel=1e-7)


def test_the_state_of_a_map_outside_the_problem_is_data(s):
    s.u.interpolate(cases.tower)
    results = []
    for data in (s.pde.solve().copy(), s.y):
        second = s.pde.experiment((s.u + data) * s.v * ufl.dx, state=s.z)
        results.append(solve(tv.TVProblem(second, s.both[1], alpha=1e-3)).objective)
    assert results[1] == pytest.approx(results[0], rel=1e-12)


@pytest.mark.parametrize("read", ["y", "z", "u", None])
def test_a_users_map_that_reads_a_function(s, read):
    class Users:
        control, state = s.u, s.z

        def apply(self, control):
            if read == "u":
                return s.pde.apply(control + owned(s.u))
            if read is None:  # Using a state as scratch space is no fault.
                s.z.x.array[: len(owned(s.z))] = s.pde.apply(control)
                return owned(s.z)
            return s.pde.apply(control) + owned(getattr(s, read))

        def adjoint(self, load):
            return s.pde.adjoint(load)

    if read:
        refused(s, [s.pde, Users()], r"results of forward\[1\] depend on")
    else:
        both = solve(tv.TVProblem([s.pde, Users()], s.both, alpha=2e-3))
        one = solve(tv.TVProblem(s.pde, s.misfit, alpha=1e-3))
        assert both.objective == pytest.approx(2 * one.objective, rel=1e-7)
