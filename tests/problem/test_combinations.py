"""Every step with constraints, stiff terms, several controls in any units, and little memory.

The later seeds add nodal controls, coarser cells, the isotropic graph and coupling.
A problem is drawn from a seed. The package gets it in random units, and Clarabel in units of one.
"""

from functools import partial
from types import SimpleNamespace

import cases
import conic
import dense
import numpy as np
import pytest
import scipy.linalg
import ufl
from cases import WORLD, constant, function, owned, serially, solve

import tv_dolfinx as tv
from tv_dolfinx.fe.backend.implementation import BACKEND
from tv_dolfinx.forms.dual_graph import GatheredGraph

KINDS = ["pde", "residual", "scan", "denoising", "objective", "pde with cost"]
COST = 1e-3


def draw(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    c = SimpleNamespace(seed=seed, kind=KINDS[seed % len(KINDS)], ghosts=cases.GHOSTS[seed % 2])
    c.count = 1 if c.kind == "denoising" else 2
    c.units = 10.0 ** random.integers(-8, 9, c.count)
    c.stiff = c.kind in KINDS[:3] and pick(False, True)
    c.rows = pick(0, 1, 2, 5)
    c.bounds = pick((-np.inf, np.inf), (-0.2, np.inf), (0.0, 0.9))
    c.penalty = {"sparsity": pick(0.0, 0.0, 2e-3), "boundary": pick(False, False, True)}
    c.memory = None if c.stiff else pick(None, None, 20_000)
    c.alpha = 10 ** random.uniform(-3.5, -2.5)
    c.nodal = c.coarse = c.isotropic = False
    c.coupling = 0.0
    if seed >= 36:
        c.nodal = c.kind != "denoising" and pick(False, True)
        c.coarse, c.isotropic = pick(False, True), pick(False, True)
        c.coupling = pick(0.0, 3e-3) if c.count > 1 else 0.0
        c.units[:] = c.units[0] if c.coupling else c.units
    return c


def parts(c, comm):
    """Forms, and matrices with a column for each of this rank's cells or nodes."""
    s, random = cases.poisson(cases.crossed(3, comm, c.ghosts)), np.random.default_rng([c.seed, 1])
    W = s.V if c.nodal else s.U
    s.controls, s.scales = [function(W) for _ in range(c.count)], constant(s.msh, [1.0, 1.0])
    s.u, s.space = s.controls[0], tv.control_space(cases.irregular(3, comm)) if c.coarse else s.U
    x, last = ufl.SpatialCoordinate(s.msh), s.controls[-1]
    s.L = 10 * (s.u * s.scales[0] + (1.5 + x[0]) * last * s.scales[1]) * s.v * ufl.dx
    cells = W.tabulate_dof_coordinates()[: len(owned(s.u)), :2]
    nodes = s.V.tabulate_dof_coordinates()[: len(owned(s.y)), :2]

    def bumps(count, places):
        centres = random.uniform(-1, 1, (count, 1, 2))
        return np.exp(-3 * ((places - centres) ** 2).sum(axis=2)) / 6

    s.on_state = c.kind not in ("scan", "objective", "denoising")
    s.sensors = [bumps(12, nodes)] if s.on_state else [bumps(12, cells) for _ in s.controls]
    s.values, s.std = random.uniform(0, 0.6, 12), np.ones(12)
    s.std[-1] = 1e-7 if c.stiff else 1.0
    s.values[-1] = 0.2
    s.rows = [bumps(c.rows, cells) for _ in s.controls]
    # The limits are near the sums of a constant, so that they can be met.
    sums = comm.allreduce(0.2 * np.hstack(s.rows).sum(axis=1))
    s.limits = sums + random.choice([[-np.inf, 0], [0, np.inf], [0, 0], [-0.02, 0.02]], c.rows).T
    s.holes = function(s.U, lambda x: 1.0 * (abs(x[0]) > 0.2))
    return s


def first_moment(s):
    return s.u * s.scales[0] * (1 + ufl.SpatialCoordinate(s.msh)[0]) * ufl.dx


def penalty_matrix(c, s):
    """D with all of J but the misfit as ``|D u|_1``. The isotropic edges are the package's own."""
    D = dense.penalty_matrix(s.space, c.alpha, **c.penalty)
    eye = np.eye(D.shape[1])
    if c.isotropic:
        graph = GatheredGraph(BACKEND, s.space, isotropic=True).graph
        edges = c.alpha * graph.weights[:, None] * (eye[graph.tails] - eye[graph.heads])
        D = np.vstack([edges, D[np.count_nonzero(D, axis=1) == 1]])
    D = scipy.linalg.block_diag(*[D] * c.count)
    if c.coupling:
        volumes = dense.vector(ufl.TestFunction(s.space) * ufl.dx)
        D = np.vstack([D, c.coupling * volumes[:, None] * np.hstack([eye, -eye])])
    return D


def optimum(c, comm, held=None):
    """The residuals are unknowns too, so that a stiff one needs no large numbers.

    A moment of the first control may be ``held`` at a value.
    """
    s = parts(c, comm)
    volumes, matrix = dense.vector(ufl.TestFunction(s.U) * ufl.dx), np.hstack(s.sensors)
    if s.on_state:
        loads = np.hstack([dense.matrix(ufl.derivative(s.L, u)) for u in s.controls])
        matrix = (
            matrix @ dense.solution_map(dense.matrix(s.a), loads, 0 * s.y.x.array, s.V, s.bcs)[0]
        )
    values, std = s.values, s.std
    if c.kind == "denoising":
        matrix, std = np.diag(np.sqrt(volumes) * s.holes.x.array), np.ones(len(volumes))
        values = matrix @ s.data.x.array
    P = dense.mean_matrix(s.space, s.u.function_space)
    matrix, rows = (own @ np.kron(np.eye(c.count), P) for own in (matrix, np.hstack(s.rows)))
    size, count, D = matrix.shape[1], len(values), penalty_matrix(c, s)
    mass = (
        dense.form_misfit(s.u**2 / 2 * ufl.dx, s.u)[0] if c.kind == "pde with cost" else 0 * P @ P.T
    )
    costs = np.pad(COST * P.T @ mass @ P, (0, size - P.shape[1]))
    A = np.block([[matrix, -np.diag(std)], [rows, np.zeros((c.rows, count))]])
    lower, upper = (
        np.append(np.full(size, b), np.full(count, e))
        for b, e in zip(c.bounds, (-np.inf, np.inf), strict=True)
    )
    least, most = (np.append(values, side) for side in s.limits)
    if held is not None:
        moment = dense.vector(ufl.derivative(first_moment(s), s.u)) @ P
        A = np.vstack([A, np.pad(moment, (0, A.shape[1] - len(moment)))])
        least, most = np.append(least, held), np.append(most, held)
    Q, D = scipy.linalg.block_diag(costs, np.eye(count)), np.pad(D, ((0, 0), (0, count)))
    return conic.programme(Q, np.zeros(len(Q)), D, lower, upper, A, least, most)[0]


def build(c):
    s = parts(c, WORLD)
    s.scales.value[:] = 1 / c.units[[0, -1]]
    control = s.controls if c.count > 1 else s.u

    def each(values):
        return list(values) if c.count > 1 else values[0]

    def of_controls(matrices):
        triples = zip(matrices, c.units, s.controls, strict=True)
        first, *others = (tv.Measurement.matrix(m / unit, u) for m, unit, u in triples)
        return sum(others, first)

    def squares(values):
        matrix = np.hstack([m / unit for m, unit in zip(s.sensors, c.units, strict=True)])
        residual = WORLD.allreduce(matrix @ values) - s.values
        return residual @ residual / 2, residual @ matrix

    if c.kind == "objective":
        arguments = [tv.Objective(squares, control=control)]
    elif c.kind == "denoising":
        arguments = [tv.Identity(s.u), s.holes * (s.u * s.scales[0] - s.data) ** 2 / 2 * ufl.dx]
    else:
        seen = tv.Measurement.matrix(s.sensors[0], s.y) if s.on_state else of_controls(s.sensors)
        groups = slice(-1), slice(-1, None)  # A stiff term is a misfit of its own.
        misfit = [tv.MeasurementMisfit(seen[k], s.values[k], std=s.std[k]) for k in groups]
        misfit += [COST / 2 * (s.u * s.scales[0]) ** 2 * ufl.dx] * (c.kind == "pde with cost")
        forms = {"state": s.y, "control": control, "bcs": s.bcs}
        if c.kind == "residual":
            arguments = [tv.NonlinearPDE(s.a == s.L, **forms), misfit]
        else:
            arguments = [
                tv.LinearPDE(s.a, s.L, **forms) if s.on_state else tv.Identity(control),
                misfit,
            ]
    lower, upper = s.limits
    return s, tv.TVProblem(
        *arguments,
        alpha=each(c.alpha / c.units),
        bounds=each([tuple(unit * np.array(c.bounds)) for unit in c.units]),
        sparsity=each(c.penalty["sparsity"] / c.units),
        boundary=c.penalty["boundary"],
        space=s.space,
        isotropic=c.isotropic,
        coupling=c.coupling / c.units[0],
        constraints=[tv.Constraint(of_controls(s.rows), lower=lower, upper=upper)]
        if c.rows
        else [],
    )


@pytest.mark.cases_on_ranks(6)
@pytest.mark.parametrize("seed", range(54))
def test_a_random_combination_has_the_conic_optimum(seed):
    c = draw(seed)
    best, rtol = (
        serially(lambda comm: optimum(c, comm)),
        1e-6 if c.memory or c.kind == "objective" else 1e-8,
    )
    result = solve(build(c)[1], memory=c.memory, rtol=rtol)
    assert result.converged and result.objective == pytest.approx(best, rel=3 * rtol)
    for row in result.history:
        assert row.objective - best <= row.stationarity + 1e-8 * best


@pytest.mark.parametrize("seed", [36, 38])
def test_a_random_combination_has_the_same_significance_in_any_units(seed):
    c, scores = draw(seed), []
    c.alpha *= 30  # With as many regions as sensors, the data could not tell any zone apart.
    for factor in (1.0, 1e5):
        c.units = factor * c.units
        problem = build(c)[1]
        scores.append(tv.significance(problem, solve(problem), [lambda x: x[0] > 0.3, None]))
    assert scores[0] != 0 and scores[1] == pytest.approx(scores[0], rel=1e-3)


@pytest.mark.parametrize("seed", range(36, 42))
def test_a_random_combination_is_sharpened_and_gets_an_interval(seed):
    c = draw(seed)
    (s, problem), options = build(c), {"rtol": 1e-6, "progress": False}
    result = solve(problem, **options)
    rise = 0.05 * result.objective
    found = tv.interval(problem, result, first_moment(s), rise=rise)
    least, most = (serially(partial(optimum, c, held=end)) for end in (found.lower, found.upper))
    level = (result.objective + rise) * (1 - 1e-6)
    assert found.lower < found.estimate < found.upper and min(least, most) >= level
    sharp = tv.sharpen(problem, result, **options)
    assert sharp.regions <= result.regions
    sums = WORLD.allreduce(
        sum(m @ owned(u) / k for m, u, k in zip(s.rows, s.controls, c.units, strict=True))
    )
    assert (s.limits[0] - 1e-8 <= sums).all() and (sums <= s.limits[1] + 1e-8).all()
    values = cases.everywhere(s.u) / c.units[0]
    assert c.bounds[0] - 1e-15 <= values.min() and values.max() <= c.bounds[1] + 1e-15
