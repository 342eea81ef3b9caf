"""The runs of the benchmark, and the limits on their ratios."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

Runs = dict[str, dict[str, Any]]


def case(problem: str, mesh: str, cells: int, dim: int = 2, **more: Any) -> dict[str, Any]:
    return {"problem": problem, "mesh": mesh, "dim": dim, "cells": cells, **more}


def by_method(method: str, **options: Any) -> dict[str, Any]:
    return {"solver": {"method": method, **options}, "repeats": 1}


# A run that meets its time limit is stopped, so a speed-up over it is a lower bound.
PAPER = {
    "solver": {"method": "dinkelbach", "maxflow": "pymaxflow"},
    "repeats": 1,
    "time_limit": 240,
}
L2_COST = {"kind": "L2Cost", "alpha": 1e-5}
ISOTROPIC = {"options": {"isotropic": True}}
DARCY = {"kind": "Darcy", "alpha": 1e-5}
# The smoothing that did best of five from 0.1 to 0.001, on 12,568 cells.
RIVAL = {"task": "rival", "seconds": 180, "epsilons": [0.01]}
# The ratios of the primal-dual method's steps that do best in the run "xray tuned".
XRAY = {"task": "xray", "cells": 65_536, "tuning": [30, 1]}
MANY_REGIONS = {
    "cells": 262_144,
    "strength": 0.01,
    "rtol": 1e-3,
    "rival": False,
    "repeats": 1,
    "time_limit": 100,
}
DESCENT = {"task": "descent", "ours": 200, "theirs": 1000}
# A run's ``task`` is a function of `measure`. ``reference`` is the optimal J to 1e-8, from an
# independent prototype. ``ranks`` and ``threads`` set up its process.
RUNS: Runs = {
    "castle 16k": case("castle", "unstructured", 16_000),
    "castle 16k dinkelbach": case("castle", "unstructured", 16_000, **by_method("dinkelbach")),
    "castle 16k one-cut": case("castle", "unstructured", 16_000, **by_method("one-cut")),
    "castle 125k": case("castle", "unstructured", 125_000),
    "castle 125k bounds": case("castle", "unstructured", 125_000, options={"bounds": (-4, 12)}),
    "castle 125k steps": case("castle", "unstructured", 125_000, kind="Steps"),
    "castle 125k mass": case("castle", "unstructured", 125_000, kind="GivenMass"),
    "castle 125k two values": case("castle", "unstructured", 125_000, options={"values": (0, 20)}),
    "castle 125k sparse": case("castle", "unstructured", 125_000, options={"sparsity": 1e-3}),
    "castle 125k isotropic": case("castle", "unstructured", 125_000, **ISOTROPIC),
    "castle 125k path": case("castle", "unstructured", 125_000, task="path"),
    "castle 125k crossed": case("castle", "crossed", 123_904, reference=7.23482017e-02),
    "castle 125k crossed isotropic": case("castle", "crossed", 123_904, **ISOTROPIC),
    "castle 200k": case("castle", "unstructured", 200_000),
    "castle 500k": case("castle", "unstructured", 500_000),
    "castle 500k 1 thread": case("castle", "unstructured", 500_000, threads=1),
    "castle 500k 2 ranks": case("castle", "unstructured", 500_000, ranks=2),
    "castle 500k crossed": case("castle", "crossed", 495_616, reference=7.23193747e-02),
    "castle 2M": case("castle", "unstructured", 2_000_000, repeats=1),
    "spheres 500k": case("spheres", "unstructured", 500_000),
    "spheres 500k crossed": case("spheres", "crossed", 495_616, reference=6.11898709e-05),
    "l-shape 500k": case("l-shape", "unstructured", 500_000),
    "alpha 1e-6 65k": case("castle", "unstructured", 65_000, alpha=1e-6),
    "alpha 1e-6 65k crossed": case("castle", "crossed", 65_536, alpha=1e-6),
    "alpha 1e-6 125k": case("castle", "unstructured", 125_000, alpha=1e-6),
    "castle box 52": case("castle", "crossed", 843_648, dim=3, reference=1.11342100e-01, repeats=1),
    "castle box 36": case("castle", "crossed", 279_936, dim=3, repeats=1),
    "castle box 36 isotropic": case("castle", "crossed", 279_936, dim=3, repeats=1, **ISOTROPIC),
    "castle box 36 gamg": case("castle", "crossed", 279_936, dim=3, kind="Multigrid"),
    "L2 cost 50k": case("castle", "unstructured", 50_000, **L2_COST),
    "L2 cost 125k": case("castle", "unstructured", 125_000, **L2_COST),
    "L2 cost 500k": case("castle", "unstructured", 500_000, **L2_COST, repeats=1),
    "heat 65k": case("castle", "unstructured", 65_000, kind="Heat"),
    "heat 650k": case("castle", "unstructured", 650_000, kind="Heat", repeats=1),
    "heat 400 steps": case("castle", "unstructured", 16_000, kind="FineHeat"),
    "semilinear 12k": case("castle", "unstructured", 12_500, kind="Semilinear", repeats=1),
    "semilinear 125k": case("castle", "unstructured", 125_000, kind="Semilinear"),
    "darcy 12k": case("castle", "unstructured", 12_500, **DARCY, repeats=1),
    "darcy 12k quasi-newton": case(
        "castle", "unstructured", 12_500, **DARCY, **by_method("quasi-newton", rtol=1e-4)
    ),
    "darcy 125k": case("castle", "unstructured", 125_000, **DARCY),
    "darcy 125k rival": case("castle", "unstructured", 125_000, **DARCY, **RIVAL),
    "darcy 12k gradients": case(
        "castle", "unstructured", 12_500, **DARCY, **DESCENT, epsilons=[0.03, 0.01, 0.003, 0.001]
    ),
    "darcy 125k gradients": case(
        "castle", "unstructured", 125_000, **DARCY, **DESCENT, epsilons=[0.01, 0.003, 0.001]
    ),
    "wave gradients": case(
        "castle",
        "unstructured",
        4_000,
        kind="Wave",
        alpha=100.0,
        task="descent",
        ours=100,
        theirs=300,
        epsilons=[0.003, 0.001, 0.0003],
    ),
    "conductivity time loop": {"task": "time_loop", "cells": 65_000},
    "conductivity budget": {"task": "budget", "cells": 16_000},
    "denoise 1M": {"task": "denoise", "cells": 1_000_000},
    "denoise 1M alone": {"task": "denoise", "cells": 1_000_000, "rival": False},
    "resistivity": {"task": "resistivity", "cells": 1_200},
    "xray": XRAY,
    "xray tuned": XRAY | {"tuning": None},
    "xray many regions": XRAY | MANY_REGIONS,
    "castle 16k clarabel": case("castle", "unstructured", 16_000, task="clarabel"),
    "castle 16k paper": case("castle", "unstructured", 16_000, **PAPER),
    "castle 125k clarabel": case("castle", "unstructured", 125_000, task="clarabel"),
    "castle 125k paper": case("castle", "unstructured", 125_000, **PAPER),
}
# Runs that are repeated with a library in place of the package's own numerics: see `libraries`.
RIVAL_LIBRARIES = [
    ("alpha 1e-6 125k", "mumps"),
    ("alpha 1e-6 125k", "cholmod"),
    ("castle box 36 gamg", "gamg"),
    ("heat 400 steps", "every_step"),
    ("darcy 125k", "one_cut"),
    ("resistivity", "each_experiment"),
    ("xray many regions", "cholesky"),
]
RUNS |= {f"{name} by {other}": RUNS[name] | {"library": other} for name, other in RIVAL_LIBRARIES}
# The short set, with the step of the solver that each run takes.
SHORT = {
    "castle 16k dinkelbach": "atoms, by Dinkelbach's cuts",
    "castle 16k one-cut": "atoms, by one cut",
    "castle 125k": "cut pursuit",
    "castle 125k isotropic": "cut pursuit",
    "castle 125k mass": "cut pursuit with a constraint",
    "castle 125k two values": "interfaces",
    "castle 500k": "cut pursuit",
    "alpha 1e-6 125k": "cut pursuit",
    "castle box 52": "cut pursuit",
    "castle box 36 gamg": "cut pursuit",
    "L2 cost 500k": "matrix-free",
    "heat 65k": "cut pursuit",
    "semilinear 125k": "Levenberg-Marquardt",
    "darcy 12k quasi-newton": "quasi-Newton",
    "darcy 125k": "Levenberg-Marquardt",
    "denoise 1M alone": "separable",
    "resistivity": "Levenberg-Marquardt",
    "xray": "least squares",
}


def ratio(
    top: str, bottom: str | None = None, key: str = "seconds", under: str = ""
) -> Callable[[Runs], float]:
    return lambda runs: runs[top][key] / runs[bottom or top][under or key]


def in_units(name: str) -> Callable[[Runs], float]:
    return ratio(name, under="unit")


def memory(name: str) -> Callable[[Runs], float]:
    return ratio(name, key="megabytes", under="unit_megabytes")


# Each target: what is measured, how, and its limit. A negative limit is a least value.
TARGETS: list[tuple[str, Callable[[Runs], float], float]] = [
    ("2D castle, 125,000 unstructured: forward solves", in_units("castle 125k"), 15),
    ("2D castle, 500,000 unstructured: forward solves", in_units("castle 500k"), 3.5),
    ("2D castle, 500,000 crossed: forward solves", in_units("castle 500k crossed"), 5),
    ("2D spheres, 500,000 unstructured: forward solves", in_units("spheres 500k"), 7),
    ("2D spheres, 500,000 crossed: forward solves", in_units("spheres 500k crossed"), 7),
    ("graded L-shape with convection, 500,000: forward solves", in_units("l-shape 500k"), 7),
    ("3D castle, box 52: forward solves", in_units("castle box 52"), 3),
    ("alpha = 1e-6, 65,000 unstructured: forward solves", in_units("alpha 1e-6 65k"), 25),
    ("alpha = 1e-6, 65,000 crossed: forward solves", in_units("alpha 1e-6 65k crossed"), 25),
    (
        "speed-up over the paper's algorithm, 125,000",
        ratio("castle 125k paper", "castle 125k"),
        -100,
    ),
    ("speed-up over Clarabel, 125,000", ratio("castle 125k clarabel", "castle 125k"), -1),
    ("200,000 to 2,000,000 cells: memory", ratio("castle 2M", "castle 200k", "megabytes"), 11),
    ("memory over a forward solve's, 500,000", memory("castle 500k"), 2),
    ("memory over a forward solve's, 2,000,000", memory("castle 2M"), 2),
    ("memory over a forward solve's, box 52", memory("castle box 52"), 2),
    ("bounds over none, 125,000", ratio("castle 125k bounds", "castle 125k"), 1.5),
    (
        "piecewise constant bounds over none, 125,000",
        ratio("castle 125k steps", "castle 125k"),
        1.5,
    ),
    ("a given mass over none, 125,000", ratio("castle 125k mass", "castle 125k"), 2),
    (
        "two values over the plain castle, 125,000",
        ratio("castle 125k two values", "castle 125k"),
        5,
    ),
    ("sparsity over none, 125,000", ratio("castle 125k sparse", "castle 125k"), 1.5),
    ("isotropic over facets, 125,000", ratio("castle 125k isotropic", "castle 125k"), 2),
    (
        "isotropic over facets, 125,000 crossed",
        ratio("castle 125k crossed isotropic", "castle 125k crossed"),
        2,
    ),
    ("isotropic over facets, box 36", ratio("castle box 36 isotropic", "castle box 36"), 7),
    ("resistivity: our time over pyGIMLi's", ratio("resistivity", under="peer_seconds"), 1),
    ("X-ray: our time over the primal-dual method's", ratio("xray", under="peer_seconds"), 1),
    ("CG with GAMG, box 36: such solves", in_units("castle box 36 gamg"), 35),
    ("L2 cost, 125,000: forward solves", in_units("L2 cost 125k"), 12),
    ("L2 cost, 500,000: forward solves", in_units("L2 cost 500k"), 12),
    ("L2 cost, 500,000: memory over a forward solve's", memory("L2 cost 500k"), 2),
    ("L2 cost, 50,000 to 500,000 cells: time", ratio("L2 cost 500k", "L2 cost 50k"), 16),
    ("heat, 65,000: forward solves", in_units("heat 65k"), 7),
    ("heat, 65,000 to 650,000 cells: time", ratio("heat 650k", "heat 65k"), 16),
    ("semilinear castle, 125,000: nonlinear solves", in_units("semilinear 125k"), 5),
    (
        "semilinear, ten times the cells: iterations",
        ratio("semilinear 125k", "semilinear 12k", "iterations"),
        1.5,
    ),
    ("darcy, ten times the cells: iterations", ratio("darcy 125k", "darcy 12k", "iterations"), 1.5),
    (
        "darcy: how much sooner at smoothed TV's best J",
        ratio("darcy 125k rival", key="rival_seconds", under="seconds_to_rival"),
        -10,
    ),
    (
        "darcy: our J at 100 gradients over smoothed TV's at 1,000",
        ratio("darcy 125k gradients", key="at_100", under="rival_objective"),
        1,
    ),
    ("a value and a gradient in time: plain time loops", in_units("conductivity time loop"), 2.5),
    ("the same over the tape's", ratio("conductivity time loop", under="tape_seconds"), 1 / 3),
    (
        "memory within a budget, ten times the steps",
        ratio("conductivity budget", key="long_bytes", under="short_bytes"),
        2,
    ),
    *(
        (f"{name}: {other} over our own", ratio(f"{name} by {other}", name), -1.3)
        for name, other in RIVAL_LIBRARIES
    ),
]
