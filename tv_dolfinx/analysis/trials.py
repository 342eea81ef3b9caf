"""The runs of a search for alpha, with what they print and warn of."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..interface.facade import inside
from ..solvers.fcgcg import FCGCG
from ..solvers.model import Problem
from ..solvers.result import Alpha, Result, describe
from ..solvers.workspace import Point, Workspace


class Trials:
    """Solves a problem for one alpha after another, each from the last answer. Collective.

    Args:
        problem: The problem.
        options: For `FCGCG`. By default each run prints one line, and with ``progress`` true its
            iterations too.

    Attributes:
        rtol: The user's tolerance.
        work: Evaluates the misfit between the runs.
    """

    def __init__(self, problem: Problem, options: dict[str, Any]) -> None:
        self.problem, self.model = problem, inside(problem)
        self._solver = FCGCG(problem, **{"progress": False, **options})
        self.rtol, self.work = self._solver.rtol, Workspace(self.model)
        self._prints = options.get("progress", True) and self.work.comm.rank == 0
        self._started, self._count = time.perf_counter(), 0
        self._warnings: list[warnings.WarningMessage] = []

    def solve(self, alpha: Alpha, rtol: float | None = None) -> Result:
        """Run to the user's tolerance, or to another. Warnings are held back until `warn`."""
        self.problem.alpha, self._solver.rtol = alpha, self.rtol if rtol is None else rtol
        with warnings.catch_warnings(record=True) as self._warnings:
            warnings.simplefilter("always")
            result = self._solver.solve()
        if self._prints:
            self._print(result)
        self._count += 1
        return result

    def warn(self) -> None:
        """Give the warnings of the last run, whose result the user gets."""
        for warning in self._warnings:
            warnings.warn(warning.message, stacklevel=4)

    def point_of(self, result: Result) -> Point:
        """The point of a result, on all ranks, for the root to work with."""
        values = self.work.gather(self.model.values_of(result.piecewise))
        self.work.refresh()
        return self.work.team.lead(lambda: self.work.evaluate(values))

    @contextmanager
    def undone(self, always: bool = False) -> Iterator[None]:
        """Put alpha and the user's functions back after an error in a block, or ``always``."""
        alpha, restore, failed = self.problem.alpha, self.model.backup(), True
        try:
            yield
            failed = False
        finally:
            if failed or always:
                self.problem.alpha = alpha
                restore()

    def _print(self, result: Result) -> None:
        if not self._count:
            print(f"{'alpha':>10}  {'misfit':>12}  {'regions':>7}  {'iterations':>10}  {'time':>8}")
        remark = "" if result.converged else f"  ({result.reason})"
        print(
            f"{describe(result.alpha):>10}  {result.misfit:12.6g}  {result.regions:7d}  "
            f"{result.iterations:10d}  {time.perf_counter() - self._started:7.2f}s{remark}",
            flush=True,
        )


def scaled(alpha: Alpha, first: float) -> Alpha:
    """The multiple of ``alpha`` that gives the first control this weight."""
    if not isinstance(alpha, tuple):
        return first
    return tuple(first * (item / alpha[0]) for item in alpha)
