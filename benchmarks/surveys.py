"""Problems with many measurements: a resistivity profile and an X-ray scan, each beside a rival."""

from __future__ import annotations

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special
import ufl
from dolfinx import fem, mesh

import tv_dolfinx as tv

PEERS = Path(__file__).parents[1] / ".venv-peers"
RTOL = 1e-4


def _timed(
    build: Callable[[], tv.TVProblem], repeats: int = 3, rtol: float = RTOL, limit: float = np.inf
) -> tuple[tv.Result, dict[str, Any]]:
    """The median of some runs, each from the built problem to its answer or to a time limit."""
    options = {"rtol": rtol, "progress": False, "callback": lambda row: row.time > limit}
    results = [tv.FCGCG(build(), **options).solve() for _ in range(repeats)]
    result = sorted(results, key=lambda one: one.timings["total"])[repeats // 2]
    names = "objective", "converged", "iterations", "regions", "pde_solves", "cuts", "timings"
    figures = {name: getattr(result, name) for name in names}
    return result, {**figures, "seconds": result.timings["total"]}


def _profile(survey: Any) -> tv.TVProblem:
    """Point sources over a 2D ground: a 2D equation for each of some wavenumbers across it."""
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    cells, electrodes = survey["cells"].astype(np.int64), survey["electrodes"]
    msh = mesh.create_mesh(MPI.COMM_SELF, cells, x=survey["points"], e=geometry)
    V, hats = (fem.functionspace(msh, ("Lagrange", degree)) for degree in (2, 1))
    u, w, v = fem.Function(tv.control_space(msh)), ufl.TrialFunction(V), ufl.TestFunction(V)

    def load(electrode: np.ndarray) -> ufl.Form:
        hat = fem.Function(hats)
        hat.interpolate(lambda x: 1.0 * (np.hypot(*(x[:2].T - electrode).T) < 1e-6))
        return hat * v * ufl.dP

    # The shares of the wavenumbers are fitted to the potential of a uniform ground.
    distances = np.geomspace(2.0, np.ptp(electrodes[:, 0]), 100)[:, None]
    wavenumbers = np.geomspace(0.3 / distances.max(), 1.0, 6)
    uniform = distances * scipy.special.k0(distances * wavenumbers)
    shares = scipy.optimize.nnls(uniform, np.ones(len(distances)))[0]

    loads, pdes, potentials = list(map(load, electrodes)), [], 0
    sensors = tv.Measurement.at(fem.Function(V), electrodes)
    for wavenumber, share in zip(wavenumbers, shares, strict=True):
        across = fem.Constant(msh, wavenumber**2) * w * v
        a = ufl.exp(-u) * (ufl.dot(ufl.grad(w), ufl.grad(v)) + across) * ufl.dx
        own = [tv.NonlinearPDE(a == loads[0], state=fem.Function(V), control=u)]
        own += [own[0].experiment(other, state=fem.Function(V)) for other in loads[1:]]
        potentials += share * np.stack([sensors.of(pde.solve()) for pde in own])
        pdes += own
    plus, minus, first, second = survey["arrays"].astype(int)
    drops = potentials[:, first] - potentials[:, second]
    voltages = drops[plus, np.arange(len(plus))] - drops[minus, np.arange(len(plus))]
    data = survey["apparent"]
    misfit = tv.MeasurementMisfit(voltages / voltages.sample(), data, std=survey["errors"] * data)
    u.x.array[:] = np.log(np.median(data))
    return tv.TVProblem(pdes, misfit, alpha=1.0)


def resistivity(cells: int) -> dict[str, Any]:
    """Our inversion of a dipole-dipole profile with about so many cells, and pyGIMLi's."""
    script, count = Path(__file__).with_name("gimli.py"), max(8, cells // 50)
    env = {**os.environ, "PYTHONPATH": str(PEERS / "gimli"), "MPLBACKEND": "Agg"}
    # By default it leaves two cores free, and with no thread at all its Jacobian is zero.
    env["BERT_NUM_THREADS"] = str(len(os.sched_getaffinity(0)))
    with tempfile.TemporaryDirectory() as folder:
        env["XDG_CONFIG_HOME"] = folder  # Its settings and its cache go there.
        command = [sys.executable, script, str(count), "survey.npz"]
        printed = subprocess.check_output(command, env=env, cwd=folder, text=True, timeout=900)
        survey = dict(np.load(Path(folder) / "survey.npz"))
    result, figures = _timed(lambda: _profile(survey))
    figures |= {"cells": len(survey["cells"]), "data": len(survey["apparent"])}
    figures["chi2"] = 2 * result.misfit / figures["data"]
    return figures | json.loads(printed.splitlines()[-1])


def _projections(n: int, views: int) -> Any:
    """Parallel rays through n by n unit pixels. Each pixel is shared between two of them."""
    row, column = np.divmod(np.arange(n * n), n)
    angles = np.linspace(0, np.pi, views, endpoint=False)[:, None]
    across = (column - n / 2) * np.cos(angles) + (row - n / 2) * np.sin(angles) + n
    below, weight = np.divmod(across, 1)
    rays = below.astype(int) + 2 * n * np.arange(views)[:, None]
    places = np.append(rays, rays + 1), np.tile(np.arange(n * n), 2 * views)
    matrix = scipy.sparse.csr_matrix((np.append(1 - weight, weight), places))
    return matrix[np.diff(matrix.indptr) > 0]


def _primal_dual(
    A: Any, data: np.ndarray, alpha: float, balance: float, share: float
) -> Iterator[float]:
    """J in each iteration of Pock and Chambolle's (2011) method with diagonal steps, for u >= 0."""
    n = round(A.shape[1] ** 0.5)
    line, eye = scipy.sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n)), scipy.sparse.identity(n)
    D = scipy.sparse.vstack([scipy.sparse.kron(line, eye), scipy.sparse.kron(eye, line)], "csr")
    weight = share * A.sum() / abs(D).sum()  # With a share of one, the two blocks count alike.
    sigma = balance / np.maximum(np.ravel(A.sum(axis=1)), 1e-12)
    tau = 1 / balance / np.ravel(A.sum(axis=0) + weight * abs(D).sum(axis=0))
    u, image, jumps = np.zeros(n * n), np.zeros(len(data)), np.zeros(D.shape[0])
    p, q = np.zeros_like(image), np.zeros_like(jumps)
    while True:
        u = np.maximum(u - tau * (A.T @ p + D.T @ q), 0.0)
        (old_image, old_jumps), image, jumps = (image, jumps), A @ u, D @ u
        p = (p + sigma * (2 * image - old_image - data)) / (1 + sigma)
        q = np.clip(q + balance * weight / 2 * (2 * jumps - old_jumps), -alpha, alpha)
        yield ((image - data) ** 2).sum() / 2 + alpha * np.abs(jumps).sum()


def xray(
    cells: int, tuning: Sequence[float] | None, rival: bool = True, strength: float = 1 / 8,
    repeats: int = 3, rtol: float = RTOL, time_limit: float = np.inf,
) -> dict[str, Any]:  # fmt: skip
    """Our answer for 60 views of ellipses, and when the primal-dual method comes near to its J.

    ``tuning`` has the two ratios of that method's steps. Without it they are tuned off the clock.
    ``strength`` is alpha over the pixels of a side.
    """
    n, random = round(cells**0.5), np.random.default_rng(1)
    x, y = np.mgrid[-1 : 1 : 1j * n, -1 : 1 : 1j * n].reshape(2, -1)
    truth = 1.0 * (np.hypot(x / 0.8, y / 0.9) < 1)
    for a, b, width, height, change in random.uniform(-0.45, 0.45, (20, 5)):
        inside = np.hypot((x - a) / (0.12 + width / 5), (y - b) / (0.12 + height / 5)) < 1
        truth += change * inside
    A, alpha = _projections(n, 60), n * strength
    data = A @ truth + random.normal(0, n / 200, A.shape[0])
    msh = mesh.create_rectangle(
        MPI.COMM_SELF, [[0, 0], [n, n]], [n, n], mesh.CellType.quadrilateral
    )
    u = fem.Function(tv.control_space(msh))
    pixels = u.function_space.tabulate_dof_coordinates()[:, :2].astype(int) @ [n, 1]
    misfit = tv.MeasurementMisfit(tv.Measurement.matrix(A[:, pixels], u), data)
    result, figures = _timed(
        lambda: tv.TVProblem(tv.Identity(u), misfit, alpha=alpha, bounds=(0, None)),
        repeats,
        rtol,
        time_limit,
    )
    figures["cells"] = n * n
    if not rival:
        return figures

    def after_a_while(tuning: tuple[float, float]) -> float:
        return min(itertools.islice(_primal_dual(A, data, alpha, *tuning), 400))

    tuning = tuning or min(itertools.product((3, 10, 30, 100), (0.3, 1, 3)), key=after_a_while)
    started, reached = time.perf_counter(), {}
    for objective in itertools.islice(_primal_dual(A, data, alpha, *tuning), 5000):
        for share in (1e-2, 1e-3, RTOL):
            if objective <= (1 + share) * result.objective:
                reached.setdefault(f"peer_seconds_to_{share:g}", time.perf_counter() - started)
        if len(reached) == 3:
            break
    return figures | reached | {"peer_seconds": time.perf_counter() - started, "tuning": tuning}
