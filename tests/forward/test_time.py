"""Controls and data that depend on time, against closed forms."""

from mpi4py import MPI

import cases
import numpy as np
import pytest
import ufl
from cases import WORLD, constant, crossed, everywhere, fem, function, mesh
from ufl import dx

import tv_dolfinx as tv

COMMS = pytest.mark.parametrize("comm", [WORLD, MPI.COMM_SELF], ids=["shared", "copied"])


def in_time(comm, ends=(0.0, 1.0), cells=6):
    return function(tv.control_space(mesh.create_interval(comm, cells, list(ends))))


def insulated(s, L=None, **options):
    """Ten steps to t = 1 without boundary data: a uniform source is just integrated."""
    options = {"control": s.u, "dt": 0.1, "steps": 10, **options}
    return tv.TransientPDE(s.w * s.v * dx, s.a, L, state=s.y, **options)


@COMMS
def test_a_control_is_integrated_exactly_over_each_step(comm):
    s, u = cases.poisson(crossed(2)), in_time(comm, (-0.25, 1.25))
    u.interpolate(lambda t: np.where(t[0] < 0.25, 2.0, np.where(t[0] < 0.75, -1.0, 4.0)))
    pde = insulated(s, control=u, schedules={u: s.v * dx})
    assert pde.control is u and tv.check_forward(pde)
    early = pde.at(0.3)
    assert everywhere(pde.solve()) == pytest.approx(0.5 - 0.5 + 1.0, abs=1e-13)
    assert everywhere(early) == pytest.approx(0.5 - 0.05, abs=1e-13)


@pytest.mark.cases_on_ranks(1)
@COMMS
def test_a_switch_is_found_saved_and_drawn(comm, folder):
    s, u = cases.poisson(crossed(2)), in_time(comm)
    pde = insulated(s, control=u, schedules={u: s.v * dx})
    wanted = [(pde.at(t), constant(s.msh, min(t, 0.5))) for t in np.arange(1, 11) / 10]
    misfit = [(y - value) ** 2 * dx for y, value in wanted]
    cost = 1e-3 * (u - 0.5) ** 2 * dx  # It is least for the controls between the bounds.
    problem = tv.TVProblem(pde, [*misfit, cost], alpha=1e-9, bounds=(0, 1))
    result = cases.solve(problem, checkpoint=folder / "run.npz")
    times = u.function_space.tabulate_dof_coordinates()[:, 0]
    assert result.converged and result.control.x.array == pytest.approx(
        1.0 * (times < 0.5), abs=1e-2
    )
    assembled = sum(map(cases.integral, [*misfit, cost]))
    assert result.objective == pytest.approx(assembled + 1e-9 * tv.total_variation(u), rel=1e-10)
    for start in (folder / "run.npz", result.control):
        first = cases.solve(problem, start=start).history[0]
        assert first.objective == pytest.approx(result.objective, rel=1e-9)
    tv.write_result(result, folder / "run.pvd")
    pyvista = pytest.importorskip("pyvista")
    cells = pyvista.read(folder / "run.pvd")[0].cell_data
    written = cells["control"][cells["vtkGhostType"] == 0]
    assert len(written) == 6 and sorted(written) == pytest.approx(sorted(everywhere(u)))
    assert tv.plot.solution(result, folder / "run.png").stat().st_size > 5000


@pytest.mark.cases_on_ranks("all")
@COMMS
@pytest.mark.parametrize(
    ("ends", "hole"),
    [((0.0, 0.9), "0.9 and 1"), ((0.125, 2.0), "0 and 0.125"), ((2, 3), "0 and 1")],
)
def test_a_mesh_of_times_must_cover_the_run(comm, ends, hole):
    s, u = cases.poisson(crossed(2)), in_time(comm, map(float, ends))
    with pytest.raises(tv.InputError, match=f"does not cover the run.* between {hole}"):
        insulated(s, control=u, schedules={u: s.v * dx})


def test_loads_and_boundary_data_follow_the_time_and_are_put_back():
    """Crank-Nicolson is exact for y = t**2 * x + t."""
    s = cases.poisson(crossed(2))
    t, x = constant(s.msh, 7.0), ufl.SpatialCoordinate(s.msh)
    edge = function(s.V, lambda x: x[1])
    before = edge.x.array.copy()
    dofs = fem.locate_dofs_topological(s.V, 1, cases.boundary_facets(s.msh))
    L, bcs = (s.u + 2 * t * x[0] + 1) * s.v * dx, [fem.dirichletbc(edge, dofs)]

    def update(now):
        assert float(t.value) == now
        edge.interpolate(lambda x: now**2 * x[0] + now)

    pde = insulated(s, L, bcs=bcs, theta=0.5, time=t, update=update)
    for now, state in [(0.3, pde.at(0.3)), (1.0, pde.solve())]:
        exact = function(s.V, lambda x, now=now: now**2 * x[0] + now)
        assert everywhere(state) == pytest.approx(everywhere(exact), abs=1e-13)
    assert cases.solve(tv.TVProblem(pde, s.misfit, alpha=1e-3)).converged
    with pytest.raises(tv.InputError, match=r"update\(0.5\) raised ZeroDivisionError"):
        insulated(s, L, bcs=bcs, time=t, update=lambda now: (update(now), 1 / (now - 0.5)))
    assert t.value == 7.0 and np.array_equal(edge.x.array, before)


def test_data_that_change_between_solves_are_taken_up():
    s, u, rates = cases.poisson(crossed(2)), in_time(WORLD), {"f": 1.0}
    f, gain = constant(s.msh, 0.0), constant(s.msh, 1.0)
    pde = insulated(
        s, f * s.v * dx, control=u, schedules={u: gain * s.v * dx}, theta=0.5,
        update=lambda now: np.copyto(f.value, 2 * rates["f"] * now),
    )  # fmt: skip
    solver = tv.FCGCG(tv.TVProblem(pde, (s.y - 5) ** 2 * dx, alpha=1.0), progress=False, atol=1e-14)
    for rates["f"], gain.value, expected in [(1.0, 1.0, 4.0), (3.0, 1.0, 2.0), (3.0, 4.0, 0.5)]:
        assert everywhere(solver.solve().control) == pytest.approx(expected)


def test_a_constant_in_a_condition_follows_the_time():
    s = cases.poisson(crossed(2))
    t, dofs = (
        constant(s.msh, 7.0),
        fem.locate_dofs_topological(s.V, 1, cases.boundary_facets(s.msh)),
    )
    pde = insulated(s, (s.u + 1) * s.v * dx, bcs=[fem.dirichletbc(t, dofs, s.V)], time=t)
    assert everywhere(pde.solve()) == pytest.approx(1.0, abs=1e-13) and t.value == 7.0


def test_what_cannot_depend_on_time_is_refused():
    s, u = cases.poisson(crossed(2)), in_time(WORLD)
    t, f, load = constant(s.msh, 0.0), function(s.V), s.v * dx
    for options, message in [
        ({"time": 0.0}, "time must be a scalar fem.Constant"),
        ({"time": t}, "time is in none of the forms"),
        ({"update": 3}, "update must be a function"),
        ({"schedules": load}, "schedules must be a dictionary"),
        ({"schedules": {u: load}}, "Each key of schedules must be the control"),
        ({"schedules": {s.u: load}}, "scalar and on an interval mesh"),
        ({"control": [s.u, u], "schedules": {u: s.L}}, "must contain no control"),
    ]:
        with pytest.raises(tv.InputError, match=message):
            insulated(s, s.L, **options)
    pde = insulated(s, s.L + f * s.v * dx, update=lambda _: np.copyto(f.x.array, s.y.x.array))
    with pytest.raises(tv.InputError, match="update depends on the state"):
        tv.TVProblem(pde, s.misfit, alpha=1.0)
    s.a += t * s.w * s.v * dx
    with pytest.raises(tv.InputError, match="m and a must not depend on time"):
        insulated(s, s.L, time=t)
