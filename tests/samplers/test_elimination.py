import dataclasses
import itertools
import tracemalloc

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.special
import scipy.stats

import rrjax
from rrjax import Graph, exact_log_partition, exact_marginals
from rrjax.graphs import grid
from rrjax.samplers.elimination import table_entries
from rrjax.samplers.elimination.buckets import plan_for
from rrjax.samplers.elimination.problem import Problem

KEY = jax.random.key(0)
HOUSE = Graph.from_edges([(0, 1), (2, 1), (2, 3), (3, 0), (4, 0), (1, 4)])
OTHER_HOUSE = Graph.from_edges([(0, 1), (2, 1), (2, 0), (3, 2), (4, 0), (1, 4)])  # the same largest degree
# A clique too large for one tile, a tail, and an isolated node.
WIDE = Graph.from_edges([*itertools.combinations([7, 0, 5, 2, 9, 4, 1, 8], 2), (3, 5)], 10)


def sample(model, count, **options):
    return rrjax.sample(KEY, model, count, method="elimination", **options)


def all_states(n, k):
    return np.indices((k,) * n).reshape(n, -1).T


def random_system(graph, k, seed):
    rng = np.random.default_rng(seed)
    edge = np.exp(0.7 * rng.normal(size=(graph.num_edges, k, k)))
    node = rng.uniform(0.2, 2, (graph.num_nodes, k))
    node[1, -1] = 0
    return rrjax.SpinSystem(graph, node_weights=node, edge_weights=edge * (rng.random(edge.shape) > 0.08))


def enumerated(model):
    """Every configuration of a spin system, and its weight."""
    x, (u, v) = all_states(model.size, model.num_states), model.graph.edges.T
    edges = model.edge_weights[np.arange(len(u)), x[:, u], x[:, v]].prod(axis=1)
    return x, model.node_weights[np.arange(model.size), x].prod(axis=1) * edges


def marginals_of(x, weights, k):
    return np.stack([np.bincount(column, weights, k) for column in x.T]) / weights.sum()


def assert_law(values, x, weights):
    k = x.max() + 1
    digits = k ** np.arange(x.shape[1])
    counts = np.bincount(np.asarray(values) @ digits, minlength=k ** x.shape[1])[x @ digits]
    assert counts[weights > 0].sum() == len(values)
    expected = weights / weights.sum() * len(values)
    common = expected >= 5
    observed, expected = (np.append(a[common], a[~common].sum()) for a in (counts, expected))
    assert scipy.stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue > 1e-3


@pytest.mark.slow
def test_hard_constraints_across_tiles_and_components():
    model = random_system(WIDE, 3, seed=1)
    assert len(plan_for(Problem.of(model)).tile_step) > WIDE.num_nodes
    x, weights = enumerated(model)
    np.testing.assert_allclose(exact_log_partition(model), np.log(weights.sum()), atol=1e-5)
    np.testing.assert_allclose(exact_marginals(model), marginals_of(x, weights, 3), atol=2e-6)
    assert_law(sample(model, 100_000).values, x, weights)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_random_graphs_against_enumeration(seed):
    n, k = [(16, 2), (10, 3), (8, 4), (4, 20)][seed % 4]
    graph = Graph.from_networkx(nx.gnp_random_graph(n, 0.15 * (1 + seed // 4), seed))
    model = random_system(graph, k, seed)
    x, weights = enumerated(model)
    if weights.sum() == 0:
        assert exact_log_partition(model) == -np.inf
        return
    np.testing.assert_allclose(exact_log_partition(model), np.log(weights.sum()), atol=2e-5)
    np.testing.assert_allclose(exact_marginals(model), marginals_of(x, weights, k), atol=5e-6)
    assert_law(sample(model, 2_000_000).values, x, weights)


@pytest.mark.parametrize(
    ("side", "periodic", "count"),
    [(6, False, 5598861), (8, False, 660647962955), (6, True, 2406862), (8, True, 213256442503)],
)
@pytest.mark.slow_after(1)
def test_published_counts_of_independent_sets(side, periodic, count):
    """OEIS A006506 and A027683."""
    with jax.enable_x64(True):
        model = rrjax.HardCore(grid((side, side), periodic=periodic), fugacity=1)
        assert round(np.exp(float(exact_log_partition(model)))) == count


@pytest.mark.parametrize("k", [2, 3, 7])
@pytest.mark.slow_after(1)
def test_chromatic_polynomial_of_the_petersen_graph(k):
    """OEIS A296912."""
    count = np.polyval([1, -15, 105, -455, 1353, -2861, 4275, -4305, 2606, -704, 0], k)
    model = rrjax.Coloring(Graph.from_networkx(nx.petersen_graph()), num_colors=k)
    np.testing.assert_allclose(np.exp(exact_log_partition(model)), count, rtol=1e-5)


@pytest.mark.slow
def test_a_long_path_keeps_its_precision():
    n, beta = 100_000, 0.7
    field = np.zeros(n)
    field[0] = 1
    model = rrjax.Ising(grid((n,)), beta=beta, field=field)
    np.testing.assert_allclose(exact_log_partition(model), n * np.log(2 * np.cosh(beta)), rtol=1e-6)
    means = np.tanh(beta) ** np.arange(1, n + 1)
    np.testing.assert_allclose(exact_marginals(model)[:, 1], (1 + means) / 2, atol=2e-6)


def test_the_pulls_on_a_huge_hub_cancel_precisely():
    leaves = 20_000
    star = Graph.from_edges([(0, v + 1) for v in range(leaves)])
    field = np.concatenate([[0.4], np.repeat([1.0, -1.0], leaves // 2)])
    hub = exact_marginals(rrjax.Ising(star, beta=1, field=field))[0, 1]
    np.testing.assert_allclose(hub, scipy.special.expit(0.8), atol=1e-5)


def test_one_state_and_no_nodes():
    model = rrjax.Potts(grid((40, 40), periodic=True), num_colors=1, beta=0.5, field=1.0)
    np.testing.assert_allclose(exact_log_partition(model), 0.5 * (3200 + 1600))
    assert not sample(model, 2).values.any()
    nothing = rrjax.HardCore(Graph.from_edges([]), fugacity=1)
    assert exact_log_partition(nothing) == 0
    assert exact_marginals(nothing).shape == (0, 2)


@pytest.mark.slow
def test_derivatives_with_hard_constraints(hasty_jit):
    model = random_system(HOUSE, 3, seed=2)
    x, weights = enumerated(model)
    chosen = (x[:, :, None] == np.arange(3)).reshape(len(x), -1)

    def tilted(logs):
        node = model.node_weights * jnp.exp(logs.reshape(5, 3))
        return rrjax.SpinSystem(HOUSE, node_weights=node, edge_weights=model.edge_weights)

    covariance = np.cov(chosen.T, aweights=weights, bias=True)
    hessian = hasty_jit(jax.hessian(lambda logs: exact_log_partition(tilted(logs))))(jnp.zeros(15))
    np.testing.assert_allclose(hessian, covariance, atol=2e-6)
    reverse = hasty_jit(jax.jacrev(lambda logs: exact_marginals(tilted(logs)).ravel()))(jnp.zeros(15))
    np.testing.assert_allclose(reverse, covariance, atol=2e-6)

    gradient = jax.grad(exact_log_partition, allow_int=True)(model)
    pairs = [3 * x[:, u] + x[:, v] for u, v in HOUSE.edges]
    expected = marginals_of(np.transpose(pairs), weights, 9).reshape(-1, 3, 3)
    np.testing.assert_allclose(gradient.edge_weights * model.edge_weights, expected, atol=2e-6)


@pytest.mark.slow
def test_third_derivatives_in_any_mode():
    def log_z(beta):
        return exact_log_partition(rrjax.Ising(HOUSE, beta=beta, field=0.3))

    spins = 2 * all_states(5, 2) - 1
    gain = spins[:, HOUSE.edges].prod(axis=2).sum(axis=1) + 0.3 * spins.sum(axis=1)
    law = scipy.special.softmax(0.4 * gain)
    for outer, middle in itertools.product([jax.grad, jax.jacfwd], repeat=2):
        third = jax.jit(outer(middle(jax.grad(log_z))))(0.4)
        np.testing.assert_allclose(third, law @ (gain - law @ gain) ** 3, rtol=1e-4)


@pytest.mark.slow
def test_one_jitted_function_serves_two_graphs_of_one_shape(hasty_jit):
    @hasty_jit
    def solve(model):
        return exact_log_partition(model), sample(model, 2000)

    models = [rrjax.HardCore(graph, fugacity=1) for graph in (HOUSE, OTHER_HOUSE, HOUSE)]
    for model in models:
        x = all_states(5, 2)
        independent = 1.0 - x[:, model.graph.edges].all(axis=2).any(axis=1)
        log_z, draws = solve(model)
        np.testing.assert_allclose(np.exp(log_z), independent.sum(), rtol=1e-6)
        assert_law(draws.values, x, independent)


@pytest.mark.slow
def test_vmap_marks_each_member_that_has_no_law(hasty_jit):
    def solve(node_weights):
        model = rrjax.SpinSystem(HOUSE, node_weights=node_weights, edge_weights=1 - np.eye(3))
        return exact_log_partition(model), sample(model, 50)

    log_z, draws = hasty_jit(jax.vmap(solve))(jnp.array([[1.0, 1, 1], [1, 1, 0], [1, 1, -1], [2, 2, 2]]))
    np.testing.assert_allclose(np.exp(log_z), [18, 0, np.nan, 18 * 32], rtol=1e-5)
    np.testing.assert_array_equal(draws.done, np.repeat([[True], [False], [False], [True]], 50, axis=1))
    assert (draws.values[0][:, HOUSE.edges[:, 0]] != draws.values[0][:, HOUSE.edges[:, 1]]).all()


def test_edges_swapped_behind_the_plan_give_no_answer(hasty_jit):
    @hasty_jit
    def solve(graph, edges):
        model = rrjax.HardCore(dataclasses.replace(graph, edges=edges), fugacity=1)
        return exact_log_partition(model), sample(model, 3).done

    log_z, done = solve(HOUSE, OTHER_HOUSE.edges)
    assert np.isnan(log_z)
    assert not done.any()


@pytest.mark.parametrize(
    "build",
    [
        lambda t: rrjax.Potts(HOUSE, num_colors=3, beta=t, field=np.array([0.5, 0, -1])),
        pytest.param(lambda t: rrjax.HardCore(HOUSE, fugacity=t), marks=pytest.mark.slow),
        pytest.param(lambda t: rrjax.Ising(HOUSE, beta=t, field=0.2), marks=pytest.mark.slow),
        pytest.param(lambda t: rrjax.Coloring(HOUSE, num_colors=4), marks=pytest.mark.slow),
        pytest.param(
            lambda t: rrjax.SpinSystem(HOUSE, node_weights=[1, t], edge_weights=[[1, t], [2, 0]]),
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.slow
def test_conditioned_models_keep_the_weights_of_their_base(build, hasty_jit):
    x = all_states(5, build(0.7).num_states)
    x = x[(x[:, 1] == 1) & (x[:, 4] == 0)]
    values = build(0.7).to_values(x)

    def given(t):
        return rrjax.condition(build(t), {1: values[0, 1], 4: values[0, 4]})

    exact = hasty_jit(jax.value_and_grad(lambda t: exact_log_partition(given(t))))(0.7)
    summed = jax.jit(jax.value_and_grad(lambda t: jax.nn.logsumexp(build(t).log_weight(values))))(0.7)
    np.testing.assert_allclose(exact, summed, atol=1e-5)
    weights = np.exp(jax.jit(build(0.7).log_weight)(values))
    np.testing.assert_allclose(exact_marginals(given(0.7)), marginals_of(x, weights, x.max() + 1), atol=1e-6)


def test_evidence_narrows_the_graph():
    model = rrjax.Ising(grid((40, 40)), beta=0.5)
    walls = {40 * row + column: 1 for row in range(0, 40, 5) for column in range(40)}
    assert table_entries(model) is None
    assert table_entries(rrjax.condition(model, walls)) <= 1600 * 2**5


@pytest.mark.slow
def test_impossible_evidence():
    def log_z(value):
        return exact_log_partition(rrjax.condition(rrjax.HardCore(HOUSE, fugacity=1), {0: 1, 1: value}))

    np.testing.assert_allclose(np.exp(jax.jit(jax.vmap(log_z))(jnp.arange(2))), [2, 0], rtol=1e-6)
    # The hub leaves two colours to a rim of odd length. No node alone shows that this is too few.
    wheel = rrjax.Coloring(Graph.from_networkx(nx.wheel_graph(6)), num_colors=3)
    with pytest.raises(rrjax.InputError, match=r"too few colours.*evidence"):
        sample(rrjax.condition(wheel, {0: 0}), 3)


def test_rows_and_steps():
    model = rrjax.Ising(HOUSE, beta=0.3)
    draws = sample(model, 700)
    assert (draws.steps == 5).all()
    np.testing.assert_array_equal(sample(model, 3).values, draws.values[:3])
    assert sample(model, 3, max_steps=5).done.all()
    assert not sample(model, 3, max_steps=4).done.any()


@pytest.mark.slow
def test_samples_of_a_wide_grid_have_its_marginals():
    """Its tables span many tiles, and its plan is too large for XLA to keep inside compiled code."""
    field = np.random.default_rng(0).normal(size=225)
    model = rrjax.Ising(grid((15, 15)), beta=0.44, field=field)
    up = np.asarray(exact_marginals(model)[:, 1], float)
    counts = np.sum(np.asarray(sample(model, 20_000).values) == 1, axis=0)
    tails = np.minimum(
        scipy.stats.binom.cdf(counts, 20_000, up), scipy.stats.binom.sf(counts - 1, 20_000, up)
    )
    assert tails.min() > 1e-4 / 450


ONE_OF_EACH = [
    pytest.param(random_system(WIDE, 3, seed=1), id="nodes"),
    pytest.param(rrjax.MoveAhead1(1 / np.arange(1, 13)), id="subsets", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("model", ONE_OF_EACH)
@pytest.mark.slow
def test_rows_ignore_the_driver_and_the_chunks(model):
    in_turn = sample(model, 3000, driver="sequential")
    in_lockstep = sample(model, 2000, driver="lockstep", chunk_size=96, start=1000)
    np.testing.assert_array_equal(in_turn.values[1000:], in_lockstep.values)


@pytest.mark.parametrize("model", ONE_OF_EACH)
def test_everything_lowers_for_accelerators(model):
    def solve(model):
        gradient = jax.grad(exact_log_partition, allow_int=True)(model)
        real = [leaf for leaf in jax.tree.leaves(gradient) if leaf.dtype != jax.dtypes.float0]
        return sample(model, 8, driver="lockstep").values, exact_marginals(model), real

    leaves, structure = jax.tree.flatten(model)
    flat = jax.jit(lambda leaves: solve(jax.tree.unflatten(structure, leaves)))
    exported = jax.export.export(flat, platforms=["cuda", "tpu"])(leaves)
    assert exported.out_avals[0].shape == (8, model.size)


def test_a_total_weight_of_zero_is_named():
    with pytest.raises(rrjax.InputError, match=r"too few colours.*num_colors=2"):
        sample(rrjax.Coloring(HOUSE, num_colors=2), 3)
    clash = rrjax.SpinSystem(HOUSE, node_weights=[1, 1], edge_weights=1 - np.eye(2))
    with pytest.raises(rrjax.InputError, match="no configuration has positive weight"):
        exact_marginals(clash)


def test_orderings_are_narrow_however_the_nodes_are_numbered():
    def width(graph):
        shuffled = Graph.from_edges(np.random.default_rng(0).permutation(graph.num_nodes)[graph.edges])
        return plan_for(Problem.of(rrjax.Ising(shuffled, beta=1))).descent.separators.shape[1]

    assert width(grid((12, 12))) == 12
    assert width(grid((8, 100), periodic=True)) <= 17
    assert width(Graph.from_networkx(nx.balanced_tree(3, 6))) == 1
    assert width(Graph.from_networkx(nx.complete_bipartite_graph(3, 500))) == 3


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            rrjax.Ising(grid((100, 100), periodic=True), beta=1),
            r"width 199 and needs over 10\^59 bytes.*auto",
        ),
        (
            rrjax.Coloring(Graph.from_matrix(~np.eye(12, dtype=bool)), num_colors=12),
            r"width 11 and needs .* TB of memory",
        ),
        (rrjax.MoveAhead1(np.ones(23)), "23 items.*limit is 22"),
    ],
)
def test_refusal(model, message):
    assert table_entries(model) is None
    for call in (exact_log_partition, exact_marginals, lambda model: sample(model, 1)):
        with pytest.raises(rrjax.InputError, match=message):
            call(model)


def test_a_refusal_allocates_no_table():
    """An 8 × 8 grid with 16 states would take terabytes."""
    model = rrjax.Potts(grid((8, 8)), num_colors=16, beta=1)
    tracemalloc.start()
    try:
        with jax.transfer_guard("disallow"), pytest.raises(rrjax.InputError, match="too large"):
            exact_marginals(model)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2**20


def test_other_models_are_refused():
    model = rrjax.RandomCluster(HOUSE, p=0.5, q=2)
    assert table_entries(model) is None
    with pytest.raises(rrjax.InputError, match="got RandomCluster"):
        exact_log_partition(model)


@pytest.mark.slow
def test_move_ahead_against_enumeration(hasty_jit):
    p = np.array([0.1, 0.3, 0.15, 0.3, 0.15])  # out of order, and with ties
    model, lists = rrjax.MoveAhead1(p), np.array(list(itertools.permutations(range(5))))
    weights = (p[lists] ** np.arange(5)[::-1]).prod(axis=1)
    np.testing.assert_allclose(exact_log_partition(model), np.log(weights.sum()), rtol=1e-6)
    np.testing.assert_allclose(exact_marginals(model), marginals_of(lists, weights, 5), atol=1e-6)
    assert_law(sample(model, 100_000).values, lists, weights)

    def solve(logs):
        model = rrjax.MoveAhead1(log_probabilities=logs)
        return jnp.stack([exact_log_partition(model), exact_marginals(model)[0, 2]])

    powers = 4 - np.argsort(lists, axis=1)
    law, in_front = weights / weights.sum(), lists[:, 0] == 2
    expected = [law @ powers - 10 * p, (law * in_front) @ (powers - law @ powers)]
    np.testing.assert_allclose(hasty_jit(jax.jacrev(solve))(np.log(p)), expected, atol=1e-5)


def test_published_counts_of_permutations_by_spearman_distance():
    """OEIS A175929. For p proportional to r^i, Z over the sorted list's weight is their power series in r."""
    r, counts = 0.01, [1, 19, 153, 716, 2382, 6669, 16597, 36446]
    with jax.enable_x64(True):
        model = rrjax.MoveAhead1(r ** np.arange(20))
        log_ratio = exact_log_partition(model) - model.log_probabilities @ np.arange(20)[::-1]
        np.testing.assert_allclose(np.exp(log_ratio), np.polyval(counts[::-1], r), rtol=5e-11)


@pytest.mark.slow
def test_samples_of_a_conditioned_model():
    base = random_system(WIDE, 3, seed=1)
    x, weights = enumerated(base)
    likeliest = x[weights.argmax()]
    model = rrjax.condition(base, {5: likeliest[5], 0: likeliest[0]})
    weights = weights * (x[:, [5, 0]] == likeliest[[5, 0]]).all(axis=1)
    np.testing.assert_allclose(exact_log_partition(model), np.log(weights.sum()), atol=1e-5)
    assert_law(sample(model, 200_000).values, x, weights)
