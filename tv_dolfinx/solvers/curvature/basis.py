"""The states of a basis of controls, for an affine or a linearised map.

The state of any combination then costs no solve.
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats, Ints, Mask, best_by, one_by
from ...core.map import Indicators, Linearisation
from ...graph.weighted import Graph
from ...parallel.sharing import anywhere, total
from ...parallel.team import Member, collective
from ...subproblems.active_set import summation
from ...subproblems.hessians import MAX_STIFF_RANK, STIFF, DenseHessian, Hessian, stiff_terms
from ..model import BlockOperator
from ..workspace import Point, Workspace
from .state_store import StateStore


class Basis(Member):
    """Indicator functions of sets of cells, with their states. Building it is collective.

    Coefficients refer to the sets in the order in which they were added. Further ones are ignored.
    """

    def __init__(self, work: Workspace) -> None:
        super().__init__(work.team)
        self.work = work
        self._states, self._gram = StateStore(), np.empty((0, 0))
        self._base: Floats | None = None
        self._labels: Ints | None = None  # On the root: those of the last `cover`.

    @property
    def origin(self) -> Linearisation:
        assert self.work.origin is not None
        return self.work.origin

    @property
    def room(self) -> float:
        """About how many states it can hold, with their dense matrices."""
        return min(self.work.room_for(self.origin.states[0]), self.work.dense_room)

    @collective()
    def clear(self) -> None:
        """Remove all sets. A `shift` stays."""
        self._states, self._gram, self._labels = StateStore(), np.empty((0, 0)), None

    @collective()
    def cheaper_if_inexact(self, rtol: float) -> bool:
        """Whether `extend` takes less time with this tolerance than with none."""
        return self.origin.cheaper_if_inexact(rtol)

    @collective(cells=np.float64)
    def shift(self, control: Floats) -> None:
        """Let all combinations start from this control, instead of zero."""
        self._base = None
        if anywhere(self.comm, control.any()):
            with self.work.phase("pde"):
                self._base = self.work.model.forward.linearise(control).states[0]

    def extend(self, labels: Ints, count: int, rtol: float = 0.0) -> None:
        """Add the sets of the labels in ``range(count)``, with states of that relative error."""
        for sets in Indicators(labels, count).batches(self.work.batch_size):
            self._extend(sets.labels, sets.count, rtol)

    @collective(cells=np.int32)
    def _extend(self, labels: Ints, count: int, rtol: float) -> None:
        with self.work.phase("pde"):
            (states,) = self.origin.apply(Indicators(labels, count), rtol)
        self._append(states)

    def _append(self, states: Floats) -> None:
        count = len(states)
        with self.work.phase("gram"):
            self._states.append(states)
            hessian = self._fixed_hessian()
            if hessian is not None:
                columns = total(self.comm, self._states.products(hessian(states)))
                if self.comm.rank == 0:
                    self._gram = np.block([[self._gram, columns[:-count]], [columns.T]])

    def _fixed_hessian(self) -> BlockOperator | None:
        """The misfit's Hessian, if it is the same everywhere. That keeps the Gram matrix."""
        misfit = self.work.model.misfit
        return misfit.hessian(self.origin.states[0]) if misfit.quadratic else None

    def cover(self, labels: Ints, count: int, rtol: float = 0.0) -> None:
        """Replace the sets by those of the labels in ``range(count)``, with few solves."""
        old, size, labels = self._labels, len(self._states), np.minimum(labels, count)
        if old is None or not np.array_equal(old == size, labels == count):
            self.clear()
            self.extend(labels, count, rtol)
        elif not np.array_equal(old, labels):
            # Sets and labels that overlap form a group, whose state is the sum of its sets'.
            overlaps = Graph(size + count + 2, old, size + 1 + labels, np.empty(len(old)))
            groups = overlaps.components[0]
            of_sets, of_labels = groups[:size], groups[size + 1 : -1]
            largest, others = _largest(np.bincount(old)[:size], of_sets)
            self._recombine(largest[of_sets[others]], others, +1, largest)
            # By linearity, the state of the largest label is the group's less those of the others.
            largest, others = _largest(np.bincount(labels)[:count], of_labels)
            places = np.argsort(np.concatenate([largest, others])).astype(np.int32)
            self.extend(np.append(places - len(largest), -1).take(labels), len(others), rtol)
            self._recombine(of_labels[others], np.arange(len(largest), count), -1, places)
        self._labels = labels

    def keep(self, chosen: Ints) -> None:
        """Keep only these sets, in this order."""
        self._recombine(chosen[:0], chosen[:0], +1, chosen)

    @collective()
    def _recombine(self, targets: Ints, sources: Ints, sign: int, kept: Ints) -> None:
        with self.work.phase("gram"):
            size = len(self._states)
            self._states.transfer(targets, sources, sign)
            self._states.select(kept)
            if self._gram.size:
                moves = summation(targets, size) @ summation(sources, size).T
                change = (summation(np.arange(size), size) + sign * moves)[kept]
                self._gram = change @ (change @ self._gram).T

    def evaluate(self, coefficients: Floats, values: Floats) -> Point:
        """Evaluate a combination. ``values`` is its control at the nodes."""
        if self.work.model.hides_solutions:  # The proof needs their sizes, for their rounding.
            return self.work.evaluate(values)
        point = self.combine(coefficients)
        point.values = values
        return point

    @collective()
    def combine(self, coefficients: Floats) -> Point:
        """The state and the misfit of a combination, without a solve."""
        with self.work.phase("gram"):
            state = self.origin.states[0] if self._base is None else self._base
            if len(self._states):
                state = state + self.change_of_state(coefficients)
        return Point(self.work, self.origin, state)

    def change_of_state(self, coefficients: Floats) -> Floats:
        """This rank's part of what a combination adds to the state."""
        return self._states.combine(coefficients[: len(self._states)])

    @collective()
    def gradient(self, point: Point) -> Floats:
        """The gradient of the misfit by the coefficients."""
        load = point.load
        with self.work.phase("gram"):
            return np.asarray(total(self.comm, self._states.products(load)))

    def gradient_change(self, point: Point, step: Floats, rtol: float = 0.0) -> Floats:
        """What a step adds to the gradient of Gauss-Newton's model at a point. It takes one solve.

        Both are by node. The step must be constant on the sets of the last `cover`.
        """
        assert self._labels is not None
        count = len(self._states)
        return self._gradient_change(point, one_by(self._labels, step, count + 1)[:count], rtol)

    @collective()
    def _gradient_change(self, point: Point, coefficients: Floats, rtol: float) -> Floats:
        with self.work.phase("gram"):
            load = point.hessian(self._states.combine(coefficients)[None])[0]
        return point.pull_back(load, rtol)

    def hessian(self, point: Point, alpha: float) -> DenseHessian:
        """Gauss-Newton's Hessian by the coefficients, over alpha, with any stiff terms apart."""
        if split := self._split(point, STIFF):
            return DenseHessian(split[0] / alpha, split[1] / np.sqrt(alpha))
        gram = self._gram if len(self._gram) == len(self._states) else self.gram_at(point)
        return DenseHessian((gram + gram.T) / (2 * alpha))

    def _split(self, point: Point, contrast: float) -> tuple[Floats, Floats] | None:
        """The parts of a `DenseHessian`, if some terms of low rank are so much stiffer."""
        count = len(self._states)
        if self.work.model.misfit.num_terms < 2 or self._labels is None or not count:
            return None
        controls = one_by(self._labels, self.work.node_controls, count + 1)[:count]
        return self._soft_and_stiff(point, controls, contrast)

    @collective()
    def gram_at(self, point: Point) -> Floats:
        """The products of the states in the misfit's Hessian at a point."""
        with self.work.phase("gram"):
            return self._states.gram(self.work, point.hessian)

    @collective()
    def _soft_and_stiff(
        self, point: Point, controls: Ints, contrast: float
    ) -> tuple[Floats, Floats] | None:
        misfit, store = point.function, self._states
        terms = [misfit.hessian_of_terms(point.state, [k]) for k in range(misfit.num_terms)]

        def curvatures(coefficients: Floats) -> Floats:
            state = store.combine(coefficients)[None]
            return np.asarray(total(self.comm, [np.vdot(term(state), state) for term in terms]))

        def gram(chosen: Mask) -> Floats:
            hessian = misfit.hessian_of_terms(point.state, np.flatnonzero(chosen))
            return store.gram(self.work, hessian)

        with self.work.phase("gram"):
            stiff = stiff_terms(curvatures, controls, contrast)
            roots = _roots(gram(stiff)) if stiff.any() and not stiff.all() else None
            few = self.comm.bcast(roots is not None and len(roots) <= MAX_STIFF_RANK)
            return (gram(~stiff), roots) if few and roots is not None else None


class BasisHessian(Hessian):
    """The Hessian over alpha of a quadratic misfit, by node. Its solves stop at ``rtol``.

    `on` solves for the states that the basis lacks. `dot` is `Basis.gradient_change`.
    """

    def __init__(self, basis: Basis, point: Point, alpha: float, rtol: float) -> None:
        self._basis, self._point, self._alpha, self._rtol = basis, point, alpha, rtol
        self.size = len(point.values)

    def on(self, labels: Ints, count: int) -> DenseHessian:
        self._basis.cover(labels, count, self._rtol)
        return self._basis.hessian(self._point, self._alpha)

    def dot(self, step: Floats) -> Floats:
        return self._basis.gradient_change(self._point, step, self._rtol) / self._alpha


def _largest(sizes: Ints, groups: Ints) -> tuple[Ints, Ints]:
    """The largest member of each group, and all other members."""
    largest = best_by(sizes, groups, int(groups.max(initial=-1)) + 1)
    return largest, np.setdiff1d(np.arange(len(groups)), largest)


def _roots(gram: Floats) -> Floats:
    """The fewest rows whose ``rows.T @ rows`` is a semidefinite matrix, at its own scale."""
    scales = np.sqrt(np.abs(gram.diagonal()))
    inverse = np.divide(1.0, scales, out=np.zeros(len(scales)), where=scales > 0)
    eigenvalues, vectors = np.linalg.eigh(gram * np.outer(inverse, inverse))
    kept = eigenvalues > 1e-13 * eigenvalues[-1]
    return np.asarray((vectors[:, kept] * np.sqrt(eigenvalues[kept])).T * scales)
