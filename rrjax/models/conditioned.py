"""A node model with some nodes fixed."""

import contextlib
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jax.typing import ArrayLike

from rrjax._util.checks import is_traced, type_name, whole_number
from rrjax.errors import EntryError, InputError
from rrjax.graphs import Graph
from rrjax.models.base import Model, NodeModel, Potentials, ends, nan_unless, own_logs, pick
from rrjax.models.cuts import Cut, Mask
from rrjax.models.factor_cuts import FactorCut
from rrjax.models.factor_graph import FactorGraph
from rrjax.models.labels import is_default, is_pandas, nodes_named, per_node
from rrjax.models.parameters import Array, as_real, numbers_for
from rrjax.models.scopes import runs
from rrjax.models.zeros import Tables, states_left

_MOST_WAVES = 10_000  # how far the search for a contradiction follows the evidence


class Conditioned(NodeModel):
    """What `condition` returns. Its samples still cover all nodes, and its weights are those of `base`.

    The free nodes follow a model of the same class, with the effect of their fixed neighbours in their
    node weights. That `reduced` model is what the methods sample.
    """

    _children = ("base", "_cut")
    base: NodeModel
    _cut: Cut | Mask

    def __init__(self, base: NodeModel, fixed: np.ndarray | None, states: Array) -> None:
        """With no list of `fixed` nodes, `states` is `[n]` with -1 for a free one."""
        cut = Mask(base.graph, states) if fixed is None else Cut.of(base.graph, fixed, states)
        self._set(base=base._fit_for(cut), _cut=cut)

    @property
    def graph(self) -> Graph:
        return self.base.graph

    @property
    def num_states(self) -> int:
        return self.base.num_states

    @property
    def statistics(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.base.statistics

    def to_values(self, states: Array) -> Array:
        return self.base.to_values(states)

    def to_states(self, values: Array) -> Array:
        return self.base.to_states(values)

    def log_constant(self) -> jax.Array:
        return self.base.log_constant()

    def reduced(self) -> NodeModel:
        """The law of the free nodes."""
        return self.base.given(self._cut)

    def embed(self, values: jax.Array) -> jax.Array:
        """`[rows, n]` samples from `[rows, free]` samples of the reduced model."""
        values = self.to_values(values) if self.base._reduces_to_tables() else values
        fixed = jnp.broadcast_to(self.to_values(self._cut.states), (len(values), len(self._cut.fixed)))
        return self._cut.merged(values, fixed.astype(values.dtype))

    def embed_marginals(self, free: jax.Array) -> jax.Array:
        """`[n, k]` marginals from those of the reduced model."""
        fixed = jax.nn.one_hot(self._cut.states, self.num_states, dtype=free.dtype)
        return self._cut.merged(free.T, fixed.T).T * nan_unless(self.is_valid() & ~jnp.isnan(free).any())

    def fixed_states(self) -> jax.Array:
        """`[n]`, -1 for a free node."""
        return self._cut.all_states()

    def log_offset(self) -> jax.Array:
        """The log of a sample's weight here over that in `reduced`; minus infinity if none is possible."""
        node, edge = self.base.potentials()
        cut, states = self._cut, self._cut.all_states()
        a, b = ends(self.graph, states)
        fixed = jnp.where(cut.states >= 0, pick(node[cut.fixed], cut.states), 0).sum() + self.log_constant()
        fixed += jnp.where((a >= 0) & (b >= 0), edge[np.arange(len(edge)), a, b], 0).sum()
        true = cut.if_free(logsumexp(own_logs(cut, node, edge), axis=1), 0)
        rescaled = logsumexp(self.reduced().potentials().node, axis=1)
        return fixed + jnp.where(true == -jnp.inf, true, true - rescaled).sum()

    def is_valid(self) -> jax.Array:
        known = jnp.all(self._cut.states < self.num_states)
        # A cached inner `jit` can hand on the host graph of an earlier call, which was then cut instead.
        known &= jnp.array_equal(self.graph.edges, self._cut.edges)
        return self.base.is_valid() & known & jnp.isfinite(self.log_offset())

    def potentials(self) -> Potentials:
        node, edge = self.base.potentials()
        states = self._cut.all_states()[:, None]
        agrees = (states < 0) | (states == jnp.arange(self.num_states, dtype=jnp.int32)[None])
        return Potentials(jnp.where(agrees, node, -jnp.inf), edge)

    def _log_weight_of_states(self, states: jax.Array) -> jax.Array:
        agrees = jnp.all((states[self._cut.fixed] == self._cut.states) | (self._cut.states < 0))
        return jnp.where(agrees, self.base._log_weight_of_states(states), -jnp.inf)

    def check_possible(self) -> None:
        """Raises if readable evidence is impossible on its face, or by a chain of forced moves."""
        node, edge = (np.asarray(table) for table in self.base.potentials())
        states = np.asarray(self.fixed_states())
        a, b = states[np.asarray(self.graph.edges)].T
        alone = (states >= 0) & (node[np.arange(len(node)), states] == -np.inf)
        together = (a >= 0) & (b >= 0) & (edge[np.arange(len(edge)), a, b] == -np.inf)
        if alone.any():
            cause, nodes = "that value of node <node> has weight zero", [alone.argmax()]
        elif together.any():
            cause = "the neighbours <node> and <node> cannot have those values together"
            nodes = list(self.graph.edges[together.argmax()])
        elif (stuck := _stuck_node(self, edge > -np.inf)) is not None:
            cause, nodes = "it leaves node <node> no possible value", [stuck]
        else:
            return
        raise EntryError(_impossible(cause), *nodes)


class ConditionedFactors(Conditioned):
    """The same for a factor graph, whose `reduced` tables are slices of its own."""

    base: FactorGraph
    _cut: Any

    def __init__(self, base: FactorGraph, fixed: np.ndarray | None, states: Array) -> None:
        if fixed is None:
            self._set(base=base, _cut=Mask(Graph.from_edges([], base.size), states))
        else:
            self._set(base=base, _cut=FactorCut.of(base.scopes, fixed, states))

    @property
    def size(self) -> int:
        return self.base.size

    def state_counts(self) -> Any:
        return self.base.state_counts()

    def _nearest_states(self, x: jax.Array) -> jax.Array:
        return self.base._nearest_states(x)

    def embed(self, values: jax.Array) -> jax.Array:
        return super().embed(self.to_values(values))

    def embed_marginals(self, free: jax.Array) -> jax.Array:
        return super().embed_marginals(jnp.pad(free, ((0, 0), (0, self.num_states - free.shape[1]))))

    def log_offset(self) -> jax.Array:
        if isinstance(self._cut, FactorCut):
            return jnp.zeros(())
        # Under a mask a fixed variable stays, with all its states alike.
        counts = jnp.asarray(self.base.scopes.num_states).astype(jnp.result_type(float))
        return -jnp.where(self._cut.states < 0, 0, jnp.log(counts)).sum()

    def is_valid(self) -> jax.Array:
        scopes = self.base.scopes
        known = jnp.all(self.fixed_states() < scopes.num_states)
        if isinstance(self._cut, FactorCut):
            known &= jnp.stack([*map(jnp.array_equal, scopes._structure, self._cut.structure)]).all()
        return self.base.is_valid() & known & self.reduced().is_valid()

    def check_possible(self) -> None:
        states, counts = np.asarray(self.fixed_states()), self.base.state_counts()
        for v in np.flatnonzero(states >= counts).tolist():
            raise EntryError(f"node <node> cannot have the value {states[v]}; use 0 to {counts[v] - 1}", v)
        part: Any = jax.tree.map(np.asarray, self.reduced())
        scopes, zeros = part.scopes, part.log_tables == -np.inf
        for factor in np.flatnonzero(np.logical_and.reduceat(zeros, scopes.offsets[:-1])).tolist():
            raise InputError(_impossible(f"factor {factor} gives it weight zero"))
        possible = np.arange(scopes.max_states) < scopes.num_states[:, None]
        left = states_left(possible, Tables(scopes.variables, scopes.strides, scopes.offsets), zeros)
        for v in np.asarray(self._cut.free)[~left.any(axis=1)].tolist():
            raise EntryError(_impossible("it leaves node <node> no possible value"), v)


class _Whole(NamedTuple):
    """What stands in for `Conditioned` where no node is fixed."""

    base: Any

    def reduced(self) -> Any:
        return self.base

    def embed(self, values: jax.Array) -> jax.Array:
        return values

    def embed_marginals(self, free: jax.Array) -> jax.Array:
        return free

    def fixed_states(self) -> np.ndarray:
        return np.full(self.base.size, -1)

    def log_offset(self) -> jax.Array:
        return self.base.log_constant()


def unwrapped(model: Any) -> Conditioned | _Whole:
    """Any model, class of model or pytree as its `base`, and the `reduced` law that a method samples."""
    return model if isinstance(model, Conditioned) else _Whole(model)


def condition(
    model: Model, evidence: Mapping[Any, Any] | ArrayLike, *, where: ArrayLike | None = None
) -> NodeModel:
    """The law of `model` given the values of some nodes, again a model.

    Args:
        model: Any model with one value per node.
        evidence: `{node: value}`, with values as in the model's samples. The values may be traced. Keys that
            are all numbers are indices, and otherwise labels. A pandas Series goes by label, whatever its
            labels are, or by position if it has the default index. With `where`, an array `[n]`.
        where: `[n]` booleans, true at the nodes to fix. The rest of `evidence` is ignored, and may be NaN.
            Both may be traced, so one `vmap` serves rows that each fix other nodes.

    Returns:
        A model whose samples cover all the nodes, the fixed ones included.

    Raises:
        InputError: If the evidence contradicts itself, or by a chain of forced moves leaves some node no
            value. A deeper contradiction is found when sampling. Impossible evidence that is traced
            finishes no sample.

    Example:
        >>> gas = rrjax.HardCore(rrjax.graphs.path(3), fugacity=1.0)
        >>> given = rrjax.condition(gas, {0: 1})  # node 0 is occupied
        >>> print(given.log_weight([1, 0, 1]), given.log_weight([0, 0, 1]))
        0.0 -inf
    """
    if not isinstance(model, NodeModel):
        raise InputError(
            f"condition needs a model with one value per node, and {type(model).__name__} is not one"
        )
    earlier = model._cut if isinstance(model, Conditioned) else None
    fixed, states = _listed(model, evidence) if where is None else (None, _masked(model, evidence, where))
    if fixed is not None and len(fixed) == 0:
        return model
    if earlier is not None:
        fixed, states = _merged(model, earlier, fixed, states)
    base = unwrapped(model).base
    kind: Any = ConditionedFactors if isinstance(base, FactorGraph) else Conditioned
    conditioned = kind(base, fixed, states)
    if not is_traced(conditioned):
        with jax.ensure_compile_time_eval():
            conditioned.check_possible()
    return conditioned


def _listed(model: NodeModel, evidence: Any) -> tuple[np.ndarray, Array]:
    """The nodes that a mapping or a Series names, and their states."""
    if not (isinstance(evidence, Mapping) or (is_pandas(evidence) and evidence.ndim == 1)):
        raise InputError(
            f"evidence must be a dict {{node: value}} or a Series, got {type_name(evidence)}; with an array,"
            " give the nodes to fix as where="
        )
    fixed, given = np.array(_nodes(model, evidence), np.int32), [value for _, value in evidence.items()]
    if not all(map(_is_number, given)):
        raise InputError("each value in the evidence must be a single number")
    return fixed, _states(model, fixed, numbers_for(given).asarray(given) * 1)


def _masked(model: NodeModel, evidence: Any, where: Any) -> Array:
    """`[n]` states, with -1 where the mask is false."""

    def of_nodes(name: str, given: Any) -> Array:
        if np.ndim(given) < 2 if is_pandas(given) else isinstance(given, Mapping):
            given = per_node(name, given, model.graph)
        array = jnp.asarray(given) if is_traced(given) else np.asarray(given)
        if array.shape != (model.size,):
            raise InputError(
                f"{name} must have one entry per node (shape ({model.size},)), got shape {array.shape}"
                + "; for many rows use jax.vmap" * (array.shape[1:] == (model.size,))
            )
        return array

    values, mask = of_nodes("evidence", evidence), of_nodes("where", where)
    if mask.dtype != bool and mask.size:
        raise InputError(f"where must be booleans, got {mask.dtype}; pass where=mask != 0")
    if is_traced((values, mask)):
        states = _states(model, np.arange(model.size), jnp.asarray(as_real("the evidence", values)))
        return jnp.where(mask, states, -1)
    states, fixed = np.full(model.size, -1, np.int32), np.flatnonzero(mask)
    states[fixed] = _listed(model, dict(zip(fixed.tolist(), values[fixed].tolist(), strict=True)))[1]
    return states


def _nodes(model: NodeModel, evidence: Any) -> list[int]:
    keys = list(evidence.keys())
    all_numbers = all(isinstance(v, numbers.Number) for v in keys)
    if is_default(evidence.index) if is_pandas(evidence) else all_numbers:
        return [whole_number("a node in the evidence", v, high=model.size - 1) for v in keys]
    return nodes_named("the evidence", keys, model.graph)


def _is_number(value: Any) -> bool:
    if hasattr(value, "dtype"):
        return value.ndim == 0 and value.dtype.kind in "biuf"
    return isinstance(value, int | float)


def _states(model: NodeModel, nodes: np.ndarray, values: Array) -> Array:
    """The state of each value. For one that no node can take it raises, or if traced gives `num_states`."""
    xp: Any = np if isinstance(values, np.ndarray) else jnp
    values = values if xp is np else values.astype(jnp.result_type(float))
    guess = xp.clip(xp.nan_to_num(model.to_states(values)), 0, model.num_states - 1).astype(np.int32)
    known = model.to_values(guess).astype(np.int32 if xp is np else values.dtype) == values
    if xp is np and not known.all():
        *rest, last = model.site_values().tolist()
        is_run = len(rest) > 1 and rest == list(range(rest[0], last))
        choices = f"{rest[0]} to {last}" if is_run else " or ".join(map(str, [*rest, last]))
        i = known.argmin()
        raise EntryError(f"node <node> cannot have the value {values[i]}; use {choices}", nodes[i])
    return xp.where(known, guess, model.num_states)


def _merged(
    model: NodeModel, earlier: Cut | Mask, fixed: np.ndarray | None, states: Array
) -> tuple[np.ndarray | None, Array]:
    """The earlier evidence and the new. It is a mask if either is, or if the earlier nodes are traced."""
    with contextlib.nullcontext() if is_traced((earlier, states)) else jax.ensure_compile_time_eval():
        old = earlier.all_states()
        new = jnp.full_like(old, -1).at[... if fixed is None else fixed].set(states)
        clash = (old >= 0) & (new >= 0) & (old != new)
        both = jnp.where(clash, model.num_states, jnp.maximum(old, new))
    if not is_traced(clash):
        for v in np.flatnonzero(clash).tolist():
            raise EntryError("the evidence is impossible: node <node> is already fixed to another value", v)
    if fixed is None or isinstance(earlier, Mask) or is_traced(earlier.fixed):
        return None, both
    nodes = np.array(list(dict.fromkeys([*np.asarray(earlier.fixed).tolist(), *fixed.tolist()])), np.int32)
    return nodes, (both if is_traced(both) else np.asarray(both))[nodes]


def _stuck_node(model: Conditioned, fits: np.ndarray) -> int | None:
    """Follows the evidence outwards, striking each value that fits none left to a neighbour.

    `fits` is `[m or 1, k, k]`. The result is a node that loses all its values, if one does.
    """
    if fits.all():
        return None
    graph, left = jax.tree.map(np.asarray, model.graph), np.asarray(model.potentials().node) > -np.inf
    is_fixed = np.asarray(model.fixed_states()) >= 0
    changed = np.flatnonzero(is_fixed)
    for _ in range(_MOST_WAVES):
        owner, rank = runs(graph.offsets[changed + 1] - graph.offsets[changed])
        slots = graph.offsets[changed[owner]] + rank
        free = ~is_fixed[graph.neighbors[slots]]
        source, target, e = changed[owner[free]], graph.neighbors[slots[free]], graph.incident[slots[free]]
        tables, values = fits[e] if len(fits) > 1 else fits, left[source][:, None]
        forward, backward = (values @ tables)[:, 0], (values @ tables.swapaxes(1, 2))[:, 0]
        backed = np.where((graph.edges[e, 0] == source)[:, None], forward, backward)
        slot, struck = np.nonzero(left[target] & ~backed)
        left[target[slot], struck] = False
        changed = np.unique(target[slot])
        emptied = changed[~left[changed].any(axis=1)]
        if len(emptied) or not len(changed):
            return int(emptied[0]) if len(emptied) else None
    return None


def _impossible(cause: str) -> str:
    return f"the evidence is impossible: {cause}; change or drop part of it"
