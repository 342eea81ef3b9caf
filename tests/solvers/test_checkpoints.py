"""Checkpoints: resuming, damage, and the matching of cells."""

import io
import os
import re
import signal
import tracemalloc
import zipfile
from pathlib import Path

import cases
import dense
import numpy as np
import pytest
import ufl
from cases import serially, solve
from reference import VALUES

import tv_dolfinx as tv
from tv_dolfinx.solvers import checkpoint

FORMAT_1 = Path(__file__).parents[1] / "data" / "castle_crossed_8_format_1.npz"


def cells_at(midpoints, labels):
    return [checkpoint.Cells(midpoints, labels, np.arange(len(midpoints))[:, None])]


def write(path, midpoints, control, alpha, objective, labels=None):
    checkpoint.save(path, cells_at(midpoints, labels), control, alpha, objective)


def read(path, midpoints, labels=None):
    return checkpoint.load(path, cells_at(midpoints, labels))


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
    code = f"from solvers import test_checkpoints as t; t.die_while_writing({str(path)!r})"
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


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (truncate, "truncated"),
        (flip_a_value, "damaged"),
        (replace(version=3), "version 3, newer"),
        (replace(control=np.array([{}])), "items of type object"),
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


@pytest.mark.parametrize("step", [1, -1])
def test_two_bodies_in_one_place_resume_on_other_ranks(folder, step):
    def run(comm, owners, **options):
        cells, points = cases.grid(3, jitter=0.5)
        both = [*cells, *(cells + len(points))], [*points, *points]
        msh = cases.from_arrays(comm, "triangle", *both, owners=owners)
        u, data = (cases.function(tv.control_space(msh)) for _ in range(2))
        dofs = cases.compat.cell_dofs(u.function_space)[:, 0]
        first = np.array(msh.geometry.input_global_indices)[cases.compat.cell_nodes(msh)]
        data.x.array[dofs] = first.sum(axis=1)
        problem = tv.TVProblem(tv.Identity(u), 0.5 * (u - data) ** 2 * ufl.dx, alpha=0.01)
        result = solve(problem, **options)
        return result.history[0].objective, result.objective

    def owners(count):
        return (np.arange(count) * cases.WORLD.size // max(count, 1))[::step]

    path = folder / "run.npz"
    _, best = run(cases.WORLD, owners, checkpoint=path)
    alone = serially(lambda comm: run(comm, None, start=path))
    for first, _ in (alone, run(cases.WORLD, lambda count: owners(count)[::-1], start=path)):
        assert first == pytest.approx(best, rel=1e-12)


def test_a_checkpoint_that_cannot_be_written():
    with pytest.raises(tv.CheckpointError, match="cannot be written"):
        solve(cases.castle(cases.crossed(4)), checkpoint=FORMAT_1 / "below_a_file.npz")


@pytest.mark.serial
def test_a_failed_write_keeps_the_earlier_checkpoint(folder, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    path, midpoints = folder / "run.npz", np.eye(3)
    write(path, midpoints, np.arange(3.0), 1.0, 1.0)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(tv.CheckpointError, match="No space"):
        write(path, midpoints, np.zeros(3), 1.0, 1.0)
    assert read(path, midpoints).tolist() == [0, 1, 2]
    assert os.listdir(folder) == ["run.npz"]


@pytest.mark.serial
def test_a_flipped_bit_loads_unchanged_or_is_refused(folder):
    """One bit of each byte, and every bit of the control's header, in arrays too long to buffer."""
    path, rng = folder / "run.npz", np.random.default_rng(0)
    midpoints, control = rng.random((600, 3)), rng.random(600)
    write(path, midpoints, control, 1.0, 1.0)
    raw = path.read_bytes()
    first, second = (raw.index(array.tobytes()) for array in (control, midpoints))
    inner = {*range(first + 8, first + 4792), *range(second + 8, second + 14392)}
    flips = [(byte, byte % 8) for byte in range(len(raw)) if byte not in inner or byte % 199 == 0]
    flips += [(byte, bit) for byte in range(first - 128, first - 56) for bit in range(8)]
    with open(path, "r+b", buffering=0) as file:
        for byte, bit in flips:
            os.pwrite(file.fileno(), bytes([raw[byte] ^ 1 << bit]), byte)
            try:
                assert np.array_equal(read(path, midpoints), control), (byte, bit)
            except tv.CheckpointError as error:
                assert re.search("run.npz is (truncated, damaged|not a tv_dolfinx)", str(error))
            os.pwrite(file.fileno(), raw[byte : byte + 1], byte)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *((name, "rows") for name in ("format", "version", "control", "midpoints", "labels")),
        ("format", "one item"),
        ("control", "header"),
        ("control", "tail"),
        ("control", "bzip2"),
    ],
)
def test_an_oversized_entry_is_refused_before_it_is_unpacked(folder, name, kind):
    path, size, entries = folder / "run.npz", 8_000_000, dict(np.load(FORMAT_1))
    midpoints = entries["midpoints"]
    entries[name] = {
        "one item": np.zeros((), f"U{size // 4}"),
        "tail": entries["control"],
    }.get(kind, np.zeros(size // 8, dtype=int))
    method = zipfile.ZIP_BZIP2 if kind == "bzip2" else zipfile.ZIP_DEFLATED
    with zipfile.ZipFile(path, "w") as archive:
        for key, array in entries.items():
            stream = io.BytesIO()
            np.save(stream, array)
            data = stream.getvalue()
            if key == name and kind in ("header", "tail"):
                long_header = b"\x93NUMPY\x02\x00" + size.to_bytes(4, "little")
                data = (data if kind == "tail" else long_header) + bytes(size)
            archive.writestr(f"{key}.npy", data, method if key == name else None)
    tracemalloc.start()
    try:
        with pytest.raises(tv.CheckpointError, match=r"damaged|another mesh"):
            read(path, midpoints)
        assert tracemalloc.get_traced_memory()[1] < size / 8
    finally:
        tracemalloc.stop()


@pytest.mark.serial
@pytest.mark.parametrize("rounding", [0.0, 2e-16])
def test_cells_with_one_midpoint_are_never_swapped(folder, rounding):
    path, rng = folder / "run.npz", np.random.default_rng(0)
    places, values = np.tile(rng.random((20, 3)), (3, 1)), np.arange(60.0)
    nodes, order = np.arange(180).reshape(60, 3), rng.permutation(60)
    stored, midpoints = (places + rounding * rng.normal(size=(60, 3)) for _ in range(2))
    labels = checkpoint.label_cells(nodes[order, ::-1])

    write(path, stored, values, 1.0, 1.0, checkpoint.label_cells(nodes))
    assert np.array_equal(read(path, midpoints[order], labels), values[order])
    with pytest.raises(tv.CheckpointError, match="which is which"):
        read(path, midpoints[order], checkpoint.label_cells(nodes + 1))

    write(path, stored, values, 1.0, 1.0)
    with pytest.raises(tv.CheckpointError, match="which is which"):
        read(path, midpoints[order], labels)
    write(path, stored, values % 20, 1.0, 1.0)
    assert np.array_equal(read(path, midpoints[order]), values[order] % 20)
    with pytest.raises(tv.CheckpointError, match="another mesh"):
        read(path, midpoints[[1, *range(1, 60)]])


@pytest.mark.serial
def test_the_tiny_cells_of_a_graded_mesh_need_no_labels(folder):
    midpoints = np.outer(0.5 ** np.arange(40), [1, 0, 0])
    write(folder / "run.npz", midpoints, np.arange(40.0), 1.0, 1.0)
    assert np.array_equal(read(folder / "run.npz", midpoints[::-1]), np.arange(40)[::-1])


def test_the_stored_labels_do_not_change():
    def mix(number):
        for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
            number = number * factor % 2**64
            number ^= number >> 31
        return number

    (label,) = checkpoint.label_cells(np.array([[0, 7, 2**40]]))
    assert int(label) % 2**64 == (mix(1) + mix(8) + mix(2**40 + 1)) % 2**64
