"""What a misfit observes of a map's outputs: whole states, or the readings of sensors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..core.arrays import Floats
from ..core.map import Adjoint, Directions, Linearisation, Map, Regions, Vectors
from ..linalg.matrix import Matrix
from ..parallel.machine import memory_limit
from .equations.stationary import StationaryLinearisation
from .identity import IdentityLinearisation
from .sensor_adjoints import (
    DirectSensors,
    Group,
    JacobianRows,
    Samples,
    SensorAdjoints,
    SensorCostates,
)

_BATCH = 64  # So many whole states are held at a time.


class Observation(NamedTuple):
    """An output of a map, seen through ``sensors``, one in each row; or whole, if that is None."""

    output: int
    sensors: Matrix | None


class Observed(Map):
    """Wraps any map, and has an output for each observation of that one's outputs. Collective."""

    def __init__(self, comm: MPI.Comm, whole: Map, observations: Sequence[Observation]) -> None:
        self._comm, self._whole, self.observations = comm, whole, observations
        self.affine = whole.affine
        self._memory = comm.allreduce(memory_limit(), MPI.MIN)
        self._groups: list[Group] = []
        self._adjoints: SensorAdjoints | None = None

    def linearise(
        self, control: Floats, near: ObservedLinearisation | None = None
    ) -> ObservedLinearisation:
        whole = self._whole.linearise(control, None if near is None else near.whole)
        self._groups = self._groups or self._find_groups(whole)
        adjoints = self._adjoints or self._new_adjoints(whole)
        if self.affine:  # All its linearisations have one derivative.
            self._adjoints = adjoints
        elif adjoints is not None and near is not None and near.adjoints is not None:
            adjoints.expected = near.adjoints.demand
        return ObservedLinearisation(self, whole, self._groups, adjoints)

    def _find_groups(self, whole: Linearisation) -> list[Group]:
        mixing = np.eye(len(whole.states)) if whole.mixing is None else whole.mixing
        distinct = {id(o.sensors): o.sensors for o in self.observations if o.sensors is not None}
        by_id = {key: own.digest() if len(distinct) > 1 else b"" for key, own in distinct.items()}
        digests = [by_id.get(id(o.sensors)) for o in self.observations]
        alike: dict[object, list[int]] = {}
        for number, key in enumerate(zip(*self._comm.allgather(digests), strict=True)):
            alike.setdefault(key, []).append(number)
        groups = []
        for members in alike.values():
            rows = mixing[[self.observations[number].output for number in members]]
            columns = np.flatnonzero(rows.any(axis=0)) if rows.any() else np.arange(1)
            sensors = self.observations[members[0]].sensors
            groups.append(Group(sensors, members, columns, rows[:, columns]))
        return groups

    def _new_adjoints(self, whole: Linearisation) -> SensorAdjoints | None:
        if any(group.sensors is None for group in self._groups):
            return None
        if isinstance(whole, IdentityLinearisation):
            return DirectSensors(self._comm, self._groups, whole)
        if isinstance(whole, StationaryLinearisation):
            return SensorCostates(self._comm, self._groups, whole, self._memory)
        return JacobianRows(self._comm, self._groups, whole, self._memory)


class ObservedLinearisation(Linearisation):
    """The observations of the linearisation ``whole``. ``adjoints`` is None unless all sample."""

    def __init__(
        self, observed: Observed, whole: Linearisation, groups: list[Group],
        adjoints: SensorAdjoints | None,
    ) -> None:  # fmt: skip
        self.whole, self.adjoints, self._groups = whole, adjoints, groups
        self._observations, self._affine = observed.observations, observed.affine
        self.control = whole.control
        self.states = [whole.states[o.output] for o in self._observations]
        for sensors, members, *_ in groups:
            if sensors is not None:
                samples = sensors.dot(np.array([self.states[number] for number in members]))
                for number, own in zip(members, samples, strict=True):
                    self.states[number] = own

    def apply(self, directions: Directions, rtol: float = 0.0) -> list[Floats]:
        if isinstance(directions, Vectors):
            costates = self._sensor_costates()
            if costates is not None:
                return self._mixed(costates.sample(directions))
            return self._mixed(self._samples(self.whole.apply(directions, rtol)))
        self._note_demand(directions.count)
        parts = [self._apply_batch(batch, rtol) for batch in directions.batches(_BATCH)]
        return parts[0] if len(parts) == 1 else list(map(np.concatenate, zip(*parts, strict=True)))

    def adjoint(self, loads: Sequence[Floats]) -> Adjoint:
        costates = self._sensor_costates()
        if costates is not None:
            return costates.adjoint(self._by_group(loads))
        return self.whole.adjoint(self._by_column(loads))

    def inexact_gradient(self, loads: Sequence[Floats], rtol: float) -> Floats:
        costates = self._sensor_costates()
        if costates is not None:  # They leave nothing to solve for.
            return costates.gradient(self._by_group(loads))
        return self.whole.inexact_gradient(self._by_column(loads), rtol)

    def rounding(self, adjoint: Adjoint, states: Sequence[Floats]) -> float:
        wholes = list(self.whole.states)
        for (output, sensors), state in zip(self._observations, states, strict=True):
            if sensors is None:
                wholes[output] = state
        return self.whole.rounding(adjoint, wholes)

    def cheaper_if_inexact(self, rtol: float) -> bool:
        return self.whole.cheaper_if_inexact(rtol)

    def second_order_cost(self, count: int) -> float:
        if self._affine:
            return 0.0
        cost, adjoints = self.whole.second_order_cost(count), self.adjoints
        if adjoints is None or count * adjoints.solves_per_direction <= adjoints.count:
            return cost
        return cost + count / max(adjoints.count, 1) if adjoints.pay(count) else cost

    def second_order(
        self, adjoint: Adjoint, regions: Regions, rtol: float
    ) -> list[tuple[Floats, Floats | float]]:
        if self._affine:
            return [(block, 0.0) for block in self.apply(regions, rtol)]
        self._note_demand(regions.count)
        curvature = np.zeros((regions.count, regions.count))

        def blocks() -> Iterator[Floats]:
            for block, term in self.whole.second_order(adjoint, regions, rtol):
                curvature[:] += term
                yield block

        first, *others = self._mixed(self._samples(blocks()))
        return [(first, curvature), *((block, 0.0) for block in others)]

    def curvature(
        self, adjoint: Adjoint, regions: Regions, changes: Sequence[Floats]
    ) -> Floats | float:
        if self._affine:
            return 0.0
        (group,) = self._groups  # All whole states form one group.
        unmixed = _combine(np.linalg.pinv(group.mixing), changes)
        return self.whole.curvature(adjoint, regions, unmixed)

    def jacobian_pays(self, count: int, rows: int, memory: float) -> bool:
        return self.adjoints is not None and self.adjoints.jacobian_pays(count, rows, memory)

    def jacobian(self, weights: Any) -> Any:
        assert self.adjoints is not None
        return self.adjoints.jacobian(weights)

    def verify(self) -> None:
        self.whole.verify()

    def _by_group(self, loads: Sequence[Floats]) -> list[Floats]:
        """The loads of the observations, as each group's load for each of its columns."""
        return [g.mixing.T @ np.array([loads[k] for k in g.members]) for g in self._groups]

    def _by_column(self, loads: Sequence[Floats]) -> list[Floats]:
        """The loads of the observations, as loads for ``whole``."""
        by_column: dict[int, Floats] = {}
        for group in self._groups:
            own = _combine(group.mixing.T, [loads[k] for k in group.members])
            for column, load in zip(group.columns, own, strict=True):
                spread = load if group.sensors is None else group.sensors.transposed_dot(load)
                by_column[column] = by_column[column] + spread if column in by_column else spread
        return [by_column[column] for column in sorted(by_column)]

    def _note_demand(self, directions: int) -> None:
        if self.adjoints is not None:
            self.adjoints.demand += directions * self.adjoints.solves_per_direction

    def _sensor_costates(self) -> SensorCostates | None:
        """The sensors' adjoints, if they pay and can replace every other solve too."""
        adjoints = self.adjoints
        return adjoints if isinstance(adjoints, SensorCostates) and adjoints.pay() else None

    def _apply_batch(self, regions: Regions, rtol: float) -> list[Floats]:
        if self.adjoints is not None and self.adjoints.pay():
            return self._mixed(self.adjoints.sample(regions))
        return self._mixed(self._samples(self.whole.apply(regions, rtol)))

    def _samples(self, blocks: Iterable[Floats]) -> Samples:
        """What each group sees of the block of each of its columns."""
        return {
            (number, column): _sample(group.sensors, block)
            for column, block in enumerate(blocks)
            for number, group in enumerate(self._groups)
            if column in group.columns
        }

    def _mixed(self, samples: Samples) -> list[Floats]:
        """The block of each observation."""
        found: dict[int, Floats] = {}
        for number, group in enumerate(self._groups):
            blocks = [samples[number, column] for column in group.columns]
            found.update(zip(group.members, _combine(group.mixing, blocks), strict=True))
        return [found[number] for number in range(len(found))]


def _sample(sensors: Matrix | None, states: Floats) -> Floats:
    return states if sensors is None else sensors.dot(states)


def _combine(coefficients: Floats, arrays: Sequence[Floats]) -> list[Floats]:
    """A linear combination of the arrays for each row of coefficients; no copy if it picks one."""
    picks = coefficients.argmax(axis=1)
    if np.array_equal(coefficients, np.eye(len(arrays))[picks]):
        return [arrays[k] for k in picks]
    return list(np.tensordot(coefficients, np.asarray(arrays), 1))
