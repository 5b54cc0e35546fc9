"""Small models for every named method, and the digests of their rows in each release."""

import json
import pathlib

import numpy as np
from kit import EDGE_WEIGHTS, HOUSE, KEY, KITE, NODE_WEIGHTS, PER_EDGE, PER_NODE, WHEEL, digest

import rrjax
from rrjax import Coloring, FactorGraph, HardCore, Ising, MoveAhead1, Potts, RandomCluster, SpinSystem

HERE = pathlib.Path(__file__).parent
RELEASES = [json.loads(path.read_text()) for path in sorted(HERE.glob("*.json"))]
DIGESTS = {
    (name, method): rows
    for release in RELEASES
    for name, methods in release["rows"].items()
    for method, rows in methods.items()
}
ROWS = 96

# A method may change its algorithm with the shape of a model, so some have several models.
MODELS = {
    "hard-core": HardCore(HOUSE, fugacity=np.full(6, 3.0)),
    "hard-core, hub": HardCore(WHEEL, fugacity=0.5),
    "ising": Ising(KITE, beta=0.5, coupling=PER_EDGE, field=PER_NODE),
    "ferromagnet": Ising(HOUSE, beta=0.45),
    "potts": Potts(HOUSE, num_colors=3, beta=0.9, coupling=PER_EDGE, field=NODE_WEIGHTS),
    "potts ferromagnet": Potts(HOUSE, num_colors=3, beta=0.8),
    "random cluster": RandomCluster(HOUSE, p=np.full(8, 0.6), q=2.5),
    "coloring": Coloring(HOUSE, num_colors=4),
    "spin system": SpinSystem(HOUSE, node_weights=NODE_WEIGHTS, edge_weights=EDGE_WEIGHTS),
    "move ahead": MoveAhead1([0.3, 0.1, 0.25, 0.1, 0.05, 0.2]),
    "factor graph": FactorGraph(
        [2, 3, 2, 3], [((0, 1), NODE_WEIGHTS[:2]), ((1, 2, 3), NODE_WEIGHTS.reshape(3, 2, 3))]
    ),
}


def digest_of(name, method, **options):
    return digest(rrjax.sample(KEY, MODELS[name], ROWS, method=method, **options))
