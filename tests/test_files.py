"""Checkpoints, files for ParaView and pictures."""

import os
import signal
from pathlib import Path

import cases
import dense
import numpy as np
import pytest
import pyvista
from cases import WORLD, serially, solve
from reference import VALUES

import tv_dolfinx as tv

FORMAT_1 = Path(__file__).parent / "data" / "castle_crossed_8_format_1.npz"


def test_a_checkpoint_of_format_1_opens():
    result = solve(cases.castle(cases.crossed(8)), FORMAT_1)
    dense.assert_optimal(result, VALUES["castle 8"][-1])
    assert result.iterations == 0


def test_a_checkpoint_holds_the_best_iterate(folder):
    path = folder / "deep" / "run.npz"
    with pytest.warns(tv.ConvergenceWarning):
        first = solve(cases.castle(cases.crossed(16)), max_it=2, checkpoint=path)
    resumed = solve(
        cases.castle(cases.crossed(16, ghost_mode=cases.GHOSTS[1])), path, checkpoint=path
    )
    assert resumed.history[0].objective == pytest.approx(first.objective, rel=1e-12)
    dense.assert_optimal(resumed, VALUES["castle 16"][-1])
    assert os.listdir(path.parent) == ["run.npz"]


def die_while_writing(path):
    """Is killed in the middle of the checkpoint of iteration 3."""
    save, calls = np.savez, []

    def save_or_die(stream, **arrays):
        save(stream, **arrays)
        calls.append(stream)
        if len(calls) == 4:
            stream.truncate(stream.tell() // 2)
            os.kill(os.getpid(), signal.SIGKILL)

    np.savez = save_or_die
    solve(cases.castle(cases.crossed(16)), checkpoint=path)


@pytest.mark.serial
def test_a_run_killed_while_writing_resumes_on_other_ranks(launch, folder):
    path, problem = folder / "run.npz", cases.castle(cases.crossed(16))
    code = f"import test_files; test_files.die_while_writing({str(path)!r})"
    assert launch("-c", code, ranks=2, check=False).returncode != 0
    assert (folder / "run.npz.partial").exists()
    whole, resumed = solve(problem), solve(problem, path)
    assert resumed.history[0].objective == pytest.approx(whole.history[2].objective, rel=1e-10)
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-10)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-900])


def flip_a_value(path):
    data = bytearray(path.read_bytes())
    data[data.index(b"control.npy") + 400] ^= 1
    path.write_bytes(data)


def replace(**entries):
    return lambda path: np.savez(path, **{**np.load(FORMAT_1), **entries})


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (truncate, "truncated"),
        (flip_a_value, "damaged"),
        (replace(version=2), "version 2, newer"),
        (replace(control=np.array([{}])), "allow_pickle"),
        (replace(format="other"), "not a tv_dolfinx checkpoint"),
        (Path.unlink, "does not exist"),
    ],
)
def test_a_bad_checkpoint(folder, spoil, words):
    path = folder / "run.npz"
    serially(lambda _: path.write_bytes(FORMAT_1.read_bytes()) and spoil(path))
    with pytest.raises(tv.CheckpointError, match=words):
        solve(cases.castle(cases.crossed(8)), path)


def test_a_checkpoint_of_another_mesh():
    moved = cases.crossed(8)
    moved.geometry.x[:, 0] += 1e-4
    for msh in (cases.crossed(6), moved):
        with pytest.raises(tv.CheckpointError, match="another mesh"):
            solve(cases.castle(msh), FORMAT_1)


def test_a_checkpoint_that_cannot_be_written():
    with pytest.raises(tv.CheckpointError, match="cannot be written"):
        solve(cases.castle(cases.crossed(4)), checkpoint=FORMAT_1 / "below_a_file.npz")


@pytest.mark.parametrize("kind", ["cubic_with_robin", "elasticity", "stokes"])
def test_the_file_for_paraview_holds_the_fields(folder, kind):
    import test_pde

    result = solve(cases.problem_of(getattr(test_pde, kind)(WORLD)))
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


def pixels(path):
    from matplotlib.image import imread

    return imread(path)


@pytest.mark.parametrize("build", [cases.crossed, cases.box])
def test_a_parallel_run_gives_the_serial_picture(folder, build):
    def draw(comm):
        result = solve(cases.castle(build(8, comm)))
        return pixels(tv.plot.solution(result, folder / f"{comm is WORLD}.png"))

    ours, serial = draw(WORLD), serially(draw)
    assert (np.abs(ours - serial).max(axis=2) > 0.1).mean() < 2e-3
    for panel in np.array_split(ours, 3, axis=1):
        assert 0.02 < (panel[:-100, :, :3].min(axis=2) < 0.9).mean() < 0.9


def test_pictures_without_a_display_or_any_jump(folder, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    monkeypatch.chdir(folder)
    result = solve(cases.castle(cases.irregular(4, owners=cases.away_from_root), alpha=1.0))
    for name in ("control", "jumps", "history"):
        path = getattr(tv.plot, name)(result)
        assert path == Path(f"tv_{name}.png")
        assert pixels(folder / path).std() > 0.01
