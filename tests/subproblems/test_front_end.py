"""Each kind of Hessian gives the conic solver's minimum, with constraints that bind or do not."""

import conic
import numpy as np
import pytest
import scipy.optimize
from hypothesis import example, given, settings
from hypothesis import strategies as st
from seeds import SEEDS

from tv_dolfinx.graph.push_relabel import PushRelabel
from tv_dolfinx.graph.weighted import Graph
from tv_dolfinx.optimality.feasible_set import FeasibleSet
from tv_dolfinx.optimality.linear_constraints import LinearConstraints
from tv_dolfinx.optimality.pieces import Pieces
from tv_dolfinx.subproblems.denoising import contradiction
from tv_dolfinx.subproblems.hessians import DenseHessian, LowRankHessian, ProductHessian
from tv_dolfinx.subproblems.jacobian import JacobianHessian
from tv_dolfinx.subproblems.pursuit import Pursuit, pursue
from tv_dolfinx.subproblems.quadratic import Accuracy, QuadraticModel
from tv_dolfinx.subproblems.splitting import split

pytestmark = pytest.mark.serial
SIZE = 24
HESSIANS = {
    "none": lambda rows: None,
    "dense": lambda rows: DenseHessian(rows.T @ rows),
    "dense with stiff rows": lambda rows: DenseHessian(rows[2:].T @ rows[2:], rows[:2]),
    "jacobian": lambda rows: JacobianHessian(rows, np.ones(len(rows))),
    "jacobian by CG": lambda rows: JacobianHessian(rows, np.ones(len(rows)), dense_limit=0),
    "products": lambda rows: ProductHessian(lambda step: rows.T @ (rows @ step), SIZE),
    "low rank": lambda rows: LowRankHessian(rows, rows[:0], np.ones(SIZE), SIZE),
}


def ring(random):
    nodes = np.arange(SIZE)
    return Graph(SIZE, nodes, np.roll(nodes, 1), random.uniform(0.05, 0.3, SIZE))


@pytest.mark.parametrize("kind", HESSIANS)
@settings(max_examples=8)
@given(seed=SEEDS, count=st.sampled_from([0, 1, 4]))
def test_cut_pursuit_with_each_hessian(kind, seed, count):
    random = np.random.default_rng(seed)
    graph, rows = ring(random), random.normal(size=(10, SIZE)) * (kind != "none") / 2
    lower, upper = (
        random.choice([-np.inf, -0.5, 0.0], SIZE),
        random.choice([np.inf, 0.0, 1.0], SIZE),
    )
    limits = random.choice([[-np.inf, 0.1], [0.0, 0.0], [-0.2, 0.3], [-50.0, 50.0]], count).T
    linear = LinearConstraints(random.normal(size=(count, SIZE)), *limits, np.zeros(SIZE, int))
    feasible, zeros = FeasibleSet(graph, lower, upper, linear=linear), np.zeros(SIZE)
    gradient, mass = random.normal(size=SIZE), random.uniform(0.3, 1, SIZE)
    hessian, engine = HESSIANS[kind](rows), PushRelabel(graph)
    model = QuadraticModel(
        feasible, zeros, gradient, hessian, mass, zeros + 1, abs(gradient), engine
    )
    first, multipliers = Pieces(feasible, np.arange(SIZE), SIZE), np.zeros(count)
    for _ in range(20 if "CG" in kind else 1):  # It leaves some work to later steps.
        pursuit = Pursuit(model, first, lambda old, cut: split(feasible, old, cut.sides), 60)
        descent = pursue(pursuit, multipliers, Accuracy(1e-10))
        model, multipliers = model.moved(descent.values), descent.minimum.multipliers

    Q, D = (
        rows.T @ rows + np.diag(mass),
        graph.weights[:, None] * (np.eye(SIZE)[graph.tails] - np.eye(SIZE)[graph.heads]),
    )
    best = conic.programme(Q, gradient, D, lower, upper, linear.matrix, *limits)[0]
    u = descent.values
    assert linear.holds(u) and ((lower <= u) & (u <= upper)).all()
    assert u @ Q @ u / 2 + gradient @ u + abs(D @ u).sum() == pytest.approx(best, rel=1e-8)


@settings(max_examples=150)
@given(SEEDS)
@example(72)  # Here the last rises of the dual function are below its rounding.
@example(431)
@example(799)  # Here a broken constraint has only cells that their bounds fix.
def test_contradictions_are_those_of_a_linear_programme(seed):
    random = np.random.default_rng(seed)
    count = random.integers(1, 8)
    matrix = random.integers(-1, 2, (count, SIZE)) * (random.random((count, SIZE)) < 0.3)
    matrix[-1] = matrix[: random.integers(1, count + 1)].sum(axis=0)
    least = random.integers(-4, 5, count) * 1.0
    most = least + random.choice([0, 1, np.inf], count)
    lower, upper = random.choice([-np.inf, 0, 0, 0], SIZE), random.choice([np.inf, 0, 1, 1], SIZE)

    def can_be_met(rows):
        limits = scipy.optimize.LinearConstraint(matrix[rows], least[rows], most[rows])
        bounds = scipy.optimize.Bounds(lower, upper)
        status = scipy.optimize.milp(np.zeros(SIZE), constraints=limits, bounds=bounds).status
        assert status in (0, 2)
        return status == 0

    unit, scales = 10.0 ** random.integers(-9, 10), 10.0 ** random.integers(-9, 10, count)
    linear = LinearConstraints(
        scales[:, None] * matrix / unit, scales * least, scales * most, np.zeros(SIZE, int)
    )
    named = contradiction(FeasibleSet(ring(random), unit * lower, unit * upper, linear=linear))
    assert can_be_met(np.arange(count)) == (not len(named))
    assert not (len(named) and can_be_met(named))
