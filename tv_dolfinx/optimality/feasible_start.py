"""A function with few regions that meets linear constraints, or the proof that none does.

This is column generation. A small linear programme mixes a few moves so that the constraints are
violated least. Its dual solution shows the cells that should rise or fall, which is the next move.
If there are none, the constraints in that dual solution contradict each other or the bounds.
"""

from __future__ import annotations

import numpy as np
import scipy.optimize

from ..core.arrays import Floats, Ints
from .feasible_set import FeasibleSet
from .tolerances import FEASIBLE

_MAX_MOVES, _MAX_PASSES = 2_000, 4


class Infeasible(Exception):
    """No function meets the constraints of these row numbers."""

    def __init__(self, rows: Ints) -> None:
        self.rows = rows


def feasible_start(feasible: FeasibleSet, values: Floats) -> Floats:
    """The values within the bounds, and moved so that they meet the linear constraints.

    Raises:
        Infeasible: If there are no such values.
    """
    values, linear = feasible.project(values), feasible.linear
    if linear is None:
        return values
    prices = linear.violations(values)
    for _ in range(_MAX_PASSES):  # Each removes the rounding of the last.
        if (linear.violations(values) <= FEASIBLE / 1000).all():
            break
        values, prices = _least_violation(feasible, values)
    violated = linear.violations(values) > FEASIBLE / 10
    if violated.any():
        raise Infeasible(np.flatnonzero(violated | (np.abs(prices) > 1e-7)))
    return values


def _least_violation(feasible: FeasibleSet, start: Floats) -> tuple[Floats, Floats]:
    """The values whose violations have the least sum, and the dual solution there."""
    linear = feasible.linear
    assert linear is not None
    # Each row is scaled to a unit sum, and the values so that the largest excess is one.
    sums, norms = linear.matrix @ start, np.abs(linear.matrix).sum(axis=1)
    norms[norms == 0] = 1.0
    unit = np.abs(linear.excess(sums) / norms).max()
    matrix = linear.matrix / norms[:, None]
    limits = (np.column_stack([linear.lower, linear.upper]) - sums[:, None]) / (
        unit * norms[:, None]
    )
    count, eye = len(sums), np.eye(len(sums))
    moves: list[Floats] = []
    effects, shares = np.empty((count, 0)), np.empty(0)
    while True:
        # The unknowns: the sums, how far they are above and below that, and the moves' lengths.
        costs = np.repeat([0.0, 1.0, 0.0], [count, 2 * count, len(moves)])
        solution = scipy.optimize.linprog(
            costs, np.pad(shares, (3 * count, 0))[None], [1.0],
            np.hstack([-eye, -eye, eye, effects]), np.zeros(count),
            [*limits, *[(0.0, np.inf)] * (len(costs) - count)],
        )  # fmt: skip
        prices, rent = solution.eqlin.marginals, solution.ineqlin.marginals[0]
        found = [] if solution.fun < 1e-9 else _moves(feasible, start, prices @ matrix, unit)
        found = [(m, share) for m, share in found if prices @ matrix @ m + rent * share > 1e-7]
        if not found or len(moves) > _MAX_MOVES:
            break
        moves += [move for move, _ in found]
        effects = np.column_stack([effects, *(matrix @ move for move, _ in found)])
        shares = np.append(shares, [share for _, share in found])
    lengths = unit * solution.x[3 * count :]
    step = sum(length * move for length, move in zip(lengths, moves, strict=True))
    return feasible.project(start + step), prices


def _moves(
    feasible: FeasibleSet, start: Floats, pull: Floats, unit: float
) -> list[tuple[Floats, float]]:
    """Moves along ``pull`` whose largest entry is one: to the bounds, and where there are none.

    Each comes with the share of the way to the bounds that a step of length ``unit`` takes.
    """
    pull = np.where(np.abs(pull) > 1e-12 * np.abs(pull).max(), pull, 0.0)
    room = np.where(pull > 0, feasible.upper, np.where(pull < 0, feasible.lower, start)) - start
    bounded, endless = np.where(np.isinf(room), 0.0, room), np.sign(room) * np.isinf(room)
    longest = np.abs(bounded).max() or 1.0
    return [(bounded / longest, unit / longest), (endless, 0.0)]
