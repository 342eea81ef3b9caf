"""A test of a forward map against its adjoint."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from ..forward.stack import state_maps
from ..forward.user import UserMap
from ..forward.user_nonlinear import DerivativeTest, UserNonlinearMap
from ..forward.user_protocols import ForwardMap, NonlinearForwardMap
from ..optimality.tolerances import USER_MAP_ERROR
from .backend.implementation import BACKEND


@dataclass(frozen=True)
class ForwardCheck:
    """The outcome of `check_forward`, true if it passed.

    Attributes:
        dot_product_error: The relative error in ``<K u, z> = <u, adjoint(z)>``.
        affinity_error: The relative defect of ``apply`` from an affine map; NaN if nonlinear.
        taylor_rates: The orders at which the first-order Taylor remainder of half the squared state
            falls as the step is halved: 2 if the adjoint gives its gradient, else about 1.
            For a nonlinear map, the remainder is that of the state itself, and the steps are
            chosen so that it is small, but stands clear of the state's rounding.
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
    passed = max(dot, affinity) <= USER_MAP_ERROR and rates[-1] > 1.9
    return ForwardCheck(float(dot), affinity, rates, bool(passed))


def _check_nonlinear(adapted: UserNonlinearMap) -> ForwardCheck:
    test = DerivativeTest(adapted.linearise(BACKEND.read(adapted.control)))
    first = taylor = _taylor(test, 1e-2)
    # The steps that suit depend on the units and the offsets of the control and the state.
    factor = 4.0 if first.too_short else 1 / 8
    for power in range(1, 21):
        if taylor.passed or taylor.too_short != first.too_short:
            break
        taylor = _taylor(test, 1e-2 * factor**power)
    if taylor.too_short and not taylor.passed:
        taylor = first
    passed = test.dot_product_error <= USER_MAP_ERROR and taylor.passed
    return ForwardCheck(test.dot_product_error, np.nan, taylor.rates, passed)


class _Taylor(NamedTuple):
    """The outcome of a Taylor test with five steps.

    Attributes:
        too_short: Whether the last remainder is lost in the error of the states.
    """

    rates: tuple[float, ...]
    passed: bool
    too_short: bool


def _taylor(test: DerivativeTest, longest: float) -> _Taylor:
    steps = longest / 2 ** np.arange(5)
    remainders = np.maximum([test.remainder(step) for step in steps], np.finfo(float).tiny)
    shares = remainders / (steps * test.slope if test.slope else steps)
    rates = -np.diff(np.log2(remainders))
    too_short = bool(remainders[-1] < 100 * test.noise(steps[-1]))
    # Where the derivative vanishes, there is no first-order change to compare with.
    too_long = shares[-1] > 1e-2 and test.slope > 0
    passed = shares.max() < 1e-8 or (rates[-1] > 1.9 and not too_short and not too_long)
    return _Taylor(tuple(rates.tolist()), bool(passed), too_short)
