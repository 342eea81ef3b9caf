"""The proof of the gap.

Let q = -K* F'(y) / alpha at a control u. Suppose that q is the divergence of a flow f with
``abs(f) <= ratio * weight``, apart from supplies that only push u against a bound. Convexity then
gives, for every admissible v,

    F(v) >= F(u) + alpha * pairing - alpha * ratio * TV(v),      pairing = <f, jumps of u>.

Mixing this with F(v) >= 0 in the proportion 1 / ratio removes TV(v) and bounds min J from below.
A cut that finds no set with ``q(E) > ratio * perimeter(E)`` shows that such a flow exists.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..graph.arrays import Floats, Mask, best_by, sum_by
from ..graph.dinkelbach import best_ratio
from ..graph.maxflow import Cut, Engine
from ..graph.routing import route
from ..graph.weighted import Graph, Quotient
from .domain import Domain, Regions

# The share of sum(abs(q)) that the solves may leave in the sum of q over a component.
ROUNDING = 1e-10


@dataclass(frozen=True)
class Certificate:
    """A flow's two figures, as in the module's description."""

    ratio: float
    pairing: float

    def lower_bound(self, misfit: float, alpha: float, quadratic: bool) -> float:
        """A number that min J is not below."""
        share = 1 / max(self.ratio, 1.0)
        # A quadratic F >= 0 has curvature to spare, which squares the loss.
        kept = 1 - (1 - share) ** 2 if quadratic else share
        return max(0.0, kept * misfit + share * alpha * self.pairing)


def allowed_slack(tolerance: float, misfit: float, penalty: float, quadratic: bool) -> float:
    """The excess of the ratio over 1 that uses half of ``tolerance`` in `Certificate`."""
    tiny = np.finfo(float).tiny
    if quadratic:
        slack = tolerance / max(penalty + np.sqrt(penalty**2 + 2 * misfit * tolerance), tiny)
    else:
        slack = tolerance / max(2 * (misfit + penalty), tiny)
    return float(np.clip(slack, 1e-13, 0.5))


class CutProblem:
    """What remains of q once the flow across the jumps of a function is fixed.

    A jump edge carries its weight, downhill. A small correction on those edges balances each
    region exactly, so that the regions are independent cut problems.

    Args:
        domain: The graph and the constraints.
        regions: The function. Neighbouring regions must differ in value.
        q: The scaled negative gradient at each node; ignored at the ground.
        noise: The sum of q over a component that counts as zero.

    Attributes:
        supply: q less the flow across the jumps.
        variation: The function's TV.
        stray: What the sums of q over the components leave unbalanced.
        pairing: The certificate's pairing.
    """

    def __init__(self, domain: Domain, regions: Regions, q: Floats, noise: float) -> None:
        graph, labels, values = domain.graph, regions.labels, regions.values
        self.graph, self.regions = graph, regions
        quotient = Quotient(graph, labels, regions.count)
        edges = np.arange(quotient.num_edges)
        jumps = quotient.jumps(values, edges)
        flow = quotient.weights * np.sign(jumps)
        imbalance = sum_by(labels, q, regions.count)
        quotient.drain(imbalance, edges, flow)

        # A region at a bound may keep what pushes it against that bound.
        least = np.where(values <= domain.lower, -np.inf, 0.0)
        most = np.where(values >= domain.upper, np.inf, 0.0)
        kept = np.clip(imbalance, least, most)
        priority = np.abs(kept)
        if domain.ground is not None:
            ground = labels[domain.ground]
            least[ground], most[ground], priority[ground] = -np.inf, np.inf, np.inf
        roots = best_by(priority, *quotient.components)
        correction, collected = route(quotient, imbalance - kept, roots)
        collected += kept[roots]
        stray = collected - np.clip(collected, least[roots], most[roots])

        fullness = (flow + correction) / quotient.weights
        self.supply = q.copy()
        fine_flow = fullness[quotient.parents] * graph.weights[quotient.fine_edges]
        graph.drain(self.supply, quotient.fine_edges, quotient.orientation * fine_flow)
        if domain.ground is not None:
            ground_supply(domain, self.supply, labels == ground)

        self.variation = float(quotient.weights @ np.abs(jumps))
        # A constant costs no TV, so no flow accounts for a stray sum: it must be rounding, and is
        # charged over the distance that the optimum can be from u.
        self.stray = float(np.abs(stray).sum())
        self._jump_ratio = np.abs(fullness).max(initial=1.0)
        if np.abs(stray).max() > noise:
            self._jump_ratio = np.inf
        charge = 2 * self.stray * np.ptp(values)
        self.pairing = float((flow + correction) @ jumps - charge)

    def cut(self, engine: Engine, ratio: float) -> tuple[Cut, Certificate]:
        """Cut every region with capacities ``ratio * weight``."""
        labels = self.regions.labels
        cut = engine.cut(self.supply, labels, self.regions.count, ratio)
        ratio += _overload(self.graph, cut)
        return cut, Certificate(max(ratio, self._jump_ratio), self.pairing)

    def best_set(self, engine: Engine, ratio: float) -> tuple[Certificate, Mask | None]:
        """The best certificate with these jump flows, and the set that limits it, if one does."""
        labels, count = self.regions.labels, self.regions.count
        ratio, best = best_ratio(engine, self.supply, labels, count, ratio)
        return Certificate(max(ratio, self._jump_ratio), self.pairing), best

    def tighten(self, engine: Engine, ratio: float) -> Certificate:
        """A better certificate than one cut gives, at the price of several."""
        return self.best_set(engine, ratio)[0]


def _overload(graph: Graph, cut: Cut) -> float:
    """By how much the ratio grows if what a cut held back is sent along the thinnest edge."""
    held_back = cut.gain.max(initial=0.0)
    return float(held_back / graph.weights.min()) if held_back > 0 else 0.0


def ground_supply(domain: Domain, supply: Floats, members: Mask) -> None:
    """Let the ground absorb whatever its region, given by ``members``, has left over."""
    supply[domain.ground] = 0.0
    rest = supply[members]
    if domain.lower >= 0:  # No part can move down, so no cut may lift the ground.
        supply[domain.ground] = -2 * np.abs(rest).sum()
    elif domain.upper <= 0:
        supply[domain.ground] = 2 * np.abs(rest).sum()
    else:
        supply[domain.ground] = -rest.sum()
