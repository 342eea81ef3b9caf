"""The default method: exact correction over the functions that are constant on regions."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...graph.arrays import Floats, Ints, Mask, best_by, one_by, sum_by
from ...optimality.active_set import minimise_on_graph
from ...optimality.certificate import CutProblem
from ...optimality.domain import Domain, Partition
from ..monitor import Monitor
from .base import Method, coarsened
from .newton import minimise_in_basis
from .slivers import bundle_slivers

#: Beyond this many regions the dense matrices outgrow both time and memory.
MAX_REGIONS = 12_000
_MAX_START_REGIONS = 1_000
# A split that gains less than this share of the best one waits: it is not worth its solves yet.
_URGENT = 0.01
_RENEWALS = 2


class CutPursuit(Method):
    """Cut pursuit. The workspace's basis is the indicators of ``regions``, in their order."""

    def _start(self, values: Floats) -> None:
        self.regions = coarsened(self.domain, values, _MAX_START_REGIONS)
        self.work.extend(self.regions.labels, self.regions.count)

    def run(self, monitor: Monitor) -> None:
        self._correct(monitor.alpha, monitor.supplies(self.work.evaluate(self.regions.values)), 0.0)
        renewals = _RENEWALS
        while True:
            point = self.work.evaluate(self.regions.values)
            q, values = monitor.supplies(point), self.regions.expand()
            regions = self.domain.partition(values)
            problem = CutProblem(self.domain, regions, q)
            slack = monitor.offer(values, point, problem, problem.variation)
            cut, certificate = problem.cut(self.engine, 1 + slack)
            tighten = partial(problem.tighten, self.engine, 1 + slack)
            if monitor.stops(certificate, regions.count, tighten):
                return
            if renewals and not cut.splits.any() and monitor.defect > monitor.allowed_defect:
                # A state that was found by subtraction carries the rounding of far larger ones.
                self.work.clear()
                self.work.extend(self.regions.labels, self.regions.count)
                q, renewals = (
                    monitor.supplies(self.work.evaluate(self.regions.values)),
                    renewals - 1,
                )
            urgent = cut.gain >= _URGENT * cut.gain.max()
            if not self._split(cut.sides * urgent.take(regions.labels)):
                monitor.certify(tighten())
                monitor.reason = "too many regions"
                return
            self._correct(monitor.alpha, q, slack)

    def _split(self, sides: Ints) -> bool:
        """Divide the regions into the connected pieces of a cut, unless those are too many."""
        pieces, parents = divide(self.domain, self.regions, sides)
        count, total = self.regions.count, len(parents)
        if total > min(MAX_REGIONS, self.work.room):
            return False
        # The largest piece of a region keeps its label, and gets its state by subtraction.
        heirs = best_by(np.bincount(pieces), parents, count)
        order = np.concatenate([heirs, np.setdiff1d(np.arange(total), heirs)])
        labels, parents = np.argsort(order).astype(np.int32)[pieces], parents[order]
        self.work.extend(labels - count, total - count)
        self.work.recombine(parents[count:], np.arange(count, total), -1, np.arange(total))
        self.regions = Partition(labels, self.regions.values[parents])
        return True

    def _correct(self, alpha: float, q: Floats, slack: float) -> None:
        """Minimise exactly over the values of the regions, and merge equal neighbours."""
        labels, count = self.regions.labels, self.regions.count
        quotient = self.domain.quotient(labels, count)
        sizes = np.bincount(labels).astype(np.float64)
        values = minimise_in_basis(
            self.work,
            alpha,
            self.regions.values,
            sum_by(labels, q, count),
            sizes,
            quotient.graph.components[0],
            solve=partial(minimise_on_graph, quotient, slack=max(slack / 4, 1e-13)),
            penalty=quotient.graph.total_variation,
            adjust=partial(
                hold_unseen_constants, quotient, sizes, sum_by(labels, np.abs(q), count)
            ),
        )
        merged = quotient.partition(quotient.project(values))
        heirs = best_by(sizes, merged.labels, merged.count)
        others = np.setdiff1d(np.arange(count), heirs)
        self.work.recombine(heirs[merged.labels[others]], others, +1, heirs)
        self.regions = Partition(merged.labels[labels], merged.values)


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
        pull = abs(gradient[members].sum())
        if domain.ground in members or pull > 1e-11 * scales[members].sum():
            continue
        block, shares = np.ix_(members, members), sizes[members] / sizes[members].sum()
        magnitude = np.abs(hessian[block]).sum()
        if len(members) == 1:
            gradient[members] = 0.0
        elif hessian[block].sum() <= 1e-13 * magnitude and not bounded[members].any():
            hessian[block] += magnitude * np.outer(shares, shares)
    return hessian, gradient
