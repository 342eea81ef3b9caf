"""A public object shows users a few names, and holds the contract that the package works with."""

from __future__ import annotations

from typing import Generic, TypeVar

from .attributes import Guarded

_Contract = TypeVar("_Contract")


class Facade(Guarded, Generic[_Contract]):
    """Base class of the public objects that other parts of the package look into."""

    _inner: _Contract


def inside(facade: Facade[_Contract]) -> _Contract:
    """The contract that a public object holds."""
    return facade._inner  # noqa: SLF001 - The one way in.
