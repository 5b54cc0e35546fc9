"""The two ways to divide a graph's nodes into free and fixed ones. A model's `given` is written for both."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from rrjax._util.checks import is_traced
from rrjax.graphs import Graph
from rrjax.models.parameters import Array


class Cut(NamedTuple):
    """The fixed nodes are known on the host, and drop out of the graph."""

    graph: Graph  # on the free nodes
    free: Array  # the free nodes, ascending
    inner: Array  # the edges among them
    fixed: Array  # the fixed nodes
    states: Array  # their states
    crossing: Array  # the edges from a free node to a fixed one, and for each of those:
    near: Array  # its free end, as a node of `graph`
    far: Array  # its fixed end
    free_first: Array  # whether the free end is its first
    edges: Array  # those of the whole graph, as they were read

    @classmethod
    def of(cls, graph: Graph, fixed: np.ndarray, states: Array) -> Self:
        pairs, is_free = np.asarray(graph.concrete().edges), np.ones(graph.num_nodes, bool)
        is_free[fixed] = False
        place = np.cumsum(is_free, dtype=np.int32) - 1
        free_ends = is_free[pairs]
        inner = np.flatnonzero(free_ends.all(axis=1)).astype(np.int32)
        crossing = np.flatnonzero(free_ends.sum(axis=1) == 1).astype(np.int32)
        free_first = free_ends[crossing, 0]
        near, far = np.where(free_first[:, None], pairs[crossing], pairs[crossing, ::-1]).T
        subgraph = Graph.from_edges(place[pairs[inner]], int(is_free.sum()))
        free = np.flatnonzero(is_free).astype(np.int32)
        return cls(subgraph, free, inner, fixed, states, crossing, place[near], far, free_first, pairs)

    def all_states(self) -> jax.Array:
        """`[n]`, -1 for a free node."""
        return jnp.full(len(self.free) + len(self.fixed), -1, jnp.int32).at[self.fixed].set(self.states)

    def far_states(self) -> jax.Array:
        return self.all_states()[self.far]

    def if_free(self, rows: Array, otherwise: Any) -> Array:
        """`rows`, one for each node of `graph`, with `otherwise` for any of those that is fixed."""
        return rows

    def if_crossing(self, rows: Array) -> Array:
        """`rows`, one for each of `crossing`, with zero for any of those that does not really cross."""
        return rows

    def of_inner(self, parameter: Array, neutral: Any, ndim: int = 0) -> Array:
        """An edge parameter for `graph`, with `neutral` on any edge that has a fixed end."""
        return part(parameter, self.inner, ndim)

    def merged(self, free: jax.Array, fixed: jax.Array) -> jax.Array:
        """`[rows, n]` from a column for each of `free` and one for each of `fixed`."""
        order = jnp.argsort(jnp.concatenate([self.free, self.fixed]))
        return jnp.concatenate([free, fixed], axis=1)[:, order]

    def total(self, per_crossing: jax.Array) -> jax.Array:
        """For each free node, the sum over its crossing edges."""
        return _pairwise_sums(per_crossing, self.near, len(self.free))


class Mask(NamedTuple):
    """Which nodes are fixed may be traced. It works as a `Cut`, in shapes that do not depend on that.

    Every node counts as both free and fixed, and every edge as crossing both ways; `states` tells which
    really are. A fixed node stays in `graph`, where it has no effect on the others.
    """

    graph: Graph
    states: Array  # [n], -1 for a free node

    @property
    def free(self) -> np.ndarray:
        return np.arange(self.graph.num_nodes, dtype=np.int32)

    @property
    def fixed(self) -> np.ndarray:
        return self.free

    @property
    def edges(self) -> Array:
        return self.graph.edges

    @property
    def crossing(self) -> np.ndarray:
        return np.arange(2 * self.graph.num_edges, dtype=np.int32) // 2

    @property
    def free_first(self) -> np.ndarray:
        return np.tile([True, False], self.graph.num_edges)

    @property
    def near(self) -> Array:
        return self.edges.ravel()

    def all_states(self) -> jax.Array:
        return jnp.asarray(self.states)

    def far_states(self) -> jax.Array:
        return jnp.maximum(self._at_ends()[:, ::-1].ravel(), 0)

    def if_free(self, rows: Array, otherwise: Any) -> Array:
        return _where(self.states < 0, rows, otherwise)

    def if_crossing(self, rows: Array) -> Array:
        is_free = self._at_ends() < 0
        return _where((is_free & ~is_free[:, ::-1]).ravel(), rows, 0)

    def of_inner(self, parameter: Array, neutral: Any, ndim: int = 0) -> Array:
        rows = parameter if parameter.ndim > ndim else parameter[None]
        return _where((self._at_ends() < 0).all(axis=1), rows, neutral)

    def merged(self, free: jax.Array, fixed: jax.Array) -> jax.Array:
        return jnp.where((self.states < 0)[None], free, fixed)

    def total(self, per_crossing: jax.Array) -> jax.Array:
        return _pairwise_sums(self.if_crossing(per_crossing), self.near, self.graph.num_nodes)

    def _at_ends(self) -> jax.Array:
        return self.all_states()[self.edges] if self.graph.num_edges else jnp.zeros((0, 2), jnp.int32)


def _where(mask: Array, rows: Array, otherwise: Any) -> Array:
    """Row by row. Rows on the host stay there if they can, and so keep their double precision."""
    xp: Any = np if isinstance(rows, np.ndarray) and not is_traced((mask, otherwise)) else jnp
    return xp.where(mask.reshape(len(mask), *[1] * (rows.ndim - 1)), rows, otherwise)


@functools.partial(jax.jit, static_argnums=2)
def _pairwise_sums(values: jax.Array, owner: jax.Array, count: int) -> jax.Array:
    """`segment_sum`, but in a tree: a running float32 sum over a hub's 10,000 edges can be off by 0.2."""
    order = jnp.argsort(owner)
    owner, index = owner[order], jnp.arange(len(owner), dtype=jnp.int32)

    def double(level: jax.Array, sums: jax.Array) -> jax.Array:
        partner = index + (1 << level).astype(jnp.int32)
        return sums + _where((partner < len(owner)) & (owner[partner] == owner), sums[partner], 0)

    sums = values[order]
    if len(owner) > 1:
        sums = jax.lax.fori_loop(0, (len(owner) - 1).bit_length(), double, sums)
    return jax.ops.segment_sum(_where(jnp.diff(owner, prepend=-1) > 0, sums, 0), owner, count)


def part(parameter: Array, index: Array, ndim: int = 0) -> Array:
    """The entries `index` of a parameter, or itself if it is one value of `ndim` axes for all."""
    return parameter if parameter.ndim <= ndim else jnp.asarray(parameter)[index]
