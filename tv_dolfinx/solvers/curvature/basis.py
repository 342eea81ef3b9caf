"""The states of a basis of controls, for an affine or a linearised map.

The state of any combination then costs no solve.
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import Floats, Ints, Mask, best_by
from ...core.linearisation import Indicators, Linearisation
from ...parallel.sharing import total
from ...parallel.team import Member, collective
from ...subproblems.active_set import summation
from ..model import BlockOperator
from ..workspace import Point, Workspace
from .state_store import StateStore


class Basis(Member):
    """Indicator functions of sets of cells, with their states. Building it is collective.

    Coefficients refer to the sets in the order in which they were added.
    """

    def __init__(self, work: Workspace) -> None:
        super().__init__(work.team)
        self.work = work
        self._states, self._gram = StateStore(), np.empty((0, 0))
        self._base: Floats | None = None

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
        self._states, self._gram = StateStore(), np.empty((0, 0))

    @collective()
    def cheaper_if_inexact(self, rtol: float) -> bool:
        """Whether `extend` takes less time with this tolerance than with none."""
        return self.origin.cheaper_if_inexact(rtol)

    @collective(cells=np.float64)
    def shift(self, control: Floats) -> None:
        """Let all combinations start from this control, instead of zero."""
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
        with self.work.phase("gram"):
            self._states.append(states)
            hessian = self._fixed_hessian()
            if hessian is not None:
                columns = total(self.comm, self._states.products(hessian(states)))
                if self.comm.rank == 0:
                    self._gram = np.block([[self._gram, columns[:-count]], [columns.T]])

    def _fixed_hessian(self) -> BlockOperator | None:
        """The misfit's Hessian, if it is the same for all combinations. Then `gram` is kept."""
        misfit = self.work.model.misfit
        return misfit.hessian(self.origin.states[0]) if misfit.quadratic else None

    def divide(self, pieces: Ints, parents: Ints, rtol: float) -> tuple[Ints, Ints]:
        """Replace the sets by pieces of them.

        Args:
            pieces: The piece of each node. Nodes in no set have the label one past the last.
            parents: The set that holds each piece.
            rtol: As for `extend`.

        Returns:
            The first two arguments, with the pieces numbered as the basis has them.
        """
        count, size = len(self._states), len(parents)
        # The largest piece of a set keeps its label. By linearity its state is the set's less
        # those of the other pieces, which saves a solve.
        largest = best_by(np.bincount(pieces)[:size], parents, count)
        order = np.concatenate([largest, np.setdiff1d(np.arange(size), largest)])
        labels = np.append(np.argsort(order), size).astype(np.int32).take(pieces)
        parents = parents[order]
        self.extend(labels - count, size - count, rtol)
        self._recombine(parents[count:], np.arange(count, size), -1, np.arange(size))
        return labels, parents

    def join(self, groups: Ints, sizes: Floats | Ints) -> None:
        """Replace the sets, which have these sizes, by one for each of their groups."""
        largest = best_by(sizes, groups, int(groups.max()) + 1)
        others = np.setdiff1d(np.arange(len(groups)), largest)
        self._recombine(largest[groups[others]], others, +1, largest)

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
            if len(coefficients):
                state = state + self._states.combine(coefficients)
        return Point(self.work, self.origin, state)

    def gram(self) -> Floats:
        """The Hessian by the coefficients, on the root. It needs a `_fixed_hessian`."""
        return (self._gram + self._gram.T) / 2

    @collective()
    def derivatives(self, point: Point) -> tuple[Floats, Floats]:
        """The gradient and the Hessian of any misfit by the coefficients."""
        load = point.load
        with self.work.phase("gram"):
            gram = self._states.gram(self.work, point.hessian)
            return total(self.comm, self._states.products(load)), gram

    @collective()
    def curvature_of_each_term(self) -> Floats:
        """The second derivatives of the terms of a quadratic misfit, summed over some directions.

        One random direction would not do, since a term of low rank may happen not to see it.
        """
        misfit, states = self.work.model.misfit, self.origin.states[0]
        combinations = np.random.default_rng(0).normal(size=(4, len(self._states)))
        curvatures = [misfit.curvatures(states, self._states.combine(c)) for c in combinations]
        return np.asarray(total(self.comm, np.sum(curvatures, axis=0)))

    @collective()
    def gram_of_terms(self, chosen: Mask) -> Floats:
        """As `gram`, for some of those terms."""
        misfit, numbers = self.work.model.misfit, np.flatnonzero(chosen)
        hessian = misfit.hessian_of_terms(self.origin.states[0], numbers)
        with self.work.phase("gram"):
            return self._states.gram(self.work, hessian)
