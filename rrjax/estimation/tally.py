"""Reduces a block of samples on one device, a slice of rows at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from rrjax.engine.devices import on_accelerator
from rrjax.engine.transforms import varying_axes
from rrjax.estimation.moments import GROUPS, Moments
from rrjax.estimation.observable import Observable, varying

_CPU_ENTRIES = 2**17  # a slice's largest array stays in the second-level cache
_CPU_ROWS = 2**12  # JAX 0.10.2 miscompiles some products of matrices with over 2^14 rows (jax#39103)
_ACCELERATOR_ENTRIES = 2**25


class Block(NamedTuple):
    """Consecutive rows."""

    values: jax.Array  # [rows, size]
    done: jax.Array  # [rows]
    first: jax.Array  # the number of the first row
    stop: jax.Array  # rows from this number on are padding

    def first_finished(self) -> jax.Array:
        return self.values[jnp.argmax(self.done)]


class Tally(NamedTuple):
    """All that is kept of the samples so far."""

    moments: list[Moments]  # one for each leaf of the observable
    groups: list[Moments]  # `[GROUPS]` for each of its grouped leaves
    missing: jax.Array  # whether some row was left unfinished
    log_total: jax.Array  # 0; when it is differentiated, it has the derivatives of log Z

    @classmethod
    def empty(cls, observable: Observable) -> "Tally":
        moments = [Moments.empty(like) for like in observable.shapes()]
        groups = [jax.tree.map(lambda x: jnp.zeros(GROUPS, x.dtype), moments[i]) for i in observable.grouped]
        return cls(moments, groups, jnp.bool(False), jnp.zeros(()))

    @property
    def size(self) -> jax.Array:
        return self.moments[0].size

    def merged(self, other: "Tally") -> "Tally":
        return Tally(
            list(map(Moments.merged, self.moments, other.moments)),
            list(map(Moments.merged, self.groups, other.groups)),
            self.missing | other.missing,
            self.log_total,
        )

    def judged(self, give_up: jax.Array) -> "Tally":
        """As if it had no samples, if a row is missing and the request gives up at that."""

        def void(moments: Moments) -> Moments:
            return moments._replace(size=jnp.where(self.missing & give_up, 0, moments.size))

        return self._replace(moments=list(map(void, self.moments)), groups=list(map(void, self.groups)))


@jax.jit
def pooled(tallies: Tally, give_up: jax.Array) -> Tally:
    """One judged tally from several that are stacked along a first axis, always in the same order."""
    first, rest = (jax.tree.map(lambda x, part=part: x[part], tallies) for part in (0, slice(1, None)))
    return lax.scan(lambda total, tally: (total.merged(tally), None), first, rest)[0].judged(give_up)


class Slices:
    """A block cut into slices that are small enough for a statistic that makes `entries` for each row."""

    def __init__(self, block: Block, entries: int) -> None:
        on_cpu = not on_accelerator()
        room = min(_CPU_ENTRIES // entries, _CPU_ROWS) if on_cpu else _ACCELERATOR_ENTRIES // entries
        total = len(block.done)
        self.block = block
        self.number = -(-total // min(max(room, 1), total))
        self.rows = -(-total // self.number)
        self._spare = block.first_finished()

    def start(self, index: jax.Array) -> jax.Array:
        """The last slice is moved back to lie inside the block."""
        return jnp.minimum(index * self.rows, len(self.block.done) - self.rows)

    def take(self, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The rows of a slice, and which of them count. A statistic never sees an unfinished row."""
        start = self.start(index)
        values, done = (lax.dynamic_slice_in_dim(x, start, self.rows) for x in self.block[:2])
        fresh = start + jnp.arange(self.rows, dtype=jnp.int32) >= index * self.rows
        return jnp.where(done[:, None], values, self._spare[None]), done & fresh


def absorb(tally: Tally, observable: Observable, block: Block) -> Tally:
    """`tally` with the finished rows of `block` added."""
    slices, place = Slices(block, observable.row_entries()), jnp.arange(len(block.done), dtype=jnp.int32)

    def add(index: jax.Array, tally: Tally) -> Tally:
        values, keep = slices.take(index)
        leaves, first = jax.vmap(observable)(values), block.first + slices.start(index)
        groups = [Moments.by_group(leaves[i], keep, first) for i in observable.grouped]
        moments = [Moments.of(leaf, keep) for leaf in leaves]
        return tally.merged(tally._replace(moments=moments, groups=groups))

    tally = tally._replace(missing=tally.missing | jnp.any(~block.done & (place < block.stop - block.first)))
    needed = jnp.max(jnp.where(block.done, place // slices.rows + 1, 0))
    return lax.fori_loop(jnp.int32(0), needed, add, varying(tally, varying_axes((observable, block))))
