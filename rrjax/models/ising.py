"""The Ising model."""

import warnings
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rrjax._util.checks import is_traced
from rrjax.errors import InputError, RRJaxWarning
from rrjax.graphs import Graph
from rrjax.models import rounding
from rrjax.models.base import Potentials, checked_graph, ends, is_graph
from rrjax.models.cuts import Cut, Mask, part
from rrjax.models.forms import Form
from rrjax.models.magnet import UNSET_COUPLING, Magnet, weighted_sum
from rrjax.models.parameters import (
    FINITE,
    SCALAR,
    Array,
    explains_temperature,
    numbers_for,
    of_edges,
    of_nodes,
    parameter,
    sums_by,
)


class Ising(Magnet):
    """Spins of -1 or +1, with weight exp(β (Σ J x x' + Σ h x + c)).

    It is a kind of `NodeModel`.

    Args:
        graph: One term J x x' for each edge.
        beta: The inverse temperature, a scalar of either sign.
        coupling: J, a scalar or `[m]`. Positive is ferromagnetic. The graph's weights count only if
            they are passed here.
        field: h, a scalar or `[n]`.
        offset: c, a scalar; None is 0. It changes weights, energies and log Z, but no sample.

    Example:
        >>> magnet = rrjax.Ising(rrjax.graphs.path(3), beta=0.5, field=1.0)
        >>> print(magnet.energy([1, 1, 1]), magnet.log_weight([1, 1, 1]))  # two bonds and three spins
        -5.0 2.5
    """

    _children = ("graph", "beta", "coupling", "field", "offset")
    axes: ClassVar = {"coupling": ("edge",), "field": ("node",)}
    statistics = (
        *("energy", "magnetization", "abs_magnetization", "marginals", "edge_correlations"),
        *("cluster_count", "largest_cluster", "specific_heat", "susceptibility", "binder_cumulant"),
    )
    num_states = 2
    offset: Array | None = None  # the default also serves a pickle that has none

    @explains_temperature
    def __init__(
        self,
        graph: Graph,
        *,
        beta: ArrayLike,
        coupling: ArrayLike = UNSET_COUPLING,
        field: ArrayLike = 0.0,
        offset: ArrayLike | None = None,
    ) -> None:
        graph = checked_graph(graph)
        self._set(offset=None if offset is None else parameter("offset", offset, FINITE, SCALAR))
        remedy = "make them smaller (a penalty of -100 already forbids)"
        self._set_terms(graph, beta, coupling, of_nodes("field", field, graph), remedy)

    @classmethod
    @explains_temperature
    def from_binary(
        cls,
        graph: Graph | ArrayLike,
        *,
        weights: ArrayLike | None = None,
        thresholds: ArrayLike,
        beta: ArrayLike = 1.0,
    ) -> Self:
        """The model of network psychometrics: y in {0, 1} with weight exp(β (Σ w y y' + Σ τ y)).

        The samples are still spins; `(x + 1) // 2` turns them into y. Weights, energies and log Z are
        those of this form.

        Args:
            graph: A `Graph`, or a symmetric `[n, n]` matrix of weights with a zero diagonal. The
                labels of a DataFrame become those of the nodes.
            weights: w, a scalar or `[m]`, when `graph` is a `Graph`. Each edge counts once.
            thresholds: τ, a scalar or `[n]`.
            beta: The inverse temperature.

        Returns:
            The `Ising` model.

        Example:
            >>> symptoms = rrjax.Ising.from_binary(rrjax.graphs.path(3), weights=2.0, thresholds=-0.5)
            >>> print(f"{symptoms.log_weight([1, 1, -1]):.1f}")  # y = (1, 1, 0) has one w and two τ
            1.0
        """
        if not is_graph(graph):
            if weights is not None:
                raise InputError("give the weights either as a matrix or as weights= with a Graph, not both")
            graph, weights, diagonal = Form.of_matrix("the weight matrix", graph, symmetric=True)
            if not is_traced(diagonal) and diagonal.any():
                raise InputError("the weight matrix must be symmetric with a zero diagonal")
        graph = checked_graph(graph)
        w, tau = of_edges("weights", weights, graph), of_nodes("thresholds", thresholds, graph)
        return cls._of_bits(graph, w, tau, 0.0, beta)

    @classmethod
    @explains_temperature
    def from_matrix(cls, J: Any, *, field: ArrayLike = 0.0, beta: ArrayLike = 1.0) -> Self:
        """The model with weight exp(β (Σ J x x' + Σ h x)), in which each pair i < j counts once.

        Args:
            J: A symmetric `[n, n]` matrix: dense, SciPy sparse, or a DataFrame whose labels become those of
                the nodes. Its nonzero entries are the edges; if it is traced, all pairs are.
            field: h, a scalar or `[n]`. The diagonal of `J` is not used.
            beta: The inverse temperature.

        Returns:
            The `Ising` model.

        Example:
            >>> glass = rrjax.Ising.from_matrix([[0, 2, 0], [2, 0, -1], [0, -1, 0]])
            >>> print(glass.energy([1, 1, -1]))  # both bonds are satisfied
            -3.0
        """
        graph, coupling, diagonal = Form.of_matrix("J", J, symmetric=True)
        if not is_traced(diagonal) and diagonal.any():
            message = (
                "the diagonal of J is not used; make it 0, and if it holds the fields pass them as field="
            )
            warnings.warn(message, RRJaxWarning, stacklevel=3)
        return cls(graph, beta=beta, coupling=coupling, field=field)

    @classmethod
    @explains_temperature
    def from_qubo(cls, Q: Any, *, beta: ArrayLike = 1.0) -> Self:
        """The model of y in {0, 1} with weight exp(-β yᵀQy). The samples are spins, as in `from_binary`.

        Args:
            Q: A matrix as in `from_matrix`, but of any symmetry and with its diagonal; or `{(u, v): value}`.
            beta: The inverse temperature.

        Returns:
            The `Ising` model, whose energy is yᵀQy.

        Example:
            >>> qubo = rrjax.Ising.from_qubo([[-1, 4, 0], [0, -1, 4], [0, 0, -1]])
            >>> print(f"{qubo.energy([1, -1, 1]):.1f}")  # y = (1, 0, 1)
            -2.0
        """
        graph, pairs, diagonal = Form.of_qubo(Q)
        return cls._of_bits(graph, -pairs, -diagonal, 0.0, beta)

    @classmethod
    @explains_temperature
    def from_dimod(cls, bqm: Any, *, beta: ArrayLike = 1.0) -> Self:
        """The model with weight exp(-β energy), for a `dimod.BinaryQuadraticModel` with its offset.

        The nodes are `bqm.variables`, in that order. The samples are spins even if its variables are binary.

        Args:
            bqm: The binary quadratic model.
            beta: The inverse temperature.

        Returns:
            The `Ising` model, whose energy is that of `bqm`.

        Example:
            >>> import dimod
            >>> bqm = dimod.BinaryQuadraticModel.from_ising({}, {("a", "b"): -1.0, ("b", "c"): 2.0})
            >>> glass = rrjax.Ising.from_dimod(bqm, beta=0.5)
            >>> print(glass.graph.labels, glass.energy([1, 1, -1]))
            ('a', 'b', 'c') -3.0
        """
        (graph, pairs, linear), offset = Form.of_dimod(bqm), float(bqm.offset)
        if bqm.vartype.name == "BINARY":
            return cls._of_bits(graph, -pairs, -linear, -offset, beta)
        return cls(graph, beta=beta, coupling=-pairs, field=-linear, offset=-offset)

    @classmethod
    def _of_bits(cls, graph: Graph, w: Array, tau: Array, constant: Array, beta: ArrayLike) -> Self:
        """The model with weight exp(β (Σ w y y' + Σ τ y + constant)), from checked arrays."""
        # With y = (x + 1) / 2, an edge gives w/4 to the coupling, the field at each end and the offset.
        xp = numbers_for(graph, w, tau)
        at_ends = xp.repeat(xp.broadcast_to(w, (graph.num_edges,)), 2)
        strength = sums_by(xp.ravel(graph.edges), at_ends, graph.num_nodes)
        offset = constant + xp.broadcast_to(tau, (graph.num_nodes,)).sum() / 2 + at_ends.sum() / 8
        return cls(graph, beta=beta, coupling=w / 4, field=tau / 2 + strength / 4, offset=offset)

    def to_values(self, states: Array) -> Array:
        return 2 * states.astype(np.int8) - 1

    def to_states(self, values: Array) -> Array:
        return (values + 1) // 2

    def is_valid(self) -> jax.Array:
        valid = super().is_valid()
        return valid if self.offset is None else valid & jnp.isfinite(self.offset)

    def log_constant(self) -> jax.Array:
        return jnp.zeros(()) if self.offset is None else jnp.asarray(self.beta * self.offset)

    def potentials(self) -> Potentials:
        spin = jnp.array([-1.0, 1.0])
        field = jnp.broadcast_to(self.beta * self.field, (self.size,))
        coupling = jnp.reshape(self.beta * self.coupling, (-1, 1, 1))
        return Potentials(field[:, None] * spin[None], coupling * jnp.outer(spin, spin)[None])

    def energy(self, x: ArrayLike) -> jax.Array:
        """The energy of the whole graph, -(Σ J x x' + Σ h x + c).

        Args:
            x: Samples `[..., n]`, or floats from -1 to 1.

        Returns:
            `[...]`, with NaN for any other row, such as an unfinished one.
        """

        def of_one(x: jax.Array) -> jax.Array:
            fits = abs(x) <= 1 if jnp.issubdtype(x.dtype, jnp.floating) else abs(x) == 1
            return jnp.where(fits.all(), self._total_energy(x.astype(jnp.result_type(float))), np.nan)

        return self._of_each(of_one, x)

    def _coupling_energy(self, x: jax.Array) -> jax.Array:
        return -weighted_sum(self.coupling, jnp.multiply(*ends(self.graph, x)))

    def _total_energy(self, x: jax.Array) -> jax.Array:
        field = weighted_sum(self.field, x) + (0 if self.offset is None else self.offset)
        return self._coupling_energy(x) - field

    def given(self, cut: Cut | Mask) -> "Ising":
        spins = self.to_values(cut.far_states()).astype(jnp.result_type(float))
        field = part(self.field, cut.free) + cut.total(part(self.coupling, cut.crossing) * spins)
        coupling = cut.of_inner(self.coupling, 0)
        return self._replace(graph=cut.graph, coupling=coupling, field=cut.if_free(field, 0), offset=None)

    def _ties(self) -> Array:
        return rounding.has_tie(rounding.spins_tie, self.graph, self.beta, self.coupling, self.field)

    def _pushes(self, states: jax.Array) -> jax.Array:
        return self.to_values(states)[:, None]
