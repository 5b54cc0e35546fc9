"""The parts of JAX that make the CPU fast: they are used where they exist, and missed with one warning."""

import dataclasses
import subprocess
import sys

import jax
import jax.extend.core
import numpy as np
import pytest
from kit import HOUSE, KEY, digest, torus

import rrjax
from rrjax._util import xla
from rrjax.engine.cpu import packing
from rrjax.samplers.hard_core_nodes import HardCoreBasic

MODEL = rrjax.HardCore(HOUSE, fugacity=np.full(6, 3.0))


def trace_afresh():
    @dataclasses.dataclass(frozen=True)
    class Unseen(HardCoreBasic):
        pass

    return jax.make_jaxpr(lambda key: rrjax.sample(key, MODEL, 4, method=Unseen()))(KEY)


def test_the_loop_is_one_native_function_on_one_bank():
    program = jax.jit(lambda key, model: rrjax.sample(key, model, 32, method="improved"))
    text = program.lower(KEY, rrjax.HardCore(torus(64), fugacity=0.3)).compile().as_text()
    calls = [line for line in text.splitlines() if " call(" in line and 'xla_cpu_small_call="true"' in line]
    assert any("s8[32,4096]" in line.split(" call(")[0] for line in calls)
    assert "s8[4097]" not in "".join(line for line in text.splitlines() if " while(" in line)
    assert not xla._has_warned


def test_fences_are_made_for_the_device_that_a_program_is_lowered_for(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    traced = jax.jit(lambda x: xla.fence(x + 1)).trace(np.zeros(3))
    for platform in "cuda", "cpu", "tpu":
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "optimization_barrier" in text
        assert ('inlineable = "false"' in text) == (platform == "cpu" and jax.__version_info__ < (0, 12))


@pytest.mark.parametrize(
    ("owner", "name"),
    [(jax.extend.core, "Literal"), (jax.extend.core, "jaxprs_in_params"), (packing._Interpreter, "_loop")],
)
def test_a_part_that_has_changed_costs_one_warning(monkeypatch, owner, name):
    monkeypatch.setattr(xla, "_has_warned", False)
    monkeypatch.setattr(owner, name, None)
    with pytest.warns(rrjax.RRJaxWarning, match="cannot use its fast path") as caught:
        trace_afresh()
    assert len(caught) == 1
    trace_afresh()


def test_an_error_of_the_caller_is_not_blamed_on_jax():
    with pytest.raises(ZeroDivisionError):
        xla.or_plain(lambda: 1 / 0, lambda: 1 / 0)
    assert not xla._has_warned


WITHOUT = """
import sys, warnings, jax, jax.extend.core, jax.custom_batching, numpy as np
sys.modules["jax.experimental.xla_metadata"] = None
for name in "ClosedJaxpr", "JaxprEqn", "jaxpr_as_fun", "get_opaque_trace_state":
    vars(jax.extend.core).pop(name, None)
del jax.custom_batching.custom_vmap, jax.lax.optimization_barrier
del jax.extend.core.Literal, jax.extend.core.jaxprs_in_params, jax.extend.core.Jaxpr
del jax.custom_batching.sequential_vmap
import rrjax
jax.config.update("jax_disable_most_optimizations", True)
model = rrjax.HardCore(rrjax.Graph.from_edges({edges}), fugacity=np.full(6, 3.0))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for driver in "sequential", "lockstep":
        draws = rrjax.sample(jax.random.key(2000), model, 96, method="basic", driver=driver)
        np.savez(f"{{sys.argv[1]}}/{{driver}}", **vars(draws))
    found = rrjax.estimate(jax.random.key(2000), model, lambda x: x, 96, method="basic", driver="lockstep")
    assert np.allclose(found.mean, np.mean(draws.values, axis=0))
assert [warning.category for warning in caught] == [rrjax.RRJaxWarning], caught
"""


@pytest.mark.slow
def test_without_them_the_import_works_and_the_rows_are_the_same(tmp_path):
    subprocess.run([sys.executable, "-c", WITHOUT.format(edges=HOUSE.edges.tolist()), tmp_path], check=True)
    for driver in "sequential", "lockstep":
        with np.load(tmp_path / f"{driver}.npz") as found:
            assert digest(rrjax.Samples(**found)) == "a6637f5358c317c9"
