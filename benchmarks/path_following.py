"""Smoothed TV on P1 controls, after Hafemeyer and Mannel (arXiv:2010.11628). Serial.

It minimises  F(y) + alpha * integral of sqrt(delta + |grad u|^2) + gamma/2 * |u|^2 in H1  by
Newton's method, while gamma and delta go to zero, each problem starting from the last answer.

This is a reimplementation of the idea, not of their code, and made as fast as we could: the Newton
matrix is the primal-dual one of Chan, Golub and Mulet, which allows long steps along the path, and
the reduced system is solved inexactly by CG, with the PDE factorised once.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from petsc4py import PETSc

import tv_dolfinx as tv

from .problems import Experiment
from .rivals import sparse, state_matrices


@dataclass(frozen=True)
class Step:
    """One Newton step: the time so far, J with unsmoothed TV, and the smoothing."""

    time: float
    objective: float
    delta: float


class Cholesky:
    """MUMPS with the ordering that tv_dolfinx uses; a new matrix of the same pattern reuses it."""

    def __init__(self, matrix: sp.csr_matrix) -> None:
        self._matrix = PETSc.Mat().createAIJ(matrix.shape, csr=_csr(matrix), comm=PETSc.COMM_SELF)
        self._ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        self._ksp.setOperators(self._matrix)
        self._ksp.setType("preonly")
        self._ksp.getPC().setType("cholesky")
        self._ksp.getPC().setFactorSolverType("mumps")
        self._ksp.getPC().setFactorSetUpSolverType()
        self._ksp.getPC().getFactorMatrix().setMumpsIcntl(7, 2)
        self._x, self._b = self._matrix.createVecs()

    def update(self, matrix: sp.csr_matrix) -> None:
        self._matrix.zeroEntries()
        self._matrix.setValuesCSR(*_csr(matrix))
        self._matrix.assemble()

    def __call__(self, load: np.ndarray) -> np.ndarray:
        self._b.array[:] = load
        self._ksp.solve(self._b, self._x)
        return self._x.array.copy()


def _csr(matrix: sp.csr_matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    matrix = matrix.tocsr().sorted_indices()
    return matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data


def path_following(e: Experiment, last_delta: float = 1e-6) -> tuple[fem.Function, list[Step]]:
    """The P1 control for an experiment with a symmetric operator, and the history."""
    V, dim = e.y.function_space, e.msh.geometry.dim
    w, v, cell = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(e.u.function_space)
    forms = [w * v * ufl.dx, *(w.dx(i) * cell * ufl.dx for i in range(dim))]
    for form in (*forms, cell * ufl.dx):
        fem.form(form)  # Compilation is not timed.
    started = time.perf_counter()
    free, A, M, g, constant = state_matrices(e)
    volumes = fem.assemble_vector(fem.form(cell * ufl.dx)).array
    mass, *slopes = map(sparse, forms)
    G = sp.vstack([sp.diags(1 / volumes) @ slope for slope in slopes], format="csr")
    h1 = mass + G.T @ sp.diags(np.tile(volumes, dim)) @ G
    B, solve, preconditioner = mass[free], Cholesky(A), Cholesky(abs(G.T) @ abs(G) + mass)

    def objective(u: np.ndarray, y: np.ndarray, delta: float, gamma: float) -> float:
        lengths = np.sqrt(delta + ((G @ u).reshape(dim, -1) ** 2).sum(axis=0))
        return y @ (M @ y / 2 + g) + constant + e.alpha * volumes @ lengths + gamma / 2 * u @ h1 @ u

    u, y, dual = np.zeros(mass.shape[0]), np.zeros(len(free)), np.zeros((dim, len(volumes)))
    history, delta = [], 1e2
    while delta >= last_delta * 0.99:
        gamma = 1e-3 * e.alpha * delta**0.5
        for _ in range(50):
            slope = (G @ u).reshape(dim, -1)
            lengths = np.sqrt(delta + (slope**2).sum(axis=0))
            unit, weights = slope / lengths, e.alpha * volumes
            gradient = B.T @ solve(M @ y + g) + G.T @ (weights * unit).ravel() + gamma * h1 @ u
            outer = dual[:, None] * unit
            tensor = (np.eye(dim)[..., None] - (outer + outer.transpose(1, 0, 2)) / 2) / lengths
            R = (
                G.T @ sp.bmat([[sp.diags(weights * t) for t in row] for row in tensor]) @ G
                + gamma * h1
            )
            # The shift stands in for the misfit's Hessian on the smooth functions.
            preconditioner.update(R + 1e-4 * mass)
            step = _cg(
                lambda d, R=R: R @ d + B.T @ solve(M @ solve(B @ d)), preconditioner, -gradient
            )
            state_step, value, length = solve(B @ step), objective(u, y, delta, gamma), 1.0
            while (
                length > 1e-8
                and objective(u + length * step, y + length * state_step, delta, gamma)
                > value + 1e-4 * length * gradient @ step
            ):
                length /= 2
            change = length * (G @ step).reshape(dim, -1)
            dual = unit + (change - dual * (unit * change).sum(axis=0)) / lengths
            dual /= np.maximum(1, np.linalg.norm(dual, axis=0))
            u, y = u + length * step, y + length * state_step
            history.append(Step(time.perf_counter() - started, objective(u, y, 0.0, 0.0), delta))
            # A problem on the way need only be solved about as well as it is smoothed.
            if -gradient @ step <= max(0.01 * e.alpha * delta**0.5, 1e-9 * value):
                break
        delta /= 10
    control = fem.Function(V)
    control.x.array[:] = u
    exact = y @ (M @ y / 2 + g) + constant + e.alpha * tv.total_variation(control)
    assert abs(exact - history[-1].objective) <= 1e-9 * exact
    return control, history


def _cg(apply: Callable, preconditioner: Callable, load: np.ndarray) -> np.ndarray:
    shape = (len(load), len(load))
    operator, inverse = (
        scipy.sparse.linalg.LinearOperator(shape, f, dtype=float) for f in (apply, preconditioner)
    )
    return scipy.sparse.linalg.cg(operator, load, rtol=0.05, M=inverse, maxiter=60)[0]
