"""The package's own factorisation, against SciPy's and the reference values."""

import cases
import dense
import nonlinear_cases
import numpy as np
import pdes
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from reference import NONLINEAR, TOLERANCE, VALUES

import tv_dolfinx as tv
from tv_dolfinx.linalg.frontal import planar
from tv_dolfinx.linalg.frontal.factors import Elimination, Factors
from tv_dolfinx.linalg.ksp_options import KSPSettings
from tv_dolfinx.linalg.linear_solver import LinearSolver


def operator(seed):
    """Grids of several sizes, some with random chords, lone rows and a dense one, shuffled."""
    random = np.random.default_rng(seed)
    parts = []
    for rows, columns in random.integers(1, 40, (random.integers(1, 4), 2)):
        line = [sp.eye(n, k=1) for n in (rows, columns)]
        parts.append(sp.kronsum(*line))
    links = sp.block_diag([*parts, sp.csr_matrix((5, 5))]).tolil()
    size = links.shape[0]
    for i, j in random.integers(size, size=(seed % 3 * 10, 2)):
        links[i, j] = 1
    links[0, :: 1 if seed % 2 else size] = 1
    links = (links + links.T).tocsr()
    links.data = random.uniform(0.1, 1, links.nnz)
    order = random.permutation(size)
    matrix = (sp.diags(np.asarray(links.sum(axis=1)).ravel() + 0.01) - links).tocsr()
    matrix = matrix[order][:, order]
    matrix.sort_indices()
    return matrix


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(12))
def test_solves_agree_with_superlu(seed):
    matrix, symmetric = operator(seed), seed % 4 == 0
    if symmetric:
        matrix = (matrix + matrix.T + 1e3 * sp.eye(matrix.shape[0])).tocsr()
        matrix.sort_indices()
    transposed = None if symmetric else matrix.T.tocsr().data
    factors = Factors(Elimination(matrix), matrix, transposed, threads=1 + seed % 2)
    loads = np.random.default_rng(seed).normal(size=([1, 2, 17, 40, 1][seed % 5], matrix.shape[0]))
    loads[:, : seed % 3 * len(loads.T) // 3] = 0.0
    truth = scipy.sparse.linalg.splu(matrix.tocsc())
    for flag in "NT":
        expected = truth.solve(loads.T, flag).T
        found = factors.solve(loads, flag == "T")
        np.testing.assert_allclose(found, expected, atol=1e-10 * np.abs(expected).max())


@pytest.fixture
def built(monkeypatch):
    """Makes small problems take the factors, and lists those that were built."""
    found = []
    monkeypatch.setattr(planar, "LEAST_ROWS", 0)
    monkeypatch.setattr(planar, "Factors", lambda *a: found.append(Factors(*a)) or found[-1])
    return found


@pytest.mark.parametrize("name", ["castle", "convected"])
def test_reference_values(built, name):
    result = cases.solve(getattr(cases, name)(cases.crossed(16)))
    dense.assert_optimal(result, VALUES["castle 16" if name == "castle" else name][-1])
    assert len(built) == 1


@pytest.mark.parametrize("name", NONLINEAR)
def test_nonlinear_reference_values(built, name):
    n, minima = NONLINEAR[name]
    s = getattr(nonlinear_cases, name)(cases.crossed(n))
    result = cases.solve(nonlinear_cases.problem_of(s))
    assert result.converged and len(built) > result.iterations
    assert min(abs(result.objective / value - 1) for value in minima) <= TOLERANCE


@pytest.mark.parametrize("build", pdes.KINDS)
def test_any_operator_is_solved_or_left_to_mumps(built, build):
    s = build(cases.WORLD)
    assert tv.check_forward(cases.pde_of(s))
    assert len(built) == (build is not pdes.stokes)


def test_a_zero_pivot_is_left_to_mumps(built):
    block = sp.csr_matrix([[1.0, 1.0, 1.0], [1.0, 1.0, 2.0], [1.0, 2.0, 1.0]])
    matrix = sp.block_diag([block] * 4).tocsr()
    solver = LinearSolver(cases.MPI.COMM_SELF, None, KSPSettings("zero_pivot_"), 2)
    solver.factorise(matrix)
    loads = np.arange(24.0).reshape(2, 12)
    np.testing.assert_allclose(solver.solve(loads) @ matrix, loads, atol=1e-13)
    assert built


def test_the_users_ksp_still_solves(built):
    s = cases.poisson(cases.crossed(4, cases.MPI.COMM_SELF))
    pde = cases.pde_of(s)
    matrix = pde.solver.getOperators()[0]
    (x, b), image = matrix.createVecs(), matrix.createVecLeft()
    b.set(1.0)
    pde.solver.solve(b, x)
    matrix.mult(x, image)
    np.testing.assert_allclose(image.array, 1.0)


@pytest.mark.serial
def test_reciprocity_saves_only_the_solves_that_it_proves_needless(built, monkeypatch):
    matrix = sp.diags([-1.0, 3.0, -1.0], [-1, 0, 1], shape=(12, 12)).tocsr()
    solver = LinearSolver(cases.MPI.COMM_SELF, None, KSPSettings("reciprocity_"), 2)
    solved, solve, units = [], Factors.solve, np.eye(12)
    monkeypatch.setattr(Factors, "solve", lambda *a: solved.append(len(a[1])) or solve(*a))
    # The last two sensors are no sources, though one has its largest entry at a source.
    sensors = np.array([-1e9 * units[5], units[2], units[7] + 1e-9 * units[8], units[0]])
    for scale in (1.0, 2.0):
        solver.factorise(scale * matrix)
        solver.solve(3 * units[[2, 5, 7]])
        solved.clear()
        truth = np.linalg.solve(scale * matrix.toarray(), sensors.T).T
        np.testing.assert_allclose(solver.solve(sensors, transposed=True), truth, rtol=1e-13)
        assert solved == [2]
