"""What `stationarity` claims, against dense Newton solves and a conic solver."""

import warnings
from types import SimpleNamespace

import cases
import conic
import dense
import numpy as np
import pytest
import scipy.spatial
import ufl
from cases import WORLD, compat, constant, everywhere, function, serially, solve

import tv_dolfinx as tv
from tv_dolfinx.interface.facade import inside
from tv_dolfinx.optimality.pieces import Pieces
from tv_dolfinx.solvers.curvature.tangent_basis import tangent_basis
from tv_dolfinx.solvers.workspace import Workspace

KINDS = ["coefficient", "with load", "semilinear", "robin", "neumann", "p-laplace"]


def residual(s, y, f, wind):
    u, v, dx = s.u, s.v, ufl.dx(domain=s.msh)
    k, flux = ufl.exp(u), ufl.dot(ufl.grad(y), ufl.grad(v))
    if s.kind == "robin":
        return (flux - f) * dx + k * y * v * ufl.ds(domain=s.msh)
    return {
        "coefficient": k * flux + ufl.dot(wind, ufl.grad(y)) * v - f,
        "with load": k * flux - ufl.sin(u) * f,
        "semilinear": flux + (k * y**3 - 3 * u - u**2) * v - f,
        "neumann": k * flux - f,
        "p-laplace": (k + ufl.grad(y) ** 2) * flux - f,
    }[s.kind] * dx


def pieces(seed, comm):
    """Three experiments, of which the last is a combination of the others if they are linear."""
    random = np.random.default_rng([seed, 11])
    s = cases.poisson(cases.irregular(4, comm))
    s.kind, s.keywords = KINDS[seed % len(KINDS)], {}
    if s.kind == "robin" and not compat.HAS_ENTITY_MAPS:
        s.kind = "coefficient"
    if s.kind == "robin":
        facets = cases.boundary_facets(s.msh)
        part, s.keywords["entity_maps"] = cases.submesh(s.msh, 1, facets)
        s.U = tv.control_space(part)
        s.u = function(s.U)
    s.alpha, s.sensors = 10 ** random.uniform(-4.5, -3), random.random() < 0.5
    s.options = {
        "bounds": [(None, None), (-0.5, 0.7), (0.1, None)][random.integers(3)],
        "boundary": bool(random.random() < 0.3) and s.kind != "robin",
        "weight": 1.5 + ufl.SpatialCoordinate(s.U.mesh)[0] if random.random() < 0.3 else None,
    }
    s.nulls = (
        [function(s.V, lambda x: 1 + 0 * x[0])] if s.kind in ("neumann", "p-laplace") else None
    )
    s.points, wind = random.uniform(-1, 1, (4, 2)), constant(s.msh, random.normal(size=2))
    s.runs, shapes = [], random.normal(size=(2, 3))
    for first, second, third in [*shapes, shapes[0] - 2 * shapes[1]][: random.choice([1, 3])]:
        y, load = function(s.V), function(s.V, lambda x, a=first, b=second: a + b * x[0])
        F, dx = residual(s, y, load * s.v, wind), ufl.dx
        free = s.nulls or s.kind == "robin"
        bcs = [] if free else [cases.dirichlet(s.V, lambda x, c=third: c * x[1] / 4)]
        data = function(s.V, lambda x, c=third: np.sin(3 * x[0] + c) * x[1] / 9)
        s.runs.append(SimpleNamespace(y=y, F=F, bcs=bcs, data=data, misfit=(y - data) ** 2 * dx))
    s.values = random.normal(0, 0.1, (3, 4))
    return s


def build(s):
    first, *others = s.runs
    keywords = {"control": s.u, "nullspace": s.nulls, **s.keywords}
    pde = tv.NonlinearPDE(first.F, state=first.y, bcs=first.bcs, **keywords)
    maps = [pde, *(pde.experiment(run.F, state=run.y, bcs=run.bcs) for run in others)]
    misfit = [
        tv.PointMisfit(run.y, s.points, values) if s.sensors else run.misfit
        for run, values in zip(s.runs, s.values, strict=False)
    ]
    return tv.TVProblem(maps, misfit, alpha=s.alpha, **s.options)


def linearised(s, run):
    """K and y0 at the values in the control, by Newton's method on dense matrices."""
    fixed, run.y.x.array[:] = dense.boundary_data(s.V, run.bcs)
    means = dense.vector(s.v * ufl.dx)[:, None][:, : bool(s.nulls)]
    for _ in range(40):
        A = dense.matrix(ufl.derivative(run.F, run.y), **s.keywords)
        A = np.where(fixed[:, None], np.eye(len(A)), A)
        whole = np.block([[A, means], [means.T, np.zeros((means.shape[1],) * 2)]])
        inverse = np.linalg.inv(whole)[: len(A), : len(A)] * ~fixed
        step = inverse @ dense.vector(run.F, **s.keywords)
        run.y.x.array[:] -= step
        if np.abs(step).max() < 1e-14:
            break
    K = -inverse @ dense.matrix(ufl.derivative(run.F, s.u), **s.keywords)
    return K, run.y.x.array - K @ s.u.x.array


def descent(seed, comm, places, values):
    """J at a control, and the least J of the problem that is linearised there."""
    s = pieces(seed, comm)
    s.u.x.array[:] = values[places.query(s.U.tabulate_dof_coordinates())[1]]
    Q, c, offset, u = 0, 0, 0, s.u.x.array
    for run, data in zip(s.runs, s.values, strict=False):
        K, y0 = linearised(s, run)
        if s.sensors:
            sensors, columns = tv.PointMisfit(run.y, s.points, data), []
            for column in (*K.T, y0):
                run.y.x.array[:] = column
                columns.append(sensors.sample(run.y))
            K, r, H = np.transpose(columns[:-1]), columns[-1] - data, np.eye(len(data))
        else:
            r, H = y0 - run.data.x.array, 2 * dense.matrix(s.w * s.v * ufl.dx)
        Q, c, offset = Q + K.T @ H @ K, c + K.T @ H @ r, offset + r @ H @ r / 2
    weight = 1.0 if s.options["weight"] is None else s.options["weight"]
    D = s.alpha * dense.jump_matrix(s.U, weight, s.options["boundary"])
    least = conic.minimise(Q, c, D, *s.options["bounds"])[0]
    return offset + u @ Q @ u / 2 + c @ u + np.abs(D @ u).sum(), offset + least


@pytest.mark.parametrize("seed", range(18))
def test_a_conic_solver_finds_no_more_descent(seed):
    s = pieces(seed, WORLD)
    problem, own = build(s), len(cases.owned(s.u))
    places = scipy.spatial.KDTree(np.vstack(WORLD.allgather(s.U.tabulate_dof_coordinates()[:own])))
    for max_it in (seed % 4, 300):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tv.ConvergenceWarning)
            result = solve(problem, max_it=max_it)
        values = everywhere(result.control)
        objective, least = serially(lambda comm, u=values: descent(seed, comm, places, u))
        assert result.objective == pytest.approx(objective, rel=1e-9)
        assert objective - least <= result.stationarity + 1e-10 * objective
    assert result.converged, result


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_taylor_remainders_of_the_gradient_and_the_hessian(seed):
    s = pieces(seed, WORLD)
    s.sensors, s.options = False, {}
    model = inside(build(s))
    model.refresh()
    work = Workspace(model)
    size = model.layout.size
    origin, direction = np.random.default_rng(0).normal(0, 0.3, (2, 5))
    labels = np.arange(size) % 5

    def remainders():
        point = work.evaluate(origin[labels])
        slope = point.tangent.gradient @ direction[labels]
        basis, steps = tangent_basis(point, 1.0), np.array([0.02, 0.01])
        hessian = basis.rest_of_hessian(Pieces(work.model.feasible, labels, 5))
        hessian += basis.on(labels, 5).soft
        moved = [work.evaluate((origin + t * direction)[labels], point) for t in steps]
        rises = [other.misfit - point.misfit for other in moved]
        first = rises - steps * slope
        return first, first - steps**2 / 2 * (direction @ hessian @ direction)

    first, second = work.team.lead(remainders)
    assert np.log2(first[0] / first[1]) == pytest.approx(2, abs=0.1)
    assert np.log2(second[0] / second[1]) == pytest.approx(3, abs=0.1)


def test_a_compliance_may_be_negative_once_it_is_linearised():
    def parts(comm):
        s = cases.poisson(cases.irregular(4, comm))
        s.F, s.nulls = (s.u * ufl.dot(ufl.grad(s.y), ufl.grad(s.v)) - s.v) * ufl.dx, None
        s.u.x.array[:], s.keywords = 0.2, {}
        return s

    def least(comm):
        s = parts(comm)
        (K, y0), ones = linearised(s, s), dense.vector(s.v * ufl.dx)
        slope = K.T @ ones + 0.1 * dense.vector(ufl.TestFunction(s.U) * ufl.dx)
        D = 1e-2 * dense.jump_matrix(s.U)
        return ones @ y0 + conic.minimise(np.diag(0 * slope), slope, D, 0.2, 2.0)[0]

    s = parts(WORLD)
    pde = tv.NonlinearPDE(s.F, state=s.y, control=s.u, bcs=s.bcs)
    problem = tv.TVProblem(pde, (s.y + 0.1 * s.u) * ufl.dx, alpha=1e-2, bounds=(0.2, 2))
    with pytest.warns(tv.ConvergenceWarning):
        start = solve(problem, max_it=0)
    assert start.objective - start.stationarity <= serially(least) + 1e-9 < 0
    assert solve(problem).converged
