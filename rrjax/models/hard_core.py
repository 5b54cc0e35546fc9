"""The hard-core gas: weighted independent sets."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from rrjax.graphs import Graph
from rrjax.models.base import NodeModel, Potentials, checked_graph, ends, safe_log
from rrjax.models.cuts import Cut, Mask, part
from rrjax.models.parameters import (
    NON_NEGATIVE,
    Array,
    explains_temperature,
    of_nodes,
)


class HardCore(NodeModel):
    """Independent sets as 0/1 per node, weighted by the product of the fugacities of their nodes.

    Args:
        graph: No edge may have both ends occupied.
        fugacity: λ ≥ 0, a scalar or `[n]`.

    Example:
        >>> gas = rrjax.HardCore(rrjax.graphs.path(3), fugacity=2.0)
        >>> print(f"{np.exp(gas.log_weight([1, 0, 1])):.1f}")  # two particles weigh λ²
        4.0
        >>> print(gas.log_weight([1, 1, 0]))  # neighbours exclude each other
        -inf
    """

    axes: ClassVar = {"fugacity": ("node",)}
    statistics = ("density", "marginals")
    path = "fugacity"
    ranges: ClassVar = {"fugacity": NON_NEGATIVE}
    num_states = 2
    fugacity: Array

    @explains_temperature
    def __init__(self, graph: Graph, *, fugacity: ArrayLike) -> None:
        graph = checked_graph(graph)
        self._set(graph=graph, fugacity=of_nodes("fugacity", fugacity, graph, NON_NEGATIVE))

    def is_valid(self) -> jax.Array:
        return self._in_range()

    def potentials(self) -> Potentials:
        occupied = jnp.broadcast_to(safe_log(self.fugacity), (self.size,))
        node = jnp.stack([jnp.zeros_like(occupied), occupied], axis=1)
        return Potentials(node, jnp.array([[[0, 0], [0, -jnp.inf]]], node.dtype))

    def given(self, cut: Cut | Mask) -> NodeModel:
        blocked = cut.if_free(cut.total(cut.far_states()) > 0, True)
        return self._replace(graph=cut.graph, fugacity=jnp.where(blocked, 0, part(self.fugacity, cut.free)))

    def _log_weight_of_states(self, states: jax.Array) -> jax.Array:
        a, b = ends(self.graph, states == 1)
        return jnp.where(jnp.any(a & b), -jnp.inf, jnp.where(states == 1, safe_log(self.fugacity), 0).sum())
