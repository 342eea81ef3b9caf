"""The weights of the atoms: semismooth Newton on the normal map."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ..core.arrays import Floats
from ..graph.weighted import Graph
from ..optimality.feasible_set import FeasibleSet
from .active_set import minimise_on_graph

_MAX_STEPS = 25


def minimise_weights(hessian: Floats, gradient: Floats, start: Floats, num_free: int) -> Floats:
    """Minimise ``gradient @ d + d @ hessian @ d / 2`` with ``(start + d)[num_free:] >= 0``.

    The normal map is ``z -> f'(P z) + diag(hessian) * (z - P z)``, where P projects onto the
    constraints. It is piecewise linear, so a Newton step that keeps the signs of z is exact.
    """
    free, diagonal = np.arange(len(start)) < num_free, hessian.diagonal()
    positive = free | (start > 0) | (gradient < 0)
    for _ in range(_MAX_STEPS):
        step = np.where(positive, 0.0, -start)
        if positive.any():
            factor = scipy.linalg.cho_factor(hessian[np.ix_(positive, positive)])
            step[positive] = scipy.linalg.cho_solve(factor, -(gradient + hessian @ step)[positive])
        z = np.where(positive, start + step, -(gradient + hessian @ step) / diagonal)
        if np.array_equal(free | (z > 0), positive):
            return np.where(positive, z, 0.0)
        positive = free | (z > 0)
    return _safeguard(hessian, gradient, start, num_free)


def _safeguard(hessian: Floats, gradient: Floats, start: Floats, num_free: int) -> Floats:
    """The same minimiser by a monotone method, for when nearly equal atoms make Newton cycle."""
    factor = scipy.linalg.cholesky(hessian)
    reduced = scipy.linalg.solve_triangular(factor, gradient, trans="T")
    head, tail = slice(num_free), slice(num_free, None)
    lower = factor[tail, tail].T
    nothing = np.empty(0, dtype=np.int32)
    feasible = FeasibleSet(Graph(len(lower), nothing, nothing, np.empty(0)), lower=0.0)
    weights = minimise_on_graph(feasible, lower @ lower.T, lower @ reduced[tail], start[tail], 0.0)
    coupled = reduced[head] + factor[head, tail] @ (weights - start[tail])
    return np.concatenate([start[head] - np.linalg.solve(factor[head, head], coupled), weights])
