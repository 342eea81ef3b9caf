"""Darcy as it is solved without this package: smoothed TV, dolfinx-adjoint and L-BFGS-B.

The jumps are smoothed to ``sqrt(jump**2 + epsilon**2)``. The unknowns are scaled by the root of the
cells' volumes, so that L-BFGS-B works in L2, and it keeps 30 pairs.
"""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

import dolfinx_adjoint
import numpy as np
import pyadjoint
import scipy.optimize
import scipy.sparse as sp
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

from .problems import MUMPS_LU, Experiment
from .rivals import sparse

#: Seconds, and J with the true TV.
Curve = list[tuple[float, float]]


def smoothed_descent(e: Experiment, epsilons: list[float], seconds: float) -> Curve:
    """Minimise for each epsilon in turn, with an equal share of the time."""
    U, V = e.u.function_space, e.y.function_space
    u, y = dolfinx_adjoint.Function(U), dolfinx_adjoint.Function(V)
    data = dolfinx_adjoint.Function(V)
    data.x.array[:] = e.data.x.array
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    pyadjoint.get_working_tape().clear_tape()
    state = dolfinx_adjoint.LinearProblem(
        ufl.exp(u) * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx, ufl.inner(1.0, v) * ufl.dx, u=y,
        bcs=e.bcs, petsc_options=MUMPS_LU, adjoint_petsc_options=MUMPS_LU,
    )  # fmt: skip
    state.solve()
    misfit = dolfinx_adjoint.assemble_scalar(0.5 * ufl.inner(y - data, y - data) * ufl.dx)
    reduced = pyadjoint.ReducedFunctional(misfit, pyadjoint.Control(u))
    jumps = ufl.jump(ufl.TrialFunction(U)) * ufl.jump(ufl.TestFunction(U)) * ufl.dS
    edges, cells = sp.triu(-sparse(jumps), 1).tocoo(), sp.identity(len(u.x.array), format="csr")
    difference, weights = cells[edges.row] - cells[edges.col], e.alpha * edges.data
    roots = np.sqrt(fem.assemble_vector(fem.form(ufl.TestFunction(U) * ufl.dx)).array)
    trial, curve = dolfinx_adjoint.Function(U), []
    reduced.derivative()  # Compiles, off the clock.

    def smoothed(scaled: np.ndarray, epsilon: float) -> tuple[float, np.ndarray]:
        trial.x.array[:] = scaled / roots
        value, steps = float(reduced(trial)), difference @ trial.x.array
        curve.append((time.perf_counter() - started, value + weights @ np.abs(steps)))
        sizes = np.hypot(steps, epsilon)
        gradient = reduced.derivative().x.array + difference.T @ (weights * steps / sizes)
        return (value + weights @ (sizes - epsilon)) / misfit, gradient / roots / float(misfit)

    def stop_in_time(intermediate_result: object) -> None:
        if time.perf_counter() - started > deadline:
            raise StopIteration

    point, started = np.zeros(len(roots)), time.perf_counter()
    options = {"maxcor": 30, "ftol": 0.0, "gtol": 0.0}
    for stage, epsilon in enumerate(epsilons, start=1):
        deadline = seconds * stage / len(epsilons)
        point = scipy.optimize.minimize(
            smoothed, point, epsilon, "L-BFGS-B", jac=True, callback=stop_in_time, options=options
        ).x
    return curve


def compare(ours: Curve, theirs: Curve, picture: Path) -> dict[str, Any]:
    """Draw both curves, and say when each reaches the rival's best J."""
    when, best = min(theirs, key=lambda point: point[1])
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for curve, label in [(ours, "tv_dolfinx"), (theirs, "smoothed TV, L-BFGS-B, dolfinx-adjoint")]:
        times, values = np.transpose(curve)
        axes.loglog(times, np.minimum.accumulate(values), label=label)
    axes.set(xlabel="seconds", ylabel="J, with the true TV")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(picture, dpi=100)
    sooner = next((seconds for seconds, value in ours if value <= best), np.inf)
    return {"rival_best": best, "rival_seconds": when, "seconds_to_rival": sooner}
