"""What ties a `Map` to the user's functions and data, and the public face of the package's maps."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np
import numpy.typing as npt

from ..core.arrays import Floats
from ..core.map import Linearisation, Map, Vectors
from ..errors import InputError, SolverError
from ..forms import blocks, pairs
from ..forms.backend import Backend, FormOptions
from ..forms.controls import read_control
from ..handles import Function
from ..interface import validation
from ..interface.facade import Facade
from ..parallel.sharing import require_finite, shared_errors

_Map = TypeVar("_Map", bound="StateMap")
_Self = TypeVar("_Self", bound="BuiltInMap[Any]")
#: Gives something that changes whenever some data do, on this rank. Collective.
Fingerprint = Callable[[], object]
_SAME = "state and control must be two functions; or use Identity(u)."


class Output(NamedTuple):
    """One of the ``outputs`` of a map."""

    owner: StateMap
    number: int

    @property
    def function(self) -> Function:
        return self.owner.outputs[self.number]


class CountsSolves(Protocol):
    """Whatever knows how many right-hand sides it has solved for."""

    num_solves: int


class StateMap(ABC):
    """The user's functions and data of one forward map. `map_to` gives its mathematics.

    Arrays hold this rank's entries. Every method is collective.

    Attributes:
        affine: Whether this kind of map is affine in the control. The gap relies on this, so it
            has no default.
        state: The user's function, or their list as one `BlockFunction`.
        space: Its space.
        control: The user's function, or `Controls`.
        outputs: The functions that receive the states; the user's ``state`` is the first.
        options: How its forms are compiled; None if it has none.
        hides_solutions: Whether it solves PDEs whose solutions are not its outputs.
        gradients_only: Whether products with K are so expensive that a run should make none.
        last_solve: What `note_solve` has kept, if anything.
    """

    affine: bool
    options: FormOptions | None = None
    last_solve: Any = None
    is_identity = hides_solutions = gradients_only = False

    def __init__(self, backend: Backend, state: Function, control: Function) -> None:
        if state is control and not self.is_identity:
            raise InputError(_SAME)
        space = None if state is control else backend.space(blocks.joined(state), "state")
        control = read_control(backend, control, space)
        state = control if space is None else blocks.joined(state)
        self.backend, self.comm = backend, backend.comm(backend.space(control, "control"))
        self.space = backend.space(state, "state")
        parts = blocks.parts(state, control)
        if len(set(map(id, parts))) < len(parts) and not self.is_identity:
            raise InputError(_SAME)
        self.state, self.control, self.outputs = state, control, [state]

    @abstractmethod
    def refresh(self) -> object:
        """Read the user's data anew. The returned value changes if the derivative K did."""

    @abstractmethod
    def map_to(self, outputs: Sequence[Output]) -> Map:
        """The map from the control to some outputs of this map's `family`."""

    @property
    def family(self) -> object:
        """What it shares with the maps that are best solved together with it."""
        return self

    def counters(self) -> Sequence[CountsSolves]:
        """The objects that count this map's solves. They may solve for other maps too."""
        return ()

    def linearise_all(self, control: Floats) -> Linearisation:
        """The linearisation of all its outputs."""
        outputs = [Output(self, number) for number in range(len(self.outputs))]
        return self.map_to(outputs).linearise(control)

    def transposed(self, load: Floats) -> Floats:
        """For an affine map, the transpose of K times a load on ``state``.

        A map that can do without a forward solve may override this.
        """
        zero = np.zeros_like(self.backend.read(self.control))
        return self.map_to([Output(self, 0)]).linearise(zero).adjoint([load]).gradient

    def integral_types(self, control: Function) -> set[str]:
        """The types of integral through which the outputs may depend on one of the controls."""
        return {"cell"}

    def data(self) -> Iterator[tuple[str, Fingerprint]]:
        """The name of each input that has to stay fixed during a run, and its fingerprint."""
        yield from ()

    def prescribed(self, values: Floats) -> Floats:
        """Values for an output, with those that any solve would write in place of some."""
        return values

    def note_solve(self, control: Floats, written: Sequence[Function]) -> None:
        """Hear that the ``written`` functions have been given their states for a control."""
        return

    def checked(self, values: npt.ArrayLike, function: Function, name: str) -> Floats:
        """A user's array of the owned values of a function."""
        space = self.backend.space(function, name)
        size = pairs.num_dofs(self.backend, space)
        with shared_errors(self.comm):
            array = validation.array(values, name, self.backend.is_complex)
            if array.shape != (size,):
                raise InputError(
                    f"{name} must be an array with one value for each owned dof "
                    f"({size} on rank {self.comm.rank}), not of shape {array.shape}."
                )
            array = pairs.from_dofs(self.backend, space, array)
        require_finite(self.comm, array, name)
        return array

    def state_dofs(self, values: Floats) -> Floats:
        """The user's array for the package's values of a state."""
        return np.asarray(pairs.to_dofs(self.backend, self.space, values))


class BuiltInMap(Facade[_Map]):
    """Base class of the forward maps that users build. Each stack binds it to its backend."""

    _backend: ClassVar[Backend]
    _read_only = ("state", "control")
    state: Function
    control: Function

    def _hold(self, inner: _Map) -> None:
        self._inner = inner
        self.state, self.control = blocks.shown(inner.state), blocks.shown(inner.control)

    def _sibling(self: _Self, inner: _Map) -> _Self:
        """An object of the same class, and with what a subclass has added, for another map."""
        other = copy.copy(self)
        vars(other).update(_inner=inner, state=inner.state)
        return other

    def solve(self) -> Function:
        """Compute the state of the control's current values, and return it. Collective."""
        inner = self._inner
        control = self._backend.read(inner.control)
        require_finite(inner.comm, control, "The control")
        inner.refresh()
        states = inner.linearise_all(control).states
        for function, values in zip(inner.outputs, states, strict=True):
            self._backend.write(function, values)
        inner.note_solve(control, inner.outputs)
        return self.state

    def _linearise(self, control: npt.ArrayLike) -> Linearisation:
        """The linearisation of ``state`` alone, for the present data and a user's array."""
        inner = self._inner
        inner.refresh()
        checked = inner.checked(control, inner.control, "control")
        return inner.map_to([Output(inner, 0)]).linearise(checked)


class AffineBuiltInMap(BuiltInMap[_Map]):
    """A map that follows the protocol `ForwardMap`, so that users can wrap it."""

    def apply(self, control: Floats) -> Floats:
        """See `ForwardMap.apply`. Collective."""
        return self._inner.state_dofs(self._linearise(control).states[0])

    def adjoint(self, load: Floats) -> Floats:
        """See `ForwardMap.adjoint`. Collective."""
        inner = self._inner
        inner.refresh()
        return inner.transposed(inner.checked(load, inner.state, "load"))


class NonlinearBuiltInMap(BuiltInMap[_Map]):
    """A map that follows the protocol `NonlinearForwardMap`, so that users can wrap it."""

    def apply(self, control: Floats) -> Floats:
        """See `NonlinearForwardMap.apply`. Collective."""
        return self._inner.state_dofs(self._linearise(control).states[0])

    def derivative(self, control: Floats, direction: Floats) -> Floats:
        """See `NonlinearForwardMap.derivative`. Collective."""
        direction = self._inner.checked(direction, self._inner.control, "direction")
        (block,) = self._linearise(control).apply(Vectors(direction[None]))
        return self._inner.state_dofs(block[0])

    def derivative_adjoint(self, control: Floats, load: Floats) -> Floats:
        """See `NonlinearForwardMap.derivative_adjoint`. Collective."""
        load = self._inner.checked(load, self._inner.state, "load")
        return self._linearise(control).adjoint([load]).gradient


def failed_start(error: SolverError) -> SolverError:
    """What to tell a user whose control has no state."""
    return type(error)(
        f"The state equation cannot be solved for the control that it starts from. {error} Put a "
        "better start into the control and the state, and keep coefficients positive by bounds: "
        "the start is the values in the control, moved within the bounds."
    )
