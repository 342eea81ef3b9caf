"""Serial finite element matrices as arrays, to hand to `conic`."""

import warnings

import conic
import numpy as np
import scipy.optimize
import ufl
from cases import compat, fem, function, solve

import tv_dolfinx as tv


def matrix(form, **options):
    assembled = fem.petsc.assemble_matrix(fem.form(form, **options))
    assembled.assemble()
    return assembled.convert("dense").getDenseArray().copy()


def vector(form, **options):
    return fem.assemble_vector(fem.form(form, **options)).array.copy()


def jump_matrix(U, weight=1.0, boundary=False):
    """D with ``TV(u) = |D u|_1``, from DOLFINx's own facet integrals."""
    p, q = ufl.TrialFunction(U), ufl.TestFunction(U)
    weights = -np.triu(matrix(ufl.avg(weight) * ufl.jump(p) * ufl.jump(q) * ufl.dS), 1)
    tails, heads = np.nonzero(weights)
    eye = np.eye(len(weights))
    D = weights[tails, heads, None] * (eye[tails] - eye[heads])
    if boundary:
        exposed = vector(weight * q * ufl.ds)
        D = np.vstack([D, np.diag(exposed)[exposed > 0]])
    return D


def penalty_matrix(U, alpha, weight=1.0, boundary=False, sparsity=0.0):
    """D with ``alpha * TV(u) + sparsity * L1(u) = |D u|_1``."""
    D = alpha * jump_matrix(U, weight, boundary)
    if sparsity:
        D = np.vstack([D, sparsity * np.diag(vector(ufl.TestFunction(U) * ufl.dx))])
    return D


def boundary_data(V, bcs):
    values = np.full(len(function(V).x.array), np.nan)
    compat.set_bcs(values, bcs)
    return ~np.isnan(values), np.nan_to_num(values)


def solution_map(A, B, b, V, bcs):
    """K and y0 of ``A y = B u + b`` with boundary conditions."""
    fixed, values = boundary_data(V, bcs)
    inverse = np.linalg.inv(np.where(fixed[:, None], np.eye(len(A)), A))
    return inverse @ (B * ~fixed[:, None]), inverse @ np.where(fixed, values, b)


def pde_map(s):
    """K and y0 for the pieces of a problem, whose control is zero."""
    B = matrix(ufl.derivative(s.L, s.u))
    return solution_map(matrix(s.a), B, vector(s.L), s.V, s.bcs)


def form_misfit(misfit, y):
    """H, g and F(0) of a quadratic functional, whose ``y`` is zero."""
    gradient = ufl.derivative(misfit, y)
    value = fem.assemble_scalar(fem.form(misfit))
    return matrix(ufl.derivative(gradient, y)), vector(gradient), value


def optimum(terms, D, bounds=(None, None)):
    """min J, for terms ``((K, y0), (H, g, F0))`` and a jump matrix that includes alpha."""
    Q = sum(K.T @ H @ K for (K, _), (H, _, _) in terms)
    c = sum(K.T @ (H @ y0 + g) for (K, y0), (H, g, _) in terms)
    offset = sum(y0 @ H @ y0 / 2 + g @ y0 + F0 for (_, y0), (H, g, F0) in terms)
    return conic.minimise(Q, c, D, *bounds)[0] + offset


def optimum_of(s):
    return optimum([(pde_map(s), form_misfit(s.misfit, s.y))], s.alpha * jump_matrix(s.U))


def assert_optimal(result, optimum):
    assert result.converged
    assert abs(result.objective - optimum) <= 3e-8 * optimum
    assert_valid_gap(result, optimum)


def assert_solves(problem, optimum, **options):
    """The default run finds the optimum, and those that are cut short have a valid gap."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.ConvergenceWarning)
        for max_it in (0, 2):
            assert_valid_gap(solve(problem, max_it=max_it, **options), optimum)
    result = solve(problem, **options)
    assert_optimal(result, optimum)
    return result


def assert_valid_gap(result, optimum):
    assert np.isfinite(result.gap)
    for row in (*result.history, result):
        assert row.objective - optimum <= row.gap + 1e-9 * optimum


def mean_matrix(U, W):
    """P, whose row for a point of W has the mean by volume of the cells of U that touch it.

    The cells must be convex and straight. A point touches one if it is a mean of its corners.
    """
    corners = np.empty_like(U.mesh.geometry.x[compat.cell_nodes(U.mesh)])
    corners[compat.cell_dofs(U)[:, 0]] = U.mesh.geometry.x[compat.cell_nodes(U.mesh)]
    points = W.tabulate_dof_coordinates()
    touches = np.zeros((len(points), len(corners)))
    for cell, own in enumerate(corners):
        near = ((own.min(axis=0) - 1e-9 <= points) & (points <= own.max(axis=0) + 1e-9)).all(axis=1)
        frame = np.vstack([own.T, np.ones(len(own))])
        for row in np.flatnonzero(near):
            weights = scipy.optimize.nnls(frame, np.append(points[row], 1.0))[0]
            touches[row, cell] = np.allclose(frame @ weights, [*points[row], 1], 0, 1e-9)
    weights = touches * vector(ufl.TestFunction(U) * ufl.dx)
    sums = weights.sum(axis=1, keepdims=True)
    return np.kron(weights / np.where(sums > 0, sums, 1.0), np.eye(W.dofmap.bs))
