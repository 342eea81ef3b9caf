"""The optimum for very large alpha, and the alpha at which it is reached."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..graph.arrays import Floats, sum_by
from ..graph.dinkelbach import best_ratio
from ..graph.push_relabel import PushRelabel
from ..optimality.active_set import minimise_on_graph
from ..optimality.certificate import ground_supply
from ..optimality.domain import Domain
from .methods.base import default_level
from .methods.cut_pursuit import hold_unseen_constants
from .methods.newton import minimise_in_basis
from .protocols import Model
from .workspace import Workspace


def constant_limit(model: Model) -> tuple[float, float]:
    """The smallest alpha at which the optimum stops changing, and its misfit. Collective."""
    model.refresh()
    work = Workspace(model)
    return work.team.lead(lambda: _limit(work, model.domain))


def _limit(work: Workspace, domain: Domain) -> tuple[float, float]:
    graph = domain.graph
    labels, count = graph.components
    work.begin()
    work.clear()
    work.extend(labels, count)
    values = np.full(count, default_level(work))
    # Whatever is joined to the ground pays for any value but the one nearest to zero.
    grounded = np.arange(count) == (-1 if domain.ground is None else labels[domain.ground])
    values[grounded] = np.clip(0.0, domain.lower, domain.upper)
    free = Domain(graph.quotient(labels, count), domain.lower, domain.upper)
    sizes = np.bincount(labels).astype(np.float64)

    def adjust(scales: Floats, hessian: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        hessian = np.where(grounded[:, None] | grounded, np.diag(hessian.diagonal()), hessian)
        gradient = np.where(grounded, 0.0, gradient)
        return hold_unseen_constants(free, sizes, scales, hessian, gradient)

    for _ in range(3):  # Each pass removes the rounding of the last.
        q = -work.evaluate(values).gradient
        values = minimise_in_basis(
            work, 1.0, values, sum_by(labels, q, count), sizes, np.arange(count),
            partial(minimise_on_graph, free, slack=0.0), lambda _: 0.0,
            partial(adjust, sum_by(labels, np.abs(q), count)),
        )  # fmt: skip
    misfit, gradient, *_ = work.evaluate(values)
    left, scales = (sum_by(labels, np.abs(g), count) for g in (gradient, work.state_gradient()))
    gradient[(left <= 1e-12 * scales)[labels]] = 0.0  # There the constant fits to rounding.
    supply = -gradient
    if domain.ground is not None:
        ground_supply(domain, supply, grounded[labels])
    if not graph.num_edges or not gradient.any():
        return 0.0, misfit
    least = 1e-12 * np.abs(gradient).sum() / graph.weights.sum()
    ratio, best = best_ratio(PushRelabel(graph), supply, labels, count, least)
    return 0.0 if best is None else ratio, misfit
