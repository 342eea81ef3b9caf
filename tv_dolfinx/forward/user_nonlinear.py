"""A user's own nonlinear map, and the tests that it has to pass."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar, cast

import numpy as np

from ..errors import InputError, SolverError
from ..forms.backend import Backend
from ..graph.arrays import Floats, Ints
from ..handles import Function
from ..linalg.entries import largest
from ..parallel.sharing import shared_errors, total
from .batch import Batch, Single, Slot
from .contract import StateMap
from .protocols import NonlinearForwardMap


class UserNonlinearMap(StateMap):
    """Adapts a `NonlinearForwardMap`. As a `StateMap` it is linearised at ``point``."""

    TOLERANCE: ClassVar[float] = 1e-9
    affine, scale = False, 1.0

    def __init__(self, backend: Backend, user: NonlinearForwardMap) -> None:
        self._user = user
        super().__init__(backend, user.state, user.control)
        self.point = backend.read(self.control)

    @property
    def family(self) -> object:
        return self

    def batch(self, slots: Sequence[Slot]) -> Batch:
        return _Batch(slots)

    def refresh(self) -> object:
        self.point = self.backend.read(self.control)
        return object()

    def states(self, control: Floats | None, which: list[int]) -> list[Floats]:
        """The true state."""
        return [self._call("apply", self.state, 0 * self.point if control is None else control)]

    def tangent(self, direction: Floats) -> Floats:
        return self._call("derivative", self.state, self.point, direction)

    def tangents(self, direction: Floats, which: list[int]) -> list[Floats]:
        return [self.tangent(direction)]

    def responses(self, labels: Ints, count: int, which: list[int]) -> list[Floats]:
        return [np.stack([self.tangent(1.0 * (labels == label)) for label in range(count)])]

    def adjoint(self, loads: list[Floats], which: list[int]) -> Floats:
        return self._call("derivative_adjoint", self.control, self.point, loads[0])

    def errors(self, state: Floats, steps: Iterable[float]) -> tuple[float, Iterator[float]]:
        """Relative errors at ``point``: of the dot-product identity, and Taylor's for each step.

        The latter is the remainder over the first-order change, NaN where ``apply`` fails.
        """
        random = np.random.default_rng(self.comm.rank)
        # Away from zero, which is where coefficients fail, and by a share of the control's size.
        direction = random.uniform(0.2, 1.0, len(self.point)) * np.where(self.point < 0, -1, 1)
        direction *= largest(self.comm, self.point) or 1.0
        image = self.tangent(direction)
        load = random.uniform(-1.0, 1.0, len(state)) * largest(self.comm, image) + image
        left, right = total(self.comm, [image @ load, direction @ self.adjoint([load], [0])])
        size = max(self._norm(image) * self._norm(load), abs(right)) or 1.0

        def remainder(step: float) -> float:
            try:
                change = self.states(self.point + step * direction, [0])[0] - state
            except SolverError:
                return np.nan
            return self._norm(change - step * image) / (abs(step) * self._norm(image) or 1.0)

        return abs(left - right) / size, map(remainder, steps)

    def require_derivative(self, state: Floats) -> None:
        """Refuse the map unless its derivative and the adjoint are right at ``point``."""
        sizes = 10.0 ** np.array([-6, -7, -5, -8, -4, -10, -2, -13, 0, 3])
        dot, remainders = self.errors(state, np.outer(sizes, [1, -1]).ravel())
        if not dot <= self.TOLERANCE:
            raise InputError(
                "The forward map's derivative_adjoint is not the transpose of its derivative: the "
                f"dot-product test fails by {dot:.1e}. See check_forward."
            )
        if not any(remainder < 1e-4 for remainder in remainders):
            raise InputError(
                "The forward map's derivative is not that of its apply, or apply is too inexact to "
                "tell: no difference quotient comes within 1e-4 of it. See check_forward."
            )

    def _call(self, method: str, like: Function, *arguments: Floats) -> Floats:
        self.num_solves += 1
        with shared_errors(self.comm, SolverError, f"The forward map's {method}"):
            values = getattr(self._user, method)(*(argument.copy() for argument in arguments))
            if method == "apply" and not np.isfinite(values).all():
                raise FloatingPointError("the state has NaN or inf in it")
        return self.checked(values, like, f"What the forward map's {method} returns")

    def _norm(self, values: Floats) -> float:
        return float(np.sqrt(total(self.comm, values @ values)))


class _Batch(Single):
    """Tests the derivative where a run starts, and where it ends."""

    def __init__(self, slots: Sequence[Slot]) -> None:
        super().__init__(slots)
        self._map = cast(UserNonlinearMap, self.first)
        self._state: Floats | None = None

    def attempt(self, control: Floats) -> list[Floats]:
        self._trial = control.copy(), self._map.states(control, [0])[0]
        return self._seen([self._trial[1]])

    def accept(self) -> None:
        starting, (self._map.point, self._state) = self._state is None, self._trial
        self._adjoints, self._spent = None, 0
        if starting:
            self._map.require_derivative(self._trial[1])

    def states(self, control: Floats | None) -> list[Floats]:
        assert self._state is not None
        step = (0.0 if control is None else control) - self._map.point
        return self._seen([self._state + self._map.tangent(step)])

    def rounding(self, states: list[Floats]) -> float:
        return 0.0

    def verify(self) -> None:
        if self._state is not None:
            self._map.require_derivative(self._state)
