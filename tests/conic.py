"""Whole problems for Clarabel, in dense algebra that shares no code with the package."""

import clarabel
import numpy as np
import scipy.linalg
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


def programme(Q, c, D, lower=None, upper=None, A=None, least=None, most=None):
    """As `minimise`, with ``least <= A u <= most`` too. It also gives the multipliers of those."""
    n, m = len(c), len(D)
    A, least, most = (np.empty((0, n)), [], []) if A is None else (np.array(A), least, most)
    rows = np.hstack([np.vstack([A, np.eye(n)]), np.zeros((len(A) + n, m))])
    least = np.append(least, np.full(n, -np.inf if lower is None else lower, dtype=float))
    most = np.append(most, np.full(n, np.inf if upper is None else upper, dtype=float))
    norms = np.abs(rows).max(axis=1)
    rows, least, most = rows / norms[:, None], least / norms, most / norms
    equal = least == most
    above, below = np.isfinite(most) & ~equal, np.isfinite(least) & ~equal
    sizes = np.abs(D).max(axis=1)
    jumps = [np.hstack([sign * D / sizes[:, None], -np.eye(m)]) for sign in (1, -1)]
    matrix = sp.csc_matrix(np.vstack([rows[equal], rows[above], -rows[below], *jumps]))
    right = np.concatenate([most[equal], most[above], -least[below], np.zeros(2 * m)])
    count = int(equal.sum())
    cones = [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(len(right) - count)]
    settings, scale = clarabel.DefaultSettings(), 1 / max(np.abs(c).max(), sizes.max())
    settings.verbose, settings.max_threads = False, 1
    P = sp.triu(sp.block_diag([sp.csc_matrix(scale * Q), sp.csc_matrix((m, m))]), format="csc")
    for tolerance in (1e-13, 1e-12, 1e-11, 1e-10):
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        arguments = P, scale * np.append(c, sizes), matrix, right, cones, settings
        solution = clarabel.DefaultSolver(*arguments).solve()
        if solution.status == clarabel.SolverStatus.Solved:
            break
    assert solution.status == clarabel.SolverStatus.Solved
    u, multipliers = np.array(solution.x[:n]), np.zeros(len(rows))
    duals = np.split(solution.z, np.cumsum([count, above.sum(), below.sum()]))
    for where, sign, dual in zip((equal, above, below), (1, 1, -1), duals, strict=False):
        multipliers[where] += sign * dual
    return u @ Q @ u / 2 + c @ u + np.abs(D @ u).sum(), u, (multipliers / norms / scale)[: len(A)]


def huber(R, r, delta, D):
    """The minimum of Huber's loss of ``R u + r`` plus ``|D u|_1``.

    That loss is the least of ``(x - e)**2 / 2 + delta * abs(e)`` over an outlier e.
    """
    count, n = R.shape
    equations = np.hstack([R, -np.eye(count), -np.eye(count)])  # For u, e and x - e.
    costs = np.pad(scipy.linalg.block_diag(D, delta * np.eye(count)), ((0, 0), (0, count)))
    Q = np.diag(np.repeat([0.0, 1.0], [n + count, count]))
    return programme(Q, np.zeros(len(Q)), costs, A=equations, least=-r, most=-r)[0]
