"""Every picture and file, of every kind of result, is made or is refused with its cause."""

import cases
import numpy as np
import pytest
import small_problems as small
from cases import serially, solve
from drawings import drawn
from matplotlib.figure import Figure

import tv_dolfinx as tv
from tv_dolfinx.plot import output

ONE = ["control"], ["jump"]
# A problem, and the titles of its controls, its jump sets and its states.
KINDS = {
    "objective with times": (
        small.objective_with_times,
        ["control[0]", "control[1]"],
        ["jump[1]"],
        [],
    ),
    "objective in 1D": (lambda: small.objective(1), ["control"], [], []),
    "objective in 3D": (lambda: small.objective(3), *ONE, []),
    "negative objective": (lambda: small.objective(offset=-5.0), *ONE, []),
    "objective of a number": (small.objective_of_a_number, ["control"], [], []),
    "objective of a list": (
        small.objective_of_a_list,
        ["control[0]", "control[1]", "control[2][0]", "control[2][1]"],
        ["jump[0]", "jump[2][0]", "jump[2][1]"],
        [],
    ),
    "tape": (small.tape, *ONE, []),
    "tape with fixed controls": (
        lambda: small.tape(with_fixed=True),
        ["control[0]", "control[1]", "control[2]"],
        ["jump[0]"],
        [],
    ),
    "given values": (lambda: small.stationary(values=[0, 1]), *ONE, ["state"]),
    "constraint": (lambda: small.stationary(constrained=True), *ONE, ["state"]),
    "nodal": (small.nodal, *ONE, ["state"]),
    "boundary values": (lambda: small.nodal(on_boundary=True), ["control"], [], ["state"]),
    "transient": (small.transient, *ONE, ["state"]),
    "vector": (
        small.vector,
        ["control[0]", "control[1]"],
        ["jump[0]", "jump[1]"],
        ["state, length"],
    ),
    "unknown constant": (small.with_a_number, ["control[0]", "control[1]"], ["jump[1]"], ["state"]),
}


def titles(plot, *arguments, **keywords):
    figure = Figure(figsize=(16, 9))
    plot(*arguments, figure=figure, **keywords)
    return serially(lambda _: [axes.get_title() for axes in figure.axes])


@pytest.mark.cases_on_ranks(3)
@pytest.mark.parametrize("kind", KINDS)
def test_the_pictures_and_the_files(kind, folder, monkeypatch):
    # PyVista takes a second to start. The next test reads the pixels of one picture.
    monkeypatch.setattr(output, "_run_scene", lambda _, scenes: [np.ones((2, 2, 3))] * len(scenes))
    problem, controls, jumps, states = KINDS[kind]
    result = solve(problem())
    assert titles(tv.plot.control, result) == controls
    assert titles(tv.plot.solution, result) == controls + jumps + states
    for plot, right, cause in [
        (tv.plot.jumps, jumps, "interval"),
        (tv.plot.state, states, "no state"),
    ]:
        if right:
            assert titles(plot, result) == right
        else:
            with pytest.raises(tv.InputError, match=cause):
                titles(plot, result)

    figure = Figure()
    tv.plot.history(result, figure=figure)
    first, rise = serially(lambda _: [line.get_ydata()[0] for line in figure.axes[0].lines])
    start = result.history[0]
    assert (first, rise) == (start.stationarity, start.objective - result.objective)

    listed = isinstance(result.control, tuple)
    for control in result.control if listed else [result.control]:
        if hasattr(control, "value"):
            with pytest.raises(tv.InputError, match="no grid"):
                tv.plot.grid(control)
    if listed:
        with pytest.raises(tv.InputError, match="pass one of its functions"):
            tv.plot.grid(result.control)

    tv.write_result(result, folder / "a.pvd")
    others = [f"a_control_{k}" for k in range(1, len(result.control) if listed else 1)]
    assert sorted(path.stem for path in folder.glob("*.pvd")) == [
        "a",
        *others,
        *["a_piecewise"] * (result.piecewise is not result.control),
        *["a_state"] * len(states),
    ]


def test_the_picture_of_a_functional_shows_its_control():
    result = solve(small.objective())
    control, jump = drawn(tv.plot.solution, result, size=(8, 4.5))
    found = control.values([(0.2, 0.4), (0.8, 0.4)], "viridis")
    np.testing.assert_allclose(found, [0, 1], atol=0.02)
    assert jump.title == "jump"
    with pytest.raises(tv.InputError, match="functional has no state"):
        titles(tv.plot.solution, result, data=cases.function(result.control.function_space))


def test_the_l_curve_of_a_functional():
    curve = tv.l_curve(small.objective(), [0.4, 0.2, 0.1, 0.05])
    figure = Figure()
    tv.plot.l_curve(curve, figure=figure)
    points = serially(lambda _: figure.axes[0].lines[0].get_xydata())
    np.testing.assert_array_equal(points, [(own.misfit, own.tv) for own in curve.results])
    with pytest.raises(tv.InputError, match="curve must be what l_curve returns, not Result"):
        tv.plot.l_curve(curve.corner)
    with pytest.raises(tv.InputError, match="result must be a Result, not LCurve"):
        tv.plot.history(curve)
