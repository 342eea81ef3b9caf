"""The adjoint solutions of single sensors.

Once each sensor has one, the change of its reading for any change of the control is a dot product,
and needs no solve. So they are solved for as soon as the directions that were asked for have cost
as many solves as they will.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.linearisation import Directions, Linearisation
from ..linalg.matrix import Matrix
from ..parallel.machine import memory_limit
from ..parallel.sharing import Layout, anywhere, total
from .equation import control_loads
from .stationary import StationaryLinearisation

#: A block for each pair of a group's number and one of its columns.
Samples = dict[tuple[int, int], Floats]


class Group(NamedTuple):
    """Observations with equal sensors.

    Attributes:
        sensors: One in each row; None if the outputs are observed whole.
        members: The numbers of the observations.
        columns: The columns of `Linearisation.mixing` that their outputs need.
        mixing: Its coefficients, with a row for each member and a column for each of those.
    """

    sensors: Any
    members: list[int]
    columns: Ints
    mixing: Floats


class SensorAdjoints(ABC):
    """Those of one derivative. Building it is collective, as are the methods, but solves nothing.

    Attributes:
        count: How many there are.
        demand: The solves that all directions so far would have cost without them.
        expected: The demand on the last linearisation, which this one will probably meet too.
    """

    def __init__(
        self, comm: MPI.Comm, groups: Sequence[Group], rows: int, length: int, solves: int
    ) -> None:
        """``rows`` adjoints of that ``length`` take the place of ``solves`` for each direction."""
        self._comm, self._groups, self.solves_per_direction = comm, groups, solves
        self.count, length = total(comm, [rows, length])
        self._fits = not anywhere(comm, 64 * self.count * length > memory_limit())
        self.demand = self.expected = 0

    def pay(self, directions: int = 0) -> bool:
        """Whether they are worth their solves, after so many more directions. Not collective."""
        demand = self.demand + directions * self.solves_per_direction
        return bool(self._fits and self.count < max(demand, self.expected))

    @abstractmethod
    def sample(self, directions: Directions) -> Samples:
        """What this rank's sensors see of K times the directions."""

    def _unit_loads(self, sensors: Matrix) -> Iterator[Floats]:
        """The load that each sensor puts on the state, in the order of the ranks."""
        layout = Layout(self._comm, sensors.num_rows)
        mine = layout.starts[self._comm.rank] + np.arange(sensors.num_rows)
        for row in range(layout.size):
            yield sensors.transposed_dot(np.where(mine == row, 1.0, 0.0))

    def _summed(self, shares: Samples) -> Samples:
        """Sum the ranks' shares of all readings, and keep those of this rank's sensors."""
        samples = {}
        for number, group in enumerate(self._groups):
            first = Layout(self._comm, group.sensors.num_rows).starts[self._comm.rank]
            summed = total(self._comm, [shares[number, column] for column in group.columns])
            own = summed[..., first : first + group.sensors.num_rows]
            samples.update({(number, c): b for c, b in zip(group.columns, own, strict=True)})
        return samples


class JacobianRows(SensorAdjoints):
    """For any map: the transpose of K, applied to each sensor of each output."""

    def __init__(self, comm: MPI.Comm, groups: Sequence[Group], whole: Linearisation) -> None:
        rows = sum(group.sensors.num_rows * len(group.columns) for group in groups)
        super().__init__(comm, groups, rows, len(whole.control), 1)
        self._whole = whole

    def sample(self, directions: Directions) -> Samples:
        matrix = directions.matrix()
        return self._summed({key: matrix @ columns for key, columns in self._transposed.items()})

    @cached_property
    def _transposed(self) -> Samples:
        zeros, found = [np.zeros_like(state) for state in self._whole.states], {}
        for number, group in enumerate(self._groups):
            for column in group.columns:
                rows = [
                    self._whole.adjoint([*zeros[:column], load, *zeros[column + 1 :]]).gradient
                    for load in self._unit_loads(group.sensors)
                ]
                shape = len(rows), len(self._whole.control)
                found[number, column] = np.reshape(rows, shape).T.copy()
        return found


class SensorCostates(SensorAdjoints):
    """For stationary experiments: one transposed solve for each sensor serves them all."""

    def __init__(
        self, comm: MPI.Comm, groups: Sequence[Group], whole: StationaryLinearisation
    ) -> None:
        self._tangents, self._length = whole.tangents, len(whole.states[0])
        rows = sum(group.sensors.num_rows for group in groups)
        super().__init__(comm, groups, rows, self._length, len(whole.tangents))

    def sample(self, directions: Directions) -> Samples:
        shares = {}
        for column, tangent in enumerate(self._tangents):
            loads = control_loads(tangent.by_control, directions)
            for number, group in enumerate(self._groups):
                if column in group.columns:
                    shares[number, column] = loads @ self._costates[number].T
        return self._summed(shares)

    def costates(self, loads: Sequence[Sequence[Floats]]) -> Floats:
        """The costate of each column, given each group's loads on its sensors for its columns."""
        sums = np.zeros((len(self._tangents), self._length))
        for group, own, costates in zip(self._groups, loads, self._costates, strict=True):
            sums[group.columns] += np.hstack(self._comm.allgather(np.array(own))) @ costates
        return sums

    @cached_property
    def _costates(self) -> list[Floats]:
        blocks = (list(self._unit_loads(group.sensors)) for group in self._groups)
        solve = self._tangents[0].solve
        return [solve(np.reshape(b, (len(b), self._length)), transposed=True) for b in blocks]
