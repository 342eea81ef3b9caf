"""One measurement in a process of its own: ``python -m benchmarks.measure KIND JSON``.

Each is first run on a tiny mesh, so that nothing is compiled on the clock. The last line printed is
the outcome as JSON.
"""

from __future__ import annotations

import ctypes
import gc
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import tv_dolfinx as tv

from .gradients import budget, descent, time_loop
from .libraries import SWITCHES
from .problems import experiment
from .surveys import PEERS, resistivity, xray

COMM = MPI.COMM_WORLD


def reset_peak() -> None:
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")


def peaks() -> list[float]:
    """Each rank's peak resident memory since the last reset, in megabytes."""
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return COMM.allgather(int(kilobytes) / 1024)


def summary(result: tv.Result) -> dict[str, Any]:
    names = (
        "objective",
        "gap",
        "converged",
        "stationarity",
        "iterations",
        "regions",
        "pde_solves",
        "cuts",
        "timings",
    )
    return {name: getattr(result, name) for name in names}


def solve(
    repeats: int = 3,
    solver: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
    time_limit: float | None = None,
    **case: Any,
) -> dict[str, Any]:
    """Forward solves and whole optimisations in turn; the median of each."""
    e, units, runs = experiment(**case), [], []
    callback = (lambda row: row.time > time_limit) if time_limit else None
    for _ in range(repeats):
        reset_peak()
        units.append((e.forward_solve(), sum(peaks())))
        reset_peak()
        started, busy = e.clock(), time.process_time()
        problem = e.problem(**options or {})
        built = e.clock()
        result = tv.FCGCG(problem, progress=False, callback=callback, **solver or {}).solve()
        run = {"seconds": e.clock() - started, "megabytes": sum(peaks()), **summary(result)}
        run["timings"] = {"build": built - started, **result.timings}
        run["megabytes_by_rank"] = peaks()
        run["busy_seconds"] = COMM.allgather(time.process_time() - busy)
        runs.append(run)
        del problem, result
    unit, memory = np.median(units, axis=0)
    run = sorted(runs, key=lambda run: run["seconds"])[repeats // 2]
    spread = [run["seconds"] for run in runs], [seconds for seconds, _ in units]
    return {"cells": e.cells, "unit": unit, "unit_megabytes": memory, **run, "all_seconds": spread}


def path(**case: Any) -> dict[str, Any]:
    """Twenty alphas from the critical one down, with the problem built on the clock."""
    e = experiment(**case)
    alphas = np.geomspace(tv.critical_alpha(e.problem()), e.alpha, 21)[1:]
    started = e.clock()
    results = tv.alpha_path(e.problem(), alphas)
    totals = {
        name: sum(getattr(r, name) for r in results)
        for name in ("iterations", "pde_solves", "cuts")
    }
    totals["timings"] = {name: sum(r.timings[name] for r in results) for name in results[0].timings}
    return {"cells": e.cells, "seconds": e.clock() - started, **summary(results[-1]), **totals}


def clarabel(**case: Any) -> dict[str, Any]:
    from .rivals import clarabel_qp

    e = experiment(**case)
    reset_peak()
    return {"cells": e.cells, **clarabel_qp(e, time_limit=600), "megabytes": sum(peaks())}


def rival(seconds: float, epsilons: list[float], **case: Any) -> dict[str, Any]:
    """Our run of Darcy, and smoothed TV for so many seconds."""
    from .smoothed import compare, smoothed_descent

    e = experiment(**case)
    unit, started = e.forward_solve(), e.clock()
    problem = e.problem()
    built = e.clock() - started
    result = tv.FCGCG(problem, progress=False).solve()
    run = {"cells": e.cells, "unit": unit, "seconds": e.clock() - started, **summary(result)}
    run["timings"] = {"build": built, **result.timings}
    ours = [(built + row.time, row.objective) for row in result.history]
    theirs = smoothed_descent(e, epsilons, seconds if e.cells > 20_000 else 1.0)
    picture = Path(os.environ["TV_BENCH_OUTPUT"]) / "darcy_rival.png"
    return {**run, **compare(ours, theirs, picture), "rival_evaluations": len(theirs)}


def denoise(cells: int, rival: bool = True) -> dict[str, Any]:
    """Our answer, pycut-pursuit's, and split Bregman's when its own test holds with 1e-4."""
    from skimage.restoration import denoise_tv_bregman

    n, alpha = round(cells**0.5), 0.15
    down, right = np.mgrid[0 : 1 : 1j * n, 0 : 1 : 1j * n]
    picture = 0.2 + 0.6 * (np.hypot(right - 0.35, down - 0.4) < 0.25) + 0.2 * down * (right > 0.7)
    noisy = picture + np.random.default_rng(0).normal(0, 0.15, picture.shape)
    msh = mesh.create_rectangle(COMM, [[0, 0], [n, n]], [n, n], mesh.CellType.quadrilateral)
    U = tv.control_space(msh)
    u, data = fem.Function(U), fem.Function(U)
    column, row = U.tabulate_dof_coordinates()[:, :2].astype(int).T
    data.x.array[:] = noisy[row, column]
    reset_peak()
    started = time.perf_counter()
    problem = tv.TVProblem(tv.Identity(u), 0.5 * (u - data) ** 2 * ufl.dx, alpha=alpha)
    built = time.perf_counter()
    result = tv.FCGCG(problem, progress=False).solve()
    run = {"seconds": time.perf_counter() - started, "megabytes": sum(peaks()), **summary(result)}
    run["timings"] = {"build": built - started, **result.timings}
    if not rival:
        return {"cells": n * n, **run}

    def objective(image: np.ndarray) -> float:
        jumps = sum(np.abs(np.diff(image, axis=axis)).sum() for axis in (0, 1))
        return ((image - noisy) ** 2).sum() / 2 + alpha * jumps

    started = time.perf_counter()
    theirs = denoise_tv_bregman(noisy, 1 / alpha, max_num_iter=10_000, eps=1e-4, isotropic=False)
    run["bregman_seconds"] = time.perf_counter() - started
    with tempfile.NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, noisy)
        script = Path(__file__).with_name("cut_pursuit.py")
        env = {**os.environ, "PYTHONPATH": str(PEERS / "cut_pursuit")}
        env["OMP_NUM_THREADS"] = str(len(os.sched_getaffinity(0)))
        command = [sys.executable, script, file.name, str(alpha), repr(result.objective)]
        run |= json.loads(subprocess.check_output(command, env=env, timeout=900))
    return {"cells": n * n, **run, "bregman_excess": objective(theirs) / result.objective - 1}


if __name__ == "__main__":
    tasks = solve, path, clarabel, rival, denoise, descent, time_loop, budget, resistivity, xray
    task = {task.__name__: task for task in tasks}[sys.argv[1]]
    arguments = json.loads(sys.argv[2])
    if "library" in arguments:
        SWITCHES[arguments.pop("library")]()
    # Large enough to compile the factorisation too, where the measurement needs it.
    small = min(
        arguments["cells"],
        400 if task in (clarabel, denoise, descent, time_loop, budget, resistivity) else 16_000,
    )
    brief = {solve: {"repeats": 1}, xray: {"rival": False}, denoise: {"rival": False}}.get(task, {})
    task(**{**arguments, **brief, "cells": 400 if "time_limit" in arguments else small})
    outcome = task(**arguments)
    if COMM.rank == 0:
        print(json.dumps(outcome))
