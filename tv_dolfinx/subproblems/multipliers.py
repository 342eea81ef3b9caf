"""The method of multipliers, for a quadratic plus TV with a few linear functions of the values.

Each function is held within bounds, or has a cost that is too stiff to be added to the Hessian.
It gets a slack variable, which is one more node of the graph, with no edges. A moderate penalty
ties the slack to the function, and a multiplier removes what the penalty leaves (Hestenes, Powell).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats
from ..graph.weighted import Graph
from ..optimality.feasible_set import FeasibleSet
from ..optimality.tolerances import FEASIBLE

#: Minimises ``gradient @ d + (d @ H @ d + |rows @ d|**2) / 2 + TV(start + d)``, given the rows,
#: the gradient and the start. The slacks come first, and H does not see them.
Minimise = Callable[[Floats, Floats, Floats], Floats]

_MAX_ROUNDS = 40
# The first penalty over the quadratic's curvature. Each round gains about that factor.
_PENALTY = 1e3
# The mismatch that ends the rounds, against the terms of a function; and one that may be rounding.
_EXACT, _ROUNDING = 1e-15, 2e-13


class Slacks(NamedTuple):
    """The functions ``s = offsets + matrix @ d`` of a step d. They cost ``costs @ s**2 / 2``.

    Attributes:
        lower: The least value of each.
        upper: The greatest.
    """

    matrix: Floats
    offsets: Floats
    lower: Floats
    upper: Floats
    costs: Floats

    @classmethod
    def of_constraints(cls, feasible: FeasibleSet, origin: Floats) -> Slacks:
        """Those of a feasible set's linear constraints. Any nodes beyond ``origin`` are fixed."""
        linear = feasible.linear
        assert linear is not None
        matrix = linear.matrix[:, : len(origin)]
        return cls(matrix, matrix @ origin, linear.lower, linear.upper, np.zeros(len(matrix)))

    def joined(self, other: Slacks) -> Slacks:
        """These, followed by others."""
        return Slacks(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def extended(self, feasible: FeasibleSet) -> FeasibleSet:
        """The feasible set with a node for each slack before all others."""
        graph, count = feasible.graph, len(self.offsets)
        graph = Graph(
            graph.num_nodes + count, graph.tails + count, graph.heads + count, graph.weights
        )
        lower, upper = np.append(self.lower, feasible.lower), np.append(self.upper, feasible.upper)
        ground = None if feasible.ground is None else feasible.ground + count
        return FeasibleSet(graph, lower, upper, ground)


class Solution(NamedTuple):
    """The minimiser, and for each slack its multiplier and its relative mismatch."""

    values: Floats
    multipliers: Floats
    mismatch: Floats


def minimise_with_slacks(
    slacks: Slacks, multipliers: Floats, product: Callable[[Floats], Floats], gradient: Floats,
    origin: Floats, sizes: Floats, minimise: Minimise,
) -> Solution:  # fmt: skip
    """Minimise ``gradient @ d + d @ H @ d / 2 + TV(origin + d)`` and the slacks' costs.

    Args:
        slacks: The linear functions.
        multipliers: A guess of theirs.
        product: Multiplies by H.
        gradient: The quadratic's gradient at ``origin``.
        origin: Values within the bounds.
        sizes: The number of cells behind each value.
        minimise: Solves one round's problem on ``slacks.extended(feasible)``.
    """
    matrix, count = slacks.matrix, len(slacks.offsets)
    ties = np.hstack([-np.eye(count), matrix])
    costs = np.sqrt(slacks.costs)[:, None] * np.eye(count, ties.shape[1])
    penalties = _first_penalties(slacks, product, gradient, origin, sizes)
    values, slack = origin, np.clip(slacks.offsets, slacks.lower, slacks.upper)
    mismatch, last = slacks.offsets - slack, np.full(count, np.inf)
    for _ in range(_MAX_ROUNDS):
        slope = np.append(slacks.costs * slack, gradient + product(values - origin))
        slope += (multipliers + penalties * mismatch) @ ties
        rows = np.vstack([np.sqrt(penalties)[:, None] * ties, costs])
        slack, values = np.split(minimise(rows, slope, np.append(slack, values)), [count])
        mismatch = slacks.offsets + matrix @ (values - origin) - slack
        multipliers = multipliers + penalties * mismatch
        terms = np.abs(matrix) @ (np.abs(origin) + np.abs(values)) + np.abs(slack)
        shares = np.abs(mismatch) / np.where(terms > 0, terms, 1.0)
        slow = shares > last / 30
        if ((shares <= _EXACT) | (slow & (shares <= _ROUNDING))).all():
            break
        penalties, last = np.where(slow & (shares > _ROUNDING), 10, 1) * penalties, shares
    # Without a cost, only a bound that holds its slack back has a multiplier.
    least = np.where((slack <= slacks.lower) | (slacks.costs > 0), -np.inf, 0.0)
    most = np.where((slack >= slacks.upper) | (slacks.costs > 0), np.inf, 0.0)
    multipliers = np.clip(multipliers, least, most)
    return Solution(values, multipliers, shares)


def constrained_minimum(feasible: FeasibleSet, solution: Solution, origin: Floats) -> Floats:
    """Keep the multipliers of a solution, and give its values; or else the feasible ``origin``."""
    assert feasible.linear is not None
    if (solution.mismatch > FEASIBLE / 100).any():
        return origin
    feasible.linear.multipliers[:] = solution.multipliers
    return solution.values


def _first_penalties(
    slacks: Slacks, product: Callable[[Floats], Floats], gradient: Floats, origin: Floats,
    sizes: Floats,
) -> Floats:  # fmt: skip
    """A multiple of the curvature along the direction in which each function grows fastest."""
    penalties = np.ones(len(slacks.offsets))
    for number, row in enumerate(slacks.matrix):
        direction = row / np.maximum(sizes, 1)
        rate = row @ direction
        if not rate:
            continue
        curvature = abs(direction @ product(direction)) / rate**2
        # Where the misfit is nearly linear, its slope over the function's size takes its place.
        size = np.abs(row) @ np.abs(origin) + abs(slacks.offsets[number])
        slope = np.abs(gradient) @ np.abs(direction) / rate
        penalties[number] = max(_PENALTY * curvature, slope / size if size else 0.0) or 1.0
    return penalties
