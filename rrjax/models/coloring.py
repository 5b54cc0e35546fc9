"""Proper colourings."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rrjax._util.checks import is_traced, whole_number
from rrjax.errors import EntryError, InputError
from rrjax.graphs import Graph
from rrjax.models.base import NodeModel, Potentials, checked_graph, ends, pick
from rrjax.models.cuts import Cut, Mask, part
from rrjax.models.labels import per_node
from rrjax.models.parameters import Array, explains_temperature


class Coloring(NodeModel):
    """The uniform law on the proper colourings of a graph with colours 0..k-1.

    Args:
        graph: The two ends of every edge must differ.
        num_colors: k.
        allowed: Optionally `[n, k]` booleans, the colours that each node may take (a list colouring).

    Example:
        >>> colorings = rrjax.Coloring(rrjax.graphs.path(3), num_colors=3)
        >>> print(colorings.log_weight([0, 1, 0]), colorings.log_weight([0, 1, 1]))  # proper, and not
        0.0 -inf
    """

    _static = ("num_colors",)
    axes: ClassVar = {"allowed": ("node", "state")}
    statistics = ("density", "magnetization", "marginals")
    path = "nodes"
    num_colors: int
    allowed: Array | None

    @explains_temperature
    def __init__(self, graph: Graph, *, num_colors: int, allowed: ArrayLike | None = None) -> None:
        graph, k = checked_graph(graph), whole_number("num_colors", num_colors, low=1)
        allowed = per_node("allowed", allowed, graph, rows=True)
        if graph.num_edges and k == 1:
            raise InputError("num_colors=1 is too few: a graph with an edge needs at least 2 colours")
        self._set(graph=graph, num_colors=k, allowed=_checked_lists(allowed, (graph.num_nodes, k)))

    @property
    def num_states(self) -> int:
        return self.num_colors

    def is_valid(self) -> jax.Array:
        return jnp.bool(True) if self.allowed is None else jnp.any(self.allowed, axis=1).all()

    def potentials(self) -> Potentials:
        allowed = jnp.ones((self.size, self.num_colors), bool) if self.allowed is None else self.allowed
        same = jnp.eye(self.num_colors, dtype=bool)[None]
        zero = jnp.zeros(())
        return Potentials(jnp.where(allowed, zero, -jnp.inf), jnp.where(same, -jnp.inf, zero))

    def _occupied(self, x: jax.Array) -> jax.Array:
        return x == 0

    def given(self, cut: Cut | Mask) -> NodeModel:
        allowed = cut.total(jax.nn.one_hot(cut.far_states(), self.num_colors, dtype=jnp.int32)) == 0
        if self.allowed is not None:
            allowed &= part(self.allowed, cut.free)
        if isinstance(cut, Mask):  # no edge can be switched off, so a fixed node has only its own colour
            allowed = cut.if_free(allowed, jax.nn.one_hot(cut.states, self.num_colors, dtype=bool))
        return self._replace(graph=cut.graph, allowed=allowed)

    def _log_weight_of_states(self, states: jax.Array) -> jax.Array:
        proper = jnp.all(jnp.not_equal(*ends(self.graph, states)))
        if self.allowed is not None:
            proper &= pick(self.allowed, states).all()
        return jnp.where(proper, jnp.zeros(()), -jnp.inf)


def _checked_lists(allowed: ArrayLike | None, shape: tuple[int, int]) -> Array | None:
    if allowed is None:
        return None
    lists: Array = jnp.asarray(allowed) if is_traced(allowed) else np.array(allowed)
    if lists.shape != shape or lists.dtype != bool:
        raise InputError(
            f"allowed must be booleans of shape {shape}, got {lists.dtype} of shape {lists.shape}"
        )
    if not is_traced(lists) and not lists.any(axis=1).all():
        raise EntryError(
            "node <node> is allowed no colour; allow it at least one", lists.any(axis=1).argmin()
        )
    return lists
