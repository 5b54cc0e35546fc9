"""A run in full: the problem, the settings that decide its result, and the record of both."""

import dataclasses
import functools
import json
import platform
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

import rrjax
from rrjax.engine.devices import local_devices, round_up
from rrjax.engine.protocol import Sampler
from rrjax.errors import BudgetError, RRJaxError
from rrjax.models import Model
from rrjax.results.problem import Problem, Variable
from rrjax.samplers.elimination import exact_log_partition, exact_marginals
from rrjax.sampling.calls import sampler_for

FORMAT_VERSION = 2  # the latest; a result records the earliest that can hold it
SAMPLES = ("values", "steps", "done")  # the arrays of samples, in the order of writing

# These can be asked for like statistics, but are not computed from the run's samples.
EXACT = {"exact_log_partition": exact_log_partition, "exact_marginals": exact_marginals}
COMPUTED = ("log_partition", *EXACT)


class Scan(NamedTuple):
    parameter: str
    values: list[Any]


@dataclasses.dataclass(frozen=True)
class Point:
    """One model of a run, and how it is sampled. Without a method, nothing is."""

    method: str | None
    reason: str | None = None
    linear_time_proven: bool | None = None
    guarantee: str | None = None


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything that a result depends on.

    Attributes:
        seed: None for samples that were drawn elsewhere.
        keeps_samples: Whether the rows come to the host. If not, only statistics do.
        points: One for each value of the scan, or else just one.
        most_rows: The rows of a chunk, if the user has set them.
        chunk_size: As for `sample`. It changes no result.
        origin: The config as JSON, which a result quotes and nothing here reads.
    """

    problem: Problem
    num_samples: int
    seed: int | None
    statistics: tuple[str, ...]
    scan: Scan | None = None
    keeps_samples: bool = True
    points: tuple[Point, ...] = ()
    max_steps: int | None = None
    target_stderr: float | None = None
    most_rows: int | None = None
    chunk_size: int | None = None
    origin: str = "{}"

    @property
    def num_points(self) -> int:
        return len(self.scan.values) if self.scan else 1

    def model(self, point: int = 0) -> Model:
        if self.scan is None:
            return self._only_model
        return self.problem.model(**{self.scan.parameter: self.scan.values[point]})

    @functools.cached_property
    def _only_model(self) -> Model:
        return self.problem.model()

    def key(self, point: int = 0) -> jax.Array:
        assert self.seed is not None
        return jax.random.fold_in(key_of_seed(self.seed), point) if self.scan else key_of_seed(self.seed)

    def sampler(self, point: int = 0) -> Sampler:
        return sampler_for(self.model(point), self.points[point].method)

    def is_interruptible(self, point: int = 0) -> bool:
        """Whether the rows that have finished are exact while others have not."""
        return self.points[point].method is None or self.sampler(point).interruptible

    def placed(self, error: RRJaxError, point: int) -> RRJaxError:
        """`error`, saying at which point of a scan it arose."""
        if self.scan is None:
            return error
        return type(error)(f"at {self.scan.parameter} = {self.scan.values[point]:g}: {error}")

    def not_exact(self, point: int = 0) -> BudgetError:
        """For a method that cannot be interrupted, when a row runs out of `max_steps`."""
        return BudgetError(
            f"a sample did not finish within max_steps = {self.max_steps:,}, and with method"
            f" {self.points[point].method!r} the others are then not exact either, so none is kept; raise"
            " max_steps or leave it out"
        )

    @functools.cached_property
    def size(self) -> int:
        return self.model().size

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """Of the samples' values."""
        return self.model().site_values().dtype

    @property
    def sample_bytes(self) -> int:
        return self.num_samples * (self.size * self.dtype.itemsize + 5)

    @functools.cached_property
    def rows_per_chunk(self) -> int:
        """By default a few megabytes, or more in a run that would have thousands of chunks."""
        size, count = max(self.size, 1), self.num_samples
        if self.most_rows is not None:
            return min(self.most_rows, max(2**30 // (size * self.dtype.itemsize), 1), count)
        sites = min(max(2**22, size * count // 4096), 2**26)
        chunks = -(-count // max(sites // max(size, 16), 1))
        return min(round_up(-(-count // chunks), 32), max(2**28 // size, 1), count)

    @property
    def num_chunks(self) -> int:
        return -(-self.num_samples // self.rows_per_chunk)

    def rows_of(self, chunk: int) -> slice:
        return slice(chunk * self.rows_per_chunk, min((chunk + 1) * self.rows_per_chunk, self.num_samples))

    def axes_of(self, statistic: str) -> dict[str, int]:
        """The named axes of a statistic, with their lengths."""
        graph, states = self.problem.graph, len(self.model().site_values())
        lengths = {"edge": graph.num_edges if graph else 0, "state": states}
        return {axis: lengths.get(axis, self.size) for axis in self.problem.axes_of_statistic(statistic)}

    def blank_table(self) -> dict[str, Variable]:
        """The arrays that hold the statistics, before anything is measured."""
        along = {self.scan.parameter: self.num_points} if self.scan else {}

        def blank(axes: Mapping[str, int], fill: Any) -> Variable:
            lengths = {**along, **axes}
            return Variable(tuple(lengths), np.full(tuple(lengths.values()), fill))

        table = {"mean_steps": blank({}, np.nan)} if self.keeps_samples else {}
        for name in self.statistics:
            axes = self.axes_of(name)
            table |= {name: blank(axes, np.nan), f"{name}_stderr": blank(axes, np.nan)}
            table[f"{name}_num_samples"] = blank({}, np.int64(0))
        return table | {"measured": blank({}, False)}

    @functools.cached_property
    def description(self) -> dict[str, Any]:
        """The record that a result keeps. It has no times or places, so equal runs give equal results."""
        graph = self.problem.graph
        sizes = ("num_nodes", "num_edges", "max_degree")
        return {
            "format": "rrjax",
            "format_version": self.problem.format_version,
            "model": self.problem.kind,
            "parameters": self.problem.scalars(),
            "graph": None if graph is None else {name: getattr(graph, name) for name in sizes},
            "size": self.size,
            "seed": self.seed,
            "num_samples": self.num_samples,
            "max_steps": self.max_steps,
            "target_stderr": self.target_stderr,
            "statistics": list(self.statistics),
            "scan": self.scan._asdict() if self.scan else None,
            "method": ", ".join(dict.fromkeys(p.method for p in self.points if p.method)) or None,
            "points": [dataclasses.asdict(point) for point in self.points],
            "keep_samples": self.keeps_samples,
            "rows_per_chunk": self.rows_per_chunk if self.keeps_samples else None,
            "x64": jax.dtypes.canonicalize_dtype(float) == np.float64,
            "inputs_sha256": self.problem.digest(),
            "config": json.loads(self.origin),
            "platform": local_devices()[0].platform,
            "versions": versions(),
        }


def key_of_seed(seed: int) -> jax.Array:
    """`jax.random.key(seed)`, except that the bits from 2^32 up count even without x64."""
    words = np.array(divmod(seed, 2**32), np.uint32)
    return jax.random.wrap_key_data(jax.numpy.asarray(words), impl="threefry2x32")


def known_arrays(problem: Problem, scan: Scan | None) -> dict[str, Variable]:
    """The arrays of a result that are known before the run."""
    scanned = {scan.parameter: Variable((scan.parameter,), np.array(scan.values))} if scan else {}
    return problem.variables() | scanned


def difference(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> str | None:
    """In words, the first thing that makes two descriptions those of different runs; None if nothing does."""

    def facts(description: Mapping[str, Any]) -> dict[str, Any]:
        settings = ("seed", "num_samples", "scan", "method", "max_steps", "target_stderr", "statistics")
        return {
            "model": description["model"],
            **description["parameters"],
            "graph": description["graph"],
            **{key: description[key] for key in (*settings, "keep_samples", "rows_per_chunk", "x64")},
            "the method of each point": [point["method"] for point in description["points"]],
        }

    here, there = facts(ours), facts(theirs)
    for key in here | there:
        if here.get(key) != there.get(key):
            return (
                f"{key} is {there.get(key, 'not set')!s:.70} there and {here.get(key, 'not set')!s:.70} here"
            )
    return None if ours["inputs_sha256"] == theirs["inputs_sha256"] else "its graph or parameters differ"


def versions() -> dict[str, str]:
    packages = {package.__name__: package.__version__ for package in (rrjax, jax, jaxlib, np)}
    return packages | {"python": platform.python_version()}
