"""Does the work of a job that its destination still lacks: chunks of samples, or points of a table."""

import dataclasses
import functools
import importlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from rrjax.engine.devices import local_devices, memory_of
from rrjax.engine.protocol import Guarantee, Samples
from rrjax.errors import RRJaxError
from rrjax.estimation import Estimate, log_partition, measure
from rrjax.results.destination import Destination
from rrjax.results.hosts import Team
from rrjax.results.job import COMPUTED, EXACT, Job
from rrjax.results.platforms import Stopwatch
from rrjax.sampling.calls import guarantee, sample
from rrjax.statistics import from_batches


@dataclasses.dataclass(frozen=True)
class Watcher:
    """Who is told how a run goes. By default nobody is."""

    say: Callable[[str], None] = lambda message: None
    shows_bars: bool = False

    def bar(self, total: int, unit: str, initial: int = 0, items: Iterable[Any] | None = None) -> Any:
        """A progress bar that is wiped when it closes."""
        tqdm = importlib.import_module("tqdm.auto" if self.shows_bars else "tqdm").tqdm
        style = {"unit": f" {unit}", "unit_scale": total >= 1000, "leave": False}
        return tqdm(items, total=total, initial=initial, disable=not self.shows_bars, **style)


@dataclasses.dataclass
class Work:
    """One command's part in a job, and what it has cost so far."""

    job: Job
    destination: Destination
    team: Team
    watcher: Watcher
    clock: Stopwatch = dataclasses.field(default_factory=Stopwatch)
    num_drawn: int = 0
    devices: list[Any] = dataclasses.field(default_factory=local_devices)

    def do(self) -> None:
        team, destination = self.team, self.destination
        todo = team.gather(destination.todo)[0]
        if not self.job.keeps_samples:
            self._measure_points(todo)
            return
        chunks = self._chunks(todo)
        if destination.is_shared:
            for _ in chunks:
                pass
            is_last = team.each(lambda: team.leads and destination.has_all_chunks(awaits_share=team.size > 1))
            if not team.gather(is_last)[0]:
                return
            stored = destination.chunks() if team.leads else ()
            chunks = self.watcher.bar(self.job.num_chunks, "chunks summed", items=stored)
        found = _columns(self._computed(0)) | reduced(self.job, chunks)
        if team.leads:
            destination.write_point(0, found)

    def _chunks(self, todo: list[int]) -> Iterator[Samples]:
        """Draws and writes these chunks, and yields those that this process has seen, in order."""
        job, team, destination = self.job, self.team, self.destination
        if not todo:
            return
        length = min(team.gather(_chunks_per_call(job, -(-len(destination.share) // team.size))))
        batches = _batches(todo, length)
        total = sum(_count(job.rows_of(chunk)) for chunk in destination.share)
        left = sum(_count(job.rows_of(chunk)) for chunk in todo)
        with self.watcher.bar(total, "samples", total - left) as bar:
            for first in range(0, len(batches), team.size):
                turn = batches[first : first + team.size]
                # A spare process repeats a batch, to have arrays to exchange.
                own = turn[team.rank % len(turn)]
                with self.clock.running():
                    found = team.each(functools.partial(self._draw, own[0], length))
                if first == 0:
                    team.each(lambda: destination.begin() if team.leads else None)
                if destination.is_shared:
                    pieces = self._pieces(own if team.rank < len(turn) else [], length, found)
                else:
                    stacked = team.stacked(found)
                    pieces = {}
                    for rank, batch in enumerate(turn):
                        pieces |= self._pieces(batch, length, part_of(stacked, rank))
                team.each(functools.partial(destination.write_chunks, pieces))
                count = sum(_count(job.rows_of(chunk)) for batch in turn for chunk in batch)
                self.num_drawn += count
                bar.update(count)
                yield from pieces.values()

    def _span(self, first_chunk: int, length: int) -> slice:
        """The rows of one call. All calls have as many, so the last reaches back instead of past the end."""
        count = min(length * self.job.rows_per_chunk, self.job.num_samples)
        start = min(self.job.rows_of(first_chunk).start, self.job.num_samples - count)
        return slice(start, start + count)

    def _draw(self, first_chunk: int, length: int) -> Samples:
        job, rows = self.job, self._span(first_chunk, length)
        draws = sample(job.key(), job.model(), _count(rows), start=rows.start, **self._options(0))
        draws = jax.device_get(draws)
        if not job.is_interruptible() and not draws.done.all():
            raise job.not_exact()
        return draws

    def _pieces(self, batch: list[int], length: int, draws: Samples) -> dict[int, Samples]:
        pieces = {}
        for chunk in batch:
            rows, start = self.job.rows_of(chunk), self._span(batch[0], length).start
            pieces[chunk] = part_of(draws, slice(rows.start - start, rows.stop - start))
        return pieces

    def _options(self, point: int) -> dict[str, Any]:
        job = self.job
        return {"method": job.points[point].method, "max_steps": job.max_steps, "chunk_size": job.chunk_size}

    def _measure_points(self, todo: list[int]) -> None:
        total, team = len(self.destination.share), self.team
        with self.watcher.bar(total, "points", total - len(todo)) as bar:
            for point in todo:
                try:
                    found = self._measured(point) | self._computed(point)
                except RRJaxError as error:
                    raise self.job.placed(error, point) from None
                team.each(functools.partial(self._write_point, point, found))
                bar.update()

    def _write_point(self, point: int, found: dict[str, Estimate]) -> None:
        if self.team.leads:
            self.destination.begin()
            self.destination.write_point(point, _columns(found))

    def _measured(self, point: int) -> dict[str, Estimate]:
        job, names = self.job, [name for name in self.job.statistics if name not in COMPUTED]
        if not names:
            return {}
        with self.clock.running():
            arguments = job.key(point), job.model(point), names, job.num_samples
            found = measure(*arguments, target_stderr=job.target_stderr, **self._options(point))
            used = self._used(found[names[0]], point)
        self.num_drawn += job.num_samples + (0 if job.target_stderr is None else used)
        return found

    def _computed(self, point: int) -> dict[str, Estimate]:
        job, model, found = self.job, self.job.model(point), {}
        for name in job.statistics:
            if name in EXACT:
                value = EXACT[name](model)
                found[name] = Estimate(value, np.zeros(value.shape), jax.numpy.int32(0))
            elif name == "log_partition":
                with self.clock.running():
                    arguments = jax.random.fold_in(job.key(point), 1), model, job.num_samples
                    found[name] = log_partition(
                        *arguments, target_stderr=job.target_stderr, **self._options(point)
                    )
                    self.num_drawn += self._used(found[name], point)
        return found

    def _used(self, estimate: Estimate, point: int) -> int:
        if not estimate.num_samples and self.job.size and not self.job.is_interruptible(point):
            raise self.job.not_exact(point)
        return int(estimate.num_samples)


def reduced(job: Job, chunks: Iterable[Samples]) -> dict[str, Any]:
    """The statistics of all of a job's samples, under the names of the arrays that store them."""
    steps = 0

    def finished() -> Iterator[np.ndarray]:
        nonlocal steps
        for chunk in chunks:
            steps += int(np.sum(chunk.steps, dtype=np.int64))
            values, done = np.asarray(chunk.values), np.asarray(chunk.done)
            yield values if done.all() else values[done]

    found = from_batches(job.model(), [name for name in job.statistics if name not in COMPUTED], finished())
    return _columns(found) | {"mean_steps": steps / job.num_samples}


def is_about_tables(proven: Guarantee) -> bool:
    """Whether a method's cost lies in tables that a call's samples share, whatever the parameters."""
    return proven.parameter == "table entries"


def _columns(estimates: dict[str, Estimate]) -> dict[str, Any]:
    """Estimates under the names of the arrays that store them."""
    return {
        name + suffix: np.asarray(part)
        for name, found in estimates.items()
        for suffix, part in (("", found.mean), ("_stderr", found.stderr), ("_num_samples", found.num_samples))
    }


def _chunks_per_call(job: Job, num_chunks: int) -> int:
    """Enough to keep every device busy, and evenly many in each call."""
    devices, row_bytes = local_devices(), (job.size + 5) * job.dtype.itemsize
    rows = max(2**22 // row_bytes, job.sampler().vector_rows, job.chunk_size or 0)
    if devices[0].platform != "cpu":
        rows = max(rows, min(memory_of(devices[0]) // 16 // row_bytes, 2**18))
    if is_about_tables(guarantee(job.model(), job.sampler())):  # every call computes them anew
        rows = max(rows, 2**26 // row_bytes)
    most = max(min(rows * len(devices), 2**30 // row_bytes) // job.rows_per_chunk, 1)
    return -(-num_chunks // -(-num_chunks // most))


def _batches(chunks: list[int], length: int) -> list[list[int]]:
    """Ascending chunks in groups that each lie within `length` of their first."""
    batches: list[list[int]] = []
    for chunk in chunks:
        if not batches or chunk >= batches[-1][0] + length:
            batches.append([])
        batches[-1].append(chunk)
    return batches


def part_of(draws: Samples, index: int | slice) -> Samples:
    return Samples(draws.values[index], draws.steps[index], draws.done[index])


def _count(rows: slice) -> int:
    return rows.stop - rows.start
