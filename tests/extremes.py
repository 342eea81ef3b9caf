"""Random problems with every feature, extreme units and contrasts, and their true J.

The truth is dense algebra in extended precision. `python tests/extremes.py FIRST LAST` checks a
range of seeds.
"""

import collections
import functools
import sys
import warnings
from types import SimpleNamespace

import cases
import conic
import dense
import numpy as np
import scipy.spatial
import ufl
from cases import WORLD, compat, constant, function, mesh
from petsc4py import PETSc

import tv_dolfinx as tv

LONG, STEPS, DT = np.longdouble, 2, 0.2
PACKAGES = ["mumps", "superlu_dist", *["superlu", "umfpack", "klu"] * (WORLD.size == 1)]
SOLVERS = [
    *({"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": name}
      for name in PACKAGES if PETSc.Sys.hasExternalPackage(name)),
    {"ksp_type": "preonly", "pc_type": "lu"},
    *({"ksp_type": ksp, "pc_type": pc} for ksp, pc in [
        ("gmres", "sor"), ("gmres", "bjacobi"), ("gmres", "gamg"), ("fgmres", "asm"),
        ("bcgs", "jacobi"), ("tfqmr", "bjacobi"), ("gcr", "jacobi"), ("lgmres", "sor"),
        ("cg", "jacobi"), ("cg", "gamg"), ("minres", "jacobi"), ("cr", "sor"),
    ]),
]  # fmt: skip


def draw(seed):
    """The choices that make a problem, equal on all ranks."""
    random = np.random.default_rng([seed, 9])

    def pick(*choices):
        return choices[random.integers(len(choices))]

    c = SimpleNamespace(seed=seed, bodies=pick(1, 2), kind=pick(*["pde"] * 4, "time", "identity"))
    c.misfit = pick("square", "square", "sensors")
    if c.kind == "identity":
        c.misfit = pick("square", "linear", "poisson")
    c.part = pick("", "", "cells", "facets") * (compat.HAS_ENTITY_MAPS and c.kind != "identity")
    c.neumann, c.twice, c.own = ((c.kind == "pde" and random.random() < 0.2) for _ in range(3))
    c.boundary, c.reused = random.random(2) < 0.3
    c.length, c.u, c.k, c.gain, c.cost = 10 ** (random.uniform(-9, 9, 5) * (random.random(5) < 0.6))
    c.bounds = pick(*[(None, None)] * 4, (0.5, None), (None, -0.3), (0.2, 3.0), (-1.0, 2.0))
    c.bounds = {"linear": (0.0, 1.0), "poisson": (0.05, None)}.get(c.misfit, c.bounds)
    c.method = pick("regions", "regions", "dinkelbach", "one-cut")
    c.method = c.method if c.bounds == (None, None) else "regions"
    c.options = pick(None, pick(*SOLVERS))
    symmetric = (c.options or {}).get("ksp_type") in ("cg", "minres", "cr")
    c.wind = random.normal(0, 2, 2) * (not symmetric and random.random() < 0.5)
    # Each field may be far larger or smaller on the last body, or on a part of each body.
    c.contrasts = {
        name: (pick("between", "within"), 10 ** random.uniform(-12, 12), random.normal(size=2))
        for name in ("k", "gain", "trust", "data", "weight")
        if random.random() < 0.2
    }
    c.alpha = 10 ** pick(random.uniform(-4, -1), random.uniform(-4, -1), random.uniform(-1, 9))
    c.phase, c.source = random.normal(size=2)
    c.sensors = random.uniform(-1, 1, (6, 2)) + [[3.0 * (k % c.bodies), 0] for k in range(6)]
    c.sensors[0, 0] = -1.0  # On the Dirichlet edge.
    c.sparsity = pick(0.0, 0.0, 10 ** random.uniform(-3, 0))
    c.varying = pick("", "", "", "sloped", "known", "partly") * (c.method == "regions")
    return c


def bounds(c, x):
    """The bounds at some places, within the numbers that keep the misfit finite and positive."""
    lower, upper = (
        np.full(x.shape[1], default if bound is None else bound)
        for bound, default in zip(c.bounds, (-np.inf, np.inf), strict=True)
    )
    level = np.clip(0.6 + 0.3 * np.sin(2 * x[0] + x[1]), lower, upper)
    if c.varying == "sloped":
        lower, upper = np.maximum(lower, level - 0.4), np.minimum(upper, level + 0.3)
    if c.varying == "known":
        lower, upper = (np.where(x[1] > 0.5, level, bound) for bound in (lower, upper))
    if c.varying == "partly":
        upper = np.where(x[1] < 0, np.clip(0.25, lower, upper), upper)
    return c.u * lower, c.u * upper


def factor(c, name, x):
    where, size, normal = c.contrasts.get(name, ("between", 1.0, None))
    second = x[0] > 1.5
    if where == "between":
        return np.where(second, size, 1.0)
    return np.where((x[0] - 3 * second) * normal[0] + x[1] * normal[1] > 0.3, size, 1.0)


def pieces(c, comm):
    cells, points = cases.grid(3, jitter=0.5)
    if c.bodies == 2:
        cells, points = (
            np.vstack([cells, cells + 16]),
            np.vstack([points, points + np.array([3, 0])]),
        )
    msh = cases.from_arrays(comm, "triangle", cells, points * c.length)
    s = SimpleNamespace(msh=msh, V=cases.space(msh, "Lagrange", 1), options={}, measure=ufl.dx)
    s.U = s.cells = tv.control_space(msh)
    s.triangles, area, depth = points[cells], c.length**2, 1.0

    def local(x):
        return x[0] / c.length - 3 * (x[0] / c.length > 1.5)

    def field(name, unit, shape=lambda x: 1.0, U=s.cells):
        return function(U, lambda x: unit * shape(x / c.length) * factor(c, name, x / c.length))

    if c.part:
        dim = 2 if c.part == "cells" else 1
        locate = mesh.locate_entities if dim == 2 else mesh.locate_entities_boundary
        entities = locate(msh, dim, lambda x: local(x) > -0.6)
        submesh, entity_maps = cases.submesh(msh, dim, entities)
        tags = mesh.meshtags(msh, dim, entities, np.ones(len(entities), dtype=np.int32))
        s.measure = ufl.Measure("dx" if dim == 2 else "ds", domain=msh, subdomain_data=tags)(1)
        s.U, s.options = tv.control_space(submesh), {"entity_maps": entity_maps}
        depth = c.length if dim == 1 else 1.0
    s.u, s.weight = function(s.U), field("weight", 1.0, U=s.U)
    s.unit = c.u if c.kind == "identity" else c.gain * c.u / c.k
    s.alpha = c.alpha * c.cost / (c.u * c.length / depth)
    s.bounds = tuple(None if bound is None else bound * c.u for bound in c.bounds)
    if c.varying:
        s.bounds = [function(s.U, lambda x, k=k: bounds(c, x / c.length)[k]) for k in range(2)]
    s.sparsity = c.sparsity * c.cost / (c.u * area / depth)
    w, v = ufl.TrialFunction(s.V), ufl.TestFunction(s.V)
    k, wind = field("k", c.k), constant(msh, c.wind * c.length)
    flux = constant(msh, area) * ufl.dot(ufl.grad(w), ufl.grad(v))
    s.a, s.m = k * (flux + ufl.dot(wind, ufl.grad(w)) * v) * ufl.dx, k * w * v * ufl.dx
    s.mass, s.source = w * v * ufl.dx, constant(msh, c.source * c.gain * c.u) * v * ufl.dx
    s.bcs = [] if c.neumann else [cases.dirichlet(s.V, where=lambda x: local(x) < -0.99)]
    s.nulls = [
        function(s.V, lambda x, b=body: 1.0 * ((x[0] > 1.5 * c.length) == b))
        for body in range(c.bodies)
    ]
    s.trust, s.runs = field("trust", c.cost / (s.unit**2 * area)), []
    for number in range(1 + c.twice):

        def wave(x, shift=c.phase + number):
            wavy = np.sin(3 * x[0] + 9 * shift) * x[1]
            return wavy if c.misfit in ("square", "sensors") else 0.5 + 0.45 * wavy

        gain = field("gain", c.gain * depth, lambda x, n=number: 1 + n * x[1])
        run = SimpleNamespace(data=field("data", s.unit, wave), coupling=gain * s.u * v * s.measure)
        run.y = s.u if c.kind == "identity" else function(s.V)
        run.values = s.unit * wave(c.sensors.T) * factor(c, "data", c.sensors.T)
        run.weights = c.cost / s.unit**2 * factor(c, "trust", c.sensors.T)
        s.runs.append(run)
    return s


def density(c, y, data, unit, log):
    if c.misfit == "linear":
        return y / unit * (data - unit) ** 2 + (1 - y / unit) * data**2
    if c.misfit == "poisson":
        return unit * (y - data + data * log(data / y))
    return (y - data) ** 2


def build(c, s):
    forwards, terms = [], []
    for run in s.runs:
        L, common = run.coupling + s.source, {"state": run.y, "bcs": s.bcs}
        keywords = {"control": s.u, "petsc_options": c.options, **common, **s.options}
        if c.kind == "identity":
            forwards.append(tv.Identity(s.u))
        elif c.kind == "time":
            forwards.append(tv.TransientPDE(s.m, s.a, L, dt=DT, steps=STEPS, **keywords))
        elif forwards:
            forwards.append(forwards[0].experiment(L, **common))
        else:
            nullspace = s.nulls if c.neumann else None
            forwards.append(tv.LinearPDE(s.a, L, nullspace=nullspace, **keywords))
        if c.misfit == "sensors":
            run.term = tv.PointMisfit(run.y, c.sensors * c.length, run.values, weights=run.weights)
        else:
            integrand = density(c, run.y, run.data, constant(s.msh, s.unit), ufl.ln)
            run.term = s.trust * integrand * ufl.dx
        terms.append(run.term)
    if c.own:
        forwards = [
            SimpleNamespace(control=s.u, state=f.state, apply=f.apply, adjoint=f.adjoint)
            for f in forwards
        ]
    options = {"bounds": s.bounds, "weight": s.weight, "boundary": bool(c.boundary)}
    return tv.TVProblem(forwards, terms, alpha=s.alpha, sparsity=s.sparsity, **options)


def solve_long(A, B):
    """Gaussian elimination with scaled pivots, in extended precision."""
    table = np.hstack([A, B]).astype(LONG) / np.abs(A).max(axis=1, keepdims=True)
    for k in range(len(A)):
        pivot = k + np.abs(table[k:, k]).argmax()
        table[[k, pivot]] = table[[pivot, k]]
        row = table[k] / table[k, k]
        table -= np.outer(table[:, k], row)
        table[k] = row
    return table[:, len(A) :]


def states(c, s, run):
    """K with y0 as a last column."""
    size = len(s.u.x.array)
    if c.kind == "identity":
        return np.eye(size, size + 1, dtype=LONG)
    B = dense.matrix(ufl.derivative(run.coupling, s.u), **s.options)
    B, fixed = np.column_stack([B, dense.vector(s.source)]), dense.boundary_data(s.V, s.bcs)[0]
    A, K = dense.matrix(s.a).astype(LONG), np.zeros(B.shape, dtype=LONG)
    if c.neumann:
        means = dense.matrix(s.mass) @ np.array([null.x.array for null in s.nulls]).T
        B[:, -1] = 0.0  # The multiplier takes all of a constant source.
        whole = np.block([[A, means], [means.T, np.zeros((c.bodies, c.bodies))]])
        return solve_long(whole, np.pad(B, ((0, c.bodies), (0, 0))))[: len(A)]
    M, free = dense.matrix(s.m) / LONG(DT) * (c.kind == "time"), np.ix_(~fixed, ~fixed)
    for _ in range(STEPS if c.kind == "time" else 1):
        K[~fixed] = solve_long((A + M)[free], (B + M @ K)[~fixed])
    return K


def residuals(c, s, run):
    """R with ``misfit = |R @ [u, 1]|**2``, by rules that are exact for these forms."""
    K = states(c, s, run)
    centres = s.cells.tabulate_dof_coordinates()[:, :2] / c.length
    corners = s.triangles[scipy.spatial.KDTree(s.triangles.mean(axis=1)).query(centres)[1]]
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2 * c.length**2
    run.weighted = areas * s.trust.x.array
    if c.kind == "identity":
        rows, data, weights = K, run.data.x.array, run.weighted
    else:
        nodes = scipy.spatial.KDTree(s.V.tabulate_dof_coordinates()[:, :2] / c.length)
        values = K[nodes.query(corners)[1]]
        rows = ((values + np.roll(values, 1, axis=1)) / 2).reshape(-1, K.shape[1])
        data, weights = np.repeat(run.data.x.array, 3), np.repeat(run.weighted / 3, 3)
    if c.misfit == "sensors":
        frames = np.concatenate([corners.transpose(0, 2, 1), np.ones((len(corners), 1, 3))], 1)
        shares = np.linalg.inv(frames) @ np.column_stack([c.sensors, np.ones(6)]).T
        found = shares.min(axis=1).argmax(axis=0)
        shares = shares[found, :, np.arange(6)]
        rows = np.einsum("sk,skc->sc", shares * (shares > 1e-13), values[found])
        data, weights = run.values, run.weights / 2
    return np.sqrt(weights)[:, None] * (rows - np.outer(data, np.eye(K.shape[1])[-1]))


class Truth:
    """J in extended precision, and good admissible controls, found body by body."""

    def __init__(self, c, comm):
        self.c, self.s = c, pieces(c, comm)
        s = self.s
        self.R = np.vstack([residuals(c, s, run) for run in s.runs])
        self.D = dense.penalty_matrix(s.U, s.alpha, s.weight, c.boundary, s.sparsity)
        self.places = s.U.tabulate_dof_coordinates() / c.length
        self.bounds = np.array(
            [bound.x.array for bound in s.bounds] if c.varying else bounds(c, self.places.T)
        )

    def objective(self, u):
        (run, *_), u = self.s.runs, u.astype(LONG)
        misfit = ((self.R @ np.append(u, 1)) ** 2).sum()
        if self.c.misfit in ("linear", "poisson"):
            data = run.data.x.array.astype(LONG)
            misfit = run.weighted @ density(self.c, u, data, self.s.unit, np.log)
        return float(misfit + np.abs(self.D @ u).sum())

    def best(self, *known):
        """The least J that mixing the bodies' candidates gives."""
        best = min(known, key=self.objective)
        for body in range(self.c.bodies):
            cells = (self.places[:, 0] > 1.5) == body
            for values in [*self._candidates(cells), *(u[cells] for u in known)]:
                trial = best.copy()
                trial[cells] = np.clip(values, *self.bounds[:, cells])
                best = min(best, trial, key=self.objective)
        return self.objective(best)

    def _candidates(self, cells):
        (run, *_), R, r = self.s.runs, self.R[:, :-1][:, cells], self.R[:, -1]
        D, image, ones = self.D[:, cells], R.sum(axis=1), np.ones(cells.sum())
        D, level = D[D.any(axis=1)], float(-(image @ r) / ((image @ image) or 1.0))
        if np.abs(image).max() < 1e-11 * np.abs(R).max():  # Only the assembly's rounding sees it.
            level = 0.0
        yield level * ones
        Q, c, logs = 2 * R.T @ R, 2 * R.T @ r, None
        weights, data, unit = run.weighted, run.data.x.array, self.s.unit
        if self.c.misfit == "linear":
            Q, c = 0 * Q, (weights * (unit - 2 * data))[cells]
        if self.c.misfit == "poisson":
            Q, c, logs = 0 * Q, unit * weights[cells], (unit * weights * data)[cells]
        for size in {self.c.u, abs(level) or self.c.u}:
            limits = self.bounds[:, cells] / size
            scaled = (size**2 * Q).astype(float), (size * c).astype(float), size * D
            yield size * np.nan_to_num(conic.attempt(*scaled, *limits, logs=logs)[1])


def disturb(c, s, solver):
    """Give the solver a past: data that is far larger."""
    scale = 10.0 ** (c.seed % 13) if c.misfit == "square" else 1.0
    saved = [run.data.x.array.copy() for run in s.runs]
    for run in s.runs:
        run.data.x.array[:] *= scale
    solver.problem.alpha *= 3 * scale
    solver.solve()
    for run, values in zip(s.runs, saved, strict=True):
        run.data.x.array[:] = values
    solver.problem.alpha = s.alpha


@functools.cache
def check(seed):
    """Assert that no run claims too much, and say how the whole run ended."""
    c = draw(seed)
    s = pieces(c, WORLD)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.ConvergenceWarning)
        try:
            problem = build(c, s)
            solver = tv.FCGCG(problem, method=c.method, max_it=150, progress=False)
            if c.reused:
                disturb(c, s, solver)
            results = [cases.solve(problem, method=c.method, max_it=seed % 3), solver.solve()]
        except (tv.SolverError, tv.InputError) as error:
            # An iterative solver, or the tests of a user's map, may give up on a contrast.
            refusable = c.contrasts and (c.own or c.options or "k" in c.contrasts)
            # PETSc's ILU has an absolute threshold, whatever the units.
            refusable = refusable or "PCSETUP_FAILED" in str(error)
            # A source that the null space removes leaves its rounding in the test of affinity.
            refusable = refusable or (c.own and c.neumann and "not affine" in str(error))
            assert refusable and not isinstance(error, tv.MisfitError), error
            return "refused"
    places = s.U.tabulate_dof_coordinates()[: len(cases.owned(s.u))] / c.length
    tree = scipy.spatial.KDTree(np.vstack(WORLD.allgather(places)))
    controls = [cases.everywhere(result.control) for result in results]

    def judge(comm):
        truth = Truth(c, comm)
        known = [values[tree.query(truth.places)[1]] for values in controls]
        # Poisson's density is a difference of terms of the data's size, and is assembled as such.
        run = truth.s.runs[0]
        noise = 1e-15 * s.unit * (run.weighted @ run.data.x.array) if c.misfit == "poisson" else 0
        return truth.best(*known) + noise, truth.objective(known[-1])

    best, reached = cases.serially(judge)
    for result in results:
        for row in (*result.history, result):
            assert row.objective - row.gap <= best * (1 + 1e-10) + 1e-15 * row.objective, result
    barely_seen = np.abs(controls[-1]).max() > 1e6 * c.u
    assert result.converged or c.contrasts or barely_seen, result
    assert result.reason != "tolerance" or reached <= best * (1 + 2e-8), result
    return result.reason


def assert_few_give_up(endings):
    """A refusal or an unconverged run claims nothing, so a package that always gave up would pass.

    About 1% of the seeds are refused, and 3% do not converge.
    """
    count, refused = endings.total(), endings["refused"]
    unconverged = count - refused - endings["tolerance"] - endings["zero objective"]
    assert refused <= 1 + 0.03 * count, endings
    assert unconverged <= 2 + 0.05 * count, endings


if __name__ == "__main__":
    endings = collections.Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            endings[check(seed)] += 1
        except Exception as failure:
            endings["FAILED"] += 1
            print(seed, repr(failure)[:400], flush=True)
    print(dict(endings))
    assert_few_give_up(endings)
    sys.exit(endings["FAILED"] > 0)
