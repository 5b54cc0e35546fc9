"""The two ways to run a recycler over a chunk of rows. They give identical rows.

One after another, in one native loop, is fastest on a CPU. In lockstep, under `vmap`, suits accelerators.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from rrjax import cells
from rrjax._util import bits, xla
from rrjax.cells import any_lane, at
from rrjax.engine.contract import Checked
from rrjax.engine.cpu.packing import packed
from rrjax.engine.protocol import Rows, Samples
from rrjax.engine.randomness import Randomness, first_words
from rrjax.engine.resumable import Bookmark, in_batches, resumable

Begin = Callable[[jax.Array, Randomness], Any]  # from a row's place in the chunk to its first state


@dataclasses.dataclass(frozen=True)
class _Work:
    recycler: Checked
    begin: Begin
    rows: Rows
    pending: jax.Array  # [count], the rows of the chunk that are wanted and unfinished

    def seed(self, place: jax.Array) -> jax.Array:
        return bits.derive(self.rows.seed, self.rows.first + place)

    def going(self, run: "_Run", limit: jax.Array) -> jax.Array:
        return (run.steps < limit) & ~self.recycler.done(run.state)


class _Run(NamedTuple):
    steps: jax.Array
    state: Any


class _Progress(NamedTuple):
    taken: jax.Array  # how many rows have been started
    failed: jax.Array
    out: Samples


def run(recycler: Any, tables: Any, rows: Rows, begin: Begin, so_far: Samples | None = None) -> Samples:
    """Runs each wanted row from its first state until it is done or out of budget.

    `so_far` is the work of an earlier stage: its finished rows are kept, and its steps count.
    """
    checked = Checked(recycler, tables)
    if so_far is None:
        row = jax.eval_shape(
            lambda: checked.values(checked.first(begin(rows.first, Randomness.for_init(rows.seed))))
        )
        so_far = Samples.empty(rows.count, row)
    work = _Work(checked, begin, rows, rows.wanted() & ~so_far.done)
    return _in_lockstep(work, so_far) if rows.lanes else xla.native(lambda out: _in_turn(work, out), so_far)


def _in_turn(work: _Work, so_far: Samples) -> Samples:
    recycler, rows = work.recycler, work.rows
    # The words of this many iterations are made at once.
    block = min(16 << (so_far.values.shape[1] // 32).bit_length(), 256)

    def one_row(state: Any, seed: jax.Array, limit: jax.Array) -> Samples:
        def run_block(run: _Run) -> _Run:
            words = first_words(seed, run.steps, block)
            end = run.steps + jnp.minimum(limit - run.steps, block)

            def step(run: _Run) -> _Run:
                random = Randomness(seed, bits.u32(run.steps), at(words, run.steps & (block - 1)))
                return _Run(run.steps + 1, recycler.step(run.state, random))

            return lax.while_loop(lambda run: work.going(run, end), step, run)

        steps, state = lax.while_loop(
            lambda run: work.going(run, limit), run_block, _Run(jnp.int32(0), state)
        )
        return Samples(recycler.values(state), steps, recycler.done(state))

    def first_state(place: jax.Array, seed: jax.Array) -> Any:
        return work.begin(place, Randomness.for_init(seed))

    fast_row, bank = packed(
        one_row, jax.eval_shape(first_state, rows.first, rows.seed), rows.seed, rows.budget
    )

    def next_pending(place: jax.Array) -> jax.Array:
        return lax.while_loop(lambda i: (i < rows.count) & ~at(work.pending, i), lambda i: i + 1, place)

    def next_row(carry: tuple[_Progress, Any]) -> tuple[_Progress, Any]:
        (place, _, out), bank = carry
        seed, spent = xla.fence(work.seed(place)), at(so_far.steps, place)
        bank, row = fast_row(bank, first_state(place, seed), seed, rows.budget - spent)
        row = dataclasses.replace(row, steps=spent + row.steps)
        out = jax.tree.map(lambda a, x: lax.dynamic_update_index_in_dim(a, x, place, 0), out, row)
        return _Progress(next_pending(place + 1), ~row.done, out), bank

    def more(carry: tuple[_Progress, Any]) -> jax.Array:
        return (carry[0].taken < rows.count) & ~(carry[0].failed & rows.give_up)

    first = _Progress(next_pending(jnp.int32(0)), jnp.bool(False), so_far)
    return lax.while_loop(more, next_row, (first, bank))[0].out


class _Lanes(NamedTuple):
    place: jax.Array  # [lanes] the row in each lane; the length of the chunk if there is none
    bookmark: Bookmark
    run: _Run
    progress: _Progress


def _in_lockstep(work: _Work, so_far: Samples) -> Samples:
    """Lanes that finish take the next rows, so that the chunk does not idle behind its slowest ones."""
    recycler, rows = work.recycler, work.rows
    num_lanes, nobody = min(rows.lanes, rows.count), rows.count
    queue, count = (
        jnp.argsort(~work.pending, stable=True).astype(jnp.int32),
        work.pending.sum(dtype=jnp.int32),
    )
    seeds = rows.seeds()

    def start(place: jax.Array) -> Any:
        return work.begin(place, Randomness.for_init(at(seeds, place)))

    def step(run: _Run, seed: jax.Array) -> _Run:
        return _Run(run.steps + 1, recycler.step(run.state, Randomness.at(seed, run.steps)))

    first = jax.eval_shape(lambda: _Run(jnp.int32(0), start(rows.first)))
    passes = resumable(step, first, rows.seed)

    def is_live(place: jax.Array, bookmark: Bookmark, run: _Run) -> jax.Array:
        may_start = (place != nobody) & work.going(run, rows.budget - at(so_far.steps, place))
        return (bookmark.loop != 0) | may_start

    def advance(place: jax.Array, bookmark: Bookmark, run: _Run) -> tuple[Bookmark, _Run]:
        return passes.advance(is_live(place, bookmark, run), bookmark, run, at(seeds, place))

    def refill(lanes: _Lanes) -> _Lanes:
        idle = lanes.place == nobody
        ticket = lanes.progress.taken + jnp.cumsum(idle, dtype=jnp.int32) - 1
        place = jnp.where(idle & (ticket < count), queue[ticket], lanes.place)
        fresh = _Run(jnp.zeros(num_lanes, jnp.int32), jax.vmap(start)(place))
        run = jax.tree.map(lambda new, old: jax.vmap(jnp.where)(idle, new, old), fresh, lanes.run)
        return _Lanes(place, lanes.bookmark, run, lanes.progress._replace(taken=ticket[-1] + 1))

    def harvest(lanes: _Lanes) -> _Lanes:
        ended = ~jax.vmap(is_live)(lanes.place, lanes.bookmark, lanes.run) & (lanes.place != nobody)
        found = Samples(
            jax.vmap(lambda state, live: recycler.values(cells.with_live(state, live)))(
                lanes.run.state, ended
            ),
            so_far.steps[lanes.place] + lanes.run.steps,
            jax.vmap(recycler.done)(lanes.run.state),
        )
        target = jnp.where(ended, lanes.place, nobody)
        out = jax.tree.map(lambda a, x: a.at[target].set(x, mode="drop"), lanes.progress.out, found)
        failed = lanes.progress.failed | jnp.any(ended & ~found.done)
        place = jnp.where(ended, nobody, lanes.place)
        return _Lanes(place, lanes.bookmark, lanes.run, _Progress(lanes.progress.taken, failed, out))

    def shift(lanes: _Lanes) -> _Lanes:
        place, bookmark, run, progress = refill(lanes)
        # A refill costs the whole state, so it waits until a quarter of the lanes want one.
        enough = jnp.where(progress.taken < count, 3 * num_lanes // 4, 0)
        bookmark, run = in_batches(
            lambda lane: jax.vmap(is_live)(place, *lane).sum() > enough,
            lambda lane: jax.vmap(advance)(place, *lane),
            (bookmark, run),
        )
        return harvest(_Lanes(place, bookmark, run, progress))

    def more(lanes: _Lanes) -> jax.Array:
        left = (lanes.progress.taken < count) | jnp.any(lanes.place != nobody)
        return any_lane(left & ~(lanes.progress.failed & rows.give_up))

    place = jnp.full(num_lanes, nobody, jnp.int32)
    blank = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(num_lanes, *x.shape)), (passes.blank, first))
    idle = _Lanes(place, blank[0], blank[1], _Progress(jnp.int32(0), jnp.bool(False), so_far))
    return lax.while_loop(more, shift, idle).progress.out
