"""The optimum for very large alpha, and the alpha at which it is reached."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..graph.arrays import Floats, sum_by
from ..graph.dinkelbach import best_ratio
from ..graph.push_relabel import PushRelabel
from .certificate import ground_supply
from .domain import Domain
from .newton import minimise_in_basis
from .protocols import Model
from .quotient import minimise_on_graph
from .regions import hold_unseen_constants
from .workspace import Workspace


def constant_limit(model: Model) -> tuple[float, float]:
    """The smallest alpha at which the optimum stops changing, and its misfit. Collective."""
    model.refresh()
    work = Workspace(model)
    return work.lead(lambda: _limit(work, model.domain))


def _limit(work: Workspace, domain: Domain) -> tuple[float, float]:
    graph = domain.graph
    labels, count = graph.components
    work.begin()
    work.clear()
    work.extend(labels, count)
    scale = np.abs(work.evaluate(None)[1]).sum()
    values = np.clip(np.zeros(count), domain.lower, domain.upper)
    # Whatever is joined to the ground pays for any value but the one nearest to zero.
    grounded = np.arange(count) == (-1 if domain.ground is None else labels[domain.ground])
    free = Domain(graph.quotient(labels, count), domain.lower, domain.upper)
    sizes = np.bincount(labels).astype(np.float64)

    def adjust(hessian: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        hessian = np.where(grounded[:, None] | grounded, np.diag(hessian.diagonal()), hessian)
        return hold_unseen_constants(free, sizes, scale, hessian, np.where(grounded, 0.0, gradient))

    for _ in range(2):  # The second pass removes the rounding of the first.
        q = -work.evaluate(values)[1]
        values = minimise_in_basis(
            work, 1.0, values, sum_by(labels, q, count), sizes,
            partial(minimise_on_graph, free, slack=0.0), lambda _: 0.0, adjust,
        )  # fmt: skip
    misfit, gradient = work.evaluate(values)
    supply = -gradient
    if domain.ground is not None:
        ground_supply(domain, supply, grounded[labels])
    if not graph.num_edges or np.abs(gradient).sum() <= 1e-12 * scale or not gradient.any():
        return 0.0, misfit
    least = 1e-12 * np.abs(gradient).sum() / graph.weights.sum()
    ratio, best = best_ratio(PushRelabel(graph), supply, labels, count, least)
    return 0.0 if best is None else ratio, misfit
