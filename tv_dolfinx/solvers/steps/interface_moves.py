"""Which pieces of some moves to make, when each may be made or left: a small binary problem."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...core.arrays import Floats, Ints, Mask, one_by, sum_by
from ...errors import SolverError
from ...optimality.tolerances import FEASIBLE
from ..curvature.tangent_basis import tangent_basis
from ..iterate import Iterate
from ..workspace import Point
from .acceptance import RESOLUTION

#: Each piece costs a solve. Those with the least gain for the linearised misfit wait.
MAX_PIECES = 150
# How many choices are tried where the model of the misfit is not exact.
_MAX_TRIALS = 8


class Candidates:
    """The connected sets of nodes that some moves change alike. J over alpha is their unit.

    Args:
        iterate: Where the moves start.
        moves: The values after each, the most cautious first.
        groups: No piece has nodes of two groups.

    Attributes:
        count: The number of pieces.
        slopes: What each piece adds to the linearised misfit, plus TV.
        couplings: What each pair adds to TV beyond that.
        effects: What each piece adds to the constraints' sums.
    """

    def __init__(self, iterate: Iterate, moves: list[Floats], groups: Ints) -> None:
        self.iterate, values = iterate, iterate.values
        feasible = self._feasible = iterate.point.work.model.feasible
        self._targets, first = values.copy(), np.full(len(values), -1)
        for number, move in reversed(list(enumerate(moves))):
            changed = move != values
            self._targets[changed], first[changed] = move[changed], number
        # A piece has one value before, one after, and one first move.
        keys = 2 * (len(moves) * groups.astype(float) + first) + (self._targets > values)
        labels, count = feasible.graph.pieces(np.where(first < 0, -1.0, keys))
        self._heights = one_by(labels, self._targets - values, count)
        gains = sum_by(labels, iterate.q, count) * self._heights
        linear = feasible.linear
        if linear:
            prices = iterate.multipliers @ linear.matrix
            gains = np.abs(gains) + np.abs(sum_by(labels, prices, count) * self._heights)
        kept = np.argsort(-gains, kind="stable")
        kept = kept[self._heights[kept] != 0][:MAX_PIECES]
        self.count, numbers = len(kept), np.full(count, len(kept), dtype=np.int32)
        numbers[kept] = np.arange(len(kept))
        self._labels, self._heights = numbers[labels], self._heights[kept]
        self.slopes, self.couplings = self._variation()
        self.slopes -= self.summed(iterate.q)
        effects = [self.summed(row) for row in linear.matrix]
        self.effects, self._sums = (
            np.reshape(effects, (len(linear), self.count)),
            linear.matrix @ values,
        )
        self._rounding = FEASIBLE / 100 * (np.abs(linear.matrix) @ np.abs(values))

    def gram(self) -> Floats:
        """Gauss-Newton's Hessian of the misfit by the shares of the pieces that are made."""
        hessian = tangent_basis(self.iterate.point, self.iterate.run.alpha).on(
            self._labels, self.count
        )
        return (hessian.soft + hessian.stiff.T @ hessian.stiff) * np.outer(
            self._heights, self._heights
        )

    def fits(self, chosen: Mask, changes: Floats) -> Mask:
        """Whether the constraints hold with those pieces and further ``changes`` of their sums.

        The last axis of ``changes`` is that of the constraints.
        """
        excess = self._feasible.linear.excess(self._sums + self.effects @ chosen + changes)
        return np.asarray((np.abs(excess) <= self._rounding).all(axis=-1))

    def made(self, chosen: Mask) -> Floats:
        """The values with those pieces."""
        return np.where(np.append(chosen, False)[self._labels], self._targets, self.iterate.values)

    def summed(self, by_node: Floats) -> Floats:
        """What each piece adds to the product of the values with a vector."""
        return sum_by(self._labels, by_node, self.count + 1)[:-1] * self._heights

    def _variation(self) -> tuple[Floats, Floats]:
        """TV as a quadratic in the choices, which is exact since an edge has only two ends."""
        graph, count = self._feasible.graph, self.count
        edges = graph.crossing(self._labels)
        tails, heads = self._labels[graph.tails[edges]], self._labels[graph.heads[edges]]
        heights, jumps = np.append(self._heights, 0.0), graph.jumps(self.iterate.values, edges)
        neither, tail, head, both = (
            graph.weights[edges] * np.abs(jumps + a * heights[tails] - b * heights[heads])
            for a, b in ((0, 0), (1, 0), (0, 1), (1, 1))
        )
        slopes = sum_by(tails, tail - neither, count + 1) + sum_by(heads, head - neither, count + 1)
        couplings = np.zeros((count + 1, count + 1))
        np.add.at(couplings, (tails, heads), both - tail - head + neither)
        return slopes[:-1], (couplings + couplings.T)[:-1, :-1]


def best_choice(candidates: Candidates, evaluate: Callable[[Floats], Point | None]) -> Point | None:
    """The point of a choice that lowers J, if one is found.

    The model of the misfit is Gauss-Newton's, or for a black box at first linear. It learns from
    each choice that fails, by a symmetric update of rank one, and the next has half the pieces.
    """
    iterate, count = candidates.iterate, candidates.count
    if not count:
        return None
    model, alpha = iterate.point.work.model, iterate.run.alpha
    gram = np.zeros((count, count)) if model.black_box else candidates.gram()
    turns = 10 * count
    for _ in range(_MAX_TRIALS):
        chosen = _local_minimum(candidates, gram, turns)
        turns = max(1, int(chosen.sum()) // 4)
        if not chosen.any():
            break
        point, missing = evaluate(candidates.made(chosen)), np.zeros(count)
        if point is not None:
            if iterate.run.objective(point) < iterate.objective - RESOLUTION * iterate.scale:
                return point
            with suppress(SolverError):
                missing = (
                    candidates.summed(point.tangent.gradient / alpha + iterate.q) - gram @ chosen
                )
        if missing @ chosen > 0:
            gram = gram + np.outer(missing, missing) / (missing @ chosen)
        else:  # Nothing was learnt, so those pieces are made less attractive.
            gram = gram + np.diag(np.abs(candidates.slopes) * chosen)
    return None


def _local_minimum(candidates: Candidates, gram: Floats, turns: int) -> Mask:
    """Make or undo one or two pieces in each turn, as long as that lowers the model."""
    count, chosen = candidates.count, np.zeros(candidates.count, dtype=np.bool_)
    slopes = candidates.slopes + gram.diagonal() / 2
    couplings = (candidates.couplings + gram) * (1 - np.eye(count))
    least = RESOLUTION * candidates.iterate.scale / candidates.iterate.run.alpha
    for _ in range(turns):
        signs = np.where(chosen, -1.0, 1.0)
        singles, effects = signs * (slopes + couplings @ chosen), (signs * candidates.effects).T
        costs = singles[:, None] + singles + couplings * np.outer(signs, signs)
        costs[~candidates.fits(chosen, effects[:, None] + effects)] = np.inf
        np.fill_diagonal(costs, np.where(candidates.fits(chosen, effects), singles, np.inf))
        pair = np.unique(np.unravel_index(costs.argmin(), costs.shape))
        if not costs.min() < -least:
            break
        chosen[pair] = ~chosen[pair]
    return chosen
