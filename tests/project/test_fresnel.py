"""The microwave demo's file reader and antennas, which need no complex build."""

import sys

import numpy as np
import pytest
from manual import ROOT
from scipy.special import hankel1

sys.path.insert(0, str(ROOT / "demos"))
from scattering import antennas
from scattering.files import FileError, read_scan

pytestmark = pytest.mark.serial
HEADER = "Institut Fresnel, 13397 Marseille\nTarget 2 of 4\n\n" + "# 8 views, 2 to 10 GHz\n" * 7


def lines(sources=4):
    return [
        f" {s + 1} {(360 * s // sources + r) % 360 + 1} {f:.1f}  {s + 0.5:e} -2.5e-002 1.0 {r / 4}"
        for s in range(sources)
        for r in (150, 180, 210)
        for f in (2, 3)
    ]


def joined(separator, decimal="."):
    return [separator.join(line.replace(".", decimal).split()) for line in lines()]


SAVED = {
    "plain": "\n".join(lines()).encode(),
    "header": (HEADER + "\n".join(lines()) + "\n\n").encode(),
    "windows": ("Géffrin\r\n" + "\r\n".join(lines()) + "\r\n\x1a").encode("cp1252"),
    "marked": "\r\n".join(joined(",")).encode("utf-8-sig"),
    "unicode text": "\r\n".join(joined("\t", ",")).encode("utf-16"),
    "european": ";;\n".join(["a;b;c;d;e;f;g", *joined(";", ","), ";;;;"]).encode(),
    "quoted": "\n".join(f'"{line}"' for line in joined('","', ",")).encode(),
    "spaced": "\r".join(joined(", ")[::-1]).encode(),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it(folder, name):
    (folder / "scan.txt").write_bytes(SAVED[name])
    scan = read_scan(folder / "scan.txt")
    assert scan.gigahertz.tolist() == [2, 3] and np.isfinite(scan.total).sum() == 24
    assert (scan.total[1, 3, 90], scan.empty[1, 3, 90]) == (3.5 + 0.025j, 1 - 45j)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no line of seven numbers"),
        (HEADER, "no line of seven numbers"),
        ("PK\x03\x04\x00", "not a text file"),
        ("\n".join(lines())[:-9], "line 24: expected seven numbers"),
        ("\n".join(line[:-5] for line in lines()), "line 1: expected seven numbers"),
        ("\n".join(lines()).replace("1.0", "#N/A", 1), "line 1: expected seven numbers"),
        ("\n".join(lines()[:18]), "cut short"),
        ("\n".join(lines()[6:]), "no line for source 1"),
        ("\n".join(lines()).replace("2.0", "2e9"), "must be in GHz"),
        ("\n".join([*lines(), lines()[0] + "1"]), "line 1: a later line"),
    ],
)
def test_a_file_that_cannot_be_read_names_the_cause(folder, content, words):
    (folder / "scan.txt").write_text(content)
    with pytest.raises(FileError, match=words):
        read_scan(folder / "scan.txt")


def test_the_ring_carries_a_line_source_to_the_receivers():
    k, source = antennas.wavenumber(4.0), 40 - 30j
    points, matrix = antennas.ring_to_receivers(k)
    far = hankel1(0, k * np.abs(antennas.circle(antennas.DISTANCE, 360) - source))
    near = hankel1(0, k * np.abs(points @ [1, 1j] - source))
    np.testing.assert_allclose(matrix @ near, far, rtol=1e-3)
