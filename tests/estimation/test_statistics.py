"""The ready statistics against their definitions, and the jackknife against enumeration."""

import jax
import networkx as nx
import numpy as np
import pytest
from kit import EDGE_WEIGHTS, HOUSE, KEY, NODE_WEIGHTS, PER_EDGE, PER_NODE, torus

import rrjax
from rrjax import (
    Coloring,
    HardCore,
    InputError,
    Ising,
    MoveAhead1,
    Potts,
    RandomCluster,
    SpinSystem,
    statistics,
)
from rrjax.estimation import measuring, moments
from rrjax.sampling.exactness import enumerate_law

ISING = Ising(HOUSE, beta=0.2, field=0.3)
MODELS = {
    "hard-core": HardCore(HOUSE, fugacity=0.7),
    "ising": Ising(HOUSE, beta=0.4, coupling=PER_EDGE, field=PER_NODE),
    "potts": Potts(HOUSE, num_colors=3, beta=0.5, coupling=0.7, field=NODE_WEIGHTS),
    "random cluster": RandomCluster(HOUSE, p=0.4, q=2),
    "coloring": Coloring(HOUSE, num_colors=4),
    "move ahead": MoveAhead1([0.4, 0.1, 0.3, 0.2]),
    "spin system": SpinSystem(HOUSE, node_weights=NODE_WEIGHTS, edge_weights=EDGE_WEIGHTS),
}
NONLINEAR = ("specific_heat", "susceptibility", "binder_cumulant")


def by_definition(model, x):
    """Every linear statistic that could apply, for one sample."""
    if isinstance(model, MoveAhead1):
        cost = np.exp(model.log_probabilities)[x] @ np.arange(1, 5)
        return {"access_cost": cost, "marginals": np.eye(4)[x]}
    a, b = HOUSE.edges.T
    graph = nx.empty_graph(6)
    graph.add_edges_from(HOUSE.edges[x == 1 if isinstance(model, RandomCluster) else x[a] == x[b]].tolist())
    sizes = [len(cluster) for cluster in nx.connected_components(graph)]
    found = {"cluster_count": len(sizes), "largest_cluster": max(sizes), "density": x.mean()}
    if isinstance(model, RandomCluster):
        joined = [nx.has_path(graph, u, v) for u, v in HOUSE.edges.tolist()]
        return found | {"marginals": np.eye(2)[x], "edge_correlations": joined}
    k = model.num_states
    found["energy"] = -float(jax.jit(type(model).log_weight)(model, x)) / getattr(model, "beta", 1) / 6
    if isinstance(model, Ising):
        found |= {"magnetization": x.mean(), "abs_magnetization": abs(x.mean())}
        return found | {"marginals": np.eye(2)[(x + 1) // 2], "edge_correlations": x[a] * x[b]}
    if isinstance(model, Coloring):
        found["density"] = np.mean(x == 0)
    order = (k * np.bincount(x).max() / 6 - 1) / (k - 1)
    return found | {"magnetization": order, "marginals": np.eye(k)[x], "edge_correlations": x[a] == x[b]}


def nonlinear_truth(model, values, weights):
    energy, m = np.asarray(jax.vmap(model.energy)(values), np.float64), values.mean(axis=1)
    return {
        "specific_heat": model.beta**2 * (weights @ energy**2 - (weights @ energy) ** 2) / 6,
        "susceptibility": model.beta * 6 * (weights @ m**2 - (weights @ m) ** 2),
        "binder_cumulant": 1 - weights @ m**4 / (3 * (weights @ m**2) ** 2),
    }


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_each_statistic_matches_its_definition(model):
    names = [name for name in statistics.available(model) if name not in NONLINEAR]
    support = enumerate_law(model)[0]
    rows = support[np.random.default_rng(0).choice(len(support), 20)].astype(np.int8)
    functions = {name: getattr(statistics, name)(model) for name in names}
    evaluate = jax.jit(lambda x: {name: f(x) for name, f in functions.items()})
    found = jax.device_get(evaluate(rows))
    for name, unfinished in jax.device_get(evaluate(np.full_like(rows, -128))).items():
        assert np.all(np.isnan(unfinished) | (unfinished == -(2**31))), name
    expected = [by_definition(model, x) for x in rows]
    for name in names:
        np.testing.assert_allclose(found[name], [row[name] for row in expected], atol=1e-6, err_msg=name)
    assert found[names[0]].shape == (20,)
    assert statistics.available(type(model)) == statistics.available(model)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_measure_matches_enumeration(model):
    support, probabilities = enumerate_law(model)
    rows = [by_definition(model, x) for x in support]
    for name, found in rrjax.measure(KEY, model, statistics.available(model), 50_000).items():
        if name not in NONLINEAR:
            truth = np.tensordot(probabilities, np.array([row[name] for row in rows], float), 1)
            assert np.all(abs(found.mean - truth) <= 4.5 * found.stderr + 1e-6), name
        elif name == "specific_heat":
            logs = np.log(probabilities)
            assert abs(found.mean - np.cov(logs, aweights=probabilities, ddof=0) / 6) < 4 * found.stderr


@pytest.mark.slow
def test_jackknife_intervals_cover_the_truth_under_vmap_and_a_budget():
    def run(key, beta):
        model = Ising(HOUSE, beta=beta, field=0.3)
        return rrjax.measure(key, model, NONLINEAR, 1500, method="edge", max_steps=12)

    found = jax.device_get(jax.vmap(run)(jax.random.split(KEY, 1500), np.full(1500, 0.2)))
    assert 300 < found["specific_heat"].num_samples.mean() < 1200
    for name, truth in nonlinear_truth(ISING, *enumerate_law(ISING)).items():
        coverage = np.mean(abs(found[name].mean - truth) < 1.96 * found[name].stderr)
        assert 0.93 <= coverage <= 0.97, name


def test_the_jackknife_is_the_textbook_one():
    values = np.random.default_rng(1).exponential(size=5 * moments.GROUPS).astype(np.float32) + 100
    groups = jax.jit(moments.Moments.by_group)(values, np.ones(len(values), bool), np.int32(3))
    group = np.arange(len(values)) % moments.GROUPS
    without = [values[group != g].astype(float).var(ddof=1) for g in range(moments.GROUPS)]
    found = jax.jit(moments.jackknife, static_argnums=0)(moments.Moments.variance, groups)
    assert found == pytest.approx(np.std(without) * np.sqrt(moments.GROUPS - 1), rel=1e-4)


def test_fluctuations_and_their_errors_scale_with_the_units():
    rows, names = np.random.default_rng(0).choice([-1, 1], (1000, 6)), ["energy", *NONLINEAR]

    def measured(unit):
        model = Ising(HOUSE, beta=0.2 / unit, coupling=unit, field=0.3 * unit)
        found = statistics.from_batches(model, names, [rows])
        return np.array([[found[name].mean, found[name].stderr] for name in names], float)

    plain = measured(1)
    for unit in (1e-30, 4e-21, 1e30):
        np.testing.assert_allclose(measured(unit), plain * [[unit], [1], [1 / unit], [1]], rtol=1e-3)


@pytest.mark.slow
def test_a_jackknife_meets_its_target():
    pilot = 1000
    targets = {"specific_heat": 0.001, "susceptibility": 0.005, "binder_cumulant": 0.01}
    for name, target in targets.items():

        def run(key, name=name, target=target):
            return rrjax.measure(key, ISING, name, pilot, method="elimination", target_stderr=target)[name]

        found = jax.lax.map(run, jax.random.split(KEY, 400))
        assert np.median(found.num_samples) > 2 * pilot
        assert np.mean(found.stderr > target) < 0.03, name


@pytest.mark.slow
def test_stored_batches_of_any_lengths_give_what_measure_does():
    names, model = ["magnetisation", "energy", *NONLINEAR], rrjax.condition(ISING, {2: -1})
    measured = rrjax.measure(KEY, model, names, 20_000, method="elimination")
    values = np.asarray(rrjax.sample(KEY, model, 20_000, method="elimination").values)
    stored = statistics.from_batches(model, names, iter(np.split(values, [0, 1, 700, 19_000])))
    assert list(stored) == list(measured) == names
    direct = nonlinear_truth(ISING, values, np.full(20_000, 1 / 20_000))
    for name in names:
        assert stored[name].num_samples == 20_000
        assert stored[name].mean == pytest.approx(float(measured[name].mean), rel=1e-5)
        assert stored[name].stderr == pytest.approx(float(measured[name].stderr), rel=1e-3)
        if name in direct:
            assert stored[name].mean == pytest.approx(direct[name], abs=1e-4)

    compiled = measuring._absorb._cache_size()
    few, none = (statistics.from_batches(model, names, given) for given in ([values[:5], values[5:9]], []))
    assert measuring._absorb._cache_size() == compiled
    assert few["magnetisation"].mean == pytest.approx(values[:9].mean())
    assert all(found.num_samples == 0 and np.isnan(found.mean) for found in none.values())

    targeted = rrjax.measure(KEY, model, names, 20_000, method="elimination", target_stderr={"energy": 0.002})
    assert 0.0015 < targeted["energy"].stderr <= 0.002


@pytest.mark.slow
@pytest.mark.parametrize(("beta", "energy"), [(0.1, -0.2033773910973557), (0.2, -0.4282288332403481)])
def test_the_energy_of_a_large_torus_is_kaufmans(beta, energy):
    model = Ising(torus(64), beta=beta)
    found = rrjax.estimate(KEY, model, statistics.energy(model), 2000, method="cluster")
    assert abs(found.mean - energy) < 4 * found.stderr < 0.003


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rrjax.measure(KEY, ISING, ["enrgy"], 10), "did you mean 'energy'"),
        (lambda: rrjax.measure(KEY, ISING, "density", 10), "Ising has no statistic 'density'"),
        (lambda: rrjax.measure(KEY, ISING, [len], 10), "has no statistic"),
        (lambda: rrjax.measure(KEY, ISING, [], 10), "at least one"),
        (lambda: rrjax.measure(KEY, Ising, "energy", 10), "must be an instance"),
        (lambda: rrjax.measure(KEY, ISING, "energy", 99, target_stderr={"density": 1}), "not among"),
        (lambda: statistics.access_cost(ISING), "choose from energy"),
        (lambda: statistics.energy(ISING)(np.ones(5, int)), r"shape \[\.\.\., 6\]"),
        (lambda: statistics.available(object()), "no ready statistics"),
        (lambda: statistics.from_batches(ISING, "energy", np.ones((3, 6), int)), r"as \[values\]"),
        (lambda: statistics.from_batches(ISING, "energy", [np.ones((3, 5), int)]), r"\[rows, 6\]"),
        (lambda: statistics.from_batches(ISING, "energy", [np.full((3, 6), -128)]), "only finished rows"),
        (lambda: statistics.from_batches(ISING, "energy", [np.zeros((3, 6), int)]), "only finished rows"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
