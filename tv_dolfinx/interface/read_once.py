"""Arguments that a run takes for fixed, and what they are made of.

A number that is read from a constant no longer shows where it came from. So each public object
notes the constants behind its arguments, and the problem, which knows the unknowns, tests them all.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from .validation import is_ufl

#: An argument's name, as a message shows it, and the argument or a part of it.
Argument = tuple[str, Any]
_NOTES = "_read_once"


class Screen(Protocol):
    """The tests that a problem makes of arguments that are read once. Methods are collective."""

    def require_fixed(self, arguments: Iterable[Argument]) -> None:
        """Refuse an argument that contains something that a run changes."""

    def watching(self) -> AbstractContextManager[None]:
        """Refuse the arguments that the user's own functional changes within this block."""


class Screened:
    """A public object that knows what its runs change."""

    _screen: Screen


def screen_of(problem: object) -> Screen:
    """The tests of a problem."""
    assert isinstance(problem, Screened)
    return problem._screen  # noqa: SLF001 - The one way in.


def note(owner: object, *parents: object, **arguments: Any) -> None:
    """Remember what a public object has read, and what the objects that it is made of have."""
    found = [argument for source in (owner, *parents) for argument in noted(source)]
    found += [(name, symbol) for name, given in arguments.items() for symbol in symbols(given)]
    distinct = {(name, id(symbol)): (name, symbol) for name, symbol in found}
    vars(owner)[_NOTES] = tuple(distinct.values())


def noted(owner: object) -> tuple[Argument, ...]:
    """The arguments that `note` has kept for an object; none for any other object."""
    return tuple(getattr(owner, "__dict__", {}).get(_NOTES, ()))


def symbols(given: Any) -> list[Any]:
    """The `ingredients` that still matter after the argument's numbers have been copied."""
    return [item for item in ingredients(given) if not isinstance(item, np.ndarray)]


def ingredients(given: Any) -> Iterator[Any]:
    """The functions, constants, numbers of a tape and `is_borrowed` arrays in an argument."""
    if isinstance(given, np.ndarray) and given.dtype == object:
        given = given.ravel().tolist()
    if isinstance(given, list | tuple):
        for item in given:
            if type(item) not in (float, int):
                yield from ingredients(item)
    elif is_ufl(given) or is_form(given):
        yield from filter(_has_values, ufl_nodes(given))
    elif is_borrowed(given) or hasattr(given, "block_variable"):
        yield given


def is_borrowed(given: Any) -> bool:
    """Whether this is an array in memory that NumPy does not own, as that of a function is."""
    if not isinstance(given, np.ndarray):
        return False
    while isinstance(given, np.ndarray):
        given = given.base
    return given is not None


def is_form(given: Any) -> bool:
    """Whether this is a UFL form."""
    return hasattr(type(given), "integrals_by_type")


def ufl_nodes(given: Any) -> Iterator[Any]:
    """Each object in a UFL expression, or in the integrands of a form, once."""
    pending = [part.integrand() for part in given.integrals()] if is_form(given) else [given]
    seen = set()
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            pending += getattr(node, "ufl_operands", ())
            yield node


def _has_values(node: Any) -> bool:
    return any(kind.__name__ in ("Coefficient", "Constant") for kind in type(node).__mro__)
