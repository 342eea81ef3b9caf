"""The problem that users define."""

from __future__ import annotations

import math
from typing import Any, ClassVar

from ..errors import InputError
from ..forms.backend import Backend
from ..handles import Expression
from ..interface import validation
from ..misfits.sums import Misfits
from ..parallel.sharing import anywhere, shared_errors
from ..solvers.protocols import Problem
from .model import FormModel
from .penalty import Penalty
from .stack import Forwards, state_maps


class TVProblem(Problem):
    """Minimise ``misfit + alpha * TV(u)`` over the piecewise constant control. Collective.

    Args:
        forward: A `LinearPDE`, `NonlinearPDE`, `TransientPDE`, `Identity`, `ForwardMap` or
            `NonlinearForwardMap`, or a list of them that share one control.
        misfit: A UFL functional of the state, a `PointMisfit`, or a sum or list of multiples of
            these. It must be differentiable, convex and not negative for admissible controls. It
            may contain the control too.
        alpha: The regularisation weight. It may be changed between solves.
        bounds: The least and the greatest value of the control; either may be None.
        weight: A positive number, function or UFL expression on the control's mesh that weights
            the jumps. Where it jumps itself, its two sides are averaged.
        boundary: Whether TV includes the integral of ``weight * abs(u)`` over the boundary, as if
            the control were zero outside.

    Raises:
        InputError: If an argument is invalid.
    """

    _backend: ClassVar[Backend]

    def __init__(
        self,
        forward: Forwards,
        misfit: Misfits,
        *,
        alpha: float,
        bounds: tuple[float | None, float | None] | None = None,
        weight: Expression | float | None = None,
        boundary: bool = False,
    ) -> None:
        backend = self._backend
        first = state_maps(backend, forward)[0]
        self._comm = first.comm
        self.alpha = alpha
        with shared_errors(self._comm):
            limits = _read_bounds(bounds)
            if not (weight is None or isinstance(weight, backend.ufl.classes.Expr)):
                weight = validation.positive(weight, "weight")
            if validation.is_ufl(boundary) or boundary not in (True, False):
                raise InputError(f"boundary must be True or False, not {boundary!r}.")
        self._require_same(limits, "bounds")
        penalty = Penalty(backend, first.control, limits, weight, bool(boundary))
        self._inner = FormModel(backend, forward, misfit, penalty)

    @property
    def alpha(self) -> float:
        """The regularisation weight. Setting it is collective."""
        return self._alpha

    @alpha.setter
    def alpha(self, value: float) -> None:
        with shared_errors(self._comm):
            alpha = validation.positive(value, "alpha")
        self._require_same(alpha, "alpha")
        self._alpha = alpha

    def _require_same(self, value: Any, name: str) -> None:
        if anywhere(self._comm, self._comm.bcast(value) != value):
            raise InputError(f"{name} must be the same on all ranks.")


def _read_bounds(bounds: Any) -> tuple[float, float]:
    try:
        lower, upper = (None, None) if bounds is None else bounds
    except (TypeError, ValueError, NotImplementedError):
        raise InputError(f"bounds must be a pair (lower, upper), not {bounds!r}.") from None
    lower = -math.inf if lower is None else validation.number(lower, "Each of the bounds")
    upper = math.inf if upper is None else validation.number(upper, "Each of the bounds")
    if not lower < upper:
        raise InputError(
            f"bounds are crossed: the lower one, {lower:g}, must be below the upper one, {upper:g}."
        )
    return lower, upper
