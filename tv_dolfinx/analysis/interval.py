"""The range of a linear quantity over the controls that explain the data nearly as well."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np

from ..core.arrays import Floats
from ..errors import ConvergenceWarning, InputError, SolverError
from ..interface import validation
from ..interface.agreement import agreed
from ..interface.facade import inside
from ..optimality.tolerances import FEASIBLE
from ..parallel.sharing import shared_errors
from ..problem.base_model import PenalisedModel
from ..problem.constraints import Constraint, shape_of
from ..problem.definition import TVProblem, arguments_of, replaced
from ..solvers.fcgcg import FCGCG
from ..solvers.result import Result
from ..solvers.workspace import Workspace
from .interval_profile import GAP, Profile, Trial
from .interval_scales import likely_distance, reach
from .premises import examined, require_noise_units, require_problem_and_result

# The most runs for one end.
_MAX_RUNS = 12
# A result whose J may fall by more than this share of the rise is first improved by a run.
_LOOSE = 0.05


@dataclass(frozen=True, eq=False)
class Interval:
    """The outcome of `interval`. Its numbers are equal on all ranks.

    For a measurement with several entries the first three are arrays in its shape, and each of the
    two ``controls`` is a flat tuple with an item for each entry.

    Attributes:
        estimate: The quantity of the result's control.
        lower: The lower end of the range, or ``-inf`` if none was found.
        upper: The upper end, or ``inf``.
        rise: By how much J may exceed the result's.
        proven: Whether it is proven that no control within that rise lies outside the two ends.
        runs: The number of runs of the solver that it took.
        controls: The controls within that rise that came nearest to the lower and the upper end.
    """

    estimate: Any
    lower: Any
    upper: Any
    rise: float
    proven: bool
    runs: int
    controls: tuple[Any, Any] = field(repr=False)


@agreed
def interval(
    problem: TVProblem, result: Result, quantity: Any, *, rise: float | None = None, **options: Any
) -> Interval:
    """The range of a quantity over the controls whose J is within ``rise`` of a result's.

    For an affine map the ends are proven to enclose that range, and are at most 5% wider apart.
    Otherwise they come from local searches, and the range may be wider. The problem and the user's
    functions are left as they were. Collective.

    Args:
        problem: The problem. Its bounds and constraints hold for all the controls.
        result: A result of it. J is taken with this result's alpha.
        quantity: What a `Constraint` takes: a UFL functional that is linear in the controls, such
            as ``u * dx``, or a `Measurement` of them, each entry of which gets its own range.
        rise: By default ``result.regions / 2``, which needs a misfit in units of its noise. That
            level has usually covered the truth in trials, but it is no confidence level.
        **options: For `FCGCG`. Each run has a gap of at most ``rise / 500``, so ``rtol`` and
            ``atol`` can only tighten it. By default nothing is printed.

    Raises:
        InputError: If an argument is invalid, the result is not of the problem as it is now, the
            problem has ``values``, or there is no ``rise`` and the misfit has other units.

    Warns:
        ConvergenceWarning: If the runs could not narrow an end down. It then lies too far out.
    """
    require_problem_and_result(problem, result, "interval")
    model, shape = inside(problem), shape_of(quantity)
    if not math.prod(shape):
        raise InputError("quantity is a measurement with no entries.")
    restore = model.backup()
    try:
        if rise is None:
            model.refresh()
            require_noise_units(problem, result, "The default rise", "; or give rise")
            rise = result.regions / 2
        with shared_errors(model.layout.comm):
            rise = validation.positive(rise, "rise")
        search = _Search(problem, result, quantity, model.layout.comm.bcast(rise), options)
        estimates, lows, highs = zip(*map(search.ends, range(math.prod(shape))), strict=True)
        controls = [[model.control_with(end.control) for end in side] for side in (lows, highs)]
    finally:
        restore()
    if not all(end.settled for end in lows + highs):
        warnings.warn(
            "The runs could not narrow the interval down, so it may be much wider than the range. "
            f"Their reasons for ending were: {', '.join(sorted(search.reasons))}. Raise max_it or "
            "rise, or add bounds.",
            ConvergenceWarning,
            stacklevel=3,
        )
    numbers = estimates, [end.value for end in lows], [end.value for end in highs]
    estimate, lower, upper = (np.reshape(own, shape) if shape else own[0] for own in numbers)
    least, most = (tuple(side) if shape else side[0] for side in controls)
    return Interval(estimate, lower, upper, search.rise, search.convex, search.runs, (least, most))


class _End(NamedTuple):
    """One end of a range, with this rank's values of the most extreme control."""

    value: float
    control: Floats
    settled: bool


class _Search:
    """Runs on a copy of a problem that has one more constraint, on the quantity. Collective."""

    def __init__(
        self,
        problem: TVProblem,
        result: Result,
        quantity: Any,
        rise: float,
        options: dict[str, Any],
    ) -> None:
        shape = shape_of(quantity)
        self._lower, self._upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        copy = _constrained(problem, result, quantity, self._lower, self._upper)
        self._model = model = inside(copy)
        model.refresh()
        self._work = Workspace(model)
        self._work.refresh()
        self.rise, self.convex = rise, bool(model.forward.affine)
        self.runs, self.reasons = 0, set[str]()
        self._values, objective = examined(self._work, result)
        self._level = objective + rise
        self._offsets = cast(PenalisedModel, model).penalty.constraints.offsets
        self._solver = solver = FCGCG(copy, **{"progress": False, **options})
        asked = max(solver.atol, solver.rtol * abs(objective) if "rtol" in options else 0.0)
        solver.rtol, solver.atol = 0.0, min(asked or math.inf, GAP * rise)
        # The controls that are known to be within the level, each with its J.
        self._known = [(model.values_of(result.piecewise), objective)]
        is_same = abs(objective - result.objective) <= _LOOSE * rise
        if not (is_same and result.stationarity <= _LOOSE * rise):
            best = self._solve(result.piecewise)
            if best.objective < objective and best.reason != "infeasible":
                self._known.append((model.values_of(best.piecewise), best.objective))
                self._values = self._work.gather(self._known[-1][0])

    def ends(self, entry: int) -> tuple[float, _End, _End]:
        """The result's value of one entry of the quantity, and the two ends of its range."""
        index = entry - self._lower.size  # The quantity's rows are the last ones.
        row = self._work.team.lead(lambda: self._model.feasible.linear.matrix[index])
        low, distance = self._end(index, -1, -row, None)
        high, _ = self._end(index, 1, row, distance)
        return self._value(row, self._known[0][0]) + float(self._offsets[index]), low, high

    def _end(
        self, index: int, sign: int, row: Floats, distance: float | None
    ) -> tuple[_End, float | None]:
        """The end towards which a row grows; and its distance, if J is what limits it."""
        work, lead, offset = self._work, self._work.team.lead, float(self._offsets[index])
        self._limit(index, sign, -math.inf)
        self._model.refresh()
        most = lead(lambda: reach(self._model.feasible, row))
        size = lead(lambda: float(np.abs(row) @ np.abs(self._values)))
        known = [
            Trial(-math.inf, -math.inf, self._value(row, control), objective, 0.0, control)
            for control, objective in self._known
        ]
        profile, start = Profile(known, self._level, most, self.convex), self._known[-1][0]
        rounding = 10 * FEASIBLE * size
        settled, first = profile.is_tight(rounding), self._model.piecewise_with(start)
        if distance is None and not settled:
            distance = lead(lambda: likely_distance(work, self._values, row, self.rise))
            distance = distance if math.isfinite(distance) else float(np.abs(row).sum())
        for _ in range(_MAX_RUNS):
            if settled:
                break
            assert distance is not None
            limit = self._limit(index, sign, profile.next_limit(distance))
            try:
                profile.trials.append(self._trial(index, sign, row, limit, first))
                first = None
            except SolverError:
                if self.convex:
                    raise
                self.reasons.add("no state")
                profile.fail(limit)
                first = self._model.piecewise_with(profile.inner()[1])
            settled = profile.is_tight(rounding) or profile.is_endless(max(size, distance))
        self._limit(index, sign, -math.inf)
        outer, (inner, control) = profile.outer(), profile.inner()
        if profile.is_endless(max(size, distance or 0.0)):
            outer = most
        found = inner - profile.lowest.value if outer < most else 0.0
        return _End(sign * outer + offset, control, settled), found if found > 0 else None

    def _limit(self, index: int, sign: int, least: float) -> float:
        """Require ``sign`` times an entry, without its offset, to be at least a number.

        Returns:
            That number as the solver will see it, after the rounding that the offset causes.
        """
        limits, offset = self._lower if sign > 0 else self._upper, float(self._offsets[index])
        limits.flat[index] = sign * least + offset
        return sign * (float(limits.flat[index]) - offset)

    def _trial(self, index: int, sign: int, row: Floats, limit: float, start: Any) -> Trial:
        found = self._solve(start)
        control = self._model.values_of(found.piecewise)
        objective = math.inf if found.reason == "infeasible" else found.objective
        slope = -sign * float(np.ravel(found.multipliers[-1])[index])
        least = found.objective - found.stationarity
        return Trial(limit, least, self._value(row, control), objective, slope, control)

    def _solve(self, start: Any) -> Result:
        self.runs += 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            found = self._solver.solve(start)
        if found.reason == "interrupted":
            raise KeyboardInterrupt
        self.reasons.add(found.reason)
        return found

    def _value(self, row: Floats, control: Floats) -> float:
        values = self._work.gather(control)
        return self._work.team.lead(lambda: float(row @ values))


def _constrained(
    problem: TVProblem, result: Result, quantity: Any, lower: Floats, upper: Floats
) -> TVProblem:
    """A copy of the problem with the result's alpha, and with limits on the quantity."""
    given = arguments_of(problem)["constraints"]
    own = [given] if isinstance(given, Constraint) else list(given or [])
    constraints = [*own, Constraint(quantity, lower=lower, upper=upper)]
    try:
        return replaced(problem, alpha=result.alpha, constraints=constraints)
    except InputError as error:
        message = str(error).replace(f"The integral of constraints[{len(own)}]", "quantity")
        raise type(error)(message.replace(f"constraints[{len(own)}]", "quantity")) from None
