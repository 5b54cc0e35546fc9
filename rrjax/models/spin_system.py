"""General pairwise spin systems."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rrjax._util.checks import is_traced
from rrjax.errors import InputError
from rrjax.graphs import Graph
from rrjax.models.base import NodeModel, Potentials, checked_graph, pulled, safe_log
from rrjax.models.cuts import Cut, Mask
from rrjax.models.labels import per_edge, per_node
from rrjax.models.parameters import (
    NON_NEGATIVE,
    Array,
    as_real,
    explains_temperature,
    parameter,
    refuse_where,
)


class SpinSystem(NodeModel):
    """States 0..k-1, with weight Π node_weights[v, x] Π edge_weights[e, x, x'].

    Args:
        graph: One factor for each edge.
        node_weights: Non-negative, `[k]` or `[n, k]`.
        edge_weights: Non-negative, `[k, k]` or `[m, k, k]`. The row is the state of `graph.edges[e, 0]`
            and the column that of `graph.edges[e, 1]`. A zero is a hard constraint.

    Example:
        Two species that may not touch, with state 0 for an empty node (Widom and Rowlinson's model):

        >>> may_touch = [[1, 1, 1], [1, 1, 0], [1, 0, 1]]
        >>> mixture = rrjax.SpinSystem(rrjax.graphs.path(3), node_weights=[1, 2, 2], edge_weights=may_touch)
        >>> print(f"{np.exp(mixture.log_weight([1, 0, 2])):.1f}", mixture.log_weight([1, 2, 0]))
        4.0 -inf
    """

    axes: ClassVar = {"node_weights": ("node", "state"), "edge_weights": ("edge", "state", "other_state")}
    ranges: ClassVar = {"node_weights": NON_NEGATIVE, "edge_weights": NON_NEGATIVE}
    node_weights: Array
    edge_weights: Array

    @explains_temperature
    def __init__(self, graph: Graph, *, node_weights: ArrayLike, edge_weights: ArrayLike) -> None:
        graph = checked_graph(graph)
        n, m = graph.num_nodes, graph.num_edges
        node_weights = per_node("node_weights", node_weights, graph, rows=True)
        edge_weights = per_edge("edge_weights", edge_weights, graph, tables=True)
        shape = as_real("node_weights", node_weights).shape
        if not shape or shape[-1] == 0:
            raise InputError(f"node_weights must have shape [k] or [{n}, k] with k ≥ 1, got {shape}")
        k = shape[-1]
        node_shapes = {(k,): "one row for all nodes", (n, k): "one row per node"}
        edge_shapes = {(k, k): "one table for all edges", (m, k, k): "one table per edge"}
        self._set(
            graph=graph,
            node_weights=_weights("node_weights", node_weights, node_shapes, (-1,)),
            edge_weights=_weights("edge_weights", edge_weights, edge_shapes, (-2, -1)),
        )

    @property
    def num_states(self) -> int:
        return self.node_weights.shape[-1]

    def is_valid(self) -> jax.Array:
        nodes = jnp.any(self.node_weights > 0, axis=-1).all()
        return self._in_range() & nodes & jnp.any(self.edge_weights > 0, axis=(-2, -1)).all()

    def potentials(self) -> Potentials:
        k = self.num_states
        node = jnp.broadcast_to(safe_log(self.node_weights), (self.size, k))
        return Potentials(node, safe_log(self.edge_weights).reshape(-1, k, k))

    def given(self, cut: Cut | Mask) -> NodeModel:
        return _Reduced(cut.graph, pulled(cut, *self.potentials()), cut.of_inner(self.edge_weights, 1, 2))

    def _softened(self, u: jax.Array, logs: jax.Array) -> NodeModel:
        weights = jnp.where(
            logs == -jnp.inf, 1 - u, jnp.maximum(jnp.exp(u * logs), jnp.finfo(logs.dtype).tiny)
        )
        return self._replace(edge_weights=weights.reshape(self.edge_weights.shape))


class _Reduced(SpinSystem):
    """Node weights as logs: evidence can make one so small that it would round to a hard constraint."""

    _children = ("graph", "node_logs", "edge_weights")
    axes: ClassVar = {"node_logs": ("node", "state"), "edge_weights": SpinSystem.axes["edge_weights"]}
    node_logs: Array

    def __init__(self, graph: Graph, node_logs: Array, edge_weights: Array) -> None:
        self._set(graph=graph, node_logs=node_logs, edge_weights=edge_weights)

    @property
    def node_weights(self) -> Array:
        return jnp.exp(self.node_logs)

    def potentials(self) -> Potentials:
        return super().potentials()._replace(node=self.node_logs)


def _weights(name: str, value: ArrayLike, shapes: dict[tuple[int, ...], str], axes: tuple[int, ...]) -> Array:
    weights = parameter(name, value, NON_NEGATIVE, shapes)
    if not is_traced(weights):
        largest = np.asarray(weights.max(axis=axes))
        refuse_where(largest == 0, largest, name, "must give some state a positive weight")
        # Rounding such a weight to zero would turn it into a hard constraint.
        limits = np.finfo(jax.dtypes.canonicalize_dtype(float))
        tiny = (weights > 0) & (weights < limits.tiny)
        refuse_where(tiny, weights, name, f"underflows {limits.dtype}: rescale it or turn on x64")
    return weights
