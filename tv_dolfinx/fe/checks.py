"""A test of a forward map against its adjoint."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from ..forward.protocols import ForwardMap, NonlinearForwardMap
from ..forward.user import UserMap
from ..forward.user_nonlinear import UserNonlinearMap
from ..problem.stack import state_maps
from .backend import BACKEND


@dataclass(frozen=True)
class ForwardCheck:
    """The outcome of `check_forward`, true if it passed.

    Attributes:
        dot_product_error: The relative error in ``<K u, z> = <u, adjoint(z)>``.
        affinity_error: The relative defect of ``apply`` from an affine map; NaN if nonlinear.
        taylor_rates: The orders at which the first-order Taylor remainder of half the squared state
            falls as the step is halved: 2 if the adjoint gives its gradient, else about 1.
            For a nonlinear map, the remainder is that of the state itself.
        passed: Whether the errors are at most 1e-9, and the last rate is above 1.9 or the
            remainder of a nonlinear map is rounding.
    """

    dot_product_error: float
    affinity_error: float
    taylor_rates: tuple[float, ...]
    passed: bool

    def __bool__(self) -> bool:
        return self.passed


def check_forward(forward: ForwardMap | NonlinearForwardMap) -> ForwardCheck:
    """Run dot-product and Taylor tests on a forward map, with seeded random data. Collective.

    A nonlinear map is tested around the values in its control.
    """
    (checked,) = state_maps(BACKEND, [forward])
    if not checked.affine:
        return _check_nonlinear(UserNonlinearMap(BACKEND, cast(NonlinearForwardMap, forward)))
    forward = cast(ForwardMap, forward)
    # A built-in map is tested as a user's is, through its public methods.
    adapted = (
        checked if isinstance(checked, UserMap) else UserMap(BACKEND, forward, checked.is_identity)
    )
    dot, affinity, _ = adapted.errors()
    remainders = np.maximum(adapted.taylor_remainders(), np.finfo(float).tiny)
    rates = tuple(np.log2(remainders[:-1] / remainders[1:]).tolist())
    passed = max(dot, affinity) <= adapted.TOLERANCE and rates[-1] > 1.9
    return ForwardCheck(float(dot), affinity, rates, bool(passed))


def _check_nonlinear(adapted: UserNonlinearMap) -> ForwardCheck:
    steps = 1e-2 / 2 ** np.arange(5)
    dot, relative = adapted.errors(adapted.states(adapted.point, [0])[0], steps)
    shares = np.maximum(list(relative), np.finfo(float).tiny)
    rates = tuple((1 + np.log2(shares[:-1] / shares[1:])).tolist())
    passed = dot <= adapted.TOLERANCE and (rates[-1] > 1.9 or shares.max() < 1e-8)
    return ForwardCheck(float(dot), np.nan, rates, bool(passed))
