"""What `auto` chooses, when it runs a pilot, and what it says when nothing reaches."""

import dataclasses
import operator
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kit import HOUSE, KEY, NODE_WEIGHTS, PER_NODE, assert_same, chosen_in_program, torus

import rrjax
from rrjax import Coloring, HardCore, Ising, MoveAhead1, Potts, RandomCluster, SpinSystem, graphs
from rrjax.sampling import auto
from rrjax.sampling.auto import patches, pilots
from rrjax.sampling.auto.relay import Relay
from rrjax.sampling.exactness import enumerate_law
from rrjax.sampling.plan import resolve

WIDE = torus(32)
GLASS = np.random.default_rng(0).choice([-1.0, 1.0], 2048)
NO_EDGES = rrjax.Graph.from_edges([], 3)


@pytest.fixture(autouse=True)
def _forget(monkeypatch):
    monkeypatch.setattr(pilots, "_outcomes", {})


@pytest.fixture
def piloted(monkeypatch):
    """The methods that were given a pilot."""
    names, run = [], pilots.run

    def recorded(model, sampler, **options):
        names.append(sampler.name)
        return run(model, sampler, **options)

    monkeypatch.setattr(pilots, "run", recorded)
    return names


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (HardCore(WIDE, fugacity=0.3), "sweep"),
        (HardCore(NO_EDGES, fugacity=9.0), "sweep"),
        (HardCore(rrjax.Graph.from_edges([], 0), fugacity=9.0), "sweep"),
        (Ising(WIDE, beta=0.05), "sweep"),
        (Ising(WIDE, beta=-0.1, coupling=np.ones(2048), field=3.0), "sweep"),
        (Potts(WIDE, num_colors=5, beta=-0.2), "sweep"),
        (Ising(WIDE, beta=0.36), "cftp"),
        (Ising(WIDE, beta=0.33, coupling=GLASS), "cftp"),
        (Ising(graphs.random_regular(1024, 4), beta=0.36), "cluster_cftp"),
        (Ising(WIDE, beta=0.44), "cluster_cftp"),
        (Ising(WIDE, beta=-2.0), "cluster_cftp"),
        (Ising(WIDE, beta=0.6, field=-0.01), "cluster_cftp"),
        (Ising(graphs.complete(200), beta=1.5 / 200), "cluster_cftp"),
        (Potts(WIDE, num_colors=3, beta=0.5), "cluster"),
        (Potts(WIDE, num_colors=4, beta=1.1), "cluster_cftp"),
        (RandomCluster(WIDE, p=0.9, q=2), "cftp"),
        (Ising(graphs.path(2), beta=9.0, field=np.array([1, -1])), "elimination"),
        (MoveAhead1(1 / np.arange(1, 201)), "blocks"),
        (Coloring(WIDE, num_colors=16), "bans"),
        (RandomCluster(WIDE, p=0.3, q=2), "tree"),
        (MoveAhead1(0.8 ** np.arange(1000)), "insertion"),
        (MoveAhead1([1.0]), "elimination"),
        (Ising(WIDE, beta=0.2), "cftp"),
        (Potts(WIDE, num_colors=3, beta=0.3), "cluster"),
        (Ising(torus(6), beta=2.0), "elimination"),
        (Ising(graphs.grid((7, 100), periodic=True), beta=-2.0), "elimination"),
        (HardCore(graphs.star(500), fugacity=9.0), "elimination"),
        (Coloring(HOUSE, num_colors=3), "elimination"),
        (SpinSystem(HOUSE, node_weights=NODE_WEIGHTS, edge_weights=1 - np.eye(3)), "elimination"),
        (MoveAhead1(1 / np.arange(1, 13)), "elimination"),
        (rrjax.condition(Ising(WIDE, beta=2.0), dict.fromkeys(range(32 * 28), 1)), "elimination"),
        (rrjax.condition(Ising(HOUSE, beta=2.0), dict.fromkeys(range(6), 1)), "sweep"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_structure_decides_without_a_pilot(model, method, piloted):
    assert rrjax.choose_method(model).method == method
    assert not piloted


@pytest.mark.parametrize(
    ("model", "method", "tried"),
    [
        (HardCore(WIDE, fugacity=2.0), "cftp", ["cftp"]),
        (Ising(WIDE, beta=0.36, field=GLASS[:1024], coupling=GLASS), "cftp", ["cftp"]),
    ],
    ids=["hard-core", "glass"],
)
@pytest.mark.slow_after(1)
def test_pilots_decide_the_rest_once(model, method, tried, piloted, monkeypatch):
    chosen = rrjax.choose_method(model)
    assert (chosen.method, piloted) == (method, tried)
    monkeypatch.setattr(pilots, "_draw", None)
    assert rrjax.choose_method(jax.tree.map(np.array, model)) == chosen


def test_with_a_budget_a_recycler_is_preferred():
    chosen = [
        rrjax.choose_method(Ising(WIDE, beta=beta), max_steps=10**4).method for beta in (0.1, 0.25, 0.6)
    ]
    assert chosen == ["sweep", "cluster", "cluster_cftp"]


@pytest.mark.slow
def test_the_samples_are_those_of_the_chosen_method_also_under_jit():
    model = HardCore(WIDE, fugacity=1.0)
    expected = rrjax.sample(KEY, model, 32, method="cftp")
    both = jax.jit(lambda key: [rrjax.sample(key, model, 32, method=m).values for m in ("auto", None)])(KEY)
    for values in *both, rrjax.sample(KEY, model, 32).values:
        np.testing.assert_array_equal(values, expected.values)


FAMILIES = {
    "ising": (lambda x: Ising(WIDE, beta=x), np.linspace(-1, 1, 101)),
    "glass": (lambda x: Ising(WIDE, beta=x, coupling=GLASS), np.linspace(0, 0.33, 12)),
    "narrow": (lambda x: Ising(HOUSE, beta=x, field=PER_NODE), np.linspace(-2, 2, 21)),
    "potts": (lambda x: Potts(WIDE, num_colors=3, beta=x), np.linspace(-0.2, 2, 45)),
    "hard-core": (lambda x: HardCore(WIDE, fugacity=x), np.linspace(0, 0.5, 11)),
    "bonds": (lambda x: RandomCluster(WIDE, p=x, q=2.5), np.linspace(0, 1, 51)),
    "tables": (
        lambda x: SpinSystem(HOUSE, node_weights=NODE_WEIGHTS, edge_weights=x * np.eye(3) + 1),
        np.geomspace(0.001, 10, 9),
    ),
    "lists": (lambda x: MoveAhead1(log_probabilities=x * np.arange(100.0)), np.linspace(0, 0.3, 7)),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow_after(2)
def test_a_program_chooses_as_the_host_does(family, piloted, hasty_jit):
    build, values = FAMILIES[family]
    names = chosen_in_program(build, values, hasty_jit)
    assert names == [rrjax.choose_method(build(x)).method for x in values]
    assert not piloted


def bonds_of(p):
    return RandomCluster(HOUSE, p=p * np.ones(8), q=2.5)


def test_traced_parameters_get_the_same_rows_and_budget_rules(hasty_jit):
    def draw(p, max_steps):
        return rrjax.sample(KEY, bonds_of(p), 40, method="auto", max_steps=max_steps)

    traced, ps = hasty_jit(jax.vmap(draw, (0, None))), np.array([0.25, 0.875])
    for budget in 10**4, 8, 2:
        found = traced(ps, budget)
        for i, method in enumerate(["tree", "cftp"]):
            expected = rrjax.sample(KEY, bonds_of(ps[i]), 40, method=method, max_steps=budget)
            assert_same(jax.tree.map(operator.itemgetter(i), jax.device_get(found)), expected)


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["sequential", "lockstep"])
def test_traced_estimates_and_their_gradients(driver):
    def found(p):
        options = {"method": "auto", "driver": driver, "check": True}
        density = rrjax.estimate(KEY, bonds_of(p), jnp.mean, 20_000, **options).mean
        return jnp.stack([density, rrjax.log_partition(KEY, bonds_of(p), 20_000, **options).mean])

    def exact(p):
        logs = bonds_of(p).log_weight(support)
        return jnp.stack([jax.nn.softmax(logs) @ support.mean(axis=1), jax.nn.logsumexp(logs)])

    support, ps = enumerate_law(bonds_of(0.5))[0], np.array([0.25, 0.875])
    values, slopes = jax.jit(jax.vmap(lambda p: (found(p), jax.jacrev(found)(p))))(ps)
    np.testing.assert_allclose(values, [found(p) for p in ps], rtol=1e-4)
    np.testing.assert_allclose(values, jax.vmap(exact)(ps), atol=0.03)
    np.testing.assert_allclose(slopes, jax.vmap(jax.jacrev(exact))(ps), rtol=0.05)


def test_check_raises_when_the_program_runs(hasty_jit):
    def draw(p, budget):
        return rrjax.sample(KEY, bonds_of(p), 8, max_steps=budget, check=True).values

    def slope(p, budget):
        return jax.grad(
            lambda p: rrjax.estimate(KEY, bonds_of(p), jnp.mean, 8, max_steps=budget, check=True).mean
        )(p)

    for function in draw, slope:
        traced = hasty_jit(jax.vmap(function))
        assert (abs(traced(np.array([0.2, 0.6]), np.array([999, 999]))) < 100).all()
        for p, budget in (0.6, 3), (1.5, 999):
            with pytest.raises(Exception, match="a row did not finish with method 'tree'"):
                traced(np.array([0.2, p]), np.array([999, budget])).block_until_ready()


def test_the_plain_call_keeps_its_recycler_wherever_that_finishes():
    for model in HardCore(WIDE, fugacity=0.3), HardCore(WIDE, fugacity=0.6), HardCore(HOUSE, fugacity=3.0):
        assert auto.select(model, None, None).samplers == (resolve(model, None),)
    stalls = HardCore(WIDE, fugacity=1.0)
    assert auto.select(stalls, None, None).samplers == (resolve(stalls, "cftp"),)
    assert auto.select(stalls, None, 10**6).samplers == (resolve(stalls, None),)


def test_at_the_edge_of_its_range_only_the_rows_that_stall_are_replaced():
    model = HardCore(WIDE, fugacity=0.68)
    assert isinstance(auto.select(model, None, None).samplers[0], Relay)
    # Elimination reads the same random words as the recycler, so it needs a seed of its own.
    model = HardCore(HOUSE, fugacity=np.full(6, 0.6))
    relay = Relay(resolve(model, "basic"), resolve(model, "elimination"), (6, 6))
    assert rrjax.check_exactness(KEY, model, method=relay)
    draws, own = jax.device_get(
        [rrjax.sample(KEY, model, 200_000, method=m, max_steps=6) for m in (relay, "basic")]
    )
    assert 0.1 < own.done.mean() < 0.9
    np.testing.assert_array_equal(draws.values[own.done], own.values[own.done])


def test_a_parameter_out_of_range_is_named_as_such():
    model = jax.tree.map(lambda x: -x if x.dtype.kind == "f" else x, HardCore(HOUSE, fugacity=2.0))
    with pytest.raises(rrjax.InputError, match="out of range"):
        rrjax.choose_method(model)


def test_nothing_reaches(piloted):
    with pytest.raises(rrjax.BudgetError, match=r"no method.*'bans'.*num_colors=4"):
        rrjax.sample(KEY, Coloring(WIDE, num_colors=4), 1, method="auto")
    assert piloted == ["bans"]


def test_the_error_quotes_the_range_of_the_best_method(monkeypatch):
    monkeypatch.setattr(pilots, "run", lambda *_, **__: None)
    with pytest.raises(rrjax.BudgetError, match=r"For 'cftp'.*orders at 3.8"):
        rrjax.choose_method(HardCore(WIDE, fugacity=5.0))


@pytest.mark.parametrize(
    ("model", "stalled", "words", "tried"),
    [
        (HardCore(WIDE, fugacity=0.4), "basic", "method='sweep'", []),
        (HardCore(WIDE, fugacity=2.0), "sweep", "method='cftp'", ["cftp"]),
        (HardCore(WIDE, fugacity=5.0), "sweep", "No other method.*keep the samples", []),
        (HardCore(torus(8), fugacity=50.0), "sweep", "method='elimination'", []),
        (Ising(WIDE, beta=0.9), "cftp", "method='cluster_cftp'", []),
        (Ising(WIDE, beta=0.9, coupling=GLASS), "cftp", "No other method.*raise max_steps", []),
        (Potts(WIDE, num_colors=3, beta=0.5), "edge", "method='cluster'", []),
        (MoveAhead1(1 / np.arange(1, 201)), "insertion", "method='blocks'", []),
        (RandomCluster(WIDE, p=0.9, q=2), "tree", "method='cftp'", []),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_advice(model, stalled, words, tried, piloted):
    assert re.search(words, auto.advice(model, resolve(model, stalled)))
    assert piloted == tried


def test_advice_for_a_model_of_the_users_own():
    @dataclasses.dataclass
    class Own:
        size: int = 3

    assert "max_steps" in auto.advice(Own(), rrjax.HeatBath())


def test_a_stall_error_names_a_method_that_works():
    model = HardCore(WIDE, fugacity=1.0)
    with pytest.raises(rrjax.BudgetError, match="Use method='cftp'"):
        rrjax.sample(KEY, model, 1, method="basic")
    assert rrjax.sample(KEY, model, 32, method="cftp").done.all()


def test_a_patch_keeps_degrees_and_holds_the_hardest_part():
    graph = graphs.random_regular(40_000, 4)
    coupling = np.where(np.any(graph.edges == 31_000, axis=1), 7.0, 1.0)
    field = np.arange(40_000.0)[:, None] * np.ones(3)
    patch = patches.patch_of(Potts(graph, num_colors=3, beta=0.1, coupling=coupling, field=field))
    assert patch.size < patches.LARGEST_WHOLE
    assert patch.graph.max_degree == 4
    assert patch.graph.degrees.mean() > 3.99
    assert set(patch.field[patch.graph.edges[patch.coupling == 7], 0].ravel()) == {
        31_000,
        *graph.neighbors[4 * 31_000 :][:4],
    }


def test_a_patch_of_a_list_holds_its_flattest_run():
    gaps = np.ones(50_000)
    gaps[30_000:30_200] = 0.01
    patch = patches.patch_of(MoveAhead1(log_probabilities=np.cumsum(gaps)))
    assert patch.size < 10_000
    assert np.sum(np.diff(patch.log_probabilities) < 0.1) == 200


@pytest.mark.slow
def test_huge_graphs():
    graph = torus(1000)
    assert rrjax.choose_method(Ising(graph, beta=0.3)).method == "cftp"
    assert rrjax.choose_method(Ising(graph, beta=0.6)).method == "cluster_cftp"
    with pytest.raises(rrjax.BudgetError, match="no method"):
        rrjax.choose_method(HardCore(graph, fugacity=5.0))


@pytest.mark.slow
def test_the_critical_torus_is_reached():
    model = Ising(WIDE, beta=np.log(1 + np.sqrt(2)) / 2)
    assert rrjax.sample(KEY, model, 256, method="auto").done.all()
