"""Equalities and inequalities that are linear in the values of a graph's nodes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Floats, Ints, Mask, sum_by
from .tolerances import FEASIBLE


@dataclass(frozen=True)
class LinearConstraints:
    """``lower <= matrix @ values <= upper``, with a column for each node.

    Attributes:
        multipliers: Those of the last minimisation, over alpha: positive where the upper limit
            holds the values back, negative where the lower one does. Quotients share this array,
            so each minimisation starts from the last, and the next cut uses them. The proof is
            valid whatever they are.
    """

    matrix: Floats
    lower: Floats
    upper: Floats
    multipliers: Floats

    def quotient(self, labels: Ints, count: int) -> LinearConstraints:
        """The same constraints on the functions that are constant on each label."""
        return replace(self, matrix=np.array([sum_by(labels, row, count) for row in self.matrix]))

    def without(self, nodes: Mask, values: Floats) -> LinearConstraints:
        """The constraints on the other nodes, if these have their given values."""
        shares = self.matrix @ np.where(nodes, values, 0.0)
        lower, upper = self.lower - shares, self.upper - shares
        return replace(self, matrix=self.matrix * ~nodes, lower=lower, upper=upper)

    def excess(self, sums: Floats) -> Floats:
        """By how much values of ``matrix @ values`` are above, or if negative below, the limits."""
        return np.asarray(sums - np.clip(sums, self.lower, self.upper))

    def violations(self, values: Floats) -> Floats:
        """The size of each excess, as a share of the terms of its constraint."""
        sums = self.matrix @ values
        excess = self.excess(sums)
        terms = np.abs(self.matrix) @ np.abs(values) + np.abs(sums - excess)
        return np.asarray(np.abs(excess) / np.where(terms > 0, terms, 1.0))

    def at_limits(self, values: Floats) -> Mask:
        """Which constraints have no slack."""
        sums, rounding = self.matrix @ values, FEASIBLE * (np.abs(self.matrix) @ np.abs(values))
        return np.asarray((sums <= self.lower + rounding) | (sums >= self.upper - rounding))

    def drift(self, old: Floats, new: Floats) -> float:
        """The multipliers times those changes of the sums that are only rounding."""
        changes = self.matrix @ (new - old)
        is_rounding = np.abs(changes) <= FEASIBLE / 10 * (np.abs(self.matrix) @ np.abs(old))
        return float(self.multipliers @ (changes * is_rounding))

    def signed(self, multipliers: Floats) -> Floats:
        """The nearest multipliers that have no sign whose limit is infinite."""
        least = np.where(np.isfinite(self.lower), -np.inf, 0.0)
        return np.clip(multipliers, least, np.where(np.isfinite(self.upper), np.inf, 0.0))

    def slackness(self, multipliers: Floats, values: Floats) -> float:
        """The multipliers times the distances to their limits. It is zero at a minimum."""
        sums = self.matrix @ values
        limits = np.where(multipliers > 0, self.upper, np.where(multipliers < 0, self.lower, sums))
        return float(multipliers @ (limits - sums))
