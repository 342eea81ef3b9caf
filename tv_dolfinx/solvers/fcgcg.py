"""The solver that users call."""

from __future__ import annotations

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np
from threadpoolctl import ThreadpoolController

from ..core.arrays import Floats
from ..core.compilation import clock
from ..errors import ConvergenceWarning, InputError
from ..graph.engines import ENGINES
from ..graph.maxflow import Engine
from ..handles import Function
from ..interface import validation
from ..interface.agreement import agreed, require_agreed
from ..interface.attributes import Guarded
from ..interface.facade import inside
from ..interface.read_once import screen_of, symbols
from ..parallel.sharing import require_finite, shared_errors
from ..subproblems.quadratic import Minimum
from . import checkpoint, driver
from .iterate import Run
from .model import Problem
from .monitor import Monitor
from .result import NO_BETTER_MOVE, Iteration, Result
from .starts import admissible, coarsened, default_level
from .steps import METHODS, step_for
from .steps.step import Step
from .verdict import obstacle, verdict
from .workspace import Point, Workspace

_PHASES = ("setup", "pde", "misfit", "gram", "cuts", "dense")
_ADVICE = {"max_it": "Raise max_it, or call solve() again to go on."}


class FCGCG(Guarded):
    """Solves a `TVProblem` exactly, by graph cuts and full correction. Collective.

    A run ends when ``gap <= max(atol, rtol * J)``; for a nonlinear map, when ``stationarity`` is
    that small. Between two runs, the attributes ``rtol``,
    ``atol``, ``max_it``, ``callback`` and ``progress`` may be changed.

    Args:
        problem: The problem.
        method: ``"regions"``, ``"quasi-newton"``, ``"dinkelbach"`` (the paper's algorithm) or
            ``"one-cut"``. Where only gradients are at hand, the first stands for the second.
        maxflow: ``"auto"``, ``"push-relabel"`` or ``"pymaxflow"``.
        rtol: The tolerance on the gap, relative to J.
        atol: The absolute tolerance on the gap.
        max_it: The most updates in one run.
        callback: Called on every rank with each `Iteration`, while the control and the observed
            states hold that iterate. A true value on any rank stops the run.
        progress: Whether rank 0 prints a line for each iteration.
        checkpoint: A file that keeps the best iterate, for ``solve(start=...)`` to resume from.
        memory: The bytes that each rank may spend on the states and the matrices of regions.
            Beyond them the default method goes on without either, in more iterations. By default
            the ranks on a machine share two thirds of its memory.

    Raises:
        InputError: If an option is invalid, or the method cannot take the problem.
    """

    _settable = ("rtol", "atol", "max_it", "callback", "progress")
    _read_only = ("problem",)

    @agreed
    def __init__(
        self,
        problem: Problem,
        *,
        method: str = "regions",
        maxflow: str = "auto",
        rtol: float = 1e-8,
        atol: float = 0.0,
        max_it: int = 2000,
        callback: Callable[[Iteration], object] | None = None,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
        memory: float | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be a TVProblem, not {type(problem).__name__}.")
        self.problem = problem
        self.rtol, self.atol, self.max_it = rtol, atol, max_it
        self.callback, self.progress = callback, progress
        self._names, self._checkpoint = (method, maxflow), checkpoint
        self._validate()
        screen_of(problem).require_fixed([("memory", symbols(memory))])
        with shared_errors(inside(problem).layout.comm):
            memory = None if memory is None else validation.positive(memory, "memory")
        self._work = Workspace(inside(problem), memory)
        self._revision = -1
        self._step: Step | None = None
        # These are on the root only. The prices are the answer's multipliers, times alpha.
        self._prices: Floats | float = 0.0
        self._engine: Engine | None = None
        self._answer: Floats = np.empty(0)

    def solve(self, start: Function | str | os.PathLike[str] | None = None) -> Result:
        """Minimise J, and leave the answer in the control and the state. Collective.

        Changes to ``problem.alpha`` and to the functions and constants in the forms are picked
        up. After an error the user's functions are as they were.

        Args:
            start: A function on any mesh of the control's domain, a list of them for several
                controls, or the path of a checkpoint. By default the last answer of this solver,
                and at first a constant; for a nonlinear map, the values in the control.

        Warns:
            ConvergenceWarning: If the run ends before the gap meets the tolerance.
        """
        started, running = time.perf_counter(), clock()
        self._validate()
        model, work = inside(self.problem), self._work
        require_agreed(work.comm, {"start": start})
        work.seconds.clear()
        work.callback = self.callback
        restore, solves, alpha = model.backup(), model.num_solves(), self.problem.alpha
        monitor = Monitor(self.max_it, self.progress)
        try:
            with _one_blas_thread(), _patient_interrupt(monitor, work.comm.size):
                with work.phase("setup"):
                    values = self._prepare(monitor, start)
                work.refresh()
                # A callback may set data for the next run, which would look the same.
                has_callback = self.callback is not None
                with nullcontext() if has_callback else screen_of(self.problem).watching():
                    advice, last = work.team.lead(lambda: self._run(monitor, values))
                with work.phase("pde"):
                    answer = model.layout.scatter(self._answer, np.float64)
                    near = None if last is None else last.linearisation
                    control, state, misfit = model.publish(answer, near)
        except BaseException:
            self._step = None
            restore()
            raise
        timings = {name: work.seconds[name] for name in _PHASES}
        elapsed = time.perf_counter() - started
        timings["compile"] = max(0.0, round(elapsed - (clock() - running), 3))
        timings.update(other=elapsed - sum(timings.values()), total=elapsed)
        result = replace(
            work.team.lead(lambda: verdict(self._last_run, model, monitor, self._answer, misfit)),
            control=control,
            _piecewise=model.piecewise_if_other(answer),
            state=state,
            alpha=alpha,
            pde_solves=model.num_solves() - solves,
            timings=work.comm.bcast(timings),
        )
        if not (result.converged or result.reason == NO_BETTER_MOVE):
            advice = advice if result.reason == "stalled" else _ADVICE.get(result.reason, "")
            claim = f"is within {result.gap:.3g} of the minimum"
            if not model.forward.affine:
                claim = f"may fall by {result.stationarity:.3g} more for the linearised state"
            warnings.warn(
                f"Not converged ({result.reason}): J = {result.objective:.10g} {claim}. "
                f"{advice}".strip(),
                ConvergenceWarning,
                stacklevel=2,
            )
        return result

    def _validate(self) -> None:
        model, (method, maxflow) = inside(self.problem), self._names
        tolerances = {"rtol": self.rtol, "atol": self.atol}
        screen_of(self.problem).require_fixed((k, symbols(v)) for k, v in tolerances.items())
        with shared_errors(model.layout.comm):
            validation.choice(method, "method", METHODS)
            validation.choice(maxflow, "maxflow", ENGINES)
            self.rtol = validation.positive(self.rtol, "rtol", or_zero=True)
            self.atol = validation.positive(self.atol, "atol", or_zero=True)
            validation.integer(self.max_it, "max_it", 0)
            if not (self.callback is None or callable(self.callback)):
                raise InputError(f"callback must be callable, not {self.callback!r}.")
            if not isinstance(self._checkpoint, str | os.PathLike | None):
                raise InputError(f"checkpoint must be a path, not {self._checkpoint!r}.")
            objection = METHODS[method].objection(model)
            if objection:
                raise InputError(
                    f'method="{method}" cannot take {objection}. Use method="regions".'
                )
        require_agreed(model.layout.comm, {**tolerances, "max_it": self.max_it})
        if len(set(model.layout.comm.allgather(self.callback is None))) > 1:
            # Calling back is collective, so a rank without a callback takes part with an idle one.
            self.callback = (lambda row: False) if self.callback is None else self.callback

    def _prepare(
        self, monitor: Monitor, start: Function | str | os.PathLike[str] | None
    ) -> Floats | None:
        """Read the data, and return the cell values of an explicit start on the root."""
        model = inside(self.problem)
        revision = model.refresh()
        if revision != self._revision:
            self._revision, self._step = revision, None
        self._validate()  # Bounds that were infinite may no longer be.
        if self._step is None or start is not None:
            self._step = step_for(model, self._names[0])(self._work)
        resuming = isinstance(start, str | os.PathLike)
        if resuming or self._checkpoint is not None:
            cells = model.cells()
            if self._checkpoint is not None:
                path, alpha = Path(self._checkpoint), self.problem.alpha
                monitor.save = lambda best: checkpoint.save(
                    path, cells, best.values, alpha, best.objective
                )
            if resuming:
                with shared_errors(model.layout.comm):
                    is_root = model.layout.comm.rank == 0
                    return checkpoint.load(Path(cast(str, start)), cells) if is_root else None
        if start is None and model.declared_affine:
            return None
        local = model.control_values() if start is None else model.start_values(start)
        require_finite(model.layout.comm, local, "The control" if start is None else "start")
        return model.layout.gather(local)

    def _run(self, monitor: Monitor, start: Floats | None) -> tuple[str, Point | None]:
        """The root's part of a run. It gives the advice in case of a stall, and the last point."""
        work, model, step = self._work, inside(self.problem), self._step
        assert step is not None
        self._answer = self._first_values(step, start)
        with work.phase("cuts"):
            if self._engine is None or self._engine.graph is not model.feasible.graph:
                self._engine = ENGINES[self._names[1]](model.feasible.graph)
        engine, prices = self._engine, np.full(len(model.feasible.linear), self._prices)
        engine.num_cuts, engine.seconds = 0, 0.0
        run = self._last_run = Run(engine, model.alpha, self.rtol, self.atol)
        last, advice = None, ""
        try:
            iterate = driver.solve(run, step, monitor, Minimum(self._answer, prices / run.alpha))
            self._prices = run.alpha * iterate.multipliers
            last, advice = iterate.point, obstacle(iterate, monitor)
        except KeyboardInterrupt:
            if work.comm.size > 1 or model.is_discrete:  # It may have no admissible iterate yet.
                raise
            self._engine, self._step, monitor.reason = None, None, "interrupted"
        work.seconds["cuts"] += engine.seconds
        if monitor.best is not None:
            self._answer = monitor.best.values
        return advice, last

    def _first_values(self, step: Step, start: Floats | None) -> Floats:
        """The last answer as it is, or else another start as the step would have it."""
        model, answer = inside(self.problem), self._answer
        cells = slice(model.layout.size)
        if len(answer) and (start is None or np.array_equal(start, answer[cells])):
            return admissible(self._work, answer)
        values = np.zeros(model.feasible.graph.num_nodes)
        values[cells] = default_level(self._work) if start is None else start
        values = coarsened(model.feasible, model.feasible.project(values), step.max_start_regions)
        return admissible(self._work, values)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _one_blas_thread() -> Any:
    # BLAS threads spin after each small product, against the cuts' threads and other ranks.
    return _thread_pools().limit(limits=1, user_api="blas")


@contextmanager
def _patient_interrupt(monitor: Monitor, ranks: int) -> Iterator[None]:
    """Let a first Ctrl-C finish the iteration, since compiled code cannot be unwound safely."""
    ours = threading.current_thread() is threading.main_thread() and ranks == 1
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def note(signum: int, frame: Any) -> None:
        monitor.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
