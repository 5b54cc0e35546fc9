"""The Potts model."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from rrjax._util.checks import whole_number
from rrjax.graphs import Graph
from rrjax.models import rounding
from rrjax.models.base import NodeModel, Potentials, checked_graph, ends, pick
from rrjax.models.cuts import Cut, Mask, part
from rrjax.models.labels import per_node
from rrjax.models.magnet import UNSET_COUPLING, Magnet, weighted_sum
from rrjax.models.parameters import FINITE, Array, explains_temperature, parameter, scalar_or_per


class Potts(Magnet):
    """Colours 0..k-1, with weight exp(β (Σ J [x = x'] + Σ h[v, x])).

    With two colours this is the Ising model at half the β.

    It is a kind of `NodeModel`.

    Args:
        graph: One term J [x = x'] for each edge.
        num_colors: k.
        beta: The inverse temperature, a scalar of either sign.
        coupling: J, a scalar or `[m]`. Positive is ferromagnetic. The graph's weights count only if
            they are passed here.
        field: h, a scalar (which does not change the law), `[k]` or `[n, k]`.

    Example:
        >>> potts = rrjax.Potts(rrjax.graphs.path(3), num_colors=3, beta=0.5)
        >>> print(potts.energy([2, 2, 0]), potts.log_weight([2, 2, 0]))  # one edge has ends that agree
        -1.0 0.5
    """

    _children = ("graph", "beta", "coupling", "field")
    _static = ("num_colors",)
    axes: ClassVar = {"coupling": ("edge",), "field": ("node", "state")}
    statistics = (*NodeModel.statistics, "susceptibility", "binder_cumulant")
    num_colors: int

    @explains_temperature
    def __init__(
        self,
        graph: Graph,
        *,
        num_colors: int,
        beta: ArrayLike,
        coupling: ArrayLike = UNSET_COUPLING,
        field: ArrayLike = 0.0,
    ) -> None:
        graph = checked_graph(graph)
        n, k = graph.num_nodes, whole_number("num_colors", num_colors, low=1)
        shapes = {**scalar_or_per("colour", k), (n, k): "one value per node and colour"}
        field = parameter("field", per_node("field", field, graph, rows=True), FINITE, shapes)
        self._set(num_colors=k)
        remedy = "make them smaller, and take from each node's field what its colours share"
        self._set_terms(graph, beta, coupling, field, remedy)

    @property
    def num_states(self) -> int:
        return self.num_colors

    def potentials(self) -> Potentials:
        node = jnp.broadcast_to(self.beta * self.field, (self.size, self.num_colors))
        coupling = jnp.reshape(self.beta * self.coupling, (-1, 1, 1))
        return Potentials(node, coupling * jnp.eye(self.num_colors)[None])

    def energy(self, x: ArrayLike) -> jax.Array:
        """The energy of the whole graph, -(Σ J [x = x'] + Σ h[v, x]).

        Args:
            x: Samples `[..., n]`.

        Returns:
            `[...]`, with NaN for any other row, such as an unfinished one.
        """
        return self._of_finished(self._total_energy, x)

    def _coupling_energy(self, x: jax.Array) -> jax.Array:
        return -weighted_sum(self.coupling, jnp.equal(*ends(self.graph, x)))

    def _total_energy(self, x: jax.Array) -> jax.Array:
        field = pick(jnp.broadcast_to(self.field, (self.size, self.num_colors)), x)
        return self._coupling_energy(x) - field.sum()

    def given(self, cut: Cut | Mask) -> "Potts":
        pulls = jnp.reshape(part(self.coupling, cut.crossing), (-1, 1)) * self._pushes(cut.far_states())
        field = cut.if_free(jnp.atleast_2d(part(self.field, cut.free, 1)) + cut.total(pulls), 0)
        # Beside a huge part that its best colours share, the terms of a node's free neighbours would be lost.
        best = jnp.take_along_axis(field, jnp.argmax(self.beta * field, axis=1, keepdims=True), axis=1)
        field -= jnp.where(abs(self.beta * best) > rounding.huge(), best, 0)
        return self._replace(graph=cut.graph, coupling=cut.of_inner(self.coupling, 0), field=field)

    def _ties(self) -> Array:
        field = self.field
        if field.ndim == 0:  # three colours stand for any more that are all alike
            field = field.repeat(min(self.num_colors, 3))
        rows = field[None] if field.ndim == 1 else field
        return rounding.has_tie(rounding.colors_tie, self.graph, self.beta, self.coupling, rows)

    def _pushes(self, states: jax.Array) -> jax.Array:
        return jax.nn.one_hot(states, self.num_colors)
