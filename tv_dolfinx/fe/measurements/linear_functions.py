"""NumPy's linear functions as sparse matrices, which are found by calling them on plain arrays."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from ...core.arrays import Floats
from ...errors import InputError


def _named(names: str, module: Any = np) -> set[Any]:
    """The named functions, as far as this release of NumPy has them."""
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


def applied_to(function: Callable[..., Any], call: Callable[[Floats], Floats], rows: Any) -> Any:
    """The rows of ``call(rows @ x)``, for real x. ``call`` applies one of `LINEAR` and flattens.

    Of complex numbers, a function such as ``vdot`` takes the conjugate. It is linear only in their
    real and imaginary parts, so each of those gets a matrix.

    Raises:
        InputError: If other arguments, such as a constant to append, keep it from being linear.
    """
    size, is_complex = rows.shape[0], rows.dtype.kind == "c"
    units = [1 + 0j, 1j] if is_complex else [1.0]
    build = _selection if function in _REARRANGING else _by_columns
    with np.errstate(all="ignore"):
        offset = call(np.zeros(size, dtype=rows.dtype))
        if offset.any():
            raise not_linear(function.__name__)
        shape = len(offset), size
        matrices = [unit * build(partial(_along, call, unit), shape) for unit in units]
        samples = np.random.default_rng(0).normal(size=(len(units), size))
        image = call(np.asarray(units) @ samples)
    pairs = list(zip(matrices, samples, strict=True))
    expected = sum(matrix @ sample for matrix, sample in pairs)
    tolerance = 1e-10 * np.max(
        sum(abs(matrix) @ abs(sample) for matrix, sample in pairs), initial=0
    )
    if image.shape != offset.shape or not (np.abs(image - expected) <= tolerance).all():
        raise not_linear(function.__name__)
    if not is_complex:
        return matrices[0] @ rows
    return matrices[0] @ rows.real + matrices[1] @ rows.imag


def _along(call: Callable[[Any], Any], unit: complex, values: Floats) -> Floats:
    """The function on the multiples of a unit, in that unit."""
    return np.asarray(call(unit * values) / unit)


def _selection(call: Callable[[Floats], Floats], shape: tuple[int, int]) -> Any:
    """The matrix of a rearrangement, from where it puts the numbers 1, 2, 3 and so on."""
    numbers = call(np.arange(1.0, shape[1] + 1))[: shape[0]].real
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
