"""Several forward maps as one, with the outputs that a misfit observes laid end to end."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np

from ..errors import InputError, SolverError
from ..forms import blocks
from ..forms.backend import Backend
from ..forward.batch import Batch, Joint, Single, Slot, failed_start
from ..forward.contract import BuiltInMap, StateMap
from ..forward.protocols import ForwardMap, NonlinearForwardMap
from ..forward.user import UserMap
from ..forward.user_nonlinear import UserNonlinearMap
from ..graph.arrays import Floats, Ints
from ..handles import Function
from ..interface.facade import inside

#: One forward map, or a list of them.
Forwards: TypeAlias = ForwardMap | NonlinearForwardMap | Sequence[ForwardMap | NonlinearForwardMap]


class Stack:
    """The solvers' `ControlToState`: what is observed of the maps' outputs, laid end to end.

    Args:
        maps: All the maps, observed or not.
        slots: What is observed.

    Attributes:
        slices: Where each slot is in the whole state.
    """

    def __init__(self, maps: Sequence[StateMap], slots: Sequence[Slot]) -> None:
        self._maps, self._slots = maps, slots
        sizes = [
            len(forward.backend.read(forward.outputs[k])) if probe is None else probe.num_rows
            for forward, k, probe in slots
        ]
        self.slices = [slice(a, b) for a, b in itertools.pairwise(np.cumsum([0, *sizes]).tolist())]
        self.sampled = any(slot.probe is not None for slot in slots)
        own = (
            k for k, (forward, _, probe) in enumerate(slots) if forward.is_identity and not probe
        )
        self.control_slice = next((self.slices[k] for k in own), None)
        self._batches: list[tuple[Batch, list[int]]] = []

    def renew(self) -> None:
        """Forget what was solved for, since the maps' data have changed. Collective."""
        families: dict[int, list[int]] = {}
        for k, (forward, _, _) in enumerate(self._slots):
            families.setdefault(
                id(forward.family if isinstance(forward, Joint) else forward), []
            ).append(k)
        self._batches = []
        for numbers in families.values():
            slots = [self._slots[k] for k in numbers]
            first = slots[0].forward
            self._batches.append(
                (first.batch(slots) if isinstance(first, Joint) else Single(slots), numbers)
            )

    @property
    def convex(self) -> bool:
        return all(batch.convex for batch, _ in self._batches)

    @property
    def hides_solutions(self) -> bool:
        return self.sampled or any(slot.forward.hides_solutions for slot in self._slots)

    def gains_from(self, roughness: float) -> bool:
        return not self.sampled and any(b.first.gains_from(roughness) for b, _ in self._batches)

    def offset(self) -> Floats:
        return self._join(batch.states(None) for batch, _ in self._batches)

    def apply(self, control: Floats) -> Floats:
        return self._join(batch.states(control) for batch, _ in self._batches)

    def tangent(self, direction: Floats) -> Floats:
        return self._join(batch.tangent(direction) for batch, _ in self._batches)

    def responses(self, labels: Ints, count: int, roughness: float = 0.0) -> Floats:
        with self._rough(roughness):
            return self._join(batch.responses(labels, count) for batch, _ in self._batches)

    def adjoint(self, load: Floats) -> Floats:
        first, *others = [batch.adjoint(part) for batch, part in self._split(load)]
        return sum(others, first)

    def rounding(self, state: Floats) -> float:
        return sum(batch.rounding(part) for batch, part in self._split(state))

    def attempt(self, control: Floats, starting: bool = False) -> Floats:
        try:
            return self._join(batch.attempt(control) for batch, _ in self._batches)
        except SolverError as error:
            raise failed_start(error) if starting else error from None

    def accept(self) -> None:
        for batch, _ in self._batches:
            batch.accept()

    def keep_costate(self) -> None:
        for batch, _ in self._batches:
            batch.keep_costate()

    def verify(self) -> None:
        for batch, _ in self._batches:
            batch.verify()

    def second_order(
        self, labels: Ints, count: int, roughness: float, dear: bool
    ) -> tuple[Floats, Floats | None]:
        with self._rough(roughness):
            parts = [batch.second_order(labels, count, dear) for batch, _ in self._batches]
        known = [curvature for _, curvature in parts if curvature is not None]
        curvature = np.sum(known, axis=0) if len(known) == len(parts) else None
        return self._join(responses for responses, _ in parts), curvature

    def outputs(self, control: Floats) -> tuple[list[tuple[Function, Floats]], Floats]:
        """Every output with its whole, true state, and what is observed of them. Collective."""
        found = [pair for batch, _ in self._batches for pair in batch.outputs(control)]
        observed = {id(slot.forward) for slot in self._slots}
        for forward in self._maps:
            if id(forward) not in observed:
                found += zip(
                    forward.outputs, forward.states(control, forward.everything), strict=True
                )
        values = {id(function): state for function, state in found}
        seen = [slot.seen(values[id(slot.forward.outputs[slot.output])]) for slot in self._slots]
        return found, np.concatenate(seen)

    def whole_outputs(self, state: Floats) -> list[tuple[Function, Floats]]:
        """The observed outputs with their parts of a state, if none is sampled."""
        pairs = zip(self._slots, self.slices, strict=True)
        return [(slot.forward.outputs[slot.output], state[where]) for slot, where in pairs]

    @contextmanager
    def _rough(self, tolerance: float) -> Iterator[None]:
        maps = [batch.first for batch, _ in self._batches if tolerance]
        try:
            for forward in maps:
                forward.roughen(tolerance)
            yield
        finally:
            for forward in maps:
                forward.roughen(0.0)

    def _split(self, whole: Floats) -> list[tuple[Batch, list[Floats]]]:
        return [
            (batch, [whole[self.slices[k]] for k in numbers]) for batch, numbers in self._batches
        ]

    def _join(self, by_batch: Iterable[list[Floats]]) -> Floats:
        parts: dict[int, Floats] = {}
        for (_, numbers), arrays in zip(self._batches, by_batch, strict=True):
            parts.update(zip(numbers, arrays, strict=True))
        ordered = [parts[k] for k in range(len(parts))]
        return ordered[0] if len(ordered) == 1 else np.concatenate(ordered, axis=-1)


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
