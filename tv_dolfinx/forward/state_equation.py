"""Solving a nonlinear state equation to rounding, with a factorised Jacobian at its answer."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..errors import SolverError, TVError
from ..graph.arrays import Floats
from ..handles import Options
from ..linalg.entries import largest
from ..linalg.snes import find_root
from ..parallel.sharing import anywhere, require_finite, total
from .operator import Operator
from .residual import Residual

# While each step leaves less than this share of the residual, the old Jacobian serves the next.
_FAST = 0.1
# A Jacobian counts as that of a state which is this near, relatively, to where it was assembled.
_NEAR = 1e-11
_POLISHES = 30
_DEFAULTS = {"snes_rtol": 1e-12, "snes_stol": 1e-12, "snes_max_it": 100}


class Jacobian(Operator):
    """An operator that knows where it was last assembled, since batches take turns with it.

    Attributes:
        constant_in_state: Whether the residual is linear in the state.
    """

    constant_in_state = False
    _where: tuple[Floats, Floats] | None = None

    def hold(self, residual: Residual, state: Floats, control: Floats) -> None:
        """Factorise the derivative by the state there, unless that is what it holds. Collective."""
        if self._where is not None and not anywhere(self.comm, (control != self._where[1]).any()):
            distance = 0.0 if self.constant_in_state else largest(self.comm, state - self._where[0])
            if distance <= _NEAR * largest(self.comm, state):
                return
        self.forget()
        self.factorise(residual.at(y=state, u=control).assemble("y"))
        self._where = state.copy(), control

    def forget(self) -> None:
        """The data have changed."""
        self._where = None


class StateEquation:
    """The `System` for one control. Collective, as are the methods."""

    def __init__(
        self,
        residual: Residual,
        jacobian: Jacobian,
        control: Floats,
        solve: Callable[[Floats], Floats],
    ) -> None:
        self._residual, self._jacobian, self._control = residual, jacobian, control
        self._solve, self._comm, self._may_lag = solve, jacobian.comm, False
        self._last: tuple[Floats, Floats] | None = None

    def solve_from(self, start: Floats, warm: bool) -> tuple[Floats, Floats]:
        """The state and what remains of the residual. If ``warm``, the Jacobian held is a near one.

        Raises:
            SolverError: If SNES does not converge.
        """
        jacobian, options = self._jacobian, self._jacobian.snes_options
        if jacobian.nullspace is not None:
            start = jacobian.nullspace.orthogonal(start)
        defaults: Options = dict(_DEFAULTS)
        if warm:  # Below this the residual is rounding, and no line search can lower it.
            sizes = jacobian.magnitudes.dot(np.abs(start)) * ~jacobian.fixed
            defaults["snes_atol"] = 1e-15 * np.sqrt(total(self._comm, sizes @ sizes))
        for self._may_lag in (True, False) if warm and not options else (False,):
            state, failure = find_root(self._comm, self, start, defaults | options)
            if not failure or self._is_root(state):
                return self._polish(state)
        raise SolverError(f"{failure}.")

    def residual(self, point: Floats) -> Floats:
        """Kept for the last point, since polishing starts where SNES has ended."""
        if self._last is None or anywhere(self._comm, (point != self._last[0]).any()):
            self._last = point.copy(), self._assemble(point)
        return self._last[1]

    def _assemble(self, point: Floats) -> Floats:
        values = self._residual.at(y=point, u=self._control).vector()
        values[self._jacobian.fixed] = 0.0
        nullspace = self._jacobian.nullspace
        finite = nullspace is not None and not anywhere(self._comm, not np.isfinite(values).all())
        return nullspace.consistent(values) if nullspace is not None and finite else values

    def linearise(self, point: Floats, reduction: float) -> None:
        if not (self._may_lag and reduction < _FAST):
            self._jacobian.hold(self._residual, point, self._control)

    def multiply(self, vector: Floats, transposed: bool) -> Floats:
        return self._jacobian.multiply(vector, transposed)

    def solve(self, load: Floats) -> Floats:
        return np.asarray(self._solve(load[None].copy())[0])

    def _is_root(self, state: Floats) -> bool:
        """Whether SNES gave up only because it had started at, or come to, a root to rounding."""
        with suppress(TVError):
            remainder = self.residual(state)
            require_finite(self._comm, remainder, "F")
            self._jacobian.hold(self._residual, state, self._control)
            return largest(self._comm, self.solve(remainder)) <= 1e-10 * largest(self._comm, state)
        return False

    def _polish(self, state: Floats) -> tuple[Floats, Floats]:
        """Newton steps to rounding: whatever SNES's tolerance, the proof needs exact states."""
        last = np.inf
        for _ in range(_POLISHES):
            self._jacobian.hold(self._residual, state, self._control)
            remainder = self.residual(state)
            require_finite(self._comm, remainder, "The residual F")
            step = self.solve(remainder)
            size, scale = largest(self._comm, step), largest(self._comm, state)
            if size <= 1e-14 * scale or (size > last / 2 and size <= 1e-6 * scale):
                break
            state, last = state - step, size
        return state, remainder
