"""The bank of words as it changes in the course of a trace, always in place."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from rrjax._util import xla
from rrjax.engine.cpu.regions import Region, num_words

Value = Any  # an array, or the Region that holds it


def is_large(value: Value) -> bool:
    return num_words(value.shape, value.dtype) > 8


def room_for(like: Any) -> int:
    """An empty array takes a word too, so that no two regions begin at the same place."""
    return max(num_words(like.shape, like.dtype), 1)


class _Write(NamedTuple):
    region: Region
    held: dict[Any, Value]  # the value, and the row if it is not the whole region


class Bank:
    """Regions, and the order of their reads and writes.

    Writes are held back until something needs them, so that the work between them can be fused. Before
    they are made, every value still in use is fenced, which leaves XLA no reason to copy the bank. With
    no `words`, nothing is computed and only the layout is found.
    """

    def __init__(self, words: Any, tables: Sequence[Any]) -> None:
        """`words` begins with arrays like `tables`, which are never written."""
        self.words, self.used = words, 0
        self.tables = [self._allocate(table) for table in tables]
        self._read_only = self.used
        self._held: list[dict[Any, Value]] = []  # every value that is still needed
        self._writes: list[_Write] = []
        self._was_read = False  # since the last flush
        self._settled: dict[int, jax.Array] = {}  # by id, the values that no longer read the bank

    @contextlib.contextmanager
    def holding(self, values: Sequence[Value]) -> Iterator[dict[Any, Value]]:
        """A dictionary of values in use. Look them up afresh after any call: a flush replaces them."""
        self._held.append(dict(enumerate(values)))
        yield self._held[-1]
        self._held.pop()

    def _allocate(self, like: Any) -> Region:
        region = Region(self.used, like.shape, np.dtype(like.dtype))
        self.used += room_for(like)
        return region

    def writable(self, value: Value) -> Region:
        """A region with `value` in it that nothing held refers to: its own if possible, else a copy."""
        if isinstance(value, Region) and value.offset >= self._read_only:
            shared = any(value.overlaps(other) for held in self._held for other in held.values())
            if not shared:
                return value
        region = self._allocate(value)
        self.store(region, *self.load([value]))
        return region

    def load(self, values: Sequence[Value]) -> list[Any]:
        """`values` as arrays."""
        return [self._read(x) if isinstance(x, Region) else x for x in self._current(values)]

    def load_rows(self, region: Region, row: Value, shape: Sequence[int]) -> Any:
        (row,) = self.load(self._current([region, row])[1:])
        return self._read(region, row, shape)

    def store(self, region: Region, value: Any, row: Any = None) -> None:
        self._writes.append(_Write(region, {"value": value, "row": row}))

    def repeat(self, test: Callable[[], Any], turn: Callable[[], None]) -> None:
        """A while loop whose only state is the bank."""

        @contextlib.contextmanager
        def inside(words: Any) -> Iterator[None]:
            """Nothing that is traced inside the loop may be kept after it."""
            outer = self.words, self._settled
            self.words, self._settled = words, dict(self._settled)
            yield
            self.words, self._settled = outer
            self._writes, self._was_read = [], False

        def run_test(words: Any) -> Any:
            with inside(words):
                return test()

        def run_turn(words: Any) -> Any:
            with inside(words):
                turn()
                self._flush()
                return self.words

        self._flush()
        if self.words is None:
            run_test(None)
            run_turn(None)
        else:
            self.words = lax.while_loop(run_test, run_turn, self.words)

    def _read(self, region: Region, row: Any = None, shape: Sequence[int] | None = None) -> Any:
        if self.words is None:
            return jax.ShapeDtypeStruct(region.shape if shape is None else shape, region.dtype)
        self._was_read = True
        return region.read(self.words, row, shape)

    def _current(self, values: Sequence[Value]) -> list[Value]:
        """`values`, after making any writes that their regions are waiting for."""
        with self.holding(values) as held:
            if any(write.region.overlaps(x) for write in self._writes for x in values):
                self._flush()
        return list(held.values())

    def _flush(self) -> None:
        writes, self._writes = self._writes, []
        if self.words is None:
            return
        fenced: dict[int, tuple[jax.Array, jax.Array]] = {}
        for held in (*self._held, *(write.held for write in writes)):
            for name, x in held.items():
                if isinstance(x, jax.core.Tracer) and id(x) not in self._settled:
                    if id(x) not in fenced:
                        fenced[id(x)] = x, xla.fence(x)
                    held[name] = fenced[id(x)][1]
        settled = [x for _, x in fenced.values()]
        self._settled.update((id(x), x) for x in settled)
        if self._was_read:
            self.words, self._was_read = xla.after(self.words, settled), False
        for region, held in writes:
            self.words = region.write(self.words, **held)
