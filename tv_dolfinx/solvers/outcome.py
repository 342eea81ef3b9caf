"""The root's findings at the end of a run, and the verdict on them."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..core.arrays import Floats
from ..handles import Function
from .iterate import Iterate, Run
from .monitor import Monitor
from .protocols import Model
from .result import Iteration, Result


@dataclass(frozen=True)
class Outcome:
    """The figures of a run that go from the root to every rank.

    Attributes:
        objective: J at the best iterate, from the stored states; NaN if none was evaluated.
        penalty: What J adds to the misfit, over alpha: ``tv`` and any L1 cost.
        lower: The best lower bound on min J.
        zero: The objective that counts as zero.
        obstacle: What to tell the user if the run has stalled.
        affine: Whether the maps are declared to be affine.
        convex: Whether they are known to be. If not, ``lower`` is for their linearisation.
    """

    alpha: float
    rtol: float
    atol: float
    objective: float
    tv: float
    penalty: float
    regions: int
    lower: float
    zero: float
    reason: str
    obstacle: str
    history: tuple[Iteration, ...]
    cuts: int
    affine: bool
    convex: bool

    @classmethod
    def of(cls, run: Run, model: Model, monitor: Monitor, answer: Floats, obstacle: str) -> Outcome:
        return cls(
            alpha=run.alpha,
            rtol=run.rtol,
            atol=run.atol,
            objective=math.nan if monitor.best is None else monitor.best.objective,
            tv=model.feasible.facets.total_variation(answer),
            penalty=model.feasible.graph.total_variation(answer),
            regions=model.feasible.count_regions(answer),
            lower=monitor.lower,
            zero=monitor.zero,
            reason=monitor.reason,
            obstacle=obstacle,
            history=tuple(monitor.history),
            cuts=run.engine.num_cuts,
            affine=model.declared_affine,
            convex=model.forward.affine,
        )

    def conclude(
        self,
        control: Function,
        state: Function | tuple[Function, ...],
        misfit: float,
        pde_solves: int,
        timings: dict[str, float],
    ) -> Result:
        """Judge the answer by the ``misfit`` of its own forward solve, not the stored states'."""
        objective = gap = misfit + self.alpha * self.penalty
        if not math.isnan(self.objective):
            distance = abs(self.objective - self.lower) + abs(objective - self.objective)
            gap = min(gap - min(self.lower, 0.0), distance)
        within_tolerance = gap <= max(self.atol, self.rtol * objective)
        proofs = {
            "tolerance" if self.affine else "stationary": within_tolerance,
            "zero objective": objective <= self.zero,
        }
        unproven = "stalled" if self.reason in ("tolerance", "zero objective") else self.reason
        return Result(
            control=control,
            state=state,
            objective=objective,
            misfit=misfit,
            tv=self.tv,
            alpha=self.alpha,
            gap=gap if self.convex else objective,
            stationarity=gap,
            converged=any(proofs.values()),
            reason=next((reason for reason, holds in proofs.items() if holds), unproven),
            iterations=max(0, len(self.history) - 1),
            regions=self.regions,
            history=self.history,
            pde_solves=pde_solves,
            cuts=self.cuts,
            timings=timings,
        )


def obstacle(last: Iterate, lower: float, failure: str) -> str:
    """What kept the last iterate of a run from being proven, and what to do about it.

    ``lower`` is the run's bound on min J, and ``failure`` is `Step.failure`.
    """
    model, gap = last.point.work.model, last.objective - lower
    if gap <= 1e-12 * last.objective:
        return "The tolerance is below what rounding allows: raise rtol or atol."
    if failure:
        return (
            "Even the shortest steps fail, so the answer may lie where the state equation has "
            f"no solution. Keep the control away from there by bounds. {failure}"
        )
    if last.limited_by_rounding and last.defect > 1e-3 * gap:
        return (
            f"The states and the adjoint disagree, or are uncertain, by {last.defect:.1e} in "
            "J: the forward map is too ill-conditioned or too inexact for so close a fit. "
            "Lower the contrast of its coefficients, or raise rtol, atol or alpha."
        )
    if last.unbalanced:
        return (
            "The best constant on some component of the mesh cannot be found: the misfit "
            "barely sees it, or falls for ever along it. Add bounds, or a cost on the control."
        )
    if not model.forward.affine:
        return (
            "Newton steps no longer lower J: the residual or the misfit may have a kink, or "
            "alpha is near the rounding of the gradient. Smooth them, or raise rtol or alpha."
        )
    if not model.misfit.quadratic:
        return (
            "Newton steps no longer lower J: the misfit is too flat or too sharply curved "
            "near the answer for this alpha. Smooth it, or raise rtol, atol or alpha."
        )
    return (
        "The cuts ask for changes that are too small for J to show: in some cells the "
        "misfit is too stiff for alpha times their facets' weight. Raise alpha, rtol or atol."
    )
