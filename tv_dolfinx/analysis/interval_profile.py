"""Where the profile of J along a quantity reaches a level, from a few runs.

The profile P(t) is the least J among the controls whose quantity is at least t. A run with that
constraint bounds P from above by its J, and from below by its J less its gap. Its multiplier is the
slope of P. For an affine map P is convex, so it lies below each chord and above each chord's
continuation. Only the bounds enter the proof; the slopes only choose the next run.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import permutations

from ..core.arrays import Floats

#: The gap of each run, as a share of the rise.
GAP = 2e-3
# An end is known well enough within this share of its distance from the minimiser.
_SLACK = 0.04
# A limit stays this share of the way short of the most that bounds and constraints allow.
_SHORT = 0.01
# The most by which one step multiplies the distance: where J has risen, and where it has not.
_GROWTH, _FLAT_GROWTH = 30.0, 300.0
# An end is infinite if J has not risen at this multiple of the quantity's size.
_FAR = 1e6


@dataclass(frozen=True)
class Trial:
    """What one run has shown of the profile.

    Attributes:
        limit: The least that the quantity was allowed to be.
        least: A lower bound on P at that limit.
        value: The quantity of the run's answer.
        objective: The J of that answer; infinite if it is not admissible.
        slope: The multiplier of the limit.
        control: This rank's values of the answer.
    """

    limit: float
    least: float
    value: float
    objective: float
    slope: float
    control: Floats


class Profile:
    """The trials on one side of an answer, and what follows from them.

    Args:
        known: Trials whose J is below the level.
        level: The greatest J that counts.
        reach: The most that the bounds and the constraints allow the quantity to be.
        convex: Whether J is known to be convex.
    """

    def __init__(self, known: list[Trial], level: float, reach: float, convex: bool) -> None:
        self.trials, self._level, self._reach, self._convex = list(known), level, reach, convex
        self._failed = math.inf

    @property
    def lowest(self) -> Trial:
        """The first trial whose J is as good as the least. Distances are measured from it."""
        return next(filter(self._is_flat, self.trials))

    def fail(self, limit: float) -> None:
        """Note a limit at which the state equation had no solution."""
        self._failed = min(self._failed, limit)

    def outer(self) -> float:
        """A value beyond which P is above the level, or no control is admissible."""
        level, ends = self._level, [self._reach]
        ends += [trial.limit for trial in self.trials if trial.least > level]
        near = _SLACK * (level - self.lowest.objective)
        for trial, other in permutations(self.trials, 2):
            if not (self._convex or 0 <= level - trial.least <= near):
                continue  # Without convexity, only the last short stretch is taken to be straight.
            # The line from the other's J through this one's lower bound continues below P.
            run, climb = trial.limit - other.value, trial.least - other.objective
            onwards = run > 0 and climb > 0 and trial.least <= level
            backwards = run < 0 and climb < 0 and trial.least > level
            if (onwards or backwards) and math.isfinite(climb):
                ends.append(trial.limit + (level - trial.least) * run / climb)
        return max(min(ends), self.inner()[0])

    def inner(self) -> tuple[float, Floats]:
        """The greatest value that a control within the level is known to have, and that control."""
        within = [trial for trial in self.trials if trial.objective <= self._level]
        beyond = [trial for trial in self.trials if self._level < trial.objective < math.inf]
        mixtures = [(near, near, 0.0) for near in within]
        if self._convex:
            mixtures += [
                (near, far, (self._level - near.objective) / (far.objective - near.objective))
                for near in within
                for far in beyond
            ]
        values = [near.value + share * (far.value - near.value) for near, far, share in mixtures]
        near, far, share = mixtures[values.index(max(values))]
        return max(values), near.control + share * (far.control - near.control)

    def is_tight(self, rounding: float) -> bool:
        """Whether `outer` is near enough to `inner`."""
        inner = self.inner()[0]
        return self.outer() - inner <= _SLACK * (inner - self.lowest.value) + rounding

    def is_endless(self, size: float) -> bool:
        """Whether nothing limits the quantity, and J has stayed flat far beyond its usual size."""
        far = self.lowest.value + _FAR * size
        flat = any(trial.value >= far and self._is_flat(trial) for trial in self.trials)
        return flat and math.isinf(self._reach)

    def next_limit(self, first_distance: float) -> float:
        """The limit for the next run."""
        origin, inner = self.lowest.value, self.inner()[0]
        tried = [trial for trial in self.trials if math.isfinite(trial.limit)]
        room = min(self._reach - origin, self._failed - origin)
        if not tried:
            share = 1 - _SHORT if math.isinf(self._failed) else 0.5
            return origin + min(first_distance, share * room)
        limit, outer = origin + self._distance_to_aim(), min(self.outer(), self._failed)
        if outer == self._reach:
            limit = min(limit, origin + (1 - _SHORT) * room)
        repeated = any(abs(limit - own.limit) <= GAP * (limit - origin) for own in tried)
        if not repeated and inner - _SLACK * (inner - origin) < limit < outer:
            return limit
        if math.isinf(outer):
            return origin + 2 * max(first_distance, *(own.limit - origin for own in tried))
        return (inner + outer) / 2

    def _is_flat(self, trial: Trial) -> bool:
        base = min(own.objective for own in self.trials)
        return trial.objective - base <= 2 * GAP * (self._level - base)

    def _distance_to_aim(self) -> float:
        """Newton's step for the logarithm of the rise against that of the distance.

        Between two trials on either side of the aim, it is Hermite's interpolation instead.
        """
        lowest = self.lowest
        aim = self._level - lowest.objective
        if not self._convex:  # No mixture of trials counts, so one must be just within the level.
            aim *= 1 - _SLACK / 3
        points = []
        for trial in self.trials:
            distance, rise = trial.value - lowest.value, trial.objective - lowest.objective
            if distance > 0 and trial.slope > 0 and rise < math.inf and not self._is_flat(trial):
                power = min(max(trial.slope * distance / rise, 1.0), 50.0)
                points.append((math.log(rise / aim), math.log(distance), 1 / power))
        if not points:
            return _FLAT_GROWTH * max(trial.limit - lowest.value for trial in self.trials)
        below = max((point for point in points if point[0] <= 0), default=None)
        above = min((point for point in points if point[0] > 0), default=None)
        if below is None or above is None:
            height, place, rate = min(points, key=lambda point: abs(point[0]))
            return math.exp(place + min(-height * rate, math.log(_GROWTH)))
        span = above[0] - below[0]
        s, change = -below[0] / span, above[1] - below[1]
        bend = (1 - s) * (below[2] * span - change) - s * (above[2] * span - change)
        return math.exp(below[1] + s * change + s * (1 - s) * bend)
