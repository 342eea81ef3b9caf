"""The two conditional gradient methods, whose iterates are sums of weighted sets."""

from __future__ import annotations

from abc import abstractmethod
from itertools import pairwise

import numpy as np

from ...core.arrays import Floats, Ints, Mask, best_by, one_by, sum_by
from ...optimality.certificate import Certificate, Moves
from ...optimality.feasible_set import Partition
from ...subproblems.active_set import regularised
from ...subproblems.normal_map import minimise_weights
from ..curvature.basis import Basis
from ..iterate import Iterate, Run
from ..model import Model
from ..starts import coarsened
from ..workspace import Point, Workspace
from .acceptance import LineSearch, minimise_in_basis
from .step import Step

_MAX_START_REGIONS = 100


class AtomStep(Step):
    """Fully corrective conditional gradients.

    The iterate is a free constant on each component that has no ground, plus atoms with
    non-negative weights. An atom is plus or minus the indicator of a set. The basis consists of
    those indicators, constants first.
    """

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self._basis, self._last = Basis(work), np.empty(0)

    @classmethod
    def objection(cls, model: Model) -> str:
        if not model.declared_affine:
            return "a nonlinear forward map: its atoms need a state that is affine in the control"
        if model.is_constrained or model.is_discrete:
            return "constraints or values"
        return "bounds" if model.feasible.bounded else ""

    def simplify(self, values: Floats) -> Floats:
        return coarsened(self.feasible, values, _MAX_START_REGIONS)

    def start(self, run: Run, values: Floats) -> Point:
        self._line = LineSearch()
        if not np.array_equal(values, self._last):
            self._decompose(values)
        return self._minimise(run.alpha, run.supplies(self._evaluate().tangent))

    def cut_regions(self, regions: Partition) -> Partition:
        return self.components

    def merit(self, iterate: Iterate) -> float:
        """J with the atoms' weighted perimeters in place of TV, which they overestimate."""
        return iterate.point.misfit + iterate.run.alpha * float(self.perimeters @ self.weights)

    def cut(self, iterate: Iterate) -> tuple[Moves, Certificate]:
        iterate.problem.pairing = float(iterate.problem.supply @ iterate.values)
        return self._search(iterate)

    def advance(self, iterate: Iterate, cut: Moves) -> Point:
        self._insert(*self._atoms(cut.inside))
        return self._minimise(iterate.run.alpha, iterate.q)

    def _search(self, iterate: Iterate) -> tuple[Moves, Certificate]:
        return super().cut(iterate)

    @abstractmethod
    def _atoms(self, inside: Mask) -> tuple[Ints, Floats]:
        """Disjoint sets to add, as a label for each node (negative for none), and their signs."""

    def _decompose(self, values: Floats) -> None:
        """Start a new basis, with an atom for each level set of a function."""
        self._basis.clear()
        labels, count = self.feasible.graph.components
        self.components = Partition(labels, np.zeros(count))
        self.sets: list[Mask] = []
        self.signs, self.perimeters, self.weights = np.empty(0), np.empty(0), np.empty(0)
        ungrounded = np.arange(count)
        if self.feasible.ground is not None:
            ungrounded = np.delete(ungrounded, labels[self.feasible.ground])
        self.num_free = len(ungrounded)
        place = np.full(count, -1)
        place[ungrounded] = np.arange(self.num_free)
        self._append(place[labels], np.ones(self.num_free))
        for component in range(count):
            within = labels == component
            for below, level in pairwise(np.unique(values[within])):
                self._insert(np.where(within & (values >= level), 0, -1), np.ones(1))
                self.weights[-1] = level - below

    def _evaluate(self) -> Point:
        coefficients = self.signs * self.weights
        self._last = values = np.zeros(self.feasible.graph.num_nodes)
        for members, coefficient in zip(self.sets, coefficients, strict=True):
            np.add(values, coefficient, out=values, where=members)
        return self._basis.evaluate(coefficients, values)

    def _insert(self, labels: Ints, signs: Floats) -> None:
        """Add atoms. The ground cannot move, so the rest of its component moves against a set."""
        ground = self.feasible.ground
        if ground is None or labels[ground] < 0:
            self._append(labels, signs)
            return
        grounded, components = labels[ground], self.components.labels
        others = np.where(labels > grounded, labels - 1, labels)
        self._append(np.where(labels == grounded, -1, others), np.delete(signs, grounded))
        rest = (labels != grounded) & (components == components[ground])
        self._append(np.where(rest, 0, -1), -signs[[grounded]])

    def _append(self, labels: Ints, signs: Floats) -> None:
        self._basis.extend(labels, len(signs))
        sets = [labels == label for label in range(len(signs))]
        self.sets += sets
        self.signs = np.append(self.signs, signs)
        self.weights = np.append(self.weights, np.zeros(len(signs)))
        perimeters = [self.feasible.graph.perimeter(members) for members in sets]
        self.perimeters = np.append(self.perimeters, perimeters)

    def _minimise(self, alpha: float, q: Floats) -> Point:
        """Minimise over all weights, and prune the atoms whose weight is zero."""
        if self.sets:
            problem, start = _WeightProblem(self, q), self.signs * self.weights
            weights = self.signs * minimise_in_basis(self._basis, self._line, problem, alpha, start)
            kept = np.flatnonzero((weights > 0) | (np.arange(len(weights)) < self.num_free))
            self._basis.keep(kept)
            self.sets, self.weights = [self.sets[index] for index in kept], weights[kept]
            self.signs, self.perimeters = self.signs[kept], self.perimeters[kept]
        return self._evaluate()


class _WeightProblem:
    """The `Subproblem` of an `AtomStep`. Its unknowns are the atoms' weights times their signs."""

    def __init__(self, step: AtomStep, q: Floats) -> None:
        self._step, labels = step, step.components.labels
        self.gradient = np.array([-q[members].sum() for members in step.sets])
        self._sizes = np.array([np.count_nonzero(members) for members in step.sets], dtype=float)
        self._components = np.array([labels[members.argmax()] for members in step.sets])
        self._rounding = 1e-11 * sum_by(labels, np.abs(q), step.components.count)[self._components]

    def penalty(self, values: Floats) -> float:
        return float(self._step.perimeters @ np.abs(values))

    def minimise(self, hessian: Floats, gradient: Floats, origin: Floats) -> Floats:
        step, components, signs = self._step, self._components, self._step.signs
        # A constant that the misfit cannot see is held in place, or rounding would move it.
        diagonal = hessian.diagonal()
        largest = diagonal[best_by(diagonal, components, step.components.count)][components]
        unseen = (diagonal <= 1e-20 * largest) | (np.bincount(components)[components] == 1)
        unseen &= (np.abs(gradient) <= self._rounding) & (np.arange(len(signs)) < step.num_free)
        hessian = hessian + np.diag(np.where(unseen, largest, 0.0))
        hessian = regularised(hessian, self._sizes, components) * np.outer(signs, signs)
        gradient = signs * np.where(unseen, 0.0, gradient) + step.perimeters
        return signs * minimise_weights(hessian, gradient, signs * origin, step.num_free)


class DinkelbachStep(AtomStep):
    """Algorithm 3 of Cristinelli, Iglesias and Walter: insert the set with the best ratio."""

    def _search(self, iterate: Iterate) -> tuple[Moves, Certificate]:
        certificate, best = iterate.problem.best_set(iterate.run.engine, 1 + iterate.slack)
        nothing = np.zeros(len(iterate.values), dtype=np.bool_)
        return Moves.of(nothing if best is None else best), certificate

    def _atoms(self, inside: Mask) -> tuple[Ints, Floats]:
        return np.where(inside, 0, -1), np.ones(1) if inside.any() else np.empty(0)


class OneCutStep(AtomStep):
    """Make one cut; insert each component of its set, and the complement of each other piece."""

    def _atoms(self, inside: Mask) -> tuple[Ints, Floats]:
        pieces, count = self.feasible.graph.pieces(inside)
        raised = one_by(pieces, inside, count)
        components = one_by(pieces, self.components.labels, count)
        # A single piece outside adds nothing: its complement is the sum of the pieces inside.
        several = np.bincount(components[~raised], minlength=self.components.count) > 1
        chosen = raised | several[components]
        labels = np.where(chosen, np.cumsum(chosen) - 1, -1)[pieces]
        return labels, np.where(raised, 1.0, -1.0)[chosen]
