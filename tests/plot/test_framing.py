"""Windows, logarithms, labels, levels, arrows and shared scales; and the export of interfaces."""

import re
from types import SimpleNamespace

import cases
import manual
import numpy as np
import pytest
from cases import WORLD, function, serially, tower
from dolfinx import fem, mesh
from drawings import drawn
from matplotlib.figure import Figure

import tv_dolfinx as tv
from tv_dolfinx.plot import output
from tv_dolfinx.plot.panels import Scale


def cellwise(msh, values=None, shape=()):
    return function(cases.space(msh, "DG", 0, shape), values)


def nodal(msh, values=None):
    return function(cases.space(msh, "Lagrange", 1), values)


@pytest.fixture
def scenes(monkeypatch):
    """What a window is asked to show, on every rank. Rendering it would take seconds."""
    shown = []
    monkeypatch.setattr(output, "_has_screen", lambda: True)
    monkeypatch.setattr(output, "_run_scene", lambda task, panels, _: shown.append(panels))

    def ask(plot, *arguments, **keywords):
        plot(*arguments, **keywords)
        return serially(lambda _: shown.pop())

    return ask


def test_a_survey_in_its_padding_with_logarithms_and_fading():
    msh = mesh.create_rectangle(WORLD, np.array([[-40.0, -8.0], [40.0, 0.0]]), [8, 8])
    u = cellwise(
        msh, lambda x: np.select([abs(x[0]) > 20, x[0] > 10, x[0] > 0], [-1e9, 1e3, 1e2], 1)
    )
    seen, truth = cellwise(msh, lambda x: 1.0 * (x[1] > -2)), nodal(msh, lambda x: 1e4 + 0 * x[0])
    keywords = {"truth": truth, "fade": seen, "stretch": 4, "sensors": [[-9, -1], [30, -1]]}
    beside, panel = drawn(
        tv.plot.control, u, window=[[-15, -3.5], [20, np.inf]], log=True, **keywords
    )
    assert panel.labels == beside.labels == ["1", "10", "100", "1000", "10000"]
    shares = panel.shown([(-14.5, -1), (5, -1), (19.5, -1)], "viridis")
    np.testing.assert_allclose(shares, [0, 0.5, 0.75], atol=0.01)
    assert panel.colours([(-15.5, -1), (20.5, -1), (5, -3), (-9, -1)]).min() > 0.85


def test_a_level_shows_a_buried_body():
    msh = cases.box(4)
    u = cellwise(msh, lambda x: 1 + 2 * tower(x))
    (panel,) = drawn(tv.plot.control, u, level=2, window=[[-1, -1, -1], [1, 1, 0.25]], size=(5, 5))
    assert panel.title == "control above 2"
    for on_a_face in [(0.5, 0, 0), (0.1, -0.5, -0.2), (0.2, -0.3, 0.25)]:
        np.testing.assert_allclose(panel.values([on_a_face], "viridis"), 3, atol=0.03)
    assert panel.colours([(0.8, 0.8, -0.3), (-0.4, 0.4, 0.5)]).min() > 0.95


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_the_scale_is_that_of_exactly_the_window(cell, scenes):
    kind, dim = getattr(mesh.CellType, cell), 3 if "hedron" in cell else 2
    create = mesh.create_unit_cube if dim == 3 else mesh.create_unit_square
    msh, slopes = create(WORLD, *[3] * dim, kind), np.array([1.0, -2.0, 4.0])[:dim]
    y = nodal(msh, lambda x: slopes @ x[:dim])
    for window in np.sort(np.random.default_rng(0).random((4, 2, dim)), axis=1):
        (panel,) = scenes(tv.plot.state, y, window=window)
        np.testing.assert_allclose(panel["limits"], np.sort(slopes * window, axis=0).sum(axis=1))
    u = cellwise(msh, lambda x: np.floor(3 * x[0]))
    (panel,) = scenes(tv.plot.control, u, window=[[1 / 3] * dim, [0.7] * dim])
    assert panel["limits"] == (1, 2)
    (panel,) = scenes(tv.plot.state, y, level=0.5, log=True)
    assert panel["limits"] == pytest.approx((0.5, slopes.clip(0).sum()))


def test_in_a_solution_only_the_window_is_for_all_panels(scenes):
    msh = cases.crossed(4)
    result = SimpleNamespace(control=cellwise(msh, lambda x: 1 + tower(x)), state=nodal(msh))
    keywords = {"window": [[0, 0], [1, 1]], "log": True, "label": "k", "level": 1}
    panels = scenes(tv.plot.solution, result, **keywords)
    assert [(p["title"], p["log"], p["label"], len(p["grid"]["types"])) for p in panels] == [
        ("control above 1", True, "k", 4),
        ("jump", False, "", 2),
        ("state", False, "", 16),
    ]
    (jumps,) = scenes(tv.plot.jumps, result, **keywords)
    assert (jumps["title"], jumps["label"]) == ("jump: none above 1", "k")


def test_a_curve_in_a_window():
    def check(_):
        (axes,) = figure.axes
        assert (axes.get_yscale(), axes.get_ylabel(), axes.get_xlim()) == ("log", "k", (0.3, 0.7))
        expected = [[0.3, 0.5, 0.5, 0.7], [1, 1, 100, 100]]
        np.testing.assert_allclose(axes.lines[0].get_xydata().T, expected)
        np.testing.assert_allclose(axes.lines[1].get_xydata()[[0, -1]], [[0.4, 0.4], [0.7, 0.7]])
        assert axes.get_ylim()[1] < 200

    msh, figure = mesh.create_unit_interval(WORLD, 4), Figure()
    u = cellwise(msh, lambda x: np.array([-1, 1, 100, 1e9])[(4 * x[0]).astype(int)])
    keywords = {"truth": nodal(msh, lambda x: x[0]), "fade": u, "label": "k", "log": True}
    tv.plot.control(u, figure=figure, window=[0.3, 0.7], level=0.4, **keywords)
    serially(check)
    (empty,) = drawn(tv.plot.control, u, level=1e10, size=(4, 3), **keywords)
    assert empty.title == "control: none above 1e+10"


def test_a_vector_has_arrows_and_one_scale(scenes):
    def field(x):
        return np.outer([3, -4], tower(x))

    msh = cases.crossed(8)
    u, truth = cellwise(msh, field, (2,)), cellwise(msh, lambda x: 2 * field(x), (2,))
    panels = scenes(tv.plot.control, u, truth=truth)
    assert [panel["limits"] for panel in panels] == [(-8, 6)] * 4
    (_, longer), (tails, steps) = panels[0]["arrows"], panels[1]["arrows"]
    assert len(tails) > 20 and tower((tails + steps / 2).T).all()
    np.testing.assert_allclose(steps / np.linalg.norm(longer[0]), [[0.3, -0.4, 0]] * len(steps))
    _, steps = scenes(tv.plot.control, u, stretch=3)[0]["arrows"]
    np.testing.assert_allclose(steps[:, 1] / steps[:, 0], -4)
    assert scenes(tv.plot.control, u, level=0)[1]["arrows"] is None


def test_the_arrows_and_the_label_reach_both_kinds_of_picture(monkeypatch):
    def check(_):
        (arrows,), (bar,) = figure.axes[0].collections, figure.axes[0].child_axes
        np.testing.assert_allclose(arrows.V / arrows.U, 10)
        assert bar.get_xlabel() == "force"

    u, figure = cellwise(cases.crossed(2), lambda x: [[1], [10]] + 0 * x[:2], (2,)), Figure()
    keywords = {"label": "force", "log": True, "stretch": 2, "window": [[0, 0], [1, 0.3]]}
    tv.plot.control(u, figure=figure, **keywords)
    serially(check)
    monkeypatch.setattr(output, "_has_screen", lambda: True)
    monkeypatch.setenv("PYVISTA_OFF_SCREEN", "true")
    assert tv.plot.control(u, level=2, **keywords) is None


def test_a_list_shares_its_scale_unless_that_would_hide_a_field(scenes):
    msh = cases.crossed(4)
    for heights, tops in [([0, 2, 5], [5, 5, 5]), ([2, 5e6], [2, 5e6])]:
        fields = [cellwise(msh, lambda x, height=height: height * tower(x)) for height in heights]
        assert [panel["limits"][1] for panel in scenes(tv.plot.control, fields)] == tops


@pytest.mark.parametrize("low", [1e-30, 0.011, 1.0, 7e20])
def test_the_labels_of_a_logarithmic_bar_are_few_and_true(low):
    for ratio in np.r_[1.001, np.geomspace(1.5, 1e4, 40), 1e9, 1e40]:
        ticks, pattern = Scale("", low, low * ratio, log=True).ticks()
        assert (
            2 <= len(ticks) <= 6 and low <= ticks[0] * (1 + 1e-8) < ticks[-1] <= 1.01 * low * ratio
        )
        np.testing.assert_allclose([float(pattern % tick) for tick in ticks], ticks)


def test_bad_keywords_are_named(folder):
    u = cellwise(cases.crossed(4), tower)
    for keywords, message in [
        ({"window": [0, 1, 0, 1]}, r"\[\[x0, y0\], \[x1, y1\]\], but it has the shape \(4,\)"),
        ({"window": [[0, 1], [0, 1]]}, "x0 = 0 is not below x1 = 0"),
        ({"window": [[0, np.nan], [1, 1]]}, "y0 = nan is not below"),
        ({"window": "all"}, "window must be an array"),
        ({"window": [[1, 0], [2, 1]]}, "window holds no part of the mesh"),
        ({"log": True}, "needs positive values, but control goes down to 0"),
        ({"log": "yes"}, "log must be True or False"),
        ({"label": 1}, "label must be a string"),
        ({"level": "high"}, "level must be a finite number"),
        ({"level": np.inf}, "level must be a finite number"),
        *[({"level": WORLD.rank}, "level must be the same")] * (WORLD.size > 1),
    ]:
        with pytest.raises(tv.InputError, match=message):
            tv.plot.control(u, folder / "a.png", **keywords)
    assert not list(folder.iterdir())


@pytest.mark.skipif(not hasattr(fem, "functionspace"), reason="the manual needs DOLFINx 0.7")
@pytest.mark.filterwarnings("ignore:The default value of `algorithm`")
@pytest.mark.parametrize("dim", [2, 3])
def test_the_manual_exports_the_interfaces(dim, folder, monkeypatch):
    def check(_):
        facets = re.search(r'Name="interfaces".*?NumberOfElements="(\d+)"', xdmf, re.DOTALL)
        assert int(facets[1]) == (8 if dim == 2 else 48)
        if dim == 3:
            body = pytest.importorskip("pyvista").read("body.stl")
            assert (body.area, body.volume, body.n_open_edges) == pytest.approx((6, 1, 0))
            return
        segments = np.loadtxt("outline.csv", delimiter=",", skiprows=1)
        np.testing.assert_allclose(np.abs(segments.reshape(-1, 2)).max(axis=1), 0.5)
        assert np.hypot(*(segments[:, :2] - segments[:, 2:]).T).sum() == pytest.approx(4)

    monkeypatch.chdir(folder)
    msh = cases.crossed(4) if dim == 2 else cases.box(4)
    result = SimpleNamespace(control=cellwise(msh, lambda x: 15 * tower(x)))
    code = manual.examples(manual.ROOT / "docs" / "files.md")
    code = code[code.index("from dolfinx import io") : code.index("tv.FCGCG")]
    exec(code, {"tv": tv, "np": np, "msh": msh, "result": result})
    WORLD.barrier()
    xdmf = (folder / "interfaces.xdmf").read_text()
    serially(check)
