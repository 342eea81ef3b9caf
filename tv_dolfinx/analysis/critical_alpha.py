"""The optimum for very large alpha, and the alpha at which it is reached.

That optimum has the least TV that the bounds allow. It is optimal for a smaller alpha too, as long
as no set that can rise or fall lowers the rest of J by more than alpha times what it adds to TV.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np

from ..core.arrays import Floats, Ints, max_by, min_by, sum_by
from ..errors import InputError, SolverError
from ..graph.push_relabel import PushRelabel
from ..graph.recursive import minimise_separable
from ..graph.weighted import Graph
from ..optimality.feasible_set import FeasibleSet
from ..optimality.feasible_start import Infeasible, feasible_start
from ..solvers import driver
from ..solvers.curvature import gauss_newton
from ..solvers.curvature.basis import Basis
from ..solvers.iterate import Run
from ..solvers.model import Model
from ..solvers.monitor import Monitor
from ..solvers.starts import admissible, default_level
from ..solvers.steps import step_for
from ..solvers.steps.acceptance import LineSearch, minimise_in_basis
from ..solvers.steps.step import Step
from ..solvers.workspace import Workspace
from ..subproblems.front_end import minimise
from ..subproblems.quadratic import Accuracy, Minimum, QuadraticModel

_MAX_RUNS = 40
_INSTEAD = "Give alpha_path or l_curve a list of alphas."


def constant_limit(model: Model) -> tuple[float, float]:
    """The smallest alpha at which the optimum stops changing, and its misfit. Collective."""
    if model.is_discrete:
        raise InputError(f"A problem with values has no critical alpha. {_INSTEAD}")
    model.refresh()
    work, feasible = Workspace(model), model.feasible
    # The L1 cost, which unlike its edges in the feasible set does not depend on alpha.
    graph, edges = feasible.graph, slice(feasible.facets.num_edges, None)
    weights = model.alpha * graph.weights[edges]
    costs = Graph(graph.num_nodes, graph.tails[edges], graph.heads[edges], weights)
    found = None
    if model.is_constrained:
        work.team.lead(partial(_require_feasible_constants, feasible, costs))
    elif model.declared_affine:
        work.refresh()
        found = work.team.lead(partial(_flat_limit, Basis(work), costs))
    return found or _varying_limit(work, costs)


def _constants(feasible: FeasibleSet, costs: Graph) -> tuple[Ints, FeasibleSet] | None:
    """The components and the feasible set of their values, if the least TV is that of constants."""
    labels, count = feasible.pieces(np.zeros(feasible.graph.num_nodes))
    lower, upper = feasible.limits(labels, count)
    if feasible.ground is not None:
        # Whatever TV joins to the ground pays for any value but the one nearest to zero.
        components, nearest = feasible.facets.components[0], feasible.project(np.zeros(len(labels)))
        grounded = labels[components == components[feasible.ground]]
        lower[grounded] = max_by(labels, nearest, count)[grounded]
        upper[grounded] = min_by(labels, nearest, count)[grounded]
    if (lower > upper).any():
        return None
    ground = None if feasible.ground is None else int(labels[feasible.ground])
    return labels, FeasibleSet(costs.quotient(labels, count), lower, upper, ground)


def _require_feasible_constants(feasible: FeasibleSet, costs: Graph) -> None:
    constants = _constants(feasible, costs)
    if constants is not None:
        labels, free = constants
        free.linear = feasible.linear.quotient(labels, free.graph.num_nodes)
        with suppress(Infeasible):
            feasible_start(free, np.zeros(free.graph.num_nodes))
            return
    raise InputError(
        f"No constant meets the constraints, so alpha has no critical value. {_INSTEAD}"
    )


def _flat_limit(basis: Basis, costs: Graph) -> tuple[float, float] | None:
    """The answer where that optimum is constant on each component; None if it cannot be."""
    work, feasible = basis.work, basis.work.model.feasible
    constants = _constants(feasible, costs)
    if constants is None:
        return None
    labels, free = constants
    count, line = free.graph.num_nodes, LineSearch()
    basis.cover(labels, count)
    solver = partial(minimise, multipliers=np.empty(0), accuracy=Accuracy(0.0))
    sizes = sum_by(labels, np.ones(len(labels)), count)
    values = free.project(np.full(count, default_level(work)))
    for _ in range(3):  # Each pass removes the rounding of the last.
        gradient = basis.evaluate(values, values[labels]).tangent.gradient
        slope, magnitudes = (sum_by(labels, own, count) for own in (gradient, np.abs(gradient)))
        model = QuadraticModel(free, values, slope, None, np.zeros(count), sizes, magnitudes)
        values = free.project(minimise_in_basis(basis, line, model, 1.0, solver)[1].values)
    point = basis.evaluate(values, values[labels])
    misfit, gradient = point.misfit, point.tangent.gradient
    left = sum_by(labels, np.abs(gradient), count)
    scales = sum_by(labels, np.abs(gauss_newton.gradient_without_data(point)), count)
    gradient[(left <= 1e-12 * scales)[labels]] = 0.0  # There the constant fits to rounding.
    return _least_alpha(feasible, costs, values[labels], gradient), misfit


def _varying_limit(work: Workspace, costs: Graph) -> tuple[float, float]:
    """Raise alpha until the answer has the least TV. Collective."""
    model, given = work.model, work.model.alpha
    facets, bounds = model.feasible.facets, (model.feasible.lower, model.feasible.upper)
    values, start = np.zeros(facets.num_nodes), model.layout.gather(model.control_values())
    restore = model.backup()

    def flatten() -> float:
        values[:] = minimise_separable(PushRelabel(facets), values, values, None, bounds)
        least = facets.total_variation(values)
        if not model.declared_affine:  # Only the user's start is known to have a state.
            values[: len(start)] = start
        return least

    def solve(step: Step) -> tuple[float, float] | None:
        run, monitor = Run(PushRelabel(model.feasible.graph), model.alpha, 1e-11), Monitor(2000)
        first = admissible(work, step.simplify(model.feasible.project(values)))
        last = driver.minimise(
            run, step, monitor, Minimum(first, np.zeros(len(model.feasible.linear)))
        )
        best = monitor.best
        if best is None or best.objective - monitor.lower > 1e-8 * best.scale + monitor.zero:
            raise SolverError(
                "The critical alpha cannot be found: "
                f"the run at alpha = {model.alpha:.3g} ended as {monitor.reason!r}."
            )
        values[:] = best.values
        if facets.total_variation(values) > least * (1 + 1e-10):
            return None
        gradient = work.evaluate(values, last.point).tangent.gradient
        gradient = gradient + model.alpha * monitor.multipliers @ model.feasible.linear.matrix
        return _least_alpha(model.feasible, costs, values, gradient), best.misfit

    least, raised = work.team.lead(flatten), False
    try:
        for _ in range(_MAX_RUNS):
            model.refresh()
            work.refresh()
            found = work.team.lead(partial(solve, step_for(model, "regions")(work)))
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


def _least_alpha(feasible: FeasibleSet, costs: Graph, values: Floats, gradient: Floats) -> float:
    """Dinkelbach's iteration for the best ratio of a move's gain to the TV that it adds."""
    graph = feasible.facets
    if not graph.num_edges or not gradient.any():
        return 0.0
    engine, (labels, count) = PushRelabel(graph), graph.pieces(values)
    jumps, slopes = graph.crossing(values), np.zeros(len(values))
    graph.drain(slopes, jumps, -graph.weights[jumps] * np.sign(graph.jumps(values, jumps)))
    rates = sum_by(costs.tails, costs.weights, len(values))
    alpha = least = 1e-12 * float(np.abs(gradient).sum() / graph.weights.sum())
    for sign, bound in ((1, feasible.upper), (-1, feasible.lower)):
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
