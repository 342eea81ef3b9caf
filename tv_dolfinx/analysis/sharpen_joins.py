"""Joining neighbouring regions that the data do not tell apart. This runs on the root.

Let C be the inverse of the misfit's Hessian by the regions' values v. If regions i and j must share
a value and all others adapt, the misfit rises by (v_i - v_j)^2 / (2 (C_ii + C_jj - 2 C_ij)). They
are joined if that is less than the TV of a small step along their interface, plus what the best of
so many cells gains from noise alone. The true misfit then has to confirm the prediction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints, Mask, one_by
from ..graph.weighted import Graph
from ..solvers.workspace import Point
from .sharpen_curvature import covariance
from .sharpen_fit import Fit, Regions, Scales

_MAX_ROUNDS = 40
# A ridge keeps the values within about so many small steps. The narrow one makes a region that the
# data hardly see join the neighbour most like it. But it shields spikes, so a wide one follows.
_WIDTHS = (1.0, 10.0)
# The values need only be good enough to judge a join: to this share of the noise, in a few steps.
_TOLERANCE, _MAX_STEPS = 0.1, 6


class _Join(NamedTuple):
    """One join of a sequence. Regions keep the numbers that they had before the first.

    Attributes:
        pair: A region of each of the two groups.
        values: The best values after it.
        rise: The predicted rise of the misfit.
        allowance: The rise that it is worth.
    """

    pair: tuple[int, int]
    values: Floats
    rise: float
    allowance: float


def joined(point: Point, scales: Scales) -> Point:
    """An admissible control in which the data ask for every jump."""
    if scales.noise.any():
        for width in _WIDTHS:
            point = _joined_under_ridge(point, scales, width)
    return point


def _joined_under_ridge(point: Point, scales: Scales, width: float) -> Point:
    graph, regions = point.work.model.feasible.graph, Regions.of(point, scales, width)
    if not regions.count:
        return point
    fit, refused = _settled(regions, point, scales), np.zeros(graph.num_edges, dtype=np.bool_)
    for _ in range(_MAX_ROUNDS):
        joins = _plan(fit, refused)
        if not joins:
            break
        while (trial := _confirmed(fit, joins, scales)) is None and len(joins) > 1:
            joins = joins[: len(joins) // 2]
        if isinstance(trial, Point):
            return trial
        if trial is None:
            ends = fit.regions.labels[graph.tails], fit.regions.labels[graph.heads]
            refused |= np.isin(ends, joins[0].pair).all(axis=0) & (ends[0] != ends[1])
        else:
            fit = trial
    return fit.point


def _settled(regions: Regions, point: Point, scales: Scales) -> Fit:
    """The fit of the values, with a ridge that holds those which the data hardly see."""
    fit, noise = Fit(regions, point), scales.noise[scales.noise > 0].min()
    fit.descend(np.diag(regions.ridge), _TOLERANCE * noise, _MAX_STEPS)
    return fit


def _plan(fit: Fit, refused: Mask) -> list[_Join]:
    """The joins that the quadratic model allows, the best first. None crosses a refused edge."""
    regions, whole = fit.regions, fit.regions.work.model.feasible.graph
    count, total = regions.count, len(regions.lower)
    weights = np.where(refused, np.inf, whole.weights)
    graph = Graph(whole.num_nodes, whole.tails, whole.heads, weights).quotient(
        regions.labels, total
    )
    # Each group of regions goes by one of them, which is a fixed one if it has any.
    groups, rows = np.arange(total), np.minimum(np.arange(total), count)
    values = one_by(regions.labels, fit.point.values, total)
    lower, upper = regions.lower.copy(), regions.upper.copy()
    lower[count:] = upper[count:] = values[count:]
    spread = np.pad(covariance(fit.hessian, regions.ridge), (0, 1))
    luck = np.log(regions.work.layout.size) * regions.scales.noise
    steps = np.where(regions.scales.steps > 0, regions.scales.steps, np.inf)
    joins: list[_Join] = []
    while True:
        graph = graph.quotient(groups, total)
        first, second = graph.tails, graph.heads  # The first has the lower number.
        i, j = rows[first], rows[second]
        variances = spread[i, i] + spread[j, j] - 2 * spread[i, j]
        overlap = np.maximum(lower[first], lower[second]) <= np.minimum(upper[first], upper[second])
        prices = graph.weights * steps[first]
        edges = np.flatnonzero(overlap & (variances > 0) & np.isfinite(prices))
        rises = graph.jumps(values, edges) ** 2 / (2 * variances[edges])
        scores = (rises - luck[first[edges]]) / prices[edges]
        if not (scores <= 1).any():
            return joins
        best = int(np.argmin(scores))
        edge = edges[best]
        a, b = int(first[edge]), int(second[edge])
        image = spread[rows[a]] - spread[rows[b]]
        values[:count] -= image[:count] * (values[a] - values[b]) / variances[edge]
        spread -= np.outer(image, image / variances[edge])
        groups[groups == a] = b
        lower[b], upper[b] = max(lower[a], lower[b]), min(upper[a], upper[b])
        joins.append(_Join((a, b), values[:count].copy(), rises[best], luck[a] + prices[edge]))


def _confirmed(fit: Fit, joins: list[_Join], scales: Scales) -> Fit | Point | None:
    """The fit after some joins, or its point if no value is left to fit; None if they fail.

    Bounds, constraints or a nonlinear map may make them cost far more than was predicted.
    """
    old, work = fit.regions, fit.regions.work
    groups = np.arange(len(old.lower))
    for first, second in (join.pair for join in joins):
        groups[groups == first] = second
    values = one_by(old.labels, fit.point.values, len(groups))
    values[: old.count] = joins[-1].values
    labels: Ints = np.unique(groups, return_inverse=True)[1][old.labels]
    regions = Regions(fit.point, labels, scales, old.width)
    # To meet the constraints, the values that the data see least move most.
    curvatures = np.pad(fit.hessian.soft.diagonal() + old.ridge, (0, len(groups) - old.count))
    masses = regions.summed((curvatures / np.bincount(old.labels))[old.labels])
    start = regions.admissible(values[groups][old.labels], np.where(masses > 0, masses, 1.0))
    point = None if start is None else work.try_evaluate(start, fit.point)[0]
    if point is None or not point.has_gradient():
        return None
    trial = _settled(regions, point, scales) if regions.count else None
    misfit = (point if trial is None else trial.point).misfit
    allowances = [join.allowance for join in joins]
    limit = min(sum(allowances), 2 * sum(join.rise for join in joins) + max(allowances))
    return (trial or point) if misfit - fit.point.misfit <= work.model.alpha * limit else None
