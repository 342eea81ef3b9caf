"""Small dense Hessians: from differences of gradients, made semidefinite, and inverted.

Rows are scaled by the diagonal throughout, so that the unit of each value does not matter.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..core.arrays import Floats
from ..subproblems.hessians import DenseHessian

# A difference is taken over this share of a small step.
_SHARE = 0.01
# Where no small step is known, one is sought whose curvature is about this share of J's size.
_ENERGY, _MAX_TRIALS = 1e-6, 8


def by_differences(
    gradient_at: Callable[[Floats], Floats | None],
    values: Floats,
    gradient: Floats,
    bounds: tuple[Floats, Floats],
    steps: Floats,
    size: float,
) -> Floats:
    """The Hessian, from one-sided differences within the bounds.

    Args:
        gradient_at: Gives the gradient at other values, or None if there is none.
        values: Where the Hessian is wanted.
        gradient: The gradient there.
        bounds: The lower and the upper bound of each value.
        steps: A small step of each value, or zero if none is known.
        size: A typical change of the function.
    """
    columns, (lower, upper) = np.zeros((len(values), len(values))), bounds
    for k, value in enumerate(values):
        length = _SHARE * (steps[k] or 0.1 * abs(value) or 0.1)
        sign = 1.0 if upper[k] - value >= value - lower[k] else -1.0
        for _ in range(_MAX_TRIALS):
            moved = values.copy()
            moved[k] = np.clip(value + sign * length, lower[k], upper[k])
            step = moved[k] - value
            there = gradient_at(moved) if step else None
            if there is None:
                length, sign = length / 100, -sign
                continue
            columns[k] = (there - gradient) / step
            excess = abs(columns[k, k]) * step**2 / (_ENERGY * size) if size else 1.0
            if steps[k] or 1e-2 < excess < 1e2:
                break
            length = abs(step) / np.sqrt(np.clip(excess, 1e-8, 1e8))
    return (columns + columns.T) / 2


def semidefinite(matrix: Floats) -> Floats:
    """A symmetric matrix, with its directions of negative curvature turned upwards."""
    scales = _scales(matrix)
    eigenvalues, vectors = np.linalg.eigh(matrix / scales)
    return matrix if eigenvalues[0] >= 0 else (vectors * abs(eigenvalues)) @ vectors.T * scales


def covariance(hessian: DenseHessian, ridge: Floats) -> Floats:
    """The inverse of a Hessian plus a diagonal. Woodbury's formula adds the stiff rows."""
    matrix = hessian.soft + np.diag(ridge)
    scales = _scales(matrix)
    inverse = np.linalg.inv(matrix / scales + 1e-12 * np.eye(len(matrix))) / scales
    for row in hessian.stiff:
        image = inverse @ row
        inverse -= np.outer(image, image) / (1 + row @ image)
    return np.asarray(inverse)


def _scales(matrix: Floats) -> Floats:
    """What a matrix is divided by, entry by entry, to have a diagonal of ones."""
    roots = np.sqrt(np.abs(matrix.diagonal()))
    roots[roots == 0] = 1.0
    return np.outer(roots, roots)
