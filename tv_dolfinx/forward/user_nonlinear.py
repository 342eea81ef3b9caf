"""A user's own nonlinear map, and the tests that it has to pass."""

from __future__ import annotations

from collections.abc import Sequence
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

    def _call(self, method: str, like: Function, *arguments: Floats) -> Floats:
        self.num_solves += 1
        with shared_errors(self.comm, SolverError, f"The forward map's {method}"):
            values = getattr(self._user, method)(*(argument.copy() for argument in arguments))
            if method == "apply" and not np.isfinite(values).all():
                raise FloatingPointError("the state has NaN or inf in it")
        return self.checked(values, like, f"What the forward map's {method} returns")


class DerivativeTest:
    """Tests of a map's derivative at its ``point``, where its state is ``state``. Collective.

    A step is a multiple of one seeded random direction.

    Attributes:
        dot_product_error: The relative error in the dot-product identity.
        slope: The norm of the derivative along the direction.
    """

    def __init__(self, forward: UserNonlinearMap, state: Floats) -> None:
        self._map, self._state = forward, state
        comm, point = forward.comm, forward.point
        random = np.random.default_rng(comm.rank)
        # Away from zero, which is where coefficients fail, and by a share of the control's size.
        direction = random.uniform(0.2, 1.0, len(point)) * np.where(point < 0, -1, 1)
        self._direction = direction * (largest(comm, point) or 1.0)
        self._image = image = forward.tangent(self._direction)
        self.slope = self._norm(image)
        load = random.uniform(-1.0, 1.0, len(state)) * largest(comm, image) + image
        left, right = total(comm, [image @ load, self._direction @ forward.adjoint([load], [0])])
        size = max(self.slope * self._norm(load), abs(right)) or 1.0
        self.dot_product_error = float(abs(left - right) / size)

    def remainder(self, step: float) -> float:
        """The norm of the first-order Taylor remainder; NaN where ``apply`` fails."""
        return self._norm(self._remainder(step))

    def noise(self, step: float) -> float:
        """The error of a computed state, by a second difference far shorter than ``step``."""
        difference = self._remainder(2e-3 * step) - 2 * self._remainder(1e-3 * step)
        return self._norm(difference) + 2.0**-53 * self._norm(self._state)

    def require_passed(self) -> None:
        """Refuse the map unless its derivative and the adjoint are right."""
        if not self.dot_product_error <= self._map.TOLERANCE:
            raise InputError(
                "The forward map's derivative_adjoint is not the transpose of its derivative: the "
                f"dot-product test fails by {self.dot_product_error:.1e}. See check_forward."
            )
        # Which step is neither rounded away nor too long depends on the units and the offsets.
        powers = [-6, -7, -5, -8, -4, -10, -2, -13, 0, 3, -3, -1, 1, 2, 4, 5, 6, 9, -9, -11, -12]
        if not any(self._has_close_quotient(10.0**power) for power in powers):
            raise InputError(
                "The forward map's derivative is not that of its apply, or apply is too inexact to "
                "tell: no difference quotient comes within 1e-4 of it. See check_forward."
            )

    def _has_close_quotient(self, step: float) -> bool:
        """Whether the forward, the backward or the central quotient is near the derivative."""
        limit = 1e-4 * (step * self.slope or 1.0)
        ahead = self._remainder(step)
        if self._norm(ahead) < limit:
            return True
        behind = self._remainder(-step)
        return self._norm(behind) < limit or self._norm(ahead - behind) < 2 * limit

    def _remainder(self, step: float) -> Floats:
        try:
            (moved,) = self._map.states(self._map.point + step * self._direction, [0])
        except SolverError:
            return np.full_like(self._state, np.nan)
        return moved - self._state - step * self._image

    def _norm(self, values: Floats) -> float:
        return float(np.sqrt(total(self._map.comm, values @ values)))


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
            DerivativeTest(self._map, self._trial[1]).require_passed()

    def states(self, control: Floats | None) -> list[Floats]:
        assert self._state is not None
        step = (0.0 if control is None else control) - self._map.point
        return self._seen([self._state + self._map.tangent(step)])

    def rounding(self, states: list[Floats]) -> float:
        return 0.0

    def verify(self) -> None:
        if self._state is not None:
            DerivativeTest(self._map, self._state).require_passed()
