"""NumPy's linear functions as sparse matrices, which are found by calling them on plain arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..core.arrays import Floats
from ..errors import InputError


def _named(names: str, module: Any = np) -> set[Any]:
    """Those of some functions that this release of NumPy has."""
    return {vars(module)[name] for name in names.split() if name in vars(module)}


# Each entry of their result is an entry of their argument, or zero.
_REARRANGING = _named(
    "append array_split atleast_1d atleast_2d atleast_3d block broadcast_arrays broadcast_to "
    "column_stack compress concatenate copy delete diag diagflat diagonal dsplit dstack "
    "expand_dims extract flip fliplr flipud hsplit hstack insert matrix_transpose moveaxis ravel "
    "repeat reshape resize roll rollaxis rot90 split squeeze stack swapaxes take "
    "take_along_axis tile transpose tril triu unstack vsplit vstack where"
)
_COMBINING = (
    _named(
        "average convolve correlate cross cumsum cumulative_sum diff dot ediff1d einsum gradient "
        "inner interp kron matvec mean nancumsum nanmean nansum outer pad polyval sum tensordot "
        "trace trapezoid trapz vdot vecdot vecmat"
    )
    | _named("cross matmul multi_dot outer solve tensordot trace vecdot", np.linalg)
    | {np.add.reduce, np.add.accumulate, np.add.reduceat}
    | {np.add.outer, np.subtract.outer, np.multiply.outer}
)
#: The functions that are linear in some of their arguments.
LINEAR = _REARRANGING | _COMBINING
#: Those that branch on their first argument, in ways that a random sample may not show.
BRANCHING = _named("compress extract interp where")


def not_linear(name: str) -> InputError:
    return InputError(
        f"numpy's {name} is not a linear function of a Measurement, as it is called here. Apply it "
        "to the numbers from sample(), or subtract known numbers from the values instead."
    )


def matrix_of(function: Callable[..., Any], call: Callable[[Floats], Floats], size: int) -> Any:
    """The matrix of ``call``, which applies one of `LINEAR` to ``size`` numbers and flattens.

    Raises:
        InputError: If other arguments, such as a constant to append, keep it from being linear.
    """
    with np.errstate(all="ignore"):
        offset = call(np.zeros(size))
        if offset.any():
            raise not_linear(function.__name__)
        build = _selection if function in _REARRANGING else _by_columns
        matrix = build(call, (len(offset), size))
        sample = np.random.default_rng(0).normal(size=size)
        image = call(sample)
    tolerance = 1e-10 * (abs(matrix) @ np.abs(sample)).max(initial=0.0)
    if image.shape != offset.shape or not (np.abs(image - matrix @ sample) <= tolerance).all():
        raise not_linear(function.__name__)
    return matrix


def _selection(call: Callable[[Floats], Floats], shape: tuple[int, int]) -> Any:
    """The matrix of a rearrangement, from where it puts the numbers 1, 2, 3 and so on."""
    numbers = call(np.arange(1.0, shape[1] + 1))[: shape[0]]
    rows = np.flatnonzero((numbers >= 1) & (numbers <= shape[1]))
    columns = numbers[rows].astype(np.int64) - 1
    return scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=shape)


def _by_columns(call: Callable[[Floats], Floats], shape: tuple[int, int]) -> Any:
    """The matrix of any linear function, from its value for each unit vector."""
    unit, rows, entries = np.zeros(shape[1]), [np.empty(0, dtype=np.int64)], [np.empty(0)]
    for column in range(shape[1]):
        unit[column] = 1.0
        image = call(unit)
        unit[column] = 0.0
        rows.append(np.flatnonzero(image))
        entries.append(image[rows[-1]])
    csc = np.concatenate(entries), np.concatenate(rows), np.cumsum(list(map(len, rows)))
    return scipy.sparse.csc_matrix(csc, shape=shape).tocsr()
