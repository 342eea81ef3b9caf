"""Checks of the numbers and names that users pass."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection
from typing import Any

from ..errors import InputError


def number(value: Any, name: str) -> float:
    """``value`` as a float, which may be infinite but is not NaN."""
    try:
        converted = math.nan if isinstance(value, str | bytes | bool) else float(value)
    except (TypeError, ValueError, NotImplementedError):
        converted = math.nan
    if math.isnan(converted):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return converted


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    converted = number(value, name)
    if not (math.isfinite(converted) and (converted > 0 or (or_zero and converted == 0))):
        sign = "non-negative" if or_zero else "positive"
        raise InputError(f"{name} must be {sign} and finite, not {value!r}.")
    return converted


def integer(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def choice(value: Any, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
