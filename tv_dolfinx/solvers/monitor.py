"""The root's record of a run: the best iterate, the best bound, and when to stop."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..errors import CallbackError
from ..optimality.certificate import Certificate
from ..optimality.tolerances import ZERO_JUMP
from ..parallel.sharing import anywhere, shared_errors
from ..parallel.team import collective
from .iterate import Iterate
from .model import Model
from .overfitting import advice_on_noise
from .result import Iteration
from .workspace import Point

# After so many iterations without any measurable progress, a run is faltering.
_FALTERING = 6
# Values of J that differ by this share are equally good.
_TIE = 1e-9


class Answer(NamedTuple):
    """A control, as a value for each node, with its misfit, its J and `Iterate.scale`."""

    values: Floats
    misfit: float
    objective: float
    scale: float


class Monitor:
    """Follows one run.

    Args:
        max_it: The most updates.
        progress: Whether to print a line for each iterate.

    Attributes:
        save: If set, it is called with each new best answer.
        interrupted: May be set to end the run at the next iterate.
        history: A row for each iterate.
        best: The best iterate so far.
        lower: The best lower bound on min J so far.
        multipliers: The constraints' multipliers in that bound, over alpha.
        zero: The objective that counts as zero, once the run has ended on one.
        reason: Why the run ended; empty until then.
        failure: The `Step.failure` of the step that ended it.
    """

    def __init__(self, max_it: int, progress: bool = False) -> None:
        self._max_it, self._progress, self._started = max_it, progress, time.perf_counter()
        self.save: Callable[[Answer], None] | None = None
        self.history: list[Iteration] = []
        self.best: Answer | None = None
        self.lower, self.zero, self.reason, self.interrupted = 0.0, 0.0, "", False
        self.failure = self._advice = ""
        self.multipliers = np.empty(0)
        self._previous: Floats | None = None
        self._best_proven: tuple[Answer, float] | None = None  # With its lower bound.
        self._least_merit = self._least_gap = np.inf
        self._ending = ""  # Why the relaxed run was cut short.
        self._idle = 0  # The iterations since either of those last fell.

    @property
    def faltering(self) -> bool:
        """Whether the run has made no progress for a while."""
        return self._idle >= _FALTERING

    def consider(self, iterate: Iterate, merit: float) -> None:
        """Keep an iterate if it is the best. ``merit`` is what the method descends on."""
        if not iterate.point.work.model.forward.affine:  # It ends where its last bound holds.
            self.best = None
        self._idle = 0 if merit < self._least_merit - 1e-14 * abs(merit) else self._idle + 1
        self._least_merit = min(self._least_merit, merit)
        if self.best is None or iterate.objective <= self.best.objective * (1 + 1e-14):
            self.best = Answer(
                iterate.values, iterate.point.misfit, iterate.objective, iterate.scale
            )
            if self.save is not None:
                self.save(self.best)

    def certify(self, iterate: Iterate, certificate: Certificate) -> None:
        """Raise the lower bound by what a cut at the iterate has proven."""
        own = iterate.bound(certificate), iterate.problem.multipliers
        lower, multipliers = own if own[0] >= iterate.proven[0] else iterate.proven
        gap = iterate.objective - lower
        if gap < 0.9 * self._least_gap:
            self._idle = 0
        if gap <= self._least_gap:
            assert self.best is not None
            self._least_gap, self._best_proven = gap, (self.best, lower)
        if lower >= self.lower or not iterate.point.work.model.forward.affine:
            self.multipliers = multipliers
        # For a nonlinear map, a bound holds only at the iterate where it was found.
        self.lower = max(self.lower, lower) if iterate.point.work.model.forward.affine else lower

    def end_relaxation(self) -> None:
        """Forget the iterates so far, which need not have given values, but keep their bound."""
        if self.reason in ("callback", "interrupted", "max_it"):  # Only the rounding is left to do.
            self._ending = self.reason
        self.best = self._best_proven = None
        self._least_merit = self._least_gap = np.inf

    def is_proven(self, iterate: Iterate) -> bool:
        """Whether the best iterate so far meets the tolerance."""
        assert self.best is not None
        return self.best.objective - self.lower <= iterate.run.tolerance(self.best.scale)

    def prefer_best_proven(self) -> None:
        """After a stall, go back to the most nearly stationary iterate if its J is as good."""
        assert self.best is not None and self._best_proven is not None
        answer, lower = self._best_proven
        as_good = answer.objective <= self.best.objective + _TIE * self.best.scale
        if as_good and answer.objective - lower < self.best.objective - self.lower:
            self.best, self.lower = answer, lower

    def stops(self, iterate: Iterate, certificate: Certificate, patience: int) -> bool:
        """Add the iterate to the history, show it to the user, and say whether the run ends."""
        row, work = self._row(iterate), iterate.point.work
        self.history.append(row)
        if self._progress:
            _print(row, "gap" if work.model.forward.affine else "stationarity")
        asked = work.callback is not None and _call_back(iterate.point, iterate.values, row)
        self.zero = self._zero(iterate, certificate)
        reasons = {
            "tolerance": self.is_proven(iterate),
            "zero objective": self.zero > 0,
            "interrupted": self.interrupted,
            "callback": asked,
            "max_it": iterate.number >= self._max_it,
            "stalled": self._idle >= patience,
        }
        self.reason = next((reason for reason, holds in reasons.items() if holds), self._ending)
        if not (self.reason or self._advice):
            self._advice = advice_on_noise(self.history, iterate)
            if self._advice:
                warnings.warn(self._advice, stacklevel=1)
        return bool(self.reason)

    def _row(self, iterate: Iterate) -> Iteration:
        model, values = iterate.point.work.model, iterate.values
        feasible, volumes = model.feasible, model.volumes
        tv, regions, change = iterate.tv, iterate.regions.count, np.nan
        if feasible.ground is not None or feasible.graph is not feasible.adjacency:
            # Leave out the costs that are not TV, and what no facet joins.
            tv, regions = feasible.facets.total_variation(values), feasible.count_regions(values)
        previous, self._previous = self._previous, values[: len(volumes)]
        if previous is not None and previous.any():
            change = float(volumes @ np.abs(self._previous - previous) / (volumes @ abs(previous)))
        stationarity = max(0.0, iterate.objective - self.lower)
        gap = stationarity if model.forward.affine else trivial_gap(model, iterate.objective)
        return Iteration(
            iterate.number, iterate.objective, iterate.point.misfit, tv, gap, regions, change,
            time.perf_counter() - self._started, stationarity,
        )  # fmt: skip

    def _zero(self, iterate: Iterate, certificate: Certificate) -> float:
        """The rounding of J, if J is below it and neither a jump nor a cut shows a finer scale."""
        graph, values = iterate.point.work.model.feasible.graph, iterate.values
        # A functional's gradient is tested with its rounding, so a cut need not agree.
        if certificate.ratio > 1.5 and self._idle <= 1 and not iterate.point.work.model.black_box:
            return 0.0
        edges = graph.crossing(values)
        levels = np.abs(values[graph.tails[edges]])
        if (np.abs(graph.jumps(values, edges)) > ZERO_JUMP * levels).any():
            return 0.0
        zero = iterate.zero_misfit()
        return zero if iterate.scale <= zero else 0.0


def trivial_gap(model: Model, objective: float) -> float:
    """What is known of J - min J where the problem is not convex."""
    return np.inf if model.black_box else objective


@collective(cells=np.float64)
def _call_back(point: Point, control: Floats, row: Iteration) -> bool:
    """Show the user an iterate; true if some rank asks to stop."""
    work = point.work
    assert work.callback is not None
    work.model.show(control, point.linearisation, point.state)
    with shared_errors(work.comm, CallbackError, "The callback"):
        stop = bool(work.callback(row))
    return anywhere(work.comm, stop)


def _print(row: Iteration, measure: str) -> None:
    width = max(9, len(measure))
    if row.iteration == 0:
        print(f"{'iteration':>9}  {'J':>16}  {measure:>{width}}  {'regions':>7}  {'time':>8}")
    print(
        f"{row.iteration:9d}  {row.objective:16.10e}  {row.stationarity:{width}.2e}  "
        f"{row.regions:7d}  {row.time:7.2f}s",
        flush=True,
    )
