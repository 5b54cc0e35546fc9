"""Gradients of `estimate` and `log_partition` against those of sums over all configurations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from kit import EDGE_WEIGHTS, HOUSE, KEY, NODE_WEIGHTS, PER_EDGE, PER_NODE

import rrjax
from rrjax import HardCore, InputError, Ising, MoveAhead1, Potts, RandomCluster, SpinSystem
from rrjax.sampling.exactness import enumerate_law

pytestmark = pytest.mark.mixes_types

# For each model: how to build it, all its real parameters, and a method that compiles quickly.
FAMILIES = {
    "hard-core": (lambda p: HardCore(HOUSE, **p), {"fugacity": 1 + PER_NODE / 2}, "improved"),
    "ising": (lambda p: Ising(HOUSE, **p), {"beta": 0.4, "coupling": PER_EDGE, "field": PER_NODE}, "edge"),
    "potts": (
        lambda p: Potts(HOUSE, num_colors=3, **p),
        {"beta": 0.5, "coupling": PER_EDGE, "field": NODE_WEIGHTS},
        "edge",
    ),
    "random cluster": (lambda p: RandomCluster(HOUSE, **p), {"p": 0.4 + PER_EDGE / 4, "q": 2.5}, "basic"),
    "move ahead": (
        lambda p: MoveAhead1(**p),
        {"probabilities": np.array([3.0, 1, 2, 4, 2.5])},
        "elimination",
    ),
    "spin system": (
        lambda p: SpinSystem(HOUSE, **p),
        {"node_weights": NODE_WEIGHTS, "edge_weights": EDGE_WEIGHTS},
        "elimination",
    ),
    "conditioned": (
        lambda p: rrjax.condition(Ising(HOUSE, **p), {1: -1, 2: 1}),
        {"beta": 0.4, "coupling": PER_EDGE, "field": PER_NODE},
        "edge",
    ),
}


def statistic(theta, x):
    """It depends on the parameters too, and its large mean would swamp a score without a baseline."""
    return 100 + jnp.sum(x * jnp.arange(len(x))) * jnp.mean(theta) / 4


def exact(build, parameters):
    """The mean of `statistic` and log Z, as a function of the flat parameters."""
    support, unravel = enumerate_law(build(parameters))[0], ravel_pytree(parameters)[1]

    def both(theta):
        logs = build(unravel(theta)).log_weight(support)
        values = jax.vmap(statistic, (None, 0))(theta, support) - 100
        return jnp.stack([jax.nn.softmax(logs) @ values, jax.nn.logsumexp(logs)])

    return both


def assert_unbiased(repeats, truth, stderr):
    repeats = np.asarray(repeats, np.float64)
    errors = repeats.std(axis=0, ddof=1) / np.sqrt(len(repeats))
    assert np.all(abs(repeats.mean(axis=0) - truth) <= 4.5 * errors + 1e-5)
    assert errors.max() < stderr


def check(family, part):
    """With 8 samples each, a covariance that was off by a factor of 7/8 would show."""
    build, parameters, method = FAMILIES[family]
    theta, unravel = ravel_pytree(parameters)

    def mean(theta, key):
        if part == 0:
            return rrjax.estimate(
                key, build(unravel(theta)), lambda x: statistic(theta, x), 8, method=method
            ).mean
        return rrjax.log_partition(key, build(unravel(theta)), 8, method=method).mean

    repeats = jax.jit(jax.vmap(jax.grad(mean), (None, 0)))(theta, jax.random.split(KEY, 20_000))
    truth = np.asarray(jax.jit(jax.jacrev(exact(build, parameters)))(theta))[part]
    assert_unbiased(repeats, truth, stderr=abs(truth).max() / 50)


def cases(*quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in FAMILIES]


@pytest.mark.parametrize("family", cases("ising"))
def test_the_gradient_of_a_mean_is_unbiased(family):
    check(family, 0)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_the_gradient_of_log_partition_is_unbiased(family):
    check(family, 1)


@pytest.mark.slow
def test_over_several_blocks_and_a_budget_it_is_the_sample_covariance():
    n, options = 70_001, {"method": "improved", "max_steps": 8}
    draws = rrjax.sample(KEY, HardCore(HOUSE, fugacity=0.8), n, **options)
    counts = np.asarray(draws.values)[np.asarray(draws.done)].sum(axis=1)
    assert n / 4 < len(counts) < 0.9 * n

    def mean(fugacity):
        # The root is NaN, with a NaN gradient, on the fill value of an unfinished row.
        model = HardCore(HOUSE, fugacity=fugacity)
        return rrjax.estimate(KEY, model, lambda x: fugacity * jnp.sqrt(x.sum()), n, **options).mean

    gradient = jax.jit(jax.grad(mean))
    assert gradient(0.8) == pytest.approx(
        np.cov(np.sqrt(counts), counts)[0, 1] + np.sqrt(counts).mean(), 1e-5
    )
    assert np.isnan(gradient(-1.0))


LONE = rrjax.graphs.path(1)


@pytest.mark.slow
def test_a_mixed_second_derivative():
    def mean(t, fugacity):
        model = HardCore(LONE, fugacity=fugacity)
        return rrjax.estimate(KEY, model, lambda x: t * x[0].astype(float), 20_000, method="elimination").mean

    assert jax.jit(jax.grad(jax.grad(mean, 0), 1))(2.0, 0.5) == pytest.approx(1 / 1.5**2, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("n", [1000, 40_000])
def test_second_derivatives_survive_a_large_score(n):
    """The constant gives the score a mean of 10⁴, whose square in float32 would drown its variance of 10."""

    def both(beta):
        model, options = Ising(HOUSE, beta=beta, offset=1e4), {"num_samples": n, "method": "elimination"}
        mean = rrjax.estimate(KEY, model, lambda x: x[0] * x[1], **options).mean
        return jnp.stack([rrjax.log_partition(KEY, model, **options).mean, mean])

    x = np.asarray(rrjax.sample(KEY, Ising(HOUSE, beta=0.25), n, method="elimination").values, float)
    score, pair = (a - a.mean() for a in (x[:, HOUSE.edges].prod(axis=2).sum(axis=1), x[:, 0] * x[:, 1]))
    expected = [score.var(), np.mean(pair * score**2) * (n / (n - 1)) ** 2]
    np.testing.assert_allclose(jax.jit(jax.jacfwd(jax.jacfwd(both)))(0.25), expected, rtol=2e-3)
    np.testing.assert_allclose(jax.jit(jax.jacrev(jax.jacrev(both)))(0.25), expected, rtol=0.02)


@pytest.mark.slow
def test_where_log_z_is_nan_so_is_its_gradient():
    def log_z(fugacity):
        model = HardCore(rrjax.graphs.complete(6), fugacity=fugacity)
        return rrjax.log_partition(KEY, model, 4000, method="basic", max_steps=6).mean

    assert np.isnan(jax.jit(jax.value_and_grad(log_z))(4.0)).all()


@pytest.mark.slow
def test_where_a_statistic_is_nan_so_is_its_gradient():
    def mean(t, n):
        model = HardCore(LONE, fugacity=0.5)
        return rrjax.estimate(
            KEY, model, lambda x: jnp.log(t + x[0].astype(float)), n, method="elimination"
        ).mean

    assert np.isnan(jax.value_and_grad(mean)(-0.5, 100)).all()
    value, slope = jax.value_and_grad(mean)(2.0, 1)
    assert slope == pytest.approx(np.exp(-value))


@pytest.mark.slow
def test_a_custom_derivative_is_read_afresh_on_each_call():
    def statistic(t, x):
        return inner(t)

    def mean(t):
        return rrjax.estimate(
            KEY, HardCore(LONE, fugacity=0.5), Partial(statistic, t), 8, method="elimination"
        ).mean

    for slope in (1.0, 3.0):
        inner = jax.custom_jvp(lambda t: 2 * t)
        inner.defjvps(lambda change, value, t, slope=slope: slope * change)
        assert jax.grad(mean)(1.0) == pytest.approx(slope)


@pytest.mark.slow
def test_a_gradient_in_the_statistic_alone_outside_jit():
    model = HardCore(HOUSE, fugacity=0.8)
    found = jax.grad(lambda w: rrjax.estimate(KEY, model, lambda x: x @ w, 100).mean)(jnp.ones(6))
    np.testing.assert_allclose(found, rrjax.sample(KEY, model, 100).values.mean(axis=0), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("n", [30_000, 70_000])
def test_forward_mode_and_second_derivatives(n):
    def build(p):
        return HardCore(HOUSE, fugacity=p[0])

    def both(theta, key):
        options = {"model": build(theta), "num_samples": n, "method": "improved"}
        mean = rrjax.estimate(key, statistic=lambda x: statistic(theta, x), **options).mean
        return jnp.stack([mean, rrjax.log_partition(key, **options).mean])

    theta, keys = jnp.array([0.8]), jax.random.split(KEY, 30)
    for derivative in (jax.jacfwd, jax.hessian, lambda f: jax.jacrev(jax.jacrev(f))):
        repeats = jax.jit(jax.vmap(derivative(both), (None, 0)))(theta, keys)
        assert_unbiased(repeats, np.asarray(derivative(exact(build, np.array([0.8])))(theta)), stderr=0.01)


@pytest.mark.slow
def test_the_gradient_of_a_fluctuation_and_of_a_run_to_a_target():
    def heat(beta, key, **options):
        model = Ising(HOUSE, beta=beta)
        return rrjax.measure(key, model, "specific_heat", 1000, method="edge", **options)[
            "specific_heat"
        ].mean

    def log_z(beta):
        return rrjax.exact_log_partition(Ising(HOUSE, beta=beta))

    truth = jax.grad(lambda beta: beta**2 * jax.grad(jax.grad(log_z))(beta) / 6)(0.25)
    gradient = jax.grad(lambda beta, key: heat(beta, key, target_stderr=0.002, max_samples=100_000))
    assert_unbiased(jax.vmap(gradient, (None, 0))(0.25, jax.random.split(KEY, 40)), float(truth), stderr=0.01)
    # On JAX 0.12 the leak checker fails on the tracers that the error's traceback holds.
    with jax.check_tracer_leaks(False), pytest.raises(InputError, match="set max_samples"):
        jax.grad(heat)(0.25, KEY, target_stderr=0.002)
