"""The resistivity demo's file reader, mesh and forward model."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
from cases import compat
from manual import ROOT

if not hasattr(compat.dolfinx.fem, "compile_form"):
    pytest.skip("written for DOLFINx 0.9 or later", allow_module_level=True)

sys.path.insert(0, str(ROOT / "demos"))
from geoelectrics import ground
from geoelectrics.currents import Survey
from geoelectrics.files import FileError, read_profile

pytestmark = pytest.mark.serial

PLAIN = """# A line over a slope
4# Number of electrodes
# x z
0 10.5
2 11
4 11.25
6 -1
3
#a b m n R err
1 4 2 3 1.5 0.02
1 0 2 3 0.25 0.04
1 2 3 4 -0.125 0.02
"""
HEAD = PLAIN[: PLAIN.index("#a")]
SAVED = {
    "plain": PLAIN.encode(),
    "more tables": (PLAIN + "2\n# x z\n-5 10\n9 0\n0\n").encode(),
    "windows": ("Höhe\n" + PLAIN + "\x1a").replace("\n", "\r\n").encode("cp1252"),
    "unicode text": PLAIN.replace(" ", "\t").replace(".", ",").encode("utf-16"),
    "commas": PLAIN.replace(" ", ",").replace("\n", ",,\n").encode("utf-8-sig"),
    "european": PLAIN.replace(" ", ";").replace(".", ",").replace("\n", ";;\r").encode(),
    "typeset": PLAIN.replace("-", "\N{MINUS SIGN}").replace(" ", "\N{NO-BREAK SPACE}").encode(),
    "bare names": PLAIN.replace("# x", "X").replace("#a", "A").encode(),
    "units": (
        HEAD + "# a b m n U/mV i/A err/% r\n"
        "1 4 2 3 3000 2 2 0\n1 0 2 3 500 2 4 0 # wet\n\n1 2 3 4 -250 2 2 0"
    ).encode(),
    "factors": (
        HEAD[:-2] + "4\n# a b m n rhoa k err valid\n"
        "1 4 2 3 15 10 .02 1\n1 1 1 1 nan 0 0 0\n1 0 2 3 5 20 .04 1\n1 2 3 4 5 -40 .02 1"
    ).encode(),
}


def read(folder, text):
    (folder / "line.dat").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_profile(folder / "line.dat")


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it(folder, name):
    profile = read(folder, SAVED[name])
    assert profile.electrodes.tolist() == [[0, 10.5], [2, 11], [4, 11.25], [6, -1]]
    assert profile.abmn.tolist() == [[0, 3, 1, 2], [0, -1, 1, 2], [0, 1, 2, 3]]
    assert profile.are_resistances and profile.values.tolist() == [1.5, 0.25, -0.125]
    assert profile.errors.tolist() == [0.02, 0.04, 0.02]


@pytest.mark.parametrize(
    ("rows", "electrodes"),
    [
        ("1 7 5\n2 7 6\n4 7 5", [[1, 5], [2, 6], [4, 5]]),
        ("1 5 0\n2 6 0\n4 5 0", [[1, 5], [2, 6], [4, 5]]),
        ("500000 6000000 0\n500003 5999996 0\n500006 5999992 0", [[0, 0], [5, 0], [10, 0]]),
    ],
)
def test_three_coordinates(folder, rows, electrodes):
    profile = read(folder, f"3\n# x y z\n{rows}\n1\n# a b m n rhoa\n1 0 2 3 80")
    np.testing.assert_allclose(profile.electrodes, electrodes, atol=1e-9)
    assert not profile.are_resistances and profile.errors.tolist() == [0.03]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (PLAIN, "", "line 1: the file must begin"),
        ("4# N", "5# N", "line 2: it announces 5 electrodes, but 4"),
        ("\n3\n", "\n2\n", "line 8: it announces 2 readings, but 3"),
        ("# x z\n", "", "line 2: a comment must follow"),
        ("4 11.25", "2 9", "line 6: another electrode has this x"),
        (" R ", " ip ", "line 9: the readings need"),
        (" R ", " R/kOhm ", "line 9: the unit"),
        ("0.25", "#N/A", "line 11: r is '#N/A'"),
        (" 0.25", "", "line 11: expected values"),
        ("1 0 2 3", "1 5 2 3", "line 11: electrodes have the numbers 1 to 4"),
        ("1 0 2 3", "1 0 1 3", "line 11: an electrode is used twice"),
        ("1 0 2 3", "0 0 2 3", "line 11: both current"),
        ("0.04", "0", "line 11: the error must be positive"),
        (" 0.0", " ", "line 10: err is a fraction"),
    ],
)
def test_a_damaged_file_is_refused_by_its_line(folder, old, new, words):
    with pytest.raises(FileError, match=words):
        read(folder, PLAIN.replace(old, new))


@pytest.mark.parametrize("fineness", [0.4, 1, 2])
def test_the_cells_fill_rough_ground_without_folds(fineness):
    random = np.random.default_rng(0)
    gaps = random.choice([0.2, 1, 1, 1, 5], 40)
    electrodes = np.cumsum(np.column_stack([gaps, gaps * random.uniform(-1.5, 1.5, 40)]), axis=0)
    points, cells = ground.triangles(random.permutation(electrodes), fineness)
    first, second, third = (points @ [1, 1j])[cells.T]
    assert ((second - first).conj() * (third - first)).imag.min() > 0
    assert all((points == electrode).all(axis=1).any() for electrode in electrodes)


def readings(count):
    """Wenner, dipole-dipole, pole-dipole and pole-pole arrays."""
    arrays = [(0, 3 * n, n, 2 * n) for n in range(1, 4)]
    for n in range(1, count - 2):
        arrays += [(0, 1, n + 1, n + 2), (0, -1, n, n + 1), (-1, 0, n + 2, -1)]
    shifted = [[k + e if e >= 0 else -1 for e in array] for array in arrays for k in (0, 1, 4)]
    return np.array([array for array in shifted if max(array) < count])


def four_point(potential, electrodes, abmn):
    """The resistances, from the potential as a function of the source's and the sensor's places."""
    with np.errstate(divide="ignore"):
        table = np.pad(potential(electrodes[:, None], electrodes[None]), (0, 1))
    a, b, m, n = abmn.T
    return table[a, m] - table[a, n] - table[b, m] + table[b, n]


@pytest.mark.parametrize(("gap", "origin"), [(0.05, (0, 0)), (10.0, (5e5, 2300.0))])
def test_a_uniform_ground_and_two_layers(gap, origin):
    electrodes, abmn = origin + np.outer(np.arange(12), [gap, 0]), readings(12)
    survey = Survey(ground.ground_mesh(MPI.COMM_WORLD, electrodes), electrodes, abmn)

    def layers(thickness, contrast):
        """The series of images, for a top layer of one ohm metre."""
        order = np.arange(-150, 151)[:, None, None]
        strengths = ((contrast - 1) / (contrast + 1)) ** abs(order) / (2 * np.pi)
        return four_point(
            lambda p, q: (strengths / np.hypot((p - q)[..., 0], 2 * order * thickness)).sum(axis=0),
            electrodes,
            abmn,
        )

    distances = np.abs(electrodes[:, None, 0] - electrodes[:, 0])
    uniform = four_point(lambda p, q: 1 / (2 * np.pi * distances), electrodes, abmn)
    np.testing.assert_allclose(survey.uniform, uniform, rtol=5e-3)
    depths = np.unique(origin[1] - ground.triangles(electrodes)[0][:, 1])
    for row, contrast in [(4, 0.1), (4, 10), (10, 0.1), (10, 10)]:
        top = origin[1] - depths[row]
        survey.control.interpolate(lambda x, z=top, c=contrast: np.log(np.where(x[1] > z, 1, c)))
        simulated = survey.simulate() / survey.uniform
        np.testing.assert_allclose(simulated, layers(depths[row], contrast) / uniform, rtol=5e-3)


def test_a_ridge_with_a_right_angle():
    """Each flank mirrors a source on the other. The last electrodes only carry the flanks on."""
    x = np.array([-4.0, -3, -2, -1, 0, 1, 2, 3, 4, -200, 200])
    electrodes = np.column_stack([x, -np.abs(x)])
    abmn = np.array([[0, 3, 1, 2], [2, 5, 3, 4], [3, 4, 5, 6], [1, 7, 3, 5], [4, 8, 5, 6]])
    survey = Survey(ground.ground_mesh(MPI.COMM_WORLD, electrodes), electrodes, abmn)

    def potential(p, q):
        return (1 / np.linalg.norm(p - q, axis=2) + 1 / np.linalg.norm(p + q, axis=2)) / (2 * np.pi)

    np.testing.assert_allclose(survey.uniform, four_point(potential, electrodes, abmn), rtol=1e-2)
