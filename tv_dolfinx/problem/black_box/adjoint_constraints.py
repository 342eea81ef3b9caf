"""The constraints of pyadjoint, ``c(m) >= 0`` and ``c(m) == 0``, if they are linear."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...errors import InputError
from ...forms import blocks, dependence
from ...forms.backend import Backend
from ...handles import Form, Function
from ...parallel.sharing import anywhere, shared_errors
from . import taped_numbers
from .functionals import free_controls

# A linear function is linear at every size, so the test need not know the unit of the control.
_SIZES = (1e-15, 1e-5, 1.0, 1e5, 1e15)
# The share of the absolute contributions to a value that rounding may account for.
_ROUNDING = 1e-9
# The user's function may cancel large terms. So its values may have the rounding of a control that
# is this many times the present one, or this many times one.
_HIDDEN = 1e3


def is_pyadjoints(item: Any, name: str) -> bool:
    """Whether an object is of a class of pyadjoint or dolfin-adjoint, which need not be there."""
    homes = ("pyadjoint", "fenics_adjoint")
    return any(k.__name__ == name and k.__module__.startswith(homes) for k in type(item).__mro__)


class AdjointConstraint:
    """One constraint of pyadjoint.

    Args:
        given: The user's object.
        reduced: The ``ReducedFunctional`` whose controls it takes, if there is one.
    """

    def __init__(self, given: Any, reduced: Any) -> None:
        self._given, self._reduced = given, reduced

    def label(self, name: str) -> str:
        """Its name in a message, with its class."""
        return f"{name} ({type(self._given).__name__})"

    def upper(self, name: str) -> float | None:
        """The upper limit of its function. The lower one is zero."""
        if is_pyadjoints(self._given, "EqualityConstraint"):
            return 0.0
        if not is_pyadjoints(self._given, "InequalityConstraint"):
            raise InputError(f"{name} must be an InequalityConstraint or an EqualityConstraint.")
        return None

    def integral(self, backend: Backend, control: Function, name: str) -> Form | CheckedFunction:
        """Its function of the controls. Collective."""
        given = self._given
        owners = {getattr(given, method).__qualname__ for method in ("function", "jacobian")}
        if owners != {"UFLConstraint.function", "UFLConstraint.jacobian"}:
            return CheckedFunction(backend, control, given, self._reduced, name)
        # The form has a copy in the place of its control, of which only the space is kept.
        parts = list(map(blocks.original_of, blocks.parts(control)))
        others = [] if self._reduced is None else [own.control for own in self._reduced.controls]
        candidates = {
            id(item): item
            for item in (*parts, *others)
            if hasattr(item, "function_space") and item.function_space() == given.V
            if not dependence.contains(given.form, item)
        }
        if len(candidates) != 1:
            raise InputError(
                f"{name} does not say which control it limits, and {len(candidates)} of them are "
                "in its space. Write it as Constraint(form, lower=0), with upper=0 for an equality."
            )
        return backend.ufl.replace(given.form, {given.u: candidates.popitem()[1]})


class CheckedFunction:
    """A constraint's ``function`` and ``jacobian``, tested to be affine. Collective throughout.

    They get the values of all controls as one array, as from IPOPT and SciPy. If they cannot work
    with that, they get a list of the controls, as from ROL.

    Attributes:
        shape: That of the function's value, which is empty for one number.
    """

    def __init__(
        self, backend: Backend, control: Function, given: Any, reduced: Any, name: str
    ) -> None:
        self._backend, self._control, self._given, self._name = backend, control, given, name
        self._numbering = blocks.numbering(backend, control)
        self._comm = self._numbering.layout.comm
        self._controls = [] if reduced is None else list(reduced.controls)
        self._free = free_controls(reduced) if self._controls else []
        self._argument: Callable[[Floats], Any] = np.copy
        try:
            count = len(self.read()[1])
        except InputError as error:
            if not self._controls:
                raise
            self._argument = self._as_controls
            try:
                count = len(self.read()[1])
            except InputError as second:
                # Where the user's code has run, its results say best what is wrong.
                raise (second if error.__cause__ and not second.__cause__ else error) from None
        self.shape = () if count == 1 else (count,)

    def read(self) -> tuple[Floats, Floats]:
        """This rank's columns of the Jacobian, and the value where the unknowns are zero."""
        saved = self._backend.read(self._control)
        present, unknown, own = self._present(saved)
        origin = np.where(unknown, 0.0, present)
        hidden = _HIDDEN * np.abs(present).max(initial=1.0, where=unknown & np.isfinite(present))
        try:
            offsets, rows = self._evaluate(origin)
            for values in self._trials(present, unknown):
                found, slopes = self._evaluate(values)
                self._require_same(rows[:, unknown], slopes[:, unknown])
                step = (values - origin)[unknown]
                sizes = np.abs(offsets) + np.abs(rows[:, unknown]) @ (np.abs(step) + hidden)
                self._require_small(found - offsets - rows[:, unknown] @ step, sizes)
        finally:
            self._backend.write(self._control, saved)  # The user's code may have written to it.
        return rows[:, own], offsets

    def _present(self, saved: Floats) -> tuple[Floats, Any, Any]:
        """The values of all controls, which of them are unknowns, and the places of this rank's."""
        shares = np.split(saved, self._numbering.starts[1:-1])
        by_part = list(zip(*self._comm.allgather(shares), strict=True))
        free = self._free or list(range(len(by_part)))
        arrays = {k: np.concatenate(part) for k, part in zip(free, by_part, strict=True)}
        for k, control in enumerate(self._controls):
            if k not in arrays:
                arrays[k] = taped_numbers.values_of(control.tape_value())
        self._sizes = sizes = [len(arrays[k]) for k in range(len(arrays))]
        starts, own = np.cumsum([0, *sizes]), []
        for k, part in zip(free, by_part, strict=True):
            first = starts[k] + sum(map(len, part[: self._comm.rank]))
            own.append(first + np.arange(len(part[self._comm.rank])))
        unknown = np.repeat([k in free for k in range(len(sizes))], sizes)
        return np.concatenate([arrays[k] for k in range(len(sizes))]), unknown, np.concatenate(own)

    def _trials(self, present: Floats, unknown: Any) -> Iterator[Floats]:
        """Controls of both signs and of many sizes, which are the same on all ranks."""
        random = np.random.default_rng(0)
        for size, sign in itertools.product(_SIZES, (1, -1)):
            yield np.where(unknown, sign * size * random.uniform(0.5, 1, len(present)), present)
        yield np.where(unknown, random.uniform(-1, 1, len(present)), present)
        if np.isfinite(present).all():
            yield present  # The last, since the user's code may leave a tape there.

    def _as_controls(self, values: Floats) -> list[Any]:
        shares = np.split(values, np.cumsum(self._sizes)[:-1])
        pairs = zip(self._controls, shares, strict=True)
        return [control.assign_numpy(control.copy_data(), own, 0)[0] for control, own in pairs]

    def _evaluate(self, values: Floats) -> tuple[Floats, Floats]:
        import pyadjoint

        errors = shared_errors(self._comm, InputError, f"Tested for linearity, {self._name}")
        with errors, pyadjoint.stop_annotating(), np.errstate(all="ignore"):
            found = self._joined(self._given.function(self._argument(values)))
            slopes = self._joined(self._given.jacobian(self._argument(values)))
        if anywhere(self._comm, len(slopes) != len(found) * len(values)):
            raise InputError(
                f"The jacobian of {self._name} must have {len(found)} rows, each with the "
                f"{len(values)} values of all controls on all ranks, but has {len(slopes)} entries."
            )
        return found, slopes.reshape(len(found), len(values))

    def _joined(self, given: Any) -> Floats:
        """The numbers in nested lists of arrays, constants, functions and vectors, of all ranks."""
        if isinstance(given, list | tuple):
            if all(isinstance(item, float) for item in given):
                return np.array(given, dtype=np.float64)
            return np.concatenate([self._joined(item) for item in given])
        if hasattr(given, "toarray"):
            given = given.toarray()
        elif hasattr(given, "get_local"):  # A vector of dolfin.
            given = np.concatenate(given.mpi_comm().allgather(given.get_local()))
        elif hasattr(given, "index_map") and hasattr(given, "array"):  # One of DOLFINx.
            owned = given.array[: given.index_map.size_local * given.block_size]
            given = np.concatenate(given.index_map.comm.allgather(owned))
        elif hasattr(given, "function_space"):
            return self._joined(given.x if hasattr(given, "x") else given.vector())
        elif hasattr(given, "ufl_shape"):
            given = taped_numbers.entries_of(given)
        return np.array(given, dtype=np.float64).ravel()

    def _require_same(self, rows: Floats, others: Floats) -> None:
        sizes = np.abs(rows).max(axis=1, keepdims=True)
        same = others.shape == rows.shape and (np.abs(others - rows) <= _ROUNDING * sizes).all()
        if anywhere(self._comm, not same):
            raise InputError(
                f"{self._name} is not linear in the controls: its jacobian changes with them. Add "
                "a penalty for it to the functional, or make what it limits the control."
            )

    def _require_small(self, errors: Floats, sizes: Floats) -> None:
        if anywhere(self._comm, not (np.abs(errors) <= _ROUNDING * sizes).all()):
            raise InputError(
                f"{self._name} is not linear in the controls, or its jacobian is not the "
                "derivative of its function. Each rank must return the values of all."
            )
