"""The one loop of all methods: evaluate, cut, certify, and stop or take a step.

It minimises J(u) = F(y(u)) + alpha * TV(u), where y is the state and F the misfit. The gradient of
F gives a minimum-cut problem on the graph whose nodes are the mesh's cells. Its solution serves
twice. It shows the sets of cells on which the control should rise or fall. And it gives a
certificate: a proof of a lower bound on min J, or, if y is not affine in u, on the minimum with y
linearised. What to do with the sets is the job of a `Step`. Methods differ only in that.

A `Point` is a control with its state and misfit. An `Iterate` is a point with its cut problem.

This runs on the root only. The other ranks wait, and join in each PDE solve (`parallel.team`).
"""

from __future__ import annotations

from ..subproblems.quadratic import Minimum
from .iterate import Iterate, Run
from .monitor import Monitor
from .proof.gap import GapProver
from .proof.stationarity import FunctionalProver
from .steps.interfaces import InterfaceStep
from .steps.step import HandOver, Step, Stuck


def solve(run: Run, step: Step, monitor: Monitor, start: Minimum) -> Iterate:
    """As `minimise`. With given values, a second run moves interfaces from the relaxed answer."""
    last = minimise(run, step, monitor, start)
    if not step.work.model.is_discrete:
        return last
    assert monitor.best is not None
    relaxed = Minimum(monitor.best.values, last.multipliers)
    monitor.end_relaxation()
    return minimise(run, InterfaceStep(step.work, start.values, last.point), monitor, relaxed)


def minimise(run: Run, step: Step, monitor: Monitor, start: Minimum) -> Iterate:
    """Iterate from admissible values and a guess of the multipliers, and return the last iterate.

    The monitor has the best one, the lower bound, and the reason for stopping.
    """
    model, update = step.work.model, step.start(run, start)
    prover = (FunctionalProver if model.black_box else GapProver)(run, update.point)
    while True:
        regions, number = model.feasible.partition(update.point.values), len(monitor.history)
        iterate = prover.examine(number, update, regions, step.cut_regions(regions))
        monitor.consider(iterate, step.merit(iterate))
        cut, certificate = step.cut(iterate)
        monitor.certify(iterate, certificate)
        if not monitor.is_proven(iterate) and (minimiser := step.minimiser(iterate, cut, False)):
            prover.prove_at(iterate, minimiser)
            monitor.certify(iterate, certificate)
        if monitor.stops(iterate, certificate, step.patience):
            break
        if monitor.faltering:
            step.try_harder()
        try:
            update = step.advance(iterate, cut)
        except HandOver as hand_over:
            step = hand_over.successor
            update = step.start(run, Minimum(iterate.values, iterate.multipliers))
        except Stuck as stuck:
            monitor.reason = stuck.reason
            break

    monitor.failure = step.failure
    if monitor.reason not in ("tolerance", "zero objective", "interrupted"):
        # The run ends early. A few more cuts give the best lower bound that this iterate allows.
        if minimiser := step.minimiser(iterate, cut, True):
            prover.prove_at(iterate, minimiser)
        certificate = prover.last_certificate(iterate)
    prover.conclude(iterate, certificate)
    monitor.certify(iterate, certificate)
    if monitor.reason == "stalled" and model.black_box:
        monitor.prefer_best_proven()
    return iterate
