"""Run the benchmarks, and print every run and every target with its ratio.

With no names it runs the short set: the README's figures, and a run for each step of the solver.
"""

from __future__ import annotations

import argparse
import itertools
import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from .targets import RUNS, SHORT, TARGETS, Runs

ROOT = Path(__file__).parents[1]
PHASES = ("build", "setup", "pde", "misfit", "gram", "cuts", "dense", "other")
WIDTH = max(map(len, RUNS)) + 1


class Failure(Exception):
    """A run has ended with an answer that is not proven, or not the known one."""


def measure(run: dict[str, Any], scale: float, output: Path) -> dict[str, Any]:
    arguments = {**run, "cells": max(500, round(run["cells"] * scale))}
    task, ranks = arguments.pop("task", "solve"), arguments.pop("ranks", 1)
    reference = arguments.pop("reference", None)
    env = {"TV_MESH_CACHE": str(output / "meshes"), **os.environ}
    env.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", RAYON_NUM_THREADS="1")
    env.update(TV_BENCH_OUTPUT=str(output))
    module = ["-m", "benchmarks.measure"]
    if task in ("rival", "time_loop"):  # h5py's wheel must be loaded before DOLFINx's own HDF5.
        module = [
            "-c",
            "import h5py, runpy; runpy.run_module('benchmarks.measure', None, '__main__')",
        ]
    if "threads" in arguments:
        env["NUMBA_NUM_THREADS"] = str(arguments.pop("threads"))
    search = os.pathsep.join([str(Path(sys.executable).parent), env["PATH"]])
    launcher = [shutil.which("mpiexec", path=search), "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *module, task, json.dumps(arguments)]
    printed = subprocess.check_output(command, env=env, cwd=ROOT, text=True, timeout=3600)
    outcome = json.loads(printed.splitlines()[-1])
    may_stop = "time_limit" in run or "values" in run.get("options", {})
    if not (outcome.get("converged", True) or may_stop):
        raise Failure(f"it did not converge: {outcome}")
    if reference and scale == 1:
        outcome["reference_error"] = abs(outcome["objective"] / reference - 1)
        if outcome["reference_error"] > 3e-8:
            raise Failure(f"it misses its reference value: {outcome}")
    return outcome


def share_units(runs: Runs) -> None:
    """Give the runs whose forward solve is the same one unit: the median of all its timings."""
    groups: dict[object, list[str]] = {}
    for name in runs:
        spec = RUNS[name]
        if "unit" not in runs[name] or "problem" not in spec:
            continue
        kind = (
            spec.get("kind") if spec.get("kind") not in ("L2Cost", "Steps", "GivenMass") else None
        )
        mesh = spec["problem"] == "l-shape", spec["mesh"], spec["dim"], spec["cells"]
        groups.setdefault((mesh, kind, spec.get("ranks")), []).append(name)
    for names in groups.values():
        timings = [runs[name].get("all_seconds", [[], [runs[name]["unit"]]])[1] for name in names]
        unit = statistics.median(itertools.chain(*timings))
        for name in names:
            runs[name]["unit"] = unit


def select(wanted: list[str]) -> list[str]:
    """The names of the runs that the command line asks for."""
    if not wanted:
        return list(SHORT)
    if "all" in wanted:
        return list(RUNS)
    for ending in wanted:
        if not any(name.endswith(ending) for name in RUNS):
            raise SystemExit(f"No run's name ends with {ending!r}. The runs: {', '.join(RUNS)}.")
    return [name for name in RUNS if name.endswith(tuple(wanted))]


def machine() -> dict[str, Any]:
    """What the times depend on, apart from the code."""
    import scipy.linalg  # noqa: F401 (it loads the BLAS)
    from threadpoolctl import threadpool_info

    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    blas = sorted({f"{pool['internal_api']} {pool['version']}" for pool in pools})
    return {"platform": platform.machine(), "cores": len(os.sched_getaffinity(0)), "blas": blas}


def header() -> str:
    heads = [f"{head:>8}" for head in ("cells", "seconds", "unit", "ratio", "rival")]
    heads += [f"{head:>7}" for head in ("its", "solves", "cuts", "regions", "MB", *PHASES)]
    return f"{'run':{WIDTH}}{''.join(heads)}  J"


def row(name: str, run: dict[str, Any]) -> str:
    def cell(value: float | None, width: int, digits: int = 0) -> str:
        return " " * (width - 1) + "-" if value is None else f"{value:{width}.{digits}f}"

    units = run["seconds"] / run["unit"] if "unit" in run else None
    seconds = run["seconds"], run.get("unit"), units, run.get("peer_seconds")
    times = [cell(value, 8, 2) for value in seconds]
    counts = [
        cell(run.get(key), 7)
        for key in ("iterations", "pde_solves", "cuts", "regions", "megabytes")
    ]
    phases = [cell(run.get("timings", {}).get(phase), 7, 2) for phase in PHASES]
    value = f"{run['objective']:.9e}" + ("" if run.get("converged", True) else " (stopped)")
    return f"{name:{WIDTH}}{run['cells']:8d}{''.join(times + counts + phases)}  {value}"


def change(run: dict[str, Any], earlier: dict[str, Any]) -> str:
    """How a run differs from the same one in an earlier benchmark."""
    parts = [f"time x{run['seconds'] / earlier['seconds']:.2f}"]
    for key in ("iterations", "pde_solves"):
        if key in run and key in earlier:
            parts.append(f"{key} {run[key] - earlier[key]:+d}")
    parts.append(f"J {run['objective'] / earlier['objective'] - 1:+.0e}")
    return "  | " + ", ".join(parts)


def check_targets(runs: Runs) -> list[dict[str, Any]]:
    """Print and return the targets whose runs were made."""
    print(f"\n{'target':58}{'measured':>9}{'limit':>9}")
    targets = []
    for title, compute, limit in TARGETS:
        try:
            value = compute(runs)
        except KeyError:
            continue
        holds = value <= limit if limit > 0 else value >= -limit
        targets.append({"target": title, "measured": value, "limit": abs(limit), "holds": holds})
        bound = f"{'<=' if limit > 0 else '>='} {abs(limit):g}"
        print(f"{title:58}{value:9.2f}{bound:>9}  {'holds' if holds else 'MISSED'}")
    return targets


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help='"all", or the ends of the names of some runs')
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on every mesh's cells")
    parser.add_argument("--output", type=Path, default=Path("out"), help="folder for bench.json")
    parser.add_argument("--baseline", type=Path, help="an earlier bench.json to compare with")
    args = parser.parse_args()
    names, started = select(args.names), time.perf_counter()
    baseline = json.loads(args.baseline.read_text()) if args.baseline else {}
    if baseline.get("scale", args.scale) != args.scale:
        parser.error(f"--baseline was run with --scale {baseline['scale']}.")
    path = args.output.resolve() / "bench.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    runs: Runs = {}
    report = {"machine": machine(), "scale": args.scale, "runs": runs}
    print(report["machine"], header(), sep="\n", flush=True)
    for name in names:
        try:
            runs[name] = measure(RUNS[name], args.scale, path.parent)
        except (Failure, subprocess.SubprocessError) as error:
            print(f"{name:{WIDTH}}FAILED: {error}", flush=True)
            continue
        earlier = baseline.get("runs", {}).get(name)
        print(row(name, runs[name]) + (change(runs[name], earlier) if earlier else ""), flush=True)
        path.write_text(json.dumps(report, indent=1))  # An interrupted benchmark keeps its rows.
    share_units(runs)
    print(f"\n{'run':{WIDTH}}{'shared unit':>12}{'forward solves':>16}")
    for name, run in runs.items():
        if "unit" in run:
            print(f"{name:{WIDTH}}{run['unit']:12.2f}{run['seconds'] / run['unit']:16.1f}")
    report["targets"] = check_targets(runs)
    path.write_text(json.dumps(report, indent=1))
    print(f"\nWrote {path} after {(time.perf_counter() - started) / 60:.1f} minutes")
    if missed := [target["target"] for target in report["targets"] if not target["holds"]]:
        print(f"These limits were missed: {'; '.join(missed)}.")
    if failed := [name for name in names if name not in runs]:
        raise SystemExit(f"These runs failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
