"""Linear measurements of states."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl

from ...core.arrays import Floats, Ints
from ...errors import InputError
from ...forms import dependence
from ...forms.backend import FormOptions
from ...handles import EntityMaps, Expression, Form, Function
from ...interface import validation
from ...interface.agreement import ranks_of, require_agreed
from ...interface.facade import Facade, inside
from ...interface.read_once import note
from ...misfits.readings import require_none
from ...misfits.sensing import Combination, Sampled, joined
from ...parallel.sharing import shared_errors
from ..backend.implementation import BACKEND
from . import algebra, instruments, linear_functions
from .noise import WIDTH
from .refusals import OnlyLinear, Unsupported, refusal

_OPERATORS: dict[np.ufunc, str] = {
    np.add: "add",
    np.subtract: "sub",
    np.negative: "neg",
    np.multiply: "mul",
    np.divide: "truediv",
    np.matmul: "matmul",
}


class Measurement(Facade[Combination], OnlyLinear):
    """An array of numbers that depend linearly on states. Collective, as is all that is done to it.

    Make one with `at`, `integrals` or `matrix`. It then works like a NumPy array: it can be
    indexed, added to another, multiplied or divided by numbers, and multiplied by a dense or sparse
    matrix with ``@`` on either side. Measurements of different states may be combined.

    NumPy's linear functions, such as ``mean``, ``sum``, ``diff``, ``flip`` and ``take``, act on it
    as on an array. All other functions and operators raise an `InputError`. On a complex build it
    is complex, and so may its factors be.
    """

    def __init__(self) -> None:
        raise InputError("Make a Measurement with Measurement.at, .integrals or .matrix.")

    @staticmethod
    def at(
        expression: Expression,
        points: npt.ArrayLike,
        *,
        state: Function | Sequence[Function] | None = None,
    ) -> Measurement:
        """A linear UFL expression at points, with the shape ``(n, *expression.ufl_shape)``.

        Args:
            expression: Such as ``y``, ``y[0]``, ``ufl.grad(y)`` or ``k * y.dx(0)``.
            points: Shape ``(n, gdim)`` or ``(n, 3)``; all of them on every rank. Where the
                expression jumps, a point takes one side, the same on any number of ranks.
            state: The function or functions that are measured, if the expression has others in it.
                Those, and its constants, are read at each solve.
        """
        if not isinstance(expression, ufl.classes.Expr) or expression.ufl_free_indices:
            raise InputError(
                "expression must be a function or a UFL expression without free indices, not "
                f"{type(expression).__name__}."
            )
        functions = instruments.measured_functions([expression], state, "expression")
        msh = functions[0].function_space.mesh
        with shared_errors(msh.comm):
            padded, absent = instruments.read_points(points, msh.geometry.dim)
            unknown = absent | ~np.isfinite(padded).all(axis=1)
            require_none(unknown, "points must be finite and not masked", "is not")
        sources = instruments.at_points(expression, functions, padded)
        return _measurement(
            Combination.of(sources, (len(padded), *expression.ufl_shape)), points=points
        )

    @staticmethod
    def integrals(
        forms: Form | Iterable[Form],
        *,
        state: Function | Sequence[Function] | None = None,
        entity_maps: EntityMaps | None = None,
    ) -> Measurement:
        """Linear functionals, with the shape ``(n,)`` for a list and ``()`` for a single one.

        Args:
            forms: Such as ``[y * ds(k) for k in electrodes]``.
            state: As for `at`.
            entity_maps: As for ``dolfinx.fem.form``, if a form has functions on a submesh.
        """
        single = isinstance(forms, ufl.classes.Expr) or not isinstance(forms, Iterable)
        listed: list[Form] = [forms] if single else list(forms)
        if (comm := ranks_of([state, listed])) is not None:  # A generator has hidden them so far.
            require_agreed(comm, {"forms": listed})
        for form in listed:
            dependence.require_form(BACKEND, form, 0, "Each form")
        functions = instruments.measured_functions(listed, state, "forms")
        sources = instruments.integrals(listed, functions, FormOptions(entity_maps=entity_maps))
        return _measurement(Combination.of(sources, () if single else (len(listed),)))

    @staticmethod
    def matrix(matrix: Any, state: Function) -> Measurement:
        """A matrix times the degrees of freedom of a function, with the shape ``(rows,)``.

        Args:
            matrix: An array or a SciPy sparse matrix. Every rank passes all rows, with a column
                for each entry of ``state.x.array`` that it owns; the products of the ranks are
                added. For a real element, every rank passes a column for each component. An edit
                in place takes effect at the next `sample` or solve.
            state: The function.
        """
        source = instruments.from_matrix(matrix, state)
        return _measurement(Combination.of([source], (source.size // WIDTH,)), matrix=matrix)

    @staticmethod
    def stack(measurements: Iterable[Measurement]) -> Measurement:
        """Measurements of one shape along a new first axis, as by ``numpy.stack``."""
        return _rearranged(np.stack, _listed(measurements), "stacked")

    @staticmethod
    def concatenate(measurements: Iterable[Measurement]) -> Measurement:
        """The entries of measurements of any shapes, flattened and laid end to end."""
        listed = _listed(measurements)
        return _measurement(_joined(listed), *listed)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array."""
        return self._inner.shape

    def of(self, state: Function | Mapping[Function, Function]) -> Measurement:
        """The same measurement of another function in the same space. This assembles nothing.

        For a measurement of several functions, pass a dictionary from the old ones to the new.
        """
        old = {id(source.function): source.function for source in self._inner.sources}
        if isinstance(state, Mapping):
            new = {id(key): value for key, value in state.items() if id(key) in old}
            if not new:
                raise InputError("None of the keys of state is a function that is measured.")
        elif len(old) > 1:
            raise InputError("Several functions are measured, so pass a dictionary {old: new}.")
        else:
            new = dict.fromkeys(old, state)
        for key, function in new.items():
            if BACKEND.space(function, "state") != old[key].function_space:
                raise InputError("state must be in the space of the function that it replaces.")
        sources = [Sampled(new.get(id(f), f), own) for f, own in self._inner.sources]
        merged = joined([self._inner._replace(sources=sources)])
        return _measurement(merged._replace(shape=self.shape), self)

    def sample(self) -> Floats:
        """The array for the present values of the functions, on every rank."""
        return self._inner.sample(BACKEND)

    def __repr__(self) -> str:
        return f"Measurement(shape={self.shape})"

    def __array__(self, dtype: Any = None, copy: Any = None) -> npt.NDArray[Any]:
        # SciPy leaves `@` to this class only if it is one object to NumPy, and no sequence. Any
        # other caller would take that object for a single number, which is its own mean and sum.
        caller = sys._getframe(1).f_globals.get("__name__", "")  # noqa: SLF001
        if self.shape and not caller.startswith("scipy.sparse._"):
            raise InputError(
                "A Measurement cannot be converted to an array. sample() gives its numbers, and "
                "numpy.stack makes one measurement of a list of them."
            )
        wrapped = np.empty((), dtype=object)
        wrapped[()] = self
        return wrapped

    def __array_function__(
        self, function: Callable[..., Any], types: Any, args: Any, kwargs: dict[str, Any]
    ) -> Any:
        if function in (np.shape, np.ndim, np.size):
            return function(self._inner.places, *args[1:], **kwargs)
        if function in (np.real, np.imag):
            rows = self._inner.matrix.copy()
            rows.data = function(rows.data).astype(rows.dtype)
            return _measurement(self._inner._replace(matrix=rows), self)
        return _applied(function, function.__name__, args, kwargs)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        if method != "__call__":
            return _applied(getattr(ufunc, method), f"{ufunc.__name__}.{method}", args, kwargs)
        if ufunc is np.positive and not kwargs:
            return self
        if ufunc is np.conjugate and not kwargs:
            return _measurement(self._inner._replace(matrix=self._inner.matrix.conj()), self)
        operator = _OPERATORS.get(ufunc)
        if operator is None or kwargs:
            return _applied(ufunc, ufunc.__name__, args, kwargs)
        if args[0] is self:
            return getattr(self, f"__{operator}__")(*args[1:])
        if ufunc is np.divide:
            raise linear_functions.not_linear("divide")
        return getattr(self, f"__r{operator}__")(args[0])

    def __len__(self) -> int:
        if not self.shape:
            raise Unsupported("A Measurement of shape () is a single number, and has no length.")
        return self.shape[0]

    def __bool__(self) -> bool:
        if not self.shape:
            refusal("The truth value")(self)
        return len(self) > 0

    def __eq__(self, other: object) -> bool:
        """A measurement equals only itself, so that lists and dictionaries can hold it."""
        if isinstance(other, numbers.Number) or validation.is_list(other):
            refusal("A comparison")(self)
        return self is other

    __hash__ = object.__hash__

    def __iter__(self) -> Iterator[Measurement]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> Measurement:
        with shared_errors(self._inner.comm):
            try:
                places = self._inner.places[index]
            except (IndexError, TypeError, ValueError) as error:
                raise InputError(f"A measurement of shape {self.shape}: {error}") from None
        require_agreed(self._inner.comm, {"The index of a measurement": places})
        return _measurement(self._inner.picked(places), self)

    def __add__(self, other: Measurement) -> Measurement:
        require_agreed(self._inner.comm, {"What is added to a measurement": other})
        if isinstance(other, numbers.Real) and other == 0:  # As `sum` starts.
            return self
        pair = _rearranged(lambda p: np.stack(np.broadcast_arrays(*p)), [self, other], "added")
        first, second = inside(pair[0]), inside(pair[1])
        return _measurement(first._replace(matrix=first.matrix + second.matrix), pair)

    __radd__ = __add__

    def __pos__(self) -> Measurement:
        return self

    def __neg__(self) -> Measurement:
        return self * -1.0

    def __sub__(self, other: Measurement) -> Measurement:
        require_agreed(self._inner.comm, {"What is subtracted from a measurement": other})
        return self + (-other if isinstance(other, Measurement) else other)

    def __rsub__(self, other: Measurement) -> Measurement:
        return -self + other

    def __mul__(self, factors: npt.ArrayLike) -> Measurement:
        return self._scaled(factors, 1)

    __rmul__ = __mul__

    def __truediv__(self, divisors: npt.ArrayLike) -> Measurement:
        return self._scaled(divisors, -1)

    def __rmatmul__(self, matrix: Any) -> Measurement:
        return self._contracted(matrix, max(len(self.shape) - 2, 0), left=True)

    def __matmul__(self, matrix: Any) -> Measurement:
        return self._contracted(matrix, len(self.shape) - 1, left=False)

    def _scaled(self, given: Any, power: int) -> Measurement:
        return _measurement(algebra.scaled(self._inner, given, power), self, factors=given)

    def _contracted(self, given: Any, axis: int, *, left: bool) -> Measurement:
        product = algebra.contracted(self._inner, given, axis, left=left)
        return _measurement(product, self, matrix=given)


def _measurement(combination: Combination, *parents: Measurement, **read: Any) -> Measurement:
    """A new measurement, with those that it is made of and the arguments that it has read."""
    made = Measurement.__new__(Measurement)
    vars(made)["_inner"] = combination
    # A masked array looks here to leave its operators to this object. Ufuncs look at the class.
    vars(made)["__array_ufunc__"] = None
    note(made, *parents, **read)
    return made


def _listed(measurements: Any) -> list[Measurement]:
    if not isinstance(measurements, Iterable):
        raise InputError(f"measurements must be a list, not {type(measurements).__name__}.")
    return list(measurements)


def _joined(measurements: list[Measurement]) -> Combination:
    if (comm := ranks_of(measurements)) is not None:
        require_agreed(comm, {"measurements": measurements})
    if not measurements:
        raise InputError("measurements must hold at least one Measurement.")
    for item in measurements:
        if not isinstance(item, Measurement):
            raise InputError(
                f"Only measurements can be combined, not {type(item).__name__}. Subtract known "
                "numbers from the values instead."
            )
    parts = list(map(inside, measurements))
    if any(
        MPI.Comm.Compare(part.comm, parts[0].comm) not in (MPI.IDENT, MPI.CONGRUENT)
        for part in parts
    ):
        raise InputError("The meshes of measurements that are combined must share their ranks.")
    return joined(parts)


def _applied(function: Callable[..., Any], name: str, args: Any, kwargs: dict[str, Any]) -> Any:
    """What a NumPy function gives for arguments that have measurements among them."""
    if function not in linear_functions.LINEAR or kwargs.get("out") is not None:
        raise linear_functions.not_linear(name)
    first_argument = args[0] if args else kwargs.get("condition", kwargs.get("x"))
    if function in linear_functions.BRANCHING and isinstance(first_argument, Measurement):
        raise linear_functions.not_linear(name)
    found: list[Measurement] = []
    _replaced([args, list(kwargs.values())], found.append)
    whole = _joined(found)
    ends = np.cumsum([inside(item).matrix.shape[0] for item in found])

    def call(entries: Floats) -> Any:
        arrays = iter(np.split(entries, ends[:-1]))
        given, values = _replaced(
            [args, list(kwargs.values())], lambda item: next(arrays).reshape(item.shape)
        )
        return function(*given, **dict(zip(kwargs, values, strict=True)))

    example, combinations = algebra.applied(function, name, call, whole)
    factors = [args, *kwargs.values()]
    results = [_measurement(part, *found, factors=factors) for part in combinations]
    return type(example)(results) if isinstance(example, list | tuple) else results[0]


def _replaced(given: Any, replace: Callable[[Measurement], Any]) -> Any:
    """Nested lists and tuples with what ``replace`` gives in place of each measurement."""
    if isinstance(given, list | tuple):
        items = [_replaced(item, replace) for item in given]
        return items if isinstance(given, list) else tuple(items)
    return replace(given) if isinstance(given, Measurement) else given


def _rearranged(
    arrange: Callable[[list[Ints]], Ints], measurements: list[Measurement], verb: str
) -> Measurement:
    """The entries of some measurements, where ``arrange`` puts those of arrays of their shapes."""
    whole, places = _joined(measurements), [inside(item).places for item in measurements]
    return _measurement(algebra.rearranged(arrange, whole, places, verb), *measurements)
