"""Conjugate gradients over the values of free nodes, along the active linear constraints."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..core.arrays import Floats, Mask
from .active_set import not_convex


class ConjugateGradients:
    """Solves for a step of the ``free`` nodes that leaves ``rows @ step`` at zero.

    ``masses`` is a positive diagonal that serves as the preconditioner.
    """

    def __init__(self, masses: Floats, free: Mask, rows: Floats) -> None:
        self._masses, self._free, self._root = masses, free, np.sqrt(masses)
        self._rows = rows * free / self._root
        self._norms = np.linalg.norm(self._rows, axis=1) + np.finfo(float).tiny
        self._rows /= self._norms[:, None]
        self._basis = scipy.linalg.orth(self._rows.T, 1e-9) if len(rows) else self._rows.T

    def multipliers(self, pull: Floats) -> Floats:
        """The multiples of the rows that balance most of a force on the free nodes."""
        found = np.linalg.lstsq(self._rows.T, self._free * pull / self._root, rcond=1e-9)[0]
        return np.asarray(found / self._norms)

    def solve(
        self, product: Callable[[Floats], Floats], pull: Floats, tolerance: float, max_it: int
    ) -> Floats:
        """The step whose product balances ``pull``, to that relative error or after ``max_it``."""
        masses, residual = self._masses, self._unbalanced(pull)
        step, direction = np.zeros(len(pull)), residual / masses
        size = first = float(residual @ direction)
        # That is all that a projection leaves where the constraints fix every value.
        rounding = 1e-28 * float(self._free * pull**2 @ (1 / masses))
        for _ in range(max_it):
            if size <= max(tolerance**2 * first, rounding):
                break
            image, least = product(direction), 1e-8 * float(masses @ direction**2)
            curvature = float(direction @ image)
            if not curvature > -least:
                raise not_convex()
            length = size / max(curvature, least)
            step += length * direction
            residual = self._unbalanced(residual - length * image)
            last, size = size, float(residual @ (residual / masses))
            direction = residual / masses + size / last * direction
        return step

    def _unbalanced(self, pull: Floats) -> Floats:
        """The part of a force that neither a bound nor a constraint takes."""
        pull = self._free * pull
        if self._basis.size:
            pull -= self._free * self._root * (self._basis @ ((pull / self._root) @ self._basis))
        return pull
