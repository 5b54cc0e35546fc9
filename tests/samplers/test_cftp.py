"""Coupling from the past: its law, the mistakes that would bias it, its budget, and the engine's promises."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from kit import (
    EDGE_WEIGHTS,
    HOUSE,
    KEY,
    KITE,
    NODE_WEIGHTS,
    PER_EDGE,
    PER_NODE,
    WHEEL,
    assert_same,
    torus,
    z_score,
)

import rrjax
from rrjax import HardCore, Ising, Potts, SpinSystem, graphs
from rrjax._util import bits
from rrjax.samplers.cftp import Cftp, classes
from rrjax.samplers.cftp.past import Runner
from rrjax.sampling.exactness import enumerate_law, goodness_of_fit

MANY = 60_000
CRITICAL = np.log(1 + np.sqrt(2)) / 2
COUNTED = Ising(KITE, beta=0.35, field=PER_NODE)
ONE_FOR_EACH_CHAIN = {
    "hard-core": HardCore(WHEEL, fugacity=1.5),
    "counting": COUNTED,
    "binary": Ising(WHEEL, beta=0.3),
    "potts": Potts(HOUSE, num_colors=3, beta=0.9, coupling=PER_EDGE),
    "table": SpinSystem(HOUSE, node_weights=NODE_WEIGHTS, edge_weights=EDGE_WEIGHTS),
}


def cftp(model, num_samples=MANY, **options):
    return rrjax.sample(KEY, model, num_samples, method="cftp", **options)


def is_exact(model):
    return rrjax.check_exactness(KEY, model, MANY, method="cftp")


def two_states(edge_weights, node_weights=NODE_WEIGHTS[:, :2]):
    return SpinSystem(HOUSE, node_weights=node_weights, edge_weights=np.broadcast_to(edge_weights, (8, 2, 2)))


def three_states(edge_weights):
    return SpinSystem(HOUSE, node_weights=NODE_WEIGHTS, edge_weights=np.broadcast_to(edge_weights, (8, 3, 3)))


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(COUNTED, id="one coupling"),
        pytest.param(Ising(HOUSE, beta=0.5, coupling=-1.0, field=PER_NODE), id="frustrated"),
        pytest.param(Ising(HOUSE, beta=-0.5, coupling=0.0, field=PER_NODE), id="uncoupled"),
        pytest.param(ONE_FOR_EACH_CHAIN["binary"], id="ising hub"),
        pytest.param(ONE_FOR_EACH_CHAIN["hard-core"], id="hard-core hub"),
        pytest.param(two_states(EDGE_WEIGHTS[:, :2, :2] ** 2), id="two states"),
        pytest.param(two_states([[1, 2], [0, 1]]), id="implications"),
        pytest.param(
            two_states(np.where(PER_EDGE[:, None, None] > 0, [[0, 1], [1, 2]], [[1, 1], [1, 0]])),
            id="clauses",
        ),
        pytest.param(two_states([[[0, 0], [1, 2]], *EDGE_WEIGHTS[1:, :2, :2]]), id="an edge fixes a node"),
        pytest.param(
            two_states([[1, 1], [1, 0]], [[0, 1], [1, 1], [1, 2], [1, 1], [1, 0], [2, 1]]), id="fixed nodes"
        ),
        pytest.param(three_states([[1, 1, 0], [1, 1, 1], [0, 1, 1]]), id="widom-rowlinson"),
        pytest.param(
            Potts(graphs.complete(3), num_colors=10, beta=-1.5, field=np.arange(10) / 9), id="ten colours"
        ),
        pytest.param(rrjax.condition(Potts(HOUSE, num_colors=2, beta=0.9), {1: 0}), id="conditioned"),
    ],
)
@pytest.mark.slow_after(3)
def test_counts_match_enumeration(model):
    assert is_exact(model)


@pytest.mark.slow
def test_rows_of_one_word_are_independent():
    for model in COUNTED, ONE_FOR_EACH_CHAIN["binary"]:
        spins = np.asarray(cftp(model).values[:, 0]).reshape(-1, 32)
        pairs = np.corrcoef(spins.T)[np.triu_indices(32, 1)] * np.sqrt(len(spins))
        assert np.abs(pairs).max() < 5


@pytest.fixture(scope="module")
def variants():
    """The p-values of three ways to run one chain, of which only the first is coupling from the past."""
    model = HardCore(graphs.path(3), fugacity=2.0)
    chain = Cftp().prepare(jax.tree.map(jnp.asarray, model)).chain
    runner, lanes = Runner(chain, 2, in_lockstep=False), jnp.arange(32, dtype=jnp.uint32)

    def first_to_meet(turns, advance):
        def turn(i, carry):
            bounds, states = carry
            bounds = advance(i, bounds)
            met = ~((chain.unknown(bounds)[:, None] >> lanes[None]) & 1).any(axis=0)
            return bounds, jnp.where((met & (states[:, 0] < 0))[:, None], chain.states(bounds), states)

        return jax.lax.fori_loop(0, turns, turn, (chain.start(), jnp.full((32, 3), -1, jnp.int8)))[1]

    def group(seed):
        return {
            "same seeds": first_to_meet(8, lambda i, _: runner.run(seed, 1 << i, chain.start())),
            "redrawn": first_to_meet(8, lambda i, _: runner.run(bits.derive(seed, i), 1 << i, chain.start())),
            "forward": first_to_meet(128, lambda i, bounds: runner.run(bits.derive(seed, i), 1, bounds)),
        }

    found = jax.jit(jax.vmap(group))(bits.derive(bits.seed_of(KEY), jnp.arange(1000)))
    assert all(values.min() >= 0 for values in found.values())
    return {
        name: goodness_of_fit(values.reshape(-1, 3), *enumerate_law(model)) for name, values in found.items()
    }


def test_the_controls_pass_when_seeds_are_reused(variants):
    assert variants["same seeds"] > 1e-4


@pytest.mark.parametrize("mistake", ["redrawn", "forward"])
def test_the_chi_square_test_catches(variants, mistake):
    assert variants[mistake] < 1e-12


def test_a_sample_does_not_depend_on_how_far_back_the_chain_starts():
    draws = cftp(COUNTED)
    short, long = 5, int(draws.steps.max())
    quick = next(
        i
        for i in range(MANY)
        if short < draws.steps[i] and cftp(COUNTED, 1, start=i, max_steps=short).done[0]
    )
    np.testing.assert_array_equal(
        cftp(COUNTED, 1, start=quick, max_steps=short).values[0], draws.values[quick]
    )
    assert_same(cftp(COUNTED, max_steps=long), draws)


def test_one_slow_row_spoils_the_batch():
    assert cftp(COUNTED, 1, max_steps=10).done.all()
    for budget in 0, 10:
        draws = cftp(COUNTED, max_steps=budget)
        assert not draws.done.any()
        assert (np.asarray(draws.values) == -128).all()


def test_a_hopeless_run_says_why():
    with pytest.raises(rrjax.BudgetError, match=r"'cftp'.*coupling\| = 30.*same key"):
        cftp(Ising(HOUSE, beta=30, field=0 * PER_NODE))


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(two_states(np.eye(2)), id="two frozen configurations"),
        pytest.param(three_states(1 - np.eye(3)), id="frozen colourings"),
        pytest.param(two_states(1 - np.eye(2)), id="no configuration"),
        pytest.param(two_states(np.eye(2), [[1, 0], [0, 1]] + [[1, 1]] * 4), id="fixed nodes clash"),
        pytest.param(three_states([[0, 1, 0], [0, 0, 0], [0, 0, 0]]), id="edges clash"),
    ],
)
@pytest.mark.slow_after(1)
def test_no_sample_is_done_if_the_chain_is_reducible_or_empty(model):
    assert not any(cftp(model, 1, start=i, max_steps=300).done[0] for i in range(8))


@pytest.mark.slow
@pytest.mark.parametrize("name", ONE_FOR_EACH_CHAIN)
def test_a_row_depends_on_its_index_alone(name, hasty_jit):
    model = ONE_FOR_EACH_CHAIN[name]
    piece = hasty_jit(lambda model: cftp(model, 150, start=45, chunk_size=128, driver="lockstep"))(model)
    assert_same(piece, jax.tree.map(lambda rows: rows[45:195], cftp(model)))


@pytest.mark.slow
def test_tiles_and_lanes_do_not_change_rows(monkeypatch, hasty_jit):
    monkeypatch.setattr(rrjax.engine.devices, "_MOST_LANES", 64)
    model = Ising(graphs.random_regular(301, 4, seed=1), beta=0.2)
    assert_same(cftp(model, 96), hasty_jit(lambda model: cftp(model, 96, driver="lockstep"))(model))


@pytest.mark.slow
def test_traced_parameters(hasty_jit):
    def draw(beta):
        return cftp(Ising(KITE, beta=beta, field=PER_NODE), 40)

    draws = hasty_jit(jax.vmap(draw))(jnp.array([0.35, np.nan]))
    np.testing.assert_array_equal(draws.values[0], cftp(COUNTED).values[:40])
    assert not draws.done[1].any()


def test_the_counting_chain_lowers_for_accelerators_with_x64():
    """The other chains have rows in test_exactness.py."""
    with jax.enable_x64():
        draw = jax.jit(lambda model: cftp(model, 64, driver="lockstep"))
        exported = jax.export.export(draw, platforms=["cuda", "tpu"])(COUNTED)
    assert exported.out_avals[0].dtype == np.int8


@pytest.mark.slow
def test_exact_with_x64():
    with jax.enable_x64():
        assert is_exact(ONE_FOR_EACH_CHAIN["table"])


def test_a_new_graph_or_parameter_does_not_recompile(monkeypatch):
    cftp(COUNTED)
    monkeypatch.setattr(Cftp, "draw", None)
    assert cftp(Ising(HOUSE, beta=-0.1, field=-PER_NODE)).done.all()


def test_memory_is_linear_with_a_hub():
    n = 120_000
    star = graphs.star(n)
    lowered = jax.jit(lambda model: cftp(model, 32)).lower(Ising(star, beta=0.01))
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 500 * n


def test_colour_classes():
    for graph in graphs.erdos_renyi(60, 0.2, seed=1), torus(6):
        order = graph.search_order.tolist()
        reference = nx.empty_graph(graph.num_nodes)
        reference.add_edges_from(graph.edges.tolist())
        expected = nx.greedy_color(reference, lambda *_, order=order: order)
        for colors in classes.colors_in_turn, classes.colors_in_rounds:
            assert dict(enumerate(jax.jit(colors)(graph).tolist())) == expected
    assert max(expected.values()) == 1


@pytest.mark.parametrize("kind", [Ising, Potts])
def test_no_edges(kind):
    colors = {"num_colors": 1} if kind is Potts else {}
    draws = cftp(kind(rrjax.Graph.from_edges([], 1), beta=1.0, **colors), 500)
    assert set(np.unique(draws.values)) == ({0} if colors else {-1, 1})


def test_the_proven_range():
    def influence(model):
        proven = rrjax.guarantee(model, "cftp")
        assert not proven
        assert ("n log n is proven" in proven.statement) == (proven.value < 1)
        return proven.value

    grid = torus(4)
    assert influence(HardCore(grid, fugacity=0.25)) == pytest.approx(0.8)
    assert influence(Ising(grid, beta=-0.3)) == pytest.approx(4 * np.tanh(0.3))
    potts = Potts(grid, num_colors=3, beta=0.2)
    tables = SpinSystem(grid, node_weights=np.ones(3), edge_weights=np.exp(0.2 * np.eye(3)))
    for model in potts, tables:
        assert influence(model) == pytest.approx(-4 * np.expm1(-0.2), rel=1e-5)
    assert influence(two_states(np.eye(2))) == 4


def agrees(draws, statistic, truth):
    """Prints the figures of docs/cftp.md, which `pytest -s` shows."""
    found = np.asarray(jax.vmap(statistic)(draws.values), np.float64) / draws.values.shape[1]
    error = found.std(ddof=1) / np.sqrt(len(found))
    print(f"\n{found.mean():.5f} ± {error:.5f} against {truth:.5f}, {draws.steps.mean():.0f} sweeps")
    return abs(z_score(found, truth)) < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("side", "count", "energy"), [(16, 8_192, -1.4530648528134771), (32, 2_048, -1.4336584661462483)]
)
def test_critical_energy(side, count, energy):
    model = Ising(torus(side), beta=CRITICAL)
    assert agrees(cftp(model, count), model.energy, energy)


def hard_square_density(fugacity, width=16):
    """From the leading eigenvector of the transfer matrix of an endless cylinder."""
    rings = np.array([r for r in range(2**width) if not r & (r << 1 | r >> (width - 1))])
    particles = np.bitwise_count(rings).astype(float)
    half = fugacity ** (particles / 2)
    vector = np.linalg.eigh(half[:, None] * (rings[:, None] & rings == 0) * half)[1][:, -1]
    return vector**2 @ particles / width


@pytest.mark.slow
@pytest.mark.parametrize("fugacity", [1.0, 2.0])
def test_hard_squares(fugacity):
    model = HardCore(torus(64), fugacity=fugacity)
    draws = cftp(model, 2_048)
    assert np.isfinite(model.log_weight(draws.values)).all()
    assert agrees(draws, jnp.sum, hard_square_density(fugacity))


@pytest.mark.slow
def test_spin_glass_against_elimination():
    graph = graphs.grid((8, 100), periodic=True)
    coupling = np.random.default_rng(0).choice([-1.0, 1.0], graph.num_edges)
    model = Ising(graph, beta=0.3, coupling=coupling)
    energy = -jax.grad(lambda beta: rrjax.exact_log_partition(Ising(graph, beta=beta, coupling=coupling)))(
        0.3
    )
    assert agrees(cftp(model, 20_000), model.energy, float(energy) / model.size)
