"""The minimiser of the problem that is linearised at an iterate, where a cut proves the most.

A cut at the iterate itself bounds the ratio only crudely until the iterate is nearly exact. At the
minimiser the ratio is one, so the bound is near what the linearised problem can really gain.
"""

from __future__ import annotations

from ...core.arrays import Floats
from ...optimality.certificate import allowed_slack
from ...subproblems.pursuit import Descent, pursue
from ...subproblems.quadratic import Accuracy, Minimum
from ..choice import MAX_PROOF_CUTS, Linearised
from ..iterate import Iterate, Minimiser
from ..workspace import Point
from .acceptance import RESOLUTION, LineSearch, refined

_MAX_NEWTON_STEPS = 30


def linearised_minimiser(
    iterate: Iterate, problem: Linearised, start: Descent | None, gain: float
) -> tuple[Minimiser, Descent] | None:
    """Go on from a descent, without damping. ``gain`` is about what the minimum saves of J.

    A loss that is not quadratic takes several steps of the proximal Newton method.

    Returns:
        The minimiser and the last descent, or None if the linearised misfit is not convex.
    """
    run, graph = iterate.run, iterate.point.work.model.feasible.graph
    point = iterate.point.linearised()
    if point is None:
        return None
    origin, quadratic, line = point, point.function.quadratic, LineSearch()
    # The cuts leave what would add little to the gain, or to the tolerance.
    spare = max(gain, iterate.tolerance) / 2
    slack = allowed_slack(spare, iterate.point.misfit, run.alpha * iterate.tv, quadratic)

    def evaluate(values: Floats) -> Point:
        found = origin.along(values - iterate.values)
        found.values = values
        return found

    def penalty(values: Floats) -> float:
        return run.alpha * graph.total_variation(values)

    pursuit = problem.pursuit._replace(max_cuts=MAX_PROOF_CUTS * bool(problem.max_dense))
    guess = Minimum(iterate.values, iterate.multipliers)
    if start is not None:
        guess = start.minimum
        pursuit = pursuit._replace(model=pursuit.model.moved(start.values), pieces=start.pieces)
    reweighting = 1.0
    for _ in range(_MAX_NEWTON_STEPS):
        descent, before = pursue(pursuit, guess.multipliers, Accuracy(slack)), run.objective(point)
        if quadratic:
            point = evaluate(descent.values)
            break
        here, guess = (point.values, point), descent.minimum
        point = line.search(evaluate, penalty, here, point.tangent.gradient, descent.values)[1]
        lowered = run.objective(point)
        if before - lowered <= RESOLUTION * before or lowered < iterate.objective / 2:
            break
        pieces = descent.pieces.within(graph.pieces(point.values)[0])
        # Newton's model of a robust loss holds only nearby, so it is trusted by degrees.
        reweighting = min(1.0, reweighting * (0.1 if line.length == 1 else 30))
        model = problem.model_at(point.linearised(reweighting) or point)
        pursuit = pursuit._replace(model=model, pieces=pieces)
    # Only at a tight tolerance does the rounding of the values matter.
    update = refined(run, point, descent, -float("inf") if slack < 1e-6 else float("inf"))
    if not quadratic:
        problem.model_at(iterate.point)
    return Minimiser(update, slack), descent
