"""The root's findings at the end of a run, and the verdict on them."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..handles import Function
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
        proofs = {
            "tolerance" if self.affine else "stationary": gap
            <= max(self.atol, self.rtol * objective),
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
