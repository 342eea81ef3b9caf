"""The EIT demo, on simulated data."""

import gzip
import re
import sys

import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import scipy.sparse
from cases import WORLD, needs_reals
from manual import ROOT

sys.path.insert(0, str(ROOT / "demos"))
import eit
import tomography.files
import tomography.instrument
import tomography.simulation
import tomography.tank

CURRENTS, PAIRS = tomography.simulation.protocol()
RADII = np.hypot(tomography.tank.X, tomography.tank.Y)


def disc(x, y, radius):
    return np.hypot(tomography.tank.X - x, tomography.tank.Y - y) < radius


TRUTH = np.uint8(disc(-0.4, -0.3, 0.3) + 2 * disc(0.4, -0.1, 0.25))


@pytest.fixture(scope="module")
def model():
    return eit.Model(*tomography.tank.tank(WORLD, 2500), CURRENTS)


def potentials(model, picture):
    model.pixels.paint(model.u, picture)
    return model.solve()


@pytest.fixture(scope="module")
def ideal(model):
    return [potentials(model, picture) for picture in (0 * RADII, np.array([0, -1, 1])[TRUTH])]


@pytest.fixture(scope="module")
def scan(ideal):
    voltages = tomography.simulation.recorded(np.random.default_rng(0), CURRENTS, PAIRS, ideal)
    return tomography.files.Scan(CURRENTS, PAIRS, *voltages)


@needs_reals
def test_the_electrode_model_is_reciprocal(ideal):
    transfer = ideal[1] @ CURRENTS.T
    np.testing.assert_allclose(transfer, transfer.T, atol=1e-9)
    assert np.abs(ideal[1] - ideal[0]).max() > 0.1


@needs_reals
@pytest.mark.parametrize("share", [0.0, -1.0, 0.6])
def test_with_poor_contacts_a_centred_disc_has_the_potentials_of_a_fourier_series(model, share):
    """Current then enters evenly over an electrode, whose potential is the mean beneath it."""
    model.impedance.value = 10.0
    found = potentials(model, share * (RADII < 0.5))
    model.impedance.value = eit.IMPEDANCE
    n, angles = np.arange(1, 2000)[:, None, None], tomography.tank.PITCH * np.arange(32)
    reflected, width = eit.CONTRAST * share * 0.25**n, tomography.tank.PITCH / 2
    modes = (1 - reflected) / (1 + reflected) * np.sinc(n * width / (2 * np.pi)) ** 2 / n
    transfer = (modes * np.cos(n * (angles - angles[:, None]))).sum(axis=0) / (np.pi * eit.WATER)
    exact, idle = CURRENTS @ transfer, CURRENTS == 0
    for pattern in (20, 52):
        errors = (found - exact)[pattern, idle[pattern]]
        assert np.ptp(errors) < 0.01 * np.ptp(exact[pattern, idle[pattern]])
    assert np.sum((found - exact) * CURRENTS, axis=1) == pytest.approx(45 / width, rel=0.002)


@needs_reals
def test_calibration_finds_gains_and_currents_and_violations_a_faulty_channel(ideal):
    random = np.random.default_rng(1)
    strengths = random.normal(1, 0.03, 32)[CURRENTS.argmax(axis=1)]
    true = tomography.instrument.Instrument(
        CURRENTS, PAIRS, random.normal(1.1, 0.02, 32), strengths
    )
    found = tomography.instrument.calibrate(CURRENTS, PAIRS, ideal[0], true.record(ideal[0]))
    np.testing.assert_allclose(found.record(ideal[1]), true.record(ideal[1]), atol=1e-3)
    change = ideal[1] - ideal[0]
    change[45, 30] += 0.1
    misses = tomography.instrument.violations(found, true.record(change))
    assert misses[45, 30] == pytest.approx(0.1 * strengths[45], rel=0.05)
    assert np.sort(misses.ravel())[-2] < 1e-3


@needs_reals
@pytest.mark.serial
@pytest.mark.parametrize("level", range(1, 8))
def test_at_each_level_the_truth_fits_within_the_errors_and_water_does_not(ideal, scan, level):
    voltages, lost = scan.at_level(level).voltages, 2 * (level - 1)
    known = np.isfinite(voltages)
    assert known.sum() == (31 - lost) * (np.abs(CURRENTS[:, :lost]).sum(axis=1) == 0).sum()
    instrument = tomography.instrument.calibrate(CURRENTS, PAIRS, ideal[0], scan.empty)
    change = voltages - scan.empty
    covariance = tomography.instrument.covariance(instrument, voltages, change)
    residuals = np.array([change - instrument.record(ideal[1] - ideal[0]), change])[:, known]
    weighted = np.linalg.solve(covariance[np.ix_(known.ravel(), known.ravel())], residuals.T)
    of_truth, of_water = np.diag(residuals @ weighted) / known.sum()
    assert of_truth < 1 and of_water > 10


def test_the_score_is_the_formula_with_a_gaussian_filter():
    def mean(picture):
        blur = {"sigma": 80, "truncate": 2, "mode": "constant"}
        return scipy.ndimage.gaussian_filter(1.0 * picture, **blur) / scipy.ndimage.gaussian_filter(
            np.ones_like(RADII), **blur
        )

    answer, scores = np.roll(TRUTH, 17, axis=1), []
    for t, r in ((material == TRUTH, answer == material) for material in (1, 2)):
        a, b = mean(t), mean(r)
        top = (2 * a * b + 1e-4) * (2 * (mean(t * r) - a * b) + 9e-4)
        scores.append(top / ((a**2 + b**2 + 1e-4) * (mean(t**2) - a**2 + mean(r**2) - b**2 + 9e-4)))
    assert eit.score(TRUTH, answer) == pytest.approx(np.mean(scores), rel=1e-10)
    assert eit.score(TRUTH, TRUTH) == pytest.approx(1.0)


def test_a_faint_patch_is_gathered_and_a_speck_dropped():
    segmentation = eit.segment(-0.25 * disc(0.2, 0.1, 0.6) + disc(-0.7, 0, 0.04))
    assert (segmentation != disc(0.2, 0.1, 0.3)).sum() < 0.05 * disc(0.2, 0.1, 0.3).sum()


def write(folder, scan, **changes):
    """Files like the challenge's; ``changes`` replace the variables in that of the data."""
    common = {"Mpat": scan.pairs}
    data = common | {"Inj": scan.currents.T, "Uel": scan.voltages.reshape(-1, 1)} | changes
    reference = common | {"Injref": scan.currents.T, "Uelref": scan.empty.reshape(-1, 1)}
    for name, content in {"data": data, "ref": reference, "true": {"truth": TRUTH}}.items():
        scipy.io.savemat(folder / f"{name}.mat", content, do_compression=True)
    return folder / "data.mat", folder / "ref.mat"


FLAT = tomography.files.Scan(CURRENTS, PAIRS, np.ones((76, 31)), np.ones((76, 31)))


@pytest.mark.serial
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"Uel": np.ones((2355, 1))}, r"Uel must have the shape \(2356,\)"),
        ({"Uel": np.ones((31, 76))}, "shape"),
        ({"Uel": np.full(2356, np.nan)}, "not all zero or NaN"),
        ({"Uel": np.full(2356, np.inf)}, "finite"),
        ({"Uel": np.full(2356, 1j)}, "real numbers"),
        ({"Uel": "text"}, "real numbers"),
        ({"Inj": CURRENTS}, r"Inj must have the shape \(32, 76\)"),
        ({"Inj": CURRENTS[::-1].T}, "other current patterns"),
        ({"Mpat": -PAIRS}, "another Mpat"),
    ],
)
def test_a_file_of_another_shape_is_named(folder, change, words):
    with pytest.raises(tomography.files.FileError, match=rf"data\.mat.*{words}"):
        tomography.files.read_scan(*write(folder, FLAT, **change))


@pytest.mark.serial
def test_a_missing_damaged_or_mistaken_file_is_named(folder):
    data, reference = write(folder, FLAT)
    whole = reference.read_bytes()
    for content in (b"", b"no MATLAB" * 30, whole[:200], whole[:150] + bytes(40) + whole[190:]):
        (folder / "bad.mat").write_bytes(content)
        with pytest.raises(tomography.files.FileError, match=r"bad\.mat"):
            tomography.files.read_scan(data, folder / "bad.mat")
    with pytest.raises(tomography.files.FileError, match=r"none\.mat.*No such file"):
        tomography.files.read_scan(folder / "none.mat", reference)
    with pytest.raises(tomography.files.FileError, match=r"true\.mat has no variable Uel"):
        tomography.files.read_scan(folder / "true.mat", reference)
    with pytest.raises(tomography.files.FileError, match=r"data\.mat has no variable truth"):
        tomography.files.read_truth(data)
    with pytest.raises(tomography.files.FileError, match=r"ref\.mat.*one source"):
        tomography.files.read_scan(*write(folder, FLAT._replace(currents=np.abs(CURRENTS))))


NOISE = tomography.files.Scan(CURRENTS, PAIRS, *np.random.default_rng(0).normal(size=(2, 76, 31)))


def assert_same_scan(found, expected):
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(own, other)


@pytest.mark.serial
def test_a_workspace_gives_each_role_its_own_variables(folder):
    others = {"Uelref": NOISE.empty.ravel(), "Injref": CURRENTS.T, "notes": {"day": "Monday"}}
    others |= {"Inj": 1.01 * CURRENTS.T, "Mpat": scipy.sparse.csc_matrix(PAIRS)}
    workspace, _ = write(folder, NOISE, **others)
    assert_same_scan(tomography.files.read_scan(workspace, workspace), NOISE)


@pytest.mark.serial
def test_the_data_and_the_reference_are_not_taken_for_each_other(folder):
    with pytest.raises(tomography.files.FileError, match="Exchange the data and the reference"):
        tomography.files.read_scan(*write(folder, NOISE)[::-1])


def octave_text(scan):
    """A workspace as Octave saves it by default, with each of its layouts of a matrix."""

    def block(name, kind, about, rows):
        lines = [f"# name: {name}", f"# type: {kind}", *(f"# {line}" for line in about)]
        return "\n".join([*lines, *(" " + " ".join(map(str, row)) for row in rows)]) + "\n\n\n"

    entries = [(i + 1, j + 1, PAIRS[i, j]) for j, i in np.argwhere(PAIRS.T)]
    voltages = scan.voltages.reshape(-1, 1)
    return (
        "# Created by Octave 9.2.0\n"
        + block("day", "string", ["elements: 1", "length: 7"], [["Monday"]])
        + block("Inj", "matrix", ["rows: 32", "columns: 76"], CURRENTS.T)
        + block("Mpat", "sparse matrix", ["nnz: 62", "rows: 32", "columns: 31"], entries)
        + block("truth", "uint8 matrix", ["ndims: 2"], [TRUTH.shape, *TRUTH.T.reshape(-1, 1)])
        + block("Uel", "matrix", ["rows: 2356", "columns: 1"], voltages).replace("nan", "NA")
    ).encode()


@pytest.mark.serial
@pytest.mark.parametrize("saved", [bytes, gzip.compress, lambda text: text.replace(b"\n", b"\r\n")])
def test_octaves_text_is_read(folder, saved):
    scan = NOISE.at_level(3)
    data, reference = write(folder, scan)
    data.write_bytes(saved(octave_text(scan)))
    assert_same_scan(tomography.files.read_scan(data, reference), scan)
    np.testing.assert_array_equal(tomography.files.read_truth(data), TRUTH)


@pytest.mark.serial
def test_another_format_is_named(folder):
    data, reference = write(folder, NOISE)
    text = octave_text(NOISE)
    for content, words in [
        (text[:-8], "cut short"),
        (text[: text.rindex(b"\n ") + 1], "Uel is no whole matrix"),
        (text + text, "Inj twice"),
        (b" 1.0e+00 2.0e+00\n" * 20, "text that names no variables.*-v7"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "HDF5.*-v7"),
        (b"Octave-1-L\0", "Octave's binary format.*-v7"),
    ]:
        data.write_bytes(content)
        with pytest.raises(tomography.files.FileError, match=rf"data\.mat.*{words}"):
            tomography.files.read_scan(data, reference)


@needs_reals
@pytest.mark.serial
@pytest.mark.scripts
def test_the_demo_reads_files_with_gaps_and_scores_the_same_on_two_ranks(launch, folder, scan):
    data, reference = write(folder, scan.at_level(6))
    files = ["--data", data, "--reference", reference, "--truth", folder / "true.mat"]
    command, scores = [ROOT / "demos" / "eit.py", *files, "--size", 1500, "--output", folder], []
    for ranks in (1, 2):
        done = launch(*command, ranks=ranks)
        scores.append(eit.score(TRUTH, np.load(folder / "segmentation.npy")))
        assert f"score {scores[-1]:.4f}" in done.stdout
    assert min(scores) > 0.8 and np.ptp(scores) < 0.01
    data.unlink()
    done = launch(*command, ranks=2, check=False)
    assert done.returncode and re.search(r"error: .*data\.mat", done.stderr)
    assert "Traceback" not in done.stderr


@pytest.mark.serial
def test_the_benchmark_is_skipped_without_the_data(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.delenv("TV_KTC2023", raising=False)
    from benchmarks.eit import real_target

    assert "TV_KTC2023" in real_target()["skipped"]


@needs_reals
@pytest.mark.serial
@pytest.mark.scripts
def test_without_files_the_demo_simulates_a_tank(launch, folder):
    done = launch(ROOT / "demos" / "eit.py", "--size", 1500, "--level", 3, "--output", folder)
    assert float(re.findall(r"score (\S+)", done.stdout)[0]) > 0.6
    assert (folder / "eit.png").stat().st_size > 5000
