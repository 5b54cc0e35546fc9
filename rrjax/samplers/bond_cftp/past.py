"""Propp and Wilson's coupling from the past for the random cluster model.

A *sweep* redraws the bonds in turn, each from one uniform number U:

1. If U < p / (p + q (1 - p)), the bond is open.
2. If U ≥ p, it is closed.
3. In between, it is open if its ends are joined without it.

With q ≥ 1, a configuration with more open bonds still has more afterwards, so a lower and an upper chain
bound all others. The sweep that ends t sweeps before time 0 always has the same numbers. If the two chains
agree at time 0, every earlier start therefore gives that sample too, and how far back an attempt starts
changes its cost and nothing else.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rrjax import cells
from rrjax._util import bits, xla
from rrjax.cells import Cells, at, each, when
from rrjax.engine.cpu.packing import packed
from rrjax.engine.protocol import Rows, Samples
from rrjax.engine.randomness import first_words
from rrjax.samplers.bond_cftp import forest

# Rules 2, 3 and 1, and a flag.
CLOSED, IF_JOINED, OPEN, _STAYS = map(np.int32, (0, 1, 2, 4))

_STREAM = np.uint32(2**31)  # of the seeds of the sweeps
_TRIAL_SEED = np.array([0x626F6E64, 0x73000000], np.uint32)  # a user's key is hashed, and never gives this
_TRIALS, _TRIAL_SWEEPS = 2, 128


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Network:
    """The bonds of a random cluster model."""

    ends: jax.Array  # [bonds, 2] the ranks of the two nodes
    sure: jax.Array  # [bonds] or [1], the threshold of rule 1
    maybe: jax.Array  # and that of rule 2
    first: jax.Array  # the bonds before this one have p = 0, and are skipped
    num_nodes: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, num_nodes: int, ends: jax.Array, p: jax.Array, closed: jax.Array, q: jax.Array) -> Self:
        """`closed` is 1 - p, which the caller may know more precisely."""
        maybe = bits.threshold(p, closed)
        sure = jnp.minimum(bits.threshold(p / q, closed), maybe)
        return cls(forest.rank_of(ends), sure, maybe, jnp.argmax(maybe > 0).astype(jnp.int32), num_nodes)

    def coins(self, seed: jax.Array) -> jax.Array:
        """`[bonds]` the rule that each bond falls under in the sweep with this seed."""
        size = len(self.ends)
        words = first_words(seed, jnp.int32(0), size + size % 2)[:size]
        return jnp.add(*(bits.passes(words, limit).astype(jnp.int32) for limit in (self.sure, self.maybe)))

    def sweep(self, links: Cells, orders: Cells) -> tuple[Cells, Cells]:
        """The forest after a sweep, and the orders with `CLOSED` for each bond that did not open.

        An order is a rule, plus `_STAYS` if the bond is sure to be open after the next sweep too. Time is the
        number of the bond in hand, so a bond that opens goes one sweep's length later, or two if it stays.
        """
        length = np.uint32(len(self.ends))

        def redraw(bond: jax.Array, state: tuple[Cells, Cells]) -> tuple[Cells, Cells]:
            def try_to_open(state: tuple[Cells, Cells]) -> tuple[Cells, Cells]:
                (links, orders), (a, b), now = state, at(self.ends, bond), bits.u32(bond)
                order = orders[bond]
                links, joined = forest.are_joined(links, a, b, now, order & OPEN == 0)
                opens = (order & OPEN != 0) | joined
                until = now + jnp.where(opens, jnp.where(order & _STAYS != 0, 2 * length, length), 0)
                return forest.join(links, a, b, now, until), orders.set(bond, CLOSED, ~opens)

            return when(state[1][bond] != CLOSED, try_to_open, state)

        return each(self.first, len(self.ends), redraw, (links, orders))


class Chain(NamedTuple):
    links: jax.Array
    bonds: jax.Array  # [bonds] `CLOSED`, or the order under which the bond opened


class Run(NamedTuple):
    left: jax.Array  # sweeps until time 0
    coins: jax.Array  # of the next sweep
    upper: Chain
    lower: Chain  # of no use once the chains have met
    met: jax.Array


@dataclasses.dataclass(frozen=True)
class Chains:
    """The two chains of one row."""

    network: Network
    sweep: Callable[[Chain], Chain]

    @classmethod
    def of(cls, network: Network, *, in_lockstep: bool) -> Self:
        def sweep(chain: Chain) -> Chain:
            arrays = Cells.of(forest.aged(chain.links, len(network.ends))), Cells.of(chain.bonds)
            arrays = cells.with_live(arrays, jnp.bool(True) if in_lockstep else None)
            return Chain(*(found.array for found in network.sweep(*arrays)))

        if in_lockstep:
            return cls(network, sweep)
        fast, bank = packed(sweep, _blank(network))
        return cls(network, lambda chain: fast(bank, chain)[1])

    def start(self, left: jax.Array) -> Run:
        blank = _blank(self.network)
        return Run(left, blank.bonds, blank, blank, jnp.bool(False))

    def run(self, seed: jax.Array, depth: jax.Array, hasty: jax.Array) -> Run:
        """The last `depth` sweeps before time 0; if `hasty`, only until the chains meet."""

        def advance(run: Run) -> Run:
            ahead = xla.fence(self.network.coins(xla.fence(bits.derive(seed, run.left - 1, _STREAM))))

            # The upper chain and then the lower, in a loop so that the sweep is compiled once.
            def next_chain(carry: tuple[jax.Array, Chain, Chain]) -> tuple[jax.Array, Chain, Chain]:
                turn, other, chain = carry
                # At the start the upper chain takes all nodes to be joined. What it closes, the lower does.
                rule = jnp.where((turn == 0) & (run.left == depth), OPEN, run.coins)
                skips = (run.coins == CLOSED) | ((turn == 1) & (other.bonds == CLOSED))
                stayed = chain.bonds & _STAYS != 0
                orders = jnp.where(skips | stayed, CLOSED, rule + jnp.where(ahead == OPEN, _STAYS, 0))
                links, bonds = self.sweep(Chain(chain.links, orders))
                return turn + 1, Chain(links, jnp.where(stayed, OPEN, bonds)), other

            begun = run.left <= depth  # the turn before only draws the first coins
            turns = jnp.where(begun, jnp.where(run.met, 1, 2), 0)
            _, last, other = lax.while_loop(
                lambda c: c[0] < turns, next_chain, (jnp.int32(0), run.lower, run.upper)
            )
            upper = jax.tree.map(lambda a, b: jnp.where(run.met, a, b), last, other)
            met = begun & jnp.all((upper.bonds == CLOSED) == (last.bonds == CLOSED))
            return Run(run.left - 1, ahead, upper, last, met)

        return lax.while_loop(lambda run: (run.left > 0) & ~(hasty & run.met), advance, self.start(depth + 1))


def _blank(network: Network) -> Chain:
    return Chain(forest.empty(network.num_nodes), jnp.zeros(len(network.ends), jnp.int32))


def from_the_past(network: Network, rows: Rows, values: Callable[[jax.Array, Chain], jax.Array]) -> Samples:
    """Rows made by `values` from their seed and their bonds. Those after a failure are left undone.

    The first attempt starts a third further back than the chains take to meet in two trials, and each later
    one twice as far. The trials have seeds of their own, so `steps` do not depend on the rest of the call.
    """
    chains = Chains.of(network, in_lockstep=rows.lanes > 0)
    turns = -(-rows.count // max(rows.lanes, 1))
    width = -(-rows.count // turns)  # the rows that run side by side
    trial_turns = -(-_TRIALS // width)

    # The trials are the places below 0: as part of this loop they need no program of their own.
    def one_row(
        waited: jax.Array, failed: jax.Array, place: jax.Array
    ) -> tuple[Samples, jax.Array, jax.Array]:
        row, is_trial = rows.first + place, place < 0
        wanted = jnp.where(is_trial, place >= -_TRIALS, (row >= rows.start) & (row < rows.stop))
        wanted &= ~failed & (place < rows.count)
        seed = bits.derive(jnp.where(is_trial, _TRIAL_SEED, rows.seed), jnp.where(is_trial, place, row))
        limit = jnp.where(is_trial, jnp.minimum(rows.budget, _TRIAL_SWEEPS), rows.budget)
        first = jnp.where(is_trial, limit, 4 * waited // (3 * _TRIALS) + 1)

        def attempt(last: tuple[jax.Array, Run]) -> tuple[jax.Array, Run]:
            depth = last[0] + jnp.minimum(jnp.maximum(last[0], first), limit - last[0])
            return depth, chains.run(seed, depth, is_trial)

        none = jnp.int32(0), chains.start(jnp.int32(0))
        depth, run = lax.while_loop(lambda last: wanted & ~last[1].met & (last[0] < limit), attempt, none)
        found = Samples(values(seed, run.upper), depth, run.met)
        return found, jnp.where(is_trial, depth - run.left, 0), wanted & ~is_trial & ~run.met

    def next_rows(carry: tuple[jax.Array, jax.Array], places: jax.Array) -> tuple[Any, Samples]:
        if rows.lanes:
            found, waited, failed = jax.vmap(one_row, (None, None, 0))(*carry, places)
        else:
            found, waited, failed = one_row(*carry, places[0])
        return (carry[0] + waited.sum(dtype=jnp.int32), carry[1] | failed.any()), found

    places = jnp.arange(-trial_turns * width, turns * width, dtype=jnp.int32).reshape(-1, width)
    found = lax.scan(next_rows, (jnp.int32(0), jnp.bool(False)), places)[1]
    if rows.lanes:
        found = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), found)
    return jax.tree.map(lambda a: a[trial_turns * width :][: rows.count], found)
