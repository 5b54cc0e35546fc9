"""Log weights so large, or so many, that float32 would change the law: it is kept, or the model refused."""

import math

import jax
import numpy as np
import pytest
import scipy.special
from kit import KEY, z_score

import rrjax
from rrjax import Graph, Ising, Potts, SpinSystem
from rrjax.samplers import precision


def star(leaves):
    """The hub is the last node, so that it joins when all its neighbours are inside."""
    return Graph.from_edges(np.column_stack([np.arange(leaves), np.full(leaves, leaves)]))


def test_a_sum_of_a_million_terms_loses_nothing():
    terms = np.repeat(np.float32([0.3, -0.7]), [700_000, 300_000])

    def add(sums, term):
        return precision.add(*sums, term, most_terms=len(terms)), None

    total, lost = jax.lax.scan(add, (np.float32(0.25), np.float32(0)), terms)[0]
    assert total + lost == pytest.approx(0.25 + math.fsum(terms.tolist()), abs=1e-4)


@pytest.mark.slow
def test_heat_bath_adds_up_the_neighbours_of_a_hub():
    """The edges weigh on the hub alone, and cancel."""
    tables = np.exp(np.repeat([[[0, -0.3]] * 2, [[-0.7, 0]] * 2], [35_000, 15_000], axis=0))
    model = SpinSystem(star(50_000), node_weights=[1, 1], edge_weights=tables)
    assert abs(z_score(rrjax.sample(KEY, model, 128, method="heat_bath").values[:, -1], 0.5)) < 4


@pytest.mark.slow
def test_heat_bath_is_exact_where_its_sums_are_corrected():
    """Hölder's bound is the smaller one here. The hub's own odds are e^0.8, and each leaf is symmetric."""
    model = Ising(star(200), beta=1, coupling=0.01, field=np.append(np.zeros(200), 0.4))
    spins = np.asarray(rrjax.sample(KEY, model, 2_000, method="heat_bath").values)
    assert abs(z_score(spins[:, -1], np.tanh(0.4))) < 4
    assert abs(z_score((spins[:, :-1] * spins[:, -1:]).mean(axis=1), np.tanh(0.01))) < 4


@pytest.mark.slow
def test_cftp_keeps_the_noise_of_a_hub_whose_colours_all_gain_much():
    own = np.array([0.5, 0, -0.5])
    field = np.vstack([1e10 * np.tile(np.eye(3), (300, 1)), own])
    model = Potts(star(900), num_colors=3, beta=1, coupling=3e4, field=field)
    hub = np.asarray(rrjax.sample(KEY, model, 1_024, method="cftp").values)[:, -1]
    for color, chance in enumerate(scipy.special.softmax(own)):
        assert abs(z_score(hub == color, chance)) < 4


def pulled(size, own=0.4):
    """Three pinned leaves pull on the hub. Their pulls cancel, so its own field decides."""
    return Ising(star(3), beta=1, coupling=size * np.array([2, 3, 5]), field=[1e11, 1e11, -1e11, own])


def test_cftp_refuses_large_pulls_that_cancel(hasty_jit):
    with pytest.raises(rrjax.InputError, match=r"'cftp'.*x64"):
        rrjax.sample(KEY, pulled(1e9), 1, method="cftp")
    draw = hasty_jit(lambda model: rrjax.sample(KEY, model, 2_000, method="cftp"))
    assert not draw(pulled(1e9)).done.any()
    assert (draw(pulled(1e9, 2e10)).values == np.int8([[1, 1, -1, 1]])).all()
    assert abs(z_score(draw(pulled(1e3)).values[:, 3], np.tanh(0.4))) < 4


def test_elimination_refuses_large_pulls_only_if_they_tie(hasty_jit):
    for call in rrjax.exact_marginals, lambda model: rrjax.sample(KEY, model, 1, method="elimination"):
        with pytest.raises(rrjax.InputError, match=r"penalties.*x64"):
            call(pulled(1e9))
    assert not hasty_jit(lambda model: rrjax.sample(KEY, model, 2, method="elimination"))(
        pulled(1e9)
    ).done.any()
    assert rrjax.exact_marginals(pulled(1e9, -1e8))[3, 1] == 0
    assert rrjax.exact_marginals(pulled(1e2))[3, 1] == pytest.approx(scipy.special.expit(0.8), abs=1e-4)


@pytest.mark.slow
def test_with_x64_neither_refuses():
    with jax.enable_x64(True):
        assert rrjax.exact_marginals(pulled(1e9))[3, 1] == pytest.approx(scipy.special.expit(0.8), abs=1e-4)
        assert (
            abs(z_score(rrjax.sample(KEY, pulled(1e9), 2_000, method="cftp").values[:, 3], np.tanh(0.4))) < 4
        )
