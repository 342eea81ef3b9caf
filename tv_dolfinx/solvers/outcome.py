"""The root's findings at the end of a run, and the verdict on them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Floats
from ..handles import Function
from ..optimality.tolerances import FEASIBLE
from .iterate import Iterate, Run
from .model import Model
from .monitor import Monitor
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
        black_box: Whether the misfit may be negative, so that nothing is known without a proof.
        multipliers: As in `Result`.
        feasible: Whether the answer meets the linear constraints.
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
    black_box: bool
    multipliers: tuple[Any, ...]
    feasible: bool

    @classmethod
    def of(cls, run: Run, model: Model, monitor: Monitor, answer: Floats, obstacle: str) -> Outcome:
        linear, multipliers = model.feasible.linear, monitor.multipliers
        if not len(multipliers):  # No cut has proven anything.
            multipliers = np.zeros(len(linear))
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
            black_box=model.black_box,
            multipliers=model.by_constraint(run.alpha * multipliers),
            feasible=bool((linear.violations(answer) <= FEASIBLE).all()),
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
        objective = misfit + self.alpha * self.penalty
        scale = abs(misfit) + self.alpha * self.penalty
        gap = unproven_gap = math.inf if self.black_box else objective
        if not math.isnan(self.objective):
            distance = abs(self.objective - self.lower) + abs(objective - self.objective)
            gap = min(gap - min(self.lower, 0.0), distance)
        within_tolerance = gap <= max(self.atol, self.rtol * scale)
        proofs = {
            "tolerance" if self.affine else "stationary": within_tolerance,
            "zero objective": scale <= self.zero and (self.zero > 0 or not self.black_box),
        }
        unproven = "stalled" if self.reason in ("tolerance", "zero objective") else self.reason
        # No step leaves the feasible set, but nothing proven may rely on that.
        if not self.feasible:
            proofs, unproven = {}, "infeasible"
        return Result(
            control=control,
            state=state,
            objective=objective,
            misfit=misfit,
            tv=self.tv,
            alpha=self.alpha,
            gap=gap if self.convex else unproven_gap,
            stationarity=gap,
            converged=any(proofs.values()),
            reason=next((reason for reason, holds in proofs.items() if holds), unproven),
            iterations=max(0, len(self.history) - 1),
            regions=self.regions,
            history=self.history,
            pde_solves=pde_solves,
            cuts=self.cuts,
            timings=timings,
            multipliers=self.multipliers,
        )


def obstacle(last: Iterate, monitor: Monitor) -> str:
    """What kept the last iterate of a run from being proven, and what to do about it."""
    model, gap = last.point.work.model, last.objective - monitor.lower
    if gap <= 1e-12 * last.scale:
        return "The tolerance is below what rounding allows: raise rtol or atol."
    if monitor.failure:
        return (
            "Even the shortest steps fail, so the answer may lie where the state equation has "
            f"no solution. Keep the control away from there by bounds. {monitor.failure}"
        )
    if model.black_box:
        # With noise, the best iterate is partly luck. So take the third best, and a margin.
        repeated = sorted(row.stationarity for row in monitor.history)[:3][-1]
        share = 5 * max(repeated, gap) / (last.scale or math.nan)
        rtol = 10.0 ** math.ceil(math.log10(share)) if share <= 0.1 else 0
        reach = f"An rtol of {rtol:.0e} was in reach. " if rtol else ""
        return (
            f"{reach}Steps no longer lower J: the gradient may be noisy, as from a loose iterative "
            "solver, or the functional may have a kink or no minimum."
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
