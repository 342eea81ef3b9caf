"""Checks of the numbers and names that users pass."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from ..core.arrays import Floats, Mask
from ..errors import InputError
from ..handles import Expression


def number(value: Any, name: str) -> float:
    """``value`` as a float, which may be infinite but is not NaN."""
    try:
        if isinstance(value, str | bytes | bool) or np.ma.is_masked(value):
            raise TypeError
        converted = _real(_evaluate(value) if is_ufl(value) else value)
    except (TypeError, ValueError, RuntimeError, ArithmeticError):
        converted = math.nan
    if math.isnan(converted):
        raise InputError(f"{name} must be a finite number, not {_describe(value)}.")
    return converted


def _real(value: Any) -> float:
    """On a complex build of PETSc, real numbers often have a complex type."""
    if np.iscomplexobj(value) and value.imag != 0:
        raise TypeError
    return float(value.real if np.iscomplexobj(value) else value)


def is_ufl(value: Any) -> bool:
    """Whether this is a UFL expression, such as a function or a constant."""
    return hasattr(type(value), "ufl_operands") or hasattr(type(value), "_ufl_class_")


def _evaluate(expression: Expression) -> Any:
    """The value of an expression in constants. UFL's ``float`` of any other never returns."""
    if getattr(expression, "ufl_shape", None) != () or expression.ufl_free_indices:
        raise TypeError
    values, nodes = {}, [expression]
    while nodes:
        node = nodes.pop()
        nodes += node.ufl_operands
        kinds = {kind.__name__: kind for kind in type(node).__mro__}
        if node.ufl_operands or kinds.keys() & {"ConstantValue", "MultiIndex", "Label"}:
            continue
        if _has_one_value(node):
            values[node] = np.reshape(node.value, node.ufl_shape).tolist()
        elif type(node).__float__ is not vars(kinds["Expr"])["__float__"]:  # As in dolfin.
            values[node] = float(node)
        else:
            raise TypeError
    return values[expression] if expression in values else expression((), values)


def _has_one_value(node: Expression) -> bool:
    """Whether this is a constant of DOLFINx, or one of dolfinx-adjoint, which is a function."""
    if not hasattr(node, "value"):
        return False
    if node._ufl_class_.__name__ == "Constant":
        return True
    return bool(getattr(node.ufl_element(), "is_real", False))


def _describe(value: Any) -> str:
    return f"a UFL {type(value).__name__}" if is_ufl(value) else repr(value)


def masked_array(given: Any, name: str, or_complex: bool = False) -> tuple[Floats, Mask]:
    """A copy of numbers in any shape, and which of them are masked. They may be NaN.

    The copy is complex only if that is allowed and they have a complex type.
    """

    def split(item: Any) -> tuple[Any, Any]:
        if is_ufl(item):
            return number(item, "each entry"), False
        if isinstance(item, float | int):
            return item, False
        if not isinstance(item, list | tuple):
            array = np.asanyarray(item)
            if array.dtype.kind == "c" and not or_complex:
                if array.imag.any():
                    raise TypeError("it is complex")
                array = array.real
            if array.dtype != object or array.ndim == 0:
                return np.ma.getdata(array), np.ma.getmaskarray(array)
            item = list(array)
        parts = [split(entry) for entry in item]
        return [data for data, _ in parts], [mask for _, mask in parts]

    try:
        data, mask = split(given)
        dtype = np.complex128 if or_complex and np.iscomplexobj(data) else np.float64
        return np.array(data, dtype=dtype), np.array(mask, dtype=np.bool_)
    except (TypeError, ValueError) as error:
        kind = "numbers" if or_complex else "real numbers"
        raise InputError(f"{name} must be an array of {kind}: {error}") from None


def array(given: Any, name: str, or_complex: bool = False) -> Floats:
    """As `masked_array`, where no entry can be left out."""
    data, mask = masked_array(given, name, or_complex)
    if mask.any():
        raise InputError(f"{name} must have no masked entries. Fill them in.")
    return data


def is_list(given: Any) -> bool:
    """Whether this is a list, a tuple, or an array with at least one axis."""
    return isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)


def owned_values(
    given: Any, count: int, entity: str, name: str, or_complex: bool = False
) -> Floats:
    """A copy of an array with a value for each of this rank's ``count`` cells or dofs."""
    values = array(given, name, or_complex)
    if values.shape != (count,):
        raise InputError(
            f"{name} must have one value for each {entity} that the rank owns, without ghosts: "
            f"the shape ({count},), not {values.shape}. A function will do too."
        )
    return values


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    converted = number(value, name)
    if not (math.isfinite(converted) and (converted > 0 or (or_zero and converted == 0))):
        sign = "non-negative" if or_zero else "positive"
        raise InputError(f"{name} must be {sign} and finite, not {converted:g}.")
    return converted


def integer(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {_describe(value)}.")
    return int(value)


def choice(value: Any, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
