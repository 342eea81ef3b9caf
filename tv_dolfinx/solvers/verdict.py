"""The verdict on a run, and the advice if it has not converged. The root finds both."""

from __future__ import annotations

import math

import numpy as np

from ..core.arrays import Floats
from ..optimality.tolerances import FEASIBLE
from .iterate import Iterate, Run
from .model import Model
from .monitor import Monitor, trivial_gap
from .result import Result


def verdict(run: Run, model: Model, monitor: Monitor, answer: Floats, misfit: float) -> Result:
    """The figures of a run, judged by the ``misfit`` of the answer's own forward solve.

    The caller adds the functions, the count of solves and the timings.
    """
    feasible, penalty = model.feasible, run.alpha * model.feasible.graph.total_variation(answer)
    objective, scale = misfit + penalty, abs(misfit) + penalty
    gap = unproven_gap = trivial_gap(model, objective)
    if monitor.best is not None:  # Its J may come from the stored states.
        best = monitor.best.objective
        gap = min(gap - min(monitor.lower, 0.0), abs(best - monitor.lower) + abs(objective - best))
    proofs = {
        "tolerance" if model.declared_affine else "stationary": gap <= run.tolerance(scale),
        "zero objective": scale <= monitor.zero and (monitor.zero > 0 or not model.black_box),
    }
    unproven = "stalled" if monitor.reason in ("tolerance", "zero objective") else monitor.reason
    # No step leaves the feasible set, but nothing proven may rely on that.
    if not (feasible.linear.violations(answer) <= FEASIBLE).all():
        proofs, unproven = {}, "infeasible"
    # There are no multipliers yet if no cut has proven anything.
    multipliers = (
        monitor.multipliers if len(monitor.multipliers) else np.zeros(len(feasible.linear))
    )
    return Result(
        control=None,
        state=(),
        objective=objective,
        misfit=misfit,
        tv=feasible.facets.total_variation(answer),
        alpha=run.alpha,
        gap=gap if model.forward.affine else unproven_gap,
        stationarity=gap,
        converged=any(proofs.values()),
        reason=next((reason for reason, holds in proofs.items() if holds), unproven),
        iterations=max(0, len(monitor.history) - 1),
        regions=feasible.count_regions(answer),
        history=tuple(monitor.history),
        pde_solves=0,
        cuts=run.engine.num_cuts,
        timings={},
        multipliers=model.by_constraint(run.alpha * multipliers),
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
