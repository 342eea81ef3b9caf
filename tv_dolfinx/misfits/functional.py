"""Terms of a misfit, and their sum as a function of all observed states."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ..errors import InputError
from ..graph.arrays import Floats
from ..interface import validation
from ..interface.attributes import Guarded
from ..parallel.sharing import anywhere, require_finite, shared_errors, total
from ..solvers.protocols import BlockOperator
from ..forms import dependence
from ..forms.dependence import Watch
from ..forms.backend import Backend, FormOptions
from ..linalg.matrix import Matrix
from ..forms.squares import square_weights

#: One array, or one block of them, for each function that a term depends on.
Parts = list[Floats]

_FACTOR = "The factor of a misfit"


class Summand:
    """Makes ``+``, ``*`` and ``/`` combine misfits of different kinds."""

    __array_ufunc__ = None  # Makes NumPy's numbers leave the product to this class.

    def __add__(self, other: Any) -> MisfitSum:
        return MisfitSum([self, other])

    def __radd__(self, other: Any) -> MisfitSum:
        return MisfitSum([self] if isinstance(other, int) and other == 0 else [other, self])

    def __mul__(self, factor: Any) -> MisfitSum:
        value = validation.positive(factor, _FACTOR, or_zero=True)
        return MisfitSum([self], factor if validation.is_ufl(factor) else value)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> MisfitSum:
        value = validation.positive(divisor, "The divisor of a misfit")
        return self * (1 / (divisor if validation.is_ufl(divisor) else value))


class MisfitSum(Guarded, Summand):
    """A sum of misfits, times a number or an expression in constants."""

    _read_only = ("terms", "factor")

    def __init__(self, terms: list[Any], factor: Any = 1.0) -> None:
        self.terms, self.factor = terms, factor


def flatten(misfit: Any) -> list[tuple[Any, list[Any]]]:
    """The single terms of a misfit that may be a list or a sum, each with its factors."""
    if isinstance(misfit, MisfitSum):
        own = [] if isinstance(misfit.factor, float) and misfit.factor == 1 else [misfit.factor]
        return [(term, own + factors) for term, factors in flatten(misfit.terms)]
    if not isinstance(misfit, list | tuple):
        return [(misfit, [])]
    return [leaf for term in misfit for leaf in flatten(term)]


class Term(Summand, ABC):
    """A convex function of some functions' values. Methods are collective."""

    _functions: list[Any]
    _quadratic = True
    #: Whether the term is a sum over cells if its only function is piecewise constant.
    _local = True
    #: Whether it is known not to be negative for any values, admissible or not.
    _sum_of_squares = True

    @abstractmethod
    def _refresh(self) -> int:
        """Read the user's data anew. The number changes if a constant Hessian did."""

    @abstractmethod
    def _value(self, parts: Parts) -> float: ...

    @abstractmethod
    def _gradient(self, parts: Parts) -> Parts: ...

    @abstractmethod
    def _hessian(self, parts: Parts) -> Callable[[Parts], Parts]: ...


class ScaledTerm(Term):
    """A term times some factors. Those that hold constants follow them, as in a form."""

    def __init__(self, comm: MPI.Comm, term: Term, factors: list[Any]) -> None:
        self._comm, self._term, self._factors = comm, term, factors
        self._functions, self._quadratic = term._functions, term._quadratic
        self._local = term._local
        self._factor = self._read_factor()
        self._revision, self._seen = 0, object()

    def _read_factor(self) -> float:
        with shared_errors(self._comm):
            factor = math.prod(validation.positive(f, _FACTOR, or_zero=True) for f in self._factors)
        if len(set(self._comm.allgather(factor))) > 1:
            raise InputError(f"{_FACTOR} must be the same on all ranks.")
        return factor

    def _refresh(self) -> int:
        self._factor = self._read_factor()
        seen = self._factor, self._term._refresh()
        self._sum_of_squares = self._term._sum_of_squares
        if seen != self._seen:
            self._revision, self._seen = self._revision + 1, seen
        return self._revision

    def _value(self, parts: Parts) -> float:
        return self._factor * self._term._value(parts)

    def _gradient(self, parts: Parts) -> Parts:
        return [self._factor * part for part in self._term._gradient(parts)]

    def _hessian(self, parts: Parts) -> Callable[[Parts], Parts]:
        apply = self._term._hessian(parts)
        return lambda blocks: [self._factor * image for image in apply(blocks)]


class FormTerm(Term):
    """A UFL functional, evaluated on private copies of the ``functions`` in it."""

    _quadratic = _sum_of_squares = False

    def __init__(
        self,
        backend: Backend,
        comm: MPI.Comm,
        form: Any,
        functions: list[Any],
        options: FormOptions,
    ) -> None:
        self._backend, self._comm, self._functions = backend, comm, functions
        self._local = not any("interior" in i.integral_type() for i in form.integrals())
        self._scratch = [backend.new(function) for function in functions]
        self._weights = square_weights(backend, form, functions)
        form = dependence.with_fixed_quadrature(backend, form, options)
        form = backend.ufl.replace(form, dict(zip(functions, self._scratch, strict=True)))
        first = {i: dependence.derivative(backend, form, y) for i, y in enumerate(self._scratch)}
        second = {
            (i, j): dependence.derivative(backend, gradient, y)
            for i, gradient in first.items()
            if gradient is not None
            for j, y in enumerate(self._scratch)
        }
        self._form = backend.compile(form, options)
        self._first = {k: backend.compile(f, options) for k, f in first.items() if f is not None}
        self._second = {k: backend.compile(f, options) for k, f in second.items() if f is not None}
        self._space = space = backend.space(functions[0], "state")
        self._watch = Watch(backend, space, [f for f in second.values() if f is not None])

    def _refresh(self) -> int:
        return 0

    def _value(self, parts: Parts) -> float:
        self._load(parts)
        return self._backend.scalar(self._form)

    def _gradient(self, parts: Parts) -> Parts:
        self._load(parts)
        return [
            self._backend.vector(self._first[i]) if i in self._first else np.zeros_like(part)
            for i, part in enumerate(parts)
        ]

    def _hessian(self, parts: Parts) -> Callable[[Parts], Parts]:
        self._load(parts)
        return self._assemble_hessian()

    def _load(self, parts: Parts) -> None:
        for function, part in zip(self._scratch, parts, strict=True):
            self._backend.write(function, part)

    def _assemble_hessian(self) -> Callable[[Parts], Parts]:
        matrices = {
            key: Matrix.consume(self._comm, self._backend.matrix(form), "The misfit's Hessian")
            for key, form in self._second.items()
        }

        def apply(blocks: Parts) -> Parts:
            images: dict[int, Floats] = {}
            for (i, j), matrix in matrices.items():
                image = matrix.dot(blocks[j])
                images[i] = images[i] + image if i in images else image
            return [images[i] if i in images else np.zeros_like(b) for i, b in enumerate(blocks)]

        return apply


class QuadraticFormTerm(FormTerm):
    """A quadratic functional, evaluated by its expansion about an assembled point.

    That costs one sparse product instead of two assemblies. The point moves whenever cancellation
    would cost more than three digits.
    """

    _quadratic = True
    _revision = 0
    _anchor: tuple[Parts, float, Parts] | None = None

    def _refresh(self) -> int:
        self._anchor = None
        if self._weights is not None:
            values = (self._backend.data(weight, self._space) for weight in self._weights)
            self._sum_of_squares = not anywhere(self._comm, any((v < 0).any() for v in values))
        if self._watch.stale():
            self._matrix = self._assemble_hessian()
            self._watch.accept()
            self._revision += 1
        return self._revision

    def _value(self, parts: Parts) -> float:
        return self._expand(parts)[0]

    def _gradient(self, parts: Parts) -> Parts:
        return self._expand(parts)[1]

    def _hessian(self, parts: Parts) -> Callable[[Parts], Parts]:
        return self._matrix

    def _expand(self, parts: Parts) -> tuple[float, Parts]:
        if self._anchor is not None:
            origins, base, slopes = self._anchor
            steps = [part - origin for part, origin in zip(parts, origins, strict=True)]
            gradient = [s + h for s, h in zip(slopes, self._matrix(steps), strict=True)]
            rise = sum((s + g) @ d for s, g, d in zip(slopes, gradient, steps, strict=True))
            value = base + total(self._comm, rise) / 2
            if value >= 1e-3 * base:
                return value, gradient
        value, gradient = super()._value(parts), super()._gradient(parts)
        require_finite(self._comm, value, "The misfit")
        self._anchor = [part.copy() for part in parts], value, gradient
        return value, gradient


def form_term(
    backend: Backend, comm: MPI.Comm, form: Any, functions: list[Any], options: FormOptions
) -> Term:
    kind = QuadraticFormTerm if dependence.degree(backend, form, functions) <= 2 else FormTerm
    return kind(backend, comm, form, functions, options)


class TotalMisfit:
    """The sum of terms, as a function of the observed states laid end to end.

    Args:
        terms: The terms.
        slices: For each term, where its functions are in the whole state.
    """

    def __init__(self, terms: Sequence[Term], slices: Sequence[list[slice]]) -> None:
        self._terms = list(zip(terms, slices, strict=True))
        self.quadratic = all(term._quadratic for term in terms)

    @property
    def sum_of_squares(self) -> bool:
        return all(term._sum_of_squares for term, _ in self._terms)

    def refresh(self) -> list[int]:
        return [term._refresh() for term, _ in self._terms]

    def value(self, state: Floats) -> float:
        return sum(term._value([state[s] for s in where]) for term, where in self._terms)

    def gradient(self, state: Floats) -> Floats:
        return _sum_over([(term._gradient, where) for term, where in self._terms], state)

    def hessian(self, state: Floats) -> BlockOperator:
        maps = [(term._hessian([state[s] for s in where]), where) for term, where in self._terms]
        return lambda block: _sum_over(maps, block)


def _sum_over(maps: list[tuple[Callable[[Parts], Parts], list[slice]]], whole: Floats) -> Floats:
    if len(maps) == 1 and len(maps[0][1]) == 1:
        return maps[0][0]([whole])[0]
    result = np.zeros_like(whole)
    for apply, where in maps:
        for place, image in zip(where, apply([whole[..., s] for s in where]), strict=True):
            result[..., place] += image
    return result
