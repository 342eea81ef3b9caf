"""The operators that a measurement refuses, because they are not linear."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

from ...errors import InputError


class Unsupported(InputError, TypeError):
    """Python and NumPy expect a ``TypeError`` from an object that lacks an operation."""


def refusal(operation: str) -> Callable[..., NoReturn]:
    """The method for an operator that is not linear."""

    def refuse(self: object, *operands: Any) -> NoReturn:
        raise Unsupported(
            f"{operation} is not a linear function of a Measurement. Apply it to the numbers from "
            "sample(). To limit a measurement of the control, use a Constraint."
        )

    return refuse


class OnlyLinear:
    """A base class whose operators say why they are refused, and what to do instead."""

    __lt__ = __le__ = __gt__ = __ge__ = refusal("A comparison")
    __abs__ = refusal("abs")
    __pow__ = __rpow__ = refusal("A power")
    __rtruediv__ = refusal("Dividing by it")
    __floordiv__ = __rfloordiv__ = __divmod__ = __rdivmod__ = refusal("Division with rounding")
    __mod__ = __rmod__ = refusal("A remainder")
    __round__ = __trunc__ = __floor__ = __ceil__ = refusal("Rounding")
    __float__ = __int__ = __complex__ = refusal("Conversion to a number")
    __and__ = __rand__ = __or__ = __ror__ = __xor__ = __rxor__ = refusal("A logical operator")
    __invert__ = __lshift__ = __rlshift__ = __rshift__ = __rrshift__ = __and__

    def __setitem__(self, *operands: Any) -> NoReturn:
        raise Unsupported(
            "A Measurement cannot be changed. Build another with numpy.where or numpy.concatenate."
        )

    __delitem__ = __setitem__
