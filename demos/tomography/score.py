"""From a reconstruction to the three materials, and the challenge's score of that."""

from __future__ import annotations

import numpy as np
import scipy.ndimage

from .tank import METAL, PIXELS, PLASTIC

FAINT, SPECK = 0.12, 300  # The least share that counts, and the least area of an object in pixels.


def segment(shares: np.ndarray) -> np.ndarray:
    """The material in each pixel, given its share of metal, or its negated share of plastic.

    The data fix how much material a patch holds better than where it is. So each patch is gathered
    into its densest pixels, and where it is flat, into its middle.
    """
    shares, wide, widest = (scipy.ndimage.gaussian_filter(shares, size) for size in (1.5, 6, 20))
    segmentation, density = np.zeros(shares.shape, dtype=np.uint8), wide + 0.3 * widest
    for material, sign in ((PLASTIC, -1), (METAL, 1)):
        labels, count = scipy.ndimage.label(sign * shares > FAINT)
        for label in range(1, count + 1):
            patch = np.flatnonzero(labels == label)
            area = int(sign * shares.flat[patch].sum())
            if area >= SPECK:
                segmentation.flat[patch[np.argsort(-sign * density.flat[patch])[:area]]] = material
    return segmentation


def score(truth: np.ndarray, segmentation: np.ndarray) -> float:
    """The structural similarity under a wide window, averaged over plastic and metal: at most 1."""
    apart = np.abs(np.subtract.outer(np.arange(PIXELS), np.arange(PIXELS)))
    window = np.exp(-0.5 * (apart / 80) ** 2) * (apart <= 160)
    window /= window.sum(axis=1, keepdims=True)
    scores = []
    for material in (PLASTIC, METAL):
        t, r = truth == material, segmentation == material
        a, b, both = (window @ picture @ window.T for picture in (t, r, t & r))
        means = (2 * a * b + 1e-4) / (a**2 + b**2 + 1e-4)
        scores.append(means * (2 * (both - a * b) + 9e-4) / (a - a**2 + b - b**2 + 9e-4))
    return float(np.mean(scores))
