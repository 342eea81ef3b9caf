"""Ways to choose alpha. All are collective, and pass their other keywords on to `FCGCG`.

If ``problem.alpha`` is a tuple, so are the alphas here, and a search keeps their ratios.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import InputError
from ..handles import Options
from ..interface import validation
from ..interface.agreement import agreed, require_agreed
from ..interface.facade import inside
from ..interface.read_once import screen_of, symbols
from ..parallel.sharing import shared_errors
from ..solvers.alpha import LCurve
from ..solvers.fcgcg import FCGCG
from ..solvers.model import Problem
from ..solvers.result import Alpha, Result, describe
from .critical_alpha import constant_limit

# How far below the critical alpha the discrepancy principle searches.
_DEPTH = 1e-10


def critical_alpha(problem: Problem) -> Alpha:
    """The smallest alpha whose optimum is constant (on each component of the mesh).

    With ``boundary=True`` that constant is zero, or the bound nearest to zero. The value is zero if
    a constant is optimal for every alpha. The user's functions are left as they are.

    If the bounds admit no such constant, it is the alpha from which the optimum has the least TV
    that they allow. For a nonlinear map, read stationary for optimal, from the values in the
    control. In both cases finding it takes a few runs.
    """
    _require_problem(problem)
    return _scaled(problem.alpha, constant_limit(problem)[0])


@agreed
def alpha_path(problem: Problem, alphas: Iterable[Alpha], **options: Any) -> list[Result]:
    """Solve for several alphas, from the largest down, each from the answer before.

    The problem's alpha and the user's functions are left at the smallest.

    Returns:
        The results, in the order of ``alphas``.
    """
    _require_problem(problem)
    values = _read_alphas(problem, alphas)
    with _search(problem, options) as solver:
        results = {alpha: _solve(solver, alpha) for alpha in sorted(set(values), reverse=True)}
    return [results[alpha] for alpha in values]


@agreed
def discrepancy_principle(
    problem: Problem, noise_level: float, *, tolerance: float = 0.01, **options: Any
) -> Result:
    """Find the alpha at which the data are fitted to the noise: ``misfit = noise_level**2 / 2``.

    The problem's alpha and the user's functions are left at the answer.

    Args:
        problem: The problem.
        noise_level: The norm of the noise, as the misfit measures it. For n sensor values with
            their ``std`` given, that is about ``sqrt(n)``.
        tolerance: The relative error that is allowed in the norm of the residual.
        **options: For `FCGCG`.

    Raises:
        InputError: If no alpha reaches the noise level.
    """
    _require_problem(problem)
    screen_of(problem).require_fixed(
        [("noise_level", symbols(noise_level)), ("tolerance", symbols(tolerance))]
    )
    level = validation.positive(noise_level, "noise_level")
    tolerance = validation.positive(tolerance, "tolerance")
    # The ranks may differ by rounding, and must take the same branches.
    level, tolerance = inside(problem).layout.comm.bcast((level, tolerance))
    critical, largest = constant_limit(problem)
    given, above = problem.alpha, (critical, _norm(largest) / level)
    if above[1] < 1 - tolerance or (critical == 0 and above[1] > 1 + tolerance):
        raise InputError(
            f"No alpha reaches noise_level = {level:.6g}: the best constant control, which every "
            f"alpha above {describe(_scaled(given, critical))} gives, leaves a residual of "
            f"{_norm(largest):.6g}."
        )
    with _search(problem, options) as solver:
        if above[1] <= 1 + tolerance:
            return _solve(solver, _scaled(given, critical) if critical else given)
        below, ratios = None, [above[1]]
        while True:
            alpha = _next_alpha(above, below)
            result = _solve(solver, _scaled(given, alpha))
            trial = alpha, _norm(result.misfit) / level
            if abs(trial[1] - 1) <= tolerance:
                return result
            above, below = (trial, below) if trial[1] > 1 else (above, trial)
            ratios.append(trial[1])
            flat = len(ratios) > 4 and ratios[-3] - ratios[-1] < 0.01 * (ratios[-1] - 1)
            hopeless = flat or alpha < _DEPTH * critical or not result.converged
            if hopeless if below is None else above[0] < below[0] * (1 + 1e-9):
                raise InputError(
                    f"No alpha reaches noise_level = {level:.6g}: the residual gets no nearer than "
                    f"{_norm(result.misfit):.6g}, at alpha = {describe(result.alpha)}. "
                    "The noise is larger than stated, or the model or the bounds cannot fit "
                    "the data."
                )


@agreed
def l_curve(problem: Problem, alphas: Iterable[Alpha] | None = None, **options: Any) -> LCurve:
    """Follow a path of alphas and find the corner of its L-curve.

    The problem's alpha and the user's functions are left at the corner.

    Args:
        problem: The problem.
        alphas: By default 16 values over the five decades below the critical alpha.
        **options: For `FCGCG`.

    Raises:
        InputError: If fewer than three alphas give distinct, non-constant optima.
    """
    _require_problem(problem)
    if alphas is None:
        top = constant_limit(problem)[0] or inside(problem).alpha
        alphas = [_scaled(problem.alpha, top * part) for part in np.geomspace(0.5, 1e-5, 16)]
    values = set(_read_alphas(problem, alphas))
    ratios = [_scaled(alpha, 1.0) for alpha in values]
    if not all(np.allclose(other, ratios[0], rtol=1e-9, atol=0.0) for other in ratios):
        raise InputError("alphas must be multiples of one list, or their TVs cannot be compared.")
    with _search(problem, options) as solver:
        results = tuple(_solve(solver, alpha) for alpha in sorted(values, reverse=True))
        corner = _corner(results)
    problem.alpha = corner.alpha
    inside(problem).publish(inside(problem).values_of(corner.control))
    return LCurve(results, corner)


def _scaled(alpha: Alpha, first: float) -> Alpha:
    """The multiple of ``alpha`` that gives the first control this weight."""
    if not isinstance(alpha, tuple):
        return first
    return tuple(first * (item / alpha[0]) for item in alpha)


def _require_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a TVProblem, not {type(problem).__name__}.")


def _read_alphas(problem: Problem, alphas: Iterable[Alpha]) -> list[Alpha]:
    comm = inside(problem).layout.comm
    with shared_errors(comm):
        try:
            given: list[Any] = list(alphas)
        except (TypeError, NotImplementedError):
            raise InputError(
                f"alphas must be a list of numbers, not {type(alphas).__name__}."
            ) from None
    require_agreed(comm, {"alphas": given})
    screen_of(problem).require_fixed([("alphas", symbols(given))])
    return list(comm.bcast(_as_alphas(problem, given)))


def _as_alphas(problem: Problem, given: list[Any]) -> list[Alpha]:
    if not isinstance(problem.alpha, tuple):
        return [validation.positive(alpha, "Each alpha") for alpha in given]
    count = len(problem.alpha)
    if any(not isinstance(row, list | tuple | np.ndarray) or len(row) != count for row in given):
        raise InputError(f"problem.alpha has {count} values, so each of alphas must have as many.")
    return [tuple(validation.positive(alpha, "Each alpha") for alpha in row) for row in given]


@contextmanager
def _search(problem: Problem, options: Options) -> Iterator[FCGCG]:
    """A solver, quiet by default; after an error the problem is as it was."""
    solver = FCGCG(problem, **{"progress": False, **options})
    alpha, restore = problem.alpha, inside(problem).backup()
    try:
        yield solver
    except Exception:
        problem.alpha = alpha
        restore()
        raise


def _solve(solver: FCGCG, alpha: Alpha) -> Result:
    solver.problem.alpha = alpha
    return solver.solve()


def _norm(misfit: float) -> float:
    if misfit < 0:
        raise InputError(
            f"The misfit is negative ({misfit:.6g}), so it is no squared residual. Add the "
            "constant that makes it one, or give alpha_path a list of alphas."
        )
    return float(np.sqrt(2 * misfit))


def _next_alpha(above: tuple[float, float], below: tuple[float, float] | None) -> float:
    """Step down until the level is bracketed, then interpolate in logarithms."""
    if below is None:
        return above[0] / 5
    high, low = np.log(above[1]), np.log(max(below[1], 1e-300))
    share = np.clip(high / (high - low), 0.15, 0.85)
    return float(above[0] * (below[0] / above[0]) ** share)


def _corner(results: tuple[Result, ...]) -> Result:
    """The point of the largest curvature, measured by the circle through three neighbours."""
    usable = [result for result in results if result.tv > 0 and _norm(result.misfit) > 0]
    points = np.log([[result.misfit, result.tv] for result in usable]).reshape(-1, 2)
    # Points that nearly coincide would show the curvature of their rounding, not the curve's.
    spacing = 0.01 * np.linalg.norm(points[0] - points[-1]) if usable else 0.0
    kept: list[int] = []
    for index, point in enumerate(points):
        if not kept or np.linalg.norm(point - points[kept[-1]]) > spacing:
            kept.append(index)
    if len(kept) < 3:
        raise InputError(
            "alphas must hold at least three values whose optima differ and are not constant. "
            "Choose them below critical_alpha(problem)."
        )
    first, second = np.diff(points[kept], axis=0)[:-1], np.diff(points[kept], axis=0)[1:]
    turns = first[:, 1] * second[:, 0] - first[:, 0] * second[:, 1]
    lengths = np.prod([np.linalg.norm(side, axis=1) for side in (first, second, first + second)], 0)
    return usable[kept[1 + int(np.argmax(turns / lengths))]]
