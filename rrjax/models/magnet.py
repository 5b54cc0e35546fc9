"""What the Ising and Potts models share: a coupling for each edge and a field for each node, times β."""

import abc
import contextlib
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rrjax._util.checks import is_traced
from rrjax.errors import InputError, RRJaxWarning
from rrjax.graphs import Graph
from rrjax.models.base import NodeModel, nan_unless
from rrjax.models.cuts import Cut, Mask
from rrjax.models.parameters import FINITE, SCALAR, Array, of_edges, parameter
from rrjax.models.rounding import huge, sum_is_lost

_MOST_ENERGY = 1e28


class _Unset(float):
    """A default that can be told from the same number given on purpose."""


UNSET_COUPLING = _Unset(1)


class Magnet(NodeModel):
    """A law with weight exp(-β energy), whose edges ask only whether their ends agree."""

    path = "couplings"
    ranges: ClassVar = {"beta": FINITE, "coupling": FINITE, "field": FINITE}
    beta: Array
    coupling: Array
    field: Array

    @abc.abstractmethod
    def _coupling_energy(self, x: jax.Array) -> jax.Array:
        """The edges' part of the energy of one sample."""

    @abc.abstractmethod
    def _pushes(self, states: jax.Array) -> jax.Array:
        """`[count, k]`, or `[count, 1]` for spins: what a coupling of 1 to each state adds to a field."""

    @abc.abstractmethod
    def _ties(self) -> Array:
        """Whether huge terms tie, as `rounding` explains."""

    def _set_terms(self, graph: Graph, beta: ArrayLike, coupling: Any, field: Array, remedy: str) -> None:
        """The end of a constructor, which has checked `field`. The `remedy` is for terms that tie."""
        beta = parameter("beta", beta, FINITE, SCALAR)
        self._set(graph=graph, beta=beta, coupling=of_edges("coupling", coupling, graph), field=field)
        # A spin glass whose couplings are forgotten is a ferromagnet, and nothing in its samples says so.
        readable = graph.weights is not None and not is_traced(graph.weights)
        if coupling is UNSET_COUPLING and readable and (np.asarray(graph.weights) != 1).any():
            message = (
                "the graph's weights are not used, and every coupling is 1; pass coupling=graph.weights or"
                " -graph.weights to use them (for networkx, of Graph.from_networkx), or coupling=1"
            )
            warnings.warn(message, RRJaxWarning, stacklevel=4)
        if not is_traced((self.beta, self.coupling, self.field)):
            self._check_room()
        self._set(beta=self._guarded_beta(self._ties, "huge couplings or fields cancel", remedy))

    def is_valid(self) -> jax.Array:
        return self._in_range() & self._has_room()

    def _energy_unit(self) -> Array:
        return self.beta

    def _log_weight_of_states(self, states: jax.Array) -> jax.Array:
        return -self.beta * self._total_energy(self.to_values(states))

    def _fit_for(self, cut: Cut | Mask) -> Self:
        def is_lost() -> Array:
            reduced: Any = self.given(cut)
            return sum_is_lost(self, cut, self._pushes(cut.far_states()), reduced.field) | reduced._ties()

        what = "with this evidence, huge couplings or fields cancel"
        return self._replace(beta=self._guarded_beta(is_lost, what, "make them smaller"))

    def _has_room(self) -> Array:
        """Whether β times each term is small enough that sums of them cannot overflow."""
        coupling, field = ((abs(self.beta * x) <= _MOST_ENERGY).all() for x in (self.coupling, self.field))
        return coupling & field

    def _check_room(self) -> None:
        if not self._has_room():
            raise InputError(
                f"beta times a coupling or field is over {_MOST_ENERGY:g}; lower it, or fix nodes with"
                " condition"
            )
        beta, limits = abs(self.beta), np.finfo(jnp.result_type(float))
        for term in abs(self.coupling), abs(self.field):
            if np.any((np.minimum(beta, term) < limits.tiny) & (beta * term > limits.eps)):
                raise InputError(
                    f"beta, a coupling or a field underflows {limits.dtype}: rescale or turn on x64"
                )

    def _guarded_beta(self, is_lost: Callable[[], Array], what: str, remedy: str) -> Array:
        """β, once `is_lost()` is false. If that is traced and true, NaN, so that no row is done."""
        if not is_traced((self.beta, self.coupling, self.field)):
            coupling, field = (np.abs(np.asarray(x)).max(initial=0) for x in (self.coupling, self.field))
            if abs(float(self.beta)) * (field + self.graph.max_degree * coupling) < huge():
                return self.beta
        with contextlib.nullcontext() if is_traced(self) else jax.ensure_compile_time_eval():
            lost = is_lost()
        if is_traced(lost):
            return self.beta * nan_unless(~lost)
        if lost:
            dtype = jnp.result_type(float)
            raise InputError(
                f"{what} (beta times one is over {huge():,.0f}), and {dtype} would round away what is left;"
                f" {remedy}" + ", or turn on x64" * (dtype == np.float32)
            )
        return self.beta


def weighted_sum(weights: Array, whole: jax.Array) -> jax.Array:
    """With one weight for all, the sum is of integers: exact, and vectorised by XLA:CPU."""
    dtype = jnp.result_type(float)
    if jnp.ndim(weights):
        return jnp.sum(weights * whole.astype(dtype))
    return weights * whole.sum().astype(dtype)
