"""What all models share: an immutable pytree with checked parameters and a log weight."""

import abc
import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rrjax._util.checks import is_traced, type_name
from rrjax.errors import InputError
from rrjax.graphs import Graph
from rrjax.models.cuts import Cut, Mask, part  # noqa: F401 (`part` is released under this module)
from rrjax.models.labels import per_edge, per_node
from rrjax.models.parameters import FINITE, Array, Range, as_real, parameter


class Model(abc.ABC):
    """The base of the built-in models: a law on vectors of small integers, with no algorithm.

    A model keeps its parameters as attributes, such as `beta`, and cannot be changed. It is a pytree, so it
    can be passed to a function under `jit`, `vmap` or `grad`. For a law of your own, start from `NodeModel`.

    Inside the package, a subclass lists its pytree children in `_children` and its static attributes in
    `_static`, and sets them once with `_set`. Rebuilding a pytree does not run `__init__`, so checks run only
    on a user's own values. The rest of the package learns what a model is from the declarations below, and
    from `state_counts` and `to_values`.

    Attributes:
        site: What an entry of a sample belongs to: "node", "edge", or "position" in a list.
        axes: Those of each parameter, given in full, as ("node", "state"). A value that all nodes or edges
            share lacks the first.
        ranges: The values that each real parameter may take.
        statistics: The names of its ready statistics, first its headline scalar.
        path: How `log_partition` reaches it from a law of known weight: a key of `estimation.paths.PATHS`.
    """

    _children: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()
    site: ClassVar[str | None] = None
    axes: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    ranges: ClassVar[Mapping[str, Range]] = {}
    statistics: ClassVar[tuple[str, ...]] = ()
    path: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        if "_children" not in vars(cls):
            cls._children = tuple(dict.fromkeys([*cls._children, *vars(cls).get("axes", ())]))

        def flatten(model: Model) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(model, name)) for name in cls._children]
            return children, tuple(getattr(model, name) for name in cls._static)

        def unflatten(static: Any, children: Any) -> Model:
            model = object.__new__(cls)
            vars(model).update(zip(cls._static + cls._children, (*static, *children), strict=True))
            return model

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The length of one sample."""

    @abc.abstractmethod
    def _log_weight(self, x: jax.Array) -> jax.Array:
        """The log weight of one sample, `[size]`."""

    def state_counts(self) -> int | np.ndarray:
        """How many states a site has.

        Returns:
            One number for all sites, or `[size]` as a NumPy array.
        """
        return 2

    def to_values(self, states: Array) -> Array:
        """The values that the states 0, 1, ... stand for. For `Ising` they are -1 and +1.

        Args:
            states: An array of states.

        Returns:
            An array of that shape, in the type of a sample.
        """
        return states.astype(small_int(self._most_states()))

    def to_states(self, values: Array) -> Array:
        """The inverse of `to_values`.

        Args:
            values: An array of values, such as a sample.

        Returns:
            An array of that shape. A value that no site can take gives a state out of range.
        """
        return values

    def site_values(self) -> np.ndarray:
        """The value of each state, for the site that has most."""
        with jax.ensure_compile_time_eval():
            return np.asarray(self.to_values(np.arange(self._most_states(), dtype=np.int32)))

    def _most_states(self) -> int:
        return int(np.max(self.state_counts(), initial=0))

    def log_constant(self) -> jax.Array:
        """The part of `log_weight` that no sample changes. In the tables it would only cost digits."""
        return jnp.zeros(())

    def _total_energy(self, x: jax.Array) -> jax.Array:
        """The energy of one finished sample, as fast as it can be had."""
        return -self.log_weight(x)

    def _energy_unit(self) -> Array:
        """β, by which the energy is minus the log weight."""
        return 1.0

    def _occupied(self, x: jax.Array) -> jax.Array:
        """The sites that the density counts."""
        return self.to_states(x) == 1

    def log_weight(self, x: ArrayLike) -> jax.Array:
        """The log of the unnormalised probability of a configuration.

        Args:
            x: One configuration or many, `[..., size]`.

        Returns:
            `[...]`, with minus infinity for a configuration that is impossible.
        """
        return self._of_each(self._log_weight, x)

    def _of_each(self, function: Callable[[jax.Array], jax.Array], x: ArrayLike) -> jax.Array:
        """`function` of each sample in `x`, `[..., size]`, which it gets as int32 or as floats."""
        x = jnp.asarray(x)
        if x.ndim == 0 or x.shape[-1] != self.size:
            raise InputError(f"samples must have shape [..., {self.size}] for this model, got {x.shape}")
        for _ in x.shape[:-1]:
            function = jax.vmap(function)
        return function(x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(jnp.int32))

    def _of_finished(self, function: Callable[[jax.Array], jax.Array], x: ArrayLike) -> jax.Array:
        """The same from int32. A row that is no sample gives NaN, or the lowest value of an integer type."""

        def of_one(x: jax.Array) -> jax.Array:
            found = function(x.astype(jnp.int32))
            mark = np.nan if jnp.issubdtype(found.dtype, jnp.floating) else jnp.iinfo(found.dtype).min
            return jnp.where(self._has_values(x), found, mark)

        return self._of_each(of_one, x)

    def _has_values(self, x: jax.Array) -> jax.Array:
        """Whether each entry of one row is a value that a site can take."""
        return jnp.all(self.to_values(self._nearest_states(x)).astype(x.dtype) == x)

    def _nearest_states(self, x: jax.Array) -> jax.Array:
        states = self.to_states(x)
        return jnp.clip(states.astype(jnp.int32), 0, jnp.asarray(self.state_counts(), jnp.int32) - 1)

    def is_valid(self) -> jax.Array:
        """Checks parameters that are traced, as under `jit`. A constructor can check only the others.

        Returns:
            Whether every parameter is in range. If not, no sample finishes.
        """
        return self._in_range()

    def _in_range(self) -> jax.Array:
        valid = jnp.bool(True)
        for name, allowed in self.ranges.items():
            valid &= jnp.all(allowed.holds(jnp.asarray(getattr(self, name))))
        return valid

    def _set(self, **attributes: Any) -> None:
        vars(self).update(attributes)

    def _replace(self, **attributes: Any) -> Self:
        """A copy with some attributes changed, unchecked."""
        other = copy.copy(self)
        other._set(**attributes)
        return other

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"a model is immutable: build a new one to change {name}")

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            shape = getattr(value, "shape", None)
            return f"array{list(shape)}" if shape else str(value)

        names = [name for name in self._children + self._static if not name.startswith("_")]
        shown = [f"{name}={brief(getattr(self, name))}" for name in names if getattr(self, name) is not None]
        return f"{type(self).__name__}({', '.join(shown)})"


class Potentials(NamedTuple):
    """A pairwise law as tables of log weights, indexed by state. Minus infinity forbids."""

    node: jax.Array  # [n, k]
    edge: jax.Array  # [m, k, k], or [1, k, k] when all edges agree; [e, a, b] has a at edges[e, 0]


class NodeModel(Model):
    """A pairwise law that gives each node one of `num_states` states.

    A model of your own needs only `num_states` and `potentials`. Name its parameters in `axes`: it is then
    built as `Mine(graph, name=value)`, and they are its attributes, which may be traced.

    Args:
        graph: The nodes, and the pairs of them that interact.
        parameters: A value for each name in `axes`.

    Example:
        Three heights at each node, and a cost for each step between neighbours:

        >>> class Surface(rrjax.NodeModel):
        ...     axes = {"beta": ()}
        ...     num_states = 3
        ...
        ...     def potentials(self):
        ...         steps = np.array([[0.0, 1, 2], [1, 0, 1], [2, 1, 0]])
        ...         return np.zeros(3), -self.beta * steps
        >>> surface = Surface(rrjax.graphs.path(3), beta=0.5)
        >>> print(surface.log_weight([0, 2, 1]))
        -1.5
    """

    _children: ClassVar[tuple[str, ...]] = ("graph",)
    site = "node"
    statistics: ClassVar[tuple[str, ...]] = (
        *("energy", "magnetization", "marginals", "edge_correlations"),
        *("cluster_count", "largest_cluster", "specific_heat"),
    )
    path = "tables"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "potentials" in vars(cls) and not cls.__module__.startswith("rrjax."):
            cls.potentials = _in_full(cls.potentials)  # type: ignore[method-assign, assignment]

    def __init__(self, graph: Graph | None = None, **parameters: Any) -> None:
        if graph is None and type(self).__init__ is not NodeModel.__init__:
            return  # a subclass that sets its own attributes
        name, graph = type(self).__name__, checked_graph(graph)
        if set(parameters) != set(self.axes):
            raise InputError(
                f"{name} takes the parameters named in its axes ({', '.join(self.axes) or 'none'}), got"
                f" {', '.join(parameters) or 'none'}"
            )
        self._set(graph=graph)
        for key, axes in self.axes.items():
            value = parameters[key]
            if axes[:1] == ("node",):
                value = per_node(key, value, graph, rows=len(axes) > 1)
            elif axes[:1] == ("edge",):
                value = per_edge(key, value, graph, tables=len(axes) > 2)
            value = as_real(key, value)
            self._set(**{key: parameter(key, value, self.ranges.get(key, FINITE), {value.shape: ""})})
        if not is_traced(valid := self.is_valid()) and not valid:
            raise InputError(
                f"the potentials of {name} must be finite or minus infinity, with a finite entry for each"
                " node and each edge"
            )

    @property
    def graph(self) -> Graph:
        """The `Graph` whose nodes hold the states."""
        return vars(self)["graph"]

    @property
    def size(self) -> int:
        return self.graph.num_nodes

    @property
    @abc.abstractmethod
    def num_states(self) -> int:
        """k, the number of values that a node can take."""

    @abc.abstractmethod
    def potentials(self) -> Potentials:
        """The law as tables of log weights, indexed by state. Minus infinity forbids.

        Returns:
            The pair `(node, edge)`: `[n, k]`, and `[m, k, k]` or `[1, k, k]` if all edges agree. A model of
            your own may also give `[k]` for all nodes, and `[k, k]` for all edges. The row of an edge's table
            is the state of `graph.edges[e, 0]`. A configuration's entries add up to its `log_weight`, less
            any constant such as the offset of `Ising`.
        """

    def state_counts(self) -> int:
        return self.num_states

    def _most_states(self) -> int:
        return self.num_states

    def is_valid(self) -> jax.Array:
        node, edge = self.potentials()
        best = node.max(axis=1), edge.max(axis=(1, 2))
        has_nan = jnp.isnan(node).any() | jnp.isnan(edge).any()
        return self._in_range() & ~has_nan & jnp.isfinite(jnp.concatenate(best)).all()

    def given(self, cut: Cut | Mask) -> "NodeModel":
        """The law of the free nodes, on `cut.graph` and with no constant, for the methods of this class.

        Under a `Mask` a fixed node must be independent of the rest, with all its weight in its potential.
        """
        node, edge = self.potentials()
        inner = cut.of_inner(edge[0] if len(edge) == 1 else edge, 0, 2)
        return LogTables.of(cut.graph, pulled(cut, node, edge), inner.reshape(-1, *edge.shape[1:]))

    def _reduces_to_tables(self) -> bool:
        """Whether `given` is the one above, whose samples are states and not values."""
        return type(self).given is NodeModel.given

    def _softened(self, u: jax.Array, logs: jax.Array) -> "NodeModel":
        """These nodes, with edge weights exp(u logs), and 1 - u in place of zero."""
        edge = jnp.where(logs == -jnp.inf, jnp.log1p(-u), u * logs)
        return LogTables.of(self.graph, self.potentials().node, edge)

    def _fit_for(self, cut: Cut | Mask) -> "NodeModel":
        """This model, once it is checked that rounding leaves the law of `given(cut)` whole."""
        return self

    def _log_weight(self, x: jax.Array) -> jax.Array:
        return jnp.where(self._has_values(x), self._log_weight_of_states(self._nearest_states(x)), -jnp.inf)

    def _log_weight_of_states(self, states: jax.Array) -> jax.Array:
        node, edge = self.potentials()
        a, b = ends(self.graph, states)
        return pick(node, states).sum() + edge[np.arange(len(edge)), a, b].sum() + self.log_constant()


class LogTables(NodeModel):
    """Any pairwise law, as its potentials."""

    axes: ClassVar = {"node_logs": ("node", "state"), "edge_logs": ("edge", "state", "other_state")}
    node_logs: Array
    edge_logs: Array

    @classmethod
    def of(cls, graph: Graph, node: Array, edge: Array) -> Self:
        shared = edge[0] if len(edge) == 1 else edge
        return object.__new__(cls)._replace(graph=graph, node_logs=node, edge_logs=shared)

    @property
    def num_states(self) -> int:
        return self.node_logs.shape[-1]

    def potentials(self) -> Potentials:
        k = self.num_states
        return Potentials(jnp.asarray(self.node_logs), jnp.reshape(self.edge_logs, (-1, k, k)))


def _in_full(potentials: Callable[[Any], Any]) -> Callable[[Any], Potentials]:
    """A user's `potentials`, which may return any pair of arrays, and one table for all nodes or edges."""

    @functools.wraps(potentials)
    def checked(model: NodeModel) -> Potentials:
        node, edge = (jnp.asarray(table).astype(jnp.result_type(float)) for table in potentials(model))
        n, m, k = model.size, model.graph.num_edges, model.num_states
        if node.shape not in ((k,), (1, k), (n, k)) or edge.shape not in ((k, k), (1, k, k), (m, k, k)):
            raise InputError(
                f"the potentials of {type(model).__name__} must have shapes [{k}] or [{n}, {k}], and"
                f" [{k}, {k}] or [{m}, {k}, {k}]; got {node.shape} and {edge.shape}"
            )
        return Potentials(jnp.broadcast_to(node, (n, k)), edge.reshape(-1, k, k))

    return checked


def own_logs(cut: Cut | Mask, node: jax.Array, edge: jax.Array) -> jax.Array:
    """`[free, k]` the log weights of each free node, were its fixed neighbours its only ones."""
    e, states = cut.crossing if len(edge) > 1 else jnp.zeros_like(cut.crossing), cut.far_states()
    return node[cut.free] + cut.total(jnp.where(cut.free_first[:, None], edge[e, :, states], edge[e, states]))


def pulled(cut: Cut | Mask, node: jax.Array, edge: jax.Array) -> jax.Array:
    """The same as a log law."""
    return jax.nn.log_softmax(cut.if_free(own_logs(cut, node, edge), 0))


def pick(table: Array, states: jax.Array) -> jax.Array:
    """`table[v, states[v]]` for each v."""
    return jnp.asarray(table)[np.arange(len(states)), states]


def ends(graph: Graph, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The values of `x`, `[n]`, at the first and the second end of each edge."""
    if graph.num_edges == 0:
        return x[:0], x[:0]
    at = jnp.asarray(x).at
    a, b = (at[graph.edges[:, i]].get(mode="promise_in_bounds", wrap_negative_indices=False) for i in (0, 1))
    return a, b


def nan_unless(good: jax.Array) -> jax.Array:
    """A factor of 1 or NaN. Unlike a `where`, it spoils the gradient too."""
    return jnp.where(good, 1.0, jnp.nan)


def safe_log(weights: Array) -> jax.Array:
    """The logarithm, with a gradient of zero where the weight is zero."""
    positive = weights != 0
    return jnp.where(positive, jnp.log(jnp.where(positive, weights, 1)), -jnp.inf)


def small_int(count: int) -> np.dtype:
    """The smallest signed type that holds 0..count-1. Its lowest value marks an unfinished row."""
    return np.min_scalar_type(-max(count, 1))


def is_graph(graph: Any) -> bool:
    """Whether a model takes `graph` as one: it is rrjax's or networkx's."""
    return isinstance(graph, Graph) or (hasattr(graph, "nodes") and hasattr(graph, "is_multigraph"))


def checked_graph(graph: Any) -> Graph:
    if not is_graph(graph):
        raise InputError(
            f"graph must be an rrjax.Graph or a networkx graph, got {type_name(graph)}; convert it with"
            " Graph.from_edges or Graph.from_matrix"
        )
    return graph if isinstance(graph, Graph) else Graph.from_networkx(graph)
