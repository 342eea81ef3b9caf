"""What a robust loss needs besides itself, so that the size of an outlier does not matter."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats

# The median size of a Gaussian number, over its standard deviation.
_MEDIAN = 0.6745
# A residual counts fully up to the first multiple of the deviation, and not at all from the second.
_NORMAL, _OUTLIER = 3.0, 5.0
# A value so many spreads from the median is a fill value. It is moved to the second multiple.
_FILL, _NEARER = 1e6, 10.0


def robust_squares(residuals: Floats) -> float:
    """The sum of the squares, with the mean square of the others in the place of each outlier's.

    The median gives the standard deviation by which outliers are told. The sum is continuous.
    """
    sizes = np.abs(residuals)
    deviation = np.median(sizes) / _MEDIAN if len(sizes) else 0.0
    if not deviation:
        return 0.0
    shares = np.clip((_OUTLIER - sizes / deviation) / (_OUTLIER - _NORMAL), 0.0, 1.0)
    return float(len(sizes) * (shares @ sizes**2) / shares.sum())


def without_fill_values(data: Floats, weights: Floats) -> Floats:
    """The data with values such as 1e20 moved nearer, though still far beyond all the others.

    They pull as hard from there. Where they are, their cost would leave J no digits for the rest.
    """
    used = weights > 0
    if not used.any():
        return data
    centre, std = np.median(data[used]), weights[used] ** -0.5
    offsets = data[used] - centre
    far = np.abs(offsets) > _FILL * (std + np.median(np.abs(offsets)))
    reach = _NEARER * (np.abs(offsets[~far]).max() + std[far])
    moved = data.copy()
    moved[np.flatnonzero(used)[far]] = centre + np.sign(offsets[far]) * reach
    return moved
