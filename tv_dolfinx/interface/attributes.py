"""Refuses an assignment that looks like a setting but would change nothing."""

from __future__ import annotations

import difflib
import inspect
import sys
from types import FrameType
from typing import Any, ClassVar


class Guarded:
    """Assigning to a constructor's argument, or to a misspelling of one, takes effect or raises.

    Other names are the user's to use. So is any name that a subclass defines or that its own
    methods assign, such as a copy of an argument that it keeps.

    Attributes:
        _settable: The attributes whose new values are picked up. Properties need not be listed.
        _read_only: The attributes that are assigned once.
    """

    _settable: ClassVar[tuple[str, ...]] = ()
    _read_only: ClassVar[tuple[str, ...]] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._read_only:
            if vars(self).get(name, value) is not value:
                raise AttributeError(self._refusal(name, name))
        elif not (name.startswith("_") or name in self._settable or name in dir(self)):
            meant = _resembled(name, {*_arguments(type(self)), *self._settable, *self._read_only})
            if meant is not None and not _is_method_of(self, sys._getframe(1)):  # noqa: SLF001
                raise AttributeError(self._refusal(name, meant))
        super().__setattr__(name, value)
        if name in self._settable:
            self._pass_on(name, value)

    def _pass_on(self, name: str, value: object) -> None:
        """Hand a new setting to whatever works with it, if that is another object."""

    def _refusal(self, name: str, meant: str) -> str:
        kind = type(self).__name__
        setter = getattr(getattr(type(self), meant, None), "fset", None)
        if meant in self._settable or setter is not None:
            return f"{kind} has no setting {name!r}. Did you mean {meant!r}?"
        guess = "" if name == meant else f"{name!r} looks like {meant!r}. "
        return f"{guess}{kind}.{meant} cannot be changed once it is built. Build a new {kind}."


def fixed_attributes(instance: Guarded) -> dict[str, Any]:
    """The attributes of an object that are assigned once, by name."""
    names = instance._read_only  # noqa: SLF001 - They are this module's own.
    return {name: vars(instance).get(name) for name in names}


def _arguments(kind: type) -> frozenset[str]:
    """The arguments of the package's own constructors among the ancestors of a class."""
    package = __name__.partition(".")[0]
    return frozenset(
        name
        for ancestor in kind.__mro__
        if ancestor.__module__.partition(".")[0] == package and "__init__" in vars(ancestor)
        for name in list(inspect.signature(vars(ancestor)["__init__"]).parameters)[1:]
    )


def _resembled(name: str, known: set[str]) -> str | None:
    """The known name that ``name`` is, or is a slip of the pen for."""
    if name in known:
        return name
    if len(name) < 3 or name[-1].isdigit():  # Such as A or alpha0, which are no slips.
        return None
    swapped = [other for other in sorted(known) if sorted(other) == sorted(name.lower())]
    return next(iter(swapped + difflib.get_close_matches(name.lower(), known, 1, 0.85)), None)


def _is_method_of(instance: object, frame: FrameType) -> bool:
    code = frame.f_code
    defined = (vars(kind).get(code.co_name) for kind in type(instance).__mro__)
    return (
        code.co_argcount > 0
        and frame.f_locals.get(code.co_varnames[0]) is instance
        and any(member is not None for member in defined)
    )
