"""The root's record of a run: the best iterate, the best bound, and when to stop."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..graph.arrays import Floats
from .certificate import ROUNDING, Certificate, allowed_slack
from .result import Iteration
from .workspace import Workspace

# Iterations without any measurable progress after which rounding is taken to have won.
_PATIENCE = 12
# A state that is right to eleven digits leaves this share of its squared size as misfit.
_ZERO = 1e-22


@dataclass(frozen=True)
class Iterate:
    """A control, as a value for each node, with its figures."""

    values: Floats
    misfit: float
    tv: float
    objective: float


@dataclass
class Monitor:
    """Follows one run. A method calls `offer` and then `stops` once for each iterate.

    Attributes:
        best: The best iterate so far.
        lower: The best lower bound on min J so far.
        zero: The objective that counts as zero.
        reason: Why the run ended; empty until then.
    """

    work: Workspace
    alpha: float
    rtol: float = 1e-8
    atol: float = 0.0
    max_it: int = 0
    progress: bool = False
    save: Callable[[Iterate], None] | None = None
    started: float = 0.0
    history: list[Iteration] = field(default_factory=list)
    best: Iterate | None = None
    lower: float = 0.0
    zero: float = 0.0
    reason: str = ""
    interrupted: bool = False
    _change: float = np.nan
    _merit: float = np.inf
    _idle: int = 0
    _current: Iterate = field(init=False)

    def scaled(self, gradient: Floats) -> tuple[Floats, float]:
        """The supplies q of a gradient, and the size below which a sum of them is rounding."""
        weights = self.work.model.domain.graph.weights
        scale = self.work.gradient_scale / self.alpha + (weights[0] if len(weights) else 0.0)
        return gradient / -self.alpha, ROUNDING * scale

    def tolerance(self, objective: float) -> float:
        return max(self.atol, self.rtol * objective)

    def slack(self, misfit: float, tv: float) -> float:
        """How far above 1 a certificate's ratio may be, for an iterate with these figures."""
        penalty, quadratic = self.alpha * tv, self.work.model.misfit.quadratic
        return allowed_slack(self.tolerance(misfit + penalty), misfit, penalty, quadratic)

    def offer(self, values: Floats, misfit: float, tv: float, excess: float = 0.0) -> float:
        """Take note of the iterate that was evaluated last, and return its `slack`.

        A method that descends on an overestimate of ``tv`` gives the ``excess``, by which its
        progress is judged.
        """
        iterate = Iterate(values, misfit, tv, misfit + self.alpha * tv)
        if self.history:
            volumes = self.work.model.volumes
            previous = self._current.values[: len(volumes)]
            norm = volumes @ np.abs(previous)
            distance = volumes @ np.abs(values[: len(volumes)] - previous)
            self._change = float(distance / norm) if norm else np.nan
        if len(self.history) < 2:
            self.zero = _ZERO * self.work.state_energy()
        self._current = iterate
        merit = iterate.objective + self.alpha * excess
        self._idle = 0 if merit < self._merit * (1 - 1e-14) else self._idle + 1
        self._merit = min(self._merit, merit)
        if self.best is None or iterate.objective <= self.best.objective * (1 + 1e-14):
            self.best = iterate
            if self.save is not None:
                self.save(iterate)
        return self.slack(misfit, tv)

    def stops(
        self,
        certificate: Certificate,
        regions: int,
        tighten: Callable[[], Certificate] | None = None,
    ) -> bool:
        """Record the offered iterate with its certificate, and say whether the run ends.

        Args:
            certificate: What the iterate's cuts have proven.
            regions: The number of its regions.
            tighten: Gives a better certificate, which is worth its price if the run is cut short.
        """
        self.certify(certificate)
        now = self._current
        record = Iteration(
            len(self.history), now.objective, now.misfit, now.tv,
            max(0.0, now.objective - self.lower), regions, self._change,
            time.perf_counter() - self.started,
        )  # fmt: skip
        self.history.append(record)
        if self.progress:
            _print(record)
        asked = self.work.callback is not None and self.work.call_back(now.values, record)
        assert self.best is not None
        reasons = {
            "tolerance": self.best.objective - self.lower <= self.tolerance(self.best.objective),
            "zero objective": self.best.objective <= self.zero,
            "interrupted": self.interrupted,
            "callback": asked,
            "max_it": record.iteration >= self.max_it,
            "stalled": self._idle >= _PATIENCE,
        }
        self.reason = next((reason for reason, holds in reasons.items() if holds), "")
        if tighten is not None and self.reason in ("callback", "max_it", "stalled"):
            self.certify(tighten())
        return bool(self.reason)

    def certify(self, certificate: Certificate) -> None:
        """Raise the lower bound by a certificate of the offered iterate."""
        now, quadratic = self._current, self.work.model.misfit.quadratic
        lower = certificate.lower_bound(now.misfit, self.alpha, quadratic)
        if now.objective - lower < 0.9 * (now.objective - self.lower):
            self._idle = 0
        self.lower = max(self.lower, lower)


def _print(record: Iteration) -> None:
    if record.iteration == 0:
        print(f"{'iteration':>9}  {'J':>16}  {'gap':>9}  {'regions':>7}  {'time':>8}")
    print(
        f"{record.iteration:9d}  {record.objective:16.10e}  {record.gap:9.2e}  "
        f"{record.regions:7d}  {record.time:7.2f}s",
        flush=True,
    )
