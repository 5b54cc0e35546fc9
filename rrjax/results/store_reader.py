"""Reads a Zarr store. Zarr gives a default for a chunk that has no file, so the files are looked at too."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import zarr

from rrjax.errors import InputError
from rrjax.results.job import SAMPLES
from rrjax.results.stored import DAMAGE, Result, checked_description, reading

PENDING = ".pending"  # holds the chunks of a method whose rows are exact only once all have finished


class StoreReader(Result):
    """A result in which a chunk, or a point's statistics, count only if all their files are there."""

    def __init__(self, path: str) -> None:
        self._path = os.path.realpath(path)
        group = zarr.open_group(self._path, mode="r")
        record, arrays = checked_description(dict(group.attrs), path), dict(group.arrays())
        super().__init__(path, record, arrays | {"labels": arrays["item" if "item" in arrays else "node"]})
        table = [name + end for name in record["statistics"] for end in ("", "_stderr", "_num_samples")]
        table += ["mean_steps"] * record["keep_samples"] + ["measured"]
        # In the order of writing, and without the empty arrays, which have no files.
        self._of_point = [name for name in table if arrays[name].size]
        self._of_chunk = [name for name in SAMPLES if record["keep_samples"] and arrays[name].size]
        self._length, self._points = record["rows_per_chunk"], range(len(record["points"]))
        self._chunks = range(-(-record["num_samples"] // self._length) if self._length else 0)

    def file(self, name: str, index: int, *, pending: bool = False) -> str:
        """The file of one chunk along the first axis."""
        place = [str(index), *"0" * self._arrays[name].ndim][: self._arrays[name].ndim]
        return os.path.join(self._path, PENDING * pending, name, "c", *place)

    def has_chunk(self, chunk: int, *, or_pending: bool = False) -> bool:
        # A chunk moves from pending to final, so it is looked for in that order.
        return all(
            (or_pending and is_written(self.file(name, chunk, pending=True)))
            or is_written(self.file(name, chunk))
            for name in self._of_chunk
        )

    def has_point(self, point: int) -> bool:
        return all(is_written(self.file(name, point)) for name in self._of_point)

    @property
    def complete(self) -> bool:
        return all(map(self.has_point, self._points)) and all(map(self.has_chunk, self._chunks))

    def _read(self, name: str, index: Any = ...) -> np.ndarray:
        chunks = self._chunks
        if name in SAMPLES:
            rows = range(self.description["num_samples"])[slice(None) if index is ... else index]
            chunks = range(rows.start // self._length, -(-rows.stop // self._length))
        try:
            array = super()._read(name, index)
        except InputError:
            for part, _ in self.damaged(chunks if name in SAMPLES else None):
                raise InputError(
                    f"{part} of {self._name} is damaged; rrjax run {self._name} makes it again"
                ) from None
            raise
        if name == "measured":
            return array & np.reshape(list(map(self.has_point, self._points)), array.shape)
        if name in SAMPLES[1:]:
            for chunk in (chunk for chunk in chunks if not self.has_chunk(chunk)):
                first = chunk * self._length - rows.start
                array[max(first, 0) : first + self._length] = -1 if name == "steps" else False
        return array

    def _is_damaged(self) -> bool:
        return any(self.damaged())

    def holds(self, name: str, data: np.ndarray) -> bool:
        with contextlib.suppress(*DAMAGE):
            stored = self._arrays[name][...]
            return np.array_equal(np.array(stored.tolist(), str) if data.dtype.kind == "U" else stored, data)
        return False

    def damaged(self, share: Iterable[int] | None = None) -> Iterator[tuple[str, list[str]]]:
        """Each of these chunks, or points of a scan, that fails its checksum: its name and its files."""
        is_scan = bool(self.description["scan"])
        suspects = [name for name in self._of_point if not self._is_sound(self._arrays[name], ...)]
        for point in share if is_scan and share is not None else self._points:
            if not all(self._is_sound(self._arrays[name], point if is_scan else ...) for name in suspects):
                parts = [self.file(name, point) for name in reversed(self._of_point)]
                yield f"point {point}" if is_scan else "a statistic", parts
        places = {False: self._arrays}
        with contextlib.suppress(OSError, *DAMAGE):  # there is none, or the last shard has just removed it
            places[True] = dict(zarr.open_group(os.path.join(self._path, PENDING), mode="r").arrays())
        for chunk in share if self._chunks and share is not None else self._chunks:
            rows = slice(chunk * self._length, (chunk + 1) * self._length)
            for pending, arrays in places.items():
                files = {name: self.file(name, chunk, pending=pending) for name in reversed(self._of_chunk)}
                present = [arrays[name] for name in files if name in arrays and os.path.exists(files[name])]
                if not all(self._is_sound(array, rows) for array in present):
                    yield f"chunk {chunk}", list(files.values())

    def _is_sound(self, array: Any, index: Any) -> bool:
        """A file that cannot be read at all, as on a failing network, is an error and no sign of damage."""
        with reading(self._name), contextlib.suppress(*DAMAGE):
            return array[index] is not None
        return False


def is_written(file: str) -> bool:
    try:
        return os.path.getsize(file) > 0  # a power cut can leave an empty one
    except (FileNotFoundError, NotADirectoryError):
        return False
