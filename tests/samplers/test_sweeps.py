"""What is special to sweeps. Their laws and released rows are in test_exactness.py."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.stats
from kit import HOUSE, KEY, assert_same
from laws import LAWS

import rrjax
from rrjax import Graph, HardCore, Ising, Potts
from rrjax.graphs import layout
from rrjax.sampling.plan import resolve

SLOW = pytest.mark.slow
GRID = rrjax.graphs.grid((16, 16))


def padded(graph, extra, max_degree):
    def longer(array, by):
        return np.concatenate([array, np.zeros((by, *array.shape[1:]), array.dtype)])

    return dataclasses.replace(
        graph,
        num_edges=graph.num_edges + extra,
        max_degree=max_degree,
        edges=longer(graph.edges, extra),
        neighbors=longer(graph.neighbors, 2 * extra),
        incident=longer(graph.incident, 2 * extra),
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda graph: Ising(graph, beta=0.45, field=0.2),
        pytest.param(lambda graph: HardCore(graph, fugacity=3.0), marks=SLOW),
    ],
)
@pytest.mark.slow
def test_padding_changes_no_row(build):
    plain, longer = (
        rrjax.sample(KEY, build(graph), 256, method="sweep") for graph in (HOUSE, padded(HOUSE, 5, 10))
    )
    assert_same(plain, longer)


@pytest.mark.parametrize(
    ("model", "often"),
    [
        (Ising(GRID, beta=0.1), False),
        (Ising(GRID, beta=0.16), True),
        (HardCore(GRID, fugacity=0.3), False),
        (HardCore(GRID, fugacity=0.5), True),
    ],
)
def test_the_finisher_is_left_out_only_where_it_is_rarely_needed(model, often):
    sweep = resolve(model, "sweep")
    assert sweep.lean(model).hands_over == often
    assert jax.jit(sweep.hands_over_often)(model) == often


def scrambled(graph, keep=1.0):
    """Its edges in any order and direction, and perhaps not all of them."""
    rng = np.random.default_rng(0)
    edges = rng.permuted(rng.permutation(graph.edges), axis=1)
    return Graph.from_edges(edges[: int(keep * len(edges))], graph.num_nodes)


def in_lines(graph, width):
    """A small graph, laid out as only a large one would be."""
    lattice = layout.with_width(graph.edges[: graph._edges_in_use], graph.num_nodes, width)
    assert lattice
    return dataclasses.replace(graph, _lattice=lattice)


def uniform(*shape):
    return np.random.default_rng(1).uniform(-1, 1, shape)


TORUS = scrambled(rrjax.graphs.grid((30, 7), periodic=True))
DILUTED = padded(scrambled(TORUS, keep=0.9), 3, 4)
CUBE = scrambled(rrjax.graphs.grid((8, 4, 5), periodic=True))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("graph", "width", "build"),
    [
        (
            DILUTED,
            7,
            lambda g: Potts(g, num_colors=3, beta=0.5, coupling=uniform(381), field=uniform(210, 3)),
        ),
        (TORUS, 7, lambda g: HardCore(g, fugacity=0.5)),
        pytest.param(DILUTED, 7, lambda g: HardCore(g, fugacity=abs(uniform(210))), marks=SLOW),
        pytest.param(TORUS, 7, lambda g: Ising(g, beta=0.14), marks=SLOW),
        pytest.param(CUBE, 5, lambda g: HardCore(g, fugacity=0.25), marks=SLOW),
        pytest.param(CUBE, 5, lambda g: Potts(g, num_colors=6, beta=0.15, field=uniform(160, 6)), marks=SLOW),
    ],
)
def test_lines_give_the_rows_of_look_ups(graph, width, build):
    lined = in_lines(graph, width)
    draw = jax.jit(lambda model: rrjax.sample(KEY, model, 500, method="sweep", start=7))
    found = draw(build(lined))
    assert found.done.all()
    assert_same(found, draw(build(graph)))


@SLOW
def test_a_large_lattice_has_the_same_rows_under_both_drivers():
    model = Ising(rrjax.graphs.grid((200, 200)), beta=0.08)
    assert model.graph._lattice
    assert_same(*(rrjax.sample(KEY, model, 64, driver=driver) for driver in ("sequential", "lockstep")))


def test_only_large_lattices_are_laid_out_in_lines():
    torus = rrjax.graphs.grid((150, 220), periodic=True)
    assert scrambled(torus)._lattice == (150, 220, ((0, 1), (1, 0)), True)
    assert scrambled(torus, keep=0.9)._lattice == (150, 220, ((0, 1), (1, 0)), False)
    assert jax.tree.map(np.asarray, torus.bare())._lattice == torus._lattice
    shortcuts = np.random.default_rng(0).integers(33_000, size=(9, 2))
    assert Graph.from_edges(np.concatenate([torus.edges, shortcuts]))._lattice is None
    assert rrjax.graphs.grid((128, 128))._lattice is None


@pytest.mark.slow
def test_the_rows_of_a_word_are_independent():
    model = LAWS["potts"][0]
    colors = np.asarray(rrjax.sample(KEY, model, 200_000, method="sweep").values, int).reshape(-1, 32, 6)
    pairs = 3 * colors[..., 1] + colors[..., 2]
    for lag in (1, 2, 4, 16):  # a pool turns by one lane a round
        first, second = pairs.reshape(-1, 2, lag).transpose(1, 0, 2).reshape(2, -1)
        assert scipy.stats.chi2_contingency(np.bincount(9 * first + second).reshape(9, 9)).pvalue > 1e-4


@SLOW
@pytest.mark.parametrize(("num_colors", "field"), [(1, 0.0), (2, [0.3, 0.0]), (200, 0.0), (70_000, 0.0)])
def test_any_number_of_colours(num_colors, field):
    model = Potts(Graph.from_edges([(0, 1)]), num_colors=num_colors, beta=0.7, field=field)
    colors = np.asarray(rrjax.sample(KEY, model, 100_000, method="sweep").values)
    alone = np.exp(0.7 * np.broadcast_to(field, num_colors))
    weights = alone * (alone.sum() + np.expm1(0.7) * alone)
    counts = np.bincount(colors[:, 0], minlength=num_colors)
    assert len(counts) == num_colors
    assert num_colors == 1 or scipy.stats.chisquare(counts, weights / weights.sum() * 100_000).pvalue > 1e-4
