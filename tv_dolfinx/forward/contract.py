"""Forward maps: the protocol that users may implement, and the base of the package's own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np

from ..errors import InputError, SolverError
from ..graph.arrays import Floats, Ints
from ..interface import validation
from ..interface.attributes import Guarded
from ..parallel.sharing import require_finite, shared_errors, total
from ..forms.backend import Backend, require_control


@runtime_checkable
class ForwardMap(Protocol):
    """An affine map from the control to a state, ``u -> K u + y0``, with its transpose.

    Arrays hold the degrees of freedom that this rank owns, without ghosts, in the order of
    ``function.x.array``. Both methods are called on all ranks together.

    Attributes:
        control: A scalar DG0 function.
        state: The function in which the misfit is written.
    """

    control: Any
    state: Any

    def apply(self, control: Floats) -> Floats:
        """The state's values ``K u + y0`` for the control's values u."""

    def adjoint(self, load: Floats) -> Floats:
        """The matrix transpose of K applied to ``load``. No mass matrix is involved."""


class Forward(Guarded, ABC):
    """A forward map with one or more outputs, of which a problem observes some.

    Output 0 is ``state``. Every method is collective.
    """

    _backend: Backend
    _read_only = ("state", "control")
    state: Any
    control: Any

    def __init__(self, state: Any, control: Any) -> None:
        self._comm = self._backend.comm(require_control(self._backend, control))
        self._backend.space(state, "state")
        vars(self).update(state=state, control=control)  # An experiment starts as a copy.
        self._outputs = [state]
        self._num_solves = 0

    def solve(self) -> Any:
        """Compute the state of the control's current values, and return it. Collective."""
        control = self._backend.read(self.control)
        require_finite(self._comm, control, "The control")
        self._refresh()
        states = self._states(control, list(range(len(self._outputs))))
        for function, values in zip(self._outputs, states, strict=True):
            self._backend.write(function, values)
        return self.state

    def apply(self, control: Floats) -> Floats:
        """See `ForwardMap.apply`. Collective."""
        self._refresh()
        return self._states(self._checked(control, self.control, "control"), [0])[0]

    def adjoint(self, load: Floats) -> Floats:
        """See `ForwardMap.adjoint`. Collective."""
        self._refresh()
        return self._adjoint([self._checked(load, self.state, "load")], [0])

    def _checked(self, values: Any, function: Any, name: str) -> Floats:
        size = len(self._backend.read(function))
        with shared_errors(self._comm):
            array = validation.array(values, name)
            if array.shape != (size,):
                raise InputError(
                    f"{name} must be a real array with one value for each owned dof "
                    f"({size} on rank {self._comm.rank}), not of shape {array.shape}."
                )
        require_finite(self._comm, array, name)
        return array

    @abstractmethod
    def _refresh(self) -> object:
        """Read the user's data anew. The returned value changes if K did."""

    @abstractmethod
    def _states(self, control: Floats | None, which: list[int]) -> list[Floats]:
        """The chosen outputs for a control; None is the zero control."""

    @abstractmethod
    def _responses(self, labels: Ints, count: int, which: list[int]) -> list[Floats]:
        """For each chosen output, K times the indicators of the labels, as a block."""

    @abstractmethod
    def _adjoint(self, loads: list[Floats], which: list[int]) -> Floats:
        """The transpose of K, applied to a load on each chosen output."""

    def _rounding(self, states: list[Floats]) -> float:
        """This rank's share of what a rounded operator does to the last adjoint's loads' work."""
        return 0.0


class Identity(Forward):
    """The forward map of denoising and inpainting: the misfit is a form in ``u`` itself.

    Args:
        u: The control, a scalar DG0 function.
    """

    def __init__(self, u: Any) -> None:
        super().__init__(u, u)
        self._size = len(self._backend.read(u))

    def _refresh(self) -> object:
        return None

    def _states(self, control: Floats | None, which: list[int]) -> list[Floats]:
        return [np.zeros(self._size) if control is None else control.copy()]

    def _responses(self, labels: Ints, count: int, which: list[int]) -> list[Floats]:
        return [(labels == np.arange(count)[:, None]).astype(np.float64)]

    def _adjoint(self, loads: list[Floats], which: list[int]) -> Floats:
        return loads[0].copy()


class UserForward(Forward):
    """Adapts a `ForwardMap`, and refuses it unless it is affine with the right transpose."""

    TOLERANCE: ClassVar[float] = 1e-9

    def __init__(self, backend: Backend, user: ForwardMap) -> None:
        self._backend, self._user = backend, user
        super().__init__(user.state, user.control)
        self._sizes = len(backend.read(self.control)), len(backend.read(self.state))

    def errors(self) -> tuple[float, float, Floats]:
        """The relative errors in the dot-product identity and in affinity, and a sample of K."""
        random = np.random.default_rng(self._comm.rank)
        first, second = random.uniform(0.0, 1.0, (2, self._sizes[0]))
        self._offset = self._apply(np.zeros(self._sizes[0]))
        # Controls are scaled up until K u stands clear of y0, from which it is recovered.
        self._scale, base = 1.0, self._norm(self._offset)
        while self._norm(image := self._linear(first)) * self._scale < base and self._scale < 1e30:
            self._scale *= 1e3
        load = random.uniform(-1.0, 1.0, self._sizes[1]) * np.abs(image).max(initial=0.0) + image
        pulled = self._adjoint([load], [0])
        left, right = total(self._comm, [image @ load, first @ pulled])
        other = self._linear(second)
        rough_left, rough_right = total(
            self._comm, [(image - other) @ load, (first - second) @ pulled]
        )
        size = max(self._norm(image) * self._norm(load), abs(right)) or 1.0
        dot = max(abs(left - right), abs(rough_left - rough_right)) / size
        defect = self._linear(2 * first - 3 * second) - 2 * image + 3 * other
        return dot, self._norm(defect) / (self._norm(image) or 1.0), image

    def taylor_remainders(self) -> Floats:
        """Those of half the squared state, for halved steps. Call `errors` first."""
        random = np.random.default_rng(self._comm.rank + 1)
        origin, direction = self._scale * random.uniform(0.0, 1.0, (2, self._sizes[0]))
        state = self._apply(origin)
        slope = total(self._comm, self._adjoint([state], [0]) @ direction)
        steps = 1e-2 / 2 ** np.arange(5)
        moved = (self._apply(origin + step * direction) for step in steps)
        rises = [total(self._comm, (other - state) @ (other + state)) / 2 for other in moved]
        return np.abs(np.array(rises) - steps * slope)

    def _refresh(self) -> object:
        dot, affinity, sample = self.errors()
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
        return total(self._comm, sample @ np.arange(1.0, len(sample) + 1))

    def _states(self, control: Floats | None, which: list[int]) -> list[Floats]:
        return [self._offset if control is None else self._apply(control)]

    def _responses(self, labels: Ints, count: int, which: list[int]) -> list[Floats]:
        return [np.stack([self._linear(1.0 * (labels == label)) for label in range(count)])]

    def _adjoint(self, loads: list[Floats], which: list[int]) -> Floats:
        return self._call("adjoint", loads[0], self.control)

    def _linear(self, control: Floats) -> Floats:
        return (self._apply(self._scale * control) - self._offset) / self._scale

    def _apply(self, control: Floats) -> Floats:
        return self._call("apply", control, self.state)

    def _call(self, method: str, argument: Floats, like: Any) -> Floats:
        self._num_solves += 1
        with shared_errors(self._comm, SolverError, f"The forward map's {method}"):
            values = getattr(self._user, method)(argument.copy())
        return self._checked(values, like, f"What the forward map's {method} returns")

    def _norm(self, values: Floats) -> float:
        return float(np.sqrt(total(self._comm, values @ values)))
