"""The user's forward maps as one, with all that the misfit observes laid end to end."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..core.arrays import Floats
from ..core.map import Adjoint, Directions, Linearisation, Map, Regions
from ..errors import InputError
from ..forms import blocks
from ..forms.backend import Backend
from ..handles import Function
from ..interface.facade import inside
from ..linalg.matrix import Matrix
from .observed import Observation, Observed, ObservedLinearisation
from .state_map import BuiltInMap, Output, StateMap
from .user import UserMap
from .user_nonlinear import UserNonlinearMap
from .user_protocols import ForwardMap, NonlinearForwardMap

#: One forward map, or a list of them.
Forwards: TypeAlias = ForwardMap | NonlinearForwardMap | Sequence[ForwardMap | NonlinearForwardMap]


class ObservedPart(NamedTuple):
    """A part of the misfit's state: an output, seen through ``sensors`` or else whole."""

    output: Output
    sensors: Matrix | None

    def size(self) -> int:
        """On this rank."""
        if self.sensors is None:
            return len(self.output.owner.backend.read(self.output.function))
        return self.sensors.num_rows


class _Family(NamedTuple):
    """Maps that are solved together: their observed outputs, and the numbers of their parts."""

    observed: Observed
    outputs: list[Output]
    numbers: list[int]


class Stack(Map):
    """A map with one output, for one revision of the user's data. Building it is collective.

    Attributes:
        slices: Where each part is in that output.
    """

    def __init__(self, parts: Sequence[ObservedPart]) -> None:
        self.parts, self.slices = parts, slices_of(parts)
        members: dict[int, list[int]] = {}
        for number, part in enumerate(parts):
            members.setdefault(id(part.output.owner.family), []).append(number)
        self.families = []
        for numbers in members.values():
            outputs = list(dict.fromkeys(parts[k].output for k in numbers))
            seen = [Observation(outputs.index(parts[k].output), parts[k].sensors) for k in numbers]
            owner = outputs[0].owner
            observed = Observed(owner.comm, owner.map_to(outputs), seen)
            self.families.append(_Family(observed, outputs, numbers))
        self.affine = all(family.observed.affine for family in self.families)

    def linearise(self, control: Floats, near: Stacked | None = None) -> Stacked:
        starts = itertools.repeat(None) if near is None else near.members
        pairs = zip(self.families, starts, strict=False)
        return Stacked(self, [family.observed.linearise(control, start) for family, start in pairs])

    def join(self, by_family: Iterable[Iterable[Floats]]) -> Floats:
        """Lay end to end a vector or a block for each part of each family."""
        found: dict[int, Floats] = {}
        for family, arrays in zip(self.families, by_family, strict=True):
            found.update(zip(family.numbers, arrays, strict=True))
        ordered = [found[number] for number in range(len(found))]
        return ordered[0] if len(ordered) == 1 else np.concatenate(ordered, axis=-1)

    def split(self, whole: NDArray[Any]) -> list[list[NDArray[Any]]]:
        """The inverse of `join`."""
        return [[whole[..., self.slices[k]] for k in family.numbers] for family in self.families]


class Stacked(Linearisation):
    """A linearisation of a `Stack`, from one of each family."""

    def __init__(self, stack: Stack, members: list[ObservedLinearisation]) -> None:
        self._stack, self.members, self.control = stack, members, members[0].control
        self.states = [stack.join(member.states for member in members)]

    def outputs(self, state: Floats) -> list[tuple[Function, Floats]]:
        """The observed outputs with their whole values, from ``state`` where that has them."""
        values: dict[Output, Floats] = {}
        for family, member in zip(self._stack.families, self.members, strict=True):
            values.update(zip(family.outputs, member.whole.states, strict=True))
        for part, where in zip(self._stack.parts, self._stack.slices, strict=True):
            if part.sensors is None:
                values[part.output] = state[where]
        return [(output.function, own) for output, own in values.items()]

    def apply(self, directions: Directions, rtol: float = 0.0) -> list[Floats]:
        return [self._stack.join(member.apply(directions, rtol) for member in self.members)]

    def adjoint(self, loads: Sequence[Floats]) -> Adjoint:
        pairs = zip(self.members, self._stack.split(*loads), strict=True)
        first, *others = adjoints = [member.adjoint(own) for member, own in pairs]
        return Adjoint(sum((other.gradient for other in others), first.gradient), adjoints)

    def inexact_gradient(self, loads: Sequence[Floats], rtol: float) -> Floats:
        pairs = zip(self.members, self._stack.split(*loads), strict=True)
        return np.asarray(sum(member.inexact_gradient(own, rtol) for member, own in pairs))

    def rounding(self, adjoint: Adjoint, states: Sequence[Floats]) -> float:
        triples = zip(self.members, adjoint.costates, self._stack.split(*states), strict=True)
        return sum(member.rounding(own, parts) for member, own, parts in triples)

    def cheaper_if_inexact(self, rtol: float) -> bool:
        whole = all(part.sensors is None for part in self._stack.parts)
        return whole and any(member.cheaper_if_inexact(rtol) for member in self.members)

    def second_order_cost(self, count: int) -> float:
        return max(member.second_order_cost(count) for member in self.members)

    def second_order(
        self, adjoint: Adjoint, regions: Regions, rtol: float
    ) -> list[tuple[Floats, Floats | float]]:
        pairs = zip(self.members, adjoint.costates, strict=True)
        found = [member.second_order(own, regions, rtol) for member, own in pairs]
        changes = self._stack.join([block for block, _ in own] for own in found)
        return [(changes, sum(term for own in found for _, term in own))]

    def curvature(
        self, adjoint: Adjoint, regions: Regions, changes: Sequence[Floats]
    ) -> Floats | float:
        triples = zip(self.members, adjoint.costates, self._stack.split(*changes), strict=True)
        return sum(member.curvature(own, regions, blocks) for member, own, blocks in triples)

    def jacobian_pays(self, count: int, rows: int, memory: float) -> bool:
        return all(member.jacobian_pays(count, rows, memory) for member in self.members)

    def jacobian(self, weights: Any) -> Any:
        columns, whole = weights.tocsc(), None
        by_family = self._stack.split(np.arange(columns.shape[1]))
        for member, places in zip(self.members, by_family, strict=True):
            share = member.jacobian(columns[:, np.concatenate(places)])
            whole = share if whole is None else whole + share
        # The sum of a sparse matrix and an array is neither.
        return whole if whole is None or scipy.sparse.issparse(whole) else np.asarray(whole)

    def verify(self) -> None:
        for member in self.members:
            member.verify()


def slices_of(parts: Sequence[ObservedPart]) -> list[slice]:
    """Where each part is, if they are laid end to end."""
    ends = np.cumsum([0, *(part.size() for part in parts)]).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def _share_control(first: StateMap, second: StateMap) -> bool:
    return blocks.same(first.control, second.control) and first.comm.size == second.comm.size


def state_maps(backend: Backend, forward: Forwards) -> list[StateMap]:
    """The contracts of the user's forward map or list of them, checked."""
    maps: list[StateMap] = []
    for given in forward if isinstance(forward, list | tuple) else [forward]:
        if isinstance(given, BuiltInMap):
            maps.append(inside(given))
        elif isinstance(given, NonlinearForwardMap):
            maps.append(UserNonlinearMap(backend, given))
        elif isinstance(given, ForwardMap):
            maps.append(UserMap(backend, given))
        else:
            raise InputError(
                "forward must be a LinearPDE, NonlinearPDE, TransientPDE, Identity or an object "
                "with control, state, apply and adjoint (or, if it is nonlinear, derivative and "
                f"derivative_adjoint), not {type(given).__name__}."
            )
    if not maps or not all(_share_control(other, maps[0]) for other in maps):
        raise InputError(
            "forward must hold at least one map, all with the same control function, or the "
            "same list of them."
        )
    if len({id(other.state) for other in maps}) < len(maps):
        raise InputError("Each experiment in forward needs a state function of its own.")
    return maps
