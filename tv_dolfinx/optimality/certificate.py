"""The proof of the gap.

Let q = -K* F'(y) / alpha at a control u. Suppose that q is the divergence of a flow f with
``abs(f) <= ratio * weight``, apart from supplies that only push u against a bound. Convexity then
gives, for every admissible v,

    F(v) >= F(u) + alpha * pairing - alpha * ratio * TV(v),      pairing = <f, jumps of u>.

Mixing this with F(v) >= 0 in the proportion 1 / ratio removes TV(v) and bounds min J from below.
A cut that finds no set with ``q(E) > ratio * perimeter(E)`` shows that such a flow exists.

Where the bounds, or the ground, hold only some nodes of a region, that takes two cuts: one among
the nodes that can rise, and one for ``-q`` among those that can fall (Hoffman's theorem).

A divergence sums to zero over each component. A sum that is rounding, against the size of q on that
very component, is taken off q in proportion. Any other sum lowers the pairing by its size times
the distance to the bound towards which it pulls. If there is no such bound, nothing is proven.

With linear constraints, F is replaced by its Lagrangian for some multipliers, which is no larger at
any admissible v. Their rows are taken off q, and their slackness at u off the pairing.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints, Mask, best_by, max_by, min_by, one_by, sum_by
from ..graph.dinkelbach import best_ratio
from ..graph.maxflow import Cut, Engine
from ..graph.routing import route
from ..graph.weighted import Graph, Quotient
from .feasible_set import FeasibleSet, Partition
from .tolerances import SUM_ROUNDING


@dataclass(frozen=True)
class Certificate:
    """A flow's two figures, as in the module's description."""

    ratio: float
    pairing: float

    def lower_bound(
        self, misfit: float, alpha: float, quadratic: bool, defect: float = 0.0
    ) -> float:
        """A number that min J is not below.

        Args:
            misfit: F where q was computed.
            alpha: The regularisation weight.
            quadratic: Whether F is quadratic, and not negative beyond the bounds either.
            defect: How far the tangent of F there may be below ``misfit`` at the true state of u.
        """
        if np.isinf(self.ratio):
            return 0.0
        share = 1 / max(self.ratio, 1.0)
        # Such an F has curvature to spare, which squares the loss.
        kept = share * (2 - share) if quadratic else share
        return max(0.0, kept * misfit + share * (alpha * self.pairing - defect))


def allowed_slack(tolerance: float, misfit: float, penalty: float, quadratic: bool) -> float:
    """The excess of the ratio over 1 that uses half of ``tolerance`` in `Certificate`.

    The other half is left for rounding, and for the iterate's own distance from the optimum.
    """
    tiny = np.finfo(float).tiny
    if quadratic:
        slack = tolerance / max(penalty + np.sqrt(penalty**2 + 2 * misfit * tolerance), tiny)
    else:
        slack = tolerance / max(2 * (misfit + penalty), tiny)
    return float(np.clip(slack, 1e-13, 0.5))


@dataclass(frozen=True)
class Moves(Cut):
    """The better cut of each region, and what both of its cuts ask for.

    Attributes:
        sides: +1 at the nodes that should rise from the rest of their region, -1 at those that
            should fall from it, and 0 elsewhere.
    """

    sides: Ints

    @classmethod
    def of(cls, raised: Mask) -> Moves:
        """A set of nodes to raise that no single cut has found, and so has no gains."""
        return cls(raised, np.empty(0), np.empty(0), raised.astype(np.int8))


class _Search(NamedTuple):
    """One cut: its regions, its pins, and the regions in which it looks for a set to lower."""

    active: Mask
    pins: Ints | None
    falling: Mask


class CutProblem:
    """What remains of q once the flow across the jumps of a function is fixed.

    A jump edge carries its weight, downhill. A small correction on those edges balances each
    region exactly, so that the regions are independent cut problems.

    Args:
        feasible: The graph and the constraints.
        regions: The function. Neighbouring regions must differ in value.
        q: The scaled negative gradient at each node; ignored at the ground.
        multipliers: The multipliers of the linear constraints, over alpha.

    Attributes:
        supply: q less the flow across the jumps.
        variation: The function's TV.
        floating: The components that neither a bound nor the ground holds in place.
        imbalances: What remains unbalanced in the sum of q over each component.
        sizes: The sum of abs(q) over each component.
        imbalance_cost: What those beyond rounding take from the pairing; it may be infinite.
        pairing: The certificate's pairing.
        multipliers: The multipliers that it uses, which may differ a little from the given ones.
    """

    def __init__(
        self, feasible: FeasibleSet, regions: Partition, q: Floats, multipliers: Floats
    ) -> None:
        self._given = multipliers
        self.graph, self.regions, self._feasible = feasible.graph, regions, feasible
        self._quotient = quotient = Quotient(self.graph, regions.labels, regions.count)
        self._jumps = quotient.jumps(regions.values, np.arange(quotient.num_edges))
        self.variation = float(quotient.weights @ np.abs(self._jumps))
        self._components = one_by(regions.labels, self.graph.components[0], regions.count)
        lower, upper = feasible.limits(regions.labels, regions.count)
        self._floored, self._capped = regions.values <= lower, regions.values >= upper
        self._searches = _searches(feasible, regions, self._floored | self._capped)
        self.take(q)

    def take(self, q: Floats, allowance: Floats | float = 0.0) -> None:
        """Start again from another q, whose sums have ``allowance`` more rounding than its own."""
        linear, self.multipliers = self._feasible.linear, self._given.copy()
        if not linear:
            self._take(q, allowance)
            return
        labels, count = self.graph.components
        values = self.regions.expand()
        for final in (False, True):
            pull = self.multipliers @ linear.matrix
            self._take(q - pull, allowance + SUM_ROUNDING * sum_by(labels, np.abs(pull), count))
            if final or not (self.imbalance_cost and self.floating.any()):
                break
            held = linear.at_limits(values)
            if not held.any():
                break
            # Where a constraint fixes the constant, its multiplier can balance the sum at no cost.
            units = linear.units(labels)
            rows = linear.select(held).matrix * units
            norms = np.abs(rows).sum(axis=1, keepdims=True) + np.finfo(float).tiny
            effects = np.array([sum_by(labels, row, count) for row in rows / norms])[
                :, self.floating
            ]
            effects[np.abs(effects) <= 1e-6] = 0.0
            sums = (self.imbalances * one_by(labels, units, count))[self.floating]
            self.multipliers[held] += np.linalg.lstsq(effects.T, sums, rcond=1e-6)[0] / norms[:, 0]
            self.multipliers = linear.signed(self.multipliers)
        self.pairing -= linear.slackness(self.multipliers, values)

    def _take(self, q: Floats, allowance: Floats | float) -> None:
        feasible, quotient, components = self._feasible, self._quotient, self._components
        labels, values, count = self.regions.labels, self.regions.values, self.regions.count
        num_components, magnitudes = self.graph.components[1], np.abs(q)
        totals, sizes = sum_by(labels, q, count), sum_by(labels, magnitudes, count)
        flow, imbalance = quotient.weights * np.sign(self._jumps), totals.copy()
        quotient.drain(imbalance, np.arange(quotient.num_edges), flow)

        # A region at a bound may keep what pushes it against that bound.
        least = np.where(self._floored, -np.inf, 0.0)
        most = np.where(self._capped, np.inf, 0.0)
        kept = np.clip(imbalance, least, most)
        held = sum_by(components, np.abs(kept), num_components) > 0
        priority = np.where(held[components], np.abs(kept), sizes)
        priority[self._floored & self._capped] = np.inf
        roots = best_by(priority, components, num_components)
        collected = sum_by(components, totals - kept, num_components) + kept[roots]
        absorbed = np.clip(collected, least[roots], most[roots])
        self.imbalances = collected - absorbed
        self.floating = (absorbed == 0) & ~(np.isinf(least) & np.isinf(most))[roots]

        self.sizes = sum_by(components, sizes, num_components)
        rounding = np.abs(self.imbalances) <= SUM_ROUNDING * self.sizes + allowance
        shares = np.where(
            rounding, self.imbalances / np.where(self.sizes > 0, self.sizes, 1.0), 0.0
        )
        self.supply = q - magnitudes * (shares[components][labels] if len(shares) > 1 else shares)
        correction, _ = route(quotient, imbalance - shares[components] * sizes - kept, roots)
        fullness = (flow + correction) / quotient.weights
        fine_flow = fullness[quotient.parents] * self.graph.weights[quotient.fine_edges]
        self.graph.drain(self.supply, quotient.fine_edges, quotient.orientation * fine_flow)

        room = np.full(num_components, np.inf)
        if feasible.bounded and not rounding.all():  # An imbalance may end at any node of its root.
            top, bottom = (
                max_by(labels, feasible.upper, count),
                min_by(labels, feasible.lower, count),
            )
            room = np.where(self.imbalances > 0, (top - values)[roots], (values - bottom)[roots])
        self.imbalance_cost = float(np.abs(self.imbalances[~rounding]) @ room[~rounding])
        self._jump_ratio = (
            np.abs(fullness).max(initial=1.0) if self.imbalance_cost < np.inf else np.inf
        )
        self.pairing = float((flow + correction) @ self._jumps) - self.imbalance_cost

    def cut(self, engine: Engine, ratio: float) -> tuple[Moves, Certificate]:
        """Cut every region with capacities ``ratio * weight``."""
        labels, count = self.regions.labels, self.regions.count
        best, sides = None, np.zeros(len(labels), dtype=np.int8)
        for number, (active, pins, falling) in enumerate(self._searches):
            with engine.series(number):
                cut = engine.cut(self.supply, labels, count, ratio, active=active, pins=pins)
            sides[cut.inside] += 1
            if (falling & cut.splits).any():
                sides[(falling & cut.splits)[labels]] -= 1
            if best is not None:
                better = cut.gain > best.gain
                cut = Cut(
                    np.where(better[labels], cut.inside, best.inside),
                    np.maximum(cut.gain, best.gain),
                    np.where(better, cut.perimeter, best.perimeter),
                )
            best = cut
        assert best is not None
        ratio += _overload(self.graph, best)
        moves = Moves(best.inside, best.gain, best.perimeter, sides)
        return moves, Certificate(max(ratio, self._jump_ratio), self.pairing)

    def best_set(self, engine: Engine, ratio: float) -> tuple[Certificate, Mask | None]:
        """The best certificate with these jump flows, and the set that limits it, if one does."""
        labels, count, best = self.regions.labels, self.regions.count, None
        for number, (active, pins, _) in enumerate(self._searches):
            with engine.series(number):
                ratio, found = best_ratio(engine, self.supply, labels, count, ratio, active, pins)
            best = best if found is None else found
        return Certificate(max(ratio, self._jump_ratio), self.pairing), best


def _overload(graph: Graph, cut: Cut) -> float:
    """By how much the ratio grows if what a cut held back is sent along the thinnest edge."""
    held_back = cut.gain.max(initial=0.0)
    return float(held_back / graph.weights.min()) if held_back > 0 else 0.0


def _searches(feasible: FeasibleSet, regions: Partition, held: Mask) -> list[_Search]:
    """The cuts that test every admissible move, given the regions that touch a bound."""
    labels, none = regions.labels, np.zeros(regions.count, dtype=np.bool_)
    if not held.any():
        return [_Search(~none, None, none)]
    values = regions.expand()
    capped, floored = values >= feasible.upper, values <= feasible.lower
    rises, falls = none.copy(), none.copy()
    rises[labels[~capped]], falls[labels[~floored]] = True, True
    # A region that cannot rise takes its turn to fall in the first cut.
    pins = np.where(rises[labels], -capped.astype(np.int8), floored & falls[labels])
    searches = [_Search(rises | falls, pins if pins.any() else None, ~rises)]
    both = held & rises & falls
    if both.any():
        searches.append(_Search(both, floored.astype(np.int8), both))
    return searches
