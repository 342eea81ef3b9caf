"""The tangent linear equations of all time steps: kept, or recomputed from checkpoints."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ...core.arrays import Floats
from ..equations.equation import TangentEquation

#: Solves from a step on, given the states before it; see `Scheme.march`.
March = Callable[[int, Sequence[Floats]], Iterator[tuple[list[Floats], TangentEquation]]]


class History(ABC):
    """The tangents of the first ``count`` steps, for one control. The methods are collective."""

    def __init__(self, march: March, count: int) -> None:
        self._march, self._count = march, count

    @abstractmethod
    def record(self) -> Iterator[tuple[int, Floats, TangentEquation]]:
        """Solve all steps for the first time, and give each one's number, state and tangent."""

    @abstractmethod
    def forwards(self) -> Iterator[TangentEquation]:
        """The tangents from step 0 on."""

    @abstractmethod
    def backwards(self) -> Iterator[tuple[int, TangentEquation]]:
        """The steps' numbers and tangents from the last down."""


class Stored(History):
    """Keeps them all."""

    def record(self) -> Iterator[tuple[int, Floats, TangentEquation]]:
        self._tangents: list[TangentEquation] = []
        for step, (states, tangent) in zip(range(self._count), self._march(0, ()), strict=False):
            self._tangents.append(tangent)
            yield step, states[0], tangent

    def forwards(self) -> Iterator[TangentEquation]:
        return iter(self._tangents)

    def backwards(self) -> Iterator[tuple[int, TangentEquation]]:
        return reversed(list(enumerate(self._tangents)))


class Recomputed(History):
    """Keeps some ``checkpoints``, by Griewank and Walther's binomial schedule."""

    def __init__(self, march: March, count: int, checkpoints: int) -> None:
        super().__init__(march, count)
        self._checkpoints = max(checkpoints, 1)
        self._unused: Iterator[Any] | None = None

    def record(self) -> Iterator[tuple[int, Floats, TangentEquation]]:
        self._unused = schedule = self._follow_schedule()
        return itertools.islice(schedule, self._count)

    def forwards(self) -> Iterator[TangentEquation]:
        return (tangent for _, tangent in itertools.islice(self._march(0, ()), self._count))

    def backwards(self) -> Iterator[tuple[int, TangentEquation]]:
        """The first time, it goes on from the checkpoints that `record` has left."""
        schedule, self._unused = self._unused, None
        if schedule is None:
            schedule = itertools.islice(self._follow_schedule(), self._count, None)
        return ((step, tangent) for step, _, tangent in schedule)

    def _follow_schedule(self) -> Iterator[Any]:
        """Each step's number, state and tangent: first forwards, and then backwards."""
        import checkpoint_schedules as actions

        stored: dict[int, Sequence[Floats]] = {}
        states: Sequence[Floats] = ()
        first_pass, solved = True, None
        for action in actions.MultistageCheckpointSchedule(self._count, self._checkpoints, 0):
            if isinstance(action, actions.Forward):
                if action.write_ics:
                    stored[action.n0] = states
                solutions = self._march(action.n0, states)
                for step in range(action.n0, action.n1):
                    states, tangent = next(solutions)
                    solved = step, states[0], tangent
                    if first_pass:
                        yield solved
            elif isinstance(action, actions.Reverse):  # Always of the step that was solved last.
                first_pass = False
                yield solved
            elif isinstance(action, actions.Copy):
                states = stored[action.n]
            elif isinstance(action, actions.Move):
                states = stored.pop(action.n)
