"""A user's own forward map, and the tests that it has to pass."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from ..errors import InputError, SolverError
from ..forms.backend import Backend
from ..graph.arrays import Floats, Ints
from ..handles import Function
from ..parallel.sharing import anywhere, shared_errors, total
from . import inner_solves
from .contract import StateMap
from .protocols import ForwardMap


class UserMap(StateMap):
    """Adapts a `ForwardMap`, and refuses it unless it is affine with the right transpose.

    Attributes:
        scale: The size of controls whose effect stands clear of y0.
    """

    TOLERANCE: ClassVar[float] = 1e-9
    affine = True

    def __init__(self, backend: Backend, user: ForwardMap, is_identity: bool = False) -> None:
        self._user, self.is_identity = user, is_identity
        super().__init__(backend, user.state, user.control)
        self._sizes = len(backend.read(self.control)), len(backend.read(self.state))
        self._notes: dict[str, inner_solves.Notes] = {"apply": {}, "adjoint": {}}

    def errors(self) -> tuple[float, float, Floats]:
        """The relative errors in the dot-product identity and in affinity, and a sample of K."""
        random = np.random.default_rng(self.comm.rank)
        first, second = random.uniform(0.0, 1.0, (2, self._sizes[0]))
        self._offset = self._apply(np.zeros(self._sizes[0]))
        # Controls are scaled up until K u stands clear of y0, from which it is recovered.
        self.scale, base = 1.0, self._norm(self._offset)
        while self._norm(image := self._linear(first)) * self.scale < base and self.scale < 1e30:
            self.scale *= 1e3
        load = random.uniform(-1.0, 1.0, self._sizes[1]) * np.abs(image).max(initial=0.0) + image
        pulled = self.adjoint([load], [0])
        left, right = total(self.comm, [image @ load, first @ pulled])
        other = self._linear(second)
        rough_left, rough_right = total(
            self.comm, [(image - other) @ load, (first - second) @ pulled]
        )
        size = max(self._norm(image) * self._norm(load), abs(right)) or 1.0
        dot = max(abs(left - right), abs(rough_left - rough_right)) / size
        defect = self._linear(2 * first - 3 * second) - 2 * image + 3 * other
        return dot, self._norm(defect) / (self._norm(image) or 1.0), image

    def taylor_remainders(self) -> Floats:
        """Those of half the squared state, for halved steps. Call `errors` first."""
        random = np.random.default_rng(self.comm.rank + 1)
        origin, direction = self.scale * random.uniform(0.0, 1.0, (2, self._sizes[0]))
        state = self._apply(origin)
        slope = total(self.comm, self.adjoint([state], [0]) @ direction)
        steps = 1e-2 / 2 ** np.arange(5)
        moved = (self._apply(origin + step * direction) for step in steps)
        rises = [total(self.comm, (other - state) @ (other + state)) / 2 for other in moved]
        return np.abs(np.array(rises) - steps * slope)

    def refresh(self) -> object:
        dot, affinity, sample = self.errors()
        self.hides_solutions = anywhere(self.comm, self._notes["apply"])
        if not affinity <= self.TOLERANCE:
            raise InputError(
                f"The forward map is not affine in the control (relative defect {affinity:.1e}), "
                "or its solves are too inexact to prove a gap."
            )
        if not dot <= self.TOLERANCE:
            raise InputError(
                f"The forward map's adjoint is not the transpose of its apply: the dot-product "
                f"test fails by {dot:.1e}. See check_forward."
            )
        return total(self.comm, sample @ np.arange(1.0, len(sample) + 1))

    def states(self, control: Floats | None, which: list[int]) -> list[Floats]:
        return [self._offset if control is None else self._apply(control)]

    def responses(self, labels: Ints, count: int, which: list[int]) -> list[Floats]:
        return [np.stack([self._linear(1.0 * (labels == label)) for label in range(count)])]

    def adjoint(self, loads: list[Floats], which: list[int]) -> Floats:
        return self._call("adjoint", loads[0], self.control)

    def rounding(self, states: list[Floats]) -> float:
        return inner_solves.rounding(self._notes["apply"], self._notes["adjoint"])

    def _linear(self, control: Floats) -> Floats:
        return (self._apply(self.scale * control) - self._offset) / self.scale

    def _apply(self, control: Floats) -> Floats:
        return self._call("apply", control, self.state)

    def _call(self, method: str, argument: Floats, like: Function) -> Floats:
        self.num_solves += 1
        source = f"The forward map's {method}"
        with shared_errors(self.comm, SolverError, source), inner_solves.noting() as notes:
            values = getattr(self._user, method)(argument.copy())
        self._notes[method] = notes
        return self.checked(values, like, f"What the forward map's {method} returns")

    def _norm(self, values: Floats) -> float:
        return float(np.sqrt(total(self.comm, values @ values)))
