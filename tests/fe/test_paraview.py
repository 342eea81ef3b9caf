"""Files for ParaView: their fields, their names, and what a failed write leaves."""

import os
from types import SimpleNamespace

import cases
import numpy as np
import pdes
import pytest
import pyvista
from cases import WORLD, serially, solve

import tv_dolfinx as tv
from tv_dolfinx.fe.output import files

pytestmark = pytest.mark.versions


@pytest.mark.cases_on_ranks(1)
@pytest.mark.parametrize("kind", ["cubic_with_robin", "elasticity", "stokes"])
def test_the_file_for_paraview_holds_the_fields(folder, kind):
    result = solve(cases.problem_of(getattr(pdes, kind)(WORLD)))
    tv.write_result(result, folder / "result.pvd")
    values = cases.everywhere(result.control)
    WORLD.barrier()
    (grid,) = pyvista.read(folder / "result.pvd")
    np.testing.assert_allclose(np.sort(grid["control"]), np.sort(values), rtol=1e-14)
    name, state = ("state_1", result.state.sub(1)) if kind == "stokes" else ("state", result.state)
    (grid,) = pyvista.read(folder / f"result_{name}.pvd")
    sensors = tv.PointMisfit(
        result.state, grid.points, np.zeros((grid.n_points, *result.state.ufl_shape))
    )
    expected = sensors.sample(result.state).reshape(grid.n_points, -1)[
        :, -int(np.prod(state.ufl_shape)) :
    ]
    written = grid[name].reshape(grid.n_points, -1)[:, : expected.shape[1]]
    np.testing.assert_allclose(written, expected, atol=1e-12)
    assert tv.plot.state(result, folder / "state.png").stat().st_size > 5000


def constant(value, states=1, comm=WORLD):
    """A result whose control is ``value``, and whose states are its negative."""
    U = tv.control_space(cases.crossed(3, comm))
    u, y = (cases.function(U, lambda x, v=v: np.full(x.shape[1], v)) for v in (value, -value))
    return SimpleNamespace(control=u, state=y if states == 1 else (y,) * states)


def held(path, name):
    (grid,) = pyvista.read(path)
    assert grid.n_cells == 36
    return set(grid[name])


def contents(folder):
    return serially(lambda _: {p.name: p.is_file() and p.read_bytes() for p in folder.iterdir()})


def test_results_of_similar_names_keep_their_fields(folder):
    stems = ["a_0.05", "a_0.1", "a_0", "a_0.1.pvd", "a_0000000", "a_0_p0_", ".a", "b & 'c' <é>"]
    for value, stem in enumerate(stems, 1):
        tv.write_result(constant(value), folder / "v1.2" / f"{stem}.pvd")
    for value, stem in enumerate(stems, 1):
        assert held(folder / "v1.2" / f"{stem}.pvd", "control") == {value}
        assert held(folder / "v1.2" / f"{stem}_state.pvd", "state") == {-value}
    assert len(contents(folder / "v1.2")) == len(stems) * 2 * (2 + WORLD.size)


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(("other", "states"), [("a_state.pvd", 1), ("a_state_1.pvd", 2)])
def test_a_state_and_another_control_do_not_share_a_file(folder, other, states, step):
    first, second = ["a.pvd", other][::step]
    tv.write_result(constant(1, states), folder / first)
    before = contents(folder)
    with pytest.raises(tv.InputError, match="Choose another name"):
        tv.write_result(constant(2, states), folder / second)
    assert contents(folder) == before


def test_a_result_replaces_all_of_an_earlier_one_and_nothing_else(folder):
    tv.write_result(constant(5), folder / "a_state_7.pvd")
    others = contents(folder)
    tv.write_result(constant(1, states=2), folder / "a.pvd")
    serially(lambda comm: tv.write_result(constant(2, comm=comm), folder / "a.pvd"))
    assert held(folder / "a.pvd", "control") == {2}
    after = contents(folder)
    assert others.items() <= after.items()
    assert after.keys() - others.keys() == {
        stem + end for stem in ("a", "a_state") for end in (".pvd", "000000.pvtu", "_p0_000000.vtu")
    }


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize("fault", ["state", "full disk", "error", "move", "folder"])
def test_a_failed_write_keeps_the_earlier_result(folder, monkeypatch, fault):
    write, move, moves, result = files._write, os.replace, [], constant(2, states=2)

    def spoiled(field, path):
        write(field, path)
        if field.name == "state_1" and WORLD.rank == WORLD.size - 1:
            if fault == "error":
                raise RuntimeError("Could not write")
            os.truncate(next(path.parent.glob(f"state_1_p{WORLD.rank}*")), 200)

    def stuck(source, destination):
        moves.append(source)
        if len(moves) == 9:
            raise OSError("Input/output error")
        move(source, destination)

    tv.write_result(constant(1, states=1 if fault == "folder" else 2), folder / "a.pvd")
    if fault == "state":
        result.state = (result.control, None)
    elif fault == "folder":
        serially(lambda _: (folder / "a_state_1.pvd").mkdir())
    elif fault == "move":
        monkeypatch.setattr(os, "replace", stuck)
    else:
        monkeypatch.setattr(files, "_write", spoiled)
    before = contents(folder)
    with pytest.raises(tv.InputError):
        tv.write_result(result, folder / "a.pvd")
    assert contents(folder) == before


@pytest.mark.parametrize("path", ["a.vtu", "a", None])
def test_a_path_of_another_kind(path):
    with pytest.raises(tv.InputError, match=r"must end in \.pvd"):
        tv.write_result(constant(1), path)
