"""Time the EIT demo on real targets: ``TV_KTC2023=folder python -m benchmarks.eit``.

The folder holds the training set of the Kuopio Tomography Challenge 2023: ref.mat, and data1.mat
and true1.mat up to 4.
"""

from __future__ import annotations

import argparse
import importlib
import os
import sys
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

DEMOS = Path(__file__).parents[1] / "demos"
SKIPPED = "set TV_KTC2023 to the folder of the Kuopio Tomography Challenge's training set"


def _demo() -> Any:
    if str(DEMOS) not in sys.path:
        sys.path.insert(0, str(DEMOS))
    return importlib.import_module("eit")


def _solve(target: int, level: int) -> tuple[dict[str, Any], np.ndarray, np.ndarray, np.ndarray]:
    """The figures of one run from the files to the segmentation, and its pictures."""
    demo, folder, comm = _demo(), Path(os.environ["TV_KTC2023"]), MPI.COMM_WORLD
    truth = demo.read_truth(folder / f"true{target}.mat")
    comm.barrier()
    start = time.perf_counter()
    scan = demo.read_scan(folder / f"data{target}.mat", folder / "ref.mat").at_level(level)
    model = demo.Model(*demo.tank(comm, demo.CELLS), scan.currents)
    results = demo.reconstruct(model, scan)
    shares = model.pixels.picture(model.u)
    segmentation = demo.segment(shares)
    figures = {
        "seconds": comm.allreduce(time.perf_counter() - start, op=MPI.MAX),
        "score": demo.score(truth, segmentation),
        "cells": model.u.function_space.dofmap.index_map.size_global,
        "iterations": sum(result.iterations for result in results),
        "pde_solves": sum(result.pde_solves for result in results),
        "regions": results[-1].regions,
        "objective": results[-1].objective,
    }
    return figures, shares, segmentation, truth


def real_target(target: int = 1, level: int = 1) -> dict[str, Any]:
    """The seconds, score and counts of one target with the demo's defaults. Collective.

    An earlier run compiles the forms and kernels. Without the data, the answer says so.
    """
    if not os.environ.get("TV_KTC2023"):
        return {"skipped": SKIPPED}
    _solve(target, level)
    return _solve(target, level)[0]


def training_set(picture: Path) -> None:
    """Print the score of every target at every level, and draw the levels 1, 4 and 7."""
    from matplotlib.figure import Figure

    say, panel = _demo().say, importlib.import_module("tomography.tank").panel
    figure = Figure(figsize=(10, 10), layout="constrained")
    rows = figure.subplots(4, 4)
    for level in range(1, 8):
        for target in range(1, 5):
            figures, shares, segmentation, truth = _solve(target, level)
            say(f"level {level}, target {target}: {figures}")
            if level == 1:
                panel(rows[0, target - 1], shares, truth)
                rows[0, target - 1].set_title(f"target {target}, level 1: u")
            if level % 3 == 1:
                axes = rows[1 + level // 3, target - 1]
                panel(axes, np.array([0, -1, 1])[segmentation], truth)
                axes.set_title(f"level {level}: score {figures['score']:.2f}")
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", type=Path, metavar="PNG", help="score and draw the training set")
    args = parser.parse_args()
    if args.all and os.environ.get("TV_KTC2023"):
        training_set(args.all)
    else:
        figures = real_target()
        if MPI.COMM_WORLD.rank == 0:
            print(figures)
