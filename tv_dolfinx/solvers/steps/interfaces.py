"""The step for a control with given values: its interfaces move by cuts.

For each pair of neighbouring values, a cut minimises the linearised misfit, plus TV, plus a
proximal term. That is a damping times the distance of each changed cell from the pair's interface
(Almgren, Taylor and Wang, 1993). A few such cuts are made. The connected pieces of their moves are
the candidates, of which `interface_moves` picks some, and those are accepted if J falls.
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
from ...subproblems.quadratic import Minimum
from ..iterate import Iterate, Run, Update
from ..result import NO_BETTER_MOVE
from ..workspace import Point, Workspace
from .interface_moves import MAX_PIECES, Candidates, best_choice
from .step import Step, Stuck, no_cut

_NO_ROUNDING = (
    "No rounding of the relaxed answer to values meets all the constraints, of those that were "
    "tried. Widen their limits, or refine the mesh."
)
# Cells further from an interface count as so far, so that a new island can appear.
_FAR = 12
# The cuts of one step. Each pair is a factor on the damping, and a bias that is added to the
# gradient, so that every level set grows or shrinks. A biased move does not lower J alone, but may
# do so together with another.
_MOVES = ((1.0, 0.0), (0.4, 0.0), (1.0, 2.0), (1.0, -2.0))
# A step starts with this share of the damping with which the last one succeeded.
_EASING = 0.7
# No damping is tried that is below this share of the first one.
_LEAST_DAMPING = 1e-5
_MULTIPLIER_TRIALS = 4


class InterfaceStep(Step):
    """Moves the interfaces of a rounded relaxed answer. ``earlier`` is where that run started."""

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
        self._volumes = work.node_volumes

    def start(self, run: Run, start: Minimum) -> Update:
        """The best of a few roundings, and of the earlier start if that has only given values."""
        feasible = self.feasible
        found = list(self._given.roundings(feasible, start.values, self._volumes))
        below, above = map(feasible.project, self._given.around(self._earlier))
        found += [self._earlier] if np.array_equal(below, above) else []
        points = list(filter(None, (self.try_evaluate(own, self._near) for own in found)))
        if not points:
            raise SolverError(
                f"No rounding to values has a state. {self.failure}" if found else _NO_ROUNDING
            )
        self._damping = self._first_damping = 0.0
        self._multipliers = start.multipliers
        return Update(min(points, key=run.objective), start.multipliers)

    def cut(self, iterate: Iterate) -> tuple[Moves, Certificate]:
        return no_cut(iterate)  # The relaxed run has given the bound.

    def advance(self, iterate: Iterate, cut: Moves) -> Update:
        values = iterate.values
        interfaces = [self._interface(values, *interval) for interval in self._given.intervals]
        if not self._damping:
            densities = np.abs(iterate.q)[self._volumes > 0] / self._volumes[self._volumes > 0]
            self._damping = self._first_damping = float(densities.max() or 1.0) / 4
        for damping in _dampings(self._damping, self._first_damping):
            found = [
                self._move(iterate, interfaces, share * damping, bias) for share, bias in _MOVES
            ]
            moves = list(itertools.chain(*found))
            if point := self._best_of(Candidates(iterate, moves, iterate.regions.labels)):
                self._damping = _EASING * damping
                return Update(point, iterate.multipliers)
        if len(values) <= MAX_PIECES:  # So few cells, as a schedule has, can each be a candidate.
            for move in _single_moves(interfaces, iterate):
                if point := self._best_of(Candidates(iterate, [move], np.arange(len(values)))):
                    return Update(point, iterate.multipliers)
        self.failure = ""
        raise Stuck(NO_BETTER_MOVE)

    def _best_of(self, candidates: Candidates) -> Point | None:
        return best_choice(candidates, partial(self.try_evaluate, near=candidates.iterate.point))

    def _interface(self, values: Floats, control: int, low: float, high: float) -> _Interface:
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
        return _Interface(low, high, upper, rises | falls, costs)

    def _move(
        self, iterate: Iterate, interfaces: list[_Interface], damping: float, bias: float
    ) -> list[Floats]:
        """The values after the cuts of all interfaces.

        With constraints, the multipliers are adjusted until the cuts pass from violating them to
        meeting them, or back. The last two cuts are returned, and the multipliers are kept.
        """
        linear = self.feasible.linear
        q = iterate.q + bias * damping * self._volumes
        if not linear:
            return [self._cut_all(iterate, interfaces, damping, q)]
        if bias:
            supplies = q - self._multipliers @ linear.matrix
            return [self._cut_all(iterate, interfaces, damping, supplies)]
        rates = np.abs(linear.matrix).sum(axis=1) / self._volumes.sum()
        steps, last = damping / np.where(rates > 0, rates, 1.0), np.zeros(len(rates))
        found: list[Floats] = []
        for _ in range(_MULTIPLIER_TRIALS):
            supplies = iterate.q - self._multipliers @ linear.matrix
            found = [*found[-1:], self._cut_all(iterate, interfaces, damping, supplies)]
            excess = linear.excess(linear.matrix @ found[-1])
            signs = np.where(excess != 0, np.sign(excess), -np.sign(self._multipliers))
            if not signs.any() or (signs * last < 0).any():
                break
            moved = self._multipliers + signs * steps
            self._multipliers = linear.signed(
                np.where((excess == 0) & (moved * self._multipliers < 0), 0, moved)
            )
            steps, last = 2 * steps, signs
        return found

    def _cut_all(
        self, iterate: Iterate, interfaces: list[_Interface], damping: float, q: Floats
    ) -> Floats:
        values, engine = iterate.values.copy(), iterate.run.engine
        labels: Ints = np.zeros(len(values), dtype=np.int32)
        for interface in interfaces:
            if interface.movable.any():
                sides = np.where(interface.upper, 1, -1).astype(np.int8)
                supplies = q + damping * sides * interface.costs
                pins = sides * ~interface.movable
                upper = engine.upper_side(supplies, labels, 1.0, np.ones(1, dtype=np.bool_), pins)
                changed = interface.movable & (upper != interface.upper)
                values[changed] = np.where(upper, interface.high, interface.low)[changed]
        return values


def _single_moves(interfaces: list[_Interface], iterate: Iterate) -> list[Floats]:
    """Move each node to an adjacent value. If it has two, the descent direction comes first."""
    higher, lower = iterate.values.copy(), iterate.values.copy()
    for interface in interfaces:
        higher[interface.movable & ~interface.upper] = interface.high
        lower[interface.movable & interface.upper] = interface.low
    rises, falls = higher != iterate.values, lower != iterate.values
    directions = [iterate.q > 0]
    if (rises & falls).any():
        directions.append(iterate.q <= 0)
    return [np.where(rises & (upwards | ~falls), higher, lower) for upwards in directions]


def _dampings(present: float, first: float) -> list[float]:
    """The dampings to try in turn: the present one, and then others ever further from it."""
    found = [present * 4.0**power for power in (0, -1, 1, -2, 2, -3)]
    return [damping for damping in found if _LEAST_DAMPING * first <= damping <= 4 * first]


class _Interface(NamedTuple):
    """The interface between two neighbouring values.

    Attributes:
        upper: The nodes on its upper side.
        movable: The nodes that may change sides.
        costs: Each node's volume times its distance, counted in cells.
    """

    low: float
    high: float
    upper: Mask
    movable: Mask
    costs: Floats
