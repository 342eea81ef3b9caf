"""The bounds of a ``pyadjoint.MinimizationProblem``, which hold for each dof of a control."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...errors import InputError
from ...forms import blocks
from ...forms.backend import Backend
from ...handles import Space
from ...interface.agreement import require_agreed
from ...parallel.sharing import Layout, anywhere, shared_errors
from ..spaces import means
from . import taped_numbers
from .functionals import holds_value


class DofBound:
    """One bound on the dofs of a control, as it is now. Collective, as are the methods.

    Args:
        backend: The FEniCS stack.
        control: A ``pyadjoint.Control`` of a function.
        given: A number, a constant, or a function in the control's space.
        is_upper: Whether it is the upper bound.
        name: What a message calls the control.
    """

    def __init__(
        self, backend: Backend, control: Any, given: Any, is_upper: bool, name: str
    ) -> None:
        self._backend, self._control, self._sign = backend, control, 1.0 if is_upper else -1.0
        self._name = f"The {'upper' if is_upper else 'lower'} bound of {name}"
        self._space = backend.space(control.control, "control")
        self.ufl_shape, self._component = control.control.ufl_shape, 0
        self._layout = Layout(backend.comm(self._space), sum(backend.sizes(self._space)))
        with shared_errors(self._layout.comm):
            self._values = self._read(given)
        if anywhere(self._layout.comm, np.isnan(self._values).any()):
            raise InputError(f"{self._name} must not be NaN.")
        self._untouched = np.zeros(len(self._values), dtype=np.bool_)

    def __getitem__(self, component: int) -> DofBound:
        """The bound on one component of a vector."""
        other = copy.copy(self)
        other.ufl_shape, other._component = (), component  # noqa: SLF001
        return other

    def _read(self, given: Any) -> Floats:
        backend, space = self._backend, self._space
        if hasattr(given, "function_space") and not taped_numbers.is_number(given):
            if not blocks.alike(backend.space(given, self._name), space):
                raise InputError(f"{self._name} must be a number or a function in its space.")
            return backend.read(given)
        numbers, count = taped_numbers.entries_of(given), int(np.prod(self.ufl_shape))
        require_agreed(backend.comm(space), {self._name: numbers})
        if len(numbers) not in (1, count):
            raise InputError(f"{self._name} has {len(numbers)} entries, and not one or {count}.")
        if len(numbers) == 1 or backend.components(space):
            return np.tile(numbers, self._layout.local_size // len(numbers))
        return np.asarray(numbers[backend.dof_points(space).components])

    def in_cells(self, space: Space) -> Floats:
        """For this rank's cells of the unknown, the tightest bound of the dofs that they touch.

        Each dof is a mean of such cells, and so it meets its own bound.
        """
        backend, own = self._backend, self._space
        count = backend.components(space)
        if backend.components(own) and backend.mesh(own) is backend.mesh(space):
            return self._values[self._component :: count]
        weights = means.from_cells(backend, space, own).tocoo()
        limits = self._sign * self._layout.gather(self._values)
        tightest = np.full(weights.shape[1], np.inf)
        np.minimum.at(tightest, weights.col, limits[weights.row])
        untouched = np.bincount(weights.row, minlength=len(limits)) == 0
        cells = Layout(backend.comm(space), sum(backend.sizes(space)))
        if cells.comm.size != self._layout.comm.size:  # Each rank has a copy of one of the two.
            comm = max(cells.comm, self._layout.comm, key=lambda ranks: ranks.size)
            tightest, untouched = comm.bcast((tightest, untouched))
        self._untouched = self._layout.scatter(untouched, np.bool_)
        return self._sign * cells.scatter(tightest, np.float64)[self._component :: count]

    def require_met_elsewhere(self) -> None:
        """Refuse a control that breaks the bound at a dof which no cell of the unknown touches."""
        control, comm = self._control, self._layout.comm
        if not anywhere(comm, self._untouched.any()):
            return
        values = self._backend.read(
            control.control if holds_value(control) else control.tape_value()
        )
        broken = self._untouched & (self._sign * values > self._sign * self._values)
        if count := comm.allreduce(int(broken.sum())):
            raise InputError(
                f"{self._name} is broken by {count} of its values outside the cells of space, "
                "which a run does not change. Set them within the bounds."
            )
