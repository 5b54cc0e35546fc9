"""Each law against its definition, written out here in plain Python, and what is proven about it."""

import dataclasses
import itertools
import math

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from kit import EDGE_WEIGHTS, HOUSE, KEY, NODE_WEIGHTS, PER_EDGE, PER_NODE, torus

import rrjax
from rrjax import Coloring, HardCore, HeatBath, Ising, Potts, RandomCluster, SpinSystem

EDGES = list(enumerate(HOUSE.edges.tolist()))


def open_graph(x):
    graph = nx.empty_graph(6)
    graph.add_edges_from(HOUSE.edges[np.asarray(x) == 1].tolist())
    return graph


DEFINITIONS = {
    "hard-core": (
        HardCore(HOUSE, fugacity=abs(PER_NODE)),
        (0, 1),
        lambda x: math.prod(abs(PER_NODE) ** x) * all(not (x[a] and x[b]) for _, (a, b) in EDGES),
    ),
    "ising": (
        Ising(HOUSE, beta=0.7, coupling=PER_EDGE, field=PER_NODE),
        (-1, 1),
        lambda x: math.exp(0.7 * (sum(PER_EDGE[e] * x[a] * x[b] for e, (a, b) in EDGES) + PER_NODE @ x)),
    ),
    "potts": (
        Potts(HOUSE, num_colors=3, beta=-0.7, coupling=PER_EDGE, field=NODE_WEIGHTS),
        (0, 1, 2),
        lambda x: math.exp(
            -0.7 * (sum(PER_EDGE[e] for e, (a, b) in EDGES if x[a] == x[b]) + NODE_WEIGHTS[range(6), x].sum())
        ),
    ),
    "random cluster": (
        RandomCluster(HOUSE, p=abs(PER_EDGE), q=2.5),
        (0, 1),
        lambda x: (
            np.where(x, abs(PER_EDGE), 1 - abs(PER_EDGE)).prod()
            * 2.5 ** nx.number_connected_components(open_graph(x))
        ),
    ),
    "coloring": (
        Coloring(HOUSE, num_colors=3),
        (0, 1, 2),
        lambda x: all(x[a] != x[b] for _, (a, b) in EDGES),
    ),
    "spin system": (
        SpinSystem(HOUSE, node_weights=NODE_WEIGHTS, edge_weights=EDGE_WEIGHTS),
        (0, 1, 2),
        lambda x: (
            NODE_WEIGHTS[range(6), x].prod() * math.prod(EDGE_WEIGHTS[e, x[a], x[b]] for e, (a, b) in EDGES)
        ),
    ),
}


@pytest.mark.parametrize("name", DEFINITIONS)
def test_log_weight_is_the_definition(name):
    model, values, weight = DEFINITIONS[name]
    every = np.array(list(itertools.product(values, repeat=model.size)))
    outside = np.full((3, model.size), [[-128], [3], [-2]])
    logs = jax.jit(model.log_weight)(np.concatenate([every, outside]))
    np.testing.assert_allclose(np.exp(logs[:-3]), [weight(x) for x in every], rtol=2e-5)
    assert (logs[-3:] == -np.inf).all()


def test_a_model_is_immutable():
    with pytest.raises(dataclasses.FrozenInstanceError):
        DEFINITIONS["ising"][0].beta = 2


def test_components_are_labelled_by_their_lowest_node():
    every = np.array(list(itertools.product((0, 1), repeat=8)))
    expected = [[min(nx.node_connected_component(open_graph(x), v)) for v in range(6)] for x in every]
    np.testing.assert_array_equal(DEFINITIONS["random cluster"][0].components(every), expected)


def test_binary_weights_and_thresholds_give_the_psychometric_law():
    matrix = np.zeros((6, 6))
    matrix[tuple(HOUSE.edges.T)] = matrix[tuple(HOUSE.edges.T[::-1])] = PER_EDGE
    y = np.array(list(itertools.product((0, 1), repeat=6)))
    expected = 1.3 * (np.einsum("si,ij,sj->s", y, matrix, y) / 2 + y @ PER_NODE)

    @jax.jit
    def log_weights(model):
        x, given = 2 * y - 1, rrjax.condition(model, {0: 1})
        forms = model.log_weight(x), -1.3 * model.energy(x), -1.3 * 6 * rrjax.statistics.energy(model)(x)
        return forms, (given.log_weight(x[32:]), given.reduced().log_weight(x[32:, 1:]) + given.log_offset())

    for model in (
        Ising.from_binary(matrix, thresholds=PER_NODE, beta=1.3),
        Ising.from_binary(HOUSE, weights=PER_EDGE, thresholds=PER_NODE, beta=1.3),
    ):
        whole, given = log_weights(model)
        np.testing.assert_allclose(whole, [expected] * 3, atol=1e-5)
        np.testing.assert_allclose(given, [expected[32:]] * 2, atol=1e-5)


def test_exact_log_z_is_that_of_the_binary_form():
    def log_z(thresholds):
        return rrjax.exact_log_partition(Ising.from_binary([[0, 1], [1, 0]], thresholds=thresholds))

    total, (value, slope) = 1 + 2 * np.e + np.e**3, jax.jit(jax.value_and_grad(log_z))(np.ones(2))
    assert value == pytest.approx(np.log(total))
    np.testing.assert_allclose(slope, (np.e + np.e**3) / total, rtol=1e-5)


def test_the_gradient_of_the_binary_form_is_its_sufficient_statistic():
    y = np.array([1, 1, 0, 1, 1, 0])

    def log_weight(weights, thresholds):
        return Ising.from_binary(HOUSE, weights=weights, thresholds=thresholds).log_weight(2 * y - 1)

    in_weights, in_thresholds = jax.jit(jax.grad(log_weight, (0, 1)))(PER_EDGE, PER_NODE)
    np.testing.assert_array_equal(in_weights, y[HOUSE.edges].prod(axis=1))
    np.testing.assert_array_equal(in_thresholds, y)


@pytest.mark.parametrize("name", ["ising", "potts"])
def test_energy_takes_any_batch_and_only_samples(name):
    model, values, weight = DEFINITIONS[name]
    rows = np.random.default_rng(0).choice(values, (2, 6, 6)).astype(np.int8)
    expected = -np.log(np.apply_along_axis(weight, -1, rows)) / model.beta
    rows[0, 0], rows[1, 1, 1], expected[0, 0], expected[1, 1] = (
        -128,
        0 if name == "ising" else 3,
        np.nan,
        np.nan,
    )
    np.testing.assert_allclose(jax.jit(model.energy)(rows), expected, atol=1e-5)
    for wrong in (rows[..., :5], np.ones(7), 1):
        with pytest.raises(rrjax.InputError, match=r"shape \[\.\.\., 6\]"):
            model.energy(wrong)


def test_the_energy_of_mean_spins():
    assert jax.jit(Ising(HOUSE, beta=1).energy)(np.full(6, 0.5)) == -2


def test_an_unfinished_row_has_no_components():
    assert (DEFINITIONS["random cluster"][0].components(np.full((256, 8), -128)) == -(2**31)).all()


def copy_a_neighbor(node, neighbors):
    return 1.0 + 0.3 * (neighbors[:, None] == jnp.arange(3)).sum(axis=0) + 0.1 * node * jnp.arange(3)


@pytest.mark.parametrize("proposal", [[0.5, 0.2, 0.3], copy_a_neighbor], ids=["table", "function"])
@pytest.mark.mixes_types
@pytest.mark.slow
def test_proposals_of_the_user_are_exact(proposal):
    model = SpinSystem(HOUSE, node_weights=NODE_WEIGHTS, edge_weights=EDGE_WEIGHTS**0.3)
    assert rrjax.check_exactness(KEY, model, 100_000, method=HeatBath(proposal=proposal))


TORUS = torus(8)


@pytest.mark.parametrize(
    ("build", "method", "threshold"),
    [
        (lambda x: HardCore(TORUS, fugacity=x), "basic", 1 / 7),
        (lambda x: HardCore(TORUS, fugacity=x), "improved", 1 / 2),
        (lambda x: HardCore(TORUS, fugacity=x), "sweep", 1 / 2),
        (lambda x: Ising(TORUS, beta=-x), "heat_bath", math.log(5 / 4) / 8),
        (lambda x: Ising(TORUS, beta=x), "edge", -math.log(1 - (5 - math.sqrt(22)) / 3) / 2),
        (lambda x: Ising(TORUS, beta=x), "cluster", math.log(3 / 2) / 2),
        (lambda x: RandomCluster(TORUS, p=x, q=2), "basic", 2 / 7),
        (lambda x: RandomCluster(TORUS, p=x, q=2), "tree", 1 / 3),
    ],
)
@pytest.mark.slow_after(2)
def test_guarantees_hold_up_to_their_threshold(build, method, threshold):
    model = build(0.8 * threshold)
    proven = rrjax.guarantee(model, method)
    assert proven.linear
    assert proven.threshold == pytest.approx(threshold)
    assert rrjax.sample(KEY, model, 1000, method=method).steps.mean() <= proven.expected_steps
    assert rrjax.guarantee(build(0.999 * threshold), method)
    beyond = rrjax.guarantee(build(1.001 * threshold), method)
    assert not beyond
    assert beyond.expected_steps is None


def test_the_guarantee_for_colourings():
    model = Coloring(TORUS, num_colors=int(rrjax.guarantee(Coloring(TORUS, num_colors=5)).threshold))
    assert rrjax.sample(KEY, model, 1000).steps.mean() <= rrjax.guarantee(model).expected_steps
    assert not rrjax.guarantee(Coloring(TORUS, num_colors=model.num_colors - 1))


def test_an_exact_value_that_is_nan_has_a_nan_gradient():
    def log_z(weight):
        weights = {"node_weights": jnp.array([1.0, weight]), "edge_weights": np.ones((2, 2))}
        return rrjax.exact_log_partition(rrjax.SpinSystem(HOUSE, **weights))

    assert np.isnan(jax.jit(jax.value_and_grad(log_z))(-1.0)).all()
