"""The linear operations on measurements, done to their combinations. All are collective."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ...core.arrays import Floats, Ints
from ...errors import InputError
from ...interface import validation
from ...interface.agreement import require_agreed
from ...misfits.readings import read_matrix, require_same
from ...misfits.sensing import Combination
from ...parallel.sharing import shared_errors
from ..backend.implementation import BACKEND
from . import linear_functions
from .refusals import OnlyLinear


def scaled(combination: Combination, given: Any, power: int) -> Combination:
    """The entries times the user's numbers to a power, which is 1 or -1."""
    name = "The factor of a measurement" if power == 1 else "The divisor of a measurement"
    with shared_errors(combination.comm):
        if validation.is_ufl(given) or isinstance(given, OnlyLinear):
            raise InputError(
                f"{name} must be a number or an array. Put a constant or a function into the "
                "expression or the form that is measured."
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = validation.array(given, name, BACKEND.is_complex) ** power
        if not np.isfinite(factors).all():
            raise InputError(f"{name} must be finite{' and not zero' * (power < 0)}.")
        try:
            places, factors = np.broadcast_arrays(combination.places, factors)
        except ValueError:
            raise InputError(
                f"{name} has shape {factors.shape}, which does not fit {combination.shape}."
            ) from None
    require_agreed(combination.comm, {name: factors})
    picked = combination.picked(places)
    picked.matrix.data *= np.repeat(factors.ravel(), np.diff(picked.matrix.indptr))
    return picked


def contracted(combination: Combination, given: Any, axis: int, *, left: bool) -> Combination:
    """The product with the user's matrix along an axis, with the matrix on the left or right."""
    with shared_errors(combination.comm):
        matrix = read_matrix(given, "The matrix", BACKEND.is_complex)
        shapes = [matrix.shape, combination.shape][:: 1 if left else -1]
        matrix = matrix if left else matrix.T
        if (
            matrix.ndim not in (1, 2)
            or not combination.shape
            or matrix.shape[-1] != combination.shape[axis]
        ):
            raise InputError(f"The shapes in {shapes[0]} @ {shapes[1]} do not fit.")
        rows = scipy.sparse.csr_matrix(matrix)
        if not np.isfinite(rows.data).all():
            raise InputError("The matrix must be finite, but has NaN or inf in it.")
    require_same(combination.comm, rows, "The matrix")
    before, after = combination.shape[:axis], combination.shape[axis + 1 :]
    first, last = (scipy.sparse.identity(int(np.prod(sides))) for sides in (before, after))
    product = scipy.sparse.kron(scipy.sparse.kron(first, rows, "csr"), last, "csr")
    shape = (*before, *matrix.shape[:-1], *after)
    return Combination(combination.sources, product @ combination.matrix, shape)


def rearranged(
    arrange: Callable[[list[Ints]], Ints], whole: Combination, places: list[Ints], verb: str
) -> Combination:
    """The entries of joined measurements, where ``arrange`` puts the ``places`` of each."""
    starts = np.cumsum([0, *(own.size for own in places)])
    with shared_errors(whole.comm):
        try:
            arranged = arrange([start + own for start, own in zip(starts, places, strict=False)])
        except ValueError:
            shapes = " and ".join(map(str, dict.fromkeys(own.shape for own in places)))
            raise InputError(f"Measurements of the shapes {shapes} cannot be {verb}.") from None
    return whole.picked(arranged)


def applied(
    function: Callable[..., Any], name: str, call: Callable[[Floats], Any], whole: Combination
) -> tuple[Any, list[Combination]]:
    """A NumPy function's result for zeros, and a combination for each array in that result.

    ``call`` applies the function, with the given numbers in place of the entries of ``whole``.
    """

    def listed(result: Any) -> list[Any]:
        return list(result) if isinstance(result, list | tuple) else [result]

    def flat(entries: Floats) -> Floats:
        parts = [
            validation.array(part, "The result", BACKEND.is_complex)
            for part in listed(call(entries))
        ]
        return np.concatenate([part.ravel() for part in parts])

    with shared_errors(whole.comm, InputError, f"numpy's {name} of a Measurement"):
        example = call(np.zeros(whole.matrix.shape[0], dtype=whole.matrix.dtype))
        matrix = linear_functions.applied_to(function, flat, whole.matrix)
    shapes = [np.shape(part) for part in listed(example)]
    require_agreed(whole.comm, {f"The shape of numpy's {name} of a Measurement": shapes})
    results, first = [], 0
    for part in listed(example):
        rows = matrix[first : first + np.size(part)]
        results.append(Combination(whole.sources, rows, np.shape(part)))
        first += np.size(part)
    return example, results
