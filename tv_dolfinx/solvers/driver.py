"""The one loop of all methods: evaluate, cut, certify, and stop or take a step.

It minimises J(u) = F(y(u)) + alpha * TV(u), where y is the state and F the misfit. The gradient of
F gives a minimum-cut problem on the graph of the mesh's cells. Its solution serves twice: it proves
a lower bound on min J, and it shows the sets on which the control should rise or fall. What to do
with those sets is all that differs between methods, and is the job of a `Step`.

This runs on the root only. The other ranks wait, and join in each PDE solve (`parallel.team`).
"""

from __future__ import annotations

from ..core.arrays import Floats
from ..optimality.tolerances import LOOSE_RATIO
from .constants import Constants
from .iterate import Iterate, Run
from .monitor import Monitor
from .steps.step import Step, Stuck


def minimise(run: Run, step: Step, monitor: Monitor, start: Floats) -> Iterate:
    """Iterate from an admissible start, and return the last iterate.

    The monitor has the best one, the lower bound, and the reason for stopping.
    """
    model = step.work.model
    point = step.start(run, start)
    point.verify()
    constants = Constants(point)
    while True:
        regions = model.feasible.partition(point.values)
        number = len(monitor.history)
        iterate = Iterate(run, number, point, regions, step.cut_regions(regions), constants)
        monitor.consider(iterate, step.merit(iterate))
        cut, certificate = step.cut(iterate)
        monitor.certify(iterate, certificate)
        if monitor.stops(iterate, certificate):
            break
        if monitor.faltering:
            step.try_harder()
        try:
            point = step.advance(iterate, cut)
        except Stuck as stuck:
            monitor.reason = stuck.reason
            break
        if not model.declared_affine:  # The constants' states have changed with the derivative.
            constants = Constants(point)

    if monitor.reason not in ("tolerance", "zero objective", "interrupted"):
        # One cut that finds a set gives a crude bound. A few more give the best that this one has.
        certificate = iterate.problem.tighten(run.engine, 1 + iterate.slack)
        monitor.certify(iterate, certificate)
    if certificate.ratio > LOOSE_RATIO:
        iterate.require_non_negative_misfit()
    iterate.point.verify()
    return iterate
