"""Elimination with unequal numbers of states, larger factors, dropped states, pools and a memory limit."""

import itertools

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.special
import scipy.stats
from kit import assert_follows, joint_weights, random_factors

import rrjax
from rrjax import FactorGraph, Graph, InputError, exact_log_partition, exact_marginals
from rrjax.samplers.elimination import buckets, memory, nodes, schedule, steps, table_entries
from rrjax.samplers.elimination.problem import Problem

KEY = jax.random.key(0)


def sample(model, count, **options):
    return rrjax.sample(KEY, model, count, method="elimination", **options)


def plan_of(model):
    return buckets.plan_for(Problem.of(model, nodes.support_for(model)))


@pytest.fixture
def lean(monkeypatch):
    """Plans small models as it would large ones. No model may be used both with and without it."""
    monkeypatch.setattr(schedule, "SMALL", 1)
    monkeypatch.setattr(buckets, "_LARGEST_LEAN_TILE", 16)
    for name, value in (("_POOL_FROM", 4), ("_BUNDLE_FROM", 8), ("_BUNDLE_SHARE", 2)):
        monkeypatch.setattr(steps, name, value)


@pytest.fixture
def limit():
    yield lambda size: rrjax.configure_elimination(memory=size)
    rrjax.configure_elimination(memory=None)


def on(weights, scope):
    return np.einsum(weights, range(weights.ndim), list(scope)) / weights.sum()


def assert_marginals(model, weights):
    padded = [np.pad(on(weights, [v]), (0, model.num_states - k)) for v, k in enumerate(weights.shape)]
    np.testing.assert_allclose(exact_marginals(model), padded, atol=3e-6)


def assert_solved(states, factors, count):
    model, weights = FactorGraph(states, factors), joint_weights(states, factors)
    log_z, gradient = jax.value_and_grad(exact_log_partition, allow_int=True)(model)
    np.testing.assert_allclose(log_z, np.log(weights.sum()), atol=2e-5)
    expected = np.concatenate([np.ravel(on(weights, scope)) for scope, _ in factors])
    np.testing.assert_allclose(gradient.log_tables, expected, atol=3e-6)
    assert_marginals(model, weights)
    assert_follows(sample(model, count).values, weights)


@pytest.mark.slow
def test_unequal_states_zeros_and_every_kind_of_factor():
    states = [2, 3, 1, 4, 2, 3, 2]
    scopes = [(3, 0, 1), (1,), (), (0, 3), (3, 0), (2, 1), (2,), (5, 4, 1, 2), (5, 3)]
    assert_solved(states, random_factors(states, scopes, seed=0), 100_000)


@pytest.mark.slow
def test_a_lean_plan_drops_states_and_pools_messages(lean):
    """Variables 4 to 9 each see all of 0 to 3, and 10 forces 11, which takes a state from 1."""
    states = [2, 4, 2, 3, 2, 2, 3, 2, 2, 2, 2, 2]
    factors = random_factors(states, [*itertools.product(range(4, 10), range(4)), (2, 0, 1), ()], seed=1)
    factors += [((10,), [0, 2.0]), ((11, 10), 1 - np.eye(2)), ((11, 1), [[1, 0, 2, 1.0], [1, 1, 1, 1]])]
    model, weights = FactorGraph(states, factors), joint_weights(states, factors)
    plan = plan_of(model)
    assert plan.descent.counts[plan.descent.step_of].tolist() == [2, 3, 2, 3, 2, 2, 3, 2, 2, 2, 1, 1]
    assert (plan.pools.start >= 0).sum() >= 4
    assert len(states) < len(plan.step_tiles) - 1 < len(plan.tile_step)
    np.testing.assert_allclose(exact_log_partition(model), np.log(weights.sum()), atol=2e-5)
    assert_marginals(model, weights)
    assert_follows(sample(model, 200_000).values, weights)

    fitted = nodes.Elimination().fitted(model)
    softer = FactorGraph(states, [*factors[:-3], ((10,), [1, 2.0]), *factors[-2:]])
    assert jax.jit(fitted.accepts)(model)
    assert not jax.jit(fitted.accepts)(softer)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_factor_graphs_against_enumeration(seed, request):
    if seed % 3:
        request.getfixturevalue("lean")
    rng = np.random.default_rng(seed)
    states = rng.choice([1, 2, 2, 3, 5], 9).tolist()
    scopes = [rng.permutation(9)[: rng.integers(5)].tolist() for _ in range(6 + seed)]
    assert_solved(states, random_factors(states, scopes, seed), 1_000_000)


@pytest.mark.slow
def test_a_lean_spin_system_drops_its_padding(lean):
    rng, graph = np.random.default_rng(2), Graph.from_networkx(nx.complete_bipartite_graph(3, 5))
    node, edge = rng.uniform(0.5, 2, (8, 3)), rng.uniform(0.5, 2, (3, 3))
    node[[0, 3, 4, 4], [0, 2, 0, 1]] = 0
    model = rrjax.SpinSystem(graph, node_weights=node, edge_weights=edge)
    weights = joint_weights(
        [3] * 8, [*(([v], node[v]) for v in range(8)), *((e, edge) for e in graph.edges.tolist())]
    )
    assert plan_of(model).descent.states is not None
    assert_marginals(model, weights)
    in_turn = sample(model, 200_000).values
    assert_follows(in_turn, weights)
    np.testing.assert_array_equal(sample(model, 500, driver="lockstep", start=100).values, in_turn[100:600])
    found = rrjax.log_partition(KEY, model, 100, method="elimination")
    np.testing.assert_allclose(found.mean, np.log(weights.sum()), rtol=1e-6)


@pytest.mark.slow
def test_the_pulls_in_a_pool_cancel_precisely(lean):
    leaves = 20_000
    graph = Graph.from_edges([(hub, v + 2) for v in range(leaves) for hub in (0, 1)])
    field = np.concatenate([[0.4, 0], np.repeat([1.0, -1.0], leaves // 2)])
    model = rrjax.Ising(graph, beta=1, field=field)
    assert plan_of(model).pools is not None
    np.testing.assert_allclose(exact_marginals(model)[0, 1], scipy.special.expit(0.8), atol=1e-5)


@pytest.mark.slow
def test_a_restricted_boltzmann_machine_of_full_size():
    visible, hidden, count = 784, 20, 10_000
    rng = np.random.default_rng(0)
    w, a, b = 0.1 * rng.normal(size=(visible, hidden)), rng.normal(size=visible), rng.normal(size=hidden)
    factors = [((v,), [1, np.exp(bias)]) for v, bias in enumerate([*a, *b])]
    factors += [((v, visible + h), [[1, 1], [1, np.exp(w[v, h])]]) for v, h in np.ndindex(w.shape)]
    model = FactorGraph([2] * (visible + hidden), factors)

    every = np.indices((2,) * hidden, np.int8).reshape(hidden, -1).T
    logs = np.concatenate([h @ b + np.log1p(np.exp(a + h @ w.T)).sum(axis=1) for h in np.split(every, 1024)])
    np.testing.assert_allclose(exact_log_partition(model), scipy.special.logsumexp(logs), rtol=1e-6)
    x, law = np.asarray(sample(model, count).values), scipy.special.softmax(logs)
    for half in np.split(np.arange(hidden), 2):
        assert_follows(x[:, visible + half], on(law.reshape((2,) * hidden), half.tolist()))
    given_hidden = scipy.special.expit(a + x[:, visible:] @ w.T)
    squares = (x[:, :visible] - given_hidden).sum(axis=0) ** 2 / (given_hidden * (1 - given_hidden)).sum(
        axis=0
    )
    assert scipy.stats.chi2.sf(squares.sum(), visible) > 1e-3


def test_messages_on_one_separator_take_the_room_of_three(limit):
    model = rrjax.Ising(Graph.from_networkx(nx.complete_bipartite_graph(20, 200)), beta=0.1)
    limit("64MB")
    assert table_entries(model) > 200 * 2**21


def test_each_variable_counts_its_own_possible_states(limit):
    """With all 8 states for each of its nodes, this clique would take terabytes."""
    limit("10MB")
    graph, node = Graph.from_networkx(nx.complete_graph(14)), np.tile(np.arange(8) % 4 == 1, (14, 1))
    pairs = [(edge, np.ones((2, 2))) for edge in graph.edges]
    assert (
        table_entries(rrjax.SpinSystem(graph, node_weights=node, edge_weights=np.ones((8, 8)))) == 2**15 - 2
    )
    assert table_entries(FactorGraph([2] * 14 + [8], pairs)) == 8 * 2**14
    assert (
        table_entries(rrjax.SpinSystem(graph, node_weights=np.ones(8), edge_weights=np.ones((8, 8)))) is None
    )


def test_a_refusal_quotes_the_best_ordering_and_its_memory(limit):
    """A breadth-first sweep of this graph, a tree of cliques, is over 20 wide."""
    cliques = nx.strong_product(nx.balanced_tree(2, 4), nx.complete_graph(3))
    model = rrjax.Potts(Graph.from_networkx(cliques), num_colors=32, beta=1)
    limit("1GB")
    message = (
        r"width 5 and needs 8\.\d+ GB of memory, and the limit is 1 GB; raise it with .*configure_elimination"
    )
    with pytest.raises(InputError, match=message):
        exact_log_partition(model)
    limit("9GB")
    assert table_entries(model) is not None
    with pytest.raises(InputError, match=r"width 5 and needs .*bytes of memory"):
        exact_log_partition(rrjax.Potts(model.graph, num_colors=1000, beta=1))


def test_the_limit_moves_what_auto_chooses(limit):
    model = rrjax.Ising(rrjax.graphs.grid((6, 6), periodic=True), beta=2.0)
    assert rrjax.choose_method(model).method == "elimination"
    limit(1000)
    assert nodes.Elimination().forecast(model) is None


@pytest.mark.parametrize(
    ("size", "count"), [("4GB", 4e9), ("1.5 GiB", 1.5 * 2**30), ("500m", 5e8), (1e6, 1e6)]
)
def test_a_limit_can_be_written_in_several_ways(limit, size, count):
    limit(size)
    assert memory.limit() == count


@pytest.mark.parametrize("size", ["much", "-1GB", 0, True, np.inf, [4]])
def test_a_bad_limit_is_refused(size):
    with pytest.raises(InputError, match="memory must be a number of bytes or a size"):
        rrjax.configure_elimination(memory=size)


@pytest.mark.slow
def test_one_jitted_function_serves_two_factor_graphs_of_one_shape(hasty_jit):
    @hasty_jit
    def log_z(model, scale):
        return exact_log_partition(model._replace(log_tables=model.log_tables + jnp.log(scale)))

    for scopes in ([(0, 1, 2), (2, 3)], [(0, 1, 2), (0, 3)]):
        factors = random_factors([2] * 4, scopes, seed=3)
        expected = np.log(4 * joint_weights([2] * 4, factors).sum())
        np.testing.assert_allclose(log_z(FactorGraph([2] * 4, factors), 2.0), expected, rtol=1e-6)
