"""Regions of a flat array of 32-bit words, which stand for the values of a program."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

MAX_WORDS = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Region:
    """Where an array of this shape and type lies in the bank of words."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def overlaps(self, other: Any) -> bool:
        return isinstance(other, Region) and other.offset == self.offset

    def read(self, bank: jax.Array, row: Any = None, shape: Sequence[int] | None = None) -> jax.Array:
        """The whole array, or the rows of `shape` from `row`, clamped as `lax.dynamic_slice` does."""
        shape = self.shape if shape is None else tuple(shape)
        size = num_words(shape, self.dtype)
        if row is None:
            words = lax.slice(bank, [self.offset], [self.offset + size])
        else:
            words = lax.dynamic_slice(bank, [self._address(row, shape)], [size], allow_negative_indices=False)
        return _from_words(words, shape, self.dtype)

    def write(self, bank: jax.Array, value: Any, row: Any = None) -> jax.Array:
        """`bank` with the whole array, or its rows from `row`, overwritten."""
        address = np.uint32(self.offset) if row is None else self._address(row, value.shape)
        return lax.dynamic_update_slice(
            bank, to_words(value, self.dtype), [address], allow_negative_indices=False
        )

    def _address(self, row: Any, shape: tuple[int, ...]) -> jax.Array:
        last, stride = self.shape[0] - shape[0], num_words(shape[1:], self.dtype)
        if row.dtype != np.uint32:
            row = jnp.clip(row, 0, last).astype(np.uint32)
        row = lax.min(row, np.uint32(last))
        return lax.add(row if stride == 1 else lax.mul(row, np.uint32(stride)), np.uint32(self.offset))


def num_words(shape: Sequence[int], dtype: Any) -> int:
    return math.prod(shape) * max(np.dtype(dtype).itemsize // 4, 1)


def to_words(value: Any, dtype: np.dtype) -> jax.Array:
    if isinstance(value, np.ndarray) and num_words(value.shape, dtype) == 1:
        # XLA would move the conversion of a constant out of all loops, and carry the result through each.
        return lax.broadcast(value.astype(_widened(dtype)).reshape(()).view(np.int32), [1])
    wide = lax.convert_element_type(value, _widened(dtype))
    return lax.reshape(_reinterpreted(wide, np.dtype(np.int32)), [num_words(wide.shape, dtype)])


def _from_words(words: jax.Array, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    words = lax.reshape(words, (*shape, 2) if dtype.itemsize == 8 else shape)
    return lax.convert_element_type(_reinterpreted(words, _widened(dtype)), dtype)


def _reinterpreted(value: jax.Array, dtype: np.dtype) -> jax.Array:
    return value if value.dtype == dtype else lax.bitcast_convert_type(value, dtype)


def _widened(dtype: np.dtype) -> np.dtype:
    if dtype.itemsize >= 4:
        return dtype
    return np.dtype(np.float32 if jnp.issubdtype(dtype, jnp.floating) else np.int32)
