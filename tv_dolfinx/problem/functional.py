"""A functional that the user evaluates: a plain function, or a tape of pyadjoint."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..core.arrays import Floats
from ..core.linearisation import Adjoint, Directions, Linearisation, Map
from ..errors import InputError, SolverError
from ..forms import blocks
from ..forms.backend import Backend
from ..forms.controls import read_control
from ..handles import Function
from ..interface import validation
from ..interface.attributes import Guarded
from ..parallel.sharing import anywhere, shared_errors

_NO_GRADIENT = "The functional's derivative has NaN or inf in it."


class Objective(Guarded):
    """A functional of the control that a plain function computes, for `TVProblem`.

    Args:
        function: Takes the control's values and returns the functional's value and its derivative
            by those values, as for SciPy's ``jac=True``. No mass matrix is involved. The arrays
            hold the values that this rank owns, in the order of ``control.x.array``, and those of
            several controls end to end. It is called on all ranks together, and each returns the
            whole value. Where there is none, it may raise an error or return NaN.
        control: A DG0 function, or a list of them. It receives the answer.
    """

    _read_only = ("function", "control")

    def __init__(
        self, function: Callable[[Floats], tuple[float, Floats]], *, control: Function
    ) -> None:
        if not callable(function):
            raise InputError(f"function must be callable, not {type(function).__name__}.")
        self.function, self.control = function, control


class Functional(Map):
    """A map whose one state is the functional's value, which the root holds. Collective."""

    affine = False

    def __init__(self, backend: Backend, control: Any) -> None:
        self.backend, self.control = backend, read_control(backend, control, None)
        self.comm, self.num_solves = backend.comm(backend.space(self.control, "control")), 0

    def linearise(self, control: Floats, near: Linearisation | None = None) -> Linearisation:
        try:
            value, gradient = self.evaluate(control)
            if anywhere(self.comm, not np.isfinite(value)):
                raise SolverError("The functional is NaN or infinite.")
        except SolverError as error:
            if near is not None:
                raise
            raise SolverError(
                f"The functional cannot be evaluated for the control that it starts from. {error} "
                "The start is the values in the control, moved within the bounds."
            ) from error.__cause__
        first = self.comm.bcast(value)
        if anywhere(self.comm, abs(value - first) > 1e-10 * abs(first)):
            raise InputError(
                "The functional's value differs between ranks. Each must return the sum over all."
            )
        return _Gradient(control, np.full(0 if self.comm.rank else 1, first), gradient, self)

    @abstractmethod
    def evaluate(self, control: Floats) -> tuple[float, Callable[[], Floats]]:
        """The value, and a function that gives the derivative there."""

    def leave_at(self, control: Floats) -> None:
        """Hear that a run has ended with this answer."""
        return


class _Gradient(Linearisation):
    """K is the functional's derivative, as one row."""

    def __init__(
        self, control: Floats, state: Floats, gradient: Callable[[], Floats], owner: Functional
    ) -> None:
        self.control, self.states = control, [state]
        self._gradient, self._comm = gradient, owner.comm

    def apply(self, directions: Directions, rtol: float = 0.0) -> list[Floats]:
        slopes = self._comm.allreduce(directions.matrix() @ self._gradient())
        return [np.reshape(slopes, (-1, 1))[:, : len(self.states[0])]]

    def adjoint(self, loads: Sequence[Floats]) -> Adjoint:
        gradient = self._gradient()
        if anywhere(self._comm, not np.isfinite(gradient).all()):
            raise SolverError(_NO_GRADIENT)
        return Adjoint(self._comm.allreduce(loads[0].sum()) * gradient)

    def rounding(self, adjoint: Adjoint, states: Sequence[Floats]) -> float:
        return 0.0


class PlainFunctional(Functional):
    """That of an `Objective`."""

    def __init__(self, backend: Backend, objective: Objective) -> None:
        super().__init__(backend, objective.control)
        self._function = objective.function

    def evaluate(self, control: Floats) -> tuple[float, Callable[[], Floats]]:
        self.num_solves += 2
        with shared_errors(self.comm, SolverError, "The objective's function"):
            returned = self._function(control.copy())
        with shared_errors(self.comm):
            if not (isinstance(returned, tuple | list) and len(returned) == 2):
                raise InputError("The objective's function must return a value and a derivative.")
            value = validation.array(returned[0], "The objective's value")
            gradient = validation.array(returned[1], "The objective's derivative")
            if value.size != 1 or gradient.shape != control.shape:
                raise InputError(
                    "The objective's function must return one number, and an array with a value "
                    f"for each owned dof ({len(control)} on rank {self.comm.rank}), not arrays of "
                    f"the shapes {value.shape} and {gradient.shape}."
                )
        if anywhere(self.comm, not np.isfinite(gradient).all()):
            raise SolverError(_NO_GRADIENT)
        return value.item(), lambda: gradient


class TapedFunctional(Functional):
    """That of a ``pyadjoint.ReducedFunctional``, whose tape is replayed and never extended."""

    def __init__(self, backend: Backend, reduced: Any) -> None:
        import pyadjoint

        functions = [control.control for control in reduced.controls]
        self._reduced, self._untaped = reduced, pyadjoint.stop_annotating
        self._listed = isinstance(reduced.controls.delist(functions), list | tuple)
        try:
            super().__init__(backend, functions if self._listed else functions[0])
        except InputError as error:
            raise InputError(
                f"{error} Record the tape with the Control of such a function, and use that in "
                "the forms. Unknown numbers are not supported."
            ) from None
        with self._untaped():
            self._trials = [control.copy_data() for control in reduced.controls]
        self._replayed: Floats | None = None

    def evaluate(self, control: Floats) -> tuple[float, Callable[[], Floats]]:
        return self._replay(control), lambda: self._derivative(control)

    def leave_at(self, control: Floats) -> None:
        if self._replayed is not control:
            self._replay(control)

    def _replay(self, control: Floats) -> float:
        self.num_solves, self._replayed = self.num_solves + 1, None
        self.backend.write(self._whole(self._trials), control)
        with shared_errors(self.comm, SolverError, "The ReducedFunctional"), self._untaped():
            value = float(self._reduced(self._trials if self._listed else self._trials[0]))
        self._replayed = control
        return value

    def _derivative(self, control: Floats) -> Floats:
        self.leave_at(control)
        self.num_solves += 1
        with shared_errors(self.comm, SolverError, "The ReducedFunctional"), self._untaped():
            derivative = self._reduced.derivative()
        return self.backend.read(self._whole(derivative if self._listed else [derivative]))

    def _whole(self, functions: Sequence[Function]) -> Function:
        is_list = isinstance(self.control, blocks.Controls)
        return self.control.like(functions) if is_list else functions[0]


def read_functional(backend: Backend, given: Any) -> Functional | None:
    """The functional that a user has given in place of a forward map, if it is one."""
    if isinstance(given, Objective):
        return PlainFunctional(backend, given)
    taped = callable(given) and hasattr(given, "controls") and hasattr(given, "derivative")
    return TapedFunctional(backend, given) if taped else None
