"""Solving a nonlinear state equation to rounding, with a factorised Jacobian at its answer.

SNES judges all fields by one norm, in which a small field does not show. So its answer is only the
start for Newton steps that judge each field, and each equation, at its own scale.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np

from ...core.arrays import Floats, Mask
from ...errors import SolverError, TVError
from ...handles import Options
from ...linalg.entries import largest
from ...linalg.fields import Fields
from ...linalg.snes import find_root
from ...optimality.tolerances import (
    JACOBIAN_DISTANCE,
    JACOBIAN_ROW_DISTANCE,
    NEWTON_NOISE,
    NEWTON_ROUNDING,
    STATE_TAIL,
)
from ...parallel.sharing import anywhere, require_finite, total
from .operator import Operator
from .residual import Residual

# While each step leaves less than this share of the residual, the old Jacobian serves the next.
_FAST = 0.1
_VANISHED = 1e-10  # A field that has shrunk by this much may be on its way to zero.
_POLISHES = 50
_DEFAULTS = {"snes_rtol": 1e-12, "snes_stol": 1e-12, "snes_max_it": 100}


class Jacobian(Operator):
    """An operator that knows where it was last assembled, since linearisations take turns with it.

    Attributes:
        constant_in_state: Whether the residual is linear in the state.
        dominant: The rows whose diagonal is clearly positive.
    """

    constant_in_state = False
    _context: object = None
    _where: tuple[Floats, Floats] | None = None

    @cached_property
    def fields(self) -> Fields:
        """The fields of the state. Collective."""
        return Fields(self.comm, self._backend.fields(self._space))

    def hold(self, residual: Residual, state: Floats, control: Floats) -> None:
        """Factorise the derivative by the state there, unless that is what it holds. Collective."""
        if self._holds(residual, state, control):
            return
        self.forget()
        self.real_only = residual.real_only
        self.factorise(residual.at(y=state, u=control).assemble("y"))
        self._where = state.copy(), control.copy()
        self.dominant: Mask = self.diagonal > 1e-3 * self.magnitudes.dot(np.ones(len(state)))

    def enter(self, context: object) -> None:
        """Say what else than the state and the control the next Jacobians depend on. Collective."""
        if anywhere(self.comm, context != self._context):
            self._context = context
            self.forget()

    def forget(self) -> None:
        """The data have changed."""
        self._where = None

    def sizes(self, state: Floats) -> Floats:
        """The magnitude of each dof, raised where it is lost in rounding. Collective.

        That happens in a field's far tail, and where the terms of other fields cancel, as for
        the velocity of a fluid at rest.
        """
        tails = STATE_TAIL * self.fields.peaks(state)[self.fields.labels]
        return np.asarray(np.abs(state) + tails + NEWTON_NOISE * self._balances(state))

    def terms(self, sizes: Floats) -> Floats:
        """The sum of the terms in each equation, for dofs of these sizes. Collective."""
        return self.magnitudes.dot(sizes) + 1e-290

    def _balances(self, state: Floats) -> Floats:
        """How large each dof would have to be to match all terms of its own equation."""
        pivots = np.where(self.diagonal == 0, np.inf, np.abs(self.diagonal))
        return np.asarray(np.maximum(self.magnitudes.dot(np.abs(state)) / pivots, np.abs(state)))

    def _holds(self, residual: Residual, state: Floats, control: Floats) -> bool:
        if self._where is None:
            return False
        if residual.has_control and anywhere(self.comm, (control != self._where[1]).any()):
            return False
        if self.constant_in_state or not anywhere(self.comm, (state != self._where[0]).any()):
            return True
        fields, distance = self.fields, np.abs(state - self._where[0])
        allowed = JACOBIAN_DISTANCE * fields.spreads(state) + NEWTON_ROUNDING * fields.peaks(
            self._balances(state)
        )
        if not (fields.peaks(distance) <= allowed).all():
            return False
        shares = self.magnitudes.dot(distance) / self.terms(self.sizes(state))
        return largest(self.comm, shares) <= JACOBIAN_ROW_DISTANCE


class StateEquation:
    """The `System` for one control. Collective, as are the methods."""

    def __init__(self, residual: Residual, jacobian: Jacobian, control: Floats) -> None:
        self._residual, self._jacobian, self._control = residual, jacobian, control
        self._comm, self._may_lag = jacobian.comm, False
        self._last: tuple[Floats, Floats] | None = None

    def solve_from(self, start: Floats, warm: bool) -> tuple[Floats, Floats]:
        """The state and what remains of the residual. If ``warm``, the Jacobian held is a near one.

        Raises:
            SolverError: If no solution is found.
        """
        jacobian, options = self._jacobian, self._jacobian.snes_options
        if jacobian.nullspace is not None:
            start = jacobian.nullspace.orthogonal(start)
        defaults: Options = dict(_DEFAULTS)
        if warm:  # Below this the residual is rounding, and no line search can lower it.
            sizes = jacobian.magnitudes.dot(np.abs(start)) * ~jacobian.fixed
            defaults["snes_atol"] = 1e-15 * np.sqrt(total(self._comm, sizes @ sizes))
        # A warm start first tries to keep an old Jacobian for as long as it converges fast.
        attempts = (True, False) if warm and not options else (False,)
        for may_lag in attempts:
            self._may_lag = may_lag
            state, failure = find_root(self._comm, self, start, defaults | options)
            if not failure or self._is_near_root(state):
                with suppress(TVError):
                    return self._polish(state, start)
                return self._polish(start, start)  # SNES may have thrown a small field far off.
        if jacobian.fields.count > 1 and not options:  # The units may have misled the line search.
            with suppress(TVError):
                return self._polish(start, start)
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
        return np.asarray(self._jacobian.solve(load[None].copy())[0])

    def _is_near_root(self, state: Floats) -> bool:
        """Whether SNES may have given up only because its norm of the residual was rounding."""
        with suppress(TVError):
            remainder = self.residual(state)
            require_finite(self._comm, remainder, "F")
            self._jacobian.hold(self._residual, state, self._control)
            return largest(self._comm, self.solve(remainder)) <= 1e-10 * largest(self._comm, state)
        return False

    def _polish(self, state: Floats, start: Floats) -> tuple[Floats, Floats]:
        """Newton steps to rounding: whatever SNES's tolerance, the proof needs exact states."""
        jacobian, fields = self._jacobian, self._jacobian.fields
        shortest, negligible = np.full(fields.count, np.inf), _VANISHED * fields.peaks(start)
        for _ in range(_POLISHES):
            # No number of steps reaches a field that is zero. If it is not, the next one finds it.
            vanished = fields.peaks(state) < negligible
            state = np.where(vanished[fields.labels] & ~jacobian.fixed, 0.0, state)
            negligible[vanished] = 0.0
            jacobian.hold(self._residual, state, self._control)
            remainder = self.residual(state)
            require_finite(self._comm, remainder, "The residual F")
            step, sizes = self.solve(remainder), jacobian.sizes(state)
            lengths, peaks, terms = fields.peaks(step), fields.peaks(sizes), jacobian.terms(sizes)
            with np.errstate(over="ignore"):
                errors = fields.peaks(remainder / terms)
            far = (errors > NEWTON_ROUNDING) & (lengths > NEWTON_NOISE * peaks)
            least = NEWTON_ROUNDING * fields.spreads(state) + np.spacing(peaks)
            settled = (lengths <= least) | (lengths > shortest / 2)
            if settled.all() and not far.any() and self._is_noise(state, step, terms, errors):
                return state, remainder
            shortest = np.minimum(shortest, np.where(far, np.inf, lengths))
            state = self._damped(state, step, far) if far.any() else state - step
        raise SolverError(
            f"Newton's method does not converge: after SNES and {_POLISHES} more steps, the "
            f"residual of some equation is still {min(errors.max(), 1.0):.1e} of its terms."
        )

    def _is_noise(self, state: Floats, step: Floats, terms: Floats, errors: Floats) -> bool:
        """Whether the residual is rounding, or comes from cancellation as in ``exp(y) - 1``.

        A true residual falls by a thousandth along a thousandth of Newton's step. Noise does not.
        """
        if (errors <= NEWTON_ROUNDING).all():
            return True
        share = 1e-3
        surprise = self._assemble(state - share * step) - (1 - share) * self.residual(state)
        noise = self._jacobian.fields.peaks(surprise / terms)
        return bool((errors <= np.maximum(NEWTON_ROUNDING, 10 * noise / share)).all())

    def _damped(self, state: Floats, step: Floats, far: Mask) -> Floats:
        """The next iterate, by Deuflhard's natural monotonicity test on the fields that move.

        That compares Newton steps, not residuals, so the units of the equations do not enter.
        """
        fields = self._jacobian.fields
        # A field whose equations hold now may still be carried far by the others.
        lengths, peaks = fields.peaks(step), fields.peaks(self._jacobian.sizes(state - step))
        moving = far | (lengths > NEWTON_NOISE * peaks)
        lengths = lengths[moving]
        scales = np.maximum(fields.spreads(state)[moving], lengths)
        for share in 0.5 ** np.arange(40):
            trial = state - share * step
            remainder = self.residual(trial)
            if largest(self._comm, remainder) < 1e150:
                following = fields.peaks(self.solve(remainder))[moving]
                if (following / scales).max() <= (1 - share / 4) * (lengths / scales).max():
                    return trial
        raise SolverError(
            "Newton's method does not converge: no step lowers the residual F. It may have no "
            "root, or have terms that cancel, as those of exp(y) - 1 do for a tiny y."
        )
