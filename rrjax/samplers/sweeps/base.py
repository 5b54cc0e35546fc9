"""What all sweeps share: rounds on packed words, a pool of coins, and the handover to one-site steps.

Coins are most of the cost, and late rounds need few. So the 32 samples of a word share a pool of 32
coins for each site, refilled once an epoch. The pool turns by one lane each round, and a site whose lane
finds no unused coin sits that round out. Who waits depends on the known parts alone, and no coin is
used twice, so each sample is exact and the 32 are independent. Every rule applies to one word, never to
a chunk, so a row does not depend on its batch.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rrjax._util import bits, xla
from rrjax.cells import any_lane, at
from rrjax.engine import drivers
from rrjax.engine.protocol import Rows, Sampler, Samples
from rrjax.engine.recycler import Recycler
from rrjax.graphs import Graph
from rrjax.samplers import loads, words
from rrjax.samplers.sweeps.board import Field, Lookups, Rules, State, Turn
from rrjax.samplers.sweeps.lines import Lines
from rrjax.samplers.words import LANES

Board = Lookups | Lines
Read = Callable[[Field], jax.Array]

_COIN_STREAM = 1  # and up; stream 0 holds the seeds of the rows
_IN_LINES: dict[float, float] = {16: 1, 20: 1.3}  # the cost of a node of a large lattice, by log2 of its size
_FREE_EPOCHS = 4  # early epochs are short, and need not gain


class _Round(NamedTuple):
    number: jax.Array
    state: State
    going: jax.Array  # [words], the lanes that are unfinished, in the words that still sweep
    steps: jax.Array  # [words, 32]


class _Epoch(NamedTuple):
    number: jax.Array
    state: State
    missing: jax.Array  # [words], how much was left to do after the last epoch
    going: jax.Array
    stopped: jax.Array  # [words], the lanes that are unfinished, in the words that no longer sweep
    steps: jax.Array


@dataclasses.dataclass(frozen=True)
class Sweep(Sampler):
    """A round is one iteration. A word whose rounds stop gaining hands its samples to `finisher`."""

    hands_over: bool = True  # if not, such samples are left unfinished

    name = "sweep"
    granule = LANES
    vector_rows = 16 * LANES  # with 8, XLA:CPU writes a look-up out word by word
    finisher: ClassVar[Recycler]  # a one-site recycler with the same invariant
    schedule: ClassVar[tuple[int, ...]]  # the rounds in each epoch
    with_edges: ClassVar[bool]  # whether edges are sites too

    @abc.abstractmethod
    def graph(self, tables: Any) -> Graph:
        """The model's graph. `tables` also have a `board`, and the finisher's tables as `single`."""

    @abc.abstractmethod
    def rules(self, tables: Any) -> Rules:
        """What a round does."""

    @abc.abstractmethod
    def values(self, tables: Any, read: Read) -> jax.Array:
        """`[rows, size]`, from fields that are read as `[sites, words]`."""

    @abc.abstractmethod
    def hand_over(self, tables: Any, read: Read) -> Any:
        """The state of `finisher` for one sample, whose fields are read as `[sites]` booleans."""

    @abc.abstractmethod
    def hands_over_often(self, model: Any) -> Any:
        """Whether more than about one word in a hundred needs `finisher`. Traced if the parameters are."""

    def board(self, graph: Graph) -> Board:
        lattice = graph._lattice
        if lattice is None or lattice.height * lattice.width != graph.num_nodes:
            return Lookups.of(graph, self.with_edges)
        return Lines.of(graph, lattice, self.with_edges)

    def scale(self, graph: Graph, looked_up: dict[float, float]) -> float:
        """The cost of a node against that on a small square lattice. `looked_up` is by log2 of the size."""
        beyond_cache = looked_up if graph._lattice is None else _IN_LINES
        return float(loads.curve(math.log2(graph.num_nodes), beyond_cache)) * loads.density(graph)

    def draw(self, tables: Any, rows: Rows) -> Samples:
        if isinstance(tables.board, Lines) and rows.lanes:  # an accelerator wants all sites at once
            return self._draw(tables, Lookups.of(self.graph(tables), self.with_edges), rows)
        if isinstance(tables.board, Lookups) or rows.count == LANES:
            return self._draw(tables, tables.board, rows)

        def one_word(stop: jax.Array, first: jax.Array) -> tuple[jax.Array, Samples]:
            own = dataclasses.replace(rows, first=first, count=LANES, stop=stop)
            found = self._draw(tables, tables.board, own)
            return jnp.where(rows.give_up & jnp.any(own.wanted() & ~found.done), 0, stop), found

        _, found = lax.scan(one_word, rows.stop, rows.indices()[::LANES])
        return jax.tree.map(lambda a: a.reshape(rows.count, *a.shape[2:]), found)

    def _draw(self, tables: Any, board: Board, rows: Rows) -> Samples:
        num_words, rules = rows.count // LANES, self.rules(tables)
        word = rows.first // LANES + jnp.arange(num_words, dtype=jnp.int32)
        schedule, kinds = np.array(self.schedule, np.int32), len(rules.sources)

        def run_epoch(epoch: _Epoch) -> _Epoch:
            streams = _COIN_STREAM + kinds * epoch.number + np.arange(kinds, dtype=np.int32)
            stacked = xla.fence(bits.derive(rows.seed, word[None], streams[:, None]))
            seeds = dict(zip(rules.sources, stacked, strict=True))
            turn = Turn(jnp.uint32(0), jnp.where(epoch.going != 0, bits.ALL, np.uint32(0)), seeds)

            def run_round(now: _Round) -> _Round:
                state = board.round(rules, now.state, turn._replace(number=bits.u32(now.number)))
                left = functools.reduce(jnp.bitwise_or, (board.unfinished(state, f) for f in rules.missing))
                steps = now.steps + words.by_lane(now.going).astype(jnp.int32)
                return _Round(now.number + 1, state, now.going & left, steps)

            def more_rounds(now: _Round) -> jax.Array:
                return (now.number < at(schedule, epoch.number)) & any_lane(jnp.any(now.going != 0))

            first = _Round(jnp.int32(0), board.refill(rules, epoch.state, turn), epoch.going, epoch.steps)
            last = lax.while_loop(more_rounds, run_round, first)
            missing = functools.reduce(jnp.add, (board.count(last.state, f) for f in rules.missing))
            gains = (epoch.number < _FREE_EPOCHS) | (missing <= epoch.missing - epoch.missing // 8)
            going = jnp.where(gains, last.going, 0)
            stopped = epoch.stopped | (last.going ^ going)
            state = {field: last.state[field] for field in epoch.state}
            return _Epoch(epoch.number + 1, state, missing, going, stopped, last.steps)

        def more_epochs(epoch: _Epoch) -> jax.Array:
            return (epoch.number < len(schedule)) & any_lane(jnp.any(epoch.going != 0))

        everyone = jnp.full(num_words, bits.ALL)
        wanted = jnp.where(rows.wanted().reshape(-1, LANES).any(axis=1), everyone, 0)
        steps = jnp.zeros((num_words, LANES), jnp.int32)
        end = lax.while_loop(
            more_epochs,
            run_epoch,
            _Epoch(jnp.int32(0), board.start(rules, num_words), everyone, wanted, ~wanted, steps),
        )

        def read(field: Field) -> jax.Array:
            return board.in_order(end.state, field, self.graph(tables))

        done = words.by_lane(end.going | end.stopped).ravel() == 0
        so_far = Samples(self.values(tables, read), end.steps.ravel(), done)
        if not self.hands_over:
            return so_far
        return drivers.run(
            self.finisher,
            tables.single,
            rows,
            lambda place, _: self.hand_over(tables, lambda field: words.lane_of(read(field), place)),
            so_far,
        )

    def row_bytes(self, model: Any) -> int:
        return 3 * (model.size + model.graph.num_edges)

    def lane_bytes(self, model: Any) -> int:
        return self.finisher.row_bytes(model)

    def default_budget(self, model: Any) -> int:
        return self.finisher.default_budget(model)

    def lean(self, model: Any) -> Sampler:
        return self if self.hands_over_often(model) else dataclasses.replace(self, hands_over=False)

    def takes_padding(self) -> bool:
        return self.finisher.takes_padding()

    def pacemaker(self) -> Sampler:
        return self.finisher  # no budget cuts the rounds before it short

    def reach(self, model: Any) -> str:
        return self.finisher.reach(model)
