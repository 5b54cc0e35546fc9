"""The passes over a plan: up for the messages and log Z, down for the marginals.

Both are loops over tiles of one shape, so the program does not grow with the graph. They take the model's
log weights as one flat vector, the head of the store.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rrjax._util import bits, xla
from rrjax.cells import at
from rrjax.models.base import safe_log
from rrjax.models.rounding import huge
from rrjax.samplers import precision
from rrjax.samplers.elimination.buckets import FEW_READS, BucketPlan
from rrjax.samplers.elimination.heads import normalised

_LARGE_TILE = 1_024
_NEGLIGIBLE = 50  # less the log of a probability that no number of entries makes visible
_DECISIVE = 10  # a lead in log weight that leaves the loser no share worth counting


class Upward(NamedTuple):
    """The outcome of eliminating every node."""

    log_partition: jax.Array
    store: jax.Array
    thresholds: jax.Array  # [message entries, k - 1] the law of each step's node, given its separator
    is_precise: jax.Array  # whether rounding has left the laws of the steps intact


class _Climb(NamedTuple):
    store: jax.Array
    thresholds: jax.Array
    peaks: jax.Array  # [tiles] what was taken out of each tile's message
    peak: jax.Array  # the largest of them in the present step


class _Tile(NamedTuple):
    weights: jax.Array  # [k, lanes], with a largest of 1 in each lane that has any
    rough: jax.Array  # [lanes] the log of the factor taken out of each lane
    fine: jax.Array  # [lanes] what rounding lost of that


def put(array: jax.Array, block: jax.Array, start: jax.Array) -> jax.Array:
    """`array` with `block` written from the row `start` on."""
    return lax.dynamic_update_slice_in_dim(array, block, start, 0, allow_negative_indices=False)


def _block(array: jax.Array, start: jax.Array, size: int) -> jax.Array:
    return lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False)


def _finite(logs: jax.Array) -> jax.Array:
    return jnp.where(logs == -jnp.inf, 0, logs)


def gather(store: jax.Array, places: jax.Array) -> jax.Array:
    return store.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _read(plan: BucketPlan, store: jax.Array, read: jax.Array) -> jax.Array:
    start, pattern = at(plan.read_start, read), at(plan.patterns, at(plan.read_pattern, read))
    if pattern.size < _LARGE_TILE:
        return gather(store, start + pattern)
    # XLA:CPU takes a gather from the whole store for a large job, and shares it among threads at a loss.
    return gather(xla.fence(_block(store, start, pattern.size)), pattern)


def _added(sums: tuple[jax.Array, jax.Array], term: jax.Array) -> tuple[jax.Array, jax.Array]:
    """What rounding loses in each addition is kept, since a hub has very many."""
    total, lost = sums
    rounded, error = precision.two_sum(total, term)
    lost = jnp.where(rounded == -jnp.inf, 0, lost + error)
    new = rounded + lost
    return new, jnp.where(new == -jnp.inf, 0, lost - (new - rounded))


def no_terms(store: jax.Array, shape: tuple[int, ...], states: jax.Array | None) -> jax.Array:
    """`[k, lanes]` log weights of zero, which rule out all but the first `states`."""
    zeros = jnp.zeros_like(store, shape=shape)
    if states is None:
        return zeros
    return jnp.where(lax.broadcasted_iota(np.int32, shape, 0) < states, zeros, -jnp.inf)


def product(
    blank: jax.Array, term: Callable[[jax.Array], jax.Array], first: jax.Array, end: jax.Array, *, few: bool
) -> _Tile:
    """The weights whose logs are `blank` plus the terms from `first` to `end`, which may be `few`."""

    def add(index: jax.Array, sums: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return precision.add(*sums, term(index), most_terms=FEW_READS) if few else _added(sums, term(index))

    if few:
        blank, first = blank + term(first), first + 1
    total, lost = lax.fori_loop(first, end, add, (blank, jnp.zeros_like(blank)))
    rough = _folded(jnp.maximum, total)
    logs = (total - _finite(rough)[None]) + lost
    fine = _finite(_folded(jnp.maximum, logs))
    return _Tile(jnp.exp(logs - fine[None]), rough, fine)


def _folded(combine: Callable[[jax.Array, jax.Array], jax.Array], rows: jax.Array) -> jax.Array:
    """A reduction along the first axis. XLA:CPU's own may call a library, which a native loop cannot."""
    odd = []
    while len(rows) > 1:
        half = len(rows) // 2
        odd += [rows[-1]] * (len(rows) % 2)
        rows = combine(rows[:half], rows[half : 2 * half])
    return functools.reduce(combine, odd, rows[0])


def _blank(plan: BucketPlan, store: jax.Array, tile: jax.Array) -> jax.Array:
    return no_terms(
        store, plan.patterns.shape[1:], None if plan.tile_states is None else at(plan.tile_states, tile)
    )


def _tile(plan: BucketPlan, store: jax.Array, tile: jax.Array) -> _Tile:
    reads = at(plan.tile_reads, tile), at(plan.tile_reads, tile + 1)
    return product(
        _blank(plan, store, tile), functools.partial(_read, plan, store), *reads, few=plan.few_reads
    )


def _is_real(plan: BucketPlan, tile: jax.Array) -> jax.Array:
    return jnp.arange(plan.patterns.shape[2], dtype=np.int32) < at(plan.tile_lanes, tile)


def _home(plan: BucketPlan, tile: jax.Array) -> jax.Array:
    """Where a tile's lanes end up: in its step's pool, if that has one."""
    target, step = at(plan.tile_target, tile), at(plan.tile_step, tile)
    if plan.pools is None:
        return target
    pool, first = at(plan.pools.start, step), at(plan.tile_target, at(plan.step_tiles, step))
    return jnp.where(pool < 0, target, pool + (target - first))


@functools.partial(jax.jit, static_argnames="for_sampling")
def upward(plan: BucketPlan, head: jax.Array, *, for_sampling: bool = False) -> Upward:
    """Eliminates every node. Each message is shifted so that its largest entry is near zero."""
    k, lanes = plan.patterns.shape[1:]
    num_steps, num_tiles = len(plan.step_tiles) - 1, len(plan.tile_step)

    def climb(state: _Climb, tile: jax.Array) -> tuple[_Climb, None]:
        weights, rough, fine = _tile(plan, state.store, tile)
        top, target = rough.max(), at(plan.tile_target, tile)
        # The folded sum is faster, but rounds differently, and the rows of small problems are fixed.
        total = weights.sum(axis=0) if plan.descent.links is None else _folded(jnp.add, weights)
        message = (rough - _finite(top)) + (fine + safe_log(total))
        # Spare lanes spill over the messages of later steps, which are not written yet.
        state = state._replace(
            store=put(state.store, message, len(head) + target), peaks=put(state.peaks, top[None], tile)
        )
        if for_sampling and k > 1:
            state = state._replace(
                thresholds=put(state.thresholds, bits.cumulative_thresholds(weights.T), target)
            )
        return (state if num_tiles == num_steps and plan.pools is None else level(state, tile, top)), None

    def level(state: _Climb, tile: jax.Array, top: jax.Array) -> _Climb:
        """After the last tile of a step that has several, puts them all on one scale, and into its pool."""
        step = at(plan.tile_step, tile)
        first, end = at(plan.step_tiles, step), at(plan.step_tiles, step + 1)
        peak = jnp.where(tile == first, top, jnp.maximum(state.peak, top))

        def shift(other: jax.Array, store: jax.Array) -> jax.Array:
            start = len(head) + at(plan.tile_target, other)
            by = at(state.peaks, other) - _finite(peak)
            if plan.tile_states is not None:  # then tiles have spare lanes, which overlap the next
                by = jnp.where(_is_real(plan, other), by, 0)
            return put(store, _block(store, start, lanes) + by, start)

        stop = jnp.where((tile > first) & (tile + 1 == end), end, first)
        store = lax.fori_loop(first, stop, shift, state.store)
        if plan.pools is not None:
            stop = jnp.where((at(plan.pools.start, step) >= 0) & (tile + 1 == end), end, first)
            store = lax.fori_loop(first, stop, functools.partial(pour, at(plan.pools.size, step)), store)
        return state._replace(store=store, peak=peak)

    def pour(size: jax.Array, tile: jax.Array, store: jax.Array) -> jax.Array:
        start, real = len(head) + _home(plan, tile), _is_real(plan, tile)
        message = _block(store, len(head) + at(plan.tile_target, tile), lanes)
        sums = _added((_block(store, start, lanes), _block(store, start + size, lanes)), message)
        store, sums = xla.fence((store, sums))
        for half, place in enumerate((start, start + size)):
            store = put(store, jnp.where(real, sums[half], _block(store, place, lanes)), place)
        return store

    start = _Climb(
        store=jnp.pad(head, (0, plan.message_entries + k * lanes)),
        thresholds=jnp.zeros_like(head, np.uint32, (for_sampling * (plan.message_entries + lanes), k - 1)),
        peaks=jnp.zeros_like(head, shape=num_tiles),
        peak=jnp.zeros_like(head, shape=()),
    )
    end, _ = lax.scan(climb, start, jnp.arange(num_tiles, dtype=np.int32))
    shifts = jax.ops.segment_max(end.peaks, plan.tile_step, num_steps, indices_are_sorted=True)
    log_partition = shifts.sum() + end.store[len(head) + plan.roots].sum()
    precise = _is_precise(plan, *lax.stop_gradient((head, end.store, log_partition)))
    return Upward(log_partition, end.store, end.thresholds, precise)


def _is_precise(plan: BucketPlan, head: jax.Array, store: jax.Array, log_partition: jax.Array) -> jax.Array:
    """An entry of a message that lies D below its largest is coarsely rounded if D is large.

    That is harmless if no sample uses it: its probability is at most e^-D times k^n times the product of
    the tables' largest weights, over Z. It is harmless too if every choice that it enters has a clear winner.
    """
    log_count = len(plan.descent.step_of) * math.log(plan.patterns.shape[1])
    reach = (plan.head.ceiling(head) - log_partition) + (log_count + _NEGLIGIBLE)

    def is_coarse(entries: jax.Array) -> jax.Array:
        return (-entries > huge()) & (-entries < reach) & (log_partition > -jnp.inf)

    def add(read: jax.Array, sums: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        total, gross, coarse = sums
        term, is_message = _read(plan, store, read), at(plan.read_start, read) >= len(head)
        return total + term, gross + jnp.abs(precision.finite(term)), coarse | (is_message & is_coarse(term))

    def has_close_call(tile: jax.Array, found: jax.Array) -> jax.Array:
        zeros = jnp.zeros_like(store, shape=plan.patterns.shape[1:])
        reads = at(plan.tile_reads, tile), at(plan.tile_reads, tile + 1)
        total, gross, coarse = lax.fori_loop(*reads, add, (_blank(plan, store, tile), zeros, zeros != 0))
        error = 16 * jnp.finfo(store.dtype).eps * gross
        close = total + error + _DECISIVE > (total - error).max(axis=0, keepdims=True)
        return found | jnp.any((close.sum(axis=0) > 1) & (close & coarse).any(axis=0))

    in_doubt = is_coarse(store[len(head) : len(head) + plan.message_entries]).any()
    num_tiles = jnp.where(in_doubt, jnp.int32(len(plan.tile_step)), 0)
    return ~lax.fori_loop(jnp.int32(0), num_tiles, has_close_call, jnp.bool(False))


@jax.jit
def marginals(plan: BucketPlan, head: jax.Array) -> jax.Array:
    """The probability of each entry of `head`, which is the gradient of log Z. Zeros if Z is zero.

    It is NaN throughout if rounding would show.
    """
    k, lanes = plan.patterns.shape[1:]
    _, store, _, is_precise = upward(plan, head)

    def descend(mass: jax.Array, tile: jax.Array) -> tuple[jax.Array, None]:
        weights = _tile(plan, store, tile).weights
        above = _block(mass, len(head) + _home(plan, tile), lanes)
        joint = normalised(weights, axis=0) * jnp.where(_is_real(plan, tile), above, 0)[None]

        def spread(read: jax.Array, mass: jax.Array) -> jax.Array:
            start, pattern = at(plan.read_start, read), at(plan.patterns, at(plan.read_pattern, read))
            share = jnp.zeros_like(joint, shape=k * lanes).at[pattern.ravel()]
            added = share.add(joint.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)
            return put(mass, _block(mass, start, k * lanes) + added, start)

        return lax.fori_loop(at(plan.tile_reads, tile), at(plan.tile_reads, tile + 1), spread, mass), None

    mass = jnp.zeros_like(store).at[len(head) + plan.roots].set(1)
    mass, _ = lax.scan(descend, mass, jnp.arange(len(plan.tile_step), dtype=np.int32), reverse=True)
    # Each table's mass is 1 but for rounding, which would build up along a long chain.
    return plan.head.rescaled(mass[: len(head)]) * jnp.where(is_precise, 1.0, jnp.nan)
