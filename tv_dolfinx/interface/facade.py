"""A public object shows users a few names, and holds the contract that the package works with."""

from __future__ import annotations

import inspect
from typing import Any, Generic, TypeVar

from .agreement import agreed
from .attributes import Guarded

_Contract = TypeVar("_Contract")


class Facade(Guarded, Generic[_Contract]):
    """Base class of the public objects that other parts of the package look into.

    The constructors and the public methods of the package's own subclasses are collective, so each
    of them first compares its arguments between the ranks.
    """

    _inner: _Contract

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.partition(".")[0] != __name__.partition(".")[0]:
            return
        for name, member in list(vars(cls).items()):
            if name.startswith("_") and name != "__init__":
                continue
            if isinstance(member, staticmethod):
                setattr(cls, name, staticmethod(agreed(member.__func__)))
            elif inspect.isfunction(member) and member.__code__.co_argcount > 1:
                setattr(cls, name, agreed(member))


def inside(facade: Facade[_Contract]) -> _Contract:
    """The contract that a public object holds."""
    return facade._inner  # noqa: SLF001 - The one way in.
