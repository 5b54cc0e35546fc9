"""The promises of `sample`: a row is the same whatever the chunks, driver, devices or transformation."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kit import HOUSE, KEY, KITE, assert_same, torus

import rrjax
from rrjax import HardCore

MODEL = HardCore(HOUSE, fugacity=3.0)  # high enough that some sweeps hand over


def rows(draws, index):
    return jax.tree.map(lambda a: a[index], draws)


@pytest.fixture(scope="module")
def reference():
    return rrjax.sample(KEY, MODEL, 100)


def test_samples_have_the_documented_types(reference):
    chex.assert_shape([reference.steps, reference.done], (100,))
    assert (reference.values.shape, reference.values.dtype) == ((100, 6), np.int8)
    assert reference.done.all()
    assert np.isfinite(MODEL.log_weight(reference.values)).all()


def test_rows_do_not_depend_on_the_count_the_start_or_the_chunks(reference):
    assert_same(rrjax.sample(KEY, MODEL, 37, chunk_size=1), rows(reference, slice(37)))
    assert_same(rrjax.sample(KEY, MODEL, 37, chunk_size=1, start=45), rows(reference, slice(45, 82)))


def test_another_key_gives_other_rows(reference):
    assert not np.array_equal(rrjax.sample(jax.random.key(1), MODEL, 100).values, reference.values)


def test_raw_and_other_keys_work(reference):
    assert_same(rrjax.sample(jax.random.key_data(KEY), MODEL, 100), reference)
    assert rrjax.sample(jax.random.key(0, impl="rbg"), MODEL, 100).done.all()


@pytest.mark.parametrize("budget", [0, 1, 12, 40])
@pytest.mark.slow_after(1)
def test_a_budget_keeps_just_the_rows_that_meet_it(reference, budget):
    draws = rrjax.sample(KEY, MODEL, 100, max_steps=budget)
    fast = np.asarray(reference.steps) <= budget
    np.testing.assert_array_equal(draws.done, fast)
    assert_same(rows(draws, fast), rows(reference, fast))
    assert (draws.values[~fast] == -128).all()
    assert (draws.steps[~fast] == budget).all()


def test_lanes_are_refilled_without_changing_a_row(monkeypatch, hasty_jit):
    monkeypatch.setattr("rrjax.engine.devices._MOST_LANES", 8)
    lockstep = hasty_jit(lambda key: rrjax.sample(key, MODEL, 100, method="improved", driver="lockstep"))(KEY)
    assert_same(lockstep, rrjax.sample(KEY, MODEL, 100, method="improved"))


def draw(key, fugacity, method="improved", **options):
    return rrjax.sample(key, HardCore(HOUSE, fugacity=fugacity), 100, method=method, **options)


@pytest.mark.parametrize("driver", ["sequential", "lockstep"])
@pytest.mark.slow_after(1)
def test_vmap_over_keys_and_parameters_under_jit(driver, hasty_jit):
    keys, fugacities = jax.random.split(KEY, 2), jnp.array([0.5, -1.0, 2.0, jnp.nan])
    grid = jax.vmap(jax.vmap(lambda k, f: draw(k, f, driver=driver), (None, 0)), (0, None))
    draws = hasty_jit(grid)(keys, fugacities)
    for i in range(2):
        assert_same(rows(draws, (i, 0)), draw(keys[i], 0.5))
        assert_same(rows(draws, (i, 2)), draw(keys[i], 2.0))
    assert not draws.done[:, 1::2].any()
    assert (draws.values[:, 1::2] == -128).all()


def test_scan_and_grad_pass_through_the_default_method(reference):
    def loss(fugacity):
        _, draws = jax.lax.scan(lambda _, key: (None, draw(key, fugacity, None)), None, KEY[None])
        return fugacity * draws.values.mean(), draws

    slope, draws = jax.grad(loss, has_aux=True)(3.0)
    assert_same(rows(draws, 0), reference)
    assert slope == pytest.approx(reference.values.mean())


@pytest.mark.optimized
def test_inside_jit_a_stall_shows_in_done(hasty_jit):
    draws = hasty_jit(draw)(KEY, 1e9)
    assert not draws.done.any()


def test_new_parameters_graphs_budgets_and_starts_do_not_recompile(reference, caplog):
    labelled = rrjax.Graph.from_edges(KITE.edges, labels=list("abcdef"), weights=np.arange(8))
    with jax.log_compiles():
        rrjax.sample(jax.random.key(3), HardCore(labelled, fugacity=1), 100, max_steps=9, start=7)
    assert "jit(draw)" not in caplog.text
    with jax.log_compiles():
        rrjax.sample(KEY, MODEL, 0)
    assert "jit(draw)" in caplog.text


DEVICES = """
import sys, jax, numpy as np, rrjax
from jax.sharding import PartitionSpec
rrjax.configure_cpu(3)
jax.config.update("jax_enable_x64", True)
key, model = jax.random.key(2000), rrjax.HardCore(rrjax.Graph.from_edges({edges}), fugacity=3.0)
spread = rrjax.sample(key, model, 70)
assert len(spread.values.devices()) == 3
mesh = jax.make_mesh((3,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
piece = lambda: rrjax.sample(key, model, 5, method="improved", start=5 * jax.lax.axis_index("i"))
mapped = jax.jit(jax.shard_map(piece, mesh=mesh, in_specs=(), out_specs=PartitionSpec("i")))()
np.savez(sys.argv[1], spread=spread.values, steps=spread.steps, mapped=mapped.values)
"""


def test_rows_are_the_same_on_three_devices_under_shard_map_and_with_x64(reference, tmp_path):
    script = DEVICES.format(edges=HOUSE.edges.tolist())
    subprocess.run([sys.executable, "-W", "error", "-c", script, tmp_path / "rows.npz"], check=True)
    with np.load(tmp_path / "rows.npz") as found:
        np.testing.assert_array_equal(found["spread"], reference.values[:70])
        np.testing.assert_array_equal(found["steps"], reference.steps[:70])
        np.testing.assert_array_equal(found["mapped"], draw(KEY, 3.0).values[:15])


def test_importing_changes_no_setting_and_starts_no_backend():
    script = """
import os, jax
before = dict(jax.config.values), dict(os.environ)
import rrjax
assert {name: jax.config.values[name] for name in before[0]} == before[0] and dict(os.environ) == before[1]
rrjax.configure_cpu(2)
assert jax.device_count() == 2
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_jitted_function_may_close_over_a_large_model_and_the_key():
    model = HardCore(torus(64), fugacity=0.2)
    draws = jax.jit(lambda: jax.jit(lambda key: rrjax.sample(key, model, 2, method="basic"))(KEY))()
    assert draws.done.all()
    assert np.isfinite(model.log_weight(draws.values)).all()
