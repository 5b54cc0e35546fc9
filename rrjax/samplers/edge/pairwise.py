"""The edges of any pairwise model. Every threshold is worked out beforehand, so a test is one look-up."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from rrjax._util import bits
from rrjax.cells import Cells, at
from rrjax.errors import InputError
from rrjax.graphs import Graph
from rrjax.models import NodeModel
from rrjax.samplers.edge.factors import MOST_ENTRIES, S, Scope
from rrjax.samplers.worklists import each_edge, endpoints, one_if


@dataclasses.dataclass(frozen=True)
class OnEdges:
    """Tables whose factors are the edges of the model's graph."""

    model: Any
    alone: jax.Array

    def how_many(self) -> tuple[int, jax.Array]:
        return self.model.graph.num_edges, self.model.graph._edges_in_use

    def scope(self, f: jax.Array) -> Scope:
        return endpoints(self.model.graph, f)

    def each_factor(self, v: jax.Array, body: Callable[[jax.Array, Scope, S], S], state: S) -> S:
        return each_edge(self.model.graph, v, lambda e, u, s: body(e, (u,), s), state)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PairTables(OnEdges):
    refusals: jax.Array  # [m or 1, k, k], by the states of the first end and of the second
    worst: jax.Array  # [m or 1]
    grips: jax.Array  # [m or 1, 2, k, k], by which end is known, its state, and that of the hidden end

    @staticmethod
    def check(model: NodeModel) -> None:
        if model.graph.num_edges * model.num_states**2 <= MOST_ENTRIES:
            return
        if (entries := jax.eval_shape(lambda model: model.potentials().edge, model).size) > MOST_ENTRIES:
            raise InputError(
                f"method 'edge' takes edge tables of {MOST_ENTRIES:,} entries in all, and these have"
                f" {entries:,}; share one table among the edges, or use method='heat_bath'"
            )

    @staticmethod
    def own_logs(model: NodeModel) -> jax.Array:
        return jnp.asarray(model.potentials().node)

    @classmethod
    def of(cls, model: NodeModel) -> Self:
        node, edge = map(jnp.asarray, model.potentials())
        occurs = _occurring(model.graph, node > -jnp.inf, shared=len(edge) == 1)
        largest = jnp.where(occurs, edge, -jnp.inf).max(axis=(1, 2), keepdims=True)
        refusals = _shortfall(edge, largest)
        worst = jnp.where(occurs, refusals, np.uint32(0)).max(axis=(1, 2))
        occurs, present = (jnp.stack([x, jnp.swapaxes(x, 1, 2)], axis=1) for x in (occurs, edge))
        floors = jnp.where(occurs, present, jnp.inf).min(axis=3, keepdims=True)
        alone = bits.cumulative_thresholds(jax.nn.softmax(node))
        return cls(model, alone, refusals, worst, _shortfall(floors, present))

    def refusal(self, f: jax.Array, scope: Scope, color: Cells) -> jax.Array:
        return self._look_up(self.refusals, self._table_of(f), scope, color)

    def worst_refusal(self, f: jax.Array) -> jax.Array:
        return at(self.worst, f)

    def grip(self, f: jax.Array, v: jax.Array, others: Scope, color: Cells, is_known: Cells) -> jax.Array:
        (u,), table = others, 2 * self._table_of(f) + one_if(self.scope(f)[1] == v)
        return jnp.where(is_known[u], np.uint32(0), self._look_up(self.grips, table, (v, u), color))

    def _table_of(self, f: jax.Array) -> jax.Array | int:
        return f if len(self.refusals) > 1 else 0

    def _look_up(self, tables: jax.Array, table: jax.Array | int, ends: Scope, color: Cells) -> jax.Array:
        k = tables.shape[-1]
        return at(tables.ravel(), (table * k + color[ends[0]]) * k + color[ends[1]])


def _occurring(graph: Graph, allowed: jax.Array, *, shared: bool) -> jax.Array:
    """`[m or 1, k, k]`: the pairs of states that the nodes' own weights allow at the ends of an edge."""
    first, second = (allowed[graph.edges[:, end]] for end in (0, 1))
    if shared:
        real = (jnp.arange(graph.num_edges, dtype=jnp.int32) < graph._edges_in_use)[:, None]
        first, second = (jnp.any(end & real, axis=0, keepdims=True) for end in (first, second))
    return first[:, :, None] & second[:, None, :]


def _shortfall(low: jax.Array, high: jax.Array) -> jax.Array:
    """The threshold of 1 - low / high, from their logs. It is certain where `low` is a weight of zero."""
    gap = jnp.where(jnp.isfinite(high), jnp.minimum(low - high, 0), -jnp.inf)
    return bits.threshold(-jnp.expm1(gap), jnp.exp(gap))
