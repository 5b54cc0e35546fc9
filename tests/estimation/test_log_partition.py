"""`log_partition` against enumeration and against published counts."""

import math

import jax
import networkx as nx
import numpy as np
import pytest
from kit import EDGE_WEIGHTS, HOUSE, KEY, KITE, NODE_WEIGHTS, PER_EDGE, PER_NODE, Clock, torus

import rrjax
from rrjax import (
    BudgetError,
    Coloring,
    HardCore,
    InputError,
    Ising,
    MoveAhead1,
    Potts,
    RandomCluster,
    SpinSystem,
    log_partition,
)
from rrjax.estimation import paths
from rrjax.graphs import grid
from rrjax.sampling import auto, slices
from rrjax.sampling.auto import pilots
from rrjax.sampling.auto.relay import Relay
from rrjax.sampling.exactness import enumerate_law

N = 4000
BONDS = np.array([0.6, 0.0, 0.8, 1.0, 0.5, 0.3, 0.7, 0.55])
LISTS = np.array([[1, 1, 1, 0], [1, 1, 1, 1], [0, 1, 1, 1], [1, 0, 1, 0], [1, 1, 1, 1], [0, 0, 1, 1]], bool)
EMPTY = rrjax.Graph.from_edges([], 0)
PETERSEN = rrjax.Graph.from_networkx(nx.petersen_graph())

# For each path, laws of one shape.
LAWS = {
    "hard-core": [HardCore(HOUSE, fugacity=f) for f in (1.0, 0.01, 0.0, 4.0)],
    "ising": [Ising(HOUSE, beta=b, coupling=PER_EDGE, field=PER_NODE) for b in (0.6, -0.4, 0.0)],
    "random cluster": [RandomCluster(HOUSE, p=p, q=q) for p, q in [(BONDS, 3), (BONDS, 1), (BONDS**0, 2)]],
    "coloring": [Coloring(HOUSE, num_colors=4, allowed=lists) for lists in (LISTS, LISTS | True)],
    "move ahead": [MoveAhead1(p) for p in ([6, 2, 5, 2, 1, 4], [1] * 6, 0.8 ** np.arange(6))],
    "spin system": [
        SpinSystem(HOUSE, node_weights=3 * NODE_WEIGHTS, edge_weights=weights)
        for weights in (5 * EDGE_WEIGHTS, np.where(EDGE_WEIGHTS < 0.5, 0, EDGE_WEIGHTS))
    ],
    "potts": [Potts(HOUSE, num_colors=3, beta=0.9, coupling=PER_EDGE, field=NODE_WEIGHTS)],
    "ferromagnet": [Potts(KITE, num_colors=3, beta=0.8)],
}
QUICK = [
    ("hard-core", "sweep"),
    ("ising", "edge"),
    ("random cluster", "basic"),
    ("coloring", "bans"),
    ("move ahead", "insertion"),
    ("spin system", "elimination"),
]
SLOW = [
    pytest.param(family, method, marks=pytest.mark.slow)
    for family, laws in LAWS.items()
    for method in (*rrjax.methods(laws[0]), "auto")
    if (family, method) not in QUICK and (family != "ferromagnet" or method == "cluster")
]


def enumerated(model):
    support, probabilities = enumerate_law(model)
    best = probabilities.argmax()
    return float(jax.jit(type(model).log_weight)(model, support[best])) - np.log(probabilities[best])


def assert_near(found, truth, stderr=0.06):
    assert abs(float(found.mean) - truth) <= 4 * found.stderr + 1e-6
    assert found.stderr < stderr


@pytest.mark.parametrize(("family", "method"), QUICK + SLOW)
@pytest.mark.slow_after(2)
def test_it_matches_enumeration(family, method):
    for model in LAWS[family]:
        assert_near(log_partition(KEY, model, N, method=method), enumerated(model))


@pytest.mark.slow
def test_the_binary_form_keeps_its_constant():
    model = Ising.from_binary([[0.0, 1.0], [1.0, 0.0]], thresholds=[1.0, 1.0])
    assert_near(log_partition(KEY, model, N, method="edge"), np.log(1 + 2 * np.e + np.e**3))
    given = rrjax.condition(model, {0: 1})
    assert_near(log_partition(KEY, given, N, method="edge"), np.log(np.e + np.e**3))
    assert rrjax.exact_log_partition(given) == pytest.approx(np.log(np.e + np.e**3))


def test_the_path_of_a_nearly_sure_bond_keeps_its_odds():
    path = paths.path_for(RandomCluster(rrjax.graphs.path(2), p=1 - 2e-8, q=1e5), None)
    u = np.array([0, 1, 5, 10, 15, 30], np.float32)
    known, closed = jax.jit(lambda path: (path.known(), jax.vmap(path.at)(u).closed))(path)
    assert known == pytest.approx(np.log(2e-8 * 1e10), rel=1e-5)
    np.testing.assert_allclose(closed, 2e-8 / (2e-8 + np.exp(-u.astype(float))), rtol=2e-4)


def test_the_schedule_adapts_and_the_sampler_is_compiled_once():
    easy = log_partition(KEY, HardCore(HOUSE, fugacity=0.01), N)
    compiled = slices.draw._cache_size()
    hard = log_partition(KEY, HardCore(KITE, fugacity=4.0), N)
    assert slices.draw._cache_size() == compiled > 0
    assert easy.num_samples == N
    assert hard.num_samples >= 4 * N


def test_under_a_budget_it_uses_the_finished_rows():
    model = HardCore(HOUSE, fugacity=1.0)
    whole, hurried = (log_partition(KEY, model, N, max_steps=budget) for budget in (None, 3))
    assert hurried.num_samples < whole.num_samples
    assert_near(hurried, enumerated(model))
    none = log_partition(KEY, model, N, max_steps=0)
    assert np.isnan(none.mean)
    assert none.num_samples == 0


def test_a_target_is_met():
    model = HardCore(HOUSE, fugacity=1.0)
    found = log_partition(KEY, model, 300, target_stderr=0.04, max_samples=N)
    assert log_partition(KEY, model, N).stderr < found.stderr
    assert_near(found, enumerated(model), stderr=0.04)


def test_the_plain_call_finds_a_path_at_the_edge_of_a_recyclers_range(monkeypatch):
    """There a second method takes the rows that stall, so the path must suit both."""
    monkeypatch.setattr(pilots, "budget_used", lambda *_: np.array([0.5]))

    def trace(model):
        assert isinstance(auto.select(model, None, None).samplers[0], Relay)
        assert jax.eval_shape(lambda key: log_partition(key, model, N), KEY).mean.shape == ()

    trace(Clock(HOUSE, beta=3.0, twist=PER_EDGE, field=NODE_WEIGHTS))
    monkeypatch.setattr(Relay, "prepare", None)  # it would eliminate with the path's spare colours too
    trace(Coloring(HOUSE, num_colors=3))


def test_a_stall_is_an_error():
    with pytest.raises(BudgetError, match="fugacity = 1e"):
        log_partition(KEY, HardCore(HOUSE, fugacity=1e6), N, method="improved")


def coverage(model, method, num_samples, repeats=2000):
    found = jax.vmap(lambda key: log_partition(key, model, num_samples, method=method))(
        jax.random.split(KEY, repeats)
    )
    errors = np.asarray(found.mean, np.float64) - enumerated(model)
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(repeats)
    return np.mean(abs(errors) < 1.96 * np.asarray(found.stderr))


@pytest.mark.slow
def test_intervals_cover_the_truth():
    assert 0.93 <= coverage(LAWS["hard-core"][0], "improved", 300) <= 0.97


@pytest.mark.slow
@pytest.mark.parametrize(("family", "method"), QUICK)
def test_intervals_cover_the_truth_on_every_path(family, method):
    assert 0.93 <= coverage(LAWS[family][0], method, 300) <= 0.97


@pytest.mark.slow
def test_in_jit_it_gives_the_same_and_shows_failures():
    run = jax.jit(lambda fugacity: log_partition(KEY, HardCore(HOUSE, fugacity=fugacity), N))
    eager = log_partition(KEY, HardCore(HOUSE, fugacity=1.0), N)
    np.testing.assert_allclose(jax.tree.leaves(run(1.0)), jax.tree.leaves(eager), rtol=1e-4)
    for failed in (run(-1.0), run(1e6)):
        assert np.isnan([failed.mean, failed.stderr]).all()
        assert failed.num_samples == 0


@pytest.mark.slow
def test_a_step_does_not_jump_over_a_hidden_phase():
    """At the target, the star's leaves are all occupied; a pilot there sees no spread at all."""
    for fugacity in (1e4, 1e30):
        model = HardCore(rrjax.graphs.star(12), fugacity=fugacity)
        found = log_partition(KEY, model, N, method="elimination")
        assert_near(found, np.logaddexp(11 * np.log1p(fugacity), np.log(fugacity)), stderr=0.15)
    model = Potts(rrjax.graphs.complete(5), num_colors=12, beta=6.0)
    found = log_partition(KEY, model, N, method="elimination")
    assert_near(found, float(rrjax.exact_log_partition(model)), stderr=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        rrjax.condition(LAWS["hard-core"][3], {1: 1}),
        rrjax.condition(LAWS["ising"][0], {0: -1, 1: 1}),
        rrjax.condition(LAWS["potts"][0], {4: 2}),
        rrjax.condition(Coloring(HOUSE, num_colors=5), {0: 1, 1: 3}),
        rrjax.condition(LAWS["spin system"][1], {2: 0}),
        rrjax.condition(LAWS["ising"][0], dict.fromkeys(range(6), 1)),
    ],
    ids=["hard-core", "ising", "potts", "coloring", "spin system", "all fixed"],
)
def test_conditioned_models(model):
    assert_near(log_partition(KEY, model, N), enumerated(model))


@pytest.mark.slow
def test_models_with_nothing_to_sample():
    lone = rrjax.Graph.from_edges([], 3)
    for model, truth in [
        (HardCore(EMPTY, fugacity=2), 0),
        (Coloring(EMPTY, num_colors=2), 0),
        (SpinSystem(EMPTY, node_weights=[1, 2], edge_weights=np.ones((2, 2))), 0),
        (MoveAhead1([]), 0),
        (Coloring(lone, num_colors=5), 3 * np.log(5)),
        (Ising(lone, beta=1, field=1), 3 * np.log(2 * np.cosh(1))),
        (RandomCluster(lone, p=0.5, q=2), 3 * np.log(2)),
    ]:
        assert float(log_partition(KEY, model, 10).mean) == pytest.approx(truth, abs=1e-5), model


def petersen_colorings(k):
    return np.polyval([1, -15, 105, -455, 1353, -2861, 4275, -4305, 2606, -704, 0], k)


def mallows(ratio):
    """Lists of 20 by half their Spearman distance from sorted (OEIS A175929); the rest is under 1e-6."""
    model = MoveAhead1(ratio ** np.arange(20))
    counts = [1, 19, 153, 716, 2382, 6669, 16597, 36446]
    return model, model.log_probabilities @ np.arange(20)[::-1] + np.log(np.polyval(counts[::-1], ratio))


PUBLISHED = {  # OEIS A006506, A027683, A296912 and A068260
    "independent sets, 6 x 6 grid": (HardCore(grid((6, 6)), fugacity=1), math.log(5598861)),
    "independent sets, 8 x 8 grid": (HardCore(grid((8, 8)), fugacity=1), math.log(660647962955)),
    "independent sets, 6 x 6 torus": (HardCore(torus(6), fugacity=1), math.log(2406862)),
    "independent sets, 8 x 8 torus": (HardCore(torus(8), fugacity=1), math.log(213256442503)),
    **{
        f"{k}-colourings, Petersen": (Coloring(PETERSEN, num_colors=k), math.log(petersen_colorings(k)))
        for k in (3, 4, 7)
    },
    "10-colourings, 6 x 6 grid": (
        Coloring(grid((6, 6)), num_colors=10),
        math.log(10 * 185966989177024885647699790454745),
    ),
    "lists of 20": mallows(0.05),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_counts(name):
    model, truth = PUBLISHED[name]
    assert_near(log_partition(KEY, model, 24_000), truth, stderr=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_samples": 1}, "at least 2"),
        ({"method": "bans"}, "has no method"),
        ({"target_stderr": [0.1, 0.2]}, "one number"),
        ({"model": Ising(HOUSE, beta=0.1, field=1), "method": "cluster"}, "no field"),
        ({"model": "hard-core"}, "not a built-in model"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        log_partition(**{"key": KEY, "model": LAWS["hard-core"][0], "num_samples": 100, **arguments})
