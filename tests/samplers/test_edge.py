"""`edge` on tables: zeros, shedding, padding, and what it promises. Its laws are in test_exactness.py."""

import dataclasses
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kit import EDGE_WEIGHTS, HOUSE, KEY, NODE_WEIGHTS, assert_same, torus
from laws import LAWS, tangle

import rrjax
from rrjax import FactorGraph, Potts, SpinSystem
from rrjax.samplers.edge import Edge

pytestmark = pytest.mark.optimized

MANY = 200_000
SLOW = pytest.mark.slow
PAIRS_WITH_ZEROS, FACTORS_WITH_ZEROS = LAWS["spin system"][1], LAWS["tangled factors"][1]


def draw(model, count=MANY, **options):
    return rrjax.sample(KEY, model, count, method="edge", **options)


def as_factors(graph, table):
    return FactorGraph([len(table)] * graph.num_nodes, [(ends, table) for ends in graph.edges])


class OverlooksZeros(Edge):
    """Its floors are the smallest positive weights, so a shed factor goes on forbidding what it did."""

    def prepare(self, model):
        tables = super().prepare(model)
        if isinstance(model, FactorGraph):
            positive = model._replace(log_tables=jnp.maximum(model.log_tables, 0))
            return tables._replace(floors=super().prepare(positive).floors)
        positive = model._replace(edge_weights=jnp.maximum(model.edge_weights, 0.5))
        return dataclasses.replace(tables, grips=super().prepare(positive).grips)


class LetsGoTooEasily(Edge):
    def prepare(self, model):
        tables = super().prepare(model)
        return tables._replace(floors=1.5 * tables.floors)


class Peeks(Edge):
    """It takes a factor's floor from the state of the hidden end, and not from that of the known one."""

    def prepare(self, model):
        tables = super().prepare(model)
        return dataclasses.replace(tables, grips=jnp.swapaxes(tables.grips[:, ::-1], 2, 3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (FACTORS_WITH_ZEROS, OverlooksZeros()),
        pytest.param(PAIRS_WITH_ZEROS, OverlooksZeros(), marks=SLOW),
        pytest.param(LAWS["tangled factors"][0], LetsGoTooEasily(), marks=SLOW),
        pytest.param(LAWS["spin system"][0], Peeks(), marks=SLOW),
    ],
)
def test_wrong_shedding_is_rejected(model, method):
    assert rrjax.check_exactness(KEY, model, MANY, method=method).p_value < 1e-9
    assert np.isfinite(model.log_weight(rrjax.sample(KEY, model, MANY, method=method).values)).all()


def hostile(edges):
    """Proper colourings with two colours of three, of a graph with triangles."""
    return SpinSystem(
        HOUSE, node_weights=NODE_WEIGHTS * [1, 1, 0], edge_weights=np.broadcast_to(edges, (8, 3, 3))
    )


def contradicting():
    """The two factors on variables 1 and 3 each forbid all that the other allows."""
    factors = LAWS["tangled factors"][0].factors
    factors[2], factors[8] = ((3, 1), np.eye(4, 3)), ((1, 3), 1 - np.eye(3, 4))
    return FactorGraph(FACTORS_WITH_ZEROS.scopes.num_states, factors)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [hostile(1 - np.eye(3)), hostile(np.diag([0, 0, 1.0])), contradicting()],
    ids=["odd", "bare", "two"],
)
def test_a_model_with_no_configuration_never_returns_a_row(model):
    assert not draw(model, max_steps=30).done.any()
    with pytest.raises(rrjax.BudgetError, match=r"zeros.*no configuration has positive weight"):
        draw(model)


@pytest.mark.slow
def test_a_variable_that_its_own_factors_leave_no_state(hasty_jit):
    def model(second):
        return FactorGraph([2, 2], [((1,), [1.0, 0.0]), ((0, 1), np.ones((2, 2))), ((1,), second)])

    with pytest.raises(rrjax.InputError, match="variable 1 alone forbid all its states"):
        draw(model([0.0, 1.0]))
    traced = hasty_jit(lambda second: draw(model(second), 8))
    assert not traced(np.array([0.0, 1.0])).done.any()
    assert (traced(np.ones(2)).values[:, 1] == 0).all()


def test_states_that_cannot_occur_cause_no_refusal():
    table = np.pad(np.full((2, 2), 1e-30), ((0, 1), (0, 1))) + np.diag([0, 0, 1])
    assert (draw(hostile(table)).steps == 8).all()


@SLOW
def test_the_three_forms_of_one_law_give_the_same_rows():
    """With sorted edges, a node sheds them in the same order in each."""
    graph = rrjax.Graph.from_edges(sorted(map(sorted, HOUSE.edges.tolist())))
    table, expected = np.exp(0.8 * np.eye(3)), draw(Potts(graph, num_colors=3, beta=0.8), 256)
    assert_same(draw(SpinSystem(graph, node_weights=np.ones(3), edge_weights=table), 256), expected)
    assert_same(draw(as_factors(graph, table), 256), expected)


@SLOW
@pytest.mark.parametrize(
    "model",
    [
        FactorGraph([2, 3], []),
        FactorGraph([2, 3], [((1,), [1e-300, 0, 3e-300]), ((), 5.0)]),
        FactorGraph([1, 1], [((1, 0), [[2.0]])]),
        FactorGraph(
            [2] * 12, [(range(12), 1 + np.indices((2,) * 12).sum(axis=0) % 3), ((7, 3), [[1, 0], [2, 1]])]
        ),
        SpinSystem(rrjax.Graph.from_edges([], 3), node_weights=[1, 2], edge_weights=np.eye(2)),
        SpinSystem(rrjax.Graph.from_edges([], 3), node_weights=[1, 2], edge_weights=np.ones((0, 2, 2))),
        rrjax.condition(LAWS["spin system"][1], {1: 2}),
    ],
    ids=repr,
)
def test_unusual_shapes(model):
    assert rrjax.check_exactness(KEY, model, MANY, method="edge")


def padded(graph, extra):
    slots = {name: np.pad(getattr(graph, name), (0, 2 * extra)) for name in ("neighbors", "incident")}
    edges = np.pad(graph.edges, ((0, extra), (0, 0)))
    return dataclasses.replace(graph, num_edges=graph.num_edges + extra, edges=edges, **slots)


@pytest.mark.parametrize("driver", ["sequential", pytest.param("lockstep", marks=SLOW)])
def test_padding_changes_no_row(driver, hasty_jit):
    model = LAWS["spin system"][0]
    tables = np.concatenate([EDGE_WEIGHTS, np.broadcast_to(1 - np.eye(3), (3, 3, 3))])  # always refused
    wider = model._replace(graph=padded(HOUSE, 3), edge_weights=tables)
    found = hasty_jit(lambda model: draw(model, 64, driver=driver))(wider)
    assert_same(found, jax.tree.map(lambda rows: np.asarray(rows)[:64], draw(model)))


def test_a_resumed_run_does_not_wait_for_padding():
    arrays = np.zeros(3, np.int32), np.array([True, False, True, False, False]), np.zeros(3, bool)
    missing = jax.jit(Edge().resume)(*arrays, np.int32(3)).missing
    assert (missing.tail, missing.ring.array[0]) == (1, 1)


def test_the_guarantee_for_tables_is_that_for_potts():
    graph, table = torus(8), np.exp(0.1 * np.eye(3))
    potts = rrjax.guarantee(Potts(graph, num_colors=3, beta=0.1), "edge")
    for model in SpinSystem(graph, node_weights=[1, 2, 3], edge_weights=table), as_factors(graph, table):
        proven = rrjax.guarantee(model, "edge")
        assert proven.threshold == pytest.approx(potts.threshold)
        assert proven.expected_steps == pytest.approx(potts.expected_steps, rel=1e-4)


def triples(gap):
    """Each of 60 variables is in three factors of three, which are nearly always at their lightest."""
    table = np.ones((2, 2, 2))
    table[1, 1, 1] = math.exp(gap)
    scopes = [((v, (v + 1) % 60, (v + 7) % 60), table) for v in range(60)]
    return FactorGraph([2] * 60, scopes + [((v,), [1, 1e-3]) for v in range(60)])


def test_the_guarantee_for_large_factors_counts_no_factor_of_one_variable():
    proven, r = rrjax.guarantee(triples(0.05)), -math.expm1(-0.05)
    assert proven.expected_steps == pytest.approx(60 / (1 - r - 6 * r / (1 - 4 * r)), rel=1e-5)
    assert rrjax.guarantee(triples(0.999 * proven.threshold)).expected_steps > 500 * 60
    assert not rrjax.guarantee(triples(1.001 * proven.threshold))
    assert not rrjax.guarantee(FACTORS_WITH_ZEROS)
    assert not rrjax.guarantee(PAIRS_WITH_ZEROS, "edge")


@SLOW
def test_the_steps_are_within_the_guarantee():
    model = triples(0.05)
    assert 60 < draw(model, 2_000).steps.mean() < rrjax.guarantee(model).expected_steps


@pytest.mark.slow
def test_auto_takes_edge_for_weak_tables():
    graph, table = torus(40), np.exp(0.15 * np.eye(3))
    for model in SpinSystem(graph, node_weights=np.ones(3), edge_weights=table), as_factors(graph, table):
        assert rrjax.choose_method(model).method == "edge"
        assert rrjax.methods(model)[0] == ("edge" if isinstance(model, FactorGraph) else "heat_bath")


@pytest.mark.parametrize(
    "model", [tangle(lambda u: 40 + u), LAWS["spin system"][1]], ids=["factors", "pairs"]
)
def test_a_traced_model_gets_the_same_forecast(model, hasty_jit):
    cost, sure = hasty_jit(lambda model: Edge().forecast(model)[:2])(model)
    assert (cost, sure) == pytest.approx(Edge().forecast(model)[:2], rel=1e-3)


def test_tables_that_would_not_fit_are_refused():
    model = FactorGraph([2**20, *itertools.repeat(2, 300)], [])
    with pytest.raises(rrjax.InputError, match="room for 1,048,576 states"):
        draw(model, 1)
    assert Edge().forecast(model).cost == np.inf
