"""A result as a Zarr store, written a chunk at a time by any number of processes.

The store appears whole, by one rename, and its metadata never changes after that. Every chunk is a file
that one rename puts in place, and its content depends on the job alone. So writers need no lock, and
the files that exist are the whole record of progress.
"""

import contextlib
import errno
import os
import shutil
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from rrjax.engine.protocol import Samples, fill_value
from rrjax.errors import InputError, RRJaxError, RRJaxWarning
from rrjax.results import atomic
from rrjax.results.destination import Destination, existing
from rrjax.results.job import SAMPLES, Job, known_arrays
from rrjax.results.problem import Variable, with_coordinates
from rrjax.results.store_reader import PENDING, StoreReader, is_written
from rrjax.results.stored import DAMAGE, Result


class Store(Destination):
    is_shared = True

    def __init__(
        self,
        job: Job,
        path: str,
        shard: tuple[int, int] = (0, 1),
        *,
        overwrite: bool = False,
        leads: bool = True,
    ) -> None:
        """Of several processes, only the one that `leads` looks at what is there, and makes the store."""
        super().__init__(job, shard)
        self.name, self.path = path, os.path.realpath(os.path.expanduser(path))
        self._opened: dict[str, zarr.Array] = {}
        self._reader: StoreReader | None = None  # set once the path is known to hold this job's store
        # A command with --overwrite that is run again after a break must not start afresh either.
        self._replaces = (
            leads and overwrite and is_taken(self.path) and (not (old := self._found()) or old.complete)
        )
        if self._replaces:
            check_is_store(path, self.path)
        elif leads and is_taken(self.path):
            self._take_stock(self._adopt())
        if self.is_complete:
            return
        atomic.check_writable(self.path)
        if job.keeps_samples and leads:  # compression leaves about a bit for each site
            needed = len(self.todo) * job.rows_per_chunk * (job.size // 8 + 1)
            atomic.check_disk(path, needed, "free some, or write only statistics (--no-keep-samples)")

    def _found(self) -> Result | None:
        """What the path holds, if that is this job's store."""
        with contextlib.suppress(InputError):
            return existing(self.job, self.name)
        return None

    def _adopt(self) -> StoreReader:
        if not os.path.exists(os.path.join(self.path, "zarr.json")):
            check_is_store(self.name, self.path)
        reader = existing(self.job, self.name)
        assert isinstance(reader, StoreReader)
        here, there = (
            f"JAX {record['versions']['jax']} on {record['platform']}"
            for record in (self.job.description, reader.description)
        )
        if here != there:
            _warn(
                f"{self.name} was begun with {there}, and this is {here}; the samples stay exact, but"
                " rounding may make some differ from those of an unbroken run"
            )
        reader.problem = self.job.problem
        self._reader = reader
        return reader

    def _take_stock(self, reader: StoreReader) -> None:
        """Finds what is left to do. What is damaged is named, and then counts as missing."""
        for name, (_, data) in self._known().items():
            if not reader.holds(name, data):
                _warn(f"the array {name} of {self.name} is damaged, and is written again")
                with _naming(self.name):
                    shutil.rmtree(os.path.join(self.path, name, "c"), ignore_errors=True)
                    zarr.open_array(os.path.join(self.path, name), mode="r+")[...] = data
        for part, files in reader.damaged(self.share):
            _warn(f"{part} of {self.name} is damaged, and is made again")
            _remove(files)
        if self.job.keeps_samples:
            self.todo = [chunk for chunk in self.share if not reader.has_chunk(chunk, or_pending=True)]
            # Readers other than ours take `done` at its word.
            _remove([reader.file("done", chunk) for chunk in self.todo])
        else:
            self.todo = [point for point in self.share if not reader.has_point(point)]
        self.is_complete = reader.complete
        atomic.clear_drafts(self.path)
        if self.is_complete:
            self._tidy()

    def begin(self) -> None:
        """Makes the store, unless another shard does so first. Until now an old one was left as it was."""
        if self._reader:
            return
        try:
            with atomic.draft_of(self.path) as draft:
                self._create(draft)
                put_in_place(draft, self.path, replaces=self._replaces)
        except OSError as error:
            if self._replaces or not (error.errno in (errno.EEXIST, errno.ENOTEMPTY) or is_taken(self.path)):
                raise
            atomic.comes_true(lambda: is_taken(self.path), self.path)
        self._adopt()

    def _known(self) -> dict[str, Variable]:
        table = self.job.blank_table()
        found = with_coordinates(self.job.problem, known_arrays(self.job.problem, self.job.scan) | table)
        return {name: variable for name, variable in found.items() if name not in table}

    def _create(self, path: str) -> None:
        job = self.job
        group = zarr.create_group(path, zarr_format=3, attributes=job.description)
        for name, (dims, data) in self._known().items():
            dtype = str if data.dtype.kind == "U" else data.dtype
            chunks = tuple(min(max(n, 1), 2**20) for n in data.shape)
            array = group.create_array(
                name, shape=data.shape, dtype=dtype, chunks=chunks, dimension_names=dims
            )
            array[...] = data
        for name, (dims, data) in job.blank_table().items():
            fill = data.dtype.type(np.nan if data.dtype.kind == "f" else 0)
            _blank(group, name, dict(zip(dims, data.shape, strict=True)), fill, 1 if job.scan else None)
        if job.keeps_samples:
            self._create_samples(group)
        with warnings.catch_warnings():  # xarray expects it, though it is not yet in the specification
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(path)
        if job.keeps_samples and not job.is_interruptible():
            self._create_samples(zarr.create_group(os.path.join(path, PENDING), zarr_format=3))
        for folder, _, names in os.walk(path):
            for name in names:
                atomic.flush(os.path.join(folder, name))

    def _create_samples(self, group: zarr.Group) -> None:
        job = self.job
        fills = job.dtype.type(fill_value(job.dtype)), np.int32(-1), np.False_
        for name, fill in zip(SAMPLES, fills, strict=True):
            axes = {"sample": job.num_samples} | ({job.problem.site: job.size} if name == "values" else {})
            _blank(group, name, axes, fill, job.rows_per_chunk)

    def _write(self, name: str, index: int, rows: Any, value: Any, *, pending: bool = False) -> None:
        with _naming(self.name):
            place = os.path.join(self.path, PENDING * pending, name)
            if place not in self._opened:
                with zarr.config.set({"array.write_empty_chunks": True}):
                    self._opened[place] = zarr.open_array(place, mode="r+")
            self._opened[place][rows] = value
            with contextlib.suppress(FileNotFoundError):  # an empty array, or the last shard has moved it
                atomic.flush(self.result().file(name, index, pending=pending))

    def write_chunks(self, chunks: Mapping[int, Samples]) -> None:
        if chunks and not self._reader:  # process 0 has made it
            if not atomic.comes_true(self._found, self.path):
                raise self._not_shared("does not show on this host")
            self._adopt()
        pending = os.path.isdir(os.path.join(self.path, PENDING))
        for chunk, draws in chunks.items():
            for name in SAMPLES:
                self._write(name, chunk, self.job.rows_of(chunk), getattr(draws, name), pending=pending)

    def write_point(self, point: int, columns: Mapping[str, Any]) -> None:
        for name, value in {**columns, "measured": True}.items():
            self._write(name, point, point if self.job.scan else ..., value)
        if (not self.job.scan or point == self.todo[-1]) and self.result().complete:
            self._tidy()

    def has_all_chunks(self, *, awaits_share: bool = False) -> bool:
        reader = self._reader
        if reader is None:
            return False

        def has(chunk: int) -> bool:
            if reader.has_chunk(chunk, or_pending=True):
                return True
            for name in SAMPLES:
                atomic.look_again(reader.file(name, chunk, pending=True))
                atomic.look_again(reader.file(name, chunk))
            return reader.has_chunk(chunk, or_pending=True)

        if awaits_share and not atomic.comes_true(lambda: all(map(has, self.share)), self.path):
            raise self._not_shared("lacks chunks that the other processes wrote")
        return all(map(has, range(self.job.num_chunks)))

    def _not_shared(self, symptom: str) -> RRJaxError:
        return RRJaxError(f"{self.name} {symptom}; put it on a file system that all the hosts share")

    def chunks(self) -> Iterator[Samples]:
        job, reader = self.job, self.result()
        for chunk in range(job.num_chunks):
            for name in SAMPLES:
                if is_written(pending := reader.file(name, chunk, pending=True)):
                    os.makedirs(os.path.dirname(reader.file(name, chunk)), exist_ok=True)
                    with contextlib.suppress(FileNotFoundError):  # another shard may be doing the same
                        os.replace(pending, reader.file(name, chunk))
        for chunk in range(job.num_chunks):
            draws = reader.rows(job.rows_of(chunk).start, job.rows_of(chunk).stop)
            if np.min(draws.steps) < 0:
                raise RRJaxError(
                    f"chunk {chunk} of {self.name} was lost; rrjax run {self.name} draws it again"
                )
            yield draws

    def _tidy(self) -> None:
        """Removes what killed writers left half done."""
        shutil.rmtree(os.path.join(self.path, PENDING), ignore_errors=True)
        for folder, _, names in os.walk(self.path):
            with contextlib.suppress(OSError):
                _remove([os.path.join(folder, name) for name in names if name.endswith(".partial")])

    def result(self) -> StoreReader:
        self.begin()  # a shard may have had nothing to do
        assert self._reader is not None
        return self._reader

    def after_a_break(self) -> str:
        return f"the same command resumes {self.name}" if self._reader else "nothing was written yet"


def _warn(message: str) -> None:
    warnings.warn(message, RRJaxWarning, stacklevel=2)


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), name) from None
    except DAMAGE as error:
        raise InputError(f"the metadata of {name} is damaged; remove the store, and run again") from error


def _remove(files: list[str]) -> None:
    for file in files:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(file)


def _blank(
    group: zarr.Group, name: str, axes: Mapping[str, int], fill: np.generic, length: int | None
) -> None:
    """Adds an array that reads as `fill`, in chunks of `length` along its first axis."""
    shape = tuple(axes.values())
    chunks = tuple(max(n, 1) for n in ((length, *shape[1:]) if length else shape))
    codecs = BloscCodec(cname="zstd", clevel=1, shuffle="bitshuffle"), Crc32cCodec()
    group.create_array(
        name,
        shape=shape,
        dtype=fill.dtype,
        chunks=chunks,
        fill_value=fill,
        compressors=codecs,
        dimension_names=tuple(axes),
    )


def put_in_place(draft: str, path: str, *, replaces: bool) -> None:
    """Moves a store. An old one goes into the draft's folder, and is removed with that."""
    old = draft + ".old"
    try:
        if replaces:
            os.rename(path, old)
        os.rename(draft, path)
    finally:
        if os.path.exists(old) and not os.path.exists(path):
            os.rename(old, path)


def is_taken(path: str) -> bool:
    return bool(os.listdir(path)) if os.path.isdir(path) else os.path.lexists(path)


def check_is_store(name: str, path: str) -> None:
    """Even --overwrite deletes no folder but one of our own stores."""
    with contextlib.suppress(OSError), open(os.path.join(path, "zarr.json"), "rb") as file:
        if b'"format":"rrjax"' in file.read().replace(b" ", b""):
            return
    raise InputError(
        f"{name} exists and is not a store of rrjax, so it is left alone; choose another out (--out)"
    )
