"""A functional that the user evaluates: a plain function, or a tape of pyadjoint."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Floats
from ...core.map import Adjoint, Directions, Linearisation, Map
from ...errors import InputError, SolverError
from ...forms import blocks
from ...forms.backend import Backend
from ...forms.controls import read_control
from ...handles import Function
from ...interface import validation
from ...interface.agreement import agreed
from ...interface.attributes import Guarded
from ...parallel.sharing import anywhere, shared_errors
from . import taped_numbers
from .tape import Guesses, Tape

_NO_GRADIENT = "The functional's derivative has NaN or inf in it."


class Objective(Guarded):
    """A functional of the control that a plain function computes, for `TVProblem`.

    Args:
        function: Takes the control's values and returns the functional's value and its derivative
            by those values, as for SciPy's ``jac=True``. No mass matrix is involved. The arrays
            hold the values that this rank owns, in the order of ``control.x.array``, and those of
            several controls end to end. It is called on all ranks together, and each returns the
            whole value. Where there is none, it may raise an error or return NaN.
        control: A DG0 or Lagrange function, or a list of them. It receives the answer.
    """

    _read_only = ("function", "control")

    @agreed
    def __init__(
        self, function: Callable[[Floats], tuple[float, Floats]], *, control: Function
    ) -> None:
        if not callable(function):
            raise InputError(f"function must be callable, not {type(function).__name__}.")
        self.function, self.control = function, control


class Evaluation(NamedTuple):
    """A functional at one control.

    Attributes:
        gradient: Gives the derivative there.
        guesses: What the evaluation at a control nearby may start from.
    """

    value: float
    gradient: Callable[[], Floats]
    guesses: Guesses = Guesses()


class Functional(Map):
    """A map whose one state is the functional's value, which the root holds. Collective."""

    affine = False

    def __init__(self, backend: Backend, control: Any) -> None:
        self.backend, self.control = backend, read_control(backend, control, None)
        self.comm, self.num_solves = backend.comm(backend.space(self.control, "control")), 0

    def linearise(self, control: Floats, near: Linearisation | None = None) -> Linearisation:
        try:
            evaluation = self.evaluate(control, _guesses(near))
            value = evaluation.value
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
        return _Gradient(control, np.full(0 if self.comm.rank else 1, first), evaluation, self)

    @abstractmethod
    def evaluate(self, control: Floats, guesses: Guesses) -> Evaluation:
        """Evaluate the functional, given the guesses of an evaluation nearby."""

    def refresh(self) -> None:
        """Read anew what the user may have changed since the last run."""
        return

    def forget(self) -> None:
        """Hear that the user's own code is about to run, and may evaluate the functional."""
        return

    def leave_at(self, answer: Linearisation) -> None:
        """Hear that a run has ended with this answer."""
        return

    def backup(self) -> Callable[[], None]:
        """A function that undoes what the evaluations from now on leave behind."""
        return lambda: None

    def start(self) -> Floats:
        """The values that a run starts from by default."""
        return self.backend.read(self.control)

    def control_with(self, values: Floats) -> Function:
        """A new control with these values, as a result holds it."""
        return blocks.shown(self.backend.copy(self.control, values))

    def unknowns_of(self, given: Any) -> Any:
        """The functions that a run solves for, out of something like a result's control."""
        return given


class _Gradient(Linearisation):
    """K is the functional's derivative, as one row."""

    def __init__(
        self, control: Floats, state: Floats, evaluation: Evaluation, owner: Functional
    ) -> None:
        self.control, self.states, self.guesses = control, [state], evaluation.guesses
        self._gradient, self._comm = evaluation.gradient, owner.comm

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


def _guesses(near: Linearisation | None) -> Guesses:
    return near.guesses if isinstance(near, _Gradient) else Guesses()


class PlainFunctional(Functional):
    """The functional of an `Objective`."""

    def __init__(self, backend: Backend, objective: Objective) -> None:
        super().__init__(backend, objective.control)
        self._function = objective.function

    def evaluate(self, control: Floats, guesses: Guesses) -> Evaluation:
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
        return Evaluation(value.item(), lambda: gradient)


class TapedFunctional(Functional):
    """The functional of a ``pyadjoint.ReducedFunctional``, whose tape is replayed, never extended.

    The unknowns are the controls that ``derivative_components`` names, and by default all. The
    others keep the values that they have on the tape.
    """

    def __init__(self, backend: Backend, reduced: Any) -> None:
        import pyadjoint

        self._reduced, self._untaped = _without_arrays(reduced), pyadjoint.stop_annotating
        self._controls = list(self._reduced.controls)
        self._listed = getattr(self._reduced.controls, "listed", True)
        self._free = free_controls(self._reduced)
        functions = [self._controls[k].control for k in self._free]
        unknowns = taped_numbers.unknowns_for(backend, functions)
        super().__init__(backend, unknowns if lists_unknowns(self._reduced) else unknowns[0])
        self._tape = Tape(self._reduced)
        self._replayed: Floats | None = None
        self.refresh()

    def refresh(self) -> None:
        import pyadjoint

        self._tape.refresh()
        self._recorded, self._replayed = self._on_tape(), None
        if type(self._reduced).__call__ is not pyadjoint.ReducedFunctional.__call__:
            return  # A class of the user's may add terms that are not on the tape.
        for k in self._free:
            if self._controls[k].block_variable not in self._tape.variables:
                raise InputError(_unused(k, len(self._controls)))

    def forget(self) -> None:
        self._replayed = None

    def evaluate(self, control: Floats, guesses: Guesses) -> Evaluation:
        value = self._replay(control, guesses)
        solved = self._tape.guesses()
        return Evaluation(value, lambda: self._derivative(control, solved), solved)

    def leave_at(self, answer: Linearisation) -> None:
        if self._replayed is not answer.control:
            self._replay(answer.control, _guesses(answer))

    def backup(self) -> Callable[[], None]:
        arguments, guesses, solves = self._on_tape(), self._tape.guesses(), self.num_solves

        def restore() -> None:
            if self.num_solves > solves:
                with suppress(SolverError):  # That may be the very error which ended the run.
                    self._call(arguments, guesses)

        return restore

    def start(self) -> Floats:
        # A function that the script went on to overwrite, as a time loop does with its initial
        # value, no longer holds the control. Nor does a float after a run.
        functions = [
            own.control if holds_value(own) else recorded
            for own, recorded in zip(self._controls, self._recorded, strict=True)
        ]
        return self.backend.read(self._unknown(functions))

    def control_with(self, values: Floats) -> Function:
        functions = self._arguments(values)
        for function, own in zip(functions, self._controls, strict=True):
            _copy_name(own.control, function)
        several = len(functions) > 1 or blocks.is_listed(self.control)
        return tuple(functions) if several else functions[0]

    def unknowns_of(self, given: Any) -> Any:
        whole = self._listed and validation.is_list(given) and len(given) == len(self._controls)
        return blocks.shown(self._unknown(given)) if whole else given

    def _on_tape(self) -> list[Any]:
        """A copy of the value that each control has on the tape."""
        with self._untaped():
            return [_copy(control.tape_value()) for control in self._controls]

    def _arguments(self, values: Floats) -> list[Any]:
        """New values for all controls, of their own types. The user's callbacks may keep them."""
        with self._untaped():
            functions = [_copy(recorded) for recorded in self._recorded]
        unknown = self._unknown(functions)
        self.backend.write(unknown, values)
        for k, part in zip(self._free, blocks.parts(unknown), strict=True):
            if part is not functions[k]:
                numbers = self.comm.bcast(self.backend.read(part))
                functions[k] = taped_numbers.with_values(functions[k], numbers)
        return functions

    def _unknown(self, functions: Sequence[Any]) -> Function:
        """The free ones of some values for all controls, as one function."""
        pairs = zip(self._free, blocks.parts(self.control), strict=True)
        free = [self._readable(functions[k], part) for k, part in pairs]
        return self.control.like(free) if isinstance(self.control, blocks.Controls) else free[0]

    def _readable(self, given: Any, part: Function) -> Function:
        """A value for one control, in the stack's own type if it is a number."""
        if blocks.original_of(part) is part or not taped_numbers.is_number(given):
            return given
        values, size = taped_numbers.values_of(given), int(np.prod(part.ufl_shape))
        if len(values) != size:
            raise InputError(f"An unknown number with {size} entries was given {len(values)}.")
        return self.backend.copy(part, values[: len(self.backend.read(part))])

    def _replay(self, control: Floats, guesses: Guesses) -> float:
        value = self._call(self._arguments(control), guesses)
        self._replayed = control
        return value

    def _call(self, arguments: list[Any], guesses: Guesses) -> float:
        self._replayed = None
        with self._running(guesses):
            return float(self._reduced(arguments if self._listed else arguments[0]))

    def _derivative(self, control: Floats, guesses: Guesses) -> Floats:
        if self._replayed is not control:
            self._replay(control, guesses)
        with self._running(Guesses()):
            derivative = self._reduced.derivative()
        functions = derivative if self._listed else [derivative]
        if len(functions) != len(self._controls):
            raise InputError(
                f"The ReducedFunctional has {len(self._controls)} controls, but its callbacks "
                f"leave {len(functions)} derivatives. To keep some controls fixed, name the others "
                "in derivative_components."
            )
        return self.backend.read(self._unknown(functions))

    @contextmanager
    def _running(self, guesses: Guesses) -> Iterator[None]:
        """Count one pass over the tape, which records nothing and fails on all ranks or none."""
        self.num_solves += 1
        errors = shared_errors(self.comm, SolverError, "The ReducedFunctional")
        with errors, self._untaped(), self._tape.checked_solves(guesses):
            yield


def _without_arrays(reduced: Any) -> Any:
    """The ``ReducedFunctional`` itself, or the one that a ``ReducedFunctionalNumPy`` wraps."""
    from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

    if not isinstance(reduced, ReducedFunctionalNumPy):
        return reduced
    for method in ("__call__", "derivative"):
        if getattr(type(reduced), method) is not getattr(ReducedFunctionalNumPy, method):
            raise InputError(
                f"{type(reduced).__name__} is a ReducedFunctionalNumPy with its own {method}, "
                "which would be passed over. Give its value and derivative to an Objective."
            )
    return reduced.rf


def holds_value(control: Any) -> bool:
    """Whether the object of a ``Control`` has the value from which a run should start."""
    held = control.control
    return held.block_variable is control.block_variable and not isinstance(held, float)


def free_controls(reduced: Any) -> list[int]:
    """The places of the controls by which a ``ReducedFunctional`` differentiates."""
    places = range(len(reduced.controls))
    given = list(getattr(reduced, "derivative_components", None) or places)
    # In any other order, pyadjoint returns the derivatives in the places of the wrong controls.
    free = [k for k in places if k in given]
    if not free or free != given:
        raise InputError(
            f"The ReducedFunctional has {len(places)} controls. Its derivative_components must be "
            f"some of their indices, counted from 0 and in rising order, not {given}."
        )
    return free


def lists_unknowns(reduced: Any) -> bool:
    """Whether the unknowns of a ``ReducedFunctional`` count as a list.

    With dolfin-adjoint a list of one does not: its answer is a function, as from ``minimize``.
    """
    first, *others = (reduced.controls[k].control for k in free_controls(reduced))
    is_dolfins = callable(getattr(first, "function_space", None))
    return getattr(reduced.controls, "listed", True) and (bool(others) or not is_dolfins)


def _unused(place: int, count: int) -> str:
    name = "its control" if count == 1 else f"control[{place}]"
    remedy = "" if count == 1 else " Or leave that control out, as derivative_components can."
    return (
        f"On the tape, the ReducedFunctional does not depend on {name}. Record every step from "
        "the control to the functional, with annotation on and with the solvers and functions of "
        f"the adjoint package, and make the Control before its function is overwritten.{remedy}"
    )


def _copy(value: Any) -> Any:
    """A copy of a function or a number of the tape, of the same type."""
    import pyadjoint

    return pyadjoint.Control(value).copy_data()


def _copy_name(source: Any, target: Any) -> None:
    if hasattr(source, "rename"):  # As in FEniCS 2019.
        target.rename(source.name(), source.name())
    elif hasattr(source, "name"):
        target.name = source.name


def read_functional(backend: Backend, given: Any) -> Functional | None:
    """The functional that a user has given in place of a forward map, if it is one."""
    if isinstance(given, Objective):
        return PlainFunctional(backend, given)
    return TapedFunctional(backend, given) if is_taped(given) else None


def is_taped(given: Any) -> bool:
    """Whether this is a ``ReducedFunctional``, or works like one."""
    return callable(given) and hasattr(given, "controls") and hasattr(given, "derivative")
