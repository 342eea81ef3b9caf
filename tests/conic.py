"""Whole problems for Clarabel, in dense algebra that shares no code with the package."""

import clarabel
import numpy as np
import scipy.sparse as sp


def minimise(*problem, **options):
    """As `attempt`, for a problem that Clarabel must solve."""
    value, u, solved = attempt(*problem, **options)
    assert solved
    return value, u


def attempt(Q, c, D, lower=None, upper=None, roots=None, logs=None):
    """The minimum of ``u'Qu/2 + c'u + |D u|_1`` within bounds, a minimiser, and if it is one.

    A bound is None, a number, or one for each entry.

    ``roots = (weights, R, r, delta)`` adds ``weights @ sqrt(delta**2 + (R u + r)**2)``, or
    ``logs`` adds ``-logs @ log(u)``.
    """
    weights, R, r, delta = roots or (np.empty(0), np.empty((0, len(c))), np.empty(0), 0.0)
    weights = weights if logs is None else logs
    n, m, k = len(c), len(D), len(weights)
    lower = np.full(n, -np.inf if lower is None else lower, dtype=float)
    upper = np.full(n, np.inf if upper is None else upper, dtype=float)
    sizes = np.abs(D).max(axis=1, initial=0.0)
    unit, pad = D / sizes[:, None], np.zeros((m, k))
    rows, right = [np.hstack([s * unit, -np.eye(m), pad]) for s in (1, -1)], [np.zeros(2 * m)]
    for sign, bound in ((-1, lower), (1, upper)):
        kept = np.isfinite(bound) & (lower < upper)
        rows.append(sign * np.eye(n, n + m + k)[kept])
        right.append(sign * bound[kept])
    cones = [clarabel.NonnegativeConeT(sum(map(len, right)))]
    if (fixed := lower == upper).any():
        rows.append(np.eye(n, n + m + k)[fixed])
        right.append(lower[fixed])
        cones.append(clarabel.ZeroConeT(int(fixed.sum())))
    for i in range(k):
        block = np.zeros((3, n + m + k))
        rows.append(block)
        if logs is None:
            block[0, n + m + i], block[2, :n] = -1, -R[i]
            right.append([0, delta, r[i]])
            cones.append(clarabel.SecondOrderConeT(3))
        else:
            block[0, n + m + i], block[2, i] = 1, -1
            right.append([0, 1, 0])
            cones.append(clarabel.ExponentialConeT())
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    scale = 1 / max(np.abs(c).max(), weights.max(initial=0.0), sizes.max(initial=0.0))
    P = sp.triu(sp.block_diag([scale * Q, sp.csc_matrix((m + k, m + k))]), format="csc")
    cost = scale * np.concatenate([c, sizes, weights])
    A, b = sp.csc_matrix(np.vstack(rows)), np.concatenate(right)
    for tolerance in (1e-13, 1e-12, 1e-11, 1e-10):  # The tightest that it can reach.
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        solution = clarabel.DefaultSolver(P, cost, A, b, cones, settings).solve()
        solved = solution.status == clarabel.SolverStatus.Solved  # Not AlmostSolved.
        if solved:
            break
    # The value of a feasible point is never below the minimum, whatever the solver's tolerance.
    u = np.clip(solution.x[:n], lower, upper)
    value = u @ Q @ u / 2 + c @ u + np.abs(D @ u).sum()
    rest = np.sqrt(delta**2 + (R @ u + r) ** 2) if logs is None else -np.log(u)
    return value + weights @ rest, u, solved
