"""Deliberately wrong samplers, which the exactness check must reject. They show that it has power."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from kit import HOUSE, KEY

import rrjax
from rrjax.samplers import hard_core_nodes
from rrjax.sampling.exactness import enumerate_law, goodness_of_fit

pytestmark = pytest.mark.optimized

MODEL = rrjax.HardCore(HOUSE, fugacity=np.full(6, 0.6))


class KeepsTooMuch(hard_core_nodes.HardCoreBasic):
    """After a conflict it removes only the two occupied nodes, and not what the conflict revealed."""

    def step(self, tables, state, random):
        v, outside = state.outside.take()
        occupies = random.word() < tables.occupy[v]
        status = state.status.array
        clashing = jnp.asarray(ADJACENT)[v] & (status == hard_core_nodes.OCCUPIED) & occupies
        w, clash = jnp.argmax(clashing), clashing.any()
        cells = state.status.set(
            v, jnp.where(clash, hard_core_nodes.OUTSIDE, hard_core_nodes.EMPTY + occupies)
        )
        return hard_core_nodes.State(
            cells.set(w, hard_core_nodes.OUTSIDE, clash), outside.give(v, clash).give(w, clash)
        )


ADJACENT = np.zeros((6, 6), bool)
ADJACENT[tuple(HOUSE.edges.T)] = ADJACENT[tuple(HOUSE.edges.T[::-1])] = True


class CountsInnerWork(hard_core_nodes.HardCoreBasic):
    """Exact when left to finish, but its count of steps depends on the hidden sample."""

    def draw(self, tables, rows):
        found = super().draw(tables, rows)
        return dataclasses.replace(found, steps=found.steps + found.values[:, 0])


@pytest.mark.mixes_types
def test_a_recycler_that_keeps_what_a_rejection_revealed_is_rejected():
    result = rrjax.check_exactness(KEY, MODEL, method=KeepsTooMuch())
    assert 0 <= result.p_value < 1e-12
    assert np.isfinite(
        MODEL.log_weight(rrjax.sample(KEY, MODEL, 200_000, method=KeepsTooMuch()).values)
    ).all()


@pytest.mark.mixes_types
def test_counting_inner_work_is_rejected_under_a_budget_only():
    result = rrjax.check_exactness(KEY, MODEL, method=CountsInnerWork())
    assert result.p_value > 1e-4
    assert result.budget_p_value < 1e-12
    assert not result


def test_a_fugacity_that_is_three_percent_off_is_rejected():
    other = rrjax.HardCore(HOUSE, fugacity=np.full(6, 0.618))
    assert not rrjax.check_exactness(KEY, MODEL, log_weight=other.log_weight)


def test_one_impossible_sample_is_rejected():
    values = np.array(rrjax.sample(KEY, MODEL, 200_000).values)
    values[-1] = 1
    assert goodness_of_fit(values, *enumerate_law(MODEL)) == 0


@pytest.mark.parametrize("lag", [1, 2, 31, 32])
@pytest.mark.parametrize("fugacity", [0.6, 3.0])
def test_rows_are_independent_inside_a_word_and_across_words(lag, fugacity):
    model = rrjax.HardCore(HOUSE, fugacity=np.full(6, fugacity))
    assert pairs_p_value(model, rrjax.sample(KEY, model, 200_000).values, lag) > 1e-4


@pytest.mark.slow
def test_ising_rows_are_independent_inside_a_word():
    model = rrjax.Ising(HOUSE, beta=0.3, coupling=np.ones(8), field=np.zeros(6))
    assert pairs_p_value(model, rrjax.sample(KEY, model, 200_000).values, 1) > 1e-4


def test_the_test_of_pairs_rejects_rare_repeats():
    values = np.array(rrjax.sample(KEY, MODEL, 200_000).values)
    values[1::100] = values[::100]
    assert pairs_p_value(MODEL, values, 1) < 1e-12


def pairs_p_value(model, values, lag):
    """Tests disjoint pairs of rows, `lag` apart, against the product of two copies of the law."""
    support, law = enumerate_law(model)
    blocks = np.asarray(values)[: len(values) // (2 * lag) * 2 * lag].reshape(-1, 2, lag, model.size)
    pairs = np.concatenate([blocks[:, 0], blocks[:, 1]], axis=-1).reshape(-1, 2 * model.size)
    both = np.hstack([np.repeat(support, len(law), axis=0), np.tile(support, (len(law), 1))])
    return goodness_of_fit(pairs, both, np.outer(law, law).ravel())
