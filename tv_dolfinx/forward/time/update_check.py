"""Refuses an ``update(t)`` that reads or writes the state, the previous states or the control.

The schemes work on private copies of those functions, so such an update would see stale values.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from functools import partial

import numpy as np

from ...core.arrays import Floats
from ...errors import InputError
from ...handles import Function
from ...parallel.sharing import anywhere
from ..equations.dirichlet import Dirichlet
from ..state_map import Fingerprint, StateMap
from .clock import UPDATE_ADVICE, Clock
from .stepping import Witness
from .trials import REPEATS, Trials, Unknown

_READS = f"update depends on {{}}. {UPDATE_ADVICE}"


class UpdateCheck:
    """The tests of one map's update. Collective, as are the methods.

    Args:
        owner: The map. It is not kept, so that a dropped map frees its factorisation at once.
        dirichlet: Its boundary conditions.
        clock: Its clock.
        times: Zero, and the end of each step.
        previous: The user's functions for the earlier states, the newest first.
    """

    def __init__(
        self,
        owner: StateMap,
        dirichlet: Dirichlet,
        clock: Clock,
        times: Floats,
        previous: Sequence[Function],
    ) -> None:
        self._backend, self._comm, self._outputs = owner.backend, owner.comm, owner.outputs
        self._dirichlet, self._clock, self._times = dirichlet, clock, times
        self._control = Unknown("the control", owner.control)
        self._state = self._unknown("the state", owner.state)
        self._previous = [self._unknown("the previous state", level) for level in previous]
        self._passed: object = None
        self._marches = 0

    def check(self, data: object) -> None:
        """Try the update with other values in the unknowns, given the fingerprint of all data."""
        if not self._clock.has_update:
            return
        is_new = anywhere(self._comm, data != self._passed)
        snapshots = [Unknown("a snapshot", output) for output in self._outputs[1:]]
        trials = self._trials(*snapshots)
        trials.require_independent([(self._sweep, _READS)], thorough=is_new)
        if is_new:
            self._require_no_writes(trials)
            if anywhere(self._comm, self._sweep() != self._sweep()):
                # Data that never repeat, as after an inexact solve, still pass on a NaN.
                trials.require_independent([(self._stays_finite, _READS)])
            elif self._previous:
                self._require_no_memory()
            self._passed, self._marches = data, 0

    def witness(self, control: Floats) -> Witness | None:
        """A test with the true states of a march, which finds what no other values would show.

        It calls the update twice more in each step, so only ever fewer marches get one.
        """
        self._marches += 1
        if not self._clock.has_update or self._marches.bit_count() > 1:
            return None
        trials = self._trials()
        states: deque[Floats] = deque(maxlen=max(len(self._previous), 1))

        def test(step: int, state: Floats) -> None:
            states.appendleft(state)
            values = [(self._control, control), (self._state, state)]
            values += zip(self._previous, states, strict=False)
            following = partial(self._sweep, slice(step + 1, step + 2))
            trials.require_unmoved_by([(following, _READS)], values)

        return test

    def _trials(self, *others: Unknown) -> Trials:
        unknowns = [self._control, self._state, *self._previous, *others]
        return Trials(self._backend, self._comm, unknowns)

    def _unknown(self, name: str, function: Function) -> Unknown:
        """A function may hold the boundary data too, which are then no part of the unknown."""
        if self._clock.holds_condition_in(function):
            return Unknown(name, function, self._dirichlet.imposed)
        return Unknown(name, function)

    def _fingerprint(self) -> object:
        return self._clock.fingerprint(), self._dirichlet.fingerprint()

    def _sweep(self, steps: slice = slice(None)) -> list[object]:
        return self._at_times(self._fingerprint, steps)

    def _stays_finite(self) -> bool:
        return all(self._at_times(self._clock.are_finite))

    def _at_times(self, read: Fingerprint, steps: slice = slice(None)) -> list[object]:
        found = []
        with self._clock.running():
            for time in self._times[steps]:
                self._clock.set(float(time))
                found.append(read())
        return found

    def _require_no_memory(self) -> None:
        """A residual's steps are taken in any order, each from the data as the user left them."""
        steps = range(1, len(self._times))

        def in_both_orders() -> tuple[list[object], list[object]]:
            alone = [self._sweep(slice(step, step + 1))[0] for step in steps]
            return alone, self._sweep(slice(1, None))

        first = in_both_orders()
        if anywhere(self._comm, first[0] != first[1]) and not any(
            anywhere(self._comm, in_both_orders() != first) for _ in range(REPEATS)
        ):
            raise InputError(
                "update relies on what it set at an earlier time, but the steps are also taken "
                "backwards. Have it set all of its data at every time, from the time alone."
            )

    def _require_no_writes(self, trials: Trials) -> None:
        read = self._backend.read
        for name, function, _ in (self._control, *self._previous):
            with trials.holding(trials.unlike_the_present()):
                kept = partial(_holds, partial(read, function), read(function))
                changed = not all(self._at_times(kept))
            if anywhere(self._comm, changed):
                raise InputError(f"update changes {name}. {UPDATE_ADVICE}")


def _holds(read: Fingerprint, values: Floats) -> bool:
    return np.array_equal(np.asarray(read()), values)
