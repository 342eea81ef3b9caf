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
import scipy.sparse

from ..core.arrays import Floats, Ints
from ..core.map import Adjoint, Directions, Linearisation, batches
from ..linalg.matrix import Matrix, sparse_product
from ..parallel.sharing import Layout, concatenated, total
from .equations.equation import Products, control_gradient, control_loads
from .equations.stationary import StationaryLinearisation

#: With fewer experiments, a matrix for each is as cheap as the products of their fields.
MANY_EXPERIMENTS = 4
_BATCH_VALUES = 1_000_000  # The loads of sensors are made in blocks of about this size.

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
    """The adjoint states of the sensors, for one derivative of the forward map.

    The constructor solves nothing. It is collective, as are the methods.

    Attributes:
        count: How many there are.
        demand: The solves that all directions so far would have cost without them.
        expected: The demand that this linearisation will probably meet, such as the last one's.
    """

    def __init__(
        self, comm: MPI.Comm, groups: Sequence[Group], whole: Linearisation, memory: float,
        rows: int, length: int, solves: int,
    ) -> None:  # fmt: skip
        """``rows`` adjoints of that ``length`` take the place of ``solves`` for each direction."""
        self._comm, self._groups, self.solves_per_direction = comm, groups, solves
        self._whole, self._cells = whole, Layout(comm, len(whole.control))
        self.count, length = total(comm, [rows, length])
        self._fits = 64 * self.count * length <= memory
        self.demand = self.expected = 0

    def pay(self, directions: int = 0) -> bool:
        """Whether they are worth their solves, after so many more directions. Not collective."""
        demand = self.demand + directions * self.solves_per_direction
        return bool(self._fits and self.count < max(demand, self.expected))

    @abstractmethod
    def sample(self, directions: Directions) -> Samples:
        """What this rank's sensors see of K times the directions."""

    def jacobian_pays(self, count: int, rows: int, memory: float) -> bool:
        """See `Linearisation.jacobian_pays`."""
        fits = self._fits and 32 * rows * self._cells.size <= memory
        return bool(fits and self.count < count * self.solves_per_direction)

    def jacobian(self, weights: Any) -> Any:
        """See `Linearisation.jacobian`. The outputs are the observations."""
        self.demand = max(self.demand, self.count + 1)  # They have been solved for, so they pay.
        matrix = np.zeros((weights.shape[0], self._cells.local_size))
        for number, own in enumerate(self._mixed_weights(weights)):
            self._add_rows(matrix, number, own)
        if self._comm.size == 1:
            return matrix
        whole = self._cells.gather(matrix.T)
        return np.ascontiguousarray(whole.T) if self._comm.rank == 0 else None

    def _add_rows(self, matrix: Floats, number: int, weights: Any) -> None:
        """Add a group's share to the `jacobian`."""
        columns = self._groups[number].columns
        size = weights.shape[1] // len(columns)
        for place, column in enumerate(columns):
            own = weights[:, place * size : (place + 1) * size]
            rows = np.unique(own.indices)
            matrix[rows] += own.toarray()[rows] @ self._sensitivities(number, column).T

    def _sensitivities(self, number: int, column: int) -> Floats:
        """The gradients of a group's sensors for one column, with a row for each own cell."""
        raise NotImplementedError

    def _mixed_weights(self, weights: Any) -> Iterator[Any]:
        """For each group a CSC matrix: the weights of all ranks' sensors, column after column."""
        sizes = np.zeros(sum(len(group.members) for group in self._groups), dtype=np.int64)
        for group in self._groups:
            sizes[group.members] = group.sensors.num_rows
        starts = np.cumsum(sizes) - sizes
        for group in self._groups:
            sensors = Layout(self._comm, group.sensors.num_rows)
            own, (members, columns) = np.arange(sensors.local_size), np.nonzero(group.mixing)
            sources = starts[group.members][members, None] + own
            targets = sensors.size * columns[:, None] + sensors.starts[self._comm.rank] + own
            factors = np.repeat(group.mixing[members, columns], len(own))
            shape = weights.shape[1], sensors.size * len(group.columns)
            mixing = scipy.sparse.csc_matrix((factors, (sources.ravel(), targets.ravel())), shape)
            share = weights @ mixing
            first, *others = self._comm.allgather(share) if self._comm.size > 1 else [share]
            yield sum(others, first).tocsc()

    def _unit_loads(self, sensors: Matrix) -> Iterator[Floats]:
        """The load that each sensor puts on the state, in the order of the ranks."""
        layout = Layout(self._comm, sensors.num_rows)
        mine = layout.starts[self._comm.rank] + np.arange(sensors.num_rows)
        size = 1 + _BATCH_VALUES // max(sensors.columns.size, layout.size, 1)
        for rows in batches(layout.size, size):
            units = np.where(mine[:, None] == np.arange(rows.start, rows.stop), 1.0, 0.0)
            yield from np.ascontiguousarray(sensors.transposed_dot(units).T)

    def _summed(self, shares: Samples) -> Samples:
        """Sum the ranks' shares of all readings, and keep those of this rank's sensors."""
        samples = {}
        for number, group in enumerate(self._groups):
            first = Layout(self._comm, group.sensors.num_rows).starts[self._comm.rank]
            summed = total(self._comm, [shares[number, column] for column in group.columns])
            own = summed[..., first : first + group.sensors.num_rows]
            samples.update({(number, c): b for c, b in zip(group.columns, own, strict=True)})
        return samples


class DirectSensors(SensorAdjoints):
    """For sensors on the control itself, whose rows are their own adjoints."""

    def __init__(self, comm: MPI.Comm, groups: Sequence[Group], whole: Linearisation) -> None:
        super().__init__(comm, groups, whole, np.inf, 0, 0, 1)

    def sample(self, directions: Directions) -> Samples:
        return {(k, 0): directions.image(group.sensors) for k, group in enumerate(self._groups)}

    def jacobian_pays(self, count: int, rows: int, memory: float) -> bool:
        return True  # It is as sparse as the sensors.

    def jacobian(self, weights: Any) -> Any:
        terms = []
        for group, own in zip(self._groups, self._mixed_weights(weights), strict=True):
            rows = group.sensors.global_rows()
            if self._comm.size > 1:
                rows = scipy.sparse.vstack(self._comm.gather(rows) or [rows], "csr")
            terms += [sparse_product(own, rows)] if self._comm.rank == 0 else []
        return sum(terms[1:], terms[0]) if terms else None


class JacobianRows(SensorAdjoints):
    """For any map: the transpose of K, applied to each sensor of each output."""

    def __init__(
        self, comm: MPI.Comm, groups: Sequence[Group], whole: Linearisation, memory: float
    ) -> None:
        rows = sum(group.sensors.num_rows * len(group.columns) for group in groups)
        super().__init__(comm, groups, whole, memory, rows, len(whole.control), 1)

    def sample(self, directions: Directions) -> Samples:
        matrix = directions.matrix()
        return self._summed({key: matrix @ columns for key, columns in self._transposed.items()})

    def _sensitivities(self, number: int, column: int) -> Floats:
        return self._transposed[number, column]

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
        self, comm: MPI.Comm, groups: Sequence[Group], whole: StationaryLinearisation, memory: float
    ) -> None:
        self._stationary = whole
        self._tangents, self._length = whole.tangents, len(whole.states[0])
        rows = sum(group.sensors.num_rows for group in groups)
        super().__init__(comm, groups, whole, memory, rows, self._length, len(whole.tangents))
        self._memory = memory
        self.expected = 2 * len(whole.tangents)  # A proof takes a gradient and one direction.

    def sample(self, directions: Directions) -> Samples:
        shares: Samples = {}
        if self._products is not None:
            matrix = directions.matrix()
            for number, group in enumerate(self._groups):
                changes = self._products[number].along(matrix)
                shares |= {(number, c): changes[:, k] for k, c in enumerate(group.columns)}
            return self._summed(shares)
        for column, tangent in enumerate(self._tangents):
            loads = control_loads(tangent.by_control, directions)
            for number, group in enumerate(self._groups):
                if column in group.columns:
                    shares[number, column] = loads @ self._costates[number].T
        return self._summed(shares)

    def adjoint(self, loads: Sequence[Floats]) -> Adjoint:
        """The adjoint, given each group's loads on its sensors, with a row for each column."""
        sums = np.zeros((len(self._tangents), self._length))
        for group, own, costates in zip(self._groups, loads, self._costates, strict=True):
            sums[group.columns] += concatenated(self._comm, own) @ costates
        if self._products is None:
            return self._stationary.adjoint_of(sums)
        return Adjoint(self.gradient(loads), sums)

    def gradient(self, loads: Sequence[Floats]) -> Floats:
        """The gradient of `adjoint` alone."""
        if self._products is None:
            return self.adjoint(loads).gradient
        pairs = zip(self._products, loads, strict=True)
        return np.asarray(sum(each.gradient(concatenated(self._comm, own)) for each, own in pairs))

    def _add_rows(self, matrix: Floats, number: int, weights: Any) -> None:
        if self._products is None:
            super()._add_rows(matrix, number, weights)
        else:
            self._products[number].add_rows(matrix, weights)

    @cached_property
    def _products(self) -> list[Products] | None:
        """Each group's derivatives by the control, if its experiments' can be had together."""
        tangents, solutions = self._tangents, self._stationary.solutions
        # Each state and each sensor's adjoint is copied to the dofs of every cell.
        fits = 1024 * (self.count + len(tangents)) * self._cells.size <= self._memory
        if len(tangents) < MANY_EXPERIMENTS or not fits:
            return None
        if not all(tangent.has_products for tangent in tangents):
            return None
        groups = [(g.columns, own) for g, own in zip(self._groups, self._costates, strict=True)]
        return tangents[0].products(np.array([solution.state for solution in solutions]), groups)

    def _sensitivities(self, number: int, column: int) -> Floats:
        return control_gradient(self._tangents[column].by_control, self._costates[number].T)

    @cached_property
    def _costates(self) -> list[Floats]:
        blocks = (list(self._unit_loads(group.sensors)) for group in self._groups)
        solve = self._tangents[0].solve
        return [solve(np.reshape(b, (len(b), self._length)), transposed=True) for b in blocks]
