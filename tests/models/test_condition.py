"""`condition`: every node model and every method against enumeration, and impossible evidence."""

import jax
import numpy as np
import pytest
import scipy.special
from kit import EDGE_WEIGHTS, HOUSE, KEY, NODE_WEIGHTS, PER_EDGE, PER_NODE, WHEEL

import rrjax
from rrjax import Coloring, HardCore, InputError, Ising, Potts, RandomCluster, SpinSystem, condition
from rrjax.sampling.exactness import enumerate_law, goodness_of_fit

# Fixing 2 and 3 leaves a triangle with a tail, one edge between fixed nodes, and crossing edges both ways.
LISTS = np.array([[1, 1, 1, 1, 0], [1] * 5, [0, 1, 1, 1, 1], [1, 0, 1, 0, 1], [1] * 5, [0, 1, 1, 1, 1]], bool)
SOME_ZEROS = np.where(EDGE_WEIGHTS < 0.5, 0, EDGE_WEIGHTS)
CASES = {
    "hard-core": (HardCore(HOUSE, fugacity=1.2 + PER_NODE), {3: 1, 2: 0}),
    "ising": (Ising(HOUSE, beta=0.5, coupling=PER_EDGE, field=PER_NODE), {3: -1, 2: 1}),
    "potts": (Potts(HOUSE, num_colors=3, beta=0.9, coupling=PER_EDGE, field=NODE_WEIGHTS), {3: 2, 2: 0}),
    "coloring": (Coloring(HOUSE, num_colors=5, allowed=LISTS), {3: 2, 2: 4}),
    "spin system": (SpinSystem(HOUSE, node_weights=NODE_WEIGHTS, edge_weights=SOME_ZEROS), {3: 1, 2: 0}),
    "scalar hard-core": (HardCore(WHEEL, fugacity=0.7), {4: 1, 0: 0}),
    "scalar ising": (Ising(HOUSE, beta=0.3, field=-0.2), {3: -1, 2: 1}),
    "scalar potts": (Potts(HOUSE, num_colors=3, beta=0.6, field=[0.1, 0.5, 0]), {3: 2, 2: 0}),
    "plain potts": (Potts(HOUSE, num_colors=3, beta=-0.6, field=0.4), {3: 2, 2: 0}),
    "plain coloring": (Coloring(HOUSE, num_colors=4), {3: 2, 2: 0}),
    "shared table": (
        SpinSystem(HOUSE, node_weights=NODE_WEIGHTS[0], edge_weights=EDGE_WEIGHTS[0]),
        {3: 1, 2: 2},
    ),
}
# The values may not fall along the path. Its middle edge, and so that edge's table, is turned round.
RISES = np.triu(np.ones((2, 2)))
ORDERED = SpinSystem(
    rrjax.Graph.from_edges([(0, 1), (2, 1), (2, 3)]),
    node_weights=[1, 1],
    edge_weights=[RISES, RISES.T, RISES],
)
QUICK = [("hard-core", "improved"), ("ising", "edge"), ("coloring", "bans"), ("spin system", "elimination")]


def conditional_law(model, evidence):
    """From the base model alone: the configurations that agree, and their log weights."""
    support = enumerate_law(model)[0]
    support = support[(support[:, list(evidence)] == list(evidence.values())).all(axis=1)]
    return support, np.asarray(jax.jit(type(model).log_weight)(model, support), np.float64)


def check_samples(case, method):
    model, evidence = CASES[case]
    support, logs = conditional_law(model, evidence)
    draws = rrjax.sample(KEY, condition(model, evidence), 100_000, method=method)
    assert goodness_of_fit(draws.values, support, scipy.special.softmax(logs)) > 1e-4, method


@pytest.mark.parametrize(("case", "method"), QUICK)
@pytest.mark.slow_after(1)
def test_samples_match_enumeration(case, method):
    check_samples(case, method)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_every_method_matches_enumeration(case):
    model, evidence = CASES[case]
    # The evidence has two colours, which no method on the bonds takes.
    lost = {"cluster", "cluster_cftp"}
    assert set(rrjax.methods(condition(model, evidence))) == set(rrjax.methods(model)) - lost
    for method in (*rrjax.methods(condition(model, evidence)), "auto"):
        check_samples(case, method)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "method"), QUICK)
def test_the_rows_within_a_budget_are_exact(case, method):
    assert rrjax.check_exactness(KEY, condition(*CASES[case]), method=method)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow_after(3)
def test_the_reduced_model_has_the_conditional_weights(case):
    model, evidence = CASES[case]
    support, logs = conditional_law(model, evidence)
    free = np.delete(support, list(evidence), axis=1)

    @jax.jit
    def weights(given):
        return given.log_weight(support), given.reduced().log_weight(free) + given.log_offset()

    for found in weights(condition(model, evidence)):
        np.testing.assert_allclose(found, logs, atol=1e-5)


@pytest.mark.slow
def test_forced_moves_that_agree_are_no_contradiction():
    for evidence in ({0: 0, 3: 1}, {0: 1, 3: 1}, {0: 0, 3: 0}):
        assert condition(ORDERED, evidence).is_valid()


def test_what_disagrees_with_the_evidence_has_no_weight():
    assert len(enumerate_law(condition(*CASES["ising"]))[0]) == 16


def test_traced_evidence_gives_the_same_rows_and_shows_when_impossible():
    model = CASES["hard-core"][0]

    def draw(values):
        return rrjax.sample(KEY, condition(model, {3: values[0], 2: values[1]}), 64, method="improved")

    found = jax.jit(jax.vmap(draw))(np.array([[1, 0], [1, 1], [0, 2]]))
    eager = rrjax.sample(KEY, condition(*CASES["hard-core"]), 100_000, method="improved")
    np.testing.assert_array_equal(found.values[0], eager.values[:64])
    assert not found.done[1:].any()
    assert np.all(found.values[1:] == -128)


def test_evidence_adds_up_to_all_the_nodes():
    model, values = CASES["ising"][0], [1, -1, -1, 1, 1, -1]
    assert condition(model, {}) is model
    given = condition(condition(model, {5: -1, 0: 1}), dict(enumerate(values[:5])))
    np.testing.assert_array_equal(rrjax.sample(KEY, given, 3).values, [values] * 3)


@pytest.mark.slow
def test_a_contradiction_among_free_nodes_is_found_when_sampling():
    given = condition(Coloring(rrjax.graphs.complete(4), num_colors=3), {0: 0})
    for method in "elimination", None:  # the plain call turns to it
        with pytest.raises(InputError, match="evidence"):
            rrjax.sample(KEY, given, 10, method=method)
    with pytest.raises(rrjax.BudgetError, match="did not finish"):
        rrjax.sample(KEY, given, 10, method="bans")


@pytest.mark.parametrize(
    ("model", "evidence", "message"),
    [
        (CASES["hard-core"][0], {3: 1, 2: 1}, "impossible: the neighbours 2 and 3"),
        (CASES["coloring"][0], {3: 1, 2: 4}, "impossible: that value of node 3 has weight zero"),
        (Coloring(HOUSE, num_colors=2), {0: 0, 2: 1}, "impossible: it leaves node 1 no possible value"),
        (Coloring(rrjax.graphs.path(6), num_colors=2), {0: 0, 5: 0}, "impossible: it leaves node 2 no"),
        (ORDERED, {0: 1, 3: 0}, "impossible: it leaves node 1 no"),
        (lambda: condition(*CASES["ising"]), {3: 1}, "impossible: node 3 is already fixed"),
        (CASES["ising"][0], {0: 0}, "cannot have the value 0; use -1 or 1"),
        (CASES["potts"][0], {0: 3}, "use 0 to 2"),
        (CASES["potts"][0], {0: 0.5}, "cannot have the value 0.5"),
        (CASES["potts"][0], {0: np.nan}, "cannot have the value nan"),
        (CASES["potts"][0], {0: 10**30}, "cannot have the value"),
        (CASES["potts"][0], {0: "red"}, "single number"),
        (CASES["potts"][0], {0: 1j}, "single number"),
        (CASES["potts"][0], {0: {1}}, "single number"),
        (CASES["potts"][0], {0: [0, 1]}, "single number"),
        (CASES["potts"][0], {6: 0}, "at most 5"),
        (CASES["potts"][0], {-1: 0}, "at least 0"),
        (CASES["potts"][0], {"a": 0}, r"graph\.labels"),
        (CASES["potts"][0], [(0, 1)], "must be a dict"),
        (RandomCluster(HOUSE, p=0.5, q=2), {0: 1}, "one value per node"),
    ],
)
def test_bad_evidence_names_its_cause(model, evidence, message):
    with pytest.raises(InputError, match=message):
        condition(model() if callable(model) else model, evidence)
