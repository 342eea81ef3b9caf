"""What the time-dependent maps share: their times, their data in time, and their snapshots."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats
from ...core.map import Map
from ...errors import InputError
from ...forms.checksums import checksum
from ...handles import Function
from ...interface import validation
from ...parallel.sharing import anywhere, shared_errors
from ..equations.dirichlet import Dirichlet
from ..state_map import Fingerprint, Output, StateMap
from ..time.clock import Clock
from ..time.stepping import Scheme, TimeStepping
from ..time.update_check import UpdateCheck


class Solve(NamedTuple):
    """The solve whose states the user's functions hold, on this rank.

    Attributes:
        control: Its control.
        steps: The steps whose outputs have been written.
        refreshes: How often the data had been read by then.
        fingerprint: That of the data, and of the values in ``state``.
    """

    control: Floats
    steps: frozenset[int]
    refreshes: int
    fingerprint: object


class TimeDependentMap(StateMap):
    """A map whose outputs are the final state and the snapshots.

    A subclass first calls `set_steps`, and at last `start`.

    Attributes:
        scheme: Gives the equation of each step.
        clock: Moves the user's data to a time.
        times: Zero, and the end of each step.
    """

    scheme: Scheme
    clock: Clock
    dirichlet: Dirichlet
    _untimed: object
    last_solve: Solve | None

    def set_steps(self, dt: float, steps: int) -> None:
        """Take the user's arguments of these names."""
        with shared_errors(self.comm):
            self.dt = validation.positive(dt, "dt")
            self._steps = [validation.integer(steps, "steps", 1)]  # Those of the outputs.
        self.dt = self.comm.bcast(self.dt)  # The ranks may differ by rounding.
        self.times: Floats = self.dt * np.arange(self._steps[0] + 1.0)
        self._refreshes = 0
        self._reached: tuple[object, int, list[Floats]] | None = None  # See `_state_at`.

    @abstractmethod
    def read_data(self) -> tuple[object, object]:
        """Bring the scheme up to date. Returns what `refresh` does, and the data's fingerprint."""

    def start(self, previous: Sequence[Function] = ()) -> None:
        """Read the data for the first time, given the user's functions for the earlier states."""
        self._update_check = UpdateCheck(self, self.dirichlet, self.clock, self.times, previous)
        self._read()
        if not self.clock.has_update:  # An update is tested when the map is first used.
            self._untimed = self._untimed_fingerprints()

    def refresh(self) -> object:
        revision = self._read()
        self._update_check.check(self._fingerprint)
        self._untimed = self._untimed_fingerprints()
        return revision

    def _read(self) -> object:
        self._refreshes += 1
        self._untimed = None
        revision, self._fingerprint = self.read_data()
        return revision

    def map_to(self, outputs: Sequence[Output]) -> Map:
        steps = [self._steps[output.number] for output in outputs]
        return TimeStepping(self.scheme, steps, self._update_check.witness)

    def data(self) -> Iterator[tuple[str, Fingerprint]]:
        yield from super().data()
        if self.clock.moves:
            yield "update", self.fingerprints

    def fingerprints(self) -> object:
        """The fingerprints of all data at all times, which take no assembly."""
        with self.clock.running():
            return [self._untimed_fingerprints() for _ in self.ticks()]

    def ticks(self) -> Iterator[None]:
        """Set each time in turn; only the first if nothing depends on it."""
        for time in self.times if self.clock.moves else self.times[:1]:
            self.clock.set(float(time))
            yield

    def at(self, time: float) -> Function:
        """The output for a time, which holds the state there."""
        position = validation.positive(time, "time", or_zero=True) / self.dt
        step = round(position)
        if abs(position - step) > 1e-6 or step > self._steps[0]:
            raise InputError(
                f"time {time!r} must be a multiple of dt = {self.dt:g} "
                f"between 0 and {self._steps[0] * self.dt:g}."
            )
        if step not in self._steps:
            self._steps.append(step)
            self.outputs.append(self.backend.new(self.state))
        output, last = self.outputs[self._steps.index(step)], self.last_solve
        if last is None or self._is_superseded(last):
            self._write_present_state(output, step)
        elif step not in last.steps:
            self.backend.write(output, self._state_at(step, last.control))
            self.last_solve = last._replace(steps=last.steps | {step})
        return output

    def note_solve(self, control: Floats, written: Sequence[Function]) -> None:
        ids = set(map(id, written))
        steps = [step for step, f in zip(self._steps, self.outputs, strict=True) if id(f) in ids]
        fingerprint = self._solve_fingerprint()
        self.last_solve = Solve(control.copy(), frozenset(steps), self._refreshes, fingerprint)

    def _untimed_fingerprints(self) -> object:
        """The fingerprints of the data as they stand, without moving the clock."""
        return [read() for _, read in super().data()]

    def _solve_fingerprint(self) -> object:
        return self._fingerprint, checksum(self.backend.read(self.state))

    def _is_superseded(self, solve: Solve) -> bool:
        """Whether `apply` has since been used with other data, or by a map that writes `state`."""
        if solve.refreshes == self._refreshes:
            return False
        return anywhere(self.comm, solve.fingerprint != self._solve_fingerprint())

    def _write_present_state(self, output: Function, step: int) -> None:
        """Give an output its state for the present control and data."""
        control = self.backend.read(self.control)
        if anywhere(self.comm, self._untimed_fingerprints() != self._untimed):
            self.refresh()
        if anywhere(self.comm, not np.isfinite(control).all()):  # A run may yet overwrite it.
            self.backend.write(output, np.full_like(self.backend.read(output), np.nan))
        else:
            self.backend.write(output, self._state_at(step, control))

    def _state_at(self, step: int, control: Floats) -> Floats:
        """The state after a step. It goes on from the last call, so that rising times are cheap."""
        key = self._refreshes, control.tobytes()
        known, reached, states = self._reached or (None, -1, [])
        if reached > step or anywhere(self.comm, known != key):
            reached, states = -1, []
        solutions = self.scheme.march(control, reached + 1, states)
        for _ in range(reached, step):
            states, _tangent = next(solutions)
        self._reached = key, step, states
        return states[0]
