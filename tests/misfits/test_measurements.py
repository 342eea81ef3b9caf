"""Linear measurements, against closed forms, NumPy's own operators and a conic solver."""

import functools

import cases
import dense
import numpy as np
import pytest
import scipy.sparse
import ufl
from cases import GHOSTS, WORLD, compat, constant, function, needs_reals
from meshes import curved
from pdes import electrodes

import tv_dolfinx as tv
from tv_dolfinx import Measurement
from tv_dolfinx.interface.facade import inside

POINTS = np.random.default_rng(0).uniform(-0.9, 0.9, (6, 2))


def sides(msh):
    """A measure with the tags 3, 4 and 5 on the left, the right and the top."""
    found = [
        cases.boundary_facets(msh, lambda x, axis=axis, c=c: np.isclose(x[axis], c))
        for axis, c in [(0, -1), (0, 1), (1, 1)]
    ]
    facets, marks = np.concatenate(found), np.repeat(np.int32([3, 4, 5]), list(map(len, found)))
    order = np.argsort(facets)
    return ufl.Measure(
        "ds", msh, subdomain_data=compat.facet_tags(msh, facets[order], marks[order])
    )


def waves(y):
    """Five rows whose entries follow the position of each owned dof."""
    x = y.function_space.tabulate_dof_coordinates()[: len(cases.owned(y))]
    return np.maximum(np.sin(np.arange(1, 6)[:, None] * (x[:, 0] + 2 * x[:, 1]) + 1), 0)


def setting(comm=WORLD, ghosts=GHOSTS[0]):
    s = cases.poisson(cases.crossed(3, comm, ghosts))
    s.bcs = [cases.dirichlet(s.V, where=lambda x: np.isclose(x[1], -1))]
    s.other, s.k, s.ds = function(s.V), function(s.V, lambda x: 2 + x[0]), sides(s.msh)
    s.second = ufl.SpatialCoordinate(s.msh)[0] * s.u * s.v * ufl.dx
    return s


def hats(s):
    """The P1 basis functions at `POINTS`, and their gradients, from barycentric coordinates."""
    x, dofs = s.V.tabulate_dof_coordinates(), compat.cell_dofs(s.V)
    inverses = np.linalg.inv(np.concatenate([np.ones((len(dofs), 3, 1)), x[dofs, :2]], axis=2))
    values, slopes = np.zeros((len(POINTS), len(x))), np.zeros((len(POINTS), 2, len(x)))
    for k, point in enumerate(POINTS):
        weights = np.array([1, *point]) @ inverses
        cell = weights.min(axis=1).argmax()
        values[k, dofs[cell]], slopes[k][:, dofs[cell]] = weights[cell], inverses[cell, 1:]
    return values, slopes


def measurements(s):
    at, means = Measurement.at(s.y, POINTS), [s.y * s.ds(k) for k in (3, 4, 5)]
    return {
        "flux": lambda: Measurement.at(s.k * ufl.grad(s.y), POINTS, state=s.y),
        "integrals": lambda: Measurement.integrals(means) / 2,
        "dense": lambda: Measurement.matrix(waves(s.y), s.y),
        "sparse": lambda: Measurement.matrix(scipy.sparse.coo_matrix(waves(s.y)), s.y),
        "differences": lambda: at[1:] - at[:-1],
        "few of many": lambda: np.cos(np.arange(12.0)).reshape(2, 6) @ at,
        "experiments": lambda: Measurement.stack([at, at - 2 * at.of(s.other)]),
        "two in one": lambda: Measurement.at(s.y - 2 * s.other, POINTS),
        "with the control": lambda: Measurement.concatenate(
            [at[:2], Measurement.integrals(s.u * ufl.dx), Measurement.matrix(waves(s.y), s.y)]
        ),
    }


@functools.cache
def sensitivities():
    """The matrix from the control to each kind of measurement, and that of the jumps."""
    s = setting(cases.MPI.COMM_SELF)
    K, (values, slopes) = dense.pde_map(s)[0], hats(s)
    B = dense.matrix(ufl.derivative(s.second, s.u))
    K2 = dense.solution_map(dense.matrix(s.a), B, 0 * B[:, 0], s.V, s.bcs)[0]
    at, volumes = values @ K, dense.vector(ufl.TestFunction(s.U) * ufl.dx)
    return dense.jump_matrix(s.U), {
        "flux": ((2 + POINTS[:, :1, None]) * slopes @ K).reshape(12, -1),
        "integrals": np.array([dense.vector(s.v * s.ds(k)) for k in (3, 4, 5)]) @ K / 2,
        "dense": waves(s.y) @ K,
        "sparse": waves(s.y) @ K,
        "differences": np.diff(at, axis=0),
        "few of many": np.cos(np.arange(12.0)).reshape(2, 6) @ at,
        "experiments": np.vstack([at, at - 2 * values @ K2]),
        "two in one": at - 2 * values @ K2,
        "with the control": np.vstack([at[:2], volumes, waves(s.y) @ K]),
    }


def optimum(kind, values, covariance, factor=1.0):
    def task(_):
        D, matrices = sensitivities()
        kept = ~np.ma.getmaskarray(values).ravel()
        K, data = np.dot(factor, matrices[kind])[kept], np.ma.compressed(values)
        H = np.linalg.inv(covariance[np.ix_(kept, kept)])
        return dense.optimum([((K, 0 * data), (H, -H @ data, data @ H @ data / 2))], 0.05 * D)

    return cases.serially(task)


def problem_of(s, misfit, both=False):
    pde = cases.pde_of(s)
    forward = [pde, pde.experiment(s.second, state=s.other)] if both else pde
    return tv.TVProblem(forward, misfit, alpha=0.05)


KINDS = ["flux", "integrals", "dense", "sparse", "differences", "few of many", "experiments"]


@pytest.mark.parametrize("ghosts", GHOSTS)
@pytest.mark.parametrize("kind", [*KINDS, "two in one", "with the control"])
@pytest.mark.versions
def test_each_kind_reaches_the_optimum_of_a_conic_solver(kind, ghosts):
    s, random = setting(ghosts=ghosts), np.random.default_rng(1)
    measurement = measurements(s)[kind]()
    values, std = random.normal(size=measurement.shape), random.uniform(1, 2, measurement.shape[-1])
    misfit = tv.MeasurementMisfit(measurement, values, std=std)
    result = cases.solve(problem_of(s, misfit, both=kind in ("experiments", "two in one")))
    variances = np.broadcast_to(std**2, values.shape).ravel()
    dense.assert_optimal(result, optimum(kind, values, np.diag(variances)))
    assert result.misfit == pytest.approx((((measurement.sample() - values) / std) ** 2).sum() / 2)


@pytest.mark.parametrize("noise", ["dense", "groups", "sparse", "whole state"])
def test_a_covariance_with_values_and_masks_that_change(noise):
    s, random = setting(), np.random.default_rng(2)
    factor = random.normal(size=(12, 14))
    covariance = factor @ factor.T / 10
    if noise in ("groups", "sparse"):
        covariance *= np.arange(12)[:, None] % 10 == np.arange(12) % 10
    given = scipy.sparse.csr_matrix(covariance) if noise == "sparse" else covariance
    misfit = tv.MeasurementMisfit(
        measurements(s)["experiments"](), np.ones((2, 6)), covariance=given
    )
    nothing = constant(s.msh, 0.0) * s.y**2 * ufl.dx
    problem = problem_of(s, misfit + nothing if noise == "whole state" else misfit, both=True)
    for missing in ([], [3, 4, 7], [1, 4, 8]):
        values = random.normal(size=12)
        values[missing] = np.nan
        misfit.values = np.ma.masked_invalid(values).reshape(2, 6)
        dense.assert_optimal(
            cases.solve(problem), optimum("experiments", misfit.values, covariance)
        )


def test_a_covariance_for_more_values_than_samples():
    s, random = setting(), np.random.default_rng(3)
    mixing, factor = random.normal(size=(9, 5)), random.normal(size=(9, 12))
    values, covariance = random.normal(size=9), factor @ factor.T / 10
    misfit = tv.MeasurementMisfit(
        mixing @ measurements(s)["dense"](), values, covariance=covariance
    )
    result = cases.solve(problem_of(s, misfit))
    dense.assert_optimal(result, optimum("dense", values, covariance, mixing))
    term, block = inside(misfit), np.cos(np.outer([1, 2], np.arange(len(cases.owned(s.y)))))
    (images,), (slope,) = term.hessian([block[0]])([block]), term.gradient([0 * block[0]])
    np.testing.assert_allclose(images[1], term.gradient([block[1]])[0] - slope, atol=1e-9)


def test_the_data_in_an_expression_are_read_at_each_solve():
    s, values = setting(), np.sin(np.arange(12.0)).reshape(6, 2)
    problem = problem_of(s, tv.MeasurementMisfit(measurements(s)["flux"](), values))
    dense.assert_optimal(cases.solve(problem), optimum("flux", values, np.eye(12)))
    s.k.x.array[:] *= 3
    dense.assert_optimal(cases.solve(problem), optimum("flux", values, np.eye(12), factor=3))


def test_derivatives_of_a_mixed_state_at_many_points():
    y = function(cases.mixed_space(cases.crossed(2), (2, True), (1, False)))
    y.sub(0).interpolate(lambda x: np.array([x[0] * x[1], x[1] ** 2]))
    y.sub(1).interpolate(lambda x: 1 + x[0])
    y.x.scatter_forward()
    (v, p), points = ufl.split(y), np.random.default_rng(0).uniform(-1, 1, (520, 2))
    points[0] = 1e-7, 2e-7  # So near a vertex that FFCx would round the basis functions.
    a, b = points.T
    stress = Measurement.at(ufl.grad(v) - p * ufl.Identity(2), points).sample()
    exact = np.array([[b - 1 - a, a], [0 * a, 2 * b - 1 - a]]).transpose(2, 0, 1)
    np.testing.assert_allclose(stress, exact, atol=1e-12, rtol=0)


def test_a_gradient_in_curved_cells():
    y = function(cases.space(curved(WORLD), "Lagrange", 2), lambda x: x[0] - 2 * x[1])
    samples = Measurement.at(ufl.grad(y), POINTS / 2).sample()
    np.testing.assert_allclose(samples, [[1, -2]] * 6, atol=1e-10)


def test_an_integral_of_two_functions_and_a_tag_that_marks_nothing():
    s = setting()
    s.y.x.array[:], s.other.x.array[:] = s.k.x.array, 1.0
    assert Measurement.integrals(s.y * s.ds(4) - s.other * s.ds(3)).sample() == pytest.approx(4.0)
    with pytest.warns(UserWarning, match=r"ds\(9\) is zero"):
        assert Measurement.integrals(s.y * s.ds(9)).sample() == 0


A, B = np.sin(np.arange(8.0)).reshape(4, 2), np.cos(np.arange(18.0)).reshape(6, 3)


@pytest.mark.parametrize(
    "operation",
    [
        lambda m: A @ m,
        lambda m: m @ B,
        lambda m: scipy.sparse.csr_matrix(A) @ m,
        lambda m: scipy.sparse.csr_array(B.T) @ m[0],
        lambda m: m @ scipy.sparse.csc_matrix(B),
        lambda m: A[1] @ m @ B[:, 0],
        lambda m: A @ m[None, ::-1, [4, 4, 1]],
        lambda m: m[A[:2, :1] * B[:, 0] > 0],
        lambda m: -m / B[:, 1] + np.float64(2) * m[0] - A[1][:, None] * m[1, 2],
        lambda m: sum(m),
    ],
)
def test_operators_do_what_they_do_to_arrays(operation):
    s = setting()
    s.other.interpolate(lambda x: x[1])
    at = Measurement.at(s.k, POINTS)
    found = operation(Measurement.stack([at, at.of({s.k: s.other})]))
    expected = operation(np.array([2 + POINTS[:, 0], POINTS[:, 1]]))
    assert found.shape == np.shape(expected)
    np.testing.assert_allclose(found.sample(), expected, atol=1e-12)


def test_experiments_share_a_probe_of_as_few_rows_as_will_do():
    s = setting()
    at = Measurement.at(s.y, POINTS)
    many = Measurement.stack(at.of(function(s.V))[[k % 4, 3]] for k in range(76))
    for measurement, rows in [(many, 4), (sum(at), 1)]:
        (probe,) = set(
            inside(tv.MeasurementMisfit(measurement, measurement.sample())).sensor_matrices
        )
        assert WORLD.allreduce(probe.num_rows) == rows


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda s, at: Measurement.at(s.y**2, POINTS), "linear in the state"),
        (lambda s, at: Measurement.at(s.k * s.y, POINTS), "name the others with state="),
        (lambda s, at: Measurement.at(ufl.as_vector([s.y, 1]), POINTS), "a term without it"),
        (lambda s, at: Measurement.at(s.k, POINTS, state=s.y), "does not contain the state"),
        (lambda s, at: Measurement.at(s.y * ufl.FacetNormal(s.msh), POINTS), "array of normals"),
        (lambda s, at: Measurement.at(s.y * ufl.dx, POINTS), "UFL expression"),
        (lambda s, at: Measurement.at(s.y, [[0, np.nan]]), "points must be finite"),
        (lambda s, at: Measurement.integrals((s.y - s.k) * ufl.dx, state=s.y), "a term without"),
        (lambda s, at: Measurement.integrals([s.y * ufl.dx, s.k * ufl.dx], state=s.y), "without"),
        (lambda s, at: Measurement.integrals(s.v * ufl.dx), "functional"),
        (lambda s, at: Measurement.integrals(s.y), "functional"),
        (lambda s, at: Measurement.matrix(np.ones((2, 99)), s.y), "rank owns"),
        (lambda s, at: Measurement.matrix(np.nan * waves(s.y), s.y), "finite"),
        (lambda s, at: Measurement.stack([at, at[1:]]), r"\(6,\) and \(5,\) cannot be stacked"),
        (lambda s, at: Measurement.stack([]), "at least one"),
        (lambda s, at: at + at[1:], "cannot be added"),
        (lambda s, at: np.ones(6) - at, "Subtract known numbers"),
        (lambda s, at: A @ at, r"\(4, 2\) @ \(6,\)"),
        (lambda s, at: at / 0, "not zero"),
        (lambda s, at: at * constant(s.msh, 2.0), "number or an array"),
        (lambda s, at: at[6], "out of bounds"),
        (lambda s, at: at.of(s.u), "space"),
        (lambda s, at: (at + at.of(s.k)).of(s.other), "dictionary"),
        (lambda s, at: tv.MeasurementMisfit(at[:0], []), "no entries"),
    ],
)
def test_bad_measurements(make, words):
    s = setting()
    with pytest.raises(tv.InputError, match=words):
        make(s, Measurement.at(s.y, POINTS))


@pytest.mark.cases_on_ranks("all")
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"values": [1.0]}, r"shape \(2,\)"),
        ({"values": [1.0, np.nan]}, "entry 1 is NaN"),
        ({"std": [1.0, 2.0, 3.0]}, "broadcast"),
        ({"std": [1.0, 0.0]}, "std must be positive"),
        ({"std": 1.0, "covariance": np.eye(2)}, "not both"),
        ({"covariance": np.eye(3)}, r"shape \(2, 2\)"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "symmetric|same on all ranks"),
        ({"covariance": [[1, 2], [2, 1]]}, "positive definite|same on all ranks"),
        ({"covariance": np.outer([0.1, 0.7], [0.1, 0.7])}, "positive definite|same on all ranks"),
        ({"covariance": [[1, 0], [0, np.inf]]}, "finite|same on all ranks"),
    ],
)
def test_bad_data_on_the_last_rank(change, words):
    at, last = Measurement.at(setting().y, POINTS[:2]), WORLD.rank == WORLD.size - 1
    with pytest.raises(tv.InputError, match=words):
        tv.MeasurementMisfit(at, **{"values": [1.0, 2.0]} | (change if last else {}))


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_combinations_must_agree_between_ranks():
    at = Measurement.at(setting().y, POINTS)
    with pytest.raises(tv.InputError, match="same on all ranks"):
        tv.MeasurementMisfit((1 + WORLD.rank) * at, np.ones(6))


@needs_reals
def test_parts_of_a_blocked_state_and_a_matrix_on_a_real_element():
    s = electrodes(cases.crossed(3), 0.5)
    L = s.current + s.u * s.v[0] * ufl.dx
    pde = tv.LinearPDE(s.a, L, state=s.y, control=s.u, nullspace=[s.null])
    across = Measurement.matrix([[1, -1]], s.y[1])
    contact = Measurement.matrix([[1, 0]], s.y[1]) - Measurement.integrals(s.y[0] * s.ds(0)) / 2
    both = Measurement.concatenate([across, contact])
    pde.solve()
    np.testing.assert_allclose(both.sample(), [1.5, 0.25], rtol=1e-9)
    forms = (s.y[1][0] - s.y[1][1] - 2) ** 2 / 4 * s.ds(0)
    misfits = forms, tv.MeasurementMisfit(across, [2.0])
    first, second = (cases.solve(tv.TVProblem(pde, misfit, alpha=1e-2)) for misfit in misfits)
    dense.assert_optimal(second, first.objective)
    with pytest.raises(tv.InputError, match="each of the state's 2 components"):
        Measurement.matrix([[1, -1, 0]], s.y[1])


def test_a_flux_through_the_unknown_coefficient_is_refused():
    s = setting()
    flux = Measurement.integrals(s.u * s.y.dx(0) * s.ds(3), state=s.y)
    with pytest.raises(tv.InputError, match="has the control among its data"):
        problem_of(s, tv.MeasurementMisfit(flux, 1.0))
