"""Equalities and inequalities that are linear in the values of a graph's nodes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Floats, Ints, Mask, max_by, one_by, sum_by
from .tolerances import FEASIBLE

# In the terms of a constraint, each value counts as at least this share of its control's largest.
_LEAST_SHARE = 0.01


@dataclass(frozen=True)
class LinearConstraints:
    """``lower <= matrix @ values <= upper``, with a column for each node.

    Their multipliers are over alpha. One is positive where the upper limit holds the values back,
    and negative where the lower one does. The proof is valid whatever they are.
    """

    matrix: Floats
    lower: Floats
    upper: Floats
    #: For each node, a number for its control.
    controls: Ints

    @classmethod
    def none(cls, size: int) -> LinearConstraints:
        """No constraints on so many nodes."""
        return cls(np.empty((0, size)), np.empty(0), np.empty(0), np.zeros(size, np.int32))

    def __len__(self) -> int:
        return len(self.lower)

    def select(self, rows: Mask) -> LinearConstraints:
        """The chosen constraints alone."""
        if rows.all():
            return self
        return replace(
            self, matrix=self.matrix[rows], lower=self.lower[rows], upper=self.upper[rows]
        )

    def quotient(self, labels: Ints, count: int) -> LinearConstraints:
        """The same constraints on the functions that are constant on each label."""
        if not self:
            return self.none(count)
        sums = np.array([sum_by(labels, row, count) for row in self.matrix])
        return replace(self, matrix=sums, controls=one_by(labels, self.controls, count))

    def units(self, groups: Ints) -> Floats:
        """For each node, a change of its whole group that moves the sums about as others' do.

        This is the scaling of Curtis and Reid, so it follows the unit of each group.
        """
        count = int(groups.max()) + 1
        sums = np.array([sum_by(groups, np.abs(row), count) for row in self.matrix])
        rows, columns = np.nonzero(sums)
        system = np.hstack([np.eye(len(self))[rows], np.arange(count) == columns[:, None]])
        logarithms = np.linalg.lstsq(system, -np.log(sums[rows, columns]), rcond=None)[0]
        return np.asarray(np.exp(logarithms[len(self) :])[groups])

    def without(self, nodes: Mask, values: Floats) -> LinearConstraints:
        """The constraints on the other nodes, if these have their given values."""
        shares = self.matrix @ np.where(nodes, values, 0.0)
        lower, upper = self.lower - shares, self.upper - shares
        return replace(self, matrix=self.matrix * ~nodes, lower=lower, upper=upper)

    def excess(self, sums: Floats) -> Floats:
        """By how much values of ``matrix @ values`` are above, or if negative below, the limits."""
        return np.asarray(sums - np.clip(sums, self.lower, self.upper))

    def terms(self, values: Floats) -> Floats:
        """The size of each constraint's terms. A value near zero has its control's rounding."""
        if not self:
            return np.empty(0)
        peaks = max_by(self.controls, np.abs(values), int(self.controls.max()) + 1)[self.controls]
        return np.asarray(np.abs(self.matrix) @ np.maximum(np.abs(values), _LEAST_SHARE * peaks))

    def violations(self, values: Floats) -> Floats:
        """The size of each excess, as a share of the terms of its constraint."""
        sums = self.matrix @ values
        excess = self.excess(sums)
        terms = self.terms(values) + np.abs(sums - excess)
        return np.asarray(np.abs(excess) / np.where(terms > 0, terms, 1.0))

    def holds(self, values: Floats) -> bool:
        """Whether the values meet all constraints, well within what an answer may miss them by."""
        return bool((self.violations(values) <= FEASIBLE / 100).all())

    def at_limits(self, values: Floats) -> Mask:
        """Which constraints have no slack."""
        sums, rounding = self.matrix @ values, FEASIBLE * self.terms(values)
        return np.asarray((sums <= self.lower + rounding) | (sums >= self.upper - rounding))

    def drift(self, multipliers: Floats, old: Floats, new: Floats) -> float:
        """The multipliers times those changes of the sums that are only rounding."""
        changes = self.matrix @ (new - old)
        is_rounding = np.abs(changes) <= FEASIBLE / 10 * self.terms(old)
        return float(multipliers @ (changes * is_rounding))

    def signed(self, multipliers: Floats) -> Floats:
        """The nearest multipliers that have no sign whose limit is infinite."""
        least = np.where(np.isfinite(self.lower), -np.inf, 0.0)
        return np.clip(multipliers, least, np.where(np.isfinite(self.upper), np.inf, 0.0))

    def slackness(self, multipliers: Floats, values: Floats) -> float:
        """The multipliers times the distances to their limits. It is zero at a minimum."""
        sums = self.matrix @ values
        limits = np.where(multipliers > 0, self.upper, np.where(multipliers < 0, self.lower, sums))
        return float(multipliers @ (limits - sums))
