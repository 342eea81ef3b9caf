"""Draw the figures of Cristinelli, Iglesias and Walter (arXiv:2310.19777) from serial runs."""

from __future__ import annotations

import argparse
import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure

import tv_dolfinx as tv

from .path_following import path_following
from .problems import Experiment

# What the paper reports: J at the optimum and at the true source, and its algorithm's iterations.
REPORTED = {
    ("spheres", 2): {"J": 6.15e-05, "J of the true source": 8.29e-05},
    ("spheres", 3): {"J": 4.87e-05, "J of the true source": 7.02e-05, "iterations": 66},
    ("castle", 2): {"iterations": 95},
}
SIZES = {2: 500_000, 3: 850_000}


def compare(title: str, ours: dict[str, float], theirs: dict[str, float]) -> None:
    for name, value in ours.items():
        beside = f"{theirs[name]:11.3g}{value / theirs[name] - 1:+9.1%}" if name in theirs else ""
        print(f"{title:42}{name:22}{value:12.5g}{beside}", flush=True)


def run_experiment(problem: str, kind: str, dim: int, scale: float, output: Path) -> dict[str, Any]:
    """Solve and draw one experiment; repeat it with the paper's algorithm where the paper does."""
    e = Experiment(problem, kind, dim, round(SIZES[dim] * scale))
    reported = REPORTED.get((problem, dim), {}) if kind == "unstructured" else {}
    title, ours = f"{problem} {dim}D {kind}, {e.cells} cells", {}
    if problem == "spheres":
        e.forward_solve()
        ours["J of the true source"] = e.alpha * tv.total_variation(e.u)
    posed = e.problem()
    results = {"regions": tv.FCGCG(posed, progress=False).solve()}
    ours["J"] = results["regions"].objective
    tv.plot.solution(results["regions"], output / f"{problem}_{dim}d_{kind}.png")
    if "iterations" in reported:
        solver = tv.FCGCG(posed, method="dinkelbach", rtol=0, atol=1e-10, progress=False)
        results["dinkelbach"] = solver.solve()
        ours["iterations"] = results["dinkelbach"].iterations
        best = min(result.objective for result in results.values())
        margins = [
            row.gap / (row.objective - best)
            for row in results["dinkelbach"].history
            if row.objective > best * (1 + 1e-12)
        ]
        ours["least bound / residual"] = min(margins)
    compare(title, ours, reported)
    return results


def draw_convergence(runs: dict[str, dict[str, Any]], output: Path) -> None:
    convergence, change = (Figure(figsize=(10, 3.8), layout="constrained") for _ in range(2))
    panels = zip(convergence.subplots(1, 2), change.subplots(1, 2), runs.items(), strict=True)
    for left, right, (title, results) in panels:
        best = min(result.objective for result in results.values())
        for colour, (method, result) in zip(("C1", "C0"), results.items(), strict=True):
            residuals = np.array([row.objective - best for row in result.history])
            residuals[residuals <= 1e-12 * best] = np.nan
            left.semilogy([row.gap for row in result.history], colour, label=f"{method}: bound")
            left.semilogy(residuals, f"{colour}--", label=f"{method}: residual")
            right.semilogy([row.change for row in result.history], colour, label=method)
        for axes, label in ((left, "J - min J"), (right, "relative L1 change")):
            axes.set(title=title, xlabel="iteration", ylabel=label)
            axes.legend()
            axes.grid(alpha=0.3)
    convergence.savefig(output / "convergence.png", dpi=100)
    change.savefig(output / "relative_change.png", dpi=100)


def draw_comparison(cells: int, output: Path) -> None:
    """J against time for our methods and for smoothed TV on P1 controls."""
    e = Experiment("castle", "unstructured", 2, cells)
    path_following(Experiment("castle", "unstructured", 2, 300), last_delta=10)
    curves = {}
    for method in ("regions", "dinkelbach"):
        started = e.clock()
        posed = e.problem()
        built = e.clock() - started
        history = tv.FCGCG(posed, method=method, progress=False).solve().history
        curves[f"{method} (DG0, exact TV)"] = [(built + row.time, row.objective) for row in history]
    control, steps = path_following(e)
    curves["path following (P1, smoothed TV)"] = [(step.time, step.objective) for step in steps]
    tv.plot.control(control, output / "castle_2d_path_following.png")
    exact = curves["regions (DG0, exact TV)"][-1][1]
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    whole, close = figure.subplots(1, 2)
    for name, curve in curves.items():
        whole.semilogx(*zip(*curve, strict=True), ".-", label=name)
        close.semilogx(*zip(*curve, strict=True), ".-")
        figures = {"final J": curve[-1][1], "seconds": curve[-1][0]}
        near = [time for time, objective in curve if objective <= 1.001 * exact]
        compare(name, figures | ({"s to 1.001 * DG0 J": near[0]} if near else {}), {})
    whole.set(title=f"castle, {e.cells} cells", xlabel="seconds", ylabel="J with unsmoothed TV")
    close.set(title="the last per cents", xlabel="seconds", ylim=(0.975 * exact, 1.04 * exact))
    whole.legend()
    figure.savefig(output / "comparison.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on every mesh's cells")
    parser.add_argument(
        "--output", type=Path, default=Path("out/paper"), help="folder for the figures"
    )
    args = parser.parse_args()
    os.environ.setdefault("TV_MESH_CACHE", str(args.output.parent / "meshes"))
    print(f"{'':64}{'ours':>12}{'the paper':>11}")
    runs = {}
    for dim in (2, 3):
        for problem in ("spheres", "castle"):
            for kind in ("unstructured", "crossed"):
                results = run_experiment(problem, kind, dim, args.scale, args.output)
                if "dinkelbach" in results:
                    runs[f"{problem}, {dim}D"] = results
    draw_convergence(runs, args.output)
    draw_comparison(round(125_000 * args.scale), args.output)
    period = mesh.create_unit_square(MPI.COMM_WORLD, 1, 1, diagonal=mesh.DiagonalType.crossed)
    tv.plot.anisotropy(period, args.output / "octagon.png")
    print(f"Wrote the figures to {args.output}")


if __name__ == "__main__":
    main()
