"""The search for the alpha at which the residual is as large as the noise."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..solvers.result import NO_BETTER_MOVE, Result, describe
from ..solvers.workspace import Point
from .critical_alpha import constant_limit
from .occam import predicted_alpha
from .trials import Trials, scaled

_MAX_RUNS = 60
# How far below the critical alpha the search goes.
_DEPTH = 1e-10
# The first nonlinear run may stop at that rtol, as may one that aims at so many noise levels.
_FAR, _LOOSE = 1.5, 0.05
# Only a run that is proven to this share of J can show that the level is out of reach.
_TIGHT = 1e-4
# One linearisation is trusted to shrink the residual by this factor at most.
_MOST_GAIN = 0.15


class _Run(NamedTuple):
    """The first control's alpha, and the residual's norm over the noise level."""

    alpha: float
    ratio: float


class DiscrepancySearch:
    """Brackets the level from above, and closes in on it. Collective.

    Args:
        trials: Makes the runs.
        level: The norm of the noise.
        tolerance: The relative error that is allowed in the norm of the residual.
    """

    def __init__(self, trials: Trials, level: float, tolerance: float) -> None:
        self._trials, self._level, self._tolerance = trials, level, tolerance
        self._given, self._rtol = trials.problem.alpha, trials.rtol
        self._runs: list[_Run] = []

    def result(self) -> Result:
        """The run that meets the level.

        Raises:
            InputError: If there is none.
        """
        trials, tolerance = self._trials, self._tolerance
        self._critical, result, point = constant_limit(trials, max(self._rtol, 1e-11))
        ratio = self._note(self._critical, point)
        if ratio < 1 - tolerance or (self._critical == 0 and ratio > 1 + tolerance):
            raise InputError(
                f"No alpha reaches noise_level = {self._level:.6g}: the best constant control, "
                f"which every alpha above {describe(scaled(self._given, self._critical))} gives, "
                f"leaves a residual of {ratio * self._level:.6g}."
            )
        if ratio <= 1 + tolerance:
            return trials.solve(
                scaled(self._given, self._critical) if self._critical else self._given
            )
        alpha, expected = self._next(result, point)
        for _ in range(_MAX_RUNS):
            far = expected > _FAR or len(self._runs) == 1
            loose = far and not trials.model.declared_affine and self._rtol < _LOOSE
            result = trials.solve(scaled(self._given, alpha), _LOOSE if loose else self._rtol)
            point = trials.point_of(result)
            met = abs(self._note(alpha, point) - 1) <= tolerance
            if (met and not loose) or result.reason == "interrupted":
                return result
            # A loose run may accept the last answer, which says nothing of this alpha's residual.
            if unmoved := result.converged and not result.iterations and not (met or loose):
                self._tighten(result)
            if (
                met
                or (unmoved and self._rtol > 1e-9)
                or (self._is_stuck() and self._goes_on(result, loose))
            ):
                expected = 1.0  # The same alpha is solved for more accurately.
            elif self._is_stuck():
                break
            else:
                alpha, expected = self._next(result, point)
        raise self._failure(result)

    def _tighten(self, result: Result) -> None:
        """Ask for a little more than a run has proven at its start, so that the next one moves."""
        proven = result.stationarity / abs(result.objective) if result.objective else 0.0
        wanted = np.clip(proven / 4, self._rtol / 30, self._rtol / 4)
        self._rtol = min(self._rtol, max(float(wanted), 1e-9))

    def _note(self, alpha: float, point: Point) -> float:
        """Keep a run in the place of any earlier ones that it contradicts, and give its ratio."""
        ratio = norm_of(self._trials.work.team.lead(point.fit)) / self._level
        self._runs = [
            run
            for run in self._runs
            if run.alpha != alpha
            and not (
                (run.alpha > alpha and run.ratio < 1 < ratio)
                or (run.alpha < alpha and ratio < 1 < run.ratio)
            )
        ]
        self._runs.append(_Run(alpha, ratio))
        return ratio

    def _bracket(self) -> tuple[_Run, _Run | None]:
        """The least alpha whose residual is too large, and the greatest whose is too small."""
        below = max((run for run in self._runs if run.ratio < 1), default=None)
        return min(run for run in self._runs if run.ratio >= 1), below

    def _next(self, result: Result, point: Point) -> tuple[float, float]:
        """The alpha to try, and the ratio that it is expected to give."""
        (above, below), last = self._bracket(), self._runs[-1]
        wanted = max(1.0, _MOST_GAIN * last.ratio)
        if not self._trials.model.declared_affine and (below is None or len(self._runs) <= 3):
            prices = np.concatenate([[], *map(np.ravel, result.multipliers)])
            fit = (wanted * self._level) ** 2 / 2
            guess = partial(predicted_alpha, point, last.alpha, prices / last.alpha, fit)
            alpha = self._trials.work.team.lead(guess)
            if alpha is not None and (below.alpha if below else 0) < alpha < 0.99 * above.alpha:
                # Where the last guess fell short, the next step is no shorter.
                repeated = below is None and len(self._runs) > 4
                return min(alpha, above.alpha / 5) if repeated else alpha, wanted
        if below is None:
            return above.alpha / 5, above.ratio / 2
        # The ratio is about a power of alpha.
        high, low = np.log(above.ratio), np.log(max(below.ratio, 1e-300))
        share = np.clip(high / (high - low), 0.1, 0.9)
        return float(above.alpha * (below.alpha / above.alpha) ** share), 1.0

    def _is_stuck(self) -> bool:
        """Whether the residual levels off above the level, or jumps across it."""
        above, below = self._bracket()
        if below is not None:
            return above.alpha < below.alpha * (1 + self._tolerance / 10)
        earlier = [run for run in self._runs[1:] if run.alpha >= 24 * above.alpha]
        flat = (
            len(self._runs) > 4
            and bool(earlier)
            and min(earlier).ratio - above.ratio < 0.01 * (above.ratio - 1)
        )
        return flat or above.alpha < _DEPTH * self._critical

    def _goes_on(self, result: Result, loose: bool) -> bool:
        """Prepare to repeat a run that was loose or cut short, if that can change its answer."""
        if result.reason in ("max_it", "callback"):
            return (
                result.iterations > 0
                and result.objective < (1 - _TIGHT) * result.history[0].objective
            )
        tightest = _TIGHT if self._bracket()[1] is None else 1e-10
        if not result.converged or (self._rtol <= tightest and not loose):
            return False
        self._rtol = self._rtol if loose else max(self._rtol / 30, tightest)
        self._runs = [self._runs[0], self._runs[-1]]  # The others were as loose.
        return True

    def _failure(self, result: Result) -> InputError:
        best = min(self._runs, key=lambda run: abs(run.ratio - 1))
        nearest = (
            f"the residual gets no nearer than {best.ratio * self._level:.6g}, at alpha = "
            f"{describe(scaled(self._given, best.alpha))}."
        )
        proven = result.converged or result.stationarity <= _TIGHT * abs(result.objective)
        if not proven and result.reason != NO_BETTER_MOVE:
            advice = "Raise max_it." if result.reason == "max_it" else "Smaller ones are not known."
            return InputError(
                f"noise_level = {self._level:.6g} was not reached, since the last run ended as "
                f"{result.reason!r}: {nearest} {advice}"
            )
        cause = "The noise is larger than stated, or the model or the bounds cannot fit the data."
        if self._bracket()[1] is not None:
            cause = "It jumps across the level there. Raise tolerance."
        return InputError(f"No alpha reaches noise_level = {self._level:.6g}: {nearest} {cause}")


def norm_of(misfit: float) -> float:
    """The norm of the residual, of which a misfit is half the square."""
    if misfit < 0:
        raise InputError(
            f"The misfit is negative ({misfit:.6g}), so it is no squared residual. Add the "
            "constant that makes it one, or give alpha_path a list of alphas."
        )
    return float(np.sqrt(2 * misfit))
