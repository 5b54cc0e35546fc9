"""For each model, a path of laws that joins it to one whose total weight is known.

Every law on a path is a model of one class and shape, so one compiled sampler serves them all, and none
is further from independence than the target, so a method that reaches the target has no harder law to
draw on the way. Supports only shrink along a path, which lets a sample of one law be reweighted to the next.
"""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp

from rrjax.engine.protocol import Sampler
from rrjax.errors import InputError
from rrjax.models import (
    Coloring,
    FactorGraph,
    HardCore,
    Model,
    MoveAhead1,
    NodeModel,
    RandomCluster,
    SpinSystem,
)
from rrjax.models.base import ends
from rrjax.samplers.cftp.classes import greedy_colors
from rrjax.samplers.edge.factor_graphs import FactorTables
from rrjax.samplers.elimination import Elimination, exact_log_partition

_FROZEN = 80.0  # a factor of e^-80 leaves the ground states alone, to any precision
_COUNTING_STEPS = 10**6  # counts are asked of small graphs past the linear range, where patience is cheap


@dataclass_transform()
class Path(abc.ABC):
    """Laws with total weights Z(u), for u from `ends()[0]` to `ends()[1]`. It is a pytree of its fields."""

    known_at_start: ClassVar[bool] = True  # and the target is at the other end

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))

    def ends(self) -> tuple[Any, Any]:
        return 0.0, 1.0 if self.known_at_start else _FROZEN

    @abc.abstractmethod
    def known(self) -> jax.Array:
        """log Z at the end where it is known."""

    @abc.abstractmethod
    def at(self, u: jax.Array) -> Any:
        """The law at u."""

    @abc.abstractmethod
    def features(self, x: jax.Array) -> jax.Array:
        """All that `log_ratio` needs to know of a sample."""

    def log_ratio(self, u: jax.Array, v: jax.Array, features: jax.Array) -> jax.Array:
        """The log of a weight whose mean under the law at u is Z(v) / Z(u)."""
        return (u - v) * features

    def step(self, u: jax.Array, length: jax.Array) -> jax.Array:
        """The position about `length` past u that one stage can reach. It is always past u."""
        return jnp.minimum(u + jnp.maximum(length, u * 2.0**-22 + 1e-30), self.ends()[1])


class _Couplings(Path):
    """From independent nodes, the couplings grow in proportion to u."""

    model: Any

    def known(self) -> jax.Array:
        return logsumexp(self.model.potentials().node, axis=1).sum()

    def at(self, u: jax.Array) -> Any:
        return self.model._replace(coupling=self.model.coupling * u)

    def features(self, x: jax.Array) -> jax.Array:
        return self.model.beta * self.model._coupling_energy(x)


class _Tables(Path):
    """From independent nodes, an edge weight w, scaled to at most 1, is w^u; a zero is 1 - u."""

    model: NodeModel

    def known(self) -> jax.Array:
        node, edge = self.model.potentials()
        largest = jnp.broadcast_to(edge.max(axis=(1, 2)), (self.model.graph.num_edges,))
        return logsumexp(node, axis=1).sum() + largest.sum()

    def at(self, u: jax.Array) -> Any:
        return self.model._softened(u, self._logs())

    def features(self, x: jax.Array) -> jax.Array:
        logs = self._logs_at(x)
        broken = logs == -jnp.inf
        return jnp.stack([jnp.where(broken, 0, logs).sum(), broken.sum(dtype=logs.dtype)])

    def log_ratio(self, u: jax.Array, v: jax.Array, features: jax.Array) -> jax.Array:
        soft, broken = features
        return (v - u) * soft + jnp.where(broken > 0, broken * jnp.log1p((u - v) / (1 - u)), 0)

    def _logs(self) -> jax.Array:
        logs = self.model.potentials().edge
        return logs - logs.max(axis=(-2, -1), keepdims=True)

    def _logs_at(self, x: jax.Array) -> jax.Array:
        tables = self._logs()
        return tables[np.arange(len(tables)), *ends(self.model.graph, x)]


class _Factors(_Tables):
    """The same for the factors of two or more variables."""

    model: FactorGraph

    def known(self) -> jax.Array:
        alone = logsumexp(FactorTables.own_logs(self.model), axis=1)
        return alone.sum() + self.model.scopes.largest(self.model.log_tables).sum()

    def at(self, u: jax.Array) -> Any:
        scopes, logs = self.model.scopes, self._logs()
        softened = jnp.where(logs == -jnp.inf, jnp.log1p(-u), u * logs)
        joins = jnp.asarray(scopes.arities > 1)[scopes.owners()]
        return self.model._replace(log_tables=jnp.where(joins, softened, logs))

    def _logs(self) -> jax.Array:
        scopes, logs = self.model.scopes, jnp.asarray(self.model.log_tables)
        return logs - scopes.largest(logs)[scopes.owners()]

    def _logs_at(self, x: jax.Array) -> jax.Array:
        scopes = self.model.scopes
        return jnp.where(scopes.arities > 1, self._logs()[scopes.entries(x.astype(jnp.int32))], 0)


class _Solved(Path):
    """It stays at the target. Elimination that relies on a model's zeros could not take softer laws."""

    model: NodeModel
    log_total: jax.Array

    def known(self) -> jax.Array:
        return self.log_total

    def at(self, u: jax.Array) -> Any:
        return self.model

    def features(self, x: jax.Array) -> jax.Array:
        return jnp.zeros(())


class _Fugacity(Path):
    """From the target, each occupied node costs e^-u more, until only the empty set is left."""

    known_at_start = False
    model: HardCore

    def ends(self) -> tuple[Any, Any]:
        return 0.0, _FROZEN + jnp.log(jnp.max(self.model.fugacity, initial=1))

    def known(self) -> jax.Array:
        return jnp.zeros(())

    def at(self, u: jax.Array) -> Any:
        half = jnp.exp(-u / 2)  # e^-u itself could underflow
        return self.model._replace(fugacity=self.model.fugacity * half * half)

    def features(self, x: jax.Array) -> jax.Array:
        return jnp.sum(x).astype(jnp.result_type(float))


class _Bonds(Path):
    """From the target, each open edge costs e^-u more, until only those with p = 1 are left."""

    known_at_start = False
    model: RandomCluster

    def known(self) -> jax.Array:
        return self.model.log_weight(jnp.broadcast_to(self.model.closed == 0, (self.model.size,)))

    def at(self, u: jax.Array) -> Any:
        return self.model._with_odds(self.model.p * jnp.exp(-u), self.model.closed)

    def features(self, x: jax.Array) -> jax.Array:
        return jnp.sum((x == 1) & (self.model.closed != 0)).astype(jnp.result_type(float))


class _Gaps(Path):
    """From the target, each gap between unequal log probabilities widens by u, until the list is sorted.

    The other way, towards equal probabilities, lie the laws on which insertion stalls.
    """

    known_at_start = False
    model: MoveAhead1
    order: jax.Array  # the items, most popular first
    level: jax.Array  # for each item, how many distinct probabilities are larger

    def known(self) -> jax.Array:
        ties = jnp.bincount(self.level, length=self.model.size).astype(jnp.result_type(float))
        return self.model.log_weight(self.order) + jnp.where(ties > 1, lax.lgamma(ties + 1), 0).sum()

    def at(self, u: jax.Array) -> Any:
        logs = self.model.log_probabilities
        return self.model._replace(log_probabilities=logs - u * self.level.astype(logs.dtype))

    def features(self, x: jax.Array) -> jax.Array:
        return jnp.cumsum(self.level[x] - self.level[self.order]).astype(jnp.result_type(float)).sum()


@jax.jit
def _ranked(model: MoveAhead1) -> tuple[jax.Array, jax.Array]:
    high, low = model._log_parts()
    order = jnp.lexsort((-low, -high)).astype(jnp.int32)
    falls = (jnp.diff(high[order]) != 0) | (jnp.diff(low[order]) != 0)
    return order, jnp.zeros_like(order).at[order[1:]].set(jnp.cumsum(falls, dtype=jnp.int32))


class _Nodes(Path):
    """The proper colourings of the first u nodes, which come in batches with no edge inside one.

    A node still to come is allowed only a spare colour that its neighbours are not, so it has no effect.
    A colouring extends to a batch in as many ways as the product of the free colours of its nodes.
    """

    model: Coloring
    batch: Any  # [n] each node's batch, which is also its spare colour
    place: Any  # [n] its place in the order
    stops: Any  # [batches] the place after each batch

    def ends(self) -> tuple[Any, Any]:
        return self.stops[0], self.model.size

    def known(self) -> jax.Array:
        choices = self._allowed().sum(axis=1, dtype=jnp.result_type(float))
        # A cached inner `jit` can hand on the host graph of an earlier call, whose batches need not fit.
        fits = jnp.all(jnp.not_equal(*ends(self.model.graph, self.batch)))
        return jnp.where(fits, jnp.where(self.batch == 0, jnp.log(choices), 0).sum(), jnp.nan)

    def at(self, u: jax.Array) -> Any:
        inside = (self.place < u.astype(jnp.int32))[:, None]
        spare = jax.nn.one_hot(self.batch - 1, len(self.stops) - 1, dtype=bool)
        allowed = jnp.concatenate([self._allowed() & inside, spare & ~inside], axis=1)
        return self.model._replace(num_colors=allowed.shape[1], allowed=allowed)

    def features(self, x: jax.Array) -> jax.Array:
        edges = self.model.graph.edges
        later = jnp.where(self.place[edges[:, 0]] > self.place[edges[:, 1]], edges[:, 0], edges[:, 1])
        free = self._allowed().at[later, x[edges[:, 0] + edges[:, 1] - later]].set(False, mode="drop")
        return jnp.log(free.sum(axis=1, dtype=jnp.result_type(float)))

    def log_ratio(self, u: jax.Array, v: jax.Array, features: jax.Array) -> jax.Array:
        joins = (self.place >= u.astype(jnp.int32)) & (self.place < v.astype(jnp.int32))
        return jnp.where(joins, features, 0).sum()

    def step(self, u: jax.Array, length: jax.Array) -> jax.Array:
        stop = jnp.min(self.stops, where=self.stops > u.astype(jnp.int32), initial=self.model.size)
        return jnp.minimum(u + jnp.maximum(jnp.floor(length), 1), stop.astype(u.dtype))

    def _allowed(self) -> jax.Array:
        shape = (self.model.size, self.model.num_colors)
        return jnp.ones(shape, bool) if self.model.allowed is None else jnp.asarray(self.model.allowed)


def _of_coloring(model: Coloring, sampler: Sampler) -> Path:
    if isinstance(sampler, Elimination):  # spare colours would multiply the size of its tables
        k = model.num_colors
        lists = np.ones(k) if model.allowed is None else model.allowed
        return _Tables(SpinSystem(model.graph, node_weights=lists, edge_weights=1 - np.eye(k) * (k > 1)))
    with jax.ensure_compile_time_eval():
        batch = np.asarray(_greedy_colors(model.graph.concrete().bare()))
    place = np.argsort(np.argsort(batch, kind="stable")).astype(np.int32)
    return _Nodes(model, batch, place, np.cumsum(np.bincount(batch, minlength=1), dtype=np.int32))


_greedy_colors = jax.jit(greedy_colors)

# By `Model.path`: from a model that is not conditioned, a path through laws that a sampler takes.
PATHS: Mapping[str | None, Callable[[Any, Sampler], Path]] = {
    "couplings": lambda model, _: _Couplings(model),
    "tables": lambda model, _: _Tables(model),
    "factors": lambda model, _: _Factors(model),
    "fugacity": lambda model, _: _Fugacity(model),
    "bonds": lambda model, _: _Bonds(model),
    "gaps": lambda model, _: _Gaps(model, *_ranked(model)),
    "nodes": _of_coloring,
}


def extra_steps(model: Any) -> int:
    """What a recycler's default budget grows by on the path to `model`."""
    path = getattr(model, "path", None)
    if path == "nodes":  # a node may propose every colour several times before its spare one
        return _COUNTING_STEPS + 4 * model.size * (model.num_colors + model.graph.max_degree + 1)
    return _COUNTING_STEPS * (path == "fugacity")


def has_its_own_path(model: Any, sampler: Sampler) -> bool:
    """Whether `sampler`, which is fitted to `model`, cannot follow the path of a recycler."""
    return isinstance(sampler, Elimination) and (model.path == "nodes" or sampler.support is not None)


def path_for(model: Any, sampler: Sampler) -> Path:
    """The path that `model` declares."""
    if not (isinstance(model, Model) and model.path in PATHS):
        raise InputError(
            f"log_partition needs a built-in model or a NodeModel, got {type(model).__name__}; for another"
            " model of your own, multiply ratios of total weights from rrjax.estimate"
        )
    if isinstance(sampler, Elimination) and isinstance(model, NodeModel) and sampler.fitted(model).support:
        return _Solved(model, exact_log_partition(model) - model.log_constant())
    return PATHS[model.path](model, sampler)
