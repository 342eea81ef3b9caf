"""What a run reports."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

from ..handles import Function

#: A number; or for several controls a list of numbers, which comes back as a tuple.
Alpha: TypeAlias = float | Any
#: The ordinary end of a run with given values.
NO_BETTER_MOVE = "no better move"


def describe(alpha: Alpha, digits: int = 3) -> str:
    if isinstance(alpha, tuple):
        return f"({', '.join(describe(item, digits) for item in alpha)})"
    return f"{alpha:.{digits}g}"


@dataclass(frozen=True)
class Iteration:
    """One row of a run's history, and the argument of its callback.

    Attributes:
        iteration: The number of updates so far; 0 for the start.
        objective: J at this iterate.
        misfit: F at this iterate.
        tv: Its total variation, with the problem's weight and boundary term.
        gap: A proven bound on ``objective - min J``.
        regions: The number of connected sets on which the iterate is constant.
        change: Its L1 distance from the previous iterate, relative to that one's L1 norm; NaN
            where there is none or that norm is zero.
        time: Seconds since ``solve`` was called.
        stationarity: As in `Result`.
    """

    iteration: int
    objective: float
    misfit: float
    tv: float
    gap: float
    regions: int
    change: float
    time: float
    stationarity: float = math.nan


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `FCGCG.solve`. Its numbers are equal on all ranks.

    Attributes:
        control: A copy of the best control found; a tuple of them if there is a list of controls.
        state: A copy of its state; a tuple of them if the problem has a list of forward maps, and
            an empty one for a functional.
        objective: ``misfit + alpha * tv``, plus the costs of any ``sparsity`` and ``coupling``.
        misfit: F at the state.
        tv: The control's total variation, with the problem's weight and boundary term.
            Of several controls, the sum; each counts by its alpha over the first one's.
        alpha: The regularisation weight of this run, as ``problem.alpha`` gives it.
        gap: A proven bound on ``objective - min J``, however the run ended. Where the state is not
            affine in the control, nothing better than ``objective`` itself is known. For a
            functional or a `NonlinearTransientPDE`, which may be negative, it is infinite.
        stationarity: A proven bound on what J would still fall by if the state were linearised in
            the control at the answer, however the run ended. For an affine problem it is ``gap``.
            For those two it is the measure that the manual defines under "quasi-newton".
        converged: Whether ``stationarity`` meets the tolerance, or J is zero to rounding.
        reason: Why the run ended: ``"tolerance"`` (for a nonlinear map ``"stationary"``) or
            ``"zero objective"`` if it converged. Otherwise it is
            ``"max_it"``, ``"callback"``, ``"interrupted"``, ``"stalled"``, or
            ``"infeasible"`` if the answer misses a constraint. With ``values`` the ordinary end is
            ``"no better move"``, which proves no minimum. Nor does `sharpen`, which gives
            ``"sharpened"``.
        iterations: The number of updates.
        regions: The number of connected sets on which the control is constant.
        history: One `Iteration` for the start and one for each update.
        pde_solves: The right-hand sides solved for, adjoint ones included.
        cuts: The minimum cuts made on the dual graph.
        timings: Seconds on the root by phase: ``"setup"``, ``"pde"``, ``"misfit"``, ``"gram"``,
            ``"cuts"``, ``"dense"``, ``"compile"`` and ``"other"``, which add up to
            ``"total"``.
        multipliers: The price of each constraint: a number, or an array in the shape of its
            measurement. If both limits rise by a small t, min J falls by t times it. So it is
            positive where the upper limit holds the answer back, and negative for the lower one.
    """

    control: Function
    state: Function | tuple[Function, ...]
    objective: float
    misfit: float
    tv: float
    alpha: Alpha
    gap: float
    converged: bool
    reason: str
    iterations: int
    regions: int
    history: tuple[Iteration, ...]
    pde_solves: int
    cuts: int
    timings: dict[str, float]
    stationarity: float = math.nan
    multipliers: tuple[Any, ...] = ()
    _piecewise: Function | None = None

    @property
    def piecewise(self) -> Function:
        """The answer in the problem's DG0 ``space``, which has the regions and the TV.

        It is ``control`` itself, unless that is nodal or the problem was given a ``space``.
        """
        return self.control if self._piecewise is None else self._piecewise

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        phases = ", ".join(
            f"{name} {seconds:.2f}" for name, seconds in self.timings.items() if name != "total"
        )
        claim = f"at most {self.gap:.2e} above the minimum"
        if self.stationarity != self.gap and not math.isnan(self.stationarity):
            point = "a stationary point" if self.converged else "not yet a stationary point"
            claim = (
                f"{point}: linearised, J falls by at most {self.stationarity:.2e}\n"
                "             The problem is not convex, so a lower minimum may lie elsewhere."
            )
        elif self.reason == NO_BETTER_MOVE and self.gap < self.objective:
            share = self.gap / (self.objective - self.gap)
            claim += f"\n             That is {share:.2%} above the bound from the relaxed problem."
        return (
            f"Result: {verdict} ({self.reason}) after {self.iterations} iterations\n"
            f"  objective  {self.objective:.10e}, {claim}\n"
            f"  misfit     {self.misfit:.10e}\n"
            f"  tv         {self.tv:.10e}, alpha {describe(self.alpha, 4)}, "
            f"{self.regions} regions\n"
            f"  work       {self.pde_solves} PDE solves, {self.cuts} cuts\n"
            f"  time       {self.timings['total']:.2f} s ({phases})"
        )
