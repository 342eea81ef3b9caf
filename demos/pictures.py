"""Reading a picture of any kind as grey levels between 0 and 1."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps


def read_picture(path: Path, pixels: int) -> tuple[np.ndarray, np.ndarray]:
    """The grey levels, shrunk to about so many pixels, and 1 where they are known, else 0.

    Eight bits run from black to white. Deeper pictures have no agreed scale, so are stretched from
    their least value to their greatest; NaN and infinity in them are unknown. What is transparent
    shows a white ground, or a black one if the rest is light.

    Raises:
        OSError: If the file is no picture, or shows nothing.
    """
    try:
        grey, opacity = _levels(path)
    except (ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise OSError(f"{path} cannot be read: {error}") from error
    known = np.isfinite(grey)
    if not opacity[known].any():
        raise OSError(f"{path} has no pixel that is finite and not transparent")
    ground = 1.0 if np.average(grey[known], weights=opacity[known]) <= 0.5 else 0.0
    grey = np.where(known, opacity * grey + (1 - opacity) * ground, 0.0)

    shrink = min(1.0, (pixels / grey.size) ** 0.5)
    size = [max(1, round(side * shrink)) for side in grey.shape[::-1]]
    grey, share = (
        np.asarray(Image.fromarray(np.float32(array)).resize(size, Image.Resampling.BOX), float)
        for array in (grey, known)
    )
    return grey / np.where(share > 0, share, 1.0), 1.0 * (share > 0)


def _levels(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's grey level and opacity."""
    with Image.open(path) as file:
        tags = dict(getattr(file, "tag_v2", {}))
        image = ImageOps.exif_transpose(file)
    # Pillow ignores the sign of a TIFF's 8 and 32 bits, and that a deep one may have white at 0.
    signed = tags.get(ExifTags.Base.SampleFormat) == (2,)
    if not (image.mode.startswith(("I", "F")) or (signed and image.mode == "L")):
        image = (image.getchannel("L") if image.mode == "LAB" else image).convert("RGBA")
        return np.asarray(image.convert("L")) / 255, np.asarray(image.getchannel("A")) / 255
    values = np.asarray(image)
    if tags and image.mode in ("L", "I"):
        values = values.view(f"{'i' if signed else 'u'}{values.itemsize}")
    opaque = values != image.info.get("transparency", np.nan)
    values = np.where(np.isfinite(values), values.astype(float), np.nan)
    if tags.get(ExifTags.Base.PhotometricInterpretation) == 0:
        values = -values
    seen = values[opaque & np.isfinite(values)]
    if seen.size:
        values = (values - seen.min()) / (np.ptp(seen) or 1.0)
    return values, 1.0 * opaque
