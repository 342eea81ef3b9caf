"""Other ways to solve the same problems, in serial."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix

from .problems import Experiment


def sparse(form: Any) -> sp.csr_matrix:
    matrix = assemble_matrix(fem.form(form))
    matrix.assemble()
    return sp.csr_matrix(matrix.getValuesCSR()[::-1], shape=matrix.getSize())


def state_matrices(
    e: Experiment,
) -> tuple[np.ndarray, sp.csr_matrix, sp.csr_matrix, np.ndarray, float]:
    """The free dofs; on them the operator, and the misfit as ``y'My/2 + g'y + constant``."""
    e.y.x.array[:] = 0.0
    free = np.setdiff1d(np.arange(len(e.y.x.array)), e.bcs[0].dof_indices()[0])
    slope = ufl.derivative(e.misfit, e.y)
    A, M = (sparse(form)[free][:, free] for form in (e.a, ufl.derivative(slope, e.y)))
    g, constant = (
        fem.assemble_vector(fem.form(slope)).array[free],
        fem.assemble_scalar(fem.form(e.misfit)),
    )
    return free, A, M, g, constant


def clarabel_qp(e: Experiment, time_limit: float) -> dict[str, Any]:
    """The whole problem as one sparse QP in the state, the control and the sizes of its jumps."""
    import clarabel

    free, A, M, g, constant = state_matrices(e)
    U = e.u.function_space
    B = sparse(ufl.derivative(e.L, e.u))[free]
    edges = sp.triu(
        -sparse(ufl.jump(ufl.TrialFunction(U)) * ufl.jump(ufl.TestFunction(U)) * ufl.dS), 1
    ).tocoo()
    cells, eye = sp.identity(B.shape[1], format="csr"), sp.identity(edges.nnz)
    D = cells[edges.row] - cells[edges.col]
    constraints = sp.bmat([[A, -B, None], [None, D, -eye], [None, -D, -eye]], format="csc")
    rest = B.shape[1] + edges.nnz
    P = sp.triu(sp.block_diag([M, sp.csc_matrix((rest, rest))]), format="csc")
    cost = np.concatenate([g, np.zeros(B.shape[1]), e.alpha * edges.data])
    cones = [clarabel.ZeroConeT(len(free)), clarabel.NonnegativeConeT(2 * edges.nnz)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, time_limit
    # Its objective lacks the constant and is about six times J, so this is our tolerance on J.
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-9
    started = time.perf_counter()
    solver = clarabel.DefaultSolver(
        P, cost, constraints, np.zeros(constraints.shape[0]), cones, settings
    )
    solution = solver.solve()
    return {
        "seconds": time.perf_counter() - started,
        "objective": solution.obj_val + constant,
        "iterations": solution.iterations,
        "status": str(solution.status),
        "converged": solution.status == clarabel.SolverStatus.Solved,
    }
