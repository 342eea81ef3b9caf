"""The user's bounds on the control, as a value for each cell."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.arrays import Floats
from ..errors import InputError
from ..forms.backend import Backend
from ..forms.checksums import Checksums
from ..forms.dependence import require_scalars
from ..handles import Expression, Function, Space
from ..interface import validation
from ..interface.agreement import require_agreed
from ..parallel.sharing import anywhere, shared_errors
from .black_box.dof_bounds import DofBound
from .limits import admit_nothing, sides

#: Compiles an expression, for a function that evaluates it at the midpoints of a space's cells.
Sampler = Callable[[Space, Expression], Callable[[], Floats]]
_TIGHTEST = " A cell has the tightest bounds of the control's values that it touches."


class Bounds:
    """Follows the functions and constants in a pair of bounds. Collective, as is `refresh`.

    Args:
        backend: The FEniCS stack.
        control: The control. The bounds are scalar, even if it is a vector.
        bounds: The user's argument.
        sample: How the stack evaluates expressions.

    Attributes:
        values: The lower and the upper bound in this rank's cells.
    """

    def __init__(
        self,
        backend: Backend,
        control: Function,
        bounds: Any,
        sample: Sampler | None,
    ) -> None:
        self._backend, self._space = backend, backend.space(control, "control")
        self._comm, self._size = backend.comm(self._space), len(backend.read(control))
        self._size //= backend.components(self._space)
        with shared_errors(self._comm):
            pair = sides(bounds, "bounds")
            expressions = [bound for bound in pair if isinstance(bound, backend.ufl.classes.Expr)]
            for expression in expressions:
                require_scalars(backend, expression, "bounds")
        self._by_dof = [bound for bound in pair if isinstance(bound, DofBound)]
        self._readers = [self._reader(bound, sample) for bound in pair]
        self._checksums = Checksums(backend, self._space, expressions)

    def refresh(self) -> bool:
        """Read and check the bounds if their data are new, and say whether they were."""
        for bound in self._by_dof:
            bound.require_met_elsewhere()
        if not self._checksums.stale():
            return False
        with shared_errors(self._comm):
            lower, upper = (read() for read in self._readers)
        numbers = [bound if isinstance(bound, float) else None for bound in (lower, upper)]
        require_agreed(self._comm, {"Each of the bounds": numbers})
        if None not in numbers and not lower < upper:
            raise InputError(
                f"bounds are crossed: the lower one, {lower:g}, must be below the upper one, "
                f"{upper:g}."
            )
        values = np.full(self._size, lower), np.full(self._size, upper)
        self._require_room(*values)
        self.values = values
        self._checksums.accept()
        return True

    def _reader(self, bound: Any, sample: Sampler | None) -> Callable[[], Floats | float]:
        backend, space, name = self._backend, self._space, "Each of the bounds"
        if isinstance(bound, DofBound):
            return bound.in_cells(space).copy
        if not isinstance(bound, backend.ufl.classes.Expr):
            with shared_errors(self._comm):
                fixed = self._fixed(bound, name)
            return lambda: fixed
        if not anywhere(self._comm, not _is_number(bound)):
            return lambda: validation.number(bound, name)
        own = _space_of(backend, bound)
        if own is not None and backend.is_dg0(own):
            alike = np.array_equal(backend.midpoints(own), backend.midpoints(space))
            if not anywhere(self._comm, not alike):
                return lambda: backend.read(bound)
        assert sample is not None
        return sample(space, bound)

    def _fixed(self, bound: Any, name: str) -> Floats | float:
        """A bound that is a number, or a copy of one that is an array of this rank's cells."""
        if callable(bound):
            raise InputError(
                f"{name} must be a number, an array, or a finite element function or expression. "
                "Interpolate a Python function into the DG0 space of the unknown."
            )
        if not validation.is_list(bound):
            return validation.number(bound, name)
        return validation.owned_values(bound, self._size, "cell", "An array in bounds")

    def _require_room(self, lower: Floats, upper: Floats) -> None:
        wrong = admit_nothing(lower, upper)
        if not anywhere(self._comm, wrong.any()):
            return
        rows = np.column_stack([self._backend.midpoints(self._space), lower, upper])[wrong]
        # The first by position, so that the message does not depend on the partition.
        found = self._comm.allgather(rows[np.lexsort(rows.T[::-1])[:1]].tolist())
        *place, least, most = min(row for rank in found for row in rank)
        count = self._comm.allreduce(len(rows))
        fault = "are crossed" if least > most else "admit no finite value"
        fault = "must not be NaN, but are" if np.isnan([least, most]).any() else fault
        raise InputError(
            f"bounds {fault} in the cell at ({', '.join(f'{x:.6g}' for x in place)}): the lower "
            f"one is {least!r} and the upper one {most!r}."
            + (f" {count - 1} more cells have no admissible value." if count > 1 else "")
            + (_TIGHTEST if self._by_dof and least > most else "")
        )


def _is_number(expression: Expression) -> bool:
    try:
        validation.number(expression, "bounds")
    except InputError:
        return False
    return True


def _space_of(backend: Backend, expression: Expression) -> Space | None:
    """The space of a whole function, or None for anything else."""
    try:
        return backend.space(expression, "bounds")
    except InputError:
        return None
