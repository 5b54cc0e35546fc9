"""The board for a large lattice on a CPU. It gives the same samples as `Lookups`, one word at a time.

Sites are stored line by line, with a line of edges for each line of nodes and each step. What lies around a
line is a few other lines, shifted, so the work is vectorised along it and stays in the fastest cache. A line
far from all that is missing is skipped, and its coins are tossed only when it is first visited in an epoch.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rrjax._util import bits, xla
from rrjax.cells import at, each, when
from rrjax.graphs import Graph
from rrjax.graphs.layout import Lattice
from rrjax.samplers import words
from rrjax.samplers.sweeps.board import EDGES, NODES, Field, Here, Rules, State, Turn, pool, set_below, unused

_STALE = Field(NODES, "stale")  # [height], the lines whose coins are of an earlier epoch


def _busy(kind: int) -> Field:
    """`[lines]`, the lanes in which a line has something missing."""
    return Field(kind, "busy")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lines:
    """Arrays are `[(lines + 2) * width, 1]`. A spare line at each end keeps shifted reads inside them."""

    edge_at: jax.Array | None  # the edge in each place, or `num_edges`; None if no rule needs it
    halves: jax.Array  # [2 width, 1], all bits set in the first half; XLA compares indices slowly
    lattice: Lattice = dataclasses.field(metadata={"static": True})
    num_edges: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, graph: Graph, lattice: Lattice, with_edges: bool) -> Self:
        halves, m = set_below(lattice.width, 2 * lattice.width, 1), graph.num_edges
        board = cls(None, halves, lattice, m)
        if lattice.is_full and not with_edges:
            return board
        edge = jnp.arange(m, dtype=jnp.int32)
        edge = jnp.where(edge < graph._edges_in_use, edge, m)
        edge_at = jnp.full(board._size(EDGES), m, jnp.int32).at[board._places(graph)].set(edge)
        return cls(edge_at[:, None], halves, lattice, m)

    def start(self, rules: Rules, num_words: int) -> State:
        assert num_words == 1
        blank, state = [*rules.hidden, *rules.signals], {_STALE: jnp.ones(self.lattice.height, bool)}
        for field in rules.missing:
            blank += [unused(field.kind), *pool(field.kind, rules.sources[field.kind])]
            state[_busy(field.kind)] = jnp.full(self._lines(field.kind), bits.ALL)
            if field.kind == EDGES:
                assert self.edge_at is not None
                state[field] = self._is_real(self.edge_at)
            else:
                state[field] = jnp.full((self._size(NODES), 1), bits.ALL)
        return state | {field: jnp.zeros((self._size(field.kind), 1), jnp.uint32) for field in blank}

    def refill(self, rules: Rules, state: State, turn: Turn) -> State:
        return state | {_STALE: jnp.ones_like(state[_STALE])}

    def round(self, rules: Rules, state: State, turn: Turn) -> State:
        height, steps = self.lattice.height, self.lattice.steps
        busy = [state[_busy(kind)].reshape(height, -1) != 0 for kind in rules.sources]
        live = jnp.concatenate(busy, axis=1).any(axis=1)
        for _ in range(rules.reach):
            near = [jnp.roll(live, sign * down) for down in {step[0] for step in steps} for sign in (1, -1)]
            live = xla.fence(functools.reduce(jnp.logical_or, near, live))

        def toss(kind: int, line: jax.Array, state: State) -> State:
            planes = rules.sources[kind].planes(turn.seeds[kind], self._sites(kind, line))
            fresh = dict(zip(pool(kind, rules.sources[kind]), planes, strict=True))
            return fresh | {unused(kind): jnp.broadcast_to(turn.going, planes[0].shape)}

        def run(kind: int, phase: Callable[[Here], State], line: jax.Array, state: State) -> State:
            around = functools.partial((self._at_node, self._at_edge)[kind], state, line)
            return phase(
                Here(kind, self._sites(kind, line), lambda f: self._line(state[f], line), around, turn)
            )

        wants_coins, stale = xla.fence((live & state[_STALE], ~live & state[_STALE]))
        lag = max(min(down, height - down) for down, _ in steps)

        def advance(time: jax.Array, state: State) -> State:
            # Each phase follows `lag` lines behind the one before, while their words are still in the cache.
            # It starts `lag` lines further on, and comes round to the first lines at the end.
            stages = [(0, kind, wants_coins, functools.partial(toss, kind)) for kind in rules.sources]
            for order, (kind, phase) in enumerate(rules.phases):
                stages.append((order * lag, kind, live, functools.partial(run, kind, phase)))
            for behind, kind, wanted, rule in stages:
                row = (time - behind) % height
                acts = (time >= 2 * behind) & (time < 2 * behind + height) & at(wanted, row)
                first, count = row * (self._lines(kind) // height), self._lines(kind) // height
                write = functools.partial(self._write, rules, rule)
                state = each(first, first + jnp.where(acts, count, 0), write, state)
            return state

        state = each(0, height + 2 * lag * (len(rules.phases) - 1), advance, state)
        return state | {_STALE: stale}

    def unfinished(self, state: State, field: Field) -> jax.Array:
        return words.union(state[_busy(field.kind)][:, None])

    def count(self, state: State, field: Field) -> jax.Array:
        def add(line: jax.Array, total: jax.Array) -> jax.Array:
            busy = at(state[_busy(field.kind)], line) != 0
            return when(busy, lambda total: total + words.count(self._line(state[field], line)), total)

        return each(0, self._lines(field.kind), add, jnp.zeros(1, jnp.uint32))

    def in_order(self, state: State, field: Field, graph: Graph) -> jax.Array:
        if field.kind == NODES:
            return state[field][self.lattice.width : -self.lattice.width]
        return words.rows(state[field], self._places(graph))

    def _write(self, rules: Rules, rule: Callable[..., State], line: jax.Array, state: State) -> State:
        """`state`, with `rule(line, state)` in that line."""
        new = {field: part.reshape(-1, 1) for field, part in rule(line, state).items()}
        old, new = xla.fence(({field: state[field] for field in new}, new))
        state, corner = dict(state), (line + 1) * self.lattice.width
        put = functools.partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)
        for field, part in new.items():
            state[field] = put(old[field], part, corner)
            if field in rules.missing:
                state[_busy(field.kind)] = put(state[_busy(field.kind)], words.union(part), line)
        return state

    def _lines(self, kind: int) -> int:
        return self.lattice.height * (len(self.lattice.steps) if kind == EDGES else 1)

    def _size(self, kind: int) -> int:
        return (self._lines(kind) + 2) * self.lattice.width

    def _places(self, graph: Graph) -> jax.Array:
        """`[m]` where each edge lies. Padding, which takes no step, lies in the first spare line."""
        width, steps = self.lattice.width, self.lattice.steps
        a, b = graph.edges[:, 0], graph.edges[:, 1]
        place = jnp.zeros(graph.num_edges, jnp.int32)
        for source, target in ((a, b), (b, a)):
            taken = self.lattice.step_between(source, target)
            for index, (down, along) in enumerate(steps):
                line = source // width * len(steps) + index
                place = jnp.where(taken == down * width + along, (line + 1) * width + source % width, place)
        return place

    def _line(self, array: jax.Array, line: jax.Array, shift: Any = None) -> jax.Array:
        """One line, read from `shift` places along it and on around its end."""
        width = self.lattice.width

        def read(offset: Any) -> jax.Array:
            corner = (line + 1) * width + offset
            return lax.dynamic_slice_in_dim(array, corner, width, allow_negative_indices=False)

        if shift is None or (isinstance(shift, int) and shift == 0):
            return read(0)
        before_end = lax.dynamic_slice_in_dim(self.halves, shift, width, allow_negative_indices=False)
        before_end = before_end.astype(array.dtype)
        return (read(shift) & before_end) | (read(shift - width) & ~before_end)

    def _sites(self, kind: int, line: jax.Array) -> jax.Array:
        if kind == NODES:
            return line * self.lattice.width + jnp.arange(self.lattice.width, dtype=jnp.int32)
        assert self.edge_at is not None
        return self._line(self.edge_at, line)[:, 0]

    def _is_real(self, edges: jax.Array) -> jax.Array:
        return jnp.where(edges < self.num_edges, bits.ALL, np.uint32(0))

    def _if_real(self, found: jax.Array, line: jax.Array, shift: Any = None) -> jax.Array:
        """`found`, or zero where this line of edges has none."""
        if self.lattice.is_full or self.edge_at is None:
            return found
        return found & self._is_real(self._line(self.edge_at, line, shift))

    def _at_edge(
        self, state: State, line: jax.Array, field: Field, combine: Any = lax.bitwise_or
    ) -> jax.Array:
        steps = np.array(self.lattice.steps, np.int32)
        source, index = line // len(steps), line % len(steps)
        target, along = xla.fence(
            ((source + at(steps[:, 0], index)) % self.lattice.height, at(steps[:, 1], index))
        )
        ends = self._line(state[field], source), self._line(state[field], target, along)
        return self._if_real(combine(*ends), line)

    def _at_node(self, state: State, line: jax.Array, field: Field, inverted: bool = False) -> jax.Array:
        height, width, steps, _ = self.lattice
        array, found = state[field], []
        for index, (down, along) in enumerate(steps):
            ahead, behind, back = (line + down) % height, (line + height - down) % height, -along % width
            leaving, arriving = line * len(steps) + index, behind * len(steps) + index
            if field.kind == EDGES:
                for place in ((leaving, 0), (arriving, back)):
                    edges = self._line(array, *place)
                    found.append(self._if_real(~edges, *place) if inverted else edges)
            else:
                found.append(self._if_real(self._line(array, ahead, along), leaving))
                found.append(self._if_real(self._line(array, behind, back), arriving, back))
        return functools.reduce(jnp.bitwise_or, found)
