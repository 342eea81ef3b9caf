"""Methods that see only values and gradients, and what those cost in time. All of it is serial."""

from __future__ import annotations

import os
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
import ufl
from matplotlib.figure import Figure

import tv_dolfinx as tv
from tv_dolfinx.interface.facade import inside
from tv_dolfinx.solvers.workspace import Workspace

from .problems import MUMPS_LU, Conductivity, experiment

Functional = Callable[[np.ndarray], tuple[float, np.ndarray]]


def misfit_of(problem: tv.TVProblem) -> Functional:
    """The value and the gradient of a problem's misfit."""
    model = inside(problem)
    model.refresh()
    work = Workspace(model)

    def functional(values: np.ndarray) -> tuple[float, np.ndarray]:
        point = work.evaluate(values)
        return point.misfit, point.tangent.gradient

    return functional


def descent(ours: int, theirs: int, epsilons: list[float], **case: Any) -> dict[str, Any]:
    """The least J so far after each gradient: by quasi-Newton, and by L-BFGS-B on smoothed TV."""
    e = experiment(**case)
    e.forward_solve()
    problem = e.problem()
    misfit, model = misfit_of(problem), inside(problem)
    graph, roots = model.feasible.graph, np.sqrt(model.volumes)
    values: list[float] = []

    def recorded(control: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = misfit(control)
        values.append(value + e.alpha * graph.total_variation(control))
        return value, gradient

    def smoothed(scaled: np.ndarray, epsilon: float) -> tuple[float, np.ndarray]:
        """In the L2 product, and in units of the first J."""
        control = scaled / roots
        value, gradient = recorded(control)
        jumps = control[graph.tails] - control[graph.heads]
        sizes, weights = np.hypot(jumps, epsilon), e.alpha * graph.weights
        for ends, sign in ((graph.tails, 1), (graph.heads, -1)):
            gradient = gradient + sign * np.bincount(ends, weights * jumps / sizes, len(roots))
        return (value + weights @ (sizes - epsilon)) / values[0], gradient / roots / values[0]

    small = e.cells < 1_000  # A run to compile.
    ours, theirs = (3, 3) if small else (ours, theirs)
    started, functional = time.perf_counter(), tv.Objective(recorded, control=e.u)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.ConvergenceWarning)
        result = tv.FCGCG(
            tv.TVProblem(functional, alpha=e.alpha), progress=False,
            callback=lambda row: len(values) >= ours,
        ).solve()  # fmt: skip
    seconds, curves = time.perf_counter() - started, {"exact TV": np.minimum.accumulate(values)}
    for epsilon in epsilons:
        values.clear()
        options = {"maxcor": 30, "ftol": 0.0, "gtol": 0.0, "maxfun": theirs}
        scipy.optimize.minimize(smoothed, 0 * roots, epsilon, "L-BFGS-B", jac=True, options=options)
        curves[f"smoothed, epsilon = {epsilon:g}"] = np.minimum.accumulate(values[:theirs])
    _draw(curves, Path(os.environ["TV_BENCH_OUTPUT"]) / f"{type(e).__name__.lower()}_gradients.png")
    own, *rivals = curves.values()
    return {
        "cells": e.cells,
        "seconds": seconds,
        "objective": result.objective,
        "at_100": own[:100][-1],
        "rival_objective": min(curve[-1] for curve in rivals),
        "by_gradients": {
            name: {n: curve[:n][-1] for n in (30, 100, 300, 1000) if n <= len(curve)}
            for name, curve in curves.items()
        },
    }


def _draw(curves: dict[str, np.ndarray], path: Path) -> None:
    figure, least = Figure(figsize=(6, 3.6), layout="constrained"), min(map(min, curves.values()))
    axes = figure.subplots()
    for name, curve in curves.items():
        axes.loglog(1 + np.arange(len(curve)), np.maximum(curve / least - 1, 1e-9), label=name)
    axes.set(xlabel="gradients", ylabel="J above the least found, relative", ylim=(1e-4, None))
    axes.legend()
    figure.savefig(path, dpi=110)


def time_loop(cells: int) -> dict[str, Any]:
    """A value and a gradient of `NonlinearTransientPDE`, beside a plain time loop and a tape."""
    e = Conductivity(problem="castle", mesh="unstructured", dim=2, cells=cells)
    misfit, taped, random = misfit_of(e.problem()), _tape(e), np.random.default_rng(0)
    times = []
    for _ in range(4):  # The first round compiles.
        control, started = random.uniform(0, 0.1, e.cells), time.perf_counter()
        value = misfit(control)[0]
        middle = time.perf_counter()
        np.testing.assert_allclose(taped(control)[0], value, rtol=1e-8)
        times.append((middle - started, time.perf_counter() - middle, e.forward_solve()))
    seconds, tape_seconds, unit = np.median(times[1:], axis=0)
    found = {"seconds": seconds, "tape_seconds": tape_seconds, "unit": unit}
    return {"cells": e.cells, "objective": value, **found}


def _tape(e: Conductivity) -> Functional:
    import dolfinx_adjoint as adjoint
    import pyadjoint

    pyadjoint.get_working_tape().clear_tape()
    U, V = e.u.function_space, e.y.function_space
    u, data, y, old = (adjoint.Function(space) for space in (U, U, V, V))
    data.x.array[:] = e.data.x.array
    a, L = e.step(u, old)
    solvers = {"petsc_options": MUMPS_LU, "adjoint_petsc_options": MUMPS_LU}
    step = adjoint.LinearProblem(a, L, u=y, bcs=e.bcs, **solvers)
    for _ in range(e.STEPS):
        step.solve()
        adjoint.assign(y, old)
    value = adjoint.assemble_scalar(0.5 * ufl.inner(y - data, y - data) * ufl.dx)
    reduced, trial = pyadjoint.ReducedFunctional(value, pyadjoint.Control(u)), adjoint.Function(U)

    def functional(values: np.ndarray, keep: object = step) -> tuple[float, np.ndarray]:
        trial.x.array[:] = values
        return float(reduced(trial)), reduced.derivative().x.array

    return functional


def budget(cells: int) -> dict[str, Any]:
    """The peak of NumPy's memory in a value and a gradient, for 100 and 1,000 steps."""
    e = Conductivity(problem="castle", mesh="unstructured", dim=2, cells=cells)
    memory, found = 3 * 50 * e.y.x.array.nbytes, {}
    for name, steps in (("short", 100), ("long", 1000 if cells > 1_000 else 100)):
        e.STEPS = steps
        misfit = misfit_of(tv.TVProblem(e.forward(memory=memory), e.misfit, alpha=e.alpha))
        tracemalloc.start()
        started, value = time.perf_counter(), misfit(np.zeros(e.cells))[0]
        found[f"{name}_bytes"] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return {"cells": e.cells, "seconds": time.perf_counter() - started, "objective": value, **found}
