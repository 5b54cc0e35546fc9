"""The random cluster (Fortuin-Kasteleyn) model."""

import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from rrjax._util.checks import is_traced
from rrjax.graphs import Graph
from rrjax.models.base import Model, checked_graph, safe_log
from rrjax.models.parameters import (
    PROBABILITY,
    SCALAR,
    Array,
    Range,
    explains_temperature,
    of_edges,
    parameter,
)

_NEARLY_SURE = 1e-4  # nearer to 1 than this, a p in float32 holds under four digits of 1 - p


class RandomCluster(Model):
    """Edges open (1) or closed (0), with weight p^open (1-p)^closed q^components.

    Args:
        graph: Its isolated nodes count as components.
        p: From 0 to 1, a scalar or `[m]`.
        q: A real number, at least 1.

    Example:
        >>> bonds = rrjax.RandomCluster(rrjax.graphs.path(3), p=0.4, q=2.0)
        >>> bonds.components([1, 0]).tolist()  # only the edge from 0 to 1 is open
        [0, 0, 2]
        >>> print(f"{np.exp(bonds.log_weight([1, 0])):.2f}")  # 0.4 × 0.6 × 2²
        0.96
    """

    _children = ("graph", "p", "q", "_residual")
    site = "edge"
    axes: ClassVar = {"p": ("edge",)}
    statistics = ("density", "marginals", "edge_correlations", "cluster_count", "largest_cluster")
    path = "bonds"
    ranges: ClassVar = {"p": PROBABILITY, "q": Range("finite and at least 1", low=1)}
    graph: Graph
    p: Array
    q: Array
    _residual: Array  # like p: what rounding it to float32 loses, where it is next to 1

    @explains_temperature
    def __init__(self, graph: Graph, *, p: ArrayLike, q: ArrayLike) -> None:
        graph = checked_graph(graph)
        p = of_edges("p", p, graph, PROBABILITY)
        self._set(graph=graph, p=p, q=parameter("q", q, self.ranges["q"], SCALAR))

    def _set(self, **attributes: Any) -> None:
        if "p" in attributes and "_residual" not in attributes:
            p = attributes["p"]
            if is_traced(p):
                attributes["_residual"] = jnp.zeros_like(p)
            else:
                p = np.asarray(p)
                attributes["_residual"] = np.where(1 - p < _NEARLY_SURE, p - p.astype(np.float32), 0)
        super()._set(**attributes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may lack the residual."""
        self._set(**state)

    @property
    def size(self) -> int:
        return self.graph.num_edges

    @property
    def closed(self) -> jax.Array:
        """1 - p, which keeps its digits even where p itself rounds to 1."""
        p = jnp.asarray(self.p)
        if p.dtype != np.float32:
            return 1 - p
        return (1 - p) - lax.stop_gradient(jnp.asarray(self._residual, p.dtype))

    def _with_odds(self, yes: jax.Array, no: jax.Array) -> Self:
        """A copy in which p : (1 - p) is `yes : no`."""
        p, closed = jnp.where(no == 0, 1, yes / (no + yes)), jnp.where(no == 0, 0, no / (no + yes))
        return self._replace(p=p, _residual=jnp.where(closed < _NEARLY_SURE, (1 - p) - closed, 0))

    def components(self, x: ArrayLike) -> jax.Array:
        """The clusters that the open edges form.

        Args:
            x: Samples `[..., m]`.

        Returns:
            `[..., n]`: the lowest node in each node's cluster. An unfinished row gets the lowest int32
            throughout.
        """
        return self._of_finished(lambda x: clusters(self.graph, x == 1), x)

    def _log_weight(self, x: jax.Array) -> jax.Array:
        labels = clusters(self.graph, x == 1)
        count = jnp.sum(labels == jnp.arange(len(labels), dtype=jnp.int32), dtype=jnp.result_type(float))
        total = jnp.where(x == 1, safe_log(self.p), safe_log(self.closed)).sum() + count * jnp.log(self.q)
        return jnp.where(self._has_values(x), total, -jnp.inf)


def clusters(graph: Graph, is_open: jax.Array) -> jax.Array:
    """`[n]` the lowest node that each reaches by open edges."""
    return components(graph.num_nodes, graph.edges, is_open)


@functools.partial(jax.jit, static_argnums=0)
def components(num_nodes: int, edges: jax.Array, is_open: jax.Array) -> jax.Array:
    """Hooks each root under its lowest neighbouring root, flattens the trees, and repeats."""

    def unsettled(labels: jax.Array) -> jax.Array:
        return jnp.any(is_open & (labels[edges[:, 0]] != labels[edges[:, 1]]))

    def merge(labels: jax.Array) -> jax.Array:
        a, b = labels[edges[:, 0]], labels[edges[:, 1]]
        high = jnp.maximum(a, b)
        hooked = labels.at[high].min(jnp.where(is_open, jnp.minimum(a, b), high))
        return lax.while_loop(lambda up: jnp.any(up[up] != up), lambda up: up[up], hooked)

    # Under `shard_map` the labels must vary between devices from the start, as `is_open` does.
    labels = jnp.zeros_like(is_open, jnp.int32, num_nodes) + jnp.arange(num_nodes, dtype=jnp.int32)
    return lax.while_loop(unsettled, merge, labels) if len(edges) else labels
