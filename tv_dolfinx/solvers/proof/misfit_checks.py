"""Checks of what the proof and Newton's method assume of a misfit. All are collective."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from ...core.arrays import Floats
from ...errors import MisfitError
from ...optimality.tolerances import MISFIT_ROUNDING
from ...parallel.sharing import total
from ..model import Misfit

# Over this many halvings of a segment, the slope of a smooth misfit changes less and less.
_HALVINGS = 10


def non_negative(comm: MPI.Comm, misfit: Misfit, state: Floats) -> float:
    """The misfit at the state of an admissible control, which may be NaN or infinite."""
    value = misfit.value(state)
    if not -np.inf < value < 0:
        return value if value != -np.inf else np.nan
    # An integrand such as sqrt(1 + r**2) - 1 can round to just below zero.
    if value < -MISFIT_ROUNDING * sum(sizes(comm, misfit, state)):
        raise MisfitError(
            f"misfit is negative ({value:.6g}) for an admissible control. The gap is proven for a "
            "convex misfit that is never negative within the bounds: add the missing constant, as "
            "in (y - y_obs)**2, or, for a linear misfit, the missing bounds."
        )
    return 0.0


def sizes(comm: MPI.Comm, misfit: Misfit, state: Floats) -> tuple[float, float]:
    """``y @ F'' @ y`` and ``abs(F') @ abs(y)``: the sizes of the terms that cancel in F(y)."""
    image = misfit.hessian(state)(state[None])[0]
    second, first = total(comm, [image @ state, np.abs(misfit.gradient(state)) @ np.abs(state)])
    return abs(second), first


def require_smooth(comm: MPI.Comm, misfit: Misfit, origin: Floats, end: Floats) -> None:
    """Bisect a segment of states towards the steepest rise of the slope, and see if it jumps."""
    step = end - origin

    def slope(position: float) -> tuple[float, float, float]:
        state = origin + position * step
        load = misfit.gradient(state)
        rate, size = total(comm, [load @ step, np.abs(load) @ np.abs(step)])
        return rate, size, comm.allreduce(np.abs(state).max(initial=0.0), op=MPI.MAX)

    reach = comm.allreduce(np.abs(step).max(initial=0.0), op=MPI.MAX)
    (low, high), (left, right) = (0.0, 1.0), (slope(0.0)[0], slope(1.0)[0])
    rises, size = [right - left], 0.0
    while len(rises) < 100:
        middle = (low + high) / 2
        rate, size, extent = slope(middle)
        if not rises[-1] > 1e-9 * size:
            return
        if (high - low) * reach <= 1e-11 * extent:  # Closer states differ by rounding.
            break
        if rate - left >= right - rate:
            high, right = middle, rate
        else:
            low, left = middle, rate
        rises.append(right - left)
    if len(rises) > _HALVINGS and rises[-1] > 0.5 * rises[-1 - _HALVINGS]:
        raise MisfitError(
            "misfit has a kink where the run has to go, as abs, max_value and min_value have: its "
            "derivative jumps, but it must be differentiable. Round the kink off, as in "
            "sqrt(r**2 + delta**2), or square it."
        )
