"""How the denoising demo reads a user's picture."""

import runpy

import numpy as np
import pytest
from manual import ROOT
from PIL import Image

pytestmark = pytest.mark.serial
read_picture = runpy.run_path(str(ROOT / "demos" / "pictures.py"))["read_picture"]
RAMP = np.tile([0.0, 0.2, 0.6, 1.0], (2, 1))


def reread(path, image, pixels=100, **options):
    (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(path, **options)
    return read_picture(path, pixels)


@pytest.mark.parametrize("mode", ["L", "LA", "P", "RGB", "RGBA", "CMYK"])
def test_eight_bits_keep_their_levels(folder, mode):
    grey, known = reread(folder / "a.tif", Image.fromarray(np.uint8(200 * RAMP)).convert(mode))
    np.testing.assert_allclose(grey, RAMP * 200 / 255, atol=1e-6)
    assert known.all()


@pytest.mark.parametrize("ink", [0, 255])
@pytest.mark.parametrize("mode", ["LA", "RGBA", "P"])
def test_a_shape_stands_out_from_a_transparent_ground(folder, mode, ink):
    image, options = Image.fromarray(np.uint8(np.dstack([0 * RAMP + ink, 255 * RAMP]))), {}
    if mode == "P":
        image = Image.frombytes("P", (4, 2), bytes([0, 1, 2, 3] * 2))
        image.putpalette([ink] * 12)
        options = {"transparency": bytes([0, 51, 153, 255])}
    grey, _ = reread(folder / "a.png", image.convert(mode), **options)
    np.testing.assert_allclose(grey, RAMP if ink else 1 - RAMP, atol=1e-6)


@pytest.mark.parametrize("kind", [np.uint8, np.uint16])
def test_a_level_that_stands_for_transparent(folder, kind):
    grey, _ = reread(folder / "a.png", kind([[0, 0, 7]]), transparency=7)
    assert grey.tolist() == [[0, 0, 1]]


@pytest.mark.parametrize(
    ("name", "kind", "low", "high"),
    [
        ("a.png", "u2", 0, 65535),
        ("a.tif", ">u2", 0, 4095),
        ("a.tif", "i4", -2e9, 2e9),
        ("a.tif", "i4", 2e9, 2e9 + 5),
        ("a.tif", "f4", -7, -2),
        ("a.tif", "f4", -3e38, 3e38),
        ("a.tif", "f4", 0, 1e-30),
    ],
)
def test_deep_pictures_are_stretched(folder, name, kind, low, high):
    grey, _ = reread(folder / name, (low + (high - low) * RAMP).astype(kind))
    np.testing.assert_allclose(grey, RAMP, atol=1e-6)


def test_a_tiff_of_unsigned_32_bits(folder):
    path, sample_format = folder / "a.tif", bytes.fromhex("5301 0300 01000000")
    Image.fromarray(np.uint32(4e9 * RAMP).view(np.int32)).save(path)
    path.write_bytes(path.read_bytes().replace(sample_format + b"\2", sample_format + b"\1"))
    np.testing.assert_allclose(read_picture(path, 100)[0], RAMP, atol=1e-6)


def test_values_that_are_not_finite_are_unknown_and_do_not_spread(folder):
    values = np.kron([[-1, 3, np.nan, 1]], np.ones((2, 2))).astype(np.float32)
    values[0, 0], values[1, 3] = np.nan, np.inf
    grey, known = reread(folder / "a.tif", values, pixels=4)
    assert (grey.tolist(), known.tolist()) == ([[0, 1, 0, 0.5]], [[1, 1, 0, 1]])


@pytest.mark.parametrize("image", [Image.new("RGBA", (2, 2)), Image.new("F", (2, 2), np.nan)])
def test_a_picture_of_nothing(folder, image):
    with pytest.raises(OSError, match="no pixel"):
        reread(folder / "a.tif", image)
