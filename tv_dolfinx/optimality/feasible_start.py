"""A function with few regions that meets linear constraints, or the proof that none does.

This is column generation. A small linear programme mixes a few moves so that the constraints are
violated least. Its dual solution shows the cells that should rise or fall, which is the next move.
If there are none, the constraints in that dual solution contradict each other or the bounds.
"""

from __future__ import annotations

import numpy as np
import scipy.optimize

from ..core.arrays import Floats, Ints
from ..errors import SolverError
from .feasible_set import FeasibleSet
from .tolerances import FEASIBLE

_MAX_MOVES, _MAX_PASSES = 2_000, 4
_NOT_FOUND = "No control that meets the constraints was found, though there may be one."


class Infeasible(Exception):
    """No function meets the constraints of these row numbers."""

    def __init__(self, rows: Ints) -> None:
        self.rows = rows


def feasible_start(feasible: FeasibleSet, values: Floats) -> Floats:
    """The values within the bounds, and moved so that they meet the linear constraints.

    Raises:
        Infeasible: If there are no such values.
        SolverError: If the search fails.
    """
    values, linear = feasible.project(values), feasible.linear
    duals = np.zeros(len(linear.lower))
    for _ in range(_MAX_PASSES):  # Each removes the rounding of the last.
        if (linear.violations(values) <= FEASIBLE / 1000).all():
            break
        values, duals = _least_violation(feasible, values)
    violated = linear.violations(values) > FEASIBLE / 10
    if violated.any():
        raise Infeasible(np.flatnonzero(violated | (np.abs(duals) > 1e-7)))
    return values


def _least_violation(feasible: FeasibleSet, start: Floats) -> tuple[Floats, Floats]:
    """The values whose violations have the least sum, and the dual solution there."""
    linear = feasible.linear
    # The values are scaled so that no control's unit matters, and so that the largest excess is
    # one. Each row is scaled to a unit sum.
    units = linear.units(feasible.pieces(np.zeros(len(start)))[0])
    sums, norms = linear.matrix @ start, np.abs(linear.matrix) @ units
    norms[norms == 0] = 1.0
    unit = np.abs(linear.excess(sums) / norms).max()
    matrix = linear.matrix * units / norms[:, None]
    limits = (np.column_stack([linear.lower, linear.upper]) - sums[:, None]) / (
        unit * norms[:, None]
    )
    count, eye = len(sums), np.eye(len(sums))
    moves: list[Floats] = []
    effects, shares = np.empty((count, 0)), np.empty(0)
    while True:
        # The unknowns are each constraint's value, its two slack variables, and the length of each
        # move. The one inequality keeps the mix of the moves within the bounds.
        costs = np.repeat([0.0, 1.0, 0.0], [count, 2 * count, len(moves)])
        solution = scipy.optimize.linprog(
            costs,
            A_ub=np.pad(shares, (3 * count, 0))[None],
            b_ub=[1.0],
            A_eq=np.hstack([-eye, -eye, eye, effects]),
            b_eq=np.zeros(count),
            bounds=[*limits, *[(0.0, np.inf)] * (len(costs) - count)],
        )
        if not solution.success:
            raise SolverError(f"{_NOT_FOUND} The linear programme says: {solution.message}")
        duals, bound_dual = solution.eqlin.marginals, solution.ineqlin.marginals[0]
        pull = duals @ matrix
        found = [] if solution.fun < 1e-9 else _moves(feasible, start, pull, unit * units)
        found = [(move, share) for move, share in found if pull @ move + bound_dual * share > 1e-7]
        if not found:
            break
        if len(moves) > _MAX_MOVES:
            raise SolverError(f"{_NOT_FOUND} The search ended after {_MAX_MOVES} moves.")
        moves += [move for move, _ in found]
        effects = np.column_stack([effects, *(matrix @ move for move, _ in found)])
        shares = np.append(shares, [share for _, share in found])
    lengths = unit * solution.x[3 * count :]
    step = sum(length * move for length, move in zip(lengths, moves, strict=True))
    return feasible.project(start + units * step), duals


def _moves(
    feasible: FeasibleSet, start: Floats, pull: Floats, units: Floats
) -> list[tuple[Floats, float]]:
    """Two directions along ``pull``, each with a largest entry of one.

    The first moves the bounded nodes to their bounds, and the second moves the unbounded nodes.
    Each comes with the share of the way to the bounds that a step of one in these ``units`` takes.
    """
    pull = np.where(np.abs(pull) > 1e-12 * np.abs(pull).max(), pull, 0.0)
    room = np.where(pull > 0, feasible.upper, np.where(pull < 0, feasible.lower, start)) - start
    bounded, endless = np.where(np.isinf(room), 0.0, room / units), np.sign(room) * np.isinf(room)
    longest = np.abs(bounded).max() or 1.0
    return [(bounded / longest, 1 / longest), (endless, 0.0)]
