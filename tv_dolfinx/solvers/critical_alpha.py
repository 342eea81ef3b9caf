"""The optimum for very large alpha, and the alpha at which it is reached.

That optimum has the least TV that the bounds allow. It is optimal for a smaller alpha too, as long
as no set that can rise or fall lowers the rest of J by more than alpha times what it adds to TV.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..errors import SolverError
from ..graph.arrays import Floats, Ints, max_by, min_by, sum_by
from ..graph.push_relabel import PushRelabel
from ..graph.recursive import minimise_separable
from ..graph.weighted import Graph
from ..optimality.active_set import minimise_on_graph
from ..optimality.domain import Domain
from .methods.base import default_level
from .methods.choice import method_for
from .methods.cut_pursuit import hold_unseen_constants
from .methods.newton import minimise_in_basis
from .monitor import Monitor
from .protocols import Model
from .workspace import Workspace

_MAX_RUNS = 40


def constant_limit(model: Model) -> tuple[float, float]:
    """The smallest alpha at which the optimum stops changing, and its misfit. Collective."""
    model.refresh()
    work, domain = Workspace(model), model.domain
    # The L1 cost, which unlike its edges in the domain does not depend on alpha.
    graph, edges = domain.graph, slice(domain.facets.num_edges, None)
    weights = model.alpha * graph.weights[edges]
    costs = Graph(graph.num_nodes, graph.tails[edges], graph.heads[edges], weights)
    found = work.team.lead(lambda: _flat_limit(work, domain, costs)) if model.affine else None
    return found or _varying_limit(work, costs)


def _constants(domain: Domain, costs: Graph) -> tuple[Ints, Domain] | None:
    """The components and the domain of their values, if the least TV is that of constants."""
    labels, count = domain.pieces(np.zeros(domain.graph.num_nodes))
    lower, upper = domain.limits(labels, count)
    if domain.ground is not None:
        # Whatever TV joins to the ground pays for any value but the one nearest to zero.
        components, nearest = domain.facets.components[0], domain.project(np.zeros(len(labels)))
        grounded = labels[components == components[domain.ground]]
        lower[grounded] = max_by(labels, nearest, count)[grounded]
        upper[grounded] = min_by(labels, nearest, count)[grounded]
    if (lower > upper).any():
        return None
    ground = None if domain.ground is None else int(labels[domain.ground])
    return labels, Domain(costs.quotient(labels, count), lower, upper, ground)


def _flat_limit(work: Workspace, domain: Domain, costs: Graph) -> tuple[float, float] | None:
    if (constants := _constants(domain, costs)) is None:
        return None
    labels, free = constants
    count, sizes = free.graph.num_nodes, np.bincount(labels).astype(np.float64)
    work.begin()
    work.clear()
    work.extend(labels, count)
    values = free.project(np.full(count, default_level(work)))
    for _ in range(3):  # Each pass removes the rounding of the last.
        q = -work.evaluate(values).gradient
        values = minimise_in_basis(
            work, 1.0, values, sum_by(labels, q, count), sizes, np.arange(count),
            partial(minimise_on_graph, free, slack=0.0), free.graph.total_variation,
            partial(hold_unseen_constants, free, sizes, sum_by(labels, np.abs(q), count)),
        )  # fmt: skip
    values = free.project(values)
    misfit, gradient, *_ = work.evaluate(values)
    left, scales = (sum_by(labels, np.abs(g), count) for g in (gradient, work.state_gradient()))
    gradient[(left <= 1e-12 * scales)[labels]] = 0.0  # There the constant fits to rounding.
    return _least_alpha(domain, costs, values[labels], gradient), misfit


def _varying_limit(work: Workspace, costs: Graph) -> tuple[float, float]:
    """Raise alpha until the answer has the least TV. Collective."""
    model, given = work.model, work.model.alpha
    facets, bounds = model.domain.facets, (model.domain.lower, model.domain.upper)
    values, start = np.zeros(facets.num_nodes), model.layout.gather(model.control_values())
    restore = model.backup()

    def flatten() -> float:
        values[:] = minimise_separable(PushRelabel(facets), values, values, None, bounds)
        least = facets.total_variation(values)
        if not model.affine:  # Only the user's start is known to have a state.
            values[: len(start)] = start
        return least

    def solve(monitor: Monitor) -> tuple[float, float] | None:
        work.begin()
        method = method_for(model, "regions")
        method(work, PushRelabel(model.domain.graph), model.domain.project(values)).run(monitor)
        best = monitor.best
        if best is None or best.objective - monitor.lower > 1e-8 * best.objective + monitor.zero:
            raise SolverError(
                "The critical alpha cannot be found: "
                f"the run at alpha = {model.alpha:.3g} ended as {monitor.reason!r}."
            )
        values[:] = best.values
        if facets.total_variation(values) > least * (1 + 1e-10):
            return None
        if not model.affine:
            monitor.trials.attempt(values, True)
            monitor.trials.accept()
        gradient = work.evaluate_control(values).gradient
        return _least_alpha(model.domain, costs, values, gradient), best.misfit

    least, raised = work.team.lead(flatten), False
    try:
        for _ in range(_MAX_RUNS):
            model.refresh()
            monitor = Monitor(work, model.alpha, rtol=1e-11, max_it=2000)  # Every rank needs one.
            found = work.team.lead(partial(solve, monitor))
            if found is None:
                model.alpha, raised = 10 * model.alpha, True
            elif raised or found[0] == 0 or model.alpha <= 100 * found[0]:
                return found
            else:  # The misfit was too small a part of J to be resolved.
                model.alpha = 10 * found[0]
    finally:
        model.alpha = given
        restore()
    raise SolverError(
        f"The critical alpha cannot be found: it is not within {_MAX_RUNS} decades of "
        "problem.alpha."
    )


def _least_alpha(domain: Domain, costs: Graph, values: Floats, gradient: Floats) -> float:
    """Dinkelbach's iteration for the best ratio of a move's gain to the TV that it adds."""
    graph = domain.facets
    if not graph.num_edges or not gradient.any():
        return 0.0
    engine, (labels, count) = PushRelabel(graph), graph.pieces(values)
    jumps, slopes = graph.crossing(values), np.zeros(len(values))
    graph.drain(slopes, jumps, -graph.weights[jumps] * np.sign(graph.jumps(values, jumps)))
    rates = sum_by(costs.tails, costs.weights, len(values))
    alpha = least = 1e-12 * float(np.abs(gradient).sum() / graph.weights.sum())
    for sign, bound in ((1, domain.upper), (-1, domain.lower)):
        gains = -sign * gradient - np.where(sign * values >= 0, rates, -rates)
        pins, active = -(values == bound).astype(np.int8), np.ones(count, dtype=np.bool_)
        while active.any():
            moved = engine.upper_side(gains - alpha * sign * slopes, labels, alpha, active, pins)
            edges = graph.crossing(moved)
            edges = edges[labels[graph.tails[edges]] == labels[graph.heads[edges]]]
            perimeter = sum_by(labels[graph.tails[edges]], graph.weights[edges], count)
            gain, slope, size = (
                sum_by(labels, moved * terms, count) for terms in (gains, slopes, np.abs(slopes))
            )
            added = perimeter + sign * slope
            # A move that adds no TV can gain only rounding.
            active = (added > 1e-12 * (perimeter + size)) & (gain > alpha * added)
            if active.any():
                alpha = float((gain[active] / added[active]).max()) * (1 + 1e-13)
    return 0.0 if alpha == least else alpha
