"""A user's own nonlinear map, and the tests that it has to pass."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core.arrays import Floats
from ..core.map import Adjoint, Directions, Linearisation, Map, Vectors
from ..errors import InputError, SolverError
from ..forms.backend import Backend
from ..linalg.entries import largest
from ..optimality.tolerances import USER_DERIVATIVE_ERROR, USER_MAP_ERROR
from ..parallel.sharing import shared_errors, total
from .state_map import CountsSolves, Output, StateMap, failed_start
from .user_arrays import UserArrays
from .user_protocols import NonlinearForwardMap


class UserNonlinearMap(StateMap, Map):
    """Adapts a `NonlinearForwardMap`."""

    affine, scale = False, 1.0

    def __init__(self, backend: Backend, user: NonlinearForwardMap) -> None:
        self._user, self.num_solves = user, 0
        super().__init__(backend, user.state, user.control)
        self.arrays = UserArrays(self)

    def refresh(self) -> object:
        return object()

    def map_to(self, outputs: Sequence[Output]) -> Map:
        return self

    def counters(self) -> Sequence[CountsSolves]:
        return [self]

    def linearise(
        self, control: Floats, near: Linearisation | None = None
    ) -> UserNonlinearLinearisation:
        try:
            state = self.arrays.state(self.call("apply", control), "apply")
        except SolverError as error:
            raise (failed_start(error) if near is None else error) from error.__cause__
        return UserNonlinearLinearisation(self, control, state)

    def call(self, method: str, *arguments: Floats) -> object:
        """What one of the user's methods returns."""
        self.num_solves += 1
        with shared_errors(self.comm, SolverError, f"The forward map's {method}"):
            values = getattr(self._user, method)(*(argument.copy() for argument in arguments))
            if method == "apply" and not np.isfinite(values).all():
                raise FloatingPointError("the state has NaN or inf in it")
        return values


class UserNonlinearLinearisation(Linearisation):
    """Calls the user's derivatives at one control."""

    def __init__(self, user: UserNonlinearMap, control: Floats, state: Floats) -> None:
        self.user, self.control, self.states = user, control, [state]

    def apply(self, directions: Directions, rtol: float = 0.0) -> list[Floats]:
        user, rows = self.user, directions.dense()
        returned = (user.call("derivative", self.control, row) for row in rows)
        return [np.stack([user.arrays.state(values, "derivative") for values in returned])]

    def adjoint(self, loads: Sequence[Floats]) -> Adjoint:
        arrays, method = self.user.arrays, "derivative_adjoint"
        returned = self.user.call(method, self.control, arrays.load(*loads))
        return Adjoint(arrays.gradient(returned, method))

    def rounding(self, adjoint: Adjoint, states: Sequence[Floats]) -> float:
        return 0.0

    def verify(self) -> None:
        DerivativeTest(self).require_passed()


class DerivativeTest:
    """Tests of the derivative of a user's map at one control. Collective.

    A step is a multiple of one seeded random direction.

    Attributes:
        dot_product_error: The relative error in the dot-product identity.
        slope: The norm of the derivative along the direction.
    """

    def __init__(self, at: UserNonlinearLinearisation) -> None:
        self._map, self._point, self._state = at.user, at.control, at.states[0]
        comm, point, state = at.user.comm, at.control, self._state
        random = np.random.default_rng(comm.rank)
        # Away from zero, which is where coefficients fail, and by a share of the control's size.
        direction = random.uniform(0.2, 1.0, len(point)) * np.where(point < 0, -1, 1)
        self._direction = direction * (largest(comm, point) or 1.0)
        self._image = image = at.apply(Vectors(self._direction[None]))[0][0]
        self.slope = self._norm(image)
        load = random.uniform(-1.0, 1.0, len(state)) * largest(comm, image) + image
        left, right = total(comm, [image @ load, self._direction @ at.adjoint([load]).gradient])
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
        if not self.dot_product_error <= USER_MAP_ERROR:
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
        limit = USER_DERIVATIVE_ERROR * (step * self.slope or 1.0)
        ahead = self._remainder(step)
        if self._norm(ahead) < limit:
            return True
        behind = self._remainder(-step)
        return self._norm(behind) < limit or self._norm(ahead - behind) < 2 * limit

    def _remainder(self, step: float) -> Floats:
        try:
            (moved,) = self._map.linearise(self._point + step * self._direction).states
        except SolverError:
            return np.full_like(self._state, np.nan)
        return moved - self._state - step * self._image

    def _norm(self, values: Floats) -> float:
        return float(np.sqrt(total(self._map.comm, values @ values)))
