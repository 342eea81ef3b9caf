"""The minimiser of the problem that is linearised at an iterate, where a cut proves the most.

A cut at the iterate itself bounds the ratio only crudely until the iterate is nearly exact. At the
minimiser the ratio is one, so the bound is near what the linearised problem can really gain.
"""

from __future__ import annotations

from ...core.arrays import Floats
from ...optimality.certificate import allowed_slack
from ...subproblems.pursuit import Descent, Pursuit, pursue
from ...subproblems.quadratic import Accuracy
from ..choice import MAX_PROOF_CUTS, Linearised
from ..iterate import Iterate, Minimiser
from ..workspace import Point
from .acceptance import RESOLUTION, LineSearch, refined

_MAX_NEWTON_STEPS = 30
#: The `Accuracy.least_gain` of a model that is good for one step only.
LEAST_GAIN = 0.03
#: Beyond this share of J as the gain, J itself is a bound that is near enough.
LARGE_GAIN = 0.4


def linearised_minimiser(
    iterate: Iterate, problem: Linearised, start: Descent | None
) -> tuple[Minimiser, Descent] | None:
    """Go on from any descent that has been made, without damping.

    A loss that is not quadratic takes several steps of the proximal Newton method.

    Returns:
        The minimiser and the last descent, or None if the linearised misfit is not convex, or if
        it gains so much that a proof would add little.
    """
    run, graph = iterate.run, iterate.point.work.model.feasible.graph
    point = iterate.point.linearised()
    if point is None:
        return None
    origin, quadratic, line = point, point.function.quadratic, LineSearch()
    pursuit = problem.pursuit._replace(max_cuts=MAX_PROOF_CUTS * bool(problem.max_dense))

    def after(descent: Descent) -> Pursuit:
        return pursuit._replace(
            model=problem.pursuit.model.moved(descent.values), pieces=descent.pieces
        )

    # A rough minimum shows the gain. The cuts may then leave what would add little to that.
    rough = Accuracy(iterate.slack, LEAST_GAIN)
    guess = pursue(pursuit if start is None else after(start), iterate.multipliers, rough)
    pursuit, multipliers = after(guess), guess.minimum.multipliers
    mean_slope, step = (pursuit.model.gradient - iterate.q) / 2, guess.values - iterate.values
    saved_tv = -graph.variation_change(iterate.values, guess.values)
    gain = run.alpha * (saved_tv - float(mean_slope @ step))
    if gain > LARGE_GAIN * iterate.scale:
        return None
    spare = max(gain, iterate.tolerance) / 2
    slack = allowed_slack(spare, iterate.point.misfit, run.alpha * iterate.tv, quadratic)

    def evaluate(values: Floats) -> Point:
        found = origin.along(values - iterate.values)
        found.values = values
        return found

    def penalty(values: Floats) -> float:
        return run.alpha * graph.total_variation(values)

    reweighting = 1.0
    for _ in range(_MAX_NEWTON_STEPS):
        descent, before = pursue(pursuit, multipliers, Accuracy(slack)), run.objective(point)
        if quadratic:
            point = evaluate(descent.values)
            break
        here, multipliers = (point.values, point), descent.minimum.multipliers
        point = line.search(evaluate, penalty, here, point.tangent.gradient, descent.values)[1]
        lowered = run.objective(point)
        if before - lowered <= RESOLUTION * before or lowered < (1 - LARGE_GAIN) * iterate.scale:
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
