"""What the rules of a sweep see, and the board that runs them on any graph by looking up neighbours.

A round is a few phases. In a phase, every site of one kind works out its own new words from its own and
those around it. A phase never reads a field around it that it also writes, so its sites can go in any order.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rrjax._util import bits, xla
from rrjax.graphs import Graph
from rrjax.samplers import words
from rrjax.samplers.sweeps.coins import Source, pick

NODES, EDGES = range(2)  # the kinds of site


class Field(NamedTuple):
    """The name of an array with a word for each site of one kind."""

    kind: int
    name: str
    plane: int = 0


State = dict[Field, jax.Array]


def unused(kind: int) -> Field:
    """The coins that are still in the pool."""
    return Field(kind, "unused")


def pool(kind: int, source: Source) -> list[Field]:
    return [Field(kind, "pool", plane) for plane in range(source.num_planes)]


class Turn(NamedTuple):
    """A round's place in its epoch."""

    number: jax.Array  # uint32: by how many lanes the pool has turned
    going: jax.Array  # [words], all bits set in the words that may use coins
    seeds: dict[int, jax.Array]  # [words, 2] for each kind of site


class Here(NamedTuple):
    """The sites that a phase is working on."""

    kind: int
    sites: int | jax.Array  # their indices, or how many there are if they are all
    own: Callable[[Field], jax.Array]
    around: Callable[..., jax.Array]  # the union over an edge's ends, or a node's edges or neighbours
    turn: Turn

    def differ(self, field: Field) -> jax.Array:
        """Where the two ends of an edge do."""
        return self.around(field, lax.bitwise_xor)

    def any_lacks(self, field: Field) -> jax.Array:
        """Where one of a node's edges does."""
        return self.around(field, inverted=True)

    def having_seen(self, *seen: jax.Array) -> tuple[Any, ...]:
        """These sites, done with looking around, and what they have `seen`. All their arrays are now flat.

        XLA:CPU vectorises a look-up only along a site's words, and other work only along a flat array.
        """
        alone = self._replace(own=lambda field: self.own(field).ravel())
        return alone, *(xla.fence(xla.fence(found).ravel()) for found in seen)

    def constant(self, table: jax.Array) -> jax.Array:
        return pick(table, self.sites)

    def coin(self, plane: int = 0) -> jax.Array:
        """The coin on offer to each lane. It may be used only where `ready`."""
        return self._turned(Field(self.kind, "pool", plane))

    def ready(self) -> jax.Array:
        return self._turned(unused(self.kind))

    def spend(self, lanes: jax.Array) -> State:
        """The change that takes the coins of these lanes out of the pool."""
        return {unused(self.kind): self.own(unused(self.kind)) & ~_rotated(lanes, -self.turn.number)}

    def _turned(self, field: Field) -> jax.Array:
        return _rotated(self.own(field), self.turn.number)


def _rotated(lanes: jax.Array, by: jax.Array) -> jax.Array:
    """Without the masks, XLA:CPU would branch inside its loop on whether each shift is under 32."""
    return (lanes << (by & 31)) | (lanes >> (-by & 31))


class Rules(NamedTuple):
    """A sweep, for one model."""

    phases: tuple[tuple[int, Callable[[Here], State]], ...]  # each with its kind of site
    sources: dict[int, Source]  # the coins of each kind of site, in the order of their random streams
    missing: tuple[Field, ...]  # what is left to do, which at first is everything
    hidden: tuple[Field, ...]  # the sample, at first all zero
    signals: tuple[Field, ...]  # what a phase tells a later one; set only where something stays missing
    reach: int  # a round changes no site that is more edges than this from what is missing


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lookups:
    """Arrays are `[sites + 1, words]`, stored flat.

    The last row and the padded edges get no coins, so they never change or signal. The last row stands in
    for a neighbour or an edge that a node lacks, so it is always missing, and is not counted.
    """

    spread: words.Spread  # over a node's edges if there are `ends`, and else over its neighbours
    ends: jax.Array | None  # [m + 1, 2]; edge m, like all padding, is a loop at node n
    edges_in_use: jax.Array
    max_degree: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, graph: Graph, with_edges: bool) -> Self:
        n, m, in_use = graph.num_nodes, graph.num_edges, jnp.asarray(graph._edges_in_use)
        if not with_edges:
            return cls(words.Spread.of(graph, graph.neighbors, n), None, in_use, graph.max_degree)
        ends = jnp.where(set_below(in_use, m + 1, 1) != 0, jnp.pad(graph.edges, ((0, 1), (0, 0))), n)
        return cls(words.Spread.of(graph, graph.incident, m), ends, in_use, graph.max_degree)

    def _rows(self, kind: int) -> int:
        return len(self.spread.first if kind == NODES or self.ends is None else self.ends)

    def _real(self, kind: int, num_words: int) -> jax.Array:
        real = self._rows(NODES) - 1 if kind == NODES else self.edges_in_use
        return set_below(real, self._rows(kind), num_words)

    def _by_site(self, state: State, field: Field) -> jax.Array:
        return state[field].reshape(self._rows(field.kind), -1)

    def start(self, rules: Rules, num_words: int) -> State:
        state = {f: self._real(f.kind, num_words)[:-1].ravel() for f in rules.missing}
        state = {f: jnp.pad(real, (0, num_words), constant_values=bits.ALL) for f, real in state.items()}
        return state | {f: jnp.zeros(self._rows(f.kind) * num_words, jnp.uint32) for f in rules.hidden}

    def refill(self, rules: Rules, state: State, turn: Turn) -> State:
        """The state at the start of an epoch."""
        for kind, source in rules.sources.items():
            planes = source.planes(turn.seeds[kind], self._rows(kind))
            state = state | dict(zip(pool(kind, source), map(jnp.ravel, planes), strict=True))
            state[unused(kind)] = (self._real(kind, len(turn.going)) & turn.going[None]).ravel()
        return state

    def round(self, rules: Rules, state: State, turn: Turn) -> State:
        now = dict(state)
        own = functools.partial(self._by_site, now)

        def at_node(field: Field, inverted: bool = False) -> jax.Array:
            return self.spread.union(~own(field) if inverted else own(field), self.max_degree)

        def at_edge(field: Field, combine: Any = lax.bitwise_or) -> jax.Array:
            assert self.ends is not None
            return words.gathered(own(field), self.ends, combine)

        for kind, phase in rules.phases:
            now.update(phase(Here(kind, self._rows(kind), own, (at_node, at_edge)[kind], turn)))
        return {field: now[field] for field in state} | xla.fence(
            {field: now[field] for field in rules.missing + rules.hidden}
        )

    def unfinished(self, state: State, field: Field) -> jax.Array:
        """`[words]`, the lanes in which `field`, one of those that are missing, is set anywhere."""
        return words.union(self._by_site(state, field)[:-1])

    def count(self, state: State, field: Field) -> jax.Array:
        """`[words]`, how many bits it has set."""
        return words.count(self._by_site(state, field)[:-1])

    def in_order(self, state: State, field: Field, graph: Graph) -> jax.Array:
        """`[sites, words]`, in the order of the graph."""
        return self._by_site(state, field)[:-1]


def set_below(limit: jax.Array | int, rows: int, num_words: int) -> jax.Array:
    """`[rows, words]`, with every bit set in the rows before `limit`."""
    return jnp.where(lax.broadcasted_iota(jnp.int32, (rows, num_words), 0) < limit, bits.ALL, np.uint32(0))
