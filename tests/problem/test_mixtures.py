"""Bounds, sparsity, weights, submeshes, sensors, experiments, time, null spaces and user maps.

One builder makes any mixture of them twice: for the package, and as dense matrices for Clarabel.
"""

import warnings
from dataclasses import dataclass
from types import SimpleNamespace

import cases
import dense
import numpy as np
import pytest
import ufl
from cases import WORLD, compat, constant, everywhere, function, mesh, serially, solve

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
    s.runs = []
    for _ in range(1 + mix.experiments):
        shift, gain = random.normal(0, 0.3), constant(msh, random.uniform(0.5, 2))
        bc = cases.dirichlet(s.V, lambda x, c=shift: c * x[1], where=lambda x: x[0] < -0.99)
        data = function(
            cases.space(msh, "DG", 0), lambda x, c=shift: np.sin(3 * x[0] + 9 * c) * x[1]
        )
        s.runs.append(
            SimpleNamespace(y=function(s.V), bcs=[] if mix.neumann else [bc], gain=gain, data=data)
        )
    x = ufl.SpatialCoordinate(s.U.mesh)
    s.weight = 1.5 + x[0] * x[1] if mix.weighted else None
    s.bounds = [function(s.U, bound) if callable(bound) else bound for bound in mix.bounds]
    s.points, s.values = random.uniform(-1, 1, (9, 2)), random.normal(0, 0.3, 9)
    s.std = random.uniform(1, 3, 9)
    s.triangles = points[cells]
    return s


class OwnMap:
    """A user's wrapper, which the package knows only through the public protocol."""

    def __init__(self, inner):
        self.control, self.state = inner.control, inner.state
        self.apply, self.adjoint = inner.apply, inner.adjoint


def build(mix):
    s, forwards, misfits = pieces(mix, WORLD), [], []
    for run in s.runs:
        L, common = run.gain * s.coupling + s.background, {"state": run.y, "bcs": run.bcs}
        if mix.time:
            forward = tv.TransientPDE(
                s.m, s.a, s.background if mix.time == "initial" else L, control=s.u, dt=DT,
                steps=STEPS, theta=mix.theta, profile=profile, **common, **s.options,
                initial=None if mix.time == "source" else s.coupling if mix.part else s.u,
            )  # fmt: skip
            if not mix.own_map:
                misfits.append((forward.at(2 * DT) - run.data) ** 2 * ufl.dx)
        elif forwards:
            forward = forwards[0].experiment(L, **common)
        else:
            null = [function(s.V, lambda x: 1 + 0 * x[0])] if mix.neumann else None
            forward = tv.LinearPDE(s.a, L, control=s.u, nullspace=null, **common, **s.options)
        forwards.append(forward)
        misfit = (run.y - run.data) ** 2 * ufl.dx
        misfits.append(
            tv.PointMisfit(run.y, s.points, s.values, std=s.std) if mix.sensors else misfit
        )
    forwards = [OwnMap(forward) for forward in forwards] if mix.own_map else forwards
    options = {"bounds": s.bounds, "weight": s.weight, "boundary": mix.boundary}
    sparsity = mix.sparsity * s.alpha
    return tv.TVProblem(forwards, sum(misfits), alpha=s.alpha, sparsity=sparsity, **options), s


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


def optimum(mix, comm):
    s, terms = pieces(mix, comm), []
    A, M, b = dense.matrix(s.a), dense.matrix(s.m), dense.vector(s.background)
    B = dense.matrix(ufl.derivative(s.coupling, s.u), **s.options)
    for run in s.runs:
        source, misfit = (
            run.gain.value * B,
            dense.form_misfit((run.y - run.data) ** 2 * ufl.dx, run.y),
        )
        if mix.time:
            K, y0 = dense.solution_map(M, B, 0 * b, s.V, run.bcs)
            if mix.time == "source":
                K, y0 = 0 * K, dense.boundary_data(s.V, run.bcs)[1]
            left, right = M + mix.theta * DT * A, M - (1 - mix.theta) * DT * A
            for step in range(1, STEPS + 1):
                amount = mix.theta * profile(step * DT) + (1 - mix.theta) * profile((step - 1) * DT)
                load = right @ K + DT * amount * (mix.time != "initial") * source
                K, y0 = dense.solution_map(left, load, right @ y0 + DT * b, s.V, run.bcs)
                if step == 2 and not mix.own_map:
                    terms.append(((K, y0), misfit))
        elif mix.neumann:
            means = M.sum(axis=1)[:, None]
            inverse = np.linalg.inv(np.block([[A, means], [means.T, 0]]))[:-1, :-1]
            K, y0 = inverse @ source, inverse @ b
        else:
            K, y0 = dense.solution_map(A, source, b, s.V, run.bcs)
        terms.append(((K, y0), sensor_misfit(s) if mix.sensors else misfit))
    weight = 1.0 if s.weight is None else s.weight
    D = dense.penalty_matrix(s.U, s.alpha, weight, mix.boundary, mix.sparsity * s.alpha)
    return dense.optimum(terms, D, [b.x.array if hasattr(b, "x") else b for b in s.bounds])


def check(mix):
    if mix.part and not compat.HAS_ENTITY_MAPS:
        pytest.skip(cases.needs_submeshes.kwargs["reason"])
    (problem, s), best = build(mix), serially(lambda comm: optimum(mix, comm))
    result = solve(problem, method=mix.method)
    dense.assert_optimal(result, best)
    values = everywhere(result.control)
    lower, upper = (everywhere(b) if hasattr(b, "x") else b for b in s.bounds)
    assert lower is None or (values >= lower).all()
    assert upper is None or (values <= upper).all()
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
}


@pytest.mark.parametrize("name", SINGLE)
def test_one_feature(name):
    check(SINGLE[name])


@pytest.mark.parametrize("seed", range(40))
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
    check(mix)
