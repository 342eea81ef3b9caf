"""Solving for what a misfit observes of forward maps, with as few solves as that allows.

Where only samples of a state are observed, each of them has an adjoint. Once those are known, the
response to any region is a product, so they are solved for once the regions have cost as much.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, cast, runtime_checkable

import numpy as np
import scipy.sparse

from ..errors import SolverError
from ..graph.arrays import Floats, Ints
from ..handles import Function
from ..linalg.matrix import Matrix
from ..parallel.machine import memory_limit
from ..parallel.sharing import Layout, anywhere, total
from .contract import StateMap


class Slot(NamedTuple):
    """An output of a map, seen whole or only through the rows of a ``probe``."""

    forward: StateMap
    output: int
    probe: Matrix | None

    def seen(self, states: Floats) -> Floats:
        """What is observed of a state, or of each in a block. Collective."""
        return states if self.probe is None else self.probe.dot(states)

    def spread(self, load: Floats) -> Floats:
        """The transpose of `seen`, for one vector. Collective."""
        return load if self.probe is None else self.probe.transposed_dot(load)


class Batch(ABC):
    """The slots of maps that are solved together, for one revision of their data.

    Lists have an entry for each slot, and arrays hold this rank's entries. All methods are
    collective. If the maps are not affine, K is their derivative at the last accepted control.

    Attributes:
        convex: Whether the maps are known to be affine in the control. The proof relies on this,
            so it has no default.
    """

    convex: bool

    def __init__(self, slots: Sequence[Slot]) -> None:
        self.slots, self.first = list(slots), slots[0].forward
        self.comm = self.first.comm
        self._spent = 0

    @abstractmethod
    def states(self, control: Floats | None) -> list[Floats]:
        """What is observed of ``K u + y0``; None is the zero control."""

    @abstractmethod
    def tangent(self, direction: Floats) -> list[Floats]:
        """What is observed of K times a direction."""

    @abstractmethod
    def responses(self, labels: Ints, count: int) -> list[Floats]:
        """What is observed of K times the indicators of the labels, as a block."""

    @abstractmethod
    def adjoint(self, loads: list[Floats]) -> Floats:
        """The transpose of K, applied to a load on each slot."""

    @abstractmethod
    def rounding(self, states: list[Floats]) -> float:
        """This rank's share of what inexact equations do to the last adjoint's loads' work."""

    @abstractmethod
    def outputs(self, control: Floats) -> Iterator[tuple[Function, Floats]]:
        """Every output of the maps with its whole, true state."""

    def attempt(self, control: Floats) -> list[Floats]:
        """What is observed of the true state. Raises `SolverError` if there is none."""
        return self.states(control)

    def accept(self) -> None:
        """Linearise at the last attempt."""
        return

    def keep_costate(self) -> None:
        """Make the last adjoint's loads those that `second_order` refers to."""
        return

    def verify(self) -> None:
        """Refuse a derivative that cannot be trusted, at the last accepted control."""
        return

    def second_order(
        self, labels: Ints, count: int, dear: bool
    ) -> tuple[list[Floats], Floats | None]:
        """`responses`, and this rank's share of the curvature that they leave out, if it is known.

        That is the second derivative of the kept loads times the states.
        """
        parts = [self.responses(labels - first, size) for first, size in blocks(count, 32)]
        responses = [np.concatenate(slot) for slot in zip(*parts, strict=True)]
        return responses, np.zeros((count, count)) if self.convex else None

    def _adjoints_pay(self, probes: Sequence[Matrix | None], solves: int, length: int) -> bool:
        """Whether to solve for an adjoint of that length for each row, instead of ``solves``."""
        self._spent += solves
        if any(probe is None for probe in probes):
            return False
        rows, length = total(self.comm, [sum(p.num_rows for p in probes if p is not None), length])
        fits = not anywhere(self.comm, 64 * rows * length > memory_limit())
        return bool(rows < self._spent and fits)

    def _unit_loads(self, probe: Matrix) -> Iterator[Floats]:
        """The load that each row of a probe puts on the state, in the order of the ranks."""
        layout = Layout(self.comm, probe.num_rows)
        mine = layout.starts[self.comm.rank] + np.arange(probe.num_rows)
        for row in range(layout.size):
            yield probe.transposed_dot(1.0 * (mine == row))

    def _own_rows(self, probe: Matrix, shares: Floats) -> Floats:
        """Sum the ranks' shares of all samples, and keep those of this rank's rows."""
        start = Layout(self.comm, probe.num_rows).starts[self.comm.rank]
        return np.asarray(total(self.comm, shares)[..., start : start + probe.num_rows])


class Single(Batch):
    """One map, of any kind."""

    def __init__(self, slots: Sequence[Slot]) -> None:
        super().__init__(slots)
        self.convex = self.first.affine
        self._which = sorted({slot.output for slot in slots})
        self._adjoints: list[Floats] | None = None
        self._last: list[Floats] = []

    def states(self, control: Floats | None) -> list[Floats]:
        self._last = self.first.states(control, self._which)
        return self._seen(self._last)

    def tangent(self, direction: Floats) -> list[Floats]:
        return self._seen(self.first.tangents(direction, self._which))

    def responses(self, labels: Ints, count: int) -> list[Floats]:
        probes = [slot.probe for slot in self.slots]
        if self._adjoints is None and self._adjoints_pay(probes, count, len(labels)):
            self._adjoints = [self._solve_adjoints(slot, len(labels)) for slot in self.slots]
        if self._adjoints is None:
            return self._seen(self.first.responses(labels, count, self._which))
        cells = np.flatnonzero((labels >= 0) & (labels < count))
        shape = count, len(labels)
        sums = scipy.sparse.csr_matrix((np.ones(len(cells)), (labels[cells], cells)), shape=shape)
        return [
            self._own_rows(cast(Matrix, probe), sums @ adjoints)
            for probe, adjoints in zip(probes, self._adjoints, strict=True)
        ]

    def adjoint(self, loads: list[Floats]) -> Floats:
        sums: dict[int, Floats] = {}
        for slot, load in zip(self.slots, loads, strict=True):
            spread = slot.spread(load)
            sums[slot.output] = sums[slot.output] + spread if slot.output in sums else spread
        return self.first.adjoint([sums[output] for output in self._which], self._which)

    def rounding(self, states: list[Floats]) -> float:
        whole = [y for slot, y in zip(self.slots, states, strict=True) if slot.probe is None]
        return self.first.rounding(whole or self._last)

    def outputs(self, control: Floats) -> Iterator[tuple[Function, Floats]]:
        states = self.first.states(control, self.first.everything)
        self._last = [states[output] for output in self._which]
        return zip(self.first.outputs, states, strict=True)

    def _seen(self, states: list[Floats]) -> list[Floats]:
        return [slot.seen(states[self._which.index(slot.output)]) for slot in self.slots]

    def _solve_adjoints(self, slot: Slot, cells: int) -> Floats:
        assert slot.probe is not None
        rows = [self.first.adjoint([load], [slot.output]) for load in self._unit_loads(slot.probe)]
        return np.reshape(rows, (len(rows), cells)).T.copy()


@runtime_checkable
class Joint(Protocol):
    """A map that brings its own kind of batch, for all the maps of one ``family``."""

    @property
    def family(self) -> object: ...

    def batch(self, slots: Sequence[Slot]) -> Batch: ...


def blocks(count: int, most: int) -> Iterator[tuple[int, int]]:
    """The first index and the size of each block in which ``count`` states are handled."""
    return ((first, min(most, count - first)) for first in range(0, count, most))


def failed_start(error: SolverError) -> SolverError:
    """What to tell a user whose control has no state."""
    return type(error)(
        f"The state equation cannot be solved for the control that it starts from. {error} Put a "
        "better start into the control and the state, and keep coefficients positive by bounds: "
        "the start is the values in the control, moved within the bounds."
    )
