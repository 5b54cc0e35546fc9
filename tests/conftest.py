import collections
import functools
import gc
import pathlib
import sys

import jax
import pytest
from jax._src import dispatch

import rrjax

sys.path.append(str(pathlib.Path(__file__).parent / "release"))  # for `pins`

# Tests of several devices start processes of their own.
rrjax.configure_cpu(1)

jax.config.update("jax_check_tracer_leaks", True)
if jax.__version_info__ < (0, 12):  # there that turns off the cache of single operations, which leak nothing
    dispatch.xla_primitive_callable = functools.cache(dispatch.xla_primitive_callable.__wrapped__)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`slow_after(n)` keeps the first n cases of a test in the default run."""
    seen = collections.Counter()
    for item in items:
        if marker := item.get_closest_marker("slow_after"):
            seen[item.function] += 1
            if seen[item.function] > marker.args[0]:
                item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _forget_old_objects():
    """The leak checker searches all objects, again and again. A test's own leaks are among the new ones."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _strict_promotion(request):
    """Off for tests whose own JAX code mixes types and ranks, as users' does."""
    lax = request.node.get_closest_marker("mixes_types") or request.node.get_closest_marker("slow")
    with (
        jax.numpy_dtype_promotion("standard" if lax else "strict"),
        jax.numpy_rank_promotion("allow" if lax else "raise"),
    ):
        yield


@pytest.fixture(autouse=True)
def _optimize_only_where_it_matters(request):
    """Compiling is most of the tests' time. Unoptimised it takes half as long, but steps are far slower."""
    matters = any(map(request.node.get_closest_marker, ("optimized", "slow")))
    jax.config.update("jax_disable_most_optimizations", not matters)


@pytest.fixture(autouse=True, scope="module")
def _forget_unoptimized_programs(request):
    """JAX would use one again, wherever the same model comes up."""
    if request.node.get_closest_marker("optimized"):
        jax.clear_caches()


@pytest.fixture(scope="session")
def hasty_jit():
    """`jax.jit` that compiles sooner, for a program that runs for only a moment."""
    options = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
    if jax.__version_info__ < (0, 12):
        options["xla_cpu_use_fusion_emitters"] = False
    return functools.partial(jax.jit, compiler_options=options)
