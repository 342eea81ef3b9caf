"""The step for a control with given values: its interfaces move by cuts.

For each pair of neighbouring values, a cut minimises the linearised misfit, plus TV, plus a
friction times the distance of each changed cell from that pair's interface (Almgren, Taylor and
Wang, 1993). A few such cuts are made. The connected pieces of their moves are the candidates, of
which `choices` picks some, and those are accepted if J falls.
"""

from __future__ import annotations

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

from ...core.arrays import Floats, Ints, Mask
from ...errors import SolverError
from ...optimality.certificate import Certificate, Moves
from ..iterate import Iterate, Run
from ..result import NO_BETTER_MOVE
from ..workspace import Point, Workspace
from .choices import MAX_PIECES, Candidates, best_choice
from .step import Step, Stuck, no_cut

_NO_ROUNDING = (
    "No rounding of the relaxed answer to values meets all the constraints. Widen their limits, or "
    "refine the mesh."
)
# Cells further from an interface count as so far, so that a new island can appear.
_FAR = 12
# The cuts of one step: each one's friction, over the present one, and a push that shifts all
# interfaces one way. A pushed move does not pay alone, but may together with another.
_MOVES = ((1.0, 0.0), (0.4, 0.0), (1.0, 2.0), (1.0, -2.0))
# The friction falls by the first factor after each step, down to this share of the first one.
_EASING, _LEAST_FRICTION = 0.7, 1e-5
_PRICE_TRIALS = 4


class InterfaceStep(Step):
    """It starts from a relaxed answer. ``earlier`` is the start of that run, if there was one."""

    patience = 1_000  # Every step lowers J, but need not raise the bound.

    def __init__(self, work: Workspace, earlier: Floats, near: Point) -> None:
        super().__init__(work)
        assert work.model.given_values is not None
        self._given, self._earlier, self._near = work.model.given_values, earlier, near
        graph = self.feasible.facets
        inner = (graph.heads != self.feasible.ground) & (graph.tails != self.feasible.ground)
        self._tails, self._heads = graph.tails[inner], graph.heads[inner]
        ends = np.append(self._tails, self._heads), np.append(self._heads, self._tails)
        shape = graph.num_nodes, graph.num_nodes
        self._neighbours = scipy.sparse.csr_matrix((np.ones(len(ends[0])), ends), shape=shape)
        self._volumes = np.pad(work.model.volumes, (0, graph.num_nodes - len(work.model.volumes)))

    def start(self, run: Run, values: Floats) -> Point:
        """The best of a few roundings, and of the earlier start if that has only given values."""
        feasible = self.feasible
        found = list(self._given.roundings(feasible, values, self._volumes))
        below, above = map(feasible.project, self._given.around(self._earlier))
        found += [self._earlier] if np.array_equal(below, above) else []
        points = list(filter(None, (self.try_evaluate(own, self._near) for own in found)))
        if not points:
            raise SolverError(
                f"No rounding to values has a state. {self.failure}" if found else _NO_ROUNDING
            )
        self._friction = self._first_friction = 0.0
        self._prices = feasible.multipliers
        return min(points, key=lambda point: self._objective(run, point))

    def cut(self, iterate: Iterate) -> tuple[Moves, Certificate]:
        return no_cut(iterate)  # The relaxed run has given the bound.

    def advance(self, iterate: Iterate, cut: Moves) -> Point:
        values = iterate.values
        bands = [self._band(values, *interval) for interval in self._given.intervals]
        if not self._friction:
            densities = np.abs(iterate.q)[self._volumes > 0] / self._volumes[self._volumes > 0]
            self._friction = self._first_friction = float(densities.max() or 1.0) / 4
        for friction in _frictions(self._friction, self._first_friction):
            found = [self._move(iterate, bands, share * friction, push) for share, push in _MOVES]
            moves = list(itertools.chain(*found))
            if point := self._best_of(Candidates(iterate, moves, iterate.regions.labels)):
                self._friction = _EASING * friction
                return point
        if len(values) <= MAX_PIECES:  # So few cells, as a schedule has, can each be a candidate.
            for move in _single_moves(bands, iterate):
                if point := self._best_of(Candidates(iterate, [move], np.arange(len(values)))):
                    return point
        self.failure = ""
        raise Stuck(NO_BETTER_MOVE)

    def _best_of(self, candidates: Candidates) -> Point | None:
        return best_choice(candidates, partial(self.try_evaluate, near=candidates.iterate.point))

    def _band(self, values: Floats, control: int, low: float, high: float) -> _Band:
        feasible, own = self.feasible, self._given.owners == control
        upper = values > (low + high) / 2
        rises = own & (values == low) & (feasible.upper >= high)
        falls = own & (values == high) & (feasible.lower <= low)
        crossing = upper[self._tails] != upper[self._heads]
        beside = np.union1d(self._tails[crossing], self._heads[crossing])
        steps = np.zeros(len(values))
        if len(beside):
            steps = dijkstra(self._neighbours, indices=beside, min_only=True, limit=_FAR)
        costs = (np.minimum(steps, _FAR) + 0.5) * self._volumes
        return _Band(low, high, upper, rises | falls, costs)

    def _move(
        self, iterate: Iterate, bands: list[_Band], friction: float, push: float
    ) -> list[Floats]:
        """The values after the cuts of all interfaces.

        With constraints it gives those for the two prices nearest to where the moves just fit.
        """
        linear, q = self.feasible.linear, iterate.q + push * friction * self._volumes
        if linear is None:
            return [self._cut_all(iterate, bands, friction, q)]
        if push:
            return [self._cut_all(iterate, bands, friction, q - self._prices @ linear.matrix)]
        rates = np.abs(linear.matrix).sum(axis=1) / self._volumes.sum()
        steps, last = friction / np.where(rates > 0, rates, 1.0), np.zeros(len(rates))
        found: list[Floats] = []
        for _ in range(_PRICE_TRIALS):
            supplies = iterate.q - self._prices @ linear.matrix
            found = [*found[-1:], self._cut_all(iterate, bands, friction, supplies)]
            excess = linear.excess(linear.matrix @ found[-1])
            signs = np.where(excess != 0, np.sign(excess), -np.sign(self._prices))
            if not signs.any() or (signs * last < 0).any():
                break
            moved = self._prices + signs * steps
            self._prices = linear.signed(
                np.where((excess == 0) & (moved * self._prices < 0), 0, moved)
            )
            steps, last = 2 * steps, signs
        return found

    def _cut_all(self, iterate: Iterate, bands: list[_Band], friction: float, q: Floats) -> Floats:
        values, engine = iterate.values.copy(), iterate.run.engine
        labels: Ints = np.zeros(len(values), dtype=np.int32)
        for band in bands:
            if band.movable.any():
                sides = np.where(band.upper, 1, -1).astype(np.int8)
                supplies, pins = q + friction * sides * band.costs, sides * ~band.movable
                upper = engine.upper_side(supplies, labels, 1.0, np.ones(1, dtype=np.bool_), pins)
                changed = band.movable & (upper != band.upper)
                values[changed] = np.where(upper, band.high, band.low)[changed]
        return values

    def _objective(self, run: Run, point: Point) -> float:
        return point.misfit + run.alpha * self.feasible.graph.total_variation(point.values)


def _single_moves(bands: list[_Band], iterate: Iterate) -> list[Floats]:
    """Every node at a neighbouring value. Where it has two: downhill, and then uphill."""
    higher, lower = iterate.values.copy(), iterate.values.copy()
    for band in bands:
        higher[band.movable & ~band.upper], lower[band.movable & band.upper] = band.high, band.low
    rises, falls = higher != iterate.values, lower != iterate.values
    directions = [iterate.q > 0, iterate.q <= 0][: 1 + (rises & falls).any()]
    return [np.where(rises & (upwards | ~falls), higher, lower) for upwards in directions]


def _frictions(present: float, first: float) -> list[float]:
    """Those to try in turn: the present one, and then others ever further from it."""
    found = [present * 4.0**power for power in (0, -1, 1, -2, 2, -3)]
    return [friction for friction in found if _LEAST_FRICTION * first <= friction <= 4 * first]


class _Band(NamedTuple):
    """The interface between two neighbouring values.

    Attributes:
        upper: The nodes on its upper side.
        movable: Those that may change sides.
        costs: Each node's volume times its distance, counted in cells.
    """

    low: float
    high: float
    upper: Mask
    movable: Mask
    costs: Floats
