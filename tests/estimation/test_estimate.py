"""`estimate`: its rows, its error bars, its precision and memory, and where it runs."""

import json
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kit import HOUSE, KEY, KITE, torus

import rrjax
from rrjax import BudgetError, HardCore, InputError, RRJaxWarning, estimate
from rrjax.estimation.observable import Observable
from rrjax.sampling import slices
from rrjax.sampling.exactness import enumerate_law

pytestmark = pytest.mark.mixes_types

MODEL = HardCore(HOUSE, fugacity=0.8)
MANY = 40_001  # more than one block, and no multiple of anything


def count(x):
    return x.sum()


def several(x):
    return {"count": x.sum(), "pairs": (jnp.outer(x, x), x[0] == 1)}


def true_count(model):
    support, probabilities = enumerate_law(model)
    return probabilities @ support.sum(axis=1)


def assert_reduces(found, statistic, values):
    leaves = jax.tree.map(lambda a: np.asarray(a, np.float64), jax.vmap(statistic)(values.astype(np.int32)))
    assert found.num_samples == len(values)
    assert jax.tree.structure(found.mean) == jax.tree.structure(found.stderr) == jax.tree.structure(leaves)
    for mean, stderr, leaf in zip(*map(jax.tree.leaves, (found.mean, found.stderr, leaves)), strict=True):
        np.testing.assert_allclose(mean, leaf.mean(axis=0), rtol=1e-6, atol=2e-7)
        np.testing.assert_allclose(stderr, leaf.std(axis=0, ddof=1) / np.sqrt(len(leaf)), rtol=1e-4)


def assert_void(found):
    assert found.num_samples == 0
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves((found.mean, found.stderr)))


@pytest.fixture(scope="module")
def draws():
    return jax.device_get(rrjax.sample(KEY, MODEL, 2 * MANY))


@pytest.mark.parametrize("start", [0, 45])
def test_it_reduces_the_rows_of_sample(draws, start):
    found = estimate(KEY, MODEL, several, MANY, start=start)
    assert_reduces(found, several, draws.values[start : start + MANY])


def test_under_a_budget_it_uses_the_finished_rows(draws):
    budget = int(np.median(draws.steps))
    finished = draws.values[:MANY][draws.steps[:MANY] <= budget]
    assert 0.3 * MANY < len(finished) < 0.9 * MANY
    assert_reduces(estimate(KEY, MODEL, several, MANY, max_steps=budget), several, finished)
    assert_void(estimate(KEY, MODEL, several, MANY, max_steps=0))


def test_in_jit_it_gives_the_same_and_shows_failures(draws):
    run = jax.jit(lambda fugacity: estimate(KEY, HardCore(HOUSE, fugacity=fugacity), several, MANY))
    assert_reduces(run(0.8), several, draws.values[:MANY])
    assert_void(run(-1.0))
    assert_void(run(1e4))


def test_a_stall_outside_jit_is_an_error():
    with pytest.raises(BudgetError, match="fugacity"):
        estimate(KEY, HardCore(HOUSE, fugacity=1e4), several, MANY, method="sweep")


def test_cftp_gives_no_estimate_from_a_partial_batch():
    def run(budget):
        return estimate(KEY, MODEL, count, 512, method="cftp", max_steps=budget)

    draws = rrjax.sample(KEY, MODEL, 512, method="cftp")
    too_few, slowest = int(draws.steps.min()), int(draws.steps.max())
    assert 0.1 < np.mean(draws.steps <= too_few) < 0.9
    assert_reduces(run(slowest), count, np.asarray(draws.values))
    assert_void(run(too_few))
    found = jax.vmap(run)(jnp.array([slowest, too_few]))
    assert found.num_samples.tolist() == [512, 0]
    assert np.isnan(found.mean).tolist() == [False, True]


def test_a_new_statistic_size_or_model_does_not_recompile_the_sampler():
    estimate(KEY, MODEL, count, MANY)
    compiled = slices.draw._cache_size()
    estimate(KEY, HardCore(KITE, fugacity=0.1), several, 3 * MANY)
    assert slices.draw._cache_size() == compiled > 0


def test_a_statistic_is_read_afresh_on_each_call():
    node, weights = 0, np.ones(6)

    def statistic(x):
        return x[node], x @ weights

    before = estimate(KEY, MODEL, statistic, MANY).mean
    node, weights = 4, np.full(6, 2.0)
    after = estimate(KEY, MODEL, statistic, MANY).mean
    assert abs(after[0] - before[0]) > 0.02
    assert after[1] == pytest.approx(2 * before[1])


@pytest.mark.parametrize(
    "scaled",
    [
        lambda c: jax.jit(lambda x: x @ np.full(6, c)),
        lambda c: lambda x: jax.lax.cond(x[0] > 1, lambda: 0.0, jax.jit(lambda: x @ np.full(6, c))),
        lambda c: (
            lambda x: jax.pure_callback(
                lambda x: np.float32(c * x.sum(-1)),
                jax.ShapeDtypeStruct((), np.float32),
                x,
                vmap_method="expand_dims",
            )
        ),
    ],
    ids=["jit", "nested", "callback"],
)
def test_a_statistic_is_known_by_the_constants_inside_it(scaled):
    def statistic(x):
        return inner(x)

    evaluate, x = jax.jit(Observable.__call__), np.ones(6, np.int32)
    for factor in (1.0, 100.0):
        inner = scaled(factor)
        assert evaluate(Observable.of(statistic, 6), x) == [6 * factor]


def test_an_unchanged_statistic_is_not_compiled_again():
    statistic = jax.jit(lambda x: jax.nn.relu(x @ np.arange(6.0)))
    assert Observable.of(statistic, 6).program == Observable.of(statistic, 6).program


def test_errors_scale_with_the_units(draws):
    units = np.repeat(10.0 ** np.arange(-30, 31, 10), 3)  # wide enough to be summed by rows
    found = estimate(
        KEY, MODEL, lambda x: [x.sum(dtype=float) * units, x[0].astype(float) * units[::20]], MANY
    )
    for leaf, unit, values in (
        (0, units, draws.values[:MANY].sum(axis=1)),
        (1, units[::20], draws.values[:MANY, 0]),
    ):
        np.testing.assert_allclose(found.mean[leaf], unit * values.mean(), rtol=1e-5)
        np.testing.assert_allclose(found.stderr[leaf], unit * values.std(ddof=1) / np.sqrt(MANY), rtol=1e-4)


@pytest.mark.slow
def test_intervals_cover_the_truth_over_a_scan_of_parameters():
    fugacities = np.array([0.3, 1.5])

    def run(key, fugacity):
        return estimate(key, HardCore(HOUSE, fugacity=fugacity), count, 250)

    found = jax.vmap(jax.vmap(run, (None, 0)), (0, None))(jax.random.split(KEY, 2000), fugacities)
    low, high = jax.device_get(found.interval(0.95))
    truth = np.array([true_count(HardCore(HOUSE, fugacity=f)) for f in fugacities])
    coverage = np.mean((low <= truth) & (truth <= high), axis=0)
    assert np.all((coverage >= 0.93) & (coverage <= 0.97))


def test_a_target_is_met_from_fresh_rows(draws):
    found = estimate(KEY, MODEL, count, 320, target_stderr=0.005)
    assert 0.003 < found.stderr <= 0.005
    assert_reduces(found, count, draws.values[320 : 320 + int(found.num_samples)])
    with pytest.warns(RRJaxWarning, match="stopping at max_samples=70,000"):
        assert estimate(KEY, MODEL, count, 320, target_stderr=1e-4, max_samples=70_000).num_samples == 70_000
    with pytest.raises(InputError, match=r"needs about .*e\+1\d samples"):
        estimate(KEY, MODEL, count, 320, target_stderr=1e-6)


@pytest.mark.slow
def test_stopping_at_a_target_adds_no_bias():
    """A rare event, where a rule that kept its pilot would be far too low: no event, so no second stage."""

    def run(key):
        found = estimate(
            key,
            HardCore(HOUSE, fugacity=0.02),
            count,
            32,
            method="elimination",
            target_stderr=0.02,
            max_samples=1024,
        )
        return found.mean, found.num_samples

    means, sizes = map(np.asarray, jax.lax.map(run, jax.random.split(KEY, 20_000)))
    assert sizes.min() == 32
    assert sizes.max() > 500
    assert abs(means.mean() - true_count(HardCore(HOUSE, fugacity=0.02))) < 4 * means.std() / np.sqrt(
        len(means)
    )


@pytest.mark.slow
def test_float32_keeps_its_precision_over_a_hundred_million_samples():
    """With one node, the sample mean of any statistic follows from that of `x[0]`, and so does its error."""
    model, n = HardCore(rrjax.Graph.from_edges([], 1), fugacity=0.5), 10**8
    found = estimate(KEY, model, lambda x: (x[0], 4096.0 + x[0]), n, method="elimination")
    share = float(found.mean[0])
    assert found.num_samples == n
    assert abs(share - 1 / 3) < 4 * found.stderr[0]
    assert abs(float(found.mean[1]) - 4096 - share) <= np.spacing(np.float32(4096))
    np.testing.assert_allclose(found.stderr, np.sqrt(share * (1 - share) / (n - 1)), rtol=2e-6)


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.grad, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_memory_does_not_grow_with_the_samples(transform):
    def memory(n):
        def mean(fugacity):
            return estimate(KEY, HardCore(torus(4), fugacity=fugacity), count, n, method="elimination").mean

        return jax.jit(transform(mean)).lower(0.3).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**9) < 1.2 * memory(10**5)


def test_one_sample_has_a_mean_but_no_error(draws):
    found = estimate(KEY, MODEL, count, 1)
    assert found.mean == draws.values[0].sum()
    assert np.isnan(found.stderr)


def test_a_model_with_no_nodes():
    found = estimate(KEY, HardCore(rrjax.Graph.from_edges([], 0), fugacity=1), lambda x: (x, x.sum() + 2), 10)
    assert (found.mean[0].shape, found.mean[1], found.stderr[1], found.num_samples) == ((0,), 2, 0, 10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"statistic": "density"}, "use rrjax.measure"),
        ({"statistic": lambda x: None}, "returned no array"),
        ({"statistic": lambda x: "high"}, "numbers or arrays"),
        ({"statistic": lambda x: x * 1j}, "real and imaginary"),
        ({"statistic": lambda x: np.asarray(x).sum()}, "jax.numpy"),
        ({"statistic": lambda x: 1 if x[0] else 0}, "jnp.where"),
        ({"num_samples": 0}, "at least 1"),
        ({"num_samples": 100.5}, "must be an integer"),
        ({"method": "swep"}, "did you mean 'sweep'"),
        ({"target_stderr": 0}, "must be positive"),
        ({"target_stderr": np.nan}, "must be positive"),
        ({"target_stderr": {"a": 0.1}}, "structure and shapes"),
        ({"target_stderr": np.ones(2)}, "structure and shapes"),
        ({"target_stderr": 0.1, "num_samples": 5}, "size of the pilot"),
        ({"max_samples": 1000}, "give both"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        estimate(**{"key": KEY, "model": MODEL, "statistic": count, "num_samples": 100, **arguments})


@pytest.mark.slow
def test_the_lockstep_driver_gives_the_same_under_vmap(draws):
    def run(fugacity):
        return estimate(KEY, HardCore(HOUSE, fugacity=fugacity), several, 300, driver="lockstep")

    found = jax.vmap(run)(jnp.array([0.8, 0.1]))
    assert_reduces(jax.tree.map(lambda a: a[0], found), several, draws.values[:300])


PROCESS = """
import functools, json, sys, jax, jaxlib._jax, rrjax
from rrjax.estimation import runs

# Left alone, gloo listens on whatever the host's name resolves to.
make = jaxlib._jax.make_gloo_tcp_collectives
jaxlib._jax.make_gloo_tcp_collectives = functools.partial(make, hostname="127.0.0.1")
address, process = sys.argv[1], int(sys.argv[2])
rrjax.configure_cpu(2)
jax.distributed.initialize(
    address, 2, process, cluster_detection_method="deactivate", coordinator_bind_address=address,
    initialization_timeout=120,
)
starts, draw = [], runs.Slicer.rows
runs.Slicer.rows = lambda slicer, rows, share: starts.append(int(rows.start)) or draw(slicer, rows, share)
key, model = jax.random.key(2000), rrjax.HardCore(rrjax.Graph.from_edges({edges}), fugacity=0.8)
found = {call}
print(json.dumps([starts, [float(x) for x in jax.tree.leaves(found)]]))
"""


def in_two_processes(call):
    """For each process, the first rows of its blocks and the leaves of the result."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-c", PROCESS.format(edges=HOUSE.edges.tolist(), call=call), address]
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    env["JAX_PLATFORMS"] = "cpu"
    processes = [
        subprocess.Popen([*command, str(i)], stdout=subprocess.PIPE, text=True, env=env) for i in (0, 1)
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    return [json.loads(next(line for line in text.splitlines() if line.startswith("[["))) for text in outputs]


@pytest.mark.slow
def test_two_processes_of_two_devices_share_the_rows_and_agree():
    first, second = in_two_processes(
        "rrjax.estimate(key, model, lambda x: x.sum(), 1001, method='elimination')"
    )
    assert (first[0], second[0]) == ([0], [501])
    assert first[1] == second[1]
    values = np.asarray(rrjax.sample(KEY, MODEL, 1001, method="elimination").values)
    assert_reduces(rrjax.Estimate(*first[1]), count, values)


@pytest.mark.slow
def test_two_processes_agree_on_targets_jackknives_and_counts():
    ising = "rrjax.Ising(model.graph, beta=0.1)"
    call = (
        "rrjax.estimate(key, model, lambda x: x.sum(), 40, target_stderr=0.002),"
        f" rrjax.measure(key, {ising}, 'specific_heat', 5000), rrjax.log_partition(key, model, 1000)"
    )
    first, second = in_two_processes(call)
    assert first[1] == second[1]
    alone = (
        estimate(KEY, MODEL, count, 40, target_stderr=0.002),
        rrjax.measure(KEY, rrjax.Ising(HOUSE, beta=0.1), "specific_heat", 5000),
        rrjax.log_partition(KEY, MODEL, 1000),
    )
    np.testing.assert_allclose(first[1], jax.tree.leaves(alone), rtol=1e-3)


SHARDS = """
import jax, jax.numpy as jnp, numpy as np, rrjax
from jax.sharding import PartitionSpec
rrjax.configure_cpu(2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
key, graph = jax.random.key(0), rrjax.Graph.from_edges({edges})

def run(fugacity):
    model, options = rrjax.HardCore(graph, fugacity=fugacity), dict(method="improved")
    mean = rrjax.estimate(key, model, lambda x: fugacity * jnp.outer(x, x), 40_000, **options).mean
    return mean.sum() + rrjax.log_partition(key, model, 300, **options).mean

both, fugacities = jax.vmap(jax.value_and_grad(run)), jnp.array([0.3, 0.9])
mesh = jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
mapped = jax.jit(jax.shard_map(both, mesh=mesh, in_specs=PartitionSpec("i"), out_specs=PartitionSpec("i")))
found = mapped(fugacities)
assert found[0].dtype == np.float64
np.testing.assert_allclose(found, jax.jit(both)(fugacities), rtol=1e-9)
np.testing.assert_allclose(found[0][0], run(0.3), rtol=1e-9)
"""


@pytest.mark.slow
def test_values_and_gradients_under_shard_map_with_x64():
    subprocess.run(
        [sys.executable, "-W", "error", "-c", SHARDS.format(edges=HOUSE.edges.tolist())], check=True
    )
