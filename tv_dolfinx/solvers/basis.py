"""The states of a basis of controls, for an affine map. Any combination then costs no solve."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Floats, Ints, Mask
from ..core.linearisation import Indicators, Linearisation, batches
from ..optimality.active_set import summation
from ..parallel.sharing import total
from ..parallel.team import Member, collective
from .protocols import BlockOperator
from .workspace import Point, Workspace


class StateStore:
    """This rank's part of a growing list of states, in one array, for products without copies."""

    def __init__(self) -> None:
        self._storage = np.empty((0, 0))
        self._rows: Ints = np.empty(0, dtype=np.int64)

    def __len__(self) -> int:
        return len(self._rows)

    def append(self, block: Floats) -> None:
        first, last = len(self), len(self) + len(block)
        if last > len(self._storage):
            # Resizing in place remaps pages, so the states are never held twice. No view of the
            # storage outlives a method.
            self._storage.resize((last, block.shape[1]), refcheck=False)
        self._storage[first:last] = block
        self._rows = np.concatenate([self._rows, np.arange(first, last)])

    def transfer(self, targets: Ints, sources: Ints, sign: int) -> None:
        """Add each source to its target, or subtract it."""
        operation = np.add if sign > 0 else np.subtract
        for target, source in zip(self._rows[targets], self._rows[sources], strict=True):
            operation(self._storage[target], self._storage[source], out=self._storage[target])

    def select(self, indices: Ints) -> None:
        """Keep these states, in this order."""
        rows = self._rows[indices]
        holes = np.setdiff1d(np.arange(len(rows)), rows)
        for index, hole in zip(np.flatnonzero(rows >= len(rows)), holes, strict=True):
            self._storage[hole] = self._storage[rows[index]]
            rows[index] = hole
        self._rows = rows

    def combine(self, coefficients: Floats) -> Floats:
        by_row = np.empty(len(self))
        by_row[self._rows] = coefficients
        return by_row @ self._storage[: len(self)]

    def products(self, block: Floats) -> Floats:
        """The dot products of each state (rows) with each row of ``block`` (columns)."""
        products: Floats = self._storage[: len(self)] @ block.T
        return products[self._rows]

    def gram(self, work: Workspace, hessian: BlockOperator) -> Floats:
        """The products of the states in a Hessian. Every rank calls it."""
        parts = batches(len(self), work.batch_size)
        images = (hessian(self._storage[self._rows[rows]]) for rows in parts)
        gram = total(work.comm, np.hstack([self.products(block) for block in images]))
        return np.asarray((gram + gram.T) / 2)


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
        misfit = self.work.model.misfit
        with self.work.phase("pde"):
            (states,) = self.origin.apply(Indicators(labels, count), rtol)
        with self.work.phase("gram"):
            self._states.append(states)
            if misfit.quadratic:
                images = misfit.hessian(self.origin.states[0])(states)
                columns = total(self.comm, self._states.products(images))
                if self.comm.rank == 0:
                    self._gram = np.block([[self._gram, columns[:-count]], [columns.T]])

    def subtract(self, parts: Ints, wholes: Ints) -> None:
        """Take each of the ``parts`` out of the set that contains it. Its state is subtracted."""
        self._recombine(wholes, parts, -1, np.arange(len(self._states)))

    def merge(self, kept: Ints, others: Ints, targets: Ints) -> None:
        """Join each of the ``others`` to its target, and keep only these sets, in this order."""
        self._recombine(targets, others, +1, kept)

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
        """The point of a combination whose ``values`` at the nodes are given too."""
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
        """The Hessian of a quadratic misfit by the coefficients."""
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
