"""Graphs of similar size share a program, and keep their rows."""

import numpy as np
import pytest
from kit import KEY, assert_same

import rrjax
from rrjax import Coloring, HardCore, Ising, Potts, RandomCluster, SpinSystem, graphs
from rrjax.samplers import REGISTRY
from rrjax.sampling import padding, slices

GRAPH = graphs.erdos_renyi(40, mean_degree=3, seed=2)
PER_EDGE = np.random.default_rng(0).uniform(0.2, 1, GRAPH.num_edges)
MODELS = [
    HardCore(GRAPH, fugacity=1.2),
    Ising(GRAPH, beta=0.25),
    Ising(GRAPH, beta=-0.2, coupling=PER_EDGE, field=0.3),
    Potts(GRAPH, num_colors=3, beta=0.5, coupling=PER_EDGE),
    RandomCluster(GRAPH, p=0.5, q=2.5),
    RandomCluster(GRAPH, p=PER_EDGE / 1.5, q=2.5),
    Coloring(GRAPH, num_colors=7),
    SpinSystem(GRAPH, node_weights=[1, 2, 3], edge_weights=1 + PER_EDGE[:, None, None] * np.tri(3) / 3),
]


@pytest.mark.slow  # by default, the pinned rows of the graphs with a hub cover it
@pytest.mark.parametrize(
    ("model", "method"),
    [(model, s.name) for model in MODELS for s in REGISTRY[type(model)] if s.takes_padding()],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_padding_changes_no_row(model, method, monkeypatch):
    if method not in rrjax.methods(model):
        pytest.skip("the method does not take this model")
    padded = padding._padded(GRAPH)
    assert padded.num_edges > GRAPH.num_edges
    assert padded.max_degree > GRAPH.max_degree
    draws = rrjax.sample(KEY, model, 256, method=method)
    monkeypatch.setattr(padding, "_is_irregular", lambda _: False)
    assert_same(draws, rrjax.sample(KEY, model, 256, method=method))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "build", [lambda g: HardCore(g, fugacity=0.05), lambda g: RandomCluster(g, p=0.05, q=2)]
)
def test_twelve_random_graphs_need_at_most_three_programs(build):
    before = slices.draw._cache_size()
    for seed in range(12):
        model = build(graphs.erdos_renyi(200, mean_degree=3, seed=seed))
        assert rrjax.sample(KEY, model, 32).values.shape == (32, model.size)
    assert slices.draw._cache_size() - before <= 3
