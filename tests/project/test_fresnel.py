"""The microwave demo's file reader and antennas, which need no complex build."""

import re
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


LABELS = "source,receiver,GHz,total_re,total_im,empty_re,empty_im"
TABLE = np.loadtxt(lines())
TABLE[:, 3:] = np.random.default_rng(0).uniform(-9e-3, 9e-3, (24, 4))


def labelled(header, table, separator=",", number="{:.6e}"):
    rows = [separator.join(map(number.format, row)) for row in table]
    return "\n".join([header, *rows]) + "\n"


def read(folder, text):
    (folder / "scan.csv").write_text(text)
    return read_scan(folder / "scan.csv")


EMPTY_FIRST = TABLE[:, [0, 1, 2, 5, 6, 3, 4]]
SCATTERED = np.column_stack([TABLE[:, :3], TABLE[:, 3:5] - TABLE[:, 5:], TABLE[:, 5:]])
NAMED = {
    "empty first": labelled("source,receiver,GHz,empty_re,empty_im,total_re,total_im", EMPTY_FIRST),
    "backwards": labelled(";".join(LABELS.split(",")[::-1]), TABLE[:, ::-1], ";"),
    "blanks": labelled("# Tx Rx f (GHz) Re(Einc) Im(Einc) Re(Etot) Im(Etot)", EMPTY_FIRST, " "),
    "capitals": labelled(
        HEADER + "Src\tRec\tFreqMHz\tImTotal\tReTotal\tImIncident\tReIncident",
        TABLE[:, [0, 1, 2, 4, 3, 6, 5]] * [1, 1, 1e3, 1, 1, 1, 1],
        "\t",
    ),
    "scattered": labelled(LABELS.replace("total", "scattered"), SCATTERED),
    "index": labelled("," + LABELS, np.column_stack([range(24), TABLE])),
    "notes": labelled(LABELS, TABLE).replace("\n", ",\n").replace(",\n", ',"a, b"\n', 3),
    "names": re.sub(r"(?m)^(?=.)", "foam,", labelled(LABELS, TABLE)),
    "partly": labelled("s,r,f,re,im,re,im", TABLE),
    "sentence": labelled(
        "Source, receiver, frequency, real and imaginary parts of total and incident field", TABLE
    ),
    "no last line break": labelled(LABELS, TABLE).strip(),
}


@pytest.mark.parametrize("name", NAMED)
def test_the_header_says_which_column_is_which(folder, name):
    scan = read(folder, NAMED[name])
    sources, receivers, bands = (TABLE[:, :3] - [1, 1, 2]).astype(int).T
    found = np.array(scan[1:])[:, bands, sources, receivers].T
    assert scan.gigahertz.tolist() == [2, 3]
    np.testing.assert_allclose(found, TABLE[:, [3, 5]] - 1j * TABLE[:, [4, 6]], atol=2e-8)


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("s,r,f,im,re,im,re", "column 4 is called 'im'"),
        ("source,receiver,GHz,total_dB,total_phase,empty_dB,empty_phase", "'total_dB'"),
        (LABELS.replace("receiver", "receiver angle"), "'receiver angle'"),
        ("source,receiver,GHz,empty,,total,\n,,,re,im,re,im", "empty values before the total"),
        ("# Columns 4, 5: incident field\n# Columns 6, 7: total field", "empty values before"),
        ("The scattered field and the incident one, each real and imaginary", "scattered"),
        ("Both fields are given by their amplitude and phase", "amplitudes and phases"),
    ],
)
def test_a_header_that_leaves_doubt_is_refused(folder, header, words):
    with pytest.raises(FileError, match=f"{words}.*Label them"):
        read(folder, labelled(header, TABLE))


@pytest.mark.parametrize(("number", "rows"), [("{:.6e}", 24), ("{:.8f}", 24), ("{:.5g}", 23)])
def test_a_file_that_is_cut_anywhere_in_a_number_is_refused(folder, number, rows):
    text = labelled(LABELS, TABLE[:rows], number=number).strip()
    for end in range(text.rindex(","), len(text)):
        for cut in (text[:end], text[:end].replace(",", ";").replace(".", ",")):
            with pytest.raises(FileError, match=f"line {rows + 1}: "):
                read(folder, cut)


def test_a_lost_exponent_is_noticed_in_any_format_and_before_a_line_break(folder):
    mixed = labelled(LABELS, TABLE, number="{:.5g}")
    for text in (mixed[: mixed.rindex(",")] + ",6.8", labelled(LABELS, TABLE)[:-5] + "\n"):
        with pytest.raises(FileError, match=r"line 25: .*cut short in its last number"):
            read(folder, text)


def test_a_file_that_is_cut_between_lines_is_read_with_a_warning(folder):
    with pytest.warns(UserWarning, match="line 24: .*cut short"):
        assert np.isfinite(read(folder, labelled(LABELS, TABLE[:-1])).total).sum() == 23


def test_the_ring_carries_a_line_source_to_the_receivers():
    k, source = antennas.wavenumber(4.0), 40 - 30j
    points, matrix = antennas.ring_to_receivers(k)
    far = hankel1(0, k * np.abs(antennas.circle(antennas.DISTANCE, 360) - source))
    near = hankel1(0, k * np.abs(points @ [1, 1j] - source))
    np.testing.assert_allclose(matrix @ near, far, rtol=1e-3)
