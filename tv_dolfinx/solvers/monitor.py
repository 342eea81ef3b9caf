"""The root's record of a run: the best iterate, the best bound, and when to stop."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..graph.arrays import Floats
from ..optimality.certificate import ROUNDING, Certificate, CutProblem, allowed_slack
from .constants import UNSEEN_SUM, Constants
from .costs import Costs
from .result import Iteration
from .trials import Trials
from .workspace import Evaluation, Workspace

# Iterations without any measurable progress after which a run has stalled.
_PATIENCE = 12
# A state that is right to eleven digits leaves this share of its squared size as misfit.
_ZERO = 1e-22


@dataclass(frozen=True)
class Iterate:
    """A control, as a value for each node, with its figures. ``tv`` includes any L1 cost."""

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
        zero: The objective that counts as zero, once the run has ended on one.
        defect: How far the last iterate's state is from what the adjoint implies, in units of J.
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
    defect: float = 0.0
    reason: str = ""
    interrupted: bool = False
    _change: float = np.nan
    _merit: float = np.inf
    _idle: int = 0
    _current: Iterate = field(init=False)
    _point: Evaluation = field(init=False)
    _tangent: Evaluation = field(init=False)
    _unbalanced: bool = False
    _floor: float = 0.0
    _distance: float = np.inf
    _ratio: float = np.inf

    def __post_init__(self) -> None:
        self._constants, self.trials = Constants(self.work), Trials(self.work)
        self.costs = Costs(self.work)

    @property
    def _sharp(self) -> bool:
        misfit, domain = self.work.model.misfit, self.work.model.domain
        return misfit.quadratic and (misfit.sum_of_squares or not domain.bounded)

    @property
    def allowed_defect(self) -> float:
        return 0.1 * self.tolerance(self._current.objective)

    def supplies(self, point: Evaluation) -> Floats:
        """The vector q of the cuts."""
        return point.gradient / -self.alpha

    def tolerance(self, objective: float) -> float:
        return max(self.atol, self.rtol * objective)

    def slack(self, misfit: float, tv: float) -> float:
        """How far above 1 a certificate's ratio may be, for an iterate with these figures."""
        penalty = self.alpha * tv
        return allowed_slack(
            self.tolerance(misfit + penalty), misfit - self._floor, penalty, self._sharp
        )

    def offer(
        self,
        values: Floats,
        point: Evaluation,
        problem: CutProblem,
        tv: float,
        excess: float = 0.0,
    ) -> float:
        """Take note of the iterate that was evaluated last, and return its `slack`.

        Its cut ``problem`` is balanced, if the proof needs that. A method that descends on an
        overestimate of ``tv`` gives the ``excess``, by which its progress is judged.
        """
        misfit = point.misfit
        iterate = Iterate(values, misfit, tv, misfit + self.alpha * tv)
        rounding, self._floor = self.work.rounding(values), self._least_misfit(values, point)
        if not self.work.model.forward.convex:  # A bound holds for one linearisation only.
            self.lower, self.best = self._floor, None
        self._point, self._tangent = point, self._balanced(point, problem, iterate.objective)
        self.defect = abs(float(self._tangent.gradient @ values) - self._tangent.leverage)
        self.defect += rounding
        if self.history:
            volumes = self.work.model.volumes
            previous = self._current.values[: len(volumes)]
            norm = volumes @ np.abs(previous)
            distance = volumes @ np.abs(values[: len(volumes)] - previous)
            self._change = float(distance / norm) if norm else np.nan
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
            regions: The number of its regions, which are counted anew if the ground joins any.
            tighten: Gives a better certificate, which is worth its price if the run is cut short.
        """
        self.certify(certificate)
        now, domain, convex = self._current, self.work.model.domain, self.work.model.forward.convex
        tv = now.tv if domain.facets is domain.graph else domain.facets.total_variation(now.values)
        if domain.ground is not None:
            regions = domain.count_regions(now.values)
        distance = max(0.0, now.objective - self.lower)
        record = Iteration(
            len(self.history), now.objective, now.misfit, tv,
            distance if convex else now.objective, regions, self._change,
            time.perf_counter() - self.started, distance,
        )  # fmt: skip
        self.history.append(record)
        if self.progress:
            _print(record, "gap" if convex else "stationarity")
        asked = self.work.callback is not None and self.work.call_back(now.values, record)
        assert self.best is not None
        reasons = {
            "tolerance": self.best.objective - self.lower <= self.tolerance(self.best.objective),
            "zero objective": self._is_zero(),
            "interrupted": self.interrupted,
            "callback": asked,
            "max_it": record.iteration >= self.max_it,
            "stalled": self._idle >= _PATIENCE,
        }
        self.reason = next((reason for reason, holds in reasons.items() if holds), "")
        if tighten is not None and self.reason in ("callback", "max_it", "stalled"):
            self.certify(tighten())
        if self.reason and self._ratio > 1 + 1e-4 and self._floor == 0:
            self._probe()
        return bool(self.reason)

    @property
    def faltering(self) -> bool:
        """Whether the run is half way to being called stalled."""
        return self._idle >= _PATIENCE // 2

    def certify(self, certificate: Certificate) -> None:
        """Raise the lower bound by a certificate of the offered iterate."""
        now, self._ratio = self._current, certificate.ratio
        above = self._tangent.misfit - self._floor
        lower = self._floor + certificate.lower_bound(above, self.alpha, self._sharp, self.defect)
        if now.objective - lower < 0.9 * self._distance:
            self._idle = 0
        self._distance = min(self._distance, now.objective - lower)
        self.lower = max(self.lower, lower)

    def give_up(self, reason: str, certificate: Certificate) -> None:
        """End a run that cannot go on, with the best certificate of the offered iterate."""
        self.certify(certificate)
        self.reason = reason

    def obstacle(self) -> str:
        """What kept the last iterate from being proven, and what to do about it."""
        if not self.history:
            return ""
        objective = self._current.objective
        gap = objective - self.lower
        if gap <= 1e-12 * objective:
            return "The tolerance is below what rounding allows: raise rtol or atol."
        if self.trials.failure:
            return (
                "Even the shortest steps fail, so the answer may lie where the state equation has "
                f"no solution. Keep the control away from there by bounds. {self.trials.failure}"
            )
        if self.defect > max(self.allowed_defect, 1e-3 * gap):
            return (
                f"The states and the adjoint disagree, or are uncertain, by {self.defect:.1e} in "
                "J: the forward map is too ill-conditioned or too inexact for so close a fit. "
                "Lower the contrast of its coefficients, or raise rtol, atol or alpha."
            )
        if self._unbalanced:
            return (
                "The best constant on some component of the mesh cannot be found: the misfit "
                "barely sees it, or falls for ever along it. Add bounds, or a cost on the control."
            )
        if not self.work.model.forward.convex:
            return (
                "Newton steps no longer lower J: the residual or the misfit may have a kink, or "
                "alpha is near the rounding of the gradient. Smooth them, or raise rtol or alpha."
            )
        if not self.work.model.misfit.quadratic:
            return (
                "Newton steps no longer lower J: the misfit is too flat or too sharply curved "
                "near the answer for this alpha. Smooth it, or raise rtol, atol or alpha."
            )
        return (
            "The cuts ask for changes that are too small for J to show: in some cells the "
            "misfit is too stiff for alpha times their facets' weight. Raise alpha, rtol or atol."
        )

    def _least_misfit(self, values: Floats, point: Evaluation) -> float:
        """A number that F is not below, for the linearised states of admissible controls.

        Those need not be states, so a linear misfit such as a compliance can be negative there.
        """
        model = self.work.model
        if model.forward.convex or model.misfit.sum_of_squares:
            return 0.0
        corner = model.domain.project(np.where(point.gradient > 0, -np.inf, np.inf))
        pulled = point.gradient != 0
        least = point.misfit + point.gradient[pulled] @ (corner - values)[pulled]
        return min(0.0, float(least)) if np.isfinite(least) else 0.0

    def _balanced(self, point: Evaluation, problem: CutProblem, objective: float) -> Evaluation:
        """The tangent for the proof: one whose sums over the components cost it nothing."""
        enough, charge = 0.05 * self.tolerance(objective) / self.alpha, problem.charge
        given = point
        if charge > enough:
            sums, sizes = -self.alpha * problem.stray, problem.sizes
            shifted, unseen = self._constants.balance(point, sums, problem.loose, objective)
            problem.take(self.supplies(shifted), np.where(unseen, UNSEEN_SUM, ROUNDING) * sizes)
            if problem.charge <= charge:
                point = shifted
            else:
                problem.take(self.supplies(point))
        lost = self.alpha * problem.charge + given.misfit - point.misfit
        self._unbalanced = lost > self.tolerance(objective)
        return point

    def _is_zero(self) -> bool:
        """Whether J is rounding, and neither a jump nor a cut shows a smaller scale at work."""
        now, graph = self._current, self.work.model.domain.graph
        if not (self._ratio <= 1.5 or self._idle > 1):
            return False
        edges = graph.crossing(now.values)
        levels = np.abs(now.values[graph.tails[edges]])
        if (np.abs(graph.jumps(now.values, edges)) > 1e-9 * levels).any():
            return False
        second, first = self.work.state_sizes()
        zero = _ZERO * second + 1e-14 * first
        self.zero = zero if now.objective <= zero else 0.0
        return now.objective <= zero

    def _probe(self) -> None:
        """Look downhill for a negative misfit: a loose certificate leans on there being none."""
        model, now = self.work.model, self._current
        direction = np.zeros(len(now.values))
        direction[: len(model.volumes)] = (
            -self._point.gradient[: len(model.volumes)] / model.volumes
        )
        if direction.any():
            direction *= (np.abs(now.values).max() or 1.0) / np.abs(direction).max()
            slope, curvature = self.work.bend_towards(model.domain.project(now.values + direction))
            if slope < 0:
                length = -slope / curvature if curvature > 0 else 1 - 2 * now.misfit / slope
                self.work.misfit_of_control(model.domain.project(now.values + length * direction))


def _print(record: Iteration, measure: str) -> None:
    width = max(9, len(measure))
    if record.iteration == 0:
        print(f"{'iteration':>9}  {'J':>16}  {measure:>{width}}  {'regions':>7}  {'time':>8}")
    print(
        f"{record.iteration:9d}  {record.objective:16.10e}  {record.stationarity:{width}.2e}  "
        f"{record.regions:7d}  {record.time:7.2f}s",
        flush=True,
    )
