"""How the denoising demo reads a user's picture."""

import runpy

import imagecodecs
import numpy as np
import pytest
import tifffile
from manual import ROOT
from PIL import Image, ImageOps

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


SHAPE = np.array([[0.0, 0.2, 0.6], [1.0, 0.4, 0.8]])  # No turn or mirror leaves it the same.
COLOURS = np.dstack([SHAPE, SHAPE**2, 1 - SHAPE])
BRIGHTNESS = COLOURS @ [0.299, 0.587, 0.114]


def from_tiff(folder, values, **options):
    tifffile.imwrite(folder / "a.tif", values, **options)
    return read_picture(folder / "a.tif", 1000)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_picture_is_turned_upright_as_pillow_turns_a_png(folder, orientation):
    stored, exif = np.uint8(255 * SHAPE), Image.Exif()
    exif[274] = orientation
    found = [reread(folder / "a.png", stored, exif=exif)[0]]
    with Image.open(folder / "a.png") as image:
        upright = np.asarray(ImageOps.exif_transpose(image)) / 255
    found.append(reread(folder / "b.png", np.uint16(stored), exif=exif)[0])
    for kind, compression in [("u1", None), ("u2", "lzw"), ("f8", None)]:
        options = {"extratags": [(274, "H", 1, orientation, True)], "compression": compression}
        found.append(from_tiff(folder, stored.astype(kind), **options)[0])
    np.testing.assert_allclose(found, [upright] * 5, atol=1e-6)
    fax, _ = reread(folder / "b.tif", SHAPE > 0.5, compression="group4", exif=exif)
    np.testing.assert_array_equal(fax, upright > 0.5)


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (SHAPE, {}),
        (1.5e308 * (2 * SHAPE - 1), {"byteorder": ">"}),
        (np.float16(5 * SHAPE), {"bigtiff": True}),
        (np.float32(SHAPE), {"compression": "zlib", "predictor": True}),
        (np.int8(100 * SHAPE - 50), {}),
        (np.int64(1e12 * SHAPE), {"tile": (16, 16)}),
        (np.uint8(255 - 255 * SHAPE), {"photometric": "miniswhite"}),
        (np.uint16(900 - 500 * SHAPE), {"photometric": "miniswhite"}),
    ],
)
def test_a_tiff_of_any_type(folder, values, options):
    np.testing.assert_allclose(from_tiff(folder, values, **options)[0], SHAPE, atol=1e-6)


def test_a_tiff_of_four_bits(folder):
    """Each byte of a picture of eight bits is declared to be two pixels."""
    from_tiff(folder, np.uint8([[0x03, 0x9F]] * 2), metadata=None)
    with tifffile.TiffFile(folder / "a.tif", mode="r+b") as file:
        for name in ("BitsPerSample", "ImageWidth"):
            file.pages[0].tags[name].overwrite(4)
    np.testing.assert_allclose(read_picture(folder / "a.tif", 100)[0], RAMP, atol=1e-6)


@pytest.mark.parametrize(
    ("mode", "compression"),
    [("1", "raw"), ("1", "group4"), ("L", "packbits"), ("RGB", "jpeg"), ("YCbCr", "jpeg")],
)
def test_a_compressed_tiff(folder, mode, compression):
    blocks = np.kron(SHAPE > 0.5, np.ones((16, 16)))
    image = Image.fromarray(np.uint8(255 * blocks)).convert(mode)
    grey, _ = reread(folder / "a.tif", image, 2000, compression=compression)
    np.testing.assert_allclose(grey, blocks, atol=0.01)


@pytest.mark.parametrize(
    ("kind", "value", "written"),
    [
        ("f4", -9999, "-9999"),
        ("f4", -99.9, "-99.9"),
        ("f4", np.finfo("f4").min, "-3.40282e+38"),
        ("f8", np.finfo("f8").min, "-1.7976931348623157e+308"),
        ("i2", -32768, "-32768"),
        ("u1", 7, "7"),
    ],
)
@pytest.mark.parametrize("bands", [1, 3])
def test_what_a_geotiff_has_no_data_for_is_unknown(folder, kind, value, written, bands):
    values = np.dstack([np.where(SHAPE == 0.6, value, 255 * SHAPE)] * bands).astype(kind).squeeze()
    options = {"photometric": "rgb" if bands == 3 else "minisblack"}
    grey, known = from_tiff(folder, values, extratags=[(42113, "s", 0, written, True)], **options)
    np.testing.assert_array_equal(known, SHAPE != 0.6)
    np.testing.assert_allclose(grey, known * SHAPE, atol=1e-6)


def test_a_tiff_with_a_preview_and_a_mask(folder):
    with tifffile.TiffWriter(folder / "a.tif") as file:
        file.write(np.uint8([[9]]), subfiletype=1)
        file.write(np.where(SHAPE == 0.6, 1e9, SHAPE))
        file.write(SHAPE != 0.6, subfiletype=4, photometric="mask")
    grey, known = read_picture(folder / "a.tif", 100)
    np.testing.assert_allclose([grey, known], [SHAPE * (SHAPE != 0.6), SHAPE != 0.6], atol=1e-6)


@pytest.mark.parametrize(
    "name", ["tif", "planar.tif", "png", "alpha.png", "jp2", "ppm", "text.ppm"]
)
def test_deep_colours_are_stretched(folder, name):
    path, counts = folder / f"a.{name}", np.uint16(np.rint(20 + 200 * COLOURS))
    if name == "tif":
        tifffile.imwrite(path, counts, photometric="rgb")
    elif name == "planar.tif":
        tifffile.imwrite(
            path, counts.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"
        )
    elif name == "ppm":
        path.write_bytes(b"P6\n3 2\n65535\n" + counts.astype(">u2").tobytes())
    elif name == "text.ppm":
        path.write_text("P3 3 2 65535\n" + " ".join(map(str, counts.ravel())))
    elif name == "jp2":
        path.write_bytes(imagecodecs.jpeg2k_encode(counts, reversible=True))
    else:
        opaque = np.dstack([counts, np.full(SHAPE.shape, 65535, "u2")])
        path.write_bytes(imagecodecs.png_encode(counts if name == "png" else opaque))
    stretched = (BRIGHTNESS - BRIGHTNESS.min()) / np.ptp(BRIGHTNESS)
    np.testing.assert_allclose(read_picture(path, 100)[0], stretched, atol=1e-6)


@pytest.mark.parametrize("alpha", ["unassalpha", "assocalpha"])
def test_a_tiff_may_have_multiplied_its_levels_by_their_opacity(folder, alpha):
    ink = 50 * (SHAPE if alpha == "assocalpha" else np.ones_like(SHAPE))
    values = np.uint8(np.rint(np.dstack([ink, 255 * SHAPE])))
    grey, _ = from_tiff(folder, values, photometric="minisblack", extrasamples=[alpha])
    np.testing.assert_allclose(grey, 1 - SHAPE * (1 - 50 / 255), atol=1e-6)


@pytest.mark.parametrize(("planes", "words"), [(None, "2 pictures"), ("separate", "2 bands")])
def test_of_several_pictures_the_first_is_read_with_a_warning(folder, planes, words):
    options = {"photometric": "minisblack", "planarconfig": planes, "metadata": None}
    with pytest.warns(UserWarning, match=words):
        grey, _ = from_tiff(folder, np.stack([RAMP[:, [0, 1, 2, 3, 3]]] * 2), **options)
    np.testing.assert_allclose(grey[:, :4], RAMP, atol=1e-6)


def test_a_picture_that_cannot_be_read_names_the_cause(folder):
    with pytest.raises(OSError, match="complex"):
        from_tiff(folder, 1j * SHAPE)
    from_tiff(folder, SHAPE)
    whole = (folder / "a.tif").read_bytes()
    for content, words in [(whole[:-8], "cut short"), (b"1 2\n3 4\n", "no picture of a known")]:
        (folder / "a.tif").write_bytes(content)
        with pytest.raises(OSError, match=rf"a\.tif.*{words}"):
            read_picture(folder / "a.tif", 100)
