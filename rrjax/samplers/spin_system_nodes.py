"""The general recycler of section 3, for any pairwise model.

Known: which nodes are inside, and the colour at which each outside node was frozen. Hidden: the
inside colours, with the model's law given those frozen neighbours. A frozen node is blank (the paper's
third colour: it has no effect) towards every neighbour that came inside after it was frozen.

1. Take a node v from outside.
2. Propose a colour. Let ρ be the new weight over the old one and over the chance of the proposal.
3. v joins with probability ρ / M, where M bounds ρ by the known part alone.
4. Otherwise freeze v's inside neighbours: the rejection says something about them, and about no others.
5. Freeze in turn every hidden node to which a frozen colour forbids something, because no later acceptance
   could give that back.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from rrjax._util import bits
from rrjax.cells import Cells, at, loop, when
from rrjax.engine.protocol import Forecast, Guarantee
from rrjax.engine.randomness import Randomness
from rrjax.engine.recycler import Recycler
from rrjax.models import NodeModel
from rrjax.samplers import loads, pairs, precision, proposals
from rrjax.samplers.guarantees import from_drift, too_high
from rrjax.samplers.worklists import Queue, each_edge, each_neighbor, endpoints, one_if, slots

_PLAIN_SUMS = 128  # up to this degree, what rounding takes from a sum over the neighbours is not kept


class Tables(NamedTuple):
    model: NodeModel
    node: jax.Array  # [n, k] log weights that sum to 1
    edge: jax.Array  # [m, k, k] or [1, k, k] log weights, at most 0


class State(NamedTuple):
    color: Cells  # [n]
    inside: Cells  # [n]
    since: Cells  # [n] the iteration in which each node last joined or was frozen
    outside: Queue


@dataclasses.dataclass(frozen=True)
class HeatBath(Recycler):
    """The heat-bath recycler for `Ising`, `Potts` and `SpinSystem`, or the same with other proposals.

    It reaches couplings of order 1/Δ² by proof and somewhat more in practice. With zeros among the edge
    weights it stays exact, but may be fast only on small graphs.

    Args:
        proposal: None for heat bath. Or the probabilities with which a colour is proposed: an array
            `[k]` or `[n, k]`, or a JAX function `(node, neighbors) -> [k]`, where `neighbors` is
            `[max_degree]` states in ascending order of node, -1 for none. For a function, M is found
            by trying all k^max_degree neighbourhoods, which must be at most 4,096.

    Example:
        Spins -1 and +1 are proposed equally often. That changes the running time, and never the law.

        >>> magnet = rrjax.Ising(rrjax.graphs.path(3), beta=0.2)
        >>> method = rrjax.HeatBath(proposal=[0.5, 0.5])
        >>> spins = np.asarray(rrjax.sample(jax.random.key(0), magnet, 10_000, method=method).values)
        >>> print(f"{np.mean(spins[:, 0] * spins[:, 1]):.1f}")  # exactly, it is tanh β
        0.2
    """

    name = "heat_bath"
    proposal: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "proposal", proposals.hashable(self.proposal))

    def check(self, model: NodeModel) -> None:
        proposals.check(self.proposal, model)

    def prepare(self, model: NodeModel) -> Tables:
        node, edge = model.potentials()
        return Tables(model, jax.nn.log_softmax(node), edge - edge.max(axis=(1, 2), keepdims=True))

    def init(self, tables: Tables, random: Randomness) -> State:
        n = tables.model.size
        return State(
            Cells.full(n, 0, jnp.int32),
            Cells.full(n, False, bool),
            Cells.full(n, 0, jnp.uint32),
            Queue.of_all(n),
        )

    def step(self, tables: Tables, state: State, random: Randomness) -> State:
        v, outside = state.outside.take()  # 1
        state = state._replace(outside=outside)
        if callable(self.proposal):  # 2
            color, log_accept = _from_function(self.proposal, tables, state, v, random)
        else:
            sums = _sum_gains(tables, state, v)
            state = sums.state
            color, log_accept = (
                _heat_bath(sums, random)
                if self.proposal is None
                else _from_table(self.proposal, sums, v, random)
            )
        log_accept = jnp.where(jnp.isnan(log_accept), -jnp.inf, jnp.minimum(log_accept, 0))
        accepts = bits.passes(random.word(1), bits.threshold(jnp.exp(log_accept), -jnp.expm1(log_accept)))
        state = state._replace(  # 3
            color=state.color.set(v, color),
            inside=state.inside.set(v, accepts),
            since=state.since.set(v, random.step),
        )
        return when(~accepts, lambda s: _reject(tables, s, v, random.step), state)  # 4 and 5

    def done(self, tables: Tables, state: State) -> jax.Array:
        return state.outside.is_empty()

    def values(self, tables: Tables, state: State) -> jax.Array:
        return tables.model.to_values(state.color.array)

    def guarantee(self, model: NodeModel) -> Guarantee:
        if self.proposal is not None:
            return super().guarantee(model)
        # Theorem 3 of the paper: a node is accepted with probability at least exp(-Δ rate value).
        parameter, value, rate = loads.strongest(model)
        as_in_paper = isinstance(model, pairs.Magnet) and (
            not pairs.has_field(model) and (model.num_states == 2 or np.all(pairs.strengths(model) >= 0))
        )
        rate *= 1 if as_in_paper else 2
        degree = model.graph.max_degree
        if degree == 0:
            return from_drift(self.name, model.graph, (parameter, 0, math.inf), model.size, 1)
        drift = (degree + 1) * math.exp(-degree * rate * value) - degree
        limit = (parameter, value, math.log1p(1 / degree) / (degree * rate))
        return from_drift(self.name, model.graph, limit, model.size, drift)

    def forecast(self, model: NodeModel) -> Forecast | None:
        if isinstance(model, pairs.Magnet):
            return None  # their own recyclers are faster
        # The chance that a node is accepted is at least the first of these, and must be over the second.
        degree = max(model.graph.max_degree, 1)
        sure = (1 - loads.ties(model).max(initial=0)) ** (2 * degree) > degree / (degree + 1.001)
        load = loads.largest(model.graph, loads.ties(model))
        cost = loads.curve(load, {0.1: 150, 0.56: 230, 1.1: 600, 1.4: 5e3, 2.4: 1e7})
        return Forecast(cost * loads.density(model.graph) * model.num_states / 3, sure)

    def takes_padding(self) -> bool:
        return True

    def reach(self, model: NodeModel) -> str:
        if self.proposal is not None:
            return "the proposal is rejected too often; it must give every possible colour a fair chance"
        return too_high(self.guarantee(model), model.graph, "0.16 for Ising and 0.4 for Potts")


def _weights_from(tables: Tables, e: jax.Array, v: jax.Array) -> jax.Array:
    """`[k, k]` the log weights of edge e, with v's colour as the row."""
    table = at(tables.edge, e)
    return jnp.where(endpoints(tables.model.graph, e)[0] == v, table, table.T)


def _gain(tables: Tables, state: State, v: jax.Array, e: jax.Array, u: jax.Array) -> jax.Array:
    """`[k, k]` the log of the factor that edge e puts into ρ, by v's new colour and u's colour."""
    weights = _weights_from(tables, e, v)
    felt = state.since[u] < state.since[v]  # u was inside when v was frozen, so v is not blank to it
    return jnp.where(state.inside[u], weights - jnp.where(felt, at(weights, state.color[v]), 0)[None], 0)


_Three = tuple[jax.Array, jax.Array, jax.Array]  # something for each of the three sums


class _Sums(NamedTuple):
    actual: jax.Array  # [k] the log weight that each colour of v would add
    largest: jax.Array  # [k] the most that it could be
    holder: jax.Array  # another bound on the log of the total of `actual`
    state: State


def _sum_gains(tables: Tables, state: State, v: jax.Array) -> _Sums:
    """Both bounds use the known part alone.

    Hölder's inequality with d equal exponents, one for each inside neighbour, is tight for a ferromagnet,
    and makes the rejection of a blank node second order in the coupling.
    """
    graph, own = tables.model.graph, at(tables.node, v)
    count, state = each_neighbor(
        graph, v, lambda u, t: (t[0] + one_if(t[1].inside[u]), t[1]), (jnp.int32(0), state)
    )
    d = count.astype(own.dtype)

    def terms(e: jax.Array, u: jax.Array, state: State) -> _Three:
        gain = _gain(tables, state, v, e, u)
        norm = logsumexp(own[:, None] + d * gain, axis=0).max() / d
        return at(gain.T, state.color[u]), gain.max(axis=1), norm

    def add(e: jax.Array, u: jax.Array, sums: _Sums) -> _Sums:
        actual, largest, holder = map(jnp.add, sums[:3], terms(e, u, sums.state))
        return _Sums(actual, largest, holder, sums.state)

    def add_with_care(e: jax.Array, u: jax.Array, carry: tuple[_Sums, _Three]) -> tuple[_Sums, _Three]:
        sums, lost = carry
        new = terms(e, u, sums.state)
        # Each norm is itself rounded, and Hölder's bound must stay a bound.
        lost = (*lost[:2], lost[2] + 4 * jnp.finfo(own.dtype).eps * jnp.abs(precision.finite(new[2])))
        (actual, a), (largest, b), (holder, c) = (
            precision.add(*parts, most_terms=graph.max_degree)
            for parts in zip(sums[:3], lost, new, strict=True)
        )
        return _Sums(actual, largest, holder, sums.state), (a, b, c)

    start = _Sums(own, own, jnp.zeros_like(d), state)
    if graph.max_degree <= _PLAIN_SUMS:
        return each_edge(graph, v, lambda e, u, s: when(s.state.inside[u], lambda s: add(e, u, s), s), start)
    sums, lost = each_edge(
        graph,
        v,
        lambda e, u, c: when(c[0].state.inside[u], lambda c: add_with_care(e, u, c), c),
        (start, jax.tree.map(jnp.zeros_like, start[:3])),
    )
    # The sums get back what they lost, less a common part that would leave no room for it.
    common = precision.finite(jnp.minimum(sums.largest.max(), sums.holder))
    matters = (jnp.abs(common) > 2**7) | (jnp.abs(jnp.hstack(lost)).max() > 2**-14)
    actual, largest, holder = (
        jnp.where(matters, (total - common) + rest, total) for total, rest in zip(sums[:3], lost, strict=True)
    )
    return _Sums(actual, largest, holder, sums.state)


def _heat_bath(sums: _Sums, random: Randomness) -> tuple[jax.Array, jax.Array]:
    """A colour, and log(ρ / M). Under heat bath ρ is the total weight of v's colours, whichever is drawn."""
    actual, largest, holder, _ = sums
    total = logsumexp(actual)
    return random.choice(jnp.exp(actual - total)), total - jnp.minimum(logsumexp(largest), holder)


def _from_table(proposal: Any, sums: _Sums, v: jax.Array, random: Randomness) -> tuple[jax.Array, jax.Array]:
    actual, largest, _, _ = sums
    chances = at(jnp.atleast_2d(jnp.asarray(proposal, actual.dtype)), v)
    color = random.choice(chances)
    bound = proposals.log_ratios(largest, chances).max()
    return color, at(proposals.log_ratios(actual, chances), color) - bound


def _from_function(
    proposal: Any, tables: Tables, state: State, v: jax.Array, random: Randomness
) -> tuple[jax.Array, jax.Array]:
    graph, k = tables.model.graph, tables.model.num_states
    start, stop = slots(graph, v)
    present, colors, gains = [], [], []
    for i in range(max(graph.max_degree, 1)):
        e, u = at(graph.incident, start + i), at(graph.neighbors, start + i)
        present.append((start + i < stop) & state.inside[u])
        colors.append(state.color[u])
        gains.append(jnp.where(present[-1], _gain(tables, state, v, e, u), 0))

    def ratios(around: jax.Array) -> tuple[jax.Array, jax.Array]:
        weights = at(tables.node, v) + sum(gain[:, around[i]] for i, gain in enumerate(gains))
        chances = jnp.asarray(proposal(v, jnp.where(jnp.stack(present), around, -1)), weights.dtype)
        return chances, proposals.log_ratios(weights, chances)

    chances, actual = ratios(jnp.stack(colors))
    color = random.choice(chances)
    return color, at(actual, color) - jax.vmap(ratios)(proposals.neighborhoods(k, len(gains)))[1].max()


def _reject(tables: Tables, state: State, v: jax.Array, now: jax.Array) -> State:
    def freeze(u: jax.Array, state: State, where: jax.Array | bool = True) -> State:
        where = state.inside[u] & where
        return state._replace(
            inside=state.inside.set(u, False, where),
            since=state.since.set(u, now, where),
            outside=state.outside.give(u, where),
        )

    def freeze_constrained(walk: tuple[jax.Array, State]) -> tuple[jax.Array, State]:
        position, state = walk
        u = state.outside.peek(position)
        color = state.color[u]

        def visit(e: jax.Array, w: jax.Array, state: State) -> State:
            return freeze(w, state, jnp.any(at(_weights_from(tables, e, u), color) == -jnp.inf))

        return position + 1, each_edge(tables.model.graph, u, visit, state)

    first = state.outside.tail
    state = each_neighbor(tables.model.graph, v, freeze, state)
    if not isinstance(tables.model, pairs.Magnet):
        _, state = loop(lambda walk: walk[0] != walk[1].outside.tail, freeze_constrained, (first, state))
    return state._replace(outside=state.outside.give(v))
