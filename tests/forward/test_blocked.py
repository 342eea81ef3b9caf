"""Blocked forms, against mixed elements, a conic solver and closed forms."""

from types import SimpleNamespace

import cases
import dense
import numpy as np
import pytest
import ufl
from cases import (
    GHOSTS,
    compat,
    crossed,
    everywhere,
    fem,
    function,
    needs_blocks,
    needs_reals,
    space,
)
from pdes import electrodes, reals, unknowns
from ufl import div, dx, grad, inner

import tv_dolfinx as tv

pytestmark = pytest.mark.versions


def on_mixed_element(msh, *parts):
    W = cases.mixed_space(msh, *parts)
    s = SimpleNamespace(msh=msh, W=W, state=function(W), u=function(tv.control_space(msh)))
    s.w, s.v, s.y = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.split(s.state)
    return s


def condition_on_part(W, index, values=None, **where):
    V = W.sub(index).collapse()[0]
    facets = cases.boundary_facets(W.mesh, **where)
    dofs = fem.locate_dofs_topological((W.sub(index), V), 1, facets)
    return fem.dirichletbc(function(V, values), dofs, W.sub(index))


def assert_same_optimum(result, other):
    assert other.converged and other.regions > 1
    dense.assert_optimal(result, other.objective)


def lid(x):
    return np.stack([(1 - x[0] ** 2) * (x[1] > 0.99), 0 * x[0]])


def stokes(s):
    (w, r), (v, q), (velocity, pressure) = s.w, s.v, s.y
    s.a = (inner(grad(w), grad(v)) - r * div(v) - q * div(w)) * dx
    s.L = s.u * v[1] * dx
    s.misfit = (inner(velocity, velocity) + 0.01 * pressure**2) * dx
    return s


@needs_blocks
@pytest.mark.parametrize(("ghosts", "as_lists"), [(GHOSTS[0], False), (GHOSTS[1], True)])
def test_stokes_reaches_the_optimum_on_a_mixed_element(ghosts, as_lists):
    msh = crossed(3, ghost_mode=ghosts)
    m = stokes(on_mixed_element(msh, (2, True), (1, False)))
    null = function(m.W)
    null.sub(1).interpolate(lambda x: 1 + 0 * x[0])
    bcs = [condition_on_part(m.W, 0, lid)]
    mixed = tv.LinearPDE(m.a, m.L, state=m.state, control=m.u, bcs=bcs, nullspace=[null])
    expected = cases.solve(tv.TVProblem(mixed, m.misfit, alpha=1e-4))

    V, Q = space(msh, "Lagrange", 2, (2,)), space(msh, "Lagrange", 1)
    s = stokes(unknowns(msh, V, Q))
    a, L = (ufl.extract_blocks(f) if as_lists else f for f in (s.a, s.L))
    null = [function(V), function(Q, lambda x: 1 + 0 * x[0])]
    bcs = [cases.dirichlet(V, lid)]
    pde = tv.LinearPDE(a, L, state=s.y, control=s.u, bcs=bcs, nullspace=[null])
    assert tv.check_forward(pde)
    result = cases.solve(tv.TVProblem(pde, s.misfit, alpha=1e-4))
    assert_same_optimum(result, expected)
    for copy, part in zip(result.state, s.y, strict=True):
        assert copy is not part and np.array_equal(everywhere(copy), everywhere(part))
    assert cases.integral((result.state[1] - expected.state[2]) ** 2 * dx) < 1e-8


def slope(x):
    return 0.1 * x[0]


def chain(s):
    """The first solution is the source of the second."""
    (w, r), (v, q) = s.w, s.v
    s.rows = [
        [inner(grad(w), grad(v)) * dx, None],
        [-w * q * dx, (inner(grad(r), grad(q)) + r * q) * dx],
    ]
    s.a, s.m = s.rows[0][0] + s.rows[1][0] + s.rows[1][1], (w * v + r * q) * dx
    s.L, s.data = s.u * v * dx, function(s.u.function_space, cases.tower)
    return s


def chains(ghosts):
    msh = crossed(3, ghost_mode=ghosts)
    m = chain(on_mixed_element(msh, (1, False), (1, False)))
    m.bcs = [condition_on_part(m.W, 0, slope)]
    V = space(msh, "Lagrange", 1)
    s = unknowns(msh, V, V.clone())
    s.w, s.v = ([kind(part) for part in s.spaces] for kind in (ufl.TrialFunction, ufl.TestFunction))
    s.bcs = [cases.dirichlet(V, slope)]
    return m, chain(s)


POINTS, READINGS = [[0.1, 0.2], [-0.6, 0.5], [0.4, -0.7]], [0.3, -0.1, 0.2]


@needs_blocks
@pytest.mark.parametrize("ghosts", GHOSTS)
@pytest.mark.parametrize("observed", ["the last", "both, coupled", "two experiments"])
def test_chained_pdes_reach_the_optimum_on_a_mixed_element(ghosts, observed):
    m, s = chains(ghosts)
    mixed = tv.LinearPDE(m.a, m.L, state=m.state, control=m.u, bcs=m.bcs)
    blocked = tv.LinearPDE(s.rows, [s.L, None], state=s.y, control=s.u, bcs=s.bcs)
    maps, misfits = [mixed, blocked], [(t.y[1] - t.data) ** 2 * dx for t in (m, s)]
    if observed == "both, coupled":
        misfits = [ufl.sqrt(1 + (t.y[0] + t.y[1] - t.data) ** 2) * dx for t in (m, s)]
    if observed == "two experiments":
        second, others = function(m.W), [function(V) for V in s.spaces]
        maps[0] = [mixed, mixed.experiment(m.L + m.v[1] * dx, state=second)]
        maps[1] = [blocked, blocked.experiment([s.L, s.v[1] * dx], state=others)]
        table = np.column_stack([READINGS, READINGS])
        misfits[0] += tv.PointMisfit(second, POINTS, table, weights=[[1, 0]] * 3)
        misfits[1] += tv.PointMisfit(others[0], POINTS, READINGS)
    expected, result = (
        cases.solve(tv.TVProblem(f, J, alpha=1e-4)) for f, J in zip(maps, misfits, strict=True)
    )
    assert_same_optimum(result, expected)


@needs_blocks
def test_blocked_time_steps_are_those_on_a_mixed_element():
    m, s = chains(GHOSTS[0])
    steps = {"dt": 0.1, "steps": 4, "theta": 0.5}
    initial = ufl.as_vector([0, m.u + 1])
    mixed = tv.TransientPDE(
        m.m, m.a, m.L, state=m.state, control=m.u, bcs=m.bcs, initial=initial, **steps
    )
    mass = [[s.w[0] * s.v[0] * dx, None], [None, s.w[1] * s.v[1] * dx]]
    blocked = tv.TransientPDE(
        mass, s.rows, [s.L, None], state=s.y, control=s.u, bcs=s.bcs, initial=[None, s.u + 1],
        **steps,
    )  # fmt: skip
    assert tv.check_forward(blocked)
    expected, result = (
        cases.solve(tv.TVProblem(f, ((t.y[1] - t.data) ** 2 + f.at(0.2)[0] ** 2) * dx, alpha=1e-3))
        for f, t in ((mixed, m), (blocked, s))
    )
    assert_same_optimum(result, expected)


def neumann(msh):
    s = unknowns(msh, space(msh, "Lagrange", 1), reals(msh))
    (w, r), (v, q) = s.w, s.v
    s.a, s.L = (inner(grad(w), grad(v)) + r * v + w * q) * dx, s.u * v * dx
    s.data = function(s.u.function_space, cases.tower)
    s.misfit = ((s.y[0] - s.data) ** 2 + (s.y[1] - 0.3) ** 2) * dx
    return s


def neumann_optimum(comm):
    p = cases.poisson(crossed(3, comm))
    A, B, mean = dense.matrix(p.a), dense.matrix(ufl.derivative(p.L, p.u)), dense.vector(p.v * dx)
    bordered = np.block([[A, mean[:, None]], [mean, 0]])
    K = np.linalg.solve(bordered, np.vstack([B, 0 * B[:1]]))
    field = (K[:-1], np.zeros(len(A))), dense.form_misfit((p.y - p.data) ** 2 * dx, p.y)
    number = (K[-1:], np.array([-0.3])), (np.array([[8.0]]), np.zeros(1), 0.0)
    return dense.optimum([field, number], 1e-3 * dense.jump_matrix(p.U))


@needs_reals
@pytest.mark.parametrize("ghosts", GHOSTS)
@pytest.mark.parametrize("options", [None, {"ksp_type": "preonly", "pc_type": "lu"}])
def test_a_real_multiplier_reaches_the_conic_optimum(ghosts, options):
    s = neumann(crossed(3, ghost_mode=ghosts))
    pde = tv.LinearPDE(s.a, s.L, state=s.y, control=s.u, petsc_options=options)
    result = cases.solve(tv.TVProblem(pde, s.misfit, alpha=1e-3))
    dense.assert_optimal(result, cases.serially(neumann_optimum))


@needs_reals
@pytest.mark.parametrize("impedance", [0.5, 1e-6])
def test_electrodes_have_the_resistance_of_a_bar(impedance, folder):
    s = electrodes(crossed(3), impedance)
    L = s.current + s.u * s.v[0] * dx
    pde = tv.LinearPDE(s.a, L, state=s.y, control=s.u, nullspace=[s.null])
    voltages = everywhere(pde.solve()[1])
    assert voltages[0] - voltages[1] == pytest.approx(1 + impedance, rel=1e-8)
    misfit = (s.y[1][0] - s.y[1][1] - 2) ** 2 * s.ds(0)
    result = cases.solve(tv.TVProblem(pde, misfit, alpha=1e-2), rtol=1e-6)
    assert result.converged
    tv.write_result(result, folder / "bar.pvd")
    pyvista = pytest.importorskip("pyvista")
    written = pyvista.read(folder / "bar_state_1.pvd")[0]["state_1"]
    assert np.array_equal(written.ravel(), everywhere(result.state[1]))


@needs_reals
@pytest.mark.parametrize("ghosts", GHOSTS)
def test_electrodes_find_the_conductivity_of_a_bar(ghosts):
    s = electrodes(crossed(3, ghost_mode=ghosts), 1e-6)
    s.u.x.array[:] = 1.0
    a = s.u * inner(grad(s.w[0]), grad(s.v[0])) * dx + s.contact
    pde = tv.NonlinearPDE(a == s.current, state=s.y, control=s.u, nullspace=[s.null])
    others = [function(V) for V in s.spaces]
    doubled = pde.experiment(ufl.extract_blocks(2 * s.current), state=others)
    misfit = sum(
        (y[1][0] - y[1][1] - k * (0.25 + 1e-6)) ** 2 * s.ds(0) for k, y in ((1, s.y), (2, others))
    )
    problem = tv.TVProblem([pde, doubled], misfit, alpha=1.0, bounds=(0.1, None))
    assert everywhere(cases.solve(problem, atol=1e-12).control) == pytest.approx(4.0, rel=1e-5)


@needs_blocks
@pytest.mark.parametrize("power", [1, 3])
def test_a_blocked_residual_reaches_the_answer_on_a_mixed_element(power):
    results = []
    for t in chains(GHOSTS[1]):
        (y, z), (v, q), blocked = t.y, t.v, not hasattr(t, "state")
        rows = [
            (inner(grad(y), grad(v)) + t.u * y**power * v - v) * dx,
            (inner(grad(z), grad(q)) + z * q - t.u * y * q) * dx,
        ]
        F, state = (rows, t.y) if blocked else (sum(rows), t.state)
        pde = tv.NonlinearPDE(F, state=state, control=t.u, bcs=t.bcs)
        t.u.x.array[:] = 1.0
        assert tv.check_forward(pde)
        problem = tv.TVProblem(pde, (z - t.data) ** 2 * dx, alpha=1e-3, bounds=(0, 5))
        results.append(cases.solve(problem))
    assert all(result.converged and result.regions > 1 for result in results)
    assert results[1].objective == pytest.approx(results[0].objective, rel=3e-8)


@needs_blocks
@pytest.mark.parametrize("ghosts", GHOSTS)
def test_a_multiplier_on_the_boundary_imposes_a_dirichlet_condition(ghosts):
    msh = crossed(3, ghost_mode=ghosts)
    rim, entity_maps = cases.submesh(msh, 1, cases.boundary_facets(msh))
    s = unknowns(msh, space(msh, "Lagrange", 1), space(rim, "Lagrange", 1))
    (w, r), (v, q), ds = s.w, s.v, ufl.ds(domain=msh)
    a = inner(grad(w), grad(v)) * dx + (r * v + w * q) * ds
    pde = tv.LinearPDE(a, s.u * v * dx, state=s.y, control=s.u, entity_maps=entity_maps)
    misfit = 0.5 * (s.y[0] - function(s.u.function_space, cases.tower)) ** 2 * dx
    result = cases.solve(tv.TVProblem(pde, misfit, alpha=1e-4))
    assert_same_optimum(result, cases.solve(cases.castle(msh)))
    assert cases.integral(s.y[1] * dx(rim)) == pytest.approx(cases.integral(s.u * dx))
    flux = cases.solve(tv.TVProblem(pde, (s.y[1] - 1) ** 2 * dx(rim) + misfit, alpha=1e-2))
    assembled = cases.integral((s.y[1] - 1) ** 2 * dx(rim)) + cases.integral(misfit)
    assert flux.converged and flux.misfit == pytest.approx(assembled)


@needs_blocks
def test_what_does_not_fit_is_named():
    _, s = chains(GHOSTS[0])
    V = s.spaces[0]
    t = chain(unknowns(s.msh, V, V))
    for changes, message in [
        ({"state": s.y[0]}, "a is blocked, so state must be a list"),
        ({"a": t.a, "state": s.y[0]}, "a is blocked, so state must be a list"),
        ({"state": s.y[::-1]}, r"not in the space of state\[0\]"),
        ({"state": [s.y[0], s.y[0]]}, "one function twice"),
        ({"state": [s.y[0], None]}, r"state\[1\] must be a dolfinx.fem.Function"),
        ({"state": []}, "empty list"),
        ({"a": s.rows[0][0]}, "a list of 2 lists of 2"),
        ({"a": [s.rows[0][:1], s.rows[1]]}, "a list of 2 lists of 2"),
        ({"L": [s.L, None, None]}, "a list of 2 such forms"),
        ({"L": [None, None]}, "All blocks of L are zero"),
        ({"L": [s.L, s.rows[1][1]]}, r"L\[1\] must be None or a UFL linear form"),
        ({"L": [s.L, s.y[0] * s.v[1] * dx]}, "free of the state"),
        ({"a": t.a, "L": t.L, "state": t.y, "control": t.u}, r"V.clone\(\)"),
        ({"bcs": [cases.dirichlet(V.clone())]}, "conditions on the state's space"),
        ({"nullspace": s.y}, "each is a list"),
    ]:
        given = {"a": s.rows, "L": [s.L, None], "state": s.y, "control": s.u, "bcs": s.bcs}
        with pytest.raises(tv.InputError, match=message):
            tv.LinearPDE(**(given | changes))
    pde = tv.LinearPDE(**given)
    twin = pde.experiment([s.L, None], state=[function(V), s.y[1]])
    with pytest.raises(tv.InputError, match="share their values"):
        tv.TVProblem([pde, twin], s.y[1] ** 2 * dx, alpha=1.0)


@needs_reals
def test_a_real_function_is_no_control():
    with pytest.raises(tv.InputError, match="must be a scalar or a vector that is DG0"):
        tv.Identity(function(reals(crossed(2))))


def test_a_release_without_blocks_is_named(monkeypatch):
    monkeypatch.setattr(compat, "HAS_BLOCKS", False)
    p = cases.poisson(crossed(2))
    with pytest.raises(tv.InstallationError, match=r"DOLFINx 0\.9 or later"):
        tv.LinearPDE([[p.a]], [p.L], state=[p.y], control=p.u)


@needs_blocks
@pytest.mark.parametrize("loaded", [(3,), (1,), (0, 3), (0, 2, 3), (0, 1)])
def test_a_load_keeps_every_part_whichever_it_skips(loaded):
    msh = crossed(2)
    s = unknowns(msh, *(space(msh, "Lagrange", 1) for _ in range(4)))
    a = sum((k + 1) * s.w[k] * s.v[k] for k in range(4)) * dx
    L = sum(s.u * s.v[k] for k in loaded) * dx
    s.u.x.array[:] = 12.0
    loads = [L, ufl.extract_blocks(L)]
    if len(loads[1]) <= max(loaded):
        with pytest.raises(tv.InputError, match="drops blocks"):
            tv.LinearPDE(a, loads.pop(), state=s.y, control=s.u)
    for load in loads:
        for k, part in enumerate(tv.LinearPDE(a, load, state=s.y, control=s.u).solve()):
            assert everywhere(part) == pytest.approx(12 / (k + 1) if k in loaded else 0)


@needs_blocks
def test_a_mass_form_keeps_every_part_whichever_it_skips():
    """One backward Euler step of y' + y = u, from zero, beside the algebraic equation y = u."""
    msh = crossed(2)
    s = unknowns(msh, *(space(msh, "Lagrange", 1) for _ in range(3)))
    m = (s.w[0] * s.v[0] + s.w[2] * s.v[2]) * dx
    a, L = sum(w * v for w, v in zip(s.w, s.v, strict=True)) * dx, s.u * sum(s.v) * dx
    s.u.x.array[:] = 6.0
    state = tv.TransientPDE(m, a, L, state=s.y, control=s.u, dt=0.5, steps=1).solve()
    for part, expected in zip(state, [2, 6, 2], strict=True):
        assert everywhere(part) == pytest.approx(expected)
