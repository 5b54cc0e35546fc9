"""Running means and variances that keep their precision, and the jackknife built on them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rrjax._util import xla
from rrjax.engine.devices import on_accelerator
from rrjax.models.base import nan_unless
from rrjax.samplers.precision import two_sum

_Terms = Callable[..., Sequence[jax.Array]]

GROUPS = 128  # the jackknife leaves out the rows with one remainder modulo this


class Moments(NamedTuple):
    """The count, mean and sum of squared deviations of some values.

    Each float is a pair whose sum is the value, so that the last of a billion samples still counts. The
    squares are in a unit of their own, or deviations under 1e-19 or over 1e19 would leave float32.
    """

    size: jax.Array
    high: jax.Array
    low: jax.Array
    squares: jax.Array
    squares_low: jax.Array
    spread: jax.Array  # a power of two near the largest deviations, or 0 if there are none

    @classmethod
    def empty(cls, like: jax.ShapeDtypeStruct) -> "Moments":
        return cls(jnp.zeros((), jnp.int32), *[jnp.zeros(like.shape, like.dtype)] * 5)

    @classmethod
    def of(cls, values: jax.Array, keep: jax.Array) -> "Moments":
        """Of the rows of `values` to `keep`. The first row must be a typical value, kept or not."""
        size = jnp.sum(keep, dtype=jnp.int32)
        sums = _sums_by_row if values[0].size >= 16 and not on_accelerator() else _sums
        count, zeros = jnp.maximum(size, 1).astype(values.dtype), jnp.zeros_like(values[0])
        total, reach = sums(lambda d: (d, abs(d)), values, keep)
        moments = cls(size, values[0], total / count, zeros, zeros, _power_of_two(reach))
        unit = moments.unit()
        (squares,) = sums(lambda d, unit: (jnp.square(d / unit),), values, keep, unit)
        return moments._replace(squares=jnp.maximum(squares - (total / unit) * (moments.low / unit), 0))

    @classmethod
    def by_group(cls, values: jax.Array, keep: jax.Array, first: jax.Array) -> "Moments":
        """`[GROUPS]` moments of `[rows]` scalars, whose rows are numbered from `first`."""

        def dealt(array: jax.Array, filler: jax.Array) -> jax.Array:
            padded = jnp.concatenate([array, jnp.full(-len(array) % GROUPS, filler)])
            return jnp.roll(padded.reshape(-1, GROUPS), first % GROUPS, axis=1)

        return jax.vmap(cls.of, in_axes=1)(dealt(values, values[0]), dealt(keep, jnp.bool(False)))

    def merged(self, other: "Moments") -> "Moments":
        """Of both sets of values, by the update of Chan, Golub and LeVeque."""
        size, dtype = self.size + other.size, self.high.dtype
        share = other.size.astype(dtype) / jnp.maximum(size, 1).astype(dtype)
        high = jnp.where(self.size == 0, other.high, self.high)
        gap = (other.high - high) + (other.low - self.low)
        spread = jnp.maximum(jnp.maximum(self.spread, other.spread), _power_of_two(abs(gap)))
        ours, theirs = self.with_spread(spread), other.with_spread(spread)
        steps = gap / ours.unit()
        between = steps * (steps * (share * self.size.astype(dtype)))
        both = Moments(
            size,
            *two_sum(high, self.low + gap * share),
            *two_sum(ours.squares, ours.squares_low + theirs.squares_low + theirs.squares + between),
            spread,
        )
        return jax.tree.map(lambda old, new: jnp.where(other.size == 0, old, new), self, both)

    def unit(self) -> jax.Array:
        """What each deviation is divided by before it is squared."""
        return jnp.where(self.spread > 0, self.spread, 1)

    def with_spread(self, spread: jax.Array) -> "Moments":
        """The same moments, in the unit of a spread that is no smaller."""
        wider = self._replace(spread=spread)
        factor = jnp.square(self.spread / wider.unit())
        return wider._replace(squares=self.squares * factor, squares_low=self.squares_low * factor)

    def mean(self) -> jax.Array:
        return (self.high + self.low) * nan_unless(self.size > 0)

    def variance(self, factor: jax.Array | float = 1.0) -> jax.Array:
        """The unbiased estimate, for the values times `factor`."""
        return self._variance_in_units() * jnp.square(factor * self.unit())

    def stderr(self) -> jax.Array:
        variance = lax.stop_gradient(self._variance_in_units())
        return jnp.sqrt(variance / self.size.astype(self.high.dtype)) * self.unit()

    def _variance_in_units(self) -> jax.Array:
        spare = jnp.maximum(self.size - 1, 1).astype(self.high.dtype)
        return (self.squares + self.squares_low) / spare * nan_unless(self.size > 1)


def _power_of_two(x: jax.Array) -> jax.Array:
    """The largest that is at most x ≥ 0, or else 0. Dividing by it rounds nothing."""
    whole, fraction = np.dtype(f"uint{8 * x.dtype.itemsize}").type, jnp.finfo(x.dtype).nmant
    power = lax.bitcast_convert_type(lax.bitcast_convert_type(x, whole) & ~whole(2**fraction - 1), x.dtype)
    return jnp.minimum(power, 1 / jnp.finfo(x.dtype).tiny)


def _sums(terms: _Terms, values: jax.Array, keep: jax.Array, *shared: jax.Array) -> Sequence[jax.Array]:
    """Of `terms(deviation from the first row, *shared)` over the rows. A deviation of 0 must add nothing."""
    deviations = jnp.where(along_rows(keep, values), values - values[:1], 0)
    return [term.sum(axis=0) for term in terms(deviations, *(x[None] for x in shared))]


def _sums_by_row(
    terms: _Terms, values: jax.Array, keep: jax.Array, *shared: jax.Array
) -> Sequence[jax.Array]:
    """The same by adding whole rows, which XLA:CPU vectorises; its `reduce` is five times slower."""
    rows, width = xla.fence(values.reshape(len(values), -1)), min(len(values), 8)
    keep, first = jnp.pad(keep, (0, width)), rows[0]

    def of_row(i: jax.Array) -> Sequence[jax.Array]:
        kept, row = (
            lax.dynamic_index_in_dim(x, i, 0, False, allow_negative_indices=False) for x in (keep, rows)
        )
        return terms(jnp.where(kept, row - first, 0), *map(jnp.ravel, shared))

    def add(turn: jax.Array, sums: list[jax.Array]) -> list[jax.Array]:
        some = [of_row(turn * width + i) for i in range(width)]
        return [total + sum(parts) for total, *parts in zip(sums, *some, strict=True)]

    # The first row deviates by 0, and under `shard_map` its terms vary as the sums will.
    sums = lax.fori_loop(0, -(-len(rows) // width), add, list(of_row(jnp.int32(0))))
    return [total.reshape(values.shape[1:]) for total in sums]


def along_rows(per_row: jax.Array, values: jax.Array) -> jax.Array:
    """`[rows]`, shaped to broadcast against `[rows, ...]`."""
    return per_row.reshape(-1, *[1] * (values.ndim - 1))


def jackknife(function: Callable[[Moments], jax.Array], groups: Moments) -> jax.Array:
    """The standard error of `function(moments)`, from its values with each group left out in turn.

    The groups may differ in size, as they do under a budget, so each is weighted by the share it leaves.
    """
    sizes = groups.size
    without = jax.vmap(function)(_leave_one_out(groups))
    weights = jnp.where(sizes > 0, sizes.sum() - sizes, 0).astype(without.dtype)
    deviations = without - without[0]
    unit = jnp.maximum(_power_of_two(abs(deviations).max()), jnp.finfo(without.dtype).tiny)
    deviations /= unit
    deviations -= jnp.sum(weights * deviations) / weights.sum()
    squares = jnp.square(weights * deviations) / jnp.maximum(sizes, 1).astype(without.dtype)
    spare = (jnp.sum(sizes > 0) - 1).astype(without.dtype)
    return jnp.sqrt(squares.sum() / (spare * sizes.sum().astype(without.dtype))) * unit


def _leave_one_out(groups: Moments) -> Moments:
    """For each group, the moments of all the others."""
    sizes, center = groups.size.astype(groups.high.dtype), groups.high[jnp.argmax(groups.size)]
    offsets = jnp.where(sizes > 0, (groups.high - center) + groups.low, 0)
    spread = jnp.maximum(groups.spread, _power_of_two(abs(offsets))).max()
    groups = groups.with_spread(jnp.full_like(offsets, spread))
    unit = groups.unit()
    squares = groups.squares + groups.squares_low + sizes * jnp.square(offsets / unit)
    others = ~jnp.eye(len(sizes), dtype=bool)
    size, total, squares = (
        jnp.where(others, x[None], 0).sum(axis=1) for x in (sizes, sizes * offsets, squares)
    )
    low = total / jnp.maximum(size, 1)
    return groups._replace(
        size=groups.size.sum() - groups.size,
        high=jnp.full_like(low, center),
        low=low,
        squares=squares - (total / unit) * (low / unit),
        squares_low=jnp.zeros_like(low),
    )
