"""Reading a pair of limits: the bounds of a control, or the two sides of a constraint."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np

from ..core.arrays import Floats, Mask
from ..errors import InputError
from ..interface import validation
from ..interface.agreement import require_agreed
from ..parallel.sharing import shared_errors


def sides(pair: Any, name: str) -> tuple[Any, Any]:
    """The lower and the upper limit in a user's pair. None, for either or both, is no limit."""
    try:
        lower, upper = (None, None) if pair is None else pair
    except (TypeError, ValueError, NotImplementedError):
        raise InputError(f"{name} must be a pair (lower, upper), not {pair!r}.") from None
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def admit_nothing(lower: Floats, upper: Floats) -> Mask:
    """Where no finite number is between the limits."""
    return ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)


def read_limits(comm: MPI.Comm, pair: Any, shape: tuple[int, ...], name: str) -> Floats:
    """A row of lower limits and one of upper limits, which all ranks have. Collective.

    Args:
        comm: The ranks.
        pair: The user's limits. Each is None, or numbers or constants that broadcast to ``shape``.
        shape: The shape of what is limited.
        name: What a message calls the pair.
    """
    rows = []
    with shared_errors(comm):
        for side, given in zip(("lower", "upper"), sides(pair, name), strict=True):
            limit = validation.array(given, f"The {side} limit in {name}")
            if limit.size == np.prod(shape) and 1 in (limit.ndim, limit.size):
                limit = limit.reshape(shape)
            try:
                rows.append(np.broadcast_to(limit, shape).ravel())
            except ValueError:
                raise InputError(
                    f"The {side} limit in {name} has shape {limit.shape}, which does not fit the "
                    f"shape {shape} of what it limits."
                ) from None
        if admit_nothing(*rows).any():
            raise InputError(f"{name} cannot be met: its limits are crossed, infinite or NaN.")
    limits = np.array(rows)
    require_agreed(comm, {f"The limits in {name}": limits})
    return limits
