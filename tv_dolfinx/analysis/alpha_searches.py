"""Ways to choose alpha. All are collective, and pass their other keywords on to `FCGCG`.

If ``problem.alpha`` is a tuple, so are the alphas here, and a search keeps their ratios. All but
`alpha_path` print a line for each run, unless ``progress`` is false.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import InputError
from ..interface import validation
from ..interface.agreement import agreed, require_agreed
from ..interface.facade import inside
from ..interface.read_once import screen_of, symbols
from ..parallel.sharing import shared_errors
from ..solvers.alpha import LCurve
from ..solvers.model import Problem
from ..solvers.result import Alpha, Result
from .critical_alpha import constant_limit
from .discrepancy import DiscrepancySearch, norm_of
from .trials import Trials, scaled


@agreed
def critical_alpha(problem: Problem, **options: Any) -> Alpha:
    """The smallest alpha whose optimum is constant (on each component of the mesh).

    With ``boundary=True`` that constant is zero, or the bound nearest to zero. The value is zero if
    a constant is optimal for every alpha. The user's functions are left as they are.

    If the bounds admit no such constant, it is the alpha from which the optimum has the least TV
    that they allow. For a nonlinear map, read stationary for optimal, from the values in the
    control. In both cases finding it takes a few runs.

    Args:
        problem: The problem. Its alpha plays no part.
        **options: For `FCGCG`. An ``rtol`` is about the relative error of the answer.
    """
    _require_problem(problem)
    return scaled(problem.alpha, _critical(Trials(problem, options)))


@agreed
def alpha_path(problem: Problem, alphas: Iterable[Alpha], **options: Any) -> list[Result]:
    """Solve for several alphas, from the largest down, each from the answer before.

    The problem's alpha and the user's functions are left at the smallest.

    Returns:
        The results, in the order of ``alphas``.
    """
    _require_problem(problem)
    values = _read_alphas(problem, alphas)
    trials = Trials(problem, {"progress": False, **options})
    with trials.undone():
        results = {alpha: _solve(trials, alpha) for alpha in sorted(set(values), reverse=True)}
    return [results[alpha] for alpha in values]


@agreed
def discrepancy_principle(
    problem: Problem, noise_level: float | None = None, *, tolerance: float = 0.01, **options: Any
) -> Result:
    """Find the alpha at which the data are fitted to the noise: ``misfit = noise_level**2 / 2``.

    With Huber's loss, outliers are left out of that norm. The problem's alpha and the user's
    functions are left at the answer; the alpha that it had plays no part.

    Args:
        problem: The problem.
        noise_level: The norm of the noise, as the misfit measures it. For n sensor values with
            their ``std`` given, that is ``sqrt(n)``, which is the default.
        tolerance: The relative error that is allowed in the norm of the residual.
        **options: For `FCGCG`.

    Raises:
        InputError: If no alpha reaches the noise level.
    """
    _require_problem(problem)
    screen_of(problem).require_fixed(
        [("noise_level", symbols(noise_level)), ("tolerance", symbols(tolerance))]
    )
    trials = Trials(problem, options)
    level = (
        _expected_level(trials)
        if noise_level is None
        else validation.positive(noise_level, "noise_level")
    )
    tolerance = validation.positive(tolerance, "tolerance")
    # The ranks may differ by rounding, and must take the same branches.
    level, tolerance = inside(problem).layout.comm.bcast((level, tolerance))
    with trials.undone():
        result = DiscrepancySearch(trials, level, tolerance).result()
        trials.warn()
    return result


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
    trials = Trials(problem, options)
    if alphas is None:
        top = _critical(trials) or inside(problem).alpha
        alphas = [scaled(problem.alpha, top * part) for part in np.geomspace(0.5, 1e-5, 16)]
    values = set(_read_alphas(problem, alphas))
    ratios = [scaled(alpha, 1.0) for alpha in values]
    if not all(np.allclose(other, ratios[0], rtol=1e-9, atol=0.0) for other in ratios):
        raise InputError("alphas must be multiples of one list, or their TVs cannot be compared.")
    with trials.undone():
        results = tuple(_solve(trials, alpha) for alpha in sorted(values, reverse=True))
        corner = _corner(results)
    problem.alpha = corner.alpha
    inside(problem).publish(inside(problem).values_of(corner.piecewise))
    return LCurve(results, corner)


def _critical(trials: Trials) -> float:
    """The first control's critical alpha. The problem is left as it is."""
    with trials.undone(always=True):
        return constant_limit(trials, max(trials.rtol**2, 1e-11))[0]


def _expected_level(trials: Trials) -> float:
    trials.model.refresh()
    expected = trials.model.misfit.expected_fit
    if not expected:
        raise InputError(
            "noise_level is needed, unless every term of the misfit is a PointMisfit or a "
            "MeasurementMisfit with its std or its covariance."
        )
    return norm_of(expected)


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


def _solve(trials: Trials, alpha: Alpha) -> Result:
    result = trials.solve(alpha)
    trials.warn()
    return result


def _corner(results: tuple[Result, ...]) -> Result:
    """The point of the largest curvature, measured by the circle through three neighbours."""
    usable = [result for result in results if result.tv > 0 and norm_of(result.misfit) > 0]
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
