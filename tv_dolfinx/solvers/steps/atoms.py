"""The two conditional gradient methods, whose iterates are sums of weighted sets."""

from __future__ import annotations

from abc import abstractmethod
from itertools import pairwise

import numpy as np

from ...core.arrays import Floats, Ints, Mask, best_by, one_by, sum_by
from ...graph.weighted import Graph
from ...optimality.certificate import Certificate, Moves
from ...optimality.feasible_set import FeasibleSet, Partition
from ...subproblems.active_set import regularised
from ...subproblems.hessians import DenseHessian
from ...subproblems.normal_map import minimise_weights
from ...subproblems.quadratic import Minimum, QuadraticModel
from ..curvature.basis import Basis
from ..iterate import Iterate, Run, Update
from ..model import Model
from ..workspace import Point, Workspace
from .acceptance import LineSearch, minimise_in_basis
from .step import Step


class AtomStep(Step):
    """Fully corrective conditional gradients.

    The iterate is a free constant on each component that has no ground, plus atoms with
    non-negative weights. An atom is plus or minus the indicator of a set. The basis consists of
    those indicators, constants first.
    """

    max_start_regions = 100

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        self._basis, self._last = Basis(work), np.empty(0)
        self._graph: Graph | None = None  # The one on which the perimeters were measured.

    @classmethod
    def objection(cls, model: Model) -> str:
        if not model.declared_affine:
            return "a nonlinear forward map: its atoms need a state that is affine in the control"
        if model.is_constrained or model.is_discrete:
            return "constraints or values"
        return "bounds" if model.feasible.bounded else ""

    def start(self, run: Run, start: Minimum) -> Update:
        self._line = LineSearch()
        if self._graph is not self.feasible.graph or not np.array_equal(start.values, self._last):
            self._decompose(start.values)
        return self._minimise(run, run.supplies(self._evaluate().tangent))

    def cut_regions(self, regions: Partition) -> Partition:
        return self.components

    def merit(self, iterate: Iterate) -> float:
        """J with the atoms' weighted perimeters in place of TV, which they overestimate."""
        return iterate.point.misfit + iterate.run.alpha * float(self.perimeters @ self.weights)

    def cut(self, iterate: Iterate) -> tuple[Moves, Certificate]:
        iterate.problem.pairing = float(iterate.problem.supply @ iterate.values)
        return self._search(iterate)

    def advance(self, iterate: Iterate, cut: Moves) -> Update:
        self._insert(*self._atoms(cut.inside))
        return self._minimise(iterate.run, iterate.q)

    def _search(self, iterate: Iterate) -> tuple[Moves, Certificate]:
        return super().cut(iterate)

    @abstractmethod
    def _atoms(self, inside: Mask) -> tuple[Ints, Floats]:
        """Disjoint sets to add, as a label for each node (negative for none), and their signs."""

    def _decompose(self, values: Floats) -> None:
        """Start a new basis, with an atom for each level set of a function."""
        self._basis.clear()
        self._graph = self.feasible.graph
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

    def _minimise(self, run: Run, q: Floats) -> Update:
        """Minimise over all weights, and prune the atoms whose weight is zero."""
        if self.sets:
            with self.minimising(run):
                model = self._weight_model(q)
                _, found = minimise_in_basis(self._basis, self._line, model, run.alpha, self._solve)
            weights = self.signs * found.values[:-1]
            kept = np.flatnonzero((weights > 0) | (np.arange(len(weights)) < self.num_free))
            self._basis.keep(kept)
            self.sets, self.weights = [self.sets[index] for index in kept], weights[kept]
            self.signs, self.perimeters = self.signs[kept], self.perimeters[kept]
        return Update(self._evaluate(), np.empty(0))

    def _weight_model(self, q: Floats) -> QuadraticModel:
        """The model by the weights times their signs. Each atom is joined to a ground alone."""
        count, labels = len(self.sets), self.components.labels
        star = Graph(count + 1, np.arange(count), np.full(count, count), self.perimeters)
        totals = sum_by(labels, np.abs(q), self.components.count)
        by_atom = [(-q[own].sum(), own.sum(), totals[labels[own.argmax()]]) for own in self.sets]
        gradient, sizes, magnitudes = np.transpose([*by_atom, (0.0, 0.0, 0.0)])
        origin, feasible = (
            np.append(self.signs * self.weights, 0.0),
            FeasibleSet(star, ground=count),
        )
        return QuadraticModel(feasible, origin, gradient, None, 0 * origin, sizes, magnitudes)

    def _solve(self, model: QuadraticModel) -> Minimum:
        """Minimise that model by the paper's semismooth Newton method."""
        assert isinstance(model.hessian, DenseHessian)
        hessian, gradient, signs = model.hessian.soft, model.gradient[:-1], self.signs
        components = self.components.labels[[members.argmax() for members in self.sets]]
        # A constant that the misfit cannot see is held in place, or rounding would move it.
        diagonal = hessian.diagonal()
        largest = diagonal[best_by(diagonal, components, self.components.count)][components]
        unseen = (diagonal <= 1e-20 * largest) | (np.bincount(components)[components] == 1)
        unseen &= np.abs(gradient) <= 1e-11 * model.magnitudes[:-1]
        unseen &= np.arange(len(signs)) < self.num_free
        hessian = hessian + np.diag(np.where(unseen, largest, 0.0))
        hessian = regularised(hessian, model.sizes[:-1], components) * np.outer(signs, signs)
        gradient = signs * np.where(unseen, 0.0, gradient) + self.perimeters
        weights = minimise_weights(hessian, gradient, signs * model.origin[:-1], self.num_free)
        return Minimum(np.append(signs * weights, 0.0), np.empty(0))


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
