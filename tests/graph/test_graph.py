"""The graph algorithms against brute force and a conic solver."""

import itertools

import conic
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from seeds import SEEDS

from tv_dolfinx.graph.dinkelbach import best_ratio
from tv_dolfinx.graph.levels import simple_sets
from tv_dolfinx.graph.maxflow import PyMaxflow
from tv_dolfinx.graph.push_relabel import PushRelabel
from tv_dolfinx.graph.recursive import minimise_separable
from tv_dolfinx.graph.routing import route
from tv_dolfinx.graph.weighted import Graph
from tv_dolfinx.optimality.feasible_set import FeasibleSet
from tv_dolfinx.subproblems.active_set import minimise_on_graph, regularised
from tv_dolfinx.subproblems.normal_map import _safeguard, minimise_weights

pytestmark = pytest.mark.serial
engines = pytest.mark.parametrize("engine", [PyMaxflow, PushRelabel])
randoms = SEEDS.map(np.random.default_rng)


def random_graph(random, most=9, connected=False):
    size = random.integers(2, most + 1)
    pairs = np.array(list(itertools.combinations(range(size), 2)))
    chosen = random.random(len(pairs)) < random.uniform(1, 5) / size
    pairs = random.permuted(pairs[chosen | (connected & (np.diff(pairs)[:, 0] == 1))], axis=1)
    whole = random.random() < 0.3  # Whole numbers make ties.
    weights = random.integers(1, 3, len(pairs)) if whole else random.uniform(0.1, 2, len(pairs))
    return Graph(size, pairs[:, 0], pairs[:, 1], weights)


def subsets(graph, edges=slice(None)):
    sets = np.array(list(itertools.product([False, True], repeat=graph.num_nodes)))
    return sets, (sets[:, graph.tails[edges]] != sets[:, graph.heads[edges]]) @ graph.weights[edges]


def jumps(graph):
    eye = np.eye(graph.num_nodes)
    return graph.weights[:, None] * (eye[graph.tails] - eye[graph.heads])


def count_components(graph, members):
    kept = members[graph.tails] & members[graph.heads]
    ends, shape = (graph.tails[kept], graph.heads[kept]), (graph.num_nodes,) * 2
    links = scipy.sparse.coo_matrix((graph.weights[kept], ends), shape)
    return scipy.sparse.csgraph.connected_components(links, directed=False)[0] - (~members).sum()


@engines
@given(random=randoms)
def test_a_sequence_of_cuts_matches_brute_force(engine, random):
    graph = random_graph(random)
    solver = engine(graph)
    for _ in range(4):
        supply = np.round(random.normal(0, 3, graph.num_nodes), random.choice([0, 9]))
        labels, count = graph.pieces(random.integers(0, random.integers(1, 3), graph.num_nodes))
        scale = random.choice([0.5, 1.0, 1.7])
        cut = solver.cut(supply, labels, count, scale)
        sets, perimeters = subsets(graph, labels[graph.tails] == labels[graph.heads])
        gains = sets @ supply - scale * perimeters
        trivial = np.maximum(np.bincount(labels, supply), 0).sum()
        assert cut.gain.sum() == pytest.approx(gains.max() - trivial, abs=1e-12)
        chosen = np.where(cut.splits[labels], cut.inside, np.bincount(labels, supply)[labels] > 0)
        assert gains[(sets == chosen).all(axis=1)][0] == pytest.approx(gains.max(), abs=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_engines_agree_on_a_graph_large_enough_for_threads(seed):
    random, n = np.random.default_rng(seed), 150
    index = np.arange(n * n).reshape(n, n)
    tails, heads = np.append(index[1:], index[:, 1:]), np.append(index[:-1], index[:, :-1])
    graph = Graph(n * n, tails, heads, random.uniform(0.5, 1.5, len(tails)))
    x, y = np.divmod(np.arange(n * n), n)
    ours, theirs = PushRelabel(graph), PyMaxflow(graph)
    for strips in (1, 3, 7):
        labels, count = graph.pieces(x * strips // n)
        supply = 0.2 * np.sin(x / random.uniform(9, 20)) * np.cos(y / 13) + random.normal(
            0, 0.1, n * n
        )
        gains = [engine.cut(supply, labels, count).gain for engine in (ours, theirs)]
        assert gains[1].sum() > 0
        np.testing.assert_allclose(*gains, atol=1e-9)


@engines
def test_a_supply_that_is_not_finite_is_refused(engine):
    graph = Graph(2, np.array([0]), np.array([1]), np.ones(1))
    with pytest.raises(ValueError, match="finite"):
        engine(graph).cut(np.array([np.nan, 0.0]), *graph.components)


@engines
@given(random=randoms)
def test_dinkelbach_finds_the_best_ratio(engine, random):
    graph = random_graph(random, connected=True)
    supply = random.normal(0, 2, graph.num_nodes)
    supply -= supply.mean()
    sets, perimeters = subsets(graph)
    best = (sets[1:-1] @ supply / perimeters[1:-1]).max()
    ratio, found = best_ratio(engine(graph), supply, *graph.components, 0.7)
    assert ratio == pytest.approx(max(best, 0.7), rel=1e-11)
    assert (found is None) == (best < 0.7)
    if found is not None:
        assert supply[found].sum() / graph.perimeter(found) == pytest.approx(best, rel=1e-11)


@given(random=randoms)
def test_routing_leaves_supply_only_at_the_roots(random):
    graph = random_graph(random, 20)
    labels, count = graph.components
    assert count == count_components(graph, np.ones(graph.num_nodes, dtype=bool))
    roots = np.array([random.choice(np.flatnonzero(labels == k)) for k in range(count)])
    supply = random.normal(size=graph.num_nodes)
    flow, collected = route(graph, supply, roots)
    left = supply - jumps(graph).T @ (flow / graph.weights)
    np.testing.assert_allclose(left[roots], collected, atol=1e-12)
    np.testing.assert_allclose(np.delete(left, roots), 0, atol=1e-12)


def random_bounds(random, size):
    """Numbers, or one for each node: infinite in some, equal in some, and often tied."""
    if random.random() < 0.3:
        return random.choice([-np.inf, -1.0, 0.0, 0.5]), random.choice([np.inf, 1.0])
    lower, upper = np.sort(np.round(random.normal(size=(2, size)), random.choice([0, 3])), axis=0)
    share = random.random()
    lower[random.random(size) < share], upper[random.random(size) < share] = -np.inf, np.inf
    return lower, upper


@engines
@settings(max_examples=50)
@given(random=randoms)
def test_recursive_cuts_match_a_conic_solver(engine, random):
    graph = random_graph(random, 25)
    mass = random.uniform(0.5, 2, graph.num_nodes) * (random.random(graph.num_nodes) < 0.7)
    mass[0] = 1.0
    load, free = mass * random.normal(0, 4, graph.num_nodes), slice(random.choice([None, -1]))
    ground = free.stop and graph.num_nodes - 1
    bounds = random_bounds(random, graph.num_nodes) if random.random() < 0.8 else (-np.inf, np.inf)
    domain = FeasibleSet(graph, *bounds, ground)
    u = minimise_separable(engine(graph), mass, load, ground, bounds)
    np.testing.assert_array_equal(u, domain.project(u))
    bounds = domain.lower[free], domain.upper[free]
    best, _ = conic.minimise(np.diag(mass[free]), -load[free], jumps(graph)[:, free], *bounds)
    assert mass @ u**2 / 2 - load @ u + graph.total_variation(u) == pytest.approx(best, abs=1e-8)


@given(random=randoms)
def test_the_dense_problem_matches_a_conic_solver(random):
    graph = random_graph(random, 25, connected=True)
    size = graph.num_nodes
    K = random.normal(size=(random.integers(1, 2 * size), size))  # Often of deficient rank.
    hessian, gradient = K.T @ K, K.T @ random.normal(0, 9, len(K))
    lower, upper = random_bounds(random, size)
    free = slice(random.choice([None, -1]))
    domain = FeasibleSet(graph, lower, upper, free.stop and size - 1)
    u = domain.project(np.round(random.normal(size=size)))
    u = minimise_on_graph(
        domain, regularised(hessian, np.ones(size)), gradient + hessian @ u, u, 1e-12
    )
    np.testing.assert_array_equal(u, domain.project(u))
    bounds = domain.lower[free], domain.upper[free]
    best, _ = conic.minimise(hessian[free, free], gradient[free], jumps(graph)[:, free], *bounds)
    value = u @ hessian @ u / 2 + gradient @ u + graph.total_variation(u)
    assert value == pytest.approx(best, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("solver", [minimise_weights, _safeguard])
@given(random=randoms)
def test_the_weights_satisfy_their_optimality_conditions(solver, random):
    size = random.integers(3, 15)
    K, free = random.normal(size=(size + 2, size)), random.integers(0, 3)
    start, gradient = np.maximum(random.normal(size=size), 0), random.normal(0, 3, size)
    weights = solver(K.T @ K, gradient, start, free)
    slope = gradient + K.T @ K @ (weights - start)
    np.testing.assert_allclose(slope[:free], 0, atol=1e-8)
    np.testing.assert_allclose(np.minimum(weights, slope)[free:], 0, atol=1e-8)


@given(random=randoms)
def test_a_function_is_a_sum_of_simple_sets_whose_perimeters_add_up(random):
    graph = random_graph(random, 20, connected=random.random() < 0.7)
    values = np.round(random.normal(0, 2, graph.num_nodes), random.choice([0, 5]))
    constant, sets = simple_sets(graph, values)
    np.testing.assert_allclose(constant + sum(w * s for w, s in sets), values, atol=1e-12)
    assert sum(w * graph.perimeter(s) for w, s in sets) == pytest.approx(
        np.abs(jumps(graph) @ values).sum()
    )
    components = graph.components[0]
    for weight, members in sets:
        assert weight > 0
        assert count_components(graph, members) == 1
        rest = (components == components[members][0]) & ~members
        assert count_components(graph, rest) == (graph.perimeter(members) > 0)
