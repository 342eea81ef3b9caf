"""Every step with constraints, stiff terms, several controls in any units, and little memory.

A problem is drawn from a seed. The package gets it in random units, and Clarabel in units of one.
"""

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
    return c


def parts(c, comm):
    """Forms, and matrices with a column for each of this rank's cells or nodes."""
    s, random = cases.poisson(cases.crossed(3, comm, c.ghosts)), np.random.default_rng([c.seed, 1])
    s.controls, s.scales = [s.u, function(s.U)][: c.count], constant(s.msh, [1.0, 1.0])
    x, last = ufl.SpatialCoordinate(s.msh), s.controls[-1]
    s.L = 10 * (s.u * s.scales[0] + (1.5 + x[0]) * last * s.scales[1]) * s.v * ufl.dx
    cells = s.U.tabulate_dof_coordinates()[: len(owned(s.u)), :2]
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


def optimum(c, comm):
    """The residuals are unknowns too, so that a stiff one needs no large numbers."""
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
    size, count = matrix.shape[1], len(values)
    costs = np.pad(COST * volumes * (c.kind == "pde with cost"), (0, size - len(volumes)))
    D = scipy.linalg.block_diag(*[dense.penalty_matrix(s.U, c.alpha, **c.penalty)] * c.count)
    A = np.block([[matrix, -np.diag(std)], [np.hstack(s.rows), np.zeros((c.rows, count))]])
    lower, upper = (
        np.append(np.full(size, b), np.full(count, e))
        for b, e in zip(c.bounds, (-np.inf, np.inf), strict=True)
    )
    least, most = (np.append(values, side) for side in s.limits)
    Q, D = np.diag(np.append(costs, np.ones(count))), np.pad(D, ((0, 0), (0, count)))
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
    return tv.TVProblem(
        *arguments,
        alpha=each(c.alpha / c.units),
        bounds=each([tuple(unit * np.array(c.bounds)) for unit in c.units]),
        sparsity=each(c.penalty["sparsity"] / c.units),
        boundary=c.penalty["boundary"],
        constraints=[tv.Constraint(of_controls(s.rows), lower=lower, upper=upper)]
        if c.rows
        else [],
    )


@pytest.mark.cases_on_ranks(6)
@pytest.mark.parametrize("seed", range(36))
def test_a_random_combination_has_the_conic_optimum(seed):
    c = draw(seed)
    best, rtol = (
        serially(lambda comm: optimum(c, comm)),
        1e-6 if c.memory or c.kind == "objective" else 1e-8,
    )
    result = solve(build(c), memory=c.memory, rtol=rtol)
    assert result.converged and result.objective == pytest.approx(best, rel=3 * rtol)
    for row in result.history:
        assert row.objective - best <= row.stationarity + 1e-8 * best
