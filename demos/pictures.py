"""Reading a picture of any kind as grey levels between 0 and 1."""

from __future__ import annotations

import io
import warnings
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

_LUMA = np.array([0.299, 0.587, 0.114])
_FAX = COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4
_TIFF_STARTS = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"


class Stored(NamedTuple):
    """A picture as its file has it.

    Attributes:
        grey: The brightness of each pixel, or NaN where it is unknown.
        white: The brightness of white, or None if there is no agreed scale.
        opacity: Of each pixel, between 0 and 1.
        orientation: TIFF's and Exif's number for the way to turn it upright.
    """

    grey: np.ndarray
    white: float | None
    opacity: np.ndarray
    orientation: int


def read_picture(path: Path, pixels: int) -> tuple[np.ndarray, np.ndarray]:
    """The grey levels, shrunk to about so many pixels, and 1 where they are known, else 0.

    Up to eight bits run from black to white. Deeper pictures have no agreed scale, so are stretched
    from their least value to their greatest. NaN, infinity and a GeoTIFF's value for no data are
    unknown. What is transparent shows a white ground, or a black one if the rest is light.

    Raises:
        OSError: If the file is no picture, or shows nothing.

    Warns:
        UserWarning: If it has several pictures or bands, of which the first is read.
    """
    data = path.read_bytes()
    try:
        stored = _read_tiff(data) if data.startswith(_TIFF_STARTS) else _read_other(data)
    except Image.UnidentifiedImageError:
        raise OSError(f"{path} is no picture of a known format, such as PNG or TIFF") from None
    except Exception as error:  # The decoders report damage by errors of many kinds.
        raise OSError(f"{path} cannot be read: {error}") from error
    grey, opacity = (_upright(array, stored.orientation) for array in (stored.grey, stored.opacity))
    known = np.isfinite(grey)
    seen = grey[known & (opacity > 0)]
    if not seen.size:
        raise OSError(f"{path} has no pixel that is known and not transparent")
    black, white = (0.0, stored.white) if stored.white else (seen.min(), seen.max())
    # Halves, because the range of a picture of float64 may overflow.
    grey = (np.where(known, grey, black) / 2 - black / 2) / (white / 2 - black / 2 or 1.0)
    ground = 1.0 if np.average(grey[known], weights=opacity[known]) <= 0.5 else 0.0
    grey = np.where(known, opacity * grey + (1 - opacity) * ground, 0.0)

    shrink = min(1.0, (pixels / grey.size) ** 0.5)
    size = [max(1, round(side * shrink)) for side in grey.shape[::-1]]
    grey, share = (
        np.asarray(Image.fromarray(np.float32(array)).resize(size, Image.Resampling.BOX), float)
        for array in (grey, known)
    )
    return grey / np.where(share > 0, share, 1.0), 1.0 * (share > 0)


def _upright(array: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        array = array.T
    if orientation in (2, 3, 6, 7):
        array = array[:, ::-1]
    return array[::-1] if orientation in (3, 4, 7, 8) else array


def _warn_of_several(count: int, what: str) -> None:
    if count > 1:
        warnings.warn(f"The file has {count} {what}. Only the first is read.", stacklevel=4)


def _read_other(data: bytes) -> Stored:
    """Any format that Pillow knows."""
    with Image.open(io.BytesIO(data)) as image:
        _warn_of_several(getattr(image, "n_frames", 1), "pictures")
        samples, white = _deep_samples(image, data), None
        if samples is None:
            visible = image.getchannel("L") if image.mode == "LAB" else image
            samples, white = np.asarray(visible.convert("RGBA")), 255
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    samples = np.atleast_3d(samples)
    grey = samples[..., :3] @ _LUMA if samples.shape[2] >= 3 else samples[..., 0].astype(float)
    opacity = np.ones(grey.shape)
    if samples.shape[2] in (2, 4):
        opacity = samples[..., -1] / np.iinfo(samples.dtype).max
    return Stored(grey, white, opacity, orientation)


def _deep_samples(image: Image.Image, data: bytes) -> np.ndarray | None:
    """The samples, if they have more than eight bits. Pillow would cut colours down to eight."""
    if image.format == "PNG" and data[24] == 16:  # This byte of its header has the depth.
        return imagecodecs.png_decode(data)
    if image.format == "JPEG2000":
        samples = imagecodecs.jpeg2k_decode(data)
        return samples if samples.itemsize > 1 else None
    if image.format == "PPM" and image.mode == "RGB":
        decoder, _, offset, arguments = image.tile[0]
        if decoder != "raw" and arguments[-1] > 255:
            # The same samples as a grey picture of three times the width, which Pillow keeps deep.
            kind = "P2" if data.startswith(b"P3") else "P5"
            header = f"{kind} {3 * image.width} {image.height} {arguments[-1]}\n".encode()
            samples = np.asarray(Image.open(io.BytesIO(header + data[offset:])))
            return samples.reshape(image.height, image.width, 3)
    return np.asarray(image) if image.mode.startswith(("I", "F")) else None


def _read_tiff(data: bytes) -> Stored:
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        pages = [page for page in file.pages if not page.is_reduced]
        pictures = [page for page in pages if not page.is_mask]
        if not pictures:
            raise ValueError("it has no picture at full size, and may have been cut short")
        page = pictures[0]
        if page.compression in _FAX:  # Only the newest imagecodecs knows these.
            return _read_other(data)
        _warn_of_several(sum(picture.imagedepth for picture in pictures), "pictures")
        samples = _samples(page, len(data))
        missing = _without_data(page, samples)
        for mask in pages:
            if mask.is_mask and mask.shaped[2:4] == page.shaped[2:4]:
                missing |= _samples(mask, len(data))[..., 0] == 0
        orientation = int(page.tags.valueof("Orientation", 1))
        grey, white, opacity = _shades(page, samples)
    return Stored(np.where(missing, np.nan, grey), white, opacity, orientation)


def _samples(page: tifffile.TiffPage, file_size: int) -> np.ndarray:
    """The samples of a page by row, column and band."""
    if np.add(page.dataoffsets, page.databytecounts).max() > file_size:
        raise ValueError("it has been cut short")
    samples = page.asarray(squeeze=False)[:, 0]
    if samples.dtype.kind == "c":
        raise ValueError("its values are complex. Save their modulus, or their real part")
    return np.moveaxis(samples, 0, -1).reshape(page.imagelength, page.imagewidth, -1)


def _without_data(page: tifffile.TiffPage, samples: np.ndarray) -> np.ndarray:
    """The pixels whose colours all have the value that a GeoTIFF keeps for no data."""
    value = float(str(page.tags.valueof("GDAL_NODATA", "nan")).replace(",", ".") or "nan")
    is_grey = page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
    colours = samples[..., : 1 if is_grey else 3].astype(float)
    # The value is written in decimals, and the largest float often with only six of them.
    rtol = 0.0 if samples.dtype.kind != "f" else np.finfo(samples.dtype).eps / 2
    if abs(value) > 1e38:
        rtol = 1e-5
    with np.errstate(over="ignore"):
        return np.isclose(colours, value, rtol=rtol, atol=0.0).all(axis=2)


def _shades(
    page: tifffile.TiffPage, samples: np.ndarray
) -> tuple[np.ndarray, float | None, np.ndarray]:
    """Each pixel's brightness, that of white if it is agreed, and each pixel's opacity."""
    bits, kind = np.max(page.bitspersample), samples.dtype.kind
    full = 1.0 if kind == "f" else 2.0 ** (bits - (kind == "i")) - 1
    if isinstance(page.bitspersample, tuple):  # tifffile widens channels of unequal depth.
        full = np.iinfo(samples.dtype).max
    white = full if bits <= 8 and kind in "bu" else None

    bands, opacity, is_multiplied = samples.astype(float), np.ones(samples.shape[:2]), False
    extras = dict(enumerate(page.extrasamples, start=bands.shape[2] - len(page.extrasamples)))
    alphas = [band for band, meaning in extras.items() if meaning != EXTRASAMPLE.UNSPECIFIED]
    if alphas:
        opacity = np.clip(np.nan_to_num(bands[..., alphas[0]] / full), 0.0, 1.0)
        is_multiplied = extras[alphas[0]] == EXTRASAMPLE.ASSOCALPHA
    if is_multiplied:
        bands /= np.where(opacity > 0, opacity, 1.0)[..., None]

    colours = page.photometric
    if colours == PHOTOMETRIC.YCBCR and page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
        colours = PHOTOMETRIC.RGB  # Its decoder has converted them.
    if colours in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE):
        _warn_of_several(bands.shape[2] - len(alphas), "bands")
        grey = bands[..., 0] if colours == PHOTOMETRIC.MINISBLACK else (white or 0) - bands[..., 0]
    elif colours == PHOTOMETRIC.RGB:
        grey = bands[..., :3] @ _LUMA
    elif colours == PHOTOMETRIC.PALETTE:
        # A palette should have 16 bits, but some programs write eight.
        palette = page.colormap >> 8 if page.colormap.max() > 255 else page.colormap
        grey, white = (_LUMA @ palette)[samples[..., 0].astype(int)], 255
    elif colours == PHOTOMETRIC.SEPARATED:
        grey = (full - bands[..., :3]) @ _LUMA * (1 - bands[..., 3] / full)
    elif colours in (PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB):
        grey = bands[..., 0]
    else:
        name = getattr(colours, "name", colours)
        raise ValueError(f"its colours are of the kind {name}. Save it as grey or RGB")
    return grey, white, opacity
