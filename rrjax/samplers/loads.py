"""How strongly a model ties its nodes together: the numbers behind the methods' forecasts.

They work in NumPy for readable parameters, so that choosing a method compiles nothing, and else in JAX.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import scipy.sparse

from rrjax._util.checks import is_traced
from rrjax.graphs import Graph
from rrjax.models import FactorGraph, HardCore, NodeModel
from rrjax.models.parameters import Array, numbers_for, sums_by
from rrjax.samplers import pairs

_MOST_WALKS = 2**23  # of two steps, for counting squares


def spans(model: NodeModel) -> Array:
    """For each edge or factor, or `[1]` for all: the log of its heaviest weight over its lightest."""
    if isinstance(model, pairs.Magnet):
        return abs(pairs.strengths(model))
    xp = numbers_for(model)
    if not isinstance(model, FactorGraph):
        return xp.ptp(xp.asarray(model.potentials().edge), axis=(1, 2))
    logs, scopes = xp.asarray(model.log_tables), model.scopes
    if xp is np:
        starts = np.asarray(scopes.offsets)[:-1]
        return np.maximum.reduceat(logs, starts) - np.minimum.reduceat(logs, starts)
    return scopes.largest(logs) + scopes.largest(-logs)


def strongest(model: NodeModel) -> tuple[str, float, int]:
    """For a readable pairwise model: what a proof limits, its value, and the largest span over that."""
    if isinstance(model, pairs.Magnet):
        return pairs.COUPLING, pairs.strongest(model), pairs.scale(model)
    value = float(spans(model).max()) if model.graph.num_edges else 0
    return "log(largest / smallest edge weight)", value, 1


def ties(model: Any) -> Array:
    """For each edge or factor, or `[1]` for all: one less its lightest weight over its heaviest."""
    xp = numbers_for(model)
    return xp.ravel(model.p) if model.site == "edge" else -xp.expm1(-spans(model))


def of_model(model: Any) -> Array:
    """`[n]` the *load* of each node: the sum of its ties, each in hard-core its chance of a proposal."""
    if isinstance(model, HardCore):
        return _degrees(model.graph) * (model.fugacity / (1 + model.fugacity))
    return at_nodes(model.graph, ties(model))


def at_nodes(graph: Graph, values: Array) -> Array:
    """`[n]` the sums of `values`, which are `[m or 1]`, or `[m or 1, 2]` with one for each end."""
    if values.shape in ((1,), (1, 1)):
        return _degrees(graph) * values.ravel()[0]
    xp = numbers_for(graph, values)
    at_ends = xp.broadcast_to(values if values.ndim == 2 else values[:, None], (graph.num_edges, 2)).ravel()
    return sums_by(xp.ravel(graph.edges), at_ends, graph.num_nodes)


def largest(graph: Graph, values: Array) -> Array:
    """The largest of `at_nodes`."""
    return graph.max_degree * values.ravel()[0] if values.size == 1 else at_nodes(graph, values).max()


def branching(graph: Graph, values: Array) -> Array:
    """The same, less the share of the edge by which one came: a tree is critical where it is 1."""
    return largest(graph, values) * (1 - 1 / max(graph.max_degree, 1))


def branches_under(graph: Graph, values: Array, limit: Array) -> Array:
    """Whether `branching` is under `limit`. With one value for all edges, squares lower it."""
    found = branching(graph, values)
    if values.size > 1 or not (is_traced((found, limit)) or limit <= found < 1.25 * limit):
        return found < limit
    return found * max(_openness(graph), 0.8) < limit


def _openness(graph: Graph) -> float:
    """The share of the walks of four steps that do not close a square, at the worst node of highest degree.

    Influence that comes back to its source does not spread, so a lattice bears stronger ties than a tree.
    """
    n, degree = graph.num_nodes, graph.max_degree
    if not 3 <= degree <= 8 or n * degree**2 > _MOST_WALKS:
        return 1.0
    graph = graph.concrete()
    steps = scipy.sparse.csr_array((np.ones(2 * graph.num_edges), graph.neighbors, graph.offsets), (n, n))
    walks, degrees = steps @ steps, np.asarray(graph.degrees, float)
    squares = (walks * walks - walks).sum(axis=1) - degrees * (degrees - 1)
    spread = np.maximum(degrees - 1, 0) / (degree - 1) * (1 - squares / (degree * (degree - 1) ** 3))
    return float(spread.max())


def curve(x: Array, points: Mapping[float, float]) -> Array:
    """A cost at `x`, from those measured at a few points: geometric between them, and level outside."""
    xp = numbers_for(x)
    places, logs = (xp.asarray(list(part), float) for part in (points, np.log(list(points.values()))))
    return xp.exp(xp.interp(xp.asarray(x, float), places, logs))


def density(graph: Graph) -> float:
    """The work of a node, against that on the square lattice, where costs are measured."""
    return (graph.num_nodes + graph.num_edges) / (3 * max(graph.num_nodes, 1))


def sweep_growth(graph: Graph) -> float:
    """The sweeps of coupling from the past, against those on a thousand nodes."""
    return max(math.log2(graph.num_nodes), 10) / 10


def _degrees(graph: Graph) -> Array:
    return graph.degrees.astype(jax.dtypes.canonicalize_dtype(float))
