"""How far `edge` goes: what is proven, and what is measured. docs/models/spin-system.md has the proof."""

import math
from typing import NamedTuple, cast

import jax
import numpy as np

from rrjax.engine.protocol import Forecast, Guarantee
from rrjax.graphs import Graph
from rrjax.models import FactorGraph, NodeModel
from rrjax.models.parameters import Array, sums_by
from rrjax.samplers import loads, pairs
from rrjax.samplers.guarantees import from_drift, ratio, too_high

# On random regular graphs of degree 4 and 30, with either sign, any field and up to 8 colours, it took at
# most 15 steps a site at this load. Some of those stall at 0.9.
EASY_LOAD = 0.751
# On the square lattice, and at random with 3 to 30 factors of 2 to 6 variables on each, it took at most 3
# steps a factor at this load, even when nearly always at a table's lightest entry. That takes 20 at 0.75.
_EASY_LOAD_OF_TABLES = 0.6

_COSTS = {0.1: 25, 0.56: 52, 0.9: 200, 1.15: 2e3, 2.4: 1e7}  # by load


class _Extremes(NamedTuple):
    """Of the factors that are tried."""

    total: int
    max_degree: int  # the most of them on one variable
    max_size: int  # the most variables in one
    parameter: str
    value: float
    scale: int = 1  # from `value` to the largest log ratio of two weights of one factor

    @property
    def graph(self) -> Graph:
        """For messages, which ask a graph for its maximum degree alone."""
        return cast(Graph, self)


def num_factors(model: NodeModel) -> int:
    return model.scopes.num_factors if isinstance(model, FactorGraph) else model.graph.num_edges


def edge_guarantee(method: str, model: NodeModel, rounds: int = 0) -> Guarantee:
    """A refusal, of probability at most r, starts A branching processes of mean (Δ - 1)(A - 1) r."""
    most = _extremes(model)
    branch, size, r = max(most.max_degree - 1, 0), most.max_size, -math.expm1(-most.scale * most.value)
    spread = branch * (size - 1)
    drift = 1 - r - ratio(size * branch * r, 1 - spread * r)
    middle = 1 + spread + size * branch  # the drift is zero where spread r² - middle r + 1 is
    critical = 2 / (middle + math.sqrt(middle**2 - 4 * spread))
    threshold = -math.log1p(-critical) / most.scale if critical < 1 else math.inf
    limit = most.parameter, most.value, threshold
    return from_drift(method, most.graph, limit, most.total, drift, extra=rounds + 1 if rounds else 0)


def in_words(proven: Guarantee, model: NodeModel) -> str:
    """For a stall error."""
    most = _extremes(model)
    if isinstance(model, pairs.Magnet):
        return too_high(proven, most.graph, "0.18 for Ising and 0.32 for Potts")
    if most.value == math.inf:
        return (
            "the tables have zeros, which it passes only where the variables seldom clash, and never if no"
            " configuration has positive weight"
        )
    return too_high(proven, most.graph, "0.25 for any factors of two variables")


def forecast(model: NodeModel) -> Forecast | None:
    if isinstance(model, FactorGraph):
        load = _load_of_factors(model)
        work = (model.size + model.scopes.variables.size) / (3 * max(model.size, 1))
        return Forecast(loads.curve(load, _COSTS) * work, load < _EASY_LOAD_OF_TABLES)
    load = loads.largest(model.graph, loads.ties(model))
    if isinstance(model, pairs.Magnet):
        return Forecast(loads.curve(load, _COSTS) * loads.density(model.graph), load < EASY_LOAD)
    cost = loads.curve(loads.largest(model.graph, _usual_ties(model)), _COSTS)
    return Forecast(cost * loads.density(model.graph), load < _EASY_LOAD_OF_TABLES)


def _extremes(model: NodeModel) -> _Extremes:
    if isinstance(model, FactorGraph):
        scopes = jax.tree.map(np.asarray, model.scopes)
        tried = scopes.arities > 1
        degrees = np.bincount(scopes.variables[tried][scopes.strides[tried] > 0])
        size, value = int(scopes.arities.max(initial=2)), float(loads.spans(model)[tried].max(initial=0))
        name = f"log(largest / smallest weight) in a factor of up to {size} variables"
        return _Extremes(int(tried.sum()), int(degrees.max(initial=0)), size, name, value)
    return _Extremes(model.graph.num_edges, model.graph.max_degree, 2, *loads.strongest(model))


def _load_of_factors(model: FactorGraph) -> Array:
    """The largest sum at a variable of its factors' ties, each counted once for every other variable."""
    xp = loads.numbers_for(model)
    scopes, ties = jax.tree.map(xp.asarray, model.scopes), loads.ties(model)
    ties = xp.where(scopes.strides > 0, (ties * (scopes.arities - 1).astype(ties.dtype))[:, None], 0)
    return sums_by(scopes.variables.ravel(), ties.ravel(), model.size).max(initial=0)


def _usual_ties(model: NodeModel) -> Array:
    """`[m]` or `[1]`: the chances of a refusal and of a grip, added, if the nodes were independent.

    That is `loads.ties` for a Potts table, and far less for a hard constraint that is seldom met.
    """
    xp = loads.numbers_for(model)
    node, edge = map(xp.asarray, model.potentials())

    def shares(logs: Array, axes: tuple[int, ...]) -> Array:
        top = logs.max(axis=axes, keepdims=True)
        return xp.exp(logs - xp.where(xp.isfinite(top), top, 0))

    own, weights = shares(node, (1,)), shares(edge, (1, 2))
    own = own / xp.maximum(own.sum(axis=1, keepdims=True), 1)
    ends = xp.asarray(model.graph.edges)
    first, second = (own[ends[:, end]] if len(edge) > 1 else own.mean(axis=0)[None] for end in (0, 1))
    accepted = (first[:, :, None] * weights * second[:, None, :]).sum(axis=(1, 2))
    floor = ((first * weights.min(axis=2)).sum(axis=1) + (second * weights.min(axis=1)).sum(axis=1)) / 2
    return (1 - accepted) + (1 - floor / xp.maximum(accepted, 1e-30))
