"""Move Ahead 1 and Move-to-Front, against the stationary vectors of the chains themselves."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import rrjax
from rrjax.samplers.lists.block_plan import TOLL_BITS
from rrjax.samplers.lists.blocks import MAX_ITEMS, Blocks
from rrjax.samplers.lists.insertion import PROVEN_RATIO

pytestmark = pytest.mark.optimized

N, DRAWS, LONG = 6, 60_000, 1_000
LISTS = np.array(list(itertools.permutations(range(N))))
KEY = jax.random.key(0)

# Blocks so short that six items make a tree of them.
SHORT_BLOCKS = Blocks(1.1, 0.7)
METHODS = pytest.mark.parametrize("method", ["insertion", SHORT_BLOCKS], ids=["insertion", "blocks"])
PROBABILITIES = {
    "geometric": 0.5 ** np.arange(N),
    "any order": np.array([0.2, 5.0, 1.0, 0.05, 12.0, 2.0]),
    "ties": np.array([1.0, 3.0, 3.0, 0.2, 1.0, 3.0]),
    "zipf": 1 / np.arange(1, N + 1),
    "uniform": np.ones(N),
}


def geometric(r, n):
    return rrjax.MoveAhead1(log_probabilities=np.log(r) * np.arange(n))


def index_of(lists):
    digits = N ** np.arange(N)[::-1]
    index = np.searchsorted(LISTS @ digits, np.asarray(lists, int) @ digits)
    np.testing.assert_array_equal(LISTS[index], lists)
    return index


@functools.cache
def stationary(name, rule):
    """Solves the balance equations of the chain that moves each accessed item by `rule`."""
    p = PROBABILITIES[name] / PROBABILITIES[name].sum()
    transitions = np.zeros((len(LISTS), len(LISTS)))
    for place in range(N):
        order = list(range(N))
        order.insert(0 if rule == "front" else max(place - 1, 0), order.pop(place))
        transitions[np.arange(len(LISTS)), index_of(LISTS[:, order])] += p[LISTS[:, place]]
    return np.linalg.solve(transitions.T - np.eye(len(LISTS)) + 1, np.ones(len(LISTS)))


def p_value(counts, law):
    expected = law * counts.sum()
    rare = expected < 5
    if rare.any():
        counts, expected = (np.append(x[~rare], x[rare].sum()) for x in (counts, expected))
    assert len(counts) > 1
    return scipy.stats.chisquare(counts, expected).pvalue


def fit(lists, law):
    return p_value(np.bincount(index_of(lists), minlength=len(LISTS)), law)


def swap_balance(model, lists):
    """A z-score for long lists: given all else, two neighbours are in order with odds p : p'."""
    logs = model.log_probabilities[np.asarray(lists)]
    gaps = logs[:, :-1:2] - logs[:, 1::2]
    chance = scipy.special.expit(np.abs(gaps))
    weight = np.abs(gaps)
    return np.sum(weight * ((gaps > 0) - chance)) / np.sqrt(np.sum(weight**2 * chance * (1 - chance)))


@pytest.mark.parametrize("name", PROBABILITIES)
def test_the_weight_is_the_stationary_law_of_the_chain(name):
    weights = jax.nn.softmax(rrjax.MoveAhead1(PROBABILITIES[name]).log_weight(LISTS))
    np.testing.assert_allclose(weights, stationary(name, "ahead"), rtol=1e-4, atol=1e-12)


@METHODS
@pytest.mark.parametrize("name", PROBABILITIES)
def test_samples_follow_the_chain(name, method):
    draws = rrjax.sample(KEY, rrjax.MoveAhead1(PROBABILITIES[name]), DRAWS, method=method)
    assert fit(draws.values, stationary(name, "ahead")) > 1e-4


@METHODS
@pytest.mark.parametrize("name", ["geometric", "any order", "ties"])
@pytest.mark.parametrize("share", [0.1, 0.6])
def test_the_samples_within_a_budget_follow_the_chain(method, name, share):
    model = rrjax.MoveAhead1(PROBABILITIES[name])
    budget = int(np.quantile(rrjax.sample(jax.random.key(1), model, DRAWS, method=method).steps, share))
    draws = rrjax.sample(KEY, model, DRAWS, method=method, max_steps=budget)
    values, done = np.asarray(draws.values), np.asarray(draws.done)
    assert 0.05 < done.mean() < 0.99
    assert np.all(values[~done] == -128)
    assert fit(values[done], stationary(name, "ahead")) > 1e-4


def test_the_short_blocks_are_joined_in_every_way():
    """With a seam of one place and of two, and with the first join to the left and to the right."""
    prepare = jax.jit(SHORT_BLOCKS.prepare)
    parts = [prepare(rrjax.MoveAhead1(p)).plan.parts.tolist() for p in PROBABILITIES.values()]
    assert all(2 in turns for turns in parts)
    assert parts[:3] == [[0, 1, 0, 1, 2, 1], [0, 0, 2, 0, 1, 2], [0, 0, 0, 2, 2, 1]]


@pytest.mark.parametrize("r", [0.3, 0.8])
@pytest.mark.slow
def test_the_tables_of_blocks_give_a_long_list_its_weight(r):
    """The chance that a run without rejections ends in a list, from the tables, is its weight up to scale.

    This sees errors far below what counting can, such as rounding at the seams between distant blocks.
    """
    model = geometric(r, LONG)
    tables = jax.device_get(jax.jit(Blocks().prepare)(model))
    assert np.sum(tables.plan.parts == 2) > 10
    odds, tolls = tables.odds.reshape(LONG, -1).astype(float), tables.tolls.reshape(LONG, -1) / 2**TOLL_BITS
    turns = np.arange(LONG)
    in_block = (turns < turns[:, None]) & (turns >= tables.plan.restart[:, None])
    lists = np.asarray(rrjax.sample(KEY, model, 64).values)
    chances = [
        np.log(odds[turns, ranks]).sum() + tolls[:, ranks][in_block].sum()
        for ranks in lists[:, tables.plan.place]
    ]
    assert np.ptp(chances - model.log_probabilities[lists] @ turns[::-1]) < 5e-5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["insertion", "blocks"])
def test_both_drivers_give_the_same_rows_of_a_long_list(method):
    model = geometric(0.7, LONG)
    in_turn, in_lockstep = (
        rrjax.sample(KEY, model, 40, method=method, driver=driver) for driver in ("sequential", "lockstep")
    )
    assert in_turn.steps.mean() > 1.2 * LONG  # so that rejections are compared too
    np.testing.assert_array_equal(in_turn.steps, in_lockstep.steps)
    np.testing.assert_array_equal(in_turn.values, in_lockstep.values)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["insertion", "blocks"])
@pytest.mark.parametrize("n", [0, 1])
def test_the_shortest_lists(method, n):
    draws = rrjax.sample(KEY, rrjax.MoveAhead1(np.ones(n)), 2, method=method)
    assert draws.values.tolist() == [[0] * n] * 2


@METHODS
def test_probabilities_that_underflow_keep_their_ratios(method):
    """In float32 the last four logarithms are one number."""
    model = rrjax.MoveAhead1(log_probabilities=np.array([0, -1, -1e9 - 1, -1e9, -1e9 - 0.3, -1e9 - 2]))
    apart = np.array([0, -1, -101, -100, -100.3, -102])
    law = scipy.special.softmax(apart[LISTS] @ np.arange(N)[::-1])
    values = rrjax.sample(KEY, model, DRAWS, method=method).values
    possible = law > 1e-20
    counts = np.bincount(index_of(values), minlength=len(LISTS))
    assert counts[~possible].sum() == 0
    assert p_value(counts[possible], law[possible]) > 1e-4


@pytest.mark.slow
def test_equal_probabilities_never_reject():
    model = rrjax.MoveAhead1(np.ones(N))
    assert np.all(rrjax.sample(KEY, model, DRAWS).steps == N)
    assert rrjax.guarantee(model).expected_steps == N


@pytest.mark.slow
def test_a_list_whose_tail_underflows_is_in_balance():
    model = geometric(0.4, LONG)
    assert np.exp(model.log_probabilities[-1]) == 0
    values = np.asarray(rrjax.sample(KEY, model, 64).values)
    np.testing.assert_array_equal(np.sort(values), np.tile(np.arange(LONG), (64, 1)))
    assert abs(swap_balance(model, values[:, -200:])) < 4


def test_the_proven_bound_holds_and_ends_where_it_says():
    model = geometric(0.1, LONG)
    assert rrjax.sample(KEY, model, 64).steps.mean() < rrjax.guarantee(model).expected_steps < 1.5 * LONG
    assert rrjax.guarantee(geometric(PROVEN_RATIO - 1e-6, 10)).expected_steps > 10
    assert not rrjax.guarantee(geometric(PROVEN_RATIO + 1e-6, 10))
    assert not rrjax.guarantee(rrjax.MoveAhead1([100, 1, 1]))
    assert not rrjax.guarantee(model, "blocks")


@pytest.mark.slow
def test_a_stall_names_the_range_and_the_method_that_works():
    with pytest.raises(rrjax.BudgetError, match=r"0\.92.*blocks"):
        rrjax.sample(KEY, rrjax.MoveAhead1(1 / np.arange(1, LONG + 1)), 64, method="insertion")


def test_blocks_refuses_a_list_too_long_for_its_tables():
    with pytest.raises(rrjax.InputError, match="at most 5,000 items"):
        rrjax.sample(KEY, geometric(0.9, MAX_ITEMS + 1), 1, method="blocks")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({}, "either"),
        ({"probabilities": [1, 0]}, "log_probabilities="),
        ({"probabilities": [1, np.nan]}, "finite"),
        ({"probabilities": [[1, 2]]}, "one value per item"),
        ({"log_probabilities": [0, -1e300]}, "within 3e38"),
    ],
)
def test_bad_probabilities_are_refused(arguments, complaint):
    with pytest.raises(rrjax.InputError, match=complaint):
        rrjax.MoveAhead1(**arguments)


def test_access_cost_is_the_expected_place():
    model = rrjax.MoveAhead1([2, 5, 3])
    costs = model.access_cost([[1, 2, 0], [0, 2, 1], [-128, -128, -128]])
    np.testing.assert_allclose(costs, [0.5 + 0.6 + 0.6, 0.2 + 0.6 + 1.5, np.nan], rtol=1e-6)
    with pytest.raises(rrjax.InputError, match="shape"):
        model.access_cost([0, 1])


@pytest.mark.parametrize("name", PROBABILITIES)
def test_move_to_front_follows_its_chain(name):
    draws = rrjax.move_to_front(KEY, rrjax.MoveAhead1(PROBABILITIES[name]), DRAWS)
    assert np.all(draws.done)
    assert fit(draws.values, stationary(name, "front")) > 1e-4


def test_move_to_front_has_its_known_cost_and_move_ahead_a_lower_one():
    p = PROBABILITIES["geometric"] / PROBABILITIES["geometric"].sum()
    model = rrjax.MoveAhead1(p)
    front = np.asarray(model.access_cost(rrjax.move_to_front(KEY, model, DRAWS).values))
    assert abs(front.mean() - (0.5 + np.sum(np.outer(p, p) / np.add.outer(p, p)))) < 4 * scipy.stats.sem(
        front
    )
    assert model.access_cost(rrjax.sample(KEY, model, DRAWS).values).mean() < front.mean() - 0.1


def test_move_to_front_resolves_items_far_down_a_long_list():
    """Item i is ahead of j with odds p[i] : p[j], even where float32 rounds both logarithms alike."""
    model = rrjax.MoveAhead1(log_probabilities=np.append(0, -1e9 - 0.5 * np.arange(2_000)))
    places = np.argsort(rrjax.move_to_front(KEY, model, 50).values)
    ahead = places[:, 1::2] < places[:, 2::2]
    assert scipy.stats.binomtest(int(ahead.sum()), ahead.size, scipy.special.expit(0.5)).pvalue > 1e-4


def test_move_to_front_rows_ignore_the_batch_and_jit():
    p = PROBABILITIES["geometric"]
    draw = jax.jit(lambda p: rrjax.move_to_front(KEY, rrjax.MoveAhead1(p), 7))
    many = rrjax.move_to_front(KEY, rrjax.MoveAhead1(p), DRAWS)
    np.testing.assert_array_equal(draw(p).values, many.values[:7])
    invalid = draw(-p)
    assert not np.any(invalid.done)
    assert np.all(invalid.values == -128)


def test_move_to_front_checks_its_arguments():
    model = rrjax.MoveAhead1([1.0])
    assert rrjax.move_to_front(KEY, model, 0).values.shape == (0, 1)
    with pytest.raises(rrjax.InputError, match="num_samples"):
        rrjax.move_to_front(KEY, model, -1)
    with pytest.raises(rrjax.InputError, match="MoveAhead1"):
        rrjax.move_to_front(KEY, jnp.ones(3), 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "model"),
    [
        ("insertion", geometric(0.9, LONG)),
        ("insertion", geometric(0.92, LONG)),
        ("insertion", geometric(0.8, 100_000)),
        *(("blocks", geometric(r, LONG)) for r in (0.3, 0.93, 0.99, 0.9999)),
        ("blocks", rrjax.MoveAhead1(1 / np.arange(1, LONG + 1))),
    ],
)
def test_reach(method, model):
    values = np.asarray(rrjax.sample(KEY, model, 32, method=method).values)
    np.testing.assert_array_equal(np.sort(values), np.tile(np.arange(model.size), (32, 1)))
    assert abs(swap_balance(model, values)) < 4


@pytest.mark.slow
def test_the_two_recyclers_agree_at_every_place_of_a_list_with_seams():
    model, count = geometric(0.8, 200), 20_000
    shifts = [
        np.asarray(rrjax.sample(jax.random.key(seed), model, count, method=method).values) - np.arange(200.0)
        for seed, method in enumerate(["insertion", "blocks"])
    ]
    for power in (1, 2):
        assert scipy.stats.ttest_ind(*(shift**power for shift in shifts)).pvalue.min() > 1e-4 / 200


@pytest.mark.slow
@METHODS
def test_with_x64_and_under_vmap(method):
    names = ["any order", "ties"]

    def draw(p):
        return rrjax.sample(KEY, rrjax.MoveAhead1(p), DRAWS, method=method)

    with jax.enable_x64(True):
        draws = jax.jit(jax.vmap(draw))(np.array([*(PROBABILITIES[name] for name in names), -np.ones(N)]))
    assert draws.done.sum(axis=1).tolist() == [DRAWS, DRAWS, 0]
    for name, values in zip(names, np.asarray(draws.values), strict=False):
        assert fit(values, stationary(name, "ahead")) > 1e-4
