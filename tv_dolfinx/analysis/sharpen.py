"""From the TV answer to one with a few clean regions.

TV charges a flight of terraces as much as one jump, and lowers every contrast. So the problem is
solved again with cheaper jumps where the last answer has large ones (Candes, Wakin and Boyd, 2008).
Then `sharpen_joins` joins the regions that the data do not tell apart, and refits their values.
"""

from __future__ import annotations

import math
import time
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from ..core.arrays import Floats
from ..errors import ConvergenceWarning, InputError
from ..interface.agreement import agreed
from ..interface.facade import inside
from ..optimality.feasible_set import FeasibleSet
from ..parallel.sharing import require_finite
from ..problem.base_model import PenalisedModel
from ..problem.definition import TVProblem, replaced
from ..solvers.fcgcg import FCGCG
from ..solvers.result import Iteration, Result, describe
from ..solvers.workspace import Workspace
from .premises import require_problem_and_result
from .sharpen_fit import Scales, refitted, scales_of
from .sharpen_joins import joined

# For each run, over how many edges the rise of the control counts as one jump.
_REACHES = (3, 2, 1, 0, 0)
# Where the control is flat, a jump costs so many times what it does in the user's problem.
_FLAT_FACTOR = 1.5
_ROUNDING = 1e-14
_STOPPED_BY_USER = ("callback", "interrupted")


@dataclass(frozen=True, repr=False, eq=False)
class Sharpened(Result):
    """A `Result` that does not minimise J, and says so when it is printed."""

    def __repr__(self) -> str:
        return (
            f"Result: {self.reason}, with {self.regions} regions. It is not the minimiser of J.\n"
            f"  objective  {self.objective:.10e}\n"
            f"  misfit     {self.misfit:.10e}\n"
            f"  tv         {self.tv:.10e}, alpha {describe(self.alpha, 4)}\n"
            f"  work       {self.pde_solves} PDE solves, {self.cuts} cuts\n"
            f"  time       {self.timings['total']:.2f} s"
        )


@agreed
def sharpen(problem: TVProblem, result: Result, **options: Any) -> Result:
    """Turn a TV answer into a few clean regions, with values refitted to the data. Collective.

    The answer keeps to the bounds and the constraints, and is left in the user's functions. The
    problem is unchanged. Use it where the truth is a few distinct objects: it makes a smooth truth
    worse, and may delete a faint object.

    Args:
        problem: The problem.
        result: An answer to it, from `FCGCG` or a search for alpha. Its own alpha is used.
        **options: For `FCGCG`, which makes five runs with other weights, quiet by default.

    Returns:
        A `Result` whose ``objective`` and ``tv`` are those of ``problem``. Nothing is proven of
        it, so ``gap`` and ``stationarity`` are infinite, ``converged`` is false, and there are no
        ``multipliers``. Its ``history`` has a row for the start, each run and the refit. Its
        ``reason`` is ``"sharpened"``, or ``"callback"`` or ``"interrupted"`` if a run was stopped.

    Raises:
        InputError: If the problem has ``values``, or the result is not one of its answers.

    Warns:
        ConvergenceWarning: If a run or the refit ends before it meets the tolerance.
    """
    require_problem_and_result(problem, result, "sharpen")
    try:
        control = inside(problem).values_of(result.piecewise)
    except InputError as error:
        cause = str(error).replace("start", "result.control")
        raise InputError(f"result is not an answer to this problem: {cause}") from None
    require_finite(inside(problem).layout.comm, control, "result.control")

    restore = inside(problem).backup()
    try:
        solver = FCGCG(replaced(problem, alpha=result.alpha), **{"progress": False, **options})
        sharpening = _Sharpening(solver, result, control, options.get("memory"))
        answer = sharpening.run()
        if sharpening.unfinished:
            warnings.warn(
                f"The sharpened answer is admissible but unfinished: {sharpening.unfinished[0]}.",
                ConvergenceWarning,
                stacklevel=3,
            )
    except BaseException:
        restore()
        raise
    return answer


class _Sharpening:
    """One call of `sharpen`, on a solver of a private copy of the problem. Collective.

    Attributes:
        unfinished: What did not meet its tolerance, and what to do about that.
    """

    def __init__(self, solver: FCGCG, start: Result, control: Floats, memory: float | None) -> None:
        self._started, self._solver, self._start = time.perf_counter(), solver, start
        self._model = model = inside(solver.problem)
        model.refresh()
        self._work, self._solves = Workspace(model, memory), model.num_solves()
        self._values = self._work.gather(control)  # The present control, on the root.
        self._runs: list[Result] = []
        self._history: list[Iteration] = []
        self.unfinished: list[str] = []

    def run(self) -> Result:
        work, model, reason = self._work, self._model, "sharpened"
        scales = None if work.comm.rank else scales_of(work, self._values)
        self._record(self._values, self._start.misfit)
        for reach in _REACHES:
            last = self._solve_reweighted(scales, reach)
            if last.reason in _STOPPED_BY_USER:
                reason = last.reason
                break
            if not last.converged:
                self.unfinished.append(f"a run ended as {last.reason!r}. Raise rtol or max_it")
        self._answer = self._values
        if reason == "sharpened":
            work.refresh()
            if not work.team.lead(partial(self._join_and_refit, cast(Scales, scales))):
                self.unfinished.append("the misfit was still falling in the refit. Add bounds")
        answer = model.layout.scatter(self._answer, np.float64)
        control, state, misfit = model.publish(answer)
        row = self._record(self._answer, misfit)
        return Sharpened(
            control=control,
            _piecewise=model.piecewise_if_other(answer),
            state=state,
            objective=row.objective,
            misfit=misfit,
            tv=row.tv,
            alpha=self._solver.problem.alpha,
            gap=math.inf,
            stationarity=math.inf,
            converged=False,
            reason=reason,
            iterations=row.iteration,
            regions=row.regions,
            history=tuple(self._history),
            pde_solves=model.num_solves() - self._solves,
            cuts=sum(run.cuts for run in self._runs),
            timings=work.comm.bcast(self._timings(row.time)),
        )

    def _solve_reweighted(self, scales: Scales | None, reach: int) -> Result:
        factors = np.empty(0)
        if scales is not None:
            factors = edge_factors(self._model.feasible, self._values, scales.steps, reach)
        start = self._runs[-1] if self._runs else self._start
        penalty = cast(PenalisedModel, self._model).penalty
        with penalty.reweighted(factors), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            run = self._solver.solve(start=start.piecewise)
        self._runs.append(run)
        self._record(self._work.gather(self._model.values_of(run.piecewise)), run.misfit)
        return run

    def _join_and_refit(self, scales: Scales) -> bool:
        """The root's part. It tells whether the refit has converged."""
        point = self._work.evaluate(self._values)
        size = abs(point.misfit) + self._history[-1].objective - self._history[-1].misfit
        tolerance = max(self._solver.atol, max(self._solver.rtol, _ROUNDING) * size)
        point, converged = refitted(joined(point, scales), scales, tolerance)
        self._answer = point.values
        return converged

    def _record(self, values: Floats, misfit: float) -> Iteration:
        """Go on from these values, and add their row to the history."""
        row = self._work.team.lead(partial(self._row, values, misfit))
        self._values = values
        self._history.append(row)
        return row

    def _row(self, values: Floats, misfit: float) -> Iteration:
        feasible, volumes, change = self._model.feasible, self._work.node_volumes, math.nan
        if self._history and (norm := volumes @ np.abs(self._values)):
            change = float(volumes @ np.abs(values - self._values) / norm)
        return Iteration(
            iteration=len(self._history),
            objective=misfit + self._model.alpha * feasible.graph.total_variation(values),
            misfit=misfit,
            tv=feasible.facets.total_variation(values),
            gap=math.inf,
            stationarity=math.inf,
            regions=feasible.count_regions(values),
            change=change,
            time=time.perf_counter() - self._started,
        )

    def _timings(self, total: float) -> dict[str, float]:
        phases = [name for name in self._runs[0].timings if name not in ("other", "total")]
        timings = {
            name: self._work.seconds[name] + sum(run.timings[name] for run in self._runs)
            for name in phases
        }
        return {**timings, "other": total - sum(timings.values()), "total": total}


def edge_factors(feasible: FeasibleSet, values: Floats, steps: Floats, reach: int) -> Floats:
    """What multiplies each edge's weight: less, the more the control varies near the edge.

    Args:
        feasible: The graph.
        values: The control at each node.
        steps: At each node, the rise that halves a weight.
        reach: How many edges away a node still counts as near. No path leads through the ground.
    """
    graph, highest, lowest = feasible.graph, values.copy(), values.copy()
    between_cells = (graph.tails != feasible.ground) & (graph.heads != feasible.ground)
    tails, heads = graph.tails[between_cells], graph.heads[between_cells]
    nodes, neighbours = np.append(tails, heads), np.append(heads, tails)
    for _ in range(reach):
        np.maximum.at(highest, nodes, highest[neighbours])
        np.minimum.at(lowest, nodes, lowest[neighbours])
    ends = np.array([graph.tails, graph.heads])
    rises = highest[ends].max(axis=0) - lowest[ends].min(axis=0)
    step = steps[ends].max(axis=0)
    return np.asarray(_FLAT_FACTOR / (1 + rises / np.where(step > 0, step, np.inf)))
