"""The default method: exact correction over the functions that are constant on regions."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...graph.arrays import Floats, Ints, Mask, best_by, one_by, sum_by
from ...optimality.active_set import minimise_on_graph
from ...optimality.certificate import CutProblem
from ...optimality.domain import Domain, Partition
from ...optimality.known import KnownCells
from ..monitor import Monitor
from ..workspace import Evaluation
from .base import Method, coarsened
from .newton import minimise_in_basis
from .slivers import bundle_slivers

#: Beyond this many regions the dense matrices outgrow both time and memory.
MAX_REGIONS = 12_000
_MAX_START_REGIONS = 1_000
#: A split that gains less than this share of the best one waits: it is not worth its solves yet.
URGENT = 0.01
_RENEWALS = 2
#: The first tolerance of rough states, which serve only the Gram matrix.
ROUGHNESS = 0.02
# The share by which that matrix may miss the true curvature along a step.
_MISMATCH = 0.3


class CutPursuit(Method):
    """Cut pursuit. The workspace's basis is the indicators of ``regions``, in their order.

    Known cells are in none of them: their part of the control has one state for all.
    """

    def _start(self, values: Floats) -> None:
        self._known, model = KnownCells(self.domain), self.work.model
        self.regions = self._known.without(coarsened(self.domain, values, _MAX_START_REGIONS))
        self._fits = self.regions.count <= min(MAX_REGIONS, self.work.room)
        rough = model.misfit.quadratic and model.forward.gains_from(ROUGHNESS)
        self._roughness = ROUGHNESS if rough else 0.0
        if self._fits:
            self.work.extend(self.regions.labels, self.regions.count, self._roughness)

    @property
    def values(self) -> Floats:
        """The iterate at each node."""
        return self._known.expand(self.regions)

    def run(self, monitor: Monitor) -> None:
        if self.pursue(monitor, MAX_REGIONS):
            self.give_up(monitor)

    def give_up(self, monitor: Monitor) -> None:
        """End the run after `pursue` has found too many regions."""
        monitor.give_up("too many regions", self._tighten())

    def pursue(self, monitor: Monitor, most: int) -> bool:
        """Iterate until the monitor stops; or return true if a cut leaves over ``most`` regions."""
        if not (self._fits and self.regions.count):
            self._judge_start(monitor)
            return False
        if self._known.values.any():
            self.work.add_to_all(self._known.values)
        last, renewals = self._evaluate(), _RENEWALS
        self._correct(monitor.alpha, monitor.supplies(last), 0.0)
        while True:
            point = self._evaluate()
            q, values = monitor.supplies(point), self.values
            regions = self.domain.partition(values)
            problem = CutProblem(self.domain, regions, q)
            slack = monitor.offer(values, point, problem, problem.variation)
            cut, certificate = problem.cut(self.engine, 1 + slack)
            self._tighten = partial(problem.tighten, self.engine, 1 + slack)
            if monitor.stops(certificate, regions.count, self._tighten):
                return False
            if self._roughness:
                if self._gram_misled(last, last := point):
                    self._roughness *= 0.03 if self._roughness > 1e-7 else 0.0
                    assert monitor.best is not None
                    if monitor.history[-1].objective > 2 * monitor.best.objective:
                        last = self._go_back(monitor, monitor.best.values)
                        continue
                    self._renew()
            elif renewals and not cut.splits.any() and monitor.defect > monitor.allowed_defect:
                # A state that was found by subtraction carries the rounding of far larger ones.
                self._renew()
                q, renewals = monitor.supplies(self._evaluate()), renewals - 1
            urgent = cut.gain >= URGENT * cut.gain.max()
            if not self._split(cut.sides * urgent.take(regions.labels), most):
                return True
            self._correct(monitor.alpha, q, slack)

    def _judge_start(self, monitor: Monitor) -> None:
        """Prove what can be, where the bounds leave no region or make too many."""
        values = self.values
        point, regions = self.work.evaluate_control(values), self.domain.partition(values)
        problem = CutProblem(self.domain, regions, monitor.supplies(point))
        slack = monitor.offer(values, point, problem, problem.variation)
        certificate = problem.tighten(self.engine, 1 + slack)
        if not monitor.stops(certificate, regions.count):
            monitor.give_up("stalled" if self._fits else "too many regions", certificate)

    def _renew(self) -> None:
        self.work.clear()
        self.work.extend(self.regions.labels, self.regions.count, self._roughness)

    def _evaluate(self) -> Evaluation:
        """The true tangent, which rough states cannot give."""
        if self._roughness:
            return self.work.evaluate_control(self.values)
        return self.work.evaluate(self.regions.values)

    def _gram_misled(self, before: Evaluation, after: Evaluation) -> bool:
        """Whether rough states foretold the last step's curvature badly."""
        step, bend = self._step
        error = abs((after.gradient - before.gradient) @ step - bend)
        return bool(error > _MISMATCH * bend and step.any())

    def _go_back(self, monitor: Monitor, values: Floats) -> Evaluation:
        """Step from an earlier iterate with new states, since a wild one has lost its digits."""
        self.regions = self._known.without(self.domain.partition(values))
        self._renew()
        point = self._evaluate()
        self._correct(monitor.alpha, monitor.supplies(point), 0.0)
        return point

    def _split(self, sides: Ints, most: int) -> bool:
        """Divide the regions into the connected pieces of a cut, unless those are too many."""
        with_known = Partition(self.regions.labels, np.append(self.regions.values, np.nan))
        pieces, parents = divide(self.domain, with_known, sides)
        found = self._known.without(Partition(pieces, parents.astype(np.float64)))
        pieces, parents = found.labels, found.values.astype(np.int32)
        count, total = self.regions.count, len(parents)
        if total > min(most, self.work.room):
            return False
        # The largest piece of a region keeps its label, and gets its state by subtraction.
        heirs = best_by(np.bincount(pieces)[:total], parents, count)
        order = np.concatenate([heirs, np.setdiff1d(np.arange(total), heirs)])
        labels = np.append(np.argsort(order), total).astype(np.int32)[pieces]
        parents = parents[order]
        self.work.extend(labels - count, total - count, self._roughness)
        self.work.recombine(parents[count:], np.arange(count, total), -1, np.arange(total))
        self.regions = Partition(labels, self.regions.values[parents])
        return True

    def _correct(self, alpha: float, q: Floats, slack: float) -> None:
        """Minimise exactly over the values of the regions, and merge equal neighbours."""
        labels, count = self.regions.labels, self.regions.count
        quotient = self._known.quotient(labels, count)
        fixed, sizes = quotient.lower[count:], np.bincount(labels)[:count].astype(np.float64)
        sums, scales = (sum_by(labels, terms, count)[:count] for terms in (q, np.abs(q)))
        values = minimise_in_basis(
            self.work,
            alpha,
            self.regions.values,
            sums,
            sizes,
            quotient.graph.components[0][:count],
            solve=partial(minimise_on_graph, quotient, slack=max(slack / 4, 1e-13)),
            penalty=lambda values: quotient.graph.total_variation(np.append(values, fixed)),
            adjust=partial(hold_unseen_constants, quotient, sizes, scales),
        )
        if self._roughness:
            step = values - self.regions.values
            self._step = np.append(step, 0.0)[labels], float(step @ self.work.gram() @ step)
        # NaN keeps known values from joining regions that are not neighbours.
        merged = quotient.partition(quotient.project(np.append(values, np.nan * fixed)))
        groups, total = merged.labels[:count], merged.count - len(fixed)
        heirs = best_by(sizes, groups, total)
        others = np.setdiff1d(np.arange(count), heirs)
        self.work.recombine(heirs[groups[others]], others, +1, heirs)
        self.regions = Partition(np.append(groups, np.int32(total))[labels], merged.values[:total])


def divide(domain: Domain, regions: Partition, sides: Ints | Mask) -> tuple[Ints, Ints]:
    """A label for each node's piece after a cut, and the region that each piece comes from.

    ``sides`` is that of `Moves`, or a mask of the upper side.
    """
    pieces, total = domain.graph.pieces(3 * regions.labels + sides)
    parents = one_by(pieces, regions.labels, total)
    bundles, bundled = bundle_slivers(
        domain.graph.quotient(pieces, total),
        parents,
        regions.values[parents],
        one_by(pieces, sides.astype(np.int8), total),
        np.bincount(pieces),
    )
    return bundles[pieces], one_by(bundles, parents, bundled)


def hold_unseen_constants(
    domain: Domain, sizes: Floats, scales: Floats, hessian: Floats, gradient: Floats
) -> tuple[Floats, Floats]:
    """Keep the mean where a constant changes neither F nor TV, so that rounding cannot move it.

    ``scales`` has the sum of the supplies' sizes in each node, against which a sum is rounding.
    """
    components, count = domain.graph.components
    bounded = np.isfinite(domain.lower) | np.isfinite(domain.upper)
    for component in range(count):
        members = np.flatnonzero(components == component)
        if domain.ground in members or members[-1] >= len(sizes):  # These hold it in place.
            continue
        if abs(gradient[members].sum()) > 1e-11 * scales[members].sum():
            continue
        block, shares = np.ix_(members, members), sizes[members] / sizes[members].sum()
        magnitude = np.abs(hessian[block]).sum()
        if len(members) == 1:
            gradient[members] = 0.0
        elif hessian[block].sum() <= 1e-13 * magnitude and not bounded[members].any():
            hessian[block] += magnitude * np.outer(shares, shares)
    return hessian, gradient
