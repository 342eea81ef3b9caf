"""A user's own forward map, and the tests that it has to pass."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core.arrays import Floats
from ..core.map import Adjoint, Directions, Linearisation, Map
from ..errors import InputError, SolverError
from ..forms.backend import Backend
from ..linalg.entries import largest
from ..optimality.tolerances import USER_MAP_ERROR
from ..parallel.sharing import anywhere, shared_errors, total
from . import inner_solves
from .state_map import CountsSolves, Output, StateMap
from .user_arrays import UserArrays
from .user_protocols import ForwardMap


class UserMap(StateMap, Map):
    """Adapts a `ForwardMap`, and refuses it unless it is affine with the right transpose.

    Attributes:
        scale: The size of controls whose effect stands clear of y0.
    """

    affine = True

    def __init__(self, backend: Backend, user: ForwardMap, is_identity: bool = False) -> None:
        self._user, self.is_identity = user, is_identity
        super().__init__(backend, user.state, user.control)
        self._sizes = len(backend.read(self.control)), len(backend.read(self.state))
        self.num_solves, self._arrays = 0, UserArrays(self)

    def errors(self) -> tuple[float, float, Floats]:
        """The relative errors in the dot-product identity and in affinity, and a sample of K."""
        random = np.random.default_rng(self.comm.rank)
        first, second = random.uniform(0.0, 1.0, (2, self._sizes[0]))
        self._offset, self._offset_notes = self._noted_apply(np.zeros(self._sizes[0]))
        # Controls are scaled up until K u stands clear of y0, from which it is recovered.
        self.scale, base = 1.0, self._norm(self._offset)
        image = self._linear(first)
        while self._norm(image) * self.scale < base and self.scale < 1e30:
            self.scale *= 1e3
            image = self._linear(first)
        load = random.uniform(-1.0, 1.0, self._sizes[1]) * np.abs(image).max(initial=0.0) + image
        pulled = self.adjoint(load).gradient
        left, right = total(self.comm, [image @ load, first @ pulled])
        other = self._linear(second)
        # The difference has a mean near zero, so it tests more than the constant part.
        signed = total(self.comm, (image - other) @ load - (first - second) @ pulled)
        size = max(self._norm(image) * self._norm(load), abs(right)) or 1.0
        dot = max(abs(left - right), abs(signed)) / size
        defect = self._linear(2 * first - 3 * second) - 2 * image + 3 * other
        return dot, self._norm(defect) / (self._norm(image) or 1.0), image

    def taylor_remainders(self) -> Floats:
        """Taylor remainders of half the squared state, for halved steps. Call `errors` first."""
        random = np.random.default_rng(self.comm.rank + 1)
        origin, direction = self.scale * random.uniform(0.0, 1.0, (2, self._sizes[0]))
        state = self._apply(origin)
        slope = total(self.comm, self.adjoint(state).gradient @ direction)
        steps = 1e-2 / 2 ** np.arange(5)
        moved = (self._apply(origin + step * direction) for step in steps)
        rises = [total(self.comm, (other - state) @ (other + state)) / 2 for other in moved]
        return np.abs(np.array(rises) - steps * slope)

    def refresh(self) -> object:
        dot, affinity, sample = self.errors()
        _, notes = self._noted_apply(np.full(self._sizes[0], self.scale))
        self.hides_solutions = anywhere(self.comm, notes)
        if not affinity <= USER_MAP_ERROR:
            raise InputError(
                f"The forward map is not affine in the control (relative defect {affinity:.1e}), "
                "or its solves are too inexact to prove a gap."
            )
        if not dot <= USER_MAP_ERROR:
            raise InputError(
                f"The forward map's adjoint is not the transpose of its apply: the dot-product "
                f"test fails by {dot:.1e}. See check_forward."
            )
        return total(self.comm, sample @ np.arange(1.0, len(sample) + 1))

    def map_to(self, outputs: Sequence[Output]) -> Map:
        return self

    def counters(self) -> Sequence[CountsSolves]:
        return [self]

    def linearise(self, control: Floats, near: Linearisation | None = None) -> Linearisation:
        if anywhere(self.comm, control.any()):
            return UserLinearisation(self, control, *self._noted_apply(control))
        return UserLinearisation(self, control, self._offset, self._offset_notes)

    def derivative(self, direction: Floats) -> Floats:
        """K times a direction of any size."""
        size = largest(self.comm, direction) or 1.0
        return size * self._linear(direction / size)

    def adjoint(self, load: Floats) -> Adjoint:
        returned, notes = self._call("adjoint", self._arrays.load(load))
        return Adjoint(self._arrays.gradient(returned, "adjoint"), notes)

    def _linear(self, control: Floats) -> Floats:
        return (self._apply(self.scale * control) - self._offset) / self.scale

    def _apply(self, control: Floats) -> Floats:
        return self._noted_apply(control)[0]

    def _noted_apply(self, control: Floats) -> tuple[Floats, inner_solves.Notes]:
        returned, notes = self._call("apply", control.copy())
        return self._arrays.state(returned, "apply"), notes

    def _call(self, method: str, argument: Floats) -> tuple[object, inner_solves.Notes]:
        """What one of the user's methods returns, and what it solved with the package's PDEs."""
        self.num_solves += 1
        source = f"The forward map's {method}"
        with shared_errors(self.comm, SolverError, source), inner_solves.noting() as notes:
            return getattr(self._user, method)(argument), notes

    def _norm(self, values: Floats) -> float:
        return float(np.sqrt(total(self.comm, values @ values)))


class UserLinearisation(Linearisation):
    """Of a `UserMap`. ``notes`` are those of the solves that gave its state."""

    def __init__(
        self, user: UserMap, control: Floats, state: Floats, notes: inner_solves.Notes
    ) -> None:
        self._user, self.control, self.states, self._notes = user, control, [state], notes

    def apply(self, directions: Directions, rtol: float = 0.0) -> list[Floats]:
        return [np.stack([self._user.derivative(row) for row in directions.dense()])]

    def adjoint(self, loads: Sequence[Floats]) -> Adjoint:
        return self._user.adjoint(*loads)

    def rounding(self, adjoint: Adjoint, states: Sequence[Floats]) -> float:
        return inner_solves.rounding(self._notes, adjoint.costates)
