"""Curves, bodies, parts, scales, truths and sensors, read back from the picture."""

from types import SimpleNamespace

from mpi4py import MPI

import basix
import cases
import numpy as np
import pytest
from cases import GHOSTS, WORLD, function, serially, tower
from dolfinx import fem, mesh
from drawings import drawn
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import tv_dolfinx as tv
from tv_dolfinx.plot import output
from tv_dolfinx.plot.panels import Scale


def cellwise(msh, values=None):
    return function(tv.control_space(msh), values)


def nodal(msh, values=None, shape=()):
    return function(cases.space(msh, "Lagrange", 1, shape), values)


@pytest.mark.parametrize("ghost_mode", GHOSTS)
def test_an_interval_gives_curves(ghost_mode):
    msh = mesh.create_unit_interval(WORLD, 12, ghost_mode=ghost_mode)
    result = SimpleNamespace(
        control=cellwise(msh, lambda x: 2.0 * (x[0] > 0.5)), state=nodal(msh, lambda x: 3 * x[0])
    )
    truth = nodal(mesh.create_unit_interval(WORLD, 7), lambda x: 5 - x[0])
    data = np.ma.array([2.0, np.nan, 0.5], mask=[0, 1, 0])
    control, state = drawn(
        tv.plot.solution, result, truth=truth, sensors=[0.2, 0.5, 0.9], data=data
    )
    for panel, points, colour in [
        (control, [(0.25, 0), (0.5, 1), (0.75, 2)], "C0"),
        (control, [(0.25, 1.1), (0.75, 1.1)], "white"),
        (state, [(0.1, 0.3), (0.7, 2.1)], "C0"),
        (state, [(0.2, 2), (0.9, 0.5)], "C1"),
    ]:
        assert np.abs(panel.colours(points) - to_rgb(colour)).max() < 0.15
    np.testing.assert_allclose(control.lines["truth"].sum(axis=1), 5)
    assert len(state.lines["data"]) == 2


def test_a_curve_does_not_bridge_a_gap():
    msh = cases.from_arrays(WORLD, "interval", [[0, 1], [2, 1], [4, 3]], np.arange(5.0)[:, None])
    (panel,) = drawn(tv.plot.control, cellwise(msh, lambda x: x[0]))
    expected = [[0, 1, 1, 2, np.nan, 3, 4], [0.5, 0.5, 1.5, 1.5, np.nan, 3.5, 3.5]]
    np.testing.assert_allclose(panel.lines["control"].T, expected)


def test_truth_data_and_parts_on_one_scale():
    msh, other = cases.crossed(4, ghost_mode=mesh.GhostMode.shared_facet), cases.crossed(8)
    mixed = function(cases.mixed_space(msh, (2, True), (1, False)))
    mixed.sub(0).interpolate(lambda x: np.array([3 + 0 * x[0], 4 * x[0]]))
    mixed.sub(1).interpolate(lambda x: x[1])
    mixed.x.scatter_forward()
    heat = nodal(msh, lambda x: x[0])
    heat.name = "heat"
    result = SimpleNamespace(control=cellwise(msh, tower), state=([mixed], heat))
    sensors, inside = [[0.5, 0.75], [-0.75, 0.0]], [[0.1, 0.2], [0.0, -0.8]]
    panels = drawn(
        tv.plot.solution,
        result,
        truth=cellwise(other, lambda x: 4 * tower(x) - 1),
        sensors=sensors,
        data=[np.array([[6, 8, 3], [0, 0, -2]]), nodal(other, lambda x: 2 * x[0])],
    )
    assert [panel.title for panel in panels] == [
        *("truth", "control", "jump", "state[0][0], length", "state[0][1]"),
        *("data[1]", "state[1] (heat)"),
    ]
    truth, control, _, flow, pressure, data, state = panels
    assert truth.labels == control.labels == ["-1", "0", "1", "2", "3"]
    assert data.labels == state.labels == ["-2", "-1", "0", "1", "2"]
    assert control.colours(sensors).min() > 0.9
    for panel, colours, points, values in [
        (truth, "viridis", inside, [3, -1]),
        (control, "viridis", inside, [1, 0]),
        (flow, "cividis", [[0, 0], *sensors], [3, 10, 0]),
        (pressure, "cividis", [*inside, *sensors], [0.2, -0.8, 3, -2]),
        (data, "cividis", [[0.7, 0]], [1.4]),
        (state, "cividis", [[0.7, 0]], [0.7]),
    ]:
        np.testing.assert_allclose(panel.values(points, colours), values, atol=0.08)


@cases.needs_submeshes
def test_several_controls_each_on_its_own_mesh():
    msh = cases.crossed(4)
    top, _ = cases.submesh(msh, 1, cases.boundary_facets(msh, lambda x: x[1] > 0.99))
    pair = function(cases.space(msh, "DG", 0, (2,)), lambda x: np.array([tower(x), -2 * tower(x)]))
    schedule = cellwise(mesh.create_unit_interval(MPI.COMM_SELF, 6), lambda x: x[0])
    controls = cellwise(top, lambda x: 1.0 * (x[0] > 0)), pair, schedule
    result = SimpleNamespace(control=controls, state=nodal(msh))
    edge, first, second, curve = drawn(tv.plot.control, result, sensors=[[0.8, 0.0]])
    across = [(x, y) for x in (-0.5, 0.5) for y in (0.985, 1.015)]
    np.testing.assert_allclose(edge.values(across, "viridis"), [0, 0, 1, 1], atol=0.02)
    np.testing.assert_allclose(edge.colours([(0, -0.9)])[0], to_rgb("gainsboro"), atol=0.01)
    assert (first.title, second.title) == ("control[1][0]", "control[1][1]")
    np.testing.assert_allclose(second.values([(0, 0), (0, 0.8)], "viridis"), [-2, 0], atol=0.02)
    assert list(curve.lines) == ["control[2]"]


@cases.needs_submeshes
def test_a_control_on_the_far_side_shows_through_its_body():
    msh = cases.box(4)
    bottom, _ = cases.submesh(msh, 2, cases.boundary_facets(msh, lambda x: x[2] < -0.99))
    (panel,) = drawn(tv.plot.control, cellwise(bottom, lambda x: tower(x[:2])), body=msh)
    seen = panel.values([(0.2, 0.1, -1), (0.8, 0.1, -1)], "viridis")
    np.testing.assert_allclose(seen, [1, 0], atol=0.02)
    grey = panel.colours([(0.2, 0.1, 1)])
    assert np.ptp(grey) < 0.05 and 0.5 < grey.mean() < 0.95


@cases.needs_reals
def test_real_elements_are_written_out():
    msh = mesh.create_unit_interval(WORLD, 6)
    real = fem.Function(fem.functionspace(msh, basix.ufl.real_element("interval", (2,))))
    real.x.array[:] = [3.25, -1][: len(real.x.array)]
    _, numbers = drawn(tv.plot.state, [nodal(msh), real])
    assert (numbers.title, numbers.texts) == ("state[1]", ["3.25\n-1"])


def test_components_and_states_that_are_left_out_are_named():
    msh = mesh.create_unit_interval(WORLD, 6)
    states = [nodal(msh, lambda x: np.array([x[0], -x[0]]), (2,))] + [nodal(msh)] * 10
    panels = drawn(tv.plot.state, states)
    np.testing.assert_allclose(panels[1].lines["state[0], component 1"].sum(axis=1), 0, atol=1e-14)
    assert panels[-1].title == "state[7]; 3 more not drawn"


@pytest.mark.parametrize("centre", [0.0, 0.0109, -3.0, 999.9, 1e-30, 7e20])
def test_the_labels_of_a_bar_differ_and_are_true(centre):
    for spread in (abs(centre) or 1.0) * np.geomspace(1e-12, 100, 60):
        ticks, pattern = Scale.spanning("", [centre + spread * np.array([-0.5, 0.5])]).ticks()
        read = np.array([float(pattern % tick) for tick in ticks])
        assert len(read) > 1 and (np.diff(read) > 0).all()
        assert np.abs(read - ticks).max() < 0.06 * spread
    ticks, pattern = Scale.spanning("", [np.array([centre, centre * (1 + 4e-16), np.nan])]).ticks()
    assert [float(pattern % tick) for tick in ticks] == [centre]


@pytest.mark.parametrize(
    ("low", "high", "labels"),
    [(-0.743, 0.772, "-0.5 0 0.5"), (0.0145, 0.09, "0.02 0.04 0.06 0.08"), (0, 20, "0 5 10 15 20")],
)
def test_the_labels_of_a_bar_are_round(low, high, labels):
    ticks, pattern = Scale("", low, high).ticks()
    assert [pattern % tick for tick in ticks] == labels.split()


@pytest.mark.parametrize("ghost_mode", GHOSTS)
def test_the_grid_has_every_cell_once(ghost_mode):
    def check(_):
        assert cells.n_cells == points.n_cells == 64 and cells.array_names == ["values"]
        np.testing.assert_array_equal(cells["values"], tower(cells.cell_centers().points.T))
        np.testing.assert_allclose(points["values"], points.points[:, :2], atol=1e-14)

    msh = cases.crossed(4, ghost_mode=ghost_mode)
    cells = tv.plot.grid(cellwise(msh, tower))
    points = tv.plot.grid(nodal(msh, lambda x: x[:2], (2,)))
    assert (cells is None) == (WORLD.rank > 0)
    serially(check)


@pytest.mark.parametrize(("gaps", "label"), [([4, 0.5], "proven gap"), ([5, 2], "stationarity")])
def test_the_history_draws_what_stops_the_run(gaps, label):
    rows = [
        SimpleNamespace(objective=objective, gap=gap, stationarity=stationarity)
        for objective, gap, stationarity in zip([5, 2], gaps, [4, 0.5], strict=True)
    ]
    schedule, y = cellwise(mesh.create_unit_interval(MPI.COMM_SELF, 3)), nodal(cases.crossed(3))
    result = SimpleNamespace(history=rows, objective=2, control=(schedule,), state=y)
    (panel,) = drawn(tv.plot.history, result, size=(4, 3))
    assert panel.lines[label].tolist() == [[0, 4], [1, 0.5]]


def test_with_a_screen_a_window_opens_and_no_file_is_written(folder, monkeypatch):
    monkeypatch.setattr(output, "_has_screen", lambda: True)
    monkeypatch.setenv("PYVISTA_OFF_SCREEN", "true")
    monkeypatch.chdir(folder)
    msh = cases.crossed(4)
    result = SimpleNamespace(control=cellwise(msh, tower), state=nodal(msh))
    assert tv.plot.solution(result, sensors=[[0, 0]], data=[1.0]) is None
    assert not list(folder.iterdir())


def test_bad_arguments_are_named(folder):
    msh, used = cases.crossed(3), Figure()
    u, y, mixed = cellwise(msh), nodal(msh), function(cases.mixed_space(msh, (1, 0), (1, 0)))
    used.subplots()
    for plot, item, keywords, message in [
        ("control", [], {}, "not an empty list"),
        ("control", None, {}, "must be a dolfinx.fem.Function"),
        ("control", u, {"truth": 1.0}, "truth must be a dolfinx.fem.Function"),
        ("control", u, {"truth": [u, u]}, "truth must be one function"),
        ("control", (u, u), {"truth": u}, "truth must be a list of 2"),
        ("control", u, {"truth": nodal(msh, shape=(2,))}, r"truth must have shape \(\)"),
        ("control", u, {"truth": cellwise(cases.box(2))}, "truth is on a mesh in 3D"),
        ("control", u, {"body": u}, "body must be a mesh"),
        ("control", u, {"sensors": [0, 0]}, r"sensors must have shape \(n, 2\)"),
        ("control", u, {"figure": "a"}, "must be a Matplotlib Figure"),
        ("control", u, {"figure": used}, "figure must be empty"),
        ("state", y, {"sensors": tv.PointMisfit(y, [[0, 0]], [1])}, "points of a PointMisfit"),
        ("state", y, {"data": [1, 2]}, "values for 2 sensors, but sensors has 0"),
        ("state", mixed, {"data": [1], "sensors": [[0, 0]]}, r"have 2 value\(s\)"),
        ("solution", u, {}, "result must be a Result"),
    ]:
        with pytest.raises(tv.InputError, match=message):
            getattr(tv.plot, plot)(item, folder / "a.png", **keywords)
    with pytest.raises(tv.InputError, match="function is mixed"):
        tv.plot.grid(mixed)
    assert not list(folder.iterdir())


def test_a_thin_section_is_stretched_and_faded_where_little_is_seen():
    msh = mesh.create_rectangle(WORLD, np.array([[0.0, -1.0], [70.0, 0.0]]), [14, 4])
    u = cellwise(msh, lambda x: 1.0 * (x[0] > 35))
    seen = cellwise(msh, lambda x: np.where(x[1] > -0.5, 3e7, 1.0))
    (panel,) = drawn(tv.plot.control, u, fade=seen, stretch=20, sensors=[[10, 0]])
    assert panel.to_pixels[1, 1] / panel.to_pixels[0, 0] == pytest.approx(20, rel=0.01)
    np.testing.assert_allclose(panel.values([(17, -0.2), (52, -0.2)], "viridis"), [0, 1], atol=0.02)
    assert panel.colours([(17, -0.8), (52, -0.8)]).min() > 0.85
    with pytest.raises(tv.InputError, match="fade must be a DG0 function"):
        tv.plot.control(u, figure=Figure(), fade=nodal(msh))
    with pytest.raises(tv.InputError, match="stretch must be positive"):
        tv.plot.control(u, figure=Figure(), stretch=0)


def test_an_unknown_number_is_written_out():
    s = cases.poisson(cases.crossed(2))
    c = cases.constant(s.msh, 2.5)
    tv.Identity([s.u, c])
    panels = drawn(tv.plot.solution, SimpleNamespace(control=(s.u, c), state=s.y))
    assert [panel.texts for panel in panels] == [[], ["2.5"], [], []]
