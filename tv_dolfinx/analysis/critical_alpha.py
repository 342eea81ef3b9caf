"""The optimum for very large alpha, and the alpha at which it is reached.

That optimum has the least TV that the bounds allow. It is optimal for a smaller alpha too, as long
as no set that can rise or fall lowers the rest of J by more than alpha times what it adds to TV.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..core.arrays import Floats, Ints, Mask, max_by, min_by, sum_by
from ..errors import InputError, SolverError
from ..graph.push_relabel import PushRelabel
from ..graph.recursive import minimise_separable
from ..graph.weighted import Graph
from ..optimality.feasible_set import FeasibleSet, Partition
from ..parallel.sharing import require_finite
from ..solvers.curvature import gauss_newton
from ..solvers.result import Result
from ..solvers.starts import default_level
from ..solvers.workspace import Point, Workspace
from ..subproblems.denoising import contradiction
from .trials import Trials, scaled

_MAX_RUNS = 40
_INSTEAD = "Give alpha_path or l_curve a list of alphas."


def constant_limit(trials: Trials, rtol: float) -> tuple[float, Result, Point]:
    """The least alpha at which the optimum stops changing, and that optimum. Collective.

    The first run is at an alpha that is surely larger, so the problem's own plays no part. The
    optimum is left in the user's functions. The runs go to ``rtol``.
    """
    model, work, given = trials.model, trials.work, trials.problem.alpha
    if model.is_discrete:
        raise InputError(f"A problem with values has no critical alpha. {_INSTEAD}")
    model.refresh()
    start, raised = model.layout.gather(model.control_values()), False
    require_finite(work.comm, 0.0 if model.declared_affine else start, "The control")
    least_tv, alpha = work.team.lead(partial(_least_tv_and_large_alpha, work, start))
    for _ in range(_MAX_RUNS):
        result = trials.solve(scaled(given, alpha), rtol)
        # A run that was cut short goes on, for as long as it gains anything.
        cut_short = result.reason in ("max_it", "callback")
        if cut_short and result.objective < (1 - rtol) * result.history[0].objective:
            continue
        if not (result.converged or result.stationarity <= 1e-3 * abs(result.objective)):
            raise SolverError(
                "The critical alpha cannot be found: "
                f"the run at alpha = {alpha:.3g} ended as {result.reason!r}."
            )
        if result.tv > least_tv * (1 + 1e-10):
            alpha, raised = 10 * alpha, True
            continue
        point = trials.point_of(result)
        found = work.team.lead(partial(_critical_at, point, result))
        if raised or not found or not least_tv or alpha <= 100 * found:
            return found, result, point
        alpha = 10 * found  # The misfit was too small a part of J to be resolved.
    raise SolverError(f"The critical alpha cannot be found in {_MAX_RUNS} runs.")


def _least_tv_and_large_alpha(work: Workspace, start: Floats) -> tuple[float, float]:
    """The least TV within the bounds, and an alpha at which no set gains its thinnest facet."""
    model, feasible, facets = work.model, work.model.feasible, work.model.feasible.facets
    if feasible.linear and not _a_constant_is_feasible(feasible):
        raise InputError(
            f"No constant meets the constraints, so alpha has no critical value. {_INSTEAD}"
        )
    values, bounds = np.zeros(facets.num_nodes), (feasible.lower, feasible.upper)
    flattest = minimise_separable(PushRelabel(facets), values, values, None, bounds)
    values[: len(start)] = default_level(work) if model.declared_affine else start
    gain = np.abs(work.evaluate(feasible.project(values)).tangent.gradient).sum()
    large = 10 * float(gain / facets.weights.min(initial=np.inf))
    return facets.total_variation(flattest), large or model.alpha


def _a_constant_is_feasible(feasible: FeasibleSet) -> bool:
    """Whether the least TV is that of constants, and some of those meet the constraints."""
    labels, count = feasible.pieces(np.zeros(feasible.graph.num_nodes))
    constants = feasible.quotient(labels, count)
    if feasible.ground is not None:
        # Whatever TV joins to the ground pays for any value but the one nearest to zero.
        components, nearest = feasible.facets.components[0], feasible.project(np.zeros(len(labels)))
        grounded = labels[components == components[feasible.ground]]
        constants.lower[grounded] = max_by(labels, nearest, count)[grounded]
        constants.upper[grounded] = min_by(labels, nearest, count)[grounded]
    return bool((constants.lower <= constants.upper).all()) and not len(contradiction(constants))


def _critical_at(point: Point, result: Result) -> float:
    """The least alpha for which the point of a result that has the least TV is optimal."""
    work, feasible, values = point.work, point.work.model.feasible, point.values
    prices = np.concatenate([[], *map(np.ravel, result.multipliers)])
    gradient, (labels, count) = point.tangent.gradient.copy(), feasible.pieces(0 * values)
    scales = sum_by(labels, np.abs(gauss_newton.gradient_without_data(point)), count)
    fitted = sum_by(labels, np.abs(gradient), count) <= 1e-12 * scales
    gradient[fitted[labels]] = 0.0  # There the constant fits to rounding.
    rates, coupling = _other_costs(feasible, work.model.alpha)
    gradient += prices @ feasible.linear.matrix + _slopes(coupling, values)
    if feasible.ground is None and not result.tv:
        # What a loose run leaves of the sum over a free constant is no reason for a jump.
        labels, count = feasible.graph.pieces(values)
        free = feasible.free(Partition(labels, max_by(labels, values, count)))
        sums, sizes = (sum_by(labels, own, count) for own in (gradient, np.abs(gradient)))
        gradient -= np.abs(gradient) * (free * sums / np.where(sizes > 0, sizes, 1.0))[labels]
    return _least_alpha(feasible, rates, coupling, values, gradient)


def _other_costs(feasible: FeasibleSet, alpha: float) -> tuple[Floats, Graph]:
    """The L1 cost at each node, and the coupling's edges. Neither depends on alpha here."""
    graph, others = feasible.graph, slice(feasible.facets.num_edges, None)
    tails, heads, weights = graph.tails[others], graph.heads[others], alpha * graph.weights[others]
    couples = heads != feasible.ground
    rates = sum_by(tails[~couples], weights[~couples], graph.num_nodes)
    return rates, Graph(graph.num_nodes, tails[couples], heads[couples], weights[couples])


def _slopes(graph: Graph, values: Floats) -> Floats:
    """The gradient of the part of a graph's TV that is on the jumps of a function."""
    jumps, slopes = graph.crossing(values), np.zeros(len(values))
    graph.drain(slopes, jumps, -graph.weights[jumps] * np.sign(graph.jumps(values, jumps)))
    return slopes


def _perimeters(graph: Graph, inside: Mask, labels: Ints, count: int) -> Floats:
    """The perimeter of a set within each region."""
    edges = graph.crossing(inside)
    edges = edges[labels[graph.tails[edges]] == labels[graph.heads[edges]]]
    return sum_by(labels[graph.tails[edges]], graph.weights[edges], count)


def _least_alpha(
    feasible: FeasibleSet, rates: Floats, coupling: Graph, values: Floats, gradient: Floats
) -> float:
    """Dinkelbach's iteration for the best ratio of a move's gain to the TV that it adds."""
    graph = feasible.facets
    if not graph.num_edges or not gradient.any():
        return 0.0
    ends = np.append(graph.tails, coupling.tails), np.append(graph.heads, coupling.heads)

    def coupled(alpha: float) -> Graph:
        return Graph(graph.num_nodes, *ends, np.append(graph.weights, coupling.weights / alpha))

    engine, slopes = PushRelabel(graph), _slopes(graph, values)
    labels, count = coupled(1.0).pieces(values)
    alpha = least = 1e-12 * float(np.abs(gradient).sum() / graph.weights.sum())
    for sign, bound in ((1, feasible.upper), (-1, feasible.lower)):
        gains = -sign * gradient - np.where(sign * values >= 0, rates, -rates)
        pins, active = -(values == bound).astype(np.int8), np.ones(count, dtype=np.bool_)
        while active.any():
            if coupling.num_edges:
                engine = PushRelabel(coupled(alpha))
            moved = engine.upper_side(gains - alpha * sign * slopes, labels, alpha, active, pins)
            perimeter = _perimeters(graph, moved, labels, count)
            gain, slope, size = (
                sum_by(labels, moved * terms, count) for terms in (gains, slopes, np.abs(slopes))
            )
            gain -= _perimeters(coupling, moved, labels, count)
            added = perimeter + sign * slope
            # A move that adds no TV can gain only rounding.
            active = (added > 1e-12 * (perimeter + size)) & (gain > alpha * added)
            if active.any():
                alpha = float((gain[active] / added[active]).max()) * (1 + 1e-13)
    return 0.0 if alpha == least else alpha
