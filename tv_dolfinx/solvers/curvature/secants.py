"""An estimate of what Gauss-Newton leaves out of the Hessian, where its true value costs too much.

It is the structured update of Dennis, Gay and Welsch (NL2SOL). The pairs are kept by cell, so that
they outlive the regions on which they were found.
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats
from ...optimality.pieces import Pieces

# With a dozen, the last steps on a hundred regions oscillate instead of converging.
_MEMORY = 60


class Secants:
    """The last steps, each with the change that it made in the gradient of a fixed load."""

    def __init__(self) -> None:
        self._pairs: list[tuple[Floats, Floats]] = []

    def add(self, step: Floats, change: Floats) -> None:
        self._pairs = [*self._pairs, (step, change)][-_MEMORY:]

    def estimate(self, pieces: Pieces, weights: Floats, gram: Floats) -> Floats:
        """The curvature by the values of pieces, given Gauss-Newton's.

        The size of a step is the sum of its squares at the nodes, with these weights.
        """
        count, curvature = len(gram), np.zeros(gram.shape)
        masses = pieces.summed(weights)[:count]
        for whole, by_cell in self._pairs:
            change = pieces.summed(by_cell)[:count]
            step = pieces.summed(weights * whole)[:count] / np.where(masses > 0, masses, 1.0)
            size = masses @ step**2
            if not size > 0.9 * (weights @ whole**2):  # The regions have changed too much since.
                continue
            metric = gram @ step + abs(change @ step) / size * masses * step
            if metric @ step > 0:
                metric, miss = metric / (metric @ step), change - curvature @ step
                curvature += np.outer(miss, metric) + np.outer(
                    metric, miss - (miss @ step) * metric
                )
        return curvature
