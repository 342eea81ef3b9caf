"""The two conditional gradient methods, whose iterates are sums of weighted sets."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from ...graph.arrays import Floats, Ints, Mask, best_by, one_by, sum_by
from ...optimality.certificate import Certificate, CutProblem
from ...optimality.domain import Partition
from ...optimality.normal_map import minimise_weights
from ..monitor import Monitor
from .base import Method, coarsened
from .newton import minimise_in_basis

#: Disjoint sets as a label for each node (negative for none), and the sign of each set.
Sets = tuple[Ints, Floats]
_MAX_START_REGIONS = 100


class AtomMethod(Method):
    """Fully corrective conditional gradients.

    The iterate is a free constant on each component that has no ground, plus atoms with
    non-negative weights. An atom is plus or minus the indicator of a set; the workspace's basis is
    those indicators, constants first.
    """

    def _start(self, values: Floats) -> None:
        labels, count = self.domain.graph.components
        self.components = Partition(labels, np.zeros(count))
        self.sets: list[Mask] = []
        self.signs, self.perimeters, self.weights = np.empty(0), np.empty(0), np.empty(0)
        ungrounded = np.arange(count)
        if self.domain.ground is not None:
            ungrounded = np.delete(ungrounded, labels[self.domain.ground])
        self.num_free = len(ungrounded)
        rank = np.full(count, -1)
        rank[ungrounded] = np.arange(self.num_free)
        self._append(rank[labels], np.ones(self.num_free))

        values = coarsened(self.domain, values, _MAX_START_REGIONS).expand()
        for component in range(count):
            within = labels == component
            for below, level in pairwise(np.unique(values[within])):
                self._insert(np.where(within & (values >= level), 0, -1), np.ones(1))
                self.weights[-1] = level - below

    def run(self, monitor: Monitor) -> None:
        q = monitor.supplies(self.work.evaluate(self._coefficients()))
        while True:
            self._correct(monitor.alpha, q)
            point = self.work.evaluate(self._coefficients())
            q, values = monitor.supplies(point), self._values()
            tv = self.domain.graph.total_variation(values)
            problem = CutProblem(self.domain, self.components, q)
            excess = float(self.perimeters @ self.weights) - tv
            slack = monitor.offer(values, point, problem, tv, excess)
            problem.pairing = float(problem.supply @ values)
            sets, certificate, tighten = self._propose(problem, 1 + slack)
            if monitor.stops(certificate, self.domain.graph.pieces(values)[1], tighten):
                return
            self._insert(*sets)

    @abstractmethod
    def _propose(
        self, problem: CutProblem, ratio: float
    ) -> tuple[Sets, Certificate, Callable[[], Certificate] | None]:
        """Sets that beat ``ratio``, what the search has proven, and how to prove more."""

    def _coefficients(self) -> Floats:
        return self.signs * self.weights

    def _values(self) -> Floats:
        values = np.zeros(self.domain.graph.num_nodes)
        for members, coefficient in zip(self.sets, self._coefficients(), strict=True):
            np.add(values, coefficient, out=values, where=members)
        return values

    def _insert(self, labels: Ints, signs: Floats) -> None:
        """Add atoms. The ground cannot move, so the rest of its component moves against a set."""
        ground = self.domain.ground
        if ground is None or labels[ground] < 0:
            self._append(labels, signs)
            return
        grounded, components = labels[ground], self.components.labels
        others = np.where(labels == grounded, -1, labels - (labels > grounded))
        self._append(others, np.delete(signs, grounded))
        rest = (labels != grounded) & (components == components[ground])
        self._append(np.where(rest, 0, -1), -signs[[grounded]])

    def _append(self, labels: Ints, signs: Floats) -> None:
        self.work.extend(labels, len(signs))
        sets = [labels == label for label in range(len(signs))]
        self.sets += sets
        self.signs = np.append(self.signs, signs)
        self.weights = np.append(self.weights, np.zeros(len(signs)))
        self.perimeters = np.append(self.perimeters, [self.domain.graph.perimeter(s) for s in sets])

    def _correct(self, alpha: float, q: Floats) -> None:
        """Minimise over all weights, and prune the atoms whose weight is zero."""
        if not self.sets:
            return
        signs, perimeters, free = self.signs, self.perimeters, self.num_free
        labels, magnitudes = self.components.labels, np.abs(q)
        components = np.array([labels[members.argmax()] for members in self.sets])
        rounding = 1e-11 * sum_by(labels, magnitudes, self.components.count)[components]

        def solve(hessian: Floats, gradient: Floats, origin: Floats) -> Floats:
            hessian, gradient = hessian * np.outer(signs, signs), signs * gradient + perimeters
            return signs * minimise_weights(hessian, gradient, signs * origin, free)

        def hold_unseen_constants(hessian: Floats, gradient: Floats) -> tuple[Floats, Floats]:
            diagonal = hessian.diagonal()
            largest = diagonal[best_by(diagonal, components, self.components.count)][components]
            unseen = (diagonal <= 1e-20 * largest) | (np.bincount(components)[components] == 1)
            unseen &= (np.abs(gradient) <= rounding) & (np.arange(len(signs)) < free)
            return hessian + np.diag(unseen * largest), np.where(unseen, 0.0, gradient)

        weights = signs * minimise_in_basis(
            self.work,
            alpha,
            self._coefficients(),
            np.array([q[members].sum() for members in self.sets]),
            np.array([np.count_nonzero(members) for members in self.sets], dtype=np.float64),
            components,
            solve,
            lambda coefficients: float(perimeters @ np.abs(coefficients)),
            hold_unseen_constants,
        )
        kept = np.flatnonzero((weights > 0) | (np.arange(len(weights)) < free))
        self.work.recombine(kept[:0], kept[:0], +1, kept)
        self.sets = [self.sets[index] for index in kept]
        self.signs, self.perimeters, self.weights = signs[kept], perimeters[kept], weights[kept]


class DinkelbachMethod(AtomMethod):
    """Algorithm 3 of Cristinelli, Iglesias and Walter: insert the set with the best ratio."""

    def _propose(self, problem: CutProblem, ratio: float) -> tuple[Sets, Certificate, None]:
        certificate, best = problem.best_set(self.engine, ratio)
        if best is None:
            return (np.full(len(problem.supply), -1), np.empty(0)), certificate, None
        return (np.where(best, 0, -1), np.ones(1)), certificate, None


class OneCutMethod(AtomMethod):
    """Make one cut; insert each component of its set, and the complement of each other piece."""

    def _propose(
        self, problem: CutProblem, ratio: float
    ) -> tuple[Sets, Certificate, Callable[[], Certificate]]:
        cut, certificate = problem.cut(self.engine, ratio)
        pieces, count = self.domain.graph.pieces(cut.inside)
        inside = one_by(pieces, cut.inside, count)
        components = one_by(pieces, self.components.labels, count)
        # A lone piece outside adds nothing: its complement is the sum of the pieces inside.
        several = sum_by(components, 1.0 * ~inside, self.components.count) > 1
        chosen = inside | several[components]
        labels = np.where(chosen, np.cumsum(chosen) - 1, -1)[pieces]
        sets = labels, np.where(inside, 1.0, -1.0)[chosen]
        return sets, certificate, partial(problem.tighten, self.engine, ratio)
