"""The user's linear constraints, as rows on the nodes of the graph."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
import numpy.typing as npt

from ..core.arrays import Floats, Ints
from ..errors import InputError
from ..forms import blocks, dependence
from ..forms.backend import Backend, FormOptions
from ..handles import Function
from ..interface.agreement import errors_shared_by
from ..interface.attributes import Guarded
from ..interface.facade import Facade, inside
from ..interface.read_once import noted, symbols
from ..misfits.form_term import form_term
from ..misfits.parts import on_wholes, place_of
from ..misfits.sensing import Combination, instruments
from ..optimality.linear_constraints import LinearConstraints
from ..parallel.sharing import Layout, anywhere, require_finite
from .black_box.adjoint_constraints import AdjointConstraint, CheckedFunction
from .independence import ArgumentCheck
from .limits import read_limits

#: Gives this rank's columns of some rows, and what their functions are for a zero control.
_Reader = Callable[[], tuple[Floats, Floats]]
#: The most rows of all constraints together. Each takes a number for every cell.
MAX_ROWS = 256
_HAS_STATE = (
    "{name} contains a state or shares its values with an unknown: it has {unknown}. A constraint "
    "may contain only the controls and data. To hold a measurement of the state to a value, add a "
    "MeasurementMisfit of it with a small std to the misfit, or a penalty to the functional."
)


class RowTransfer(Protocol):
    """An affine map from an unknown with some ``layout`` to the user's control."""

    layout: Layout

    def pulled_back(self, rows: Floats, offsets: Floats) -> tuple[Floats, Floats]:
        """Affine functions of the control, as functions of the unknown. Collective."""


class Constraint(Guarded):
    """``lower <= integral <= upper``, for ``TVProblem(..., constraints=[...])``.

    Args:
        integral: A UFL functional that is linear in the controls, such as ``u * dx``, or a
            `Measurement` of them. Its other functions and constants are read at each solve.
        lower: A number or a constant, or None for no limit. For a measurement it may be an array
            that broadcasts to its shape.
        upper: Likewise. Equal limits make an equality.

    Raises:
        InputError: If there is no limit.
    """

    _read_only = ("integral", "lower", "upper")

    def __init__(
        self,
        integral: Any,
        *,
        lower: npt.ArrayLike | None = None,
        upper: npt.ArrayLike | None = None,
    ) -> None:
        with errors_shared_by(integral):
            if lower is None and upper is None:
                raise InputError("A Constraint needs lower, upper or both.")
        self.integral, self.lower, self.upper = integral, lower, upper


class ConstraintRows:
    """Assembles the matrix of a list of constraints. Collective, as is `refresh`.

    Args:
        backend: The FEniCS stack.
        control: The user's control.
        check: The test of arguments that are read once.
        given: The user's constraints.
        transfer: The map from the unknown to that control, if they differ.

    Attributes:
        shapes: The shape of each constraint's integral, of those that have any entries.
        offsets: What each row's integral is for a zero control, after `refresh`.
    """

    def __init__(
        self,
        backend: Backend,
        control: Function,
        check: ArgumentCheck,
        given: Any,
        transfer: RowTransfer | None = None,
    ) -> None:
        self._backend, self._control, self._transfer = backend, control, transfer
        self._check = check
        self._layout: Layout = blocks.numbering(backend, control).layout
        self._constraints = [given] if isinstance(given, Constraint) else given or []
        listed = isinstance(self._constraints, list | tuple)
        kinds = Constraint, AdjointConstraint
        if not (listed and all(isinstance(item, kinds) for item in self._constraints)):
            raise InputError("constraints must be a list of Constraint objects.")
        names = [_name(k, item) for k, item in enumerate(self._constraints)]
        self._constraints = list(map(self._translated, self._constraints, names))
        for k, constraint in enumerate(self._constraints):
            check.follow(
                f"The lower limit of constraints[{k}]", partial(getattr, constraint, "lower")
            )
            check.follow(
                f"The upper limit of constraints[{k}]", partial(getattr, constraint, "upper")
            )
        self._shapes: list[tuple[int, ...]] = []
        self._readers = list(map(self._reader, self._constraints, names))
        self.shapes = [shape for shape in self._shapes if all(shape)]
        if (rows := sum(int(np.prod(shape)) for shape in self.shapes)) > MAX_ROWS:
            raise InputError(
                f"constraints have {rows} rows together, and the limit is {MAX_ROWS}. Use bounds "
                "for single cells, fewer zones, or a penalty in the misfit."
            )
        self._revision, self._read, self.offsets = 0, np.empty(0), np.empty(0)

    def refresh(self) -> int:
        """Read the data anew. Return a revision number, which rises when they change."""
        if not self.shapes:
            return 0
        comm = self._layout.comm
        rows, offsets = map(np.concatenate, zip(*(read() for read in self._readers), strict=True))
        require_finite(comm, np.column_stack([rows, offsets]), "Each constraint")
        limits = np.hstack([self._limits(k) for k in range(len(self._readers))])
        layout = self._layout
        if self._transfer is not None:
            rows, offsets = self._transfer.pulled_back(rows, offsets)
            layout = self._transfer.layout
        read, self.offsets = np.column_stack([rows, *(limits - offsets)]), offsets
        if anywhere(comm, not np.array_equal(read, self._read)):
            self._revision, self._read = self._revision + 1, read
            self._matrix = layout.gather(np.ascontiguousarray(rows.T)).T
        return self._revision

    def on_nodes(self, size: int, controls: Ints) -> LinearConstraints | None:
        """On the root: the constraints for a graph whose last node may be the ground.

        ``controls`` has a number for the control of each other node.
        """
        if not self.shapes:
            return None
        matrix = np.pad(self._matrix, ((0, 0), (0, size - self._matrix.shape[1])))
        lower, upper = self._read[:, -2:].T.copy()
        return LinearConstraints(
            np.ascontiguousarray(matrix), lower, upper, np.pad(controls, (0, size - len(controls)))
        )

    def by_constraint(self, numbers: Floats) -> tuple[Any, ...]:
        """A number for each row, as a number or an array for each constraint."""
        ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes], dtype=int)
        pairs = zip(np.split(numbers, ends), self._shapes, strict=False)
        return tuple(own.reshape(shape) if shape else own.item() for own, shape in pairs)

    def describe(self, rows: Ints) -> str:
        """The names of some rows, for a message."""
        names = [
            f"constraints[{k}]" + (str(list(index)) if index else "")
            for k, shape in enumerate(self._shapes)
            for index in np.ndindex(shape)
        ]
        return " and ".join(names[row] for row in rows)

    def _limits(self, number: int) -> Floats:
        """A row of lower limits, and one of upper limits."""
        constraint, name = self._constraints[number], f"constraints[{number}]"
        pair = constraint.lower, constraint.upper
        return read_limits(self._layout.comm, pair, self._shapes[number], name)

    def _translated(self, given: Constraint | AdjointConstraint, name: str) -> Constraint:
        if isinstance(given, Constraint):
            return given
        upper = given.upper(name)
        return Constraint(given.integral(self._backend, self._control, name), lower=0, upper=upper)

    def _reader(self, constraint: Constraint, name: str) -> _Reader:
        integral = constraint.integral
        self._shapes.append(shape_of(integral))
        if isinstance(integral, CheckedFunction):
            return integral.read
        if _is_measurement(integral):
            self._check.require_fixed(noted(integral))
            return self._measurement_reader(inside(integral), name)
        return self._form_reader(integral, name)

    def _form_reader(self, form: Any, name: str) -> _Reader:
        backend, control = self._backend, self._control
        dependence.require_form(backend, form, 0, f"The integral of {name}")
        numbers = {blocks.holder_of(part): part for part in blocks.parts(control)}
        if stand_ins := {own: part for own, part in numbers.items() if own is not part}:
            form = backend.ufl.replace(form, stand_ins)
        dependence.require_no_views(backend, self._layout.comm, form, control, name)
        data = [item for item in symbols(form) if not _is_among(item, control)]
        self._check.require_fixed([(name, data)], _HAS_STATE)
        if not dependence.contains(form, control):
            raise InputError(f"{name} does not contain the control.")
        if dependence.degree(backend, form, [control]) > 1:
            raise InputError(
                f"{name} is not linear in the controls. Make the quantity that it limits the "
                "control, or add a multiple of the term to the misfit. For abs(u), use sparsity."
            )
        terms = []
        for piece in dependence.by_mesh(backend, form):
            parts = blocks.parts(control)
            own = [part for part in parts if dependence.contains(piece, part)] or parts[:1]
            comm = backend.comm(backend.space(own[0], "control"))
            terms.append(
                on_wholes(backend, form_term(backend, comm, piece, own, FormOptions()), [control])
            )

        def read() -> tuple[Floats, Floats]:
            row, offset = np.zeros(self._layout.local_size), 0.0
            for term in terms:
                term.refresh()
                zeros = [np.zeros(len(row))] * len(term.functions)
                row, offset = row + sum(term.gradient(zeros)), offset + term.value(zeros)
            return row[None], np.array([offset])

        return read

    def _measurement_reader(self, combination: Combination, name: str) -> _Reader:
        backend, control, sources = self._backend, self._control, combination.sources
        if not all(_is_among(source.function, control) for source in sources):
            raise InputError(
                _HAS_STATE.format(name=name, unknown="a measured function that is no control")
            )
        for instrument in instruments(sources):
            data = [] if instrument.checksums is None else instrument.checksums.data
            if any(_is_among(item, control) for item in data):
                raise InputError(
                    f"{name} is not linear in the controls: it has one among its data."
                )
            self._check.require_fixed([(name, data)], _HAS_STATE)
        combination.require_agreed()
        places = [place_of(backend, source.function, [control]) for source in sources]
        real = combination.in_reals()

        def read() -> tuple[Floats, Floats]:
            rows = np.zeros((real.shape[0], self._layout.local_size))
            if not len(rows):
                return rows, np.zeros(0)
            for (_, instrument), place, first in zip(sources, places, real.starts, strict=False):
                instrument.refresh()
                weights = real.matrix[:, first : first + instrument.share.num_rows].toarray()
                rows += place.padded(instrument.share.transposed_dot(weights.T).T, rows)
            if combination.width == 2 and anywhere(self._layout.comm, rows[1::2].any()):
                raise InputError(f"{name} is complex. Limit its numpy.real and its numpy.imag.")
            return rows[:: combination.width], np.zeros(len(rows) // combination.width)

        return read


def shape_of(integral: Any) -> tuple[int, ...]:
    """The shape of what a `Constraint` limits."""
    if isinstance(integral, CheckedFunction):
        return integral.shape
    return tuple(inside(integral).shape) if _is_measurement(integral) else ()


def _name(number: int, given: Constraint | AdjointConstraint) -> str:
    name = f"constraints[{number}]"
    return name if isinstance(given, Constraint) else given.label(name)


def _is_measurement(integral: Any) -> bool:
    return isinstance(integral, Facade) and isinstance(inside(integral), Combination)


def _is_among(function: Function, control: Function) -> bool:
    return any(function is part for part in blocks.parts(control))
