"""Bounds, sparsity, weights, submeshes, sensors, experiments, time, several controls and more.

One builder makes any mixture of them twice: for the package, and as dense matrices for Clarabel.
"""

import warnings
from dataclasses import dataclass
from types import SimpleNamespace

from mpi4py import MPI

import cases
import dense
import numpy as np
import pytest
import scipy.linalg
import ufl
from cases import WORLD, OwnMap, compat, constant, everywhere, function, mesh, serially, solve

import tv_dolfinx as tv

STEPS, DT = 4, 0.05


@dataclass
class Mix:
    seed: int = 0
    bounds: tuple = (None, None)  # Numbers, or functions of the position.
    sparsity: float = 0.0  # In units of alpha.
    weighted: bool = False
    boundary: bool = False
    part: str = ""  # "cells" or "facets"
    sensors: bool = False
    experiments: bool = False
    time: str = ""  # "source", "initial" or "both"
    theta: float = 1.0
    neumann: bool = False
    own_map: bool = False
    method: str = "regions"
    others: tuple = ()  # Further controls: "cells", "vector", "rim", "times" or "own times".
    moving: bool = False  # Whether the loads and the boundary data depend on time.


def known(x):
    """A line of cells across the mesh, in which the control is given."""
    return np.abs(x[1] - 0.4 * x[0]) < 0.2


VARYING = {
    "sloped": (lambda x: -1 + x[0] / 2, lambda x: 1.5 + x[1]),
    "tube": (lambda x: 2 * x[1] - 0.5, lambda x: 2 * x[1] + 0.5 + x[0] ** 2),
    "steps": (lambda x: np.where(x[1] > 0, 0.0, -1.0), lambda x: np.where(x[0] > 0.6, 0.0, 2.0)),
    "partly infinite": (
        lambda x: np.where(x[1] > 0, 0.5, -np.inf),
        lambda x: np.where(x[1] < -0.5, -0.5, np.inf),
    ),
    "known cells": (
        lambda x: np.where(known(x), x[0], -np.inf),
        lambda x: np.where(known(x), x[0], np.inf),
    ),
    "known zeros": (0.0, lambda x: np.where(known(x), 0.0, 3.0)),
}


def profile(t):
    return 1 + np.sin(9 * t)


TIMES, SPAN = 7, (-0.01, 0.23)  # The mesh of times, whose nodes are not the steps.


def other_control(s, kind, mix, random):
    """A further control, with its own load and its own terms."""
    c = SimpleNamespace(alpha=s.alpha * 10 ** random.uniform(-1, 1), weight=None, in_time=False)
    x, dx = ufl.SpatialCoordinate(s.msh), ufl.dx(domain=s.msh)
    if kind == "cells":
        c.u = function(tv.control_space(s.msh))
        c.load, c.weight = c.u * x[1] * s.v * dx, 2 + x[0]
    elif kind == "vector":
        c.u = function(cases.space(s.msh, "DG", 0, (2,)))
        c.load = ufl.dot(c.u, ufl.grad(s.v)) * dx
    elif kind == "rim":
        rim, maps = cases.submesh(s.msh, 1, cases.boundary_facets(s.msh))
        known = s.options.get("entity_maps", type(maps)())
        s.options = {"entity_maps": known + maps if isinstance(maps, list) else known | maps}
        c.u = function(tv.control_space(rim))
        c.load = c.u * s.v * ufl.ds(domain=s.msh)
    else:
        comm = s.msh.comm if kind == "times" else MPI.COMM_SELF
        c.u = function(tv.control_space(mesh.create_interval(comm, TIMES, list(SPAN))))
        c.load, c.in_time = (x[0] + s.drift) * s.v * dx, True
    c.alpha *= 10 if kind == "vector" else 1  # Or it would fit the data in every cell.
    c.boundary, c.sparsity = bool(random.random() < 0.4), c.alpha * (random.random() < 0.4)
    c.bounds = (-0.5, 1.0) if mix.method == "regions" and random.random() < 0.5 else None
    return c


def pieces(mix, comm):
    random = np.random.default_rng(mix.seed)
    # In parallel the root owns the left of the mesh, and so none of a control on the right.
    cells, points = cases.grid(6, jitter=0.5)
    cells = cells[np.argsort(points[cells, 0].mean(axis=1))]
    msh = cases.from_arrays(
        comm, "triangle", cells, points, owners=lambda n: np.arange(n) * comm.size // max(n, 1)
    )
    s = cases.poisson(msh)
    s.alpha, s.options, measure = 10 ** random.uniform(-4.5, -3), {}, ufl.dx
    if mix.part:
        dim = 2 if mix.part == "cells" else 1
        locate = mesh.locate_entities if dim == 2 else mesh.locate_entities_boundary
        entities = locate(msh, dim, lambda x: x[0] > 0.2)
        submesh, entity_maps = cases.submesh(msh, dim, entities)
        tags = mesh.meshtags(msh, dim, entities, np.ones(len(entities), dtype=np.int32))
        measure = ufl.Measure("dx" if dim == 2 else "ds", domain=msh, subdomain_data=tags)(1)
        s.U, s.options = tv.control_space(submesh), {"entity_maps": entity_maps}
        s.u = function(s.U)
    s.a += ufl.dot(constant(msh, random.normal(size=2)), ufl.grad(s.w)) * s.v * ufl.dx
    s.m, s.coupling = s.w * s.v * ufl.dx, s.u * s.v * measure
    s.background = constant(msh, random.normal()) * s.v * ufl.dx
    s.time, s.drift = constant(msh, 0.0), 1.0
    if mix.moving:
        s.drift = ufl.cos(9 * s.time + ufl.SpatialCoordinate(msh)[1])
        s.coupling = s.drift * s.u * s.v * measure
        s.background += s.drift * s.v * ufl.dx
    s.runs = []
    for _ in range(1 + mix.experiments):
        shift, gain = random.normal(0, 0.3), constant(msh, random.uniform(0.5, 2))
        edge = function(s.V)

        def update(t, edge=edge, shift=shift):
            edge.interpolate(lambda x: shift * x[1] + mix.moving * np.sin(9 * t))

        update(0.0)
        left = cases.boundary_facets(msh, lambda x: x[0] < -0.99)
        bc = cases.fem.dirichletbc(edge, cases.fem.locate_dofs_topological(s.V, 1, left))
        data = function(
            cases.space(msh, "DG", 0), lambda x, c=shift: np.sin(3 * x[0] + 9 * c) * x[1]
        )
        bcs = [] if mix.neumann else [bc]
        s.runs.append(
            SimpleNamespace(y=function(s.V), bcs=bcs, gain=gain, data=data, update=update)
        )
    x = ufl.SpatialCoordinate(s.U.mesh)
    s.weight = 1.5 + x[0] * x[1] if mix.weighted else None
    s.bounds = [function(s.U, bound) if callable(bound) else bound for bound in mix.bounds]
    s.points, s.values = random.uniform(-1, 1, (9, 2)), random.normal(0, 0.3, 9)
    s.std = random.uniform(1, 3, 9)
    s.triangles = points[cells]
    first = {"bounds": s.bounds, "weight": s.weight, "boundary": mix.boundary, "alpha": s.alpha}
    s.controls = [SimpleNamespace(u=s.u, sparsity=mix.sparsity * s.alpha, **first)]
    s.controls += [other_control(s, kind, mix, random) for kind in mix.others]
    return s


def build(mix):
    s, forwards, misfits = pieces(mix, WORLD), [], []

    def each(name):
        return (
            [getattr(c, name) for c in s.controls] if mix.others else getattr(s.controls[0], name)
        )

    rest = sum((c.load for c in s.controls[1:] if not c.in_time), s.background)
    for run in s.runs:
        L, common = run.gain * s.coupling + rest, {"state": run.y, "bcs": run.bcs}
        if mix.time:
            start = s.coupling if mix.part or mix.moving else s.u
            common["schedules"] = {c.u: c.load for c in s.controls[1:] if c.in_time}
            common |= {"time": s.time, "update": run.update} if mix.moving else {}
            forward = tv.TransientPDE(
                s.m, s.a, rest if mix.time == "initial" else L, control=each("u"), dt=DT,
                steps=STEPS, theta=mix.theta, profile=profile, **common, **s.options,
                initial=None if mix.time == "source" else start,
            )  # fmt: skip
            if not mix.own_map:
                misfits.append((forward.at(2 * DT) - run.data) ** 2 * ufl.dx)
        elif forwards:
            forward = forwards[0].experiment(L, **common)
        else:
            null = [function(s.V, lambda x: 1 + 0 * x[0])] if mix.neumann else None
            forward = tv.LinearPDE(s.a, L, control=each("u"), nullspace=null, **common, **s.options)
        forwards.append(forward)
        misfit = (run.y - run.data) ** 2 * ufl.dx
        misfits.append(
            tv.PointMisfit(run.y, s.points, s.values, std=s.std) if mix.sensors else misfit
        )
    forwards = [OwnMap(forward) for forward in forwards] if mix.own_map else forwards
    options = {name: each(name) for name in ("alpha", "bounds", "weight", "boundary", "sparsity")}
    return tv.TVProblem(forwards, sum(misfits), **options), s


def sensor_misfit(s):
    """H, g and F(0), from barycentric coordinates."""
    nodes, P = s.V.tabulate_dof_coordinates()[:, :2], np.zeros((len(s.points), len(s.y.x.array)))
    frames = np.concatenate([s.triangles.transpose(0, 2, 1), np.ones((len(s.triangles), 1, 3))], 1)
    for row, point in zip(P, s.points, strict=True):
        coordinates = np.linalg.inv(frames) @ [*point, 1.0]
        cell = coordinates.min(axis=1).argmax()
        dofs = np.linalg.norm(nodes[:, None] - s.triangles[cell], axis=2).argmin(axis=0)
        row[dofs] = coordinates[cell]
    P, data = P / s.std[:, None], s.values / s.std
    return P.T @ P, -P.T @ data, data @ data / 2


def loads(s, run, step, first):
    """The load for zero controls at a step, and its derivative; ``first`` scales the first's."""
    s.time.value = step * DT
    run.update(step * DT)
    columns = [first * dense.matrix(ufl.derivative(s.coupling, s.u), **s.options)]
    for c in s.controls[1:]:
        if c.in_time:
            columns.append(np.zeros((len(columns[0]), TIMES)))
        else:
            columns.append(dense.matrix(ufl.derivative(c.load, c.u), **s.options))
    return dense.vector(s.background), columns


def time_steps(mix, s, run):
    """K and y0 after each step."""
    A, M = dense.matrix(s.a), dense.matrix(s.m)
    b, (B, *others) = loads(s, run, 0, 1.0)
    K, y0 = dense.solution_map(M, np.hstack([B, *(0 * C for C in others)]), 0 * b, s.V, run.bcs)
    if mix.time == "source":
        K, y0 = 0 * K, dense.boundary_data(s.V, run.bcs)[1]
    left, right = M + mix.theta * DT * A, M - (1 - mix.theta) * DT * A
    for step in range(1, STEPS + 1):
        K, y0 = right @ K, right @ y0
        for level, share in ((step - 1, 1 - mix.theta), (step, mix.theta)):
            b, columns = loads(s, run, level, run.gain.value * (mix.time != "initial"))
            columns = [DT * profile(level * DT) * C for C in columns]
            for k, c in enumerate(s.controls[1:], start=1):
                if c.in_time:
                    centres = c.u.function_space.tabulate_dof_coordinates()[:, 0]
                    ends = centres + np.array([[-0.5], [0.5]]) * np.ptp(SPAN) / TIMES
                    overlaps = np.diff(ends.clip((step - 1) * DT, step * DT), axis=0)
                    columns[k] = dense.vector(c.load)[:, None] * overlaps
            K, y0 = K + share * np.hstack(columns), y0 + share * DT * b
        K, y0 = dense.solution_map(left, K, y0, s.V, run.bcs)
        yield K, y0


def limits(c, read):
    """The two bounds of each of a control's values."""
    pair = zip(c.bounds or (None, None), (-np.inf, np.inf), strict=True)
    sides = [none if b is None else read(b) if hasattr(b, "x") else b for b, none in pair]
    return np.broadcast_arrays(*sides, read(c.u))[:2]


def optimum(mix, comm):
    s, terms = pieces(mix, comm), []
    A, M = dense.matrix(s.a), dense.matrix(s.m)
    for run in s.runs:
        misfit = dense.form_misfit((run.y - run.data) ** 2 * ufl.dx, run.y)
        b, columns = loads(s, run, 0, run.gain.value)
        if mix.time:
            _, second, *_, (K, y0) = time_steps(mix, s, run)
            terms += [] if mix.own_map else [(second, misfit)]
        elif mix.neumann:
            means = M.sum(axis=1)[:, None]
            inverse = np.linalg.inv(np.block([[A, means], [means.T, 0]]))[:-1, :-1]
            K, y0 = inverse @ np.hstack(columns), inverse @ b
        else:
            K, y0 = dense.solution_map(A, np.hstack(columns), b, s.V, run.bcs)
        terms.append(((K, y0), sensor_misfit(s) if mix.sensors else misfit))
    penalties = []
    for c in s.controls:
        U, weight = tv.control_space(c.u.function_space.mesh), 1.0 if c.weight is None else c.weight
        D = dense.penalty_matrix(U, c.alpha, weight, c.boundary, c.sparsity)
        penalties.append(np.kron(D, np.eye(*c.u.ufl_shape or [1])))
    bounds = np.hstack([limits(c, everywhere) for c in s.controls])
    return dense.optimum(terms, scipy.linalg.block_diag(*penalties), bounds)


def check(mix):
    if (mix.part or "rim" in mix.others) and not compat.HAS_ENTITY_MAPS:
        pytest.skip(cases.needs_submeshes.kwargs["reason"])
    (problem, s), best = build(mix), serially(lambda comm: optimum(mix, comm))
    result = solve(problem, method=mix.method)
    dense.assert_optimal(result, best)
    for c, found in zip(
        s.controls, result.control if mix.others else [result.control], strict=True
    ):
        lower, upper = limits(c, everywhere)
        assert ((lower <= everywhere(found)) & (everywhere(found) <= upper)).all()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.ConvergenceWarning)
        for max_it in (0, 1, 2):
            dense.assert_valid_gap(solve(problem, method=mix.method, max_it=max_it), best)


SINGLE = {
    "two bounds": Mix(bounds=(-1.0, 2.0)),
    "lower bound": Mix(bounds=(0.0, None)),
    "upper bound": Mix(bounds=(None, -0.5)),
    **{name: Mix(bounds=bounds) for name, bounds in VARYING.items()},
    **{f"sparsity, {method}": Mix(sparsity=10.0, method=method) for method in cases.METHODS},
    "weight": Mix(weighted=True),
    "boundary": Mix(boundary=True),
    "boundary at a bound": Mix(boundary=True, bounds=(0.0, 3.0)),
    "boundary outside the bounds": Mix(boundary=True, bounds=(0.5, None)),
    "subdomain": Mix(part="cells"),
    "piece of the boundary": Mix(part="facets"),
    "sensors": Mix(sensors=True),
    "experiments": Mix(experiments=True),
    "source in time": Mix(time="source", theta=0.5),
    "initial value": Mix(time="initial"),
    "neumann": Mix(neumann=True),
    "own map": Mix(own_map=True),
    **{f"and {kind}": Mix(others=(kind,)) for kind in ("cells", "vector", "rim")},
    **{f"and {kind}": Mix(others=(kind,), time="initial") for kind in ("times", "own times")},
    "moving data": Mix(time="both", theta=0.5, moving=True),
}


@pytest.mark.cases_on_ranks(10)
@pytest.mark.parametrize("name", SINGLE)
@pytest.mark.versions
def test_one_feature(name):
    check(SINGLE[name])


@pytest.mark.cases_on_ranks(11)
@pytest.mark.parametrize("seed", range(52))
def test_a_random_mixture(seed):
    random = np.random.default_rng([seed, 1])

    def pick(*choices):
        return choices[random.integers(len(choices))]

    method = pick("regions", "regions", "dinkelbach", "one-cut")
    bounds = (pick(None, -2.0, 0.0), pick(None, 1.5)) if method == "regions" else (None, None)
    flags = ("weighted", "boundary", "sensors", "experiments", "neumann", "own_map")
    part = pick("", "", "cells", "facets")
    mix = Mix(
        seed, bounds, method=method, theta=pick(0.5, 1.0), part=part * compat.HAS_ENTITY_MAPS,
        time=pick("", "", "", "source", "initial", "both"),
        **{flag: bool(random.random() < 0.4) for flag in flags},
    )  # fmt: skip
    if seed >= 24:
        mix.sparsity = pick(0.0, 1.0, 10.0) if method == "regions" else pick(1.0, 10.0)
        mix.bounds = pick(bounds, *VARYING.values()) if method == "regions" else bounds
    if seed >= 40:
        mix.time = pick("source", "initial", "both") if seed % 2 else ""
        kinds = ["cells", "vector", "rim"][: 2 + compat.HAS_ENTITY_MAPS]
        mix.others = (pick(*kinds), *[pick("times", "own times")] * bool(mix.time))
        mix.moving = bool(mix.time) and pick(False, True)
    check(mix)
