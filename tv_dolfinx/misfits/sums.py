"""Sums and multiples of misfits: as users write them, and as one function of all states."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ..core.arrays import Floats
from ..handles import Expression, Form
from ..interface import validation
from ..interface.agreement import errors_shared_by, require_agreed
from ..interface.attributes import Guarded
from ..interface.facade import Facade
from ..parallel.sharing import shared_errors
from ..solvers.model import BlockOperator
from .term import Parts, Term

_FACTOR = "The factor of a misfit"


class Summand:
    """Makes ``+``, ``*`` and ``/`` combine misfits of different kinds."""

    __array_ufunc__ = None  # Makes NumPy's numbers leave the product to this class.

    def __add__(self, other: Misfits) -> MisfitSum:
        return MisfitSum([self, other])

    def __radd__(self, other: Any) -> MisfitSum:
        return MisfitSum([self] if isinstance(other, int) and other == 0 else [other, self])

    def __mul__(self, factor: Expression | float) -> MisfitSum:
        with errors_shared_by(self):
            value = validation.positive(factor, _FACTOR, or_zero=True)
        return MisfitSum([self], factor if validation.is_ufl(factor) else value)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Expression | float) -> MisfitSum:
        with errors_shared_by(self):
            value = validation.positive(divisor, "The divisor of a misfit")
        return self * (1 / (divisor if validation.is_ufl(divisor) else value))


_Term = TypeVar("_Term", bound=Term)


class BuiltInMisfit(Facade[_Term], Summand):
    """Base class of the misfits that users build, as opposed to forms."""


class MisfitSum(Guarded, Summand):
    """A sum of misfits, times a number or an expression in constants."""

    _read_only = ("terms", "factor")

    def __init__(self, terms: list[Misfits], factor: Expression | float = 1.0) -> None:
        self.terms, self.factor = terms, factor


#: A functional, a built-in misfit, or a sum or list of these.
Misfits: TypeAlias = Form | Summand | Sequence[Form | Summand]


def flatten(misfit: Misfits) -> list[tuple[Any, list[Any]]]:
    """The single terms of a misfit that may be a list or a sum, each with its factors."""
    if isinstance(misfit, MisfitSum):
        own = [] if isinstance(misfit.factor, float) and misfit.factor == 1 else [misfit.factor]
        return [(term, own + factors) for term, factors in flatten(misfit.terms)]
    if not isinstance(misfit, list | tuple):
        return [(misfit, [])]
    return [leaf for term in misfit for leaf in flatten(term)]


class ScaledTerm(Term):
    """A term times some factors. Those that hold constants follow them, as in a form."""

    def __init__(self, comm: MPI.Comm, term: Term, factors: list[Expression | float]) -> None:
        self._comm, self._term, self._factors = comm, term, factors
        self.functions, self.quadratic = term.functions, term.quadratic
        self.local, self.never_negative = term.local, term.never_negative
        self._factor = self._read_factor()
        self._revision, self._seen = 0, object()

    def _read_factor(self) -> float:
        with shared_errors(self._comm):
            factor = math.prod(validation.positive(f, _FACTOR, or_zero=True) for f in self._factors)
        require_agreed(self._comm, {_FACTOR: factor})
        return float(self._comm.bcast(factor))  # The ranks may still differ by rounding.

    def refresh(self) -> int:
        self._factor = self._read_factor()
        seen = self._factor, self._term.refresh()
        self.never_negative = self._term.never_negative
        self.num_residuals = self._term.num_residuals
        expected = self._term.expected_fit
        self.expected_fit = None if expected is None else self._factor * expected
        if seen != self._seen:
            self._revision, self._seen = self._revision + 1, seen
        return self._revision

    def value(self, parts: Parts) -> float:
        return self._factor * self._term.value(parts)

    def gradient(self, parts: Parts) -> Parts:
        return [self._factor * part for part in self._term.gradient(parts)]

    def hessian(self, parts: Parts) -> Callable[[Parts], Parts]:
        apply = self._term.hessian(parts)
        return lambda blocks: [self._factor * image for image in apply(blocks)]

    def fit(self, parts: Parts) -> float:
        return self._factor * self._term.fit(parts)

    def linearised(self, parts: Parts, reweighting: float) -> Term | None:
        return self.around("_term", self._term.linearised(parts, reweighting))

    def hessian_factors(self, parts: Parts) -> tuple[Any, Any]:
        whitening, combination = self._term.hessian_factors(parts)
        return math.sqrt(self._factor) * whitening, combination


class TotalMisfit:
    """The sum of terms, as a function of the observed states laid end to end.

    Args:
        terms: The terms.
        slices: For each term, where its functions are in the whole state.
    """

    def __init__(self, terms: Sequence[Term], slices: Sequence[list[slice]]) -> None:
        self._terms = list(zip(terms, slices, strict=True))
        self.quadratic = all(term.quadratic for term in terms)
        self.num_terms = len(terms)

    @property
    def never_negative(self) -> bool:
        return all(term.never_negative for term, _ in self._terms)

    @property
    def num_residuals(self) -> int | None:
        counts = [term.num_residuals for term, _ in self._terms]
        return None if None in counts else sum(filter(None, counts))

    @property
    def expected_fit(self) -> float | None:
        """See `Term.expected_fit`. It is None unless every term has one."""
        fits = [term.expected_fit for term, _ in self._terms]
        return None if None in fits else sum(filter(None, fits))

    def fit(self, state: Floats) -> float:
        return sum(term.fit([state[s] for s in where]) for term, where in self._terms)

    def linearised(self, state: Floats, reweighting: float) -> TotalMisfit | None:
        terms = [
            term.linearised([state[s] for s in where], reweighting) for term, where in self._terms
        ]
        convex = [term for term in terms if term is not None]
        slices = [where for _, where in self._terms]
        return TotalMisfit(convex, slices) if len(convex) == len(terms) else None

    def refresh(self) -> list[int]:
        return [term.refresh() for term, _ in self._terms]

    def value(self, state: Floats) -> float:
        return sum(term.value([state[s] for s in where]) for term, where in self._terms)

    def gradient(self, state: Floats) -> Floats:
        return _sum_over([(term.gradient, where) for term, where in self._terms], state)

    def hessian(self, state: Floats) -> BlockOperator:
        return self.hessian_of_terms(state, range(self.num_terms))

    def hessian_of_terms(self, state: Floats, numbers: Iterable[int]) -> BlockOperator:
        chosen = [self._terms[number] for number in numbers]
        maps = [(term.hessian([state[s] for s in where]), where) for term, where in chosen]
        return lambda block: _sum_over(maps, block)

    def hessian_factors(self, state: Floats) -> tuple[Any, Any]:
        whitenings, combinations = [], []
        eye, places = scipy.sparse.identity(len(state), format="csr"), np.arange(len(state))
        for term, where in self._terms:
            whitening, combination = term.hessian_factors([state[s] for s in where])
            whitenings.append(whitening)
            combinations.append(combination @ eye[np.concatenate([places[s] for s in where])])
        return _block_diagonal(whitenings), scipy.sparse.vstack(combinations, "csc")


def _block_diagonal(blocks: list[Any]) -> Any:
    """One matrix from several. A vector stands for a diagonal matrix."""
    if len(blocks) == 1:
        return blocks[0]
    if all(block.ndim == 1 for block in blocks):
        return np.concatenate(blocks)
    matrices = [
        scipy.sparse.diags(b) if b.ndim == 1 else scipy.sparse.coo_matrix(b) for b in blocks
    ]
    return scipy.sparse.block_diag(matrices, "csr")


def _sum_over(maps: list[tuple[Callable[[Parts], Parts], list[slice]]], whole: Floats) -> Floats:
    if len(maps) == 1 and maps[0][1] == [slice(0, whole.shape[-1])]:
        return maps[0][0]([whole])[0]
    result = np.zeros_like(whole)
    for apply, where in maps:
        for place, image in zip(where, apply([whole[..., s] for s in where]), strict=True):
            result[..., place] += image
    return result
