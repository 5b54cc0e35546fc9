"""Coupling from the past on the bonds: its forest, its law, what would bias it, and its budget."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from kit import HOUSE, KEY, KITE, PER_EDGE, PER_NODE, WHEEL, assert_same, torus, z_score
from laws import LAWS

import rrjax
from rrjax import Ising, Potts, RandomCluster, graphs
from rrjax._util import bits
from rrjax.cells import Cells, each
from rrjax.samplers.bond_cftp import BondCftp, forest
from rrjax.samplers.bond_cftp.past import CLOSED, Chains
from rrjax.sampling.exactness import enumerate_law, goodness_of_fit

CRITICAL = np.log(1 + np.sqrt(2)) / 2
MAGNET = LAWS["gauged ferromagnet"][0]
MANY = 200_000  # as in the exactness tests


def draw(model, num_samples=MANY, **options):
    return rrjax.sample(KEY, model, num_samples, method="cluster_cftp", **options)


def test_the_forest_has_the_clusters_of_the_bonds_at_every_time():
    rng, n, count = np.random.default_rng(0), 60, 150
    ends, until = rng.integers(n, size=(count, 2)), rng.integers(1, 40, count, np.uint32)

    @jax.jit
    def roots(ranks, until, times):
        def add(i, links):
            return forest.join(links, *ranks[i], jnp.uint32(0), until[i])

        links = each(0, count, add, Cells.of(forest.empty(n))).array
        return jax.vmap(lambda time: forest.roots(links, time))(times)

    times = np.arange(1, 41, dtype=np.uint32)
    for time, found in zip(times, np.asarray(roots(forest.rank_of(ends), until, times)), strict=True):
        bonds = scipy.sparse.coo_array((np.ones((until >= time).sum()), ends[until >= time].T), (n, n))
        labels = scipy.sparse.csgraph.connected_components(bonds, directed=False)[1]
        np.testing.assert_array_equal(found[:, None] == found, labels[:, None] == labels)
        assert found[0] == 0


@pytest.fixture(scope="module")
def variants():
    """The p-values of three ways to run the chains, of which only the first is coupling from the past."""
    model = RandomCluster(graphs.complete(3), p=0.85, q=6.5)
    chains = Chains.of(BondCftp().prepare(jax.tree.map(jnp.asarray, model)), in_lockstep=False)

    def row(seed, redrawn, forward):
        def attempt(last):
            depth = jnp.where(forward, 1024, 2 * last[0] + 1)
            return depth, chains.run(jnp.where(redrawn, bits.derive(seed, depth), seed), depth, forward)

        run = jax.lax.while_loop(lambda last: ~last[1].met, attempt, (0, chains.start(jnp.int32(0))))[1]
        return run.upper.bonds != CLOSED

    seeds = bits.derive(bits.seed_of(KEY), jnp.arange(30_000))
    rows = jax.jit(lambda *flags: jax.lax.map(lambda seed: row(seed, *flags), seeds))
    ways = {"same seeds": (False, False), "redrawn": (True, False), "forward": (False, True)}
    return {name: goodness_of_fit(rows(*flags), *enumerate_law(model)) for name, flags in ways.items()}


def test_the_controls_pass_when_seeds_are_reused(variants):
    assert variants["same seeds"] > 1e-4


@pytest.mark.parametrize("mistake", ["redrawn", "forward"])
def test_the_chi_square_test_catches(variants, mistake):
    assert variants[mistake] < 1e-12


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(rrjax.condition(Potts(HOUSE, num_colors=3, beta=1.1), {1: 2, 3: 2}), id="fixed nodes"),
        pytest.param(
            rrjax.condition(Ising(graphs.grid((2, 4)), beta=-0.7), {0: 1, 5: 1, 3: -1}),
            id="fixed nodes of an antiferromagnet",
        ),
        pytest.param(Ising(WHEEL, beta=0.4, field=-0.1), id="hub", marks=pytest.mark.slow),
        pytest.param(
            Potts(graphs.cycle(6), num_colors=2, beta=-1.5), id="two colours", marks=pytest.mark.slow
        ),
        pytest.param(Ising(rrjax.Graph.from_edges([], 6), beta=1, field=PER_NODE), marks=pytest.mark.slow),
        pytest.param(Potts(HOUSE, num_colors=1, beta=1.0), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow_after(1)
def test_counts_match_enumeration(model):
    assert rrjax.check_exactness(KEY, model, method="cluster_cftp")


def test_a_budget_changes_no_sample_and_keeps_all_rows_or_none():
    draws = draw(MAGNET)
    assert np.unique(draws.steps).size > 1
    assert_same(draw(MAGNET, max_steps=10**6), draws)
    hurried = draw(MAGNET, max_steps=int(draws.steps.min()))
    assert not hurried.done.any()
    assert (hurried.values == -128).all()
    with pytest.raises(rrjax.BudgetError, match="max_steps = 2; raise it and keep the key"):
        draw(MAGNET, max_steps=2, check=True)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (Ising(HOUSE, beta=-0.5, coupling=np.ones(8), field=np.zeros(6)), "frustrated"),
        (Ising(HOUSE, beta=0.5, coupling=np.ones(8), field=PER_NODE), "favour one colour"),
        (Potts(KITE, num_colors=3, beta=1.0, coupling=PER_EDGE), "on every edge"),
        (Potts(KITE, num_colors=3, beta=1.0, field=[0, 1, 1]), "treat the others alike"),
        (rrjax.condition(Potts(HOUSE, num_colors=3, beta=1.1), {1: 2, 3: 0}), "fixed nodes"),
    ],
)
def test_other_models_are_refused_with_the_reason(model, reason):
    assert "cluster_cftp" not in rrjax.methods(model)
    with pytest.raises(rrjax.InputError, match=reason):
        draw(model)


@pytest.mark.slow
def test_under_jit_their_rows_are_not_done():
    def done(beta, field):
        return draw(Ising(HOUSE, beta=beta, field=field), 4).done

    fields = np.stack([abs(PER_NODE), abs(PER_NODE), PER_NODE])
    found = jax.jit(jax.vmap(done))(np.array([0.5, -0.5, 0.5]), fields)
    assert found.tolist() == [[True] * 4, [False] * 4, [False] * 4]


@pytest.mark.slow
def test_the_estimators_and_their_gradients():
    def log_z(beta):
        return rrjax.log_partition(KEY, Ising(KITE, beta=beta, field=0.2), 20_000, method="cluster_cftp").mean

    exact = jax.value_and_grad(lambda beta: rrjax.exact_log_partition(Ising(KITE, beta=beta, field=0.2)))(0.7)
    np.testing.assert_allclose(jax.value_and_grad(log_z)(0.7), exact, rtol=0.01)
    bonds = RandomCluster(KITE, p=0.8, q=2.5)
    found = rrjax.log_partition(KEY, bonds, 20_000, method="cftp")
    total = jax.nn.logsumexp(bonds.log_weight(enumerate_law(bonds)[0]))
    assert abs(found.mean - total) < 4 * found.stderr


# Kaufman's formula gives the exact values.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("side", "beta", "count", "exact"),
    [(64, CRITICAL, 1000, -1.42393839), (256, CRITICAL, 100, -1.41664495), (24, 0.6, 10_000, -1.90908618)],
)
def test_energies_of_the_torus(side, beta, count, exact):
    model = Ising(torus(side), beta=beta)
    draws = rrjax.sample(KEY, model, count)
    energies = np.asarray(model.energy(draws.values)) / side**2
    print(side, beta, energies.mean(), energies.std(ddof=1) / count**0.5, draws.steps.mean())
    assert abs(z_score(energies, exact)) < 4


@pytest.mark.slow
@pytest.mark.parametrize(("beta", "exact"), [(CRITICAL, 238.642257), (0.6, 310.487039)])
def test_log_partition_of_the_torus(beta, exact):
    found = rrjax.log_partition(KEY, Ising(torus(16), beta=beta), 1000)
    print(beta, found)
    assert abs(found.mean - exact) < 4 * found.stderr
