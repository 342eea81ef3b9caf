"""The parts of nested lists and of mixed functions, each with its label and its truth or data."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.arrays import Floats
from ..errors import InputError
from ..fe import compat
from ..fe.backend.implementation import BACKEND
from ..fe.output.files import mixed_parts
from ..handles import Function, Mesh
from ..interface import validation


@dataclass(frozen=True)
class FieldPart:
    """A function that is not mixed.

    Attributes:
        place: Its indices in what the user passed, as in "[1][0]".
        name: The name that the user gave the function, or nothing.
        other: The function to draw beside it.
        readings: The values at the sensors, a row for each, with NaN where there is none.
        inner: Its indices in the mixed function or the vector that it is a part of.
        vector: If it is a component of a vector in space, the part that holds that vector.
    """

    function: Function
    place: str
    name: str
    other: Function | None = None
    readings: Floats | None = None
    inner: str = ""
    vector: FieldPart | None = None

    @property
    def mesh(self) -> Mesh:
        return BACKEND.space(self.function, "function").mesh

    @property
    def is_constant(self) -> bool:
        """Whether it is an unknown number."""
        return isinstance(self.function, compat.fem.Constant)

    def title(self, role: str) -> str:
        return f"{role}{self.place}" + (f" ({self.name})" if self.name not in ("", role) else "")


def functions(item: Any, what: str) -> list[Function]:
    """The functions in nested lists."""
    if not isinstance(item, list | tuple):
        BACKEND.space(item, what)
        return [item]
    if not item:
        raise InputError(f"{what} must be a function or a list of them, not an empty list.")
    return [function for entry in item for function in functions(entry, what)]


def split(item: Any, other: Any, keyword: str, place: str = "") -> Iterator[FieldPart]:
    """The parts of ``item``, each with its share of ``other``, which came as ``keyword``."""
    if isinstance(item, list | tuple):
        if other is None or (len(item) == 1 and not _is_list(other)):
            other = [other] * len(item)
        yield from _split_each(item, other, keyword, place, numbered=len(item) > 1)
        return
    if isinstance(item, compat.fem.Constant):
        yield FieldPart(item, place, "")
        return
    name, what = "" if re.fullmatch(r"f(_\d+)*", item.name) else item.name, keyword + place
    readings = None
    if isinstance(other, compat.fem.Function):
        BACKEND.space(other, what)
        if other.ufl_shape != item.ufl_shape:
            raise InputError(f"{what} must have shape {item.ufl_shape}, not {other.ufl_shape}.")
    elif other is not None and not _is_list(other):
        other, readings = None, _readings(other, _width(item), what)
    pieces = mixed_parts(item)
    if not pieces:
        if _is_list(other):
            raise InputError(f"{what} must be one function, not a list.")
        yield FieldPart(item, place, name, other, readings)
        return
    if readings is not None:
        other = np.split(readings, np.cumsum([_width(piece) for piece in pieces])[:-1], axis=1)
    elif not _is_list(other):
        other = [None] * len(pieces) if other is None else mixed_parts(other)
    for part in _split_each(pieces, other, keyword, place, numbered=True):
        yield replace(part, name=name, inner=part.place.removeprefix(place))


def components(part: FieldPart) -> Iterator[FieldPart]:
    """A part itself if it is scalar, otherwise its components."""
    if part.is_constant or not part.function.ufl_shape:
        yield part
        return
    gdim = part.mesh.geometry.dim
    vector = part if gdim > 1 and part.function.ufl_shape == (gdim,) else None
    for i in range(part.function.function_space.num_sub_spaces):
        function, other = (
            f if f is None else f.sub(i).collapse() for f in (part.function, part.other)
        )
        place, inner = f"{part.place}[{i}]", f"{part.inner}[{i}]"
        yield FieldPart(function, place, part.name, other, inner=inner, vector=vector)


def _split_each(
    items: Any, others: Any, keyword: str, place: str, numbered: bool
) -> Iterator[FieldPart]:
    if not isinstance(others, list | tuple) or len(others) != len(items):
        raise InputError(
            f"{keyword}{place} must be a list of {len(items)}, one for each function or part that "
            "is drawn, with None where there is none."
        )
    for number, (item, other) in enumerate(zip(items, others, strict=True)):
        yield from split(item, other, keyword, f"{place}[{number}]" if numbered else place)


def _is_list(other: Any) -> bool:
    """Whether this is a list with an entry for each part, as opposed to a list of numbers."""
    kinds = (compat.fem.Function, np.ndarray, type(None))
    return isinstance(other, list | tuple) and any(
        isinstance(entry, kinds) or _is_list(entry) for entry in other
    )


def _width(function: Function) -> int:
    return int(np.prod(function.ufl_shape))


def _readings(values: Any, width: int, what: str) -> Floats:
    if not what.startswith("data"):
        raise InputError(f"{what} must be a dolfinx.fem.Function, not {type(values).__name__}.")
    array, mask = validation.masked_array(values, what, BACKEND.is_complex)
    if not array.ndim or array.size != len(array) * width:
        raise InputError(
            f"{what} must be a function, or have {width} value(s) for each sensor, but it has "
            f"shape {array.shape}."
        )
    return np.where(mask, np.nan, array).reshape(-1, width)
