"""Refuses arguments that differ between ranks, before they can make the ranks part ways.

Each rank sums up each argument in an outline of plain values, and all compare all outlines. An
outline leaves out what may differ, such as a function's values or the length of an array of cells.
"""

from __future__ import annotations

import functools
import inspect
import math
import numbers
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from enum import Enum, auto
from typing import Any, TypeVar, cast

import numpy as np

from ..errors import InputError
from ..parallel.sharing import shared_errors
from . import validation
from .attributes import Guarded, fixed_attributes
from .read_once import is_form, ufl_nodes

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Ranks that compute one number from their own cells may differ by this much.
_ROUNDING = 1e-12


class Compared(Enum):
    """How much of an argument has to be the same on all ranks."""

    ALL = auto()
    #: An array, or a list of plain numbers, may be the rank's own.
    SINGLE_NUMBERS = auto()
    #: So may a single number, or a path.
    KIND = auto()
    NOTHING = auto()


# An argument's name means the same throughout the package. Of any other name, all is compared.
_RULES = {
    name: rule
    for rule, names in [
        (Compared.SINGLE_NUMBERS, "bounds weight initial data"),
        (Compared.KIND, "control u start load direction memory checkpoint entity_maps"),
        # Only the root draws.
        (Compared.NOTHING, "path figure sensors"),
        (Compared.NOTHING, "callback progress options jit_options petsc_options_prefix"),
        # These are compared once they have been read, when masks and faulty entries are known.
        (Compared.NOTHING, "points matrix values std weights covariance lower upper"),
        (Compared.NOTHING, "alpha sparsity loss delta transform"),
    ]
    for name in names.split()
}
# The arguments that tell on which ranks a call is made, and the way from each to its mesh.
_ANCHORS = (
    *("self", "state", "control", "u", "U", "y", "forward", "problem", "result", "measurement"),
    *("measurements", "expression", "forms", "misfit", "cell_mesh"),
)
_LINKS = ("state", "control", "controls", "function_space", "mesh", "_inner", "functions", "terms")


def require_agreed(
    comm: Any, arguments: Mapping[str, Any], compared: Compared | None = None
) -> None:
    """Raise `InputError` on every rank if an argument differs between them. Collective.

    Args:
        comm: The ranks.
        arguments: The arguments, by the names that a message shows.
        compared: How much of them has to agree. By default that follows from each name.
    """
    if comm.size == 1:
        return
    own = {
        name: _outline(given, compared or _RULES.get(name, Compared.ALL))
        for name, given in arguments.items()
    }
    first, *others = comm.allgather(own)
    for rank, other in enumerate(others, start=1):
        for name in {**first, **other}:
            if not _alike(first.get(name), other.get(name)):
                ours, theirs = _difference(first.get(name), other.get(name))
                raise InputError(
                    f"{name} must be the same on all ranks, but rank 0 has {ours!s:.150} and rank "
                    f"{rank} has {theirs!s:.150}. Broadcast what only one rank has computed, and "
                    "seed random numbers."
                )


def agreed(function: _Function) -> _Function:
    """Make a public function begin with `require_agreed`, on the ranks of its arguments' mesh."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError:  # The call itself says best what is wrong with it.
            return function(*args, **kwargs)
        bound.apply_defaults()
        arguments = dict(bound.arguments)
        comm = ranks_of([arguments.get(name) for name in _ANCHORS])
        arguments.pop("self", None)
        if comm is not None:
            require_agreed(comm, arguments)
        return function(*args, **kwargs)

    return cast(_Function, checked)


def errors_shared_by(given: Any) -> AbstractContextManager[None]:
    """As `shared_errors`, on the ranks of an argument's mesh if it has one."""
    comm = ranks_of(given)
    return nullcontext() if comm is None else shared_errors(comm)


def ranks_of(given: Any) -> Any:
    """The first of the largest communicators of the meshes in an argument, or None."""
    if given is None or isinstance(given, np.ndarray | numbers.Number):
        return None
    if isinstance(given, list | tuple) and not hasattr(given, "comm"):
        found = [comm for comm in map(ranks_of, given) if comm is not None]
        return max(found, key=lambda comm: comm.size, default=None)
    if is_form(given) or (validation.is_ufl(given) and given.ufl_operands):
        return ranks_of([node for node in ufl_nodes(given) if hasattr(node, "function_space")])
    for name in (*_LINKS, "comm", "mpi_comm"):
        linked = getattr(given, name, None)
        if inspect.isroutine(linked):  # Legacy FEniCS has methods where DOLFINx has attributes.
            linked = linked() if name in ("function_space", "mesh", "mpi_comm") else None
        if name.endswith("comm") and hasattr(linked, "allgather"):
            return linked
        if linked is not given and (comm := ranks_of(linked)) is not None:
            return comm
    return None


def _outline(given: Any, compared: Compared) -> Any:
    """What has to agree of an argument: a number, a text, None, or a list or dictionary of such."""
    if given is None or compared is Compared.NOTHING:
        return None
    if isinstance(given, np.ndarray) and (given.dtype == object or not given.ndim):
        given = np.ma.getdata(given).tolist()
    if isinstance(given, numbers.Number | np.bool_):
        return "a number" if compared is Compared.KIND else _plain(given)
    if isinstance(given, str | os.PathLike):
        return "a path" if compared is Compared.KIND else f"'{given}'"
    if validation.is_list(given):
        return _list_outline(given, compared)
    if isinstance(given, Mapping):
        keys = (key if isinstance(key, str) else index for index, key in enumerate(given))
        values = (_outline(value, compared) for value in given.values())
        return dict(zip(keys, values, strict=True))
    if is_form(given) or validation.is_ufl(given):
        return _ufl_outline(given, compared)
    if hasattr(given, "lhs") and hasattr(given, "rhs"):
        return {"lhs": _outline(given.lhs, compared), "rhs": _outline(given.rhs, compared)}
    if isinstance(given, Guarded):
        parts = fixed_attributes(given).items()
        outlines = {name: _outline(part, _RULES.get(name, Compared.ALL)) for name, part in parts}
        return {
            "class": type(given).__name__,
            "shape": str(getattr(given, "shape", "")),
            **outlines,
        }
    if isinstance(given, Iterator):
        return "an iterator"
    return "a callable" if callable(given) else f"a {type(given).__name__}"


def _plain(number: Any) -> float | complex:
    return complex(number) if number.imag else float(number.real)


def _list_outline(given: Any, compared: Compared) -> Any:
    is_array = isinstance(given, np.ndarray)
    if compared is not Compared.ALL:
        if is_array or all(isinstance(item, numbers.Number) for item in given):
            return "some numbers"
    elif is_array and given.size > 100:
        digest = zlib.crc32(np.ascontiguousarray(given).tobytes())
        return f"an array of shape {given.shape} with the checksum {digest}"
    return [_outline(item, compared) for item in (given.tolist() if is_array else given)]


def _ufl_outline(given: Any, compared: Compared) -> Any:
    """An outline of a UFL object, which ranks can compare.

    The order of operands is left out, since it follows each rank's count of objects.
    """
    if hasattr(given, "function_space") and not hasattr(given, "value"):
        return f"a function in {given.ufl_element()}"
    if not is_form(given):
        try:
            return _outline(validation.number(given, "It"), compared)
        except InputError:
            pass
    nodes = list(ufl_nodes(given))
    literals = [node for node in nodes if type(node).__name__ in ("FloatValue", "IntValue")]
    integrals = given.integrals() if is_form(given) else ()
    return {
        "UFL": sorted({type(node).__name__ for node in nodes}),
        "numbers": sorted({float(node) for node in literals}),
        "integrals": sorted(f"{i.integral_type()} {_tags(i.subdomain_id())}" for i in integrals),
    }


def _tags(given: Any) -> str:
    return ", ".join(map(str, given if isinstance(given, tuple) else [given]))


def _alike(first: Any, second: Any) -> bool:
    if isinstance(first, float | complex) and isinstance(second, float | complex):
        if first == second or (first != first and second != second):
            return True
        return math.isfinite(abs(first)) and abs(first - second) <= _ROUNDING * abs(first)
    pairs = _paired(first, second)
    return bool(first == second) if pairs is None else all(_alike(*pair) for pair in pairs)


def _paired(first: Any, second: Any) -> list[tuple[Any, Any]] | None:
    """The matching parts of two lists or dictionaries, or None if they have none."""
    if isinstance(first, list) and isinstance(second, list) and len(first) == len(second):
        return list(zip(first, second, strict=True))
    if isinstance(first, dict) and isinstance(second, dict) and first.keys() == second.keys():
        return [(first[key], second[key]) for key in first]
    return None


def _difference(first: Any, second: Any) -> tuple[Any, Any]:
    """The first parts in which two outlines differ."""
    for pair in _paired(first, second) or []:
        if not _alike(*pair):
            return _difference(*pair)
    if isinstance(first, list) and isinstance(second, list) and len(str(first + second)) > 100:
        return f"a list of {len(first)}", f"a list of {len(second)}"
    return first, second
