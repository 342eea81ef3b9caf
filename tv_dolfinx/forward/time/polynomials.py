"""Inexact derivatives of a time-dependent PDE, for about the square root of its number of steps.

Each step multiplies by one matrix G, so a derivative is a polynomial in G times the first step's.
Where G's eigenvalues are real, the first terms of that polynomial's Chebyshev series are as good.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.fft

from ...core.arrays import Floats
from ...core.map import Directions, LinearOperator
from ...linalg.entries import largest

# Chebyshev's polynomials stay below one between the ends. Terms that grow more met another G.
_GROWTH = 10.0


class ShortSeries:
    """For each of the ``wanted`` steps n, the sum of ``G**(n - k)`` times step k's amount, k <= n.

    Args:
        amounts: One for each step, from the first on.
        wanted: Numbers of steps.
        lowest: G's eigenvalues are taken to lie between this and one.
        tolerance: The error allowed in each polynomial, as a share of its least size on (0, 1).
            So no slow mode is drowned, as those of a source that has long been off would be.

    Attributes:
        degree: The products with G that `apply` makes.
        pays: Whether that is under half the work of the steps. Ten sums cost about one product.
    """

    def __init__(
        self, amounts: Sequence[float], wanted: Sequence[int], lowest: float, tolerance: float
    ) -> None:
        self._middle, self._radius = (1 + lowest) / 2, (1 - lowest) / 2
        count = min(len(amounts), 10 * round(len(amounts) ** 0.5))  # Further terms are rounding.
        rates = self._middle + self._radius * np.cos(np.pi * (np.arange(count) + 0.5) / count)
        values, value, rows = np.zeros((len(wanted), count)), np.zeros(count), np.array(wanted)
        for step, amount in enumerate(amounts, 1):
            values[rows == step] = value = rates * value + amount
        terms = scipy.fft.dct(values) / count
        terms[:, 0] /= 2
        tails = np.cumsum(np.abs(terms[:, ::-1]), axis=1)[:, ::-1]
        needed = tails > tolerance * np.abs(values[:, rates >= 0]).min(axis=1, keepdims=True)
        self.degree = max(0, int(needed.any(axis=0).sum()) - 1)
        self._terms = terms[:, : self.degree + 1]
        self.pays = (self.degree + 1) * (1 + len(wanted) / 10) < max(wanted) / 2

    def apply(
        self, comm: MPI.Comm, step: Callable[[Floats], Floats], block: Floats
    ) -> list[Floats] | None:
        """Each polynomial times ``block``; None if G has other eigenvalues. Collective."""
        sums, before, term = [first * block for first in self._terms[:, 0]], block, block
        for degree in range(1, self.degree + 1):
            following = step(term)
            following -= self._middle * term
            following *= min(degree, 2) / self._radius
            if degree > 1:
                following -= before
            before, term = term, following
            for total, factor in zip(sums, self._terms[:, degree], strict=True):
                total += factor * term
        return sums if largest(comm, term) <= _GROWTH * largest(comm, block) else None


@dataclass(frozen=True)
class SeriesShortcut:
    """A `Shortcut` for steps that solve ``S dy = explicit @ dy_previous + amount * coupling @ du``.

    ``solve`` applies the inverse of S, which is symmetric, to a block.
    """

    comm: MPI.Comm
    series: ShortSeries
    solve: Callable[[Floats], Floats]
    explicit: LinearOperator
    coupling: LinearOperator

    def apply(self, directions: Directions) -> list[Floats] | None:
        def step(block: Floats) -> Floats:
            return self.solve(self.explicit.dot(block))

        return self.series.apply(self.comm, step, self.solve(directions.image(self.coupling)))

    def gradient(self, loads: Sequence[Floats]) -> Floats | None:
        def step(block: Floats) -> Floats:
            return self.solve(self.explicit.transposed_dot(block.T).T)

        sums = self.series.apply(self.comm, step, self.solve(np.array(loads)))
        if sums is None:
            return None
        # Each load has met every polynomial, and needs only that of its own step.
        return self.coupling.transposed_dot(np.sum([own[k] for k, own in enumerate(sums)], axis=0))
