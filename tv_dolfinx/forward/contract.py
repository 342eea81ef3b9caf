"""What a problem needs of a forward map, and the public face of the package's own maps.

A new kind of map is a `StateMap`, and a `BuiltInMap` that builds it from the user's arguments.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, TypeVar

import numpy.typing as npt

from ..errors import InputError
from ..forms import blocks
from ..forms.backend import Backend, FormOptions
from ..forms.controls import read_control
from ..graph.arrays import Floats, Ints
from ..handles import Function
from ..interface import validation
from ..interface.facade import Facade
from ..linalg.entries import largest
from ..parallel.sharing import require_finite, shared_errors

_Map = TypeVar("_Map", bound="StateMap")
_Self = TypeVar("_Self", bound="BuiltInMap[Any]")
#: Gives something that changes whenever some data do, on this rank. Collective.
Fingerprint = Callable[[], object]
_SAME = "state and control must be two functions; or use Identity(u)."


class StateMap(ABC):
    """A map from the control to one or more outputs, of which a problem observes some.

    Arrays hold this rank's entries. Every method is collective.

    Attributes:
        state: The user's function, or their list as one `BlockFunction`.
        space: Its space.
        control: The user's function, or `Controls`.
        outputs: The functions that receive the states; the user's ``state`` is the first.
        options: How its forms are compiled; None if it has none.
        num_solves: The right-hand sides solved for so far.
        last_solve: What `note_solve` has kept, if anything.
    """

    options: FormOptions | None = None
    last_solve: Any = None
    is_identity = False
    #: Whether `rounding` goes by its last solve, since its outputs are not a PDE's solutions.
    hides_solutions = False
    #: Whether it is affine in the control. If not, it brings its own `Batch`. The proof relies on
    #: this, so it has no default.
    affine: bool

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
        self.num_solves = 0

    @property
    def everything(self) -> list[int]:
        """The indices of all outputs."""
        return list(range(len(self.outputs)))

    @abstractmethod
    def refresh(self) -> object:
        """Read the user's data anew. The returned value changes if K did."""

    @abstractmethod
    def states(self, control: Floats | None, which: list[int]) -> list[Floats]:
        """The chosen outputs for a control; None is the zero control."""

    @abstractmethod
    def responses(self, labels: Ints, count: int, which: list[int]) -> list[Floats]:
        """For each chosen output, K times the indicators of the labels, as a block."""

    @abstractmethod
    def adjoint(self, loads: list[Floats], which: list[int]) -> Floats:
        """The transpose of K, applied to a load on each chosen output."""

    def tangents(self, direction: Floats, which: list[int]) -> list[Floats]:
        """For each chosen output, K times a direction. A map may know a cheaper way."""
        offsets, scale = self.states(None, which), 1.0
        base = max(largest(self.comm, offset) for offset in offsets)
        while True:  # The direction is scaled up until its effect stands clear of y0.
            states = self.states(scale * direction, which)
            images = [state - offset for state, offset in zip(states, offsets, strict=True)]
            if max(largest(self.comm, image) for image in images) >= 0.01 * base or scale > 1e30:
                return [image / scale for image in images]
            scale *= 1e4

    def rounding(self, states: list[Floats]) -> float:
        """This rank's share of what a rounded operator does to the last adjoint's loads' work."""
        return 0.0

    def gains_from(self, roughness: float) -> bool:
        """Whether to `roughen` by so much makes its responses cheaper. Not collective."""
        return False

    def roughen(self, tolerance: float) -> None:
        """Let its responses be that inexact from now on; zero makes them exact again."""
        return

    def uses(self, control: Function) -> bool:
        """Whether the outputs may depend on one of the controls."""
        return True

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
        size = len(self.backend.read(function))
        with shared_errors(self.comm):
            array = validation.array(values, name)
            if array.shape != (size,):
                raise InputError(
                    f"{name} must be a real array with one value for each owned dof "
                    f"({size} on rank {self.comm.rank}), not of shape {array.shape}."
                )
        require_finite(self.comm, array, name)
        return array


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
        states = inner.states(control, inner.everything)
        for function, values in zip(inner.outputs, states, strict=True):
            self._backend.write(function, values)
        inner.note_solve(control, inner.outputs)
        return self.state


class AffineBuiltInMap(BuiltInMap[_Map]):
    """One that follows the protocol `ForwardMap`, so that users can wrap it."""

    def apply(self, control: Floats) -> Floats:
        """See `ForwardMap.apply`. Collective."""
        inner = self._inner
        inner.refresh()
        return inner.states(inner.checked(control, inner.control, "control"), [0])[0]

    def adjoint(self, load: Floats) -> Floats:
        """See `ForwardMap.adjoint`. Collective."""
        inner = self._inner
        inner.refresh()
        return inner.adjoint([inner.checked(load, inner.state, "load")], [0])
