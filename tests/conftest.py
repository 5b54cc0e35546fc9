import collections
import functools
import gc
import pathlib
import sys

import jax
import pytest

import rrjax

sys.path.append(str(pathlib.Path(__file__).parent / "release"))  # for `pins`

# Tests of several devices start processes of their own.
rrjax.configure_cpu(1)

jax.config.update("jax_check_tracer_leaks", True)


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
    """Compiling is most of the tests' time, and takes half as long unoptimised.

    Each method's law and released rows, and all the slow tests, are checked on the programs that users run.
    """
    matters = request.path.name == "test_exactness.py" or request.node.get_closest_marker("slow")
    jax.config.update("jax_disable_most_optimizations", not matters)


@pytest.fixture(scope="session")
def hasty_jit():
    """`jax.jit` that compiles sooner, for a program that runs for only a moment."""
    options = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 12):
        options["xla_cpu_use_fusion_emitters"] = False
    return functools.partial(jax.jit, compiler_options=options)
