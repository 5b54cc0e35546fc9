"""What `rrjax.load` returns."""

import contextlib
import functools
import importlib
import itertools
import json
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from rrjax._util.machine import machine_memory
from rrjax.engine.protocol import Samples, fill_value
from rrjax.errors import InputError, RRJaxError, RRJaxWarning
from rrjax.estimation import Estimate
from rrjax.graphs import Graph
from rrjax.models import Model
from rrjax.results.job import FORMAT_VERSION, SAMPLES, Scan, key_of_seed, known_arrays
from rrjax.results.problem import Problem, Variable, with_coordinates

_FIELDS = (
    *("model", "parameters", "graph", "size", "seed", "num_samples", "max_steps", "target_stderr"),
    *("statistics", "scan", "method", "points", "keep_samples", "rows_per_chunk", "x64", "inputs_sha256"),
    *("config", "platform", "versions"),
)
DAMAGE = (ValueError, LookupError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    """Turns whatever a damaged result raises into one of our errors."""
    try:
        yield
    except RRJaxError:
        raise
    except (*DAMAGE, OSError) as error:
        if isinstance(error, PermissionError):
            raise InputError(f"{name} cannot be read: {error.strerror}") from None
        raise InputError(
            f"{name} is damaged, or is not a result of rrjax; check the path, or run again"
        ) from error


def checked_description(description: Any, name: str) -> dict[str, Any]:
    if not isinstance(description, dict) or description.get("format") != "rrjax":
        raise InputError(f"{name} is not a result of rrjax; check the path")
    if description["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {description['format_version']}, and this rrjax reads up to"
            f" {FORMAT_VERSION}; upgrade rrjax"
        )
    if lacking := [field for field in _FIELDS if field not in description]:
        raise InputError(f"{name} is damaged: its description lacks {lacking[0]}; run again")
    return description


class Result:
    """A stored run, as `load` and `run` return it.

    Attributes:
        description: Its record: the config, seed, method, versions and format version.
    """

    def __init__(
        self,
        name: str,
        description: dict[str, Any],
        arrays: Mapping[str, Any],
        problem: Problem | None = None,
    ) -> None:
        """Each of `arrays` need only give a NumPy array when it is indexed."""
        self.description, self._name, self._arrays = description, name, arrays
        if problem is not None:
            self.problem = problem

    def _read(self, name: str, index: Any = ...) -> np.ndarray:
        with reading(self._name):
            return np.asarray(self._arrays[name][index])

    def _is_damaged(self) -> bool:
        """Whether a part that a run could make again fails its checksum."""
        return False

    def _samples(self, name: str, index: Any = ...) -> np.ndarray:
        if not self.description["keep_samples"]:
            raise InputError(f"{self._name} holds statistics and no samples; see its statistics")
        return self._read(name, index)

    def rows(self, start: int, stop: int) -> Samples:
        """Reads some of the samples: the way to read a store larger than memory.

        Args:
            start, stop: The first row, and the one after the last.

        Returns:
            `Samples` of NumPy arrays.
        """
        index = slice(start, stop)
        needed = len(range(self.description["num_samples"])[index]) * self.description["size"]
        if needed > (machine_memory() or needed):
            raise InputError(
                f"these samples of {self._name} need {needed / 1e9:,.1f} GB, more than this machine has; read"
                " them in pieces with rows(start, stop)"
            )
        done, steps, values = (self._samples(name, index) for name in reversed(SAMPLES))
        values[~done] = fill_value(values.dtype)  # a writer may have stopped between the arrays
        arrays: Any = values, steps, done
        return Samples(*arrays)

    @functools.cached_property
    def values(self) -> np.ndarray:
        """`[num_samples, size]`. A row that is not `done` holds the lowest value of the type."""
        rows = self.rows(0, self.description["num_samples"])
        # A store may be growing or losing chunks, and `values[done]` must hold samples all the same.
        values, done = np.asarray(rows.values), vars(self).setdefault("done", np.array(rows.done))
        done &= np.asarray(rows.done)
        values[~done] = fill_value(values.dtype)
        return values

    @functools.cached_property
    def steps(self) -> np.ndarray:
        """`[num_samples]`, and -1 for a row that is not written yet."""
        _ = self.done  # read first, so that no row is done and without steps
        return self._samples("steps")

    @functools.cached_property
    def done(self) -> np.ndarray:
        """`[num_samples]`, whether each row is an exact sample."""
        return self._samples("done")

    @property
    def complete(self) -> bool:
        """Whether all of the run is there. A store may be unfinished, or have lost a file."""
        return bool(self._read("measured").all())

    @property
    def labels(self) -> list[Any]:
        """The names of the nodes, or of a list's items."""
        return list(self.problem.labels)

    @property
    def statistics(self) -> dict[str, Estimate]:
        """Each `Estimate`, by name, with NaN until it is measured. A scan adds a first axis of points."""
        if found := vars(self).get("_statistics"):
            return found
        measured = self._read("measured")

        def part(name: str, blank: float) -> Any:
            return np.where(measured, self._read(name).T, blank).T[()]  # the points are the first axis

        found = {
            name: Estimate(part(name, np.nan), part(f"{name}_stderr", np.nan), part(f"{name}_num_samples", 0))
            for name in self.description["statistics"]
        }
        if measured.all():
            self._statistics = found
        return found

    @property
    def mean_steps(self) -> float:
        """The steps of a sample, on average; NaN until the run has ended."""
        return float(self._samples("mean_steps"))

    @functools.cached_property
    def problem(self) -> Problem:
        record = self.description
        with contextlib.suppress(*DAMAGE, RRJaxWarning), warnings.catch_warnings():
            warnings.simplefilter("error", RRJaxWarning)  # lost edges read as self-loops
            problem = Problem.restored(record["model"], record["parameters"], self._arrays)
            if problem.digest() == record["inputs_sha256"]:
                return problem
        raise InputError(
            f"the graph or parameters in {self._name} are damaged; repeat the command that made it, which"
            " mends a store and with --overwrite replaces a file"
        )

    @property
    def graph(self) -> Graph | None:
        """The `Graph`, with its labels and weights. A list has None."""
        return self.problem.graph

    @property
    def model(self) -> Model:
        """The law that was sampled."""
        if self.description["scan"]:
            raise InputError(f"{self._name} is a scan of many models; build one on its graph")
        return self.problem.model()

    @property
    def key(self) -> jax.Array:
        """The JAX key of the seed. Point i of a scan used `jax.random.fold_in(key, i)`."""
        if self.description["seed"] is None:
            raise InputError(
                f"{self._name} was written by rrjax.save, so it has no key and cannot be repeated"
            )
        return key_of_seed(self.description["seed"])

    def to_pandas(self) -> Any:
        """The result as a table. It needs pandas.

        Returns:
            A `DataFrame` with a row for each finished sample, and a column for each node, edge or position. A
            result without samples gives its table of statistics, with the columns that a `.csv` has.
        """
        pandas = _imported("pandas")
        if not self.description["keep_samples"]:
            header, *rows = self._table()
            return pandas.DataFrame(rows, columns=header)
        values, site = self.values, self.problem.site
        labels = self.problem.labels_along(site, values.shape[1])
        rows = pandas.Index(np.flatnonzero(self.done), name="sample")
        return pandas.DataFrame(values[self.done], rows, pandas.Index(labels, name=site, tupleize_cols=False))

    def to_xarray(self) -> Any:
        """The result as labelled arrays. It needs xarray.

        Returns:
            A `Dataset` in memory, with the arrays and axes of a store. `to_netcdf` can write it.
        """
        record = self.description
        attributes = {"model": record["model"], "description": json.dumps(record)}
        variables = with_coordinates(self.problem, self._variables())
        return _imported("xarray").Dataset({k: tuple(v) for k, v in variables.items()}, attrs=attributes)

    def _variables(self) -> dict[str, Variable]:
        """Every array of the format, with the names of its axes."""
        record, problem = self.description, self.problem
        scan = record["scan"] and Scan(**record["scan"])
        found, along = known_arrays(problem, scan), (scan.parameter,) if scan else ()
        if record["keep_samples"]:
            found["mean_steps"] = Variable((), self._read("mean_steps"))
        for name, estimate in self.statistics.items():
            axes = along + problem.axes_of_statistic(name)
            found[name] = Variable(axes, np.asarray(estimate.mean))
            found[f"{name}_stderr"] = Variable(axes, np.asarray(estimate.stderr))
            found[f"{name}_num_samples"] = Variable(along, np.asarray(estimate.num_samples))
        found["measured"] = Variable(along, self._read("measured"))
        if record["keep_samples"]:
            found["values"] = Variable(("sample", problem.site), self.values)
            found |= {name: Variable(("sample",), getattr(self, name)) for name in SAMPLES[1:]}
        return found

    def _table(self) -> Iterator[list[Any]]:
        """A header, and a row for each point if every statistic is one number, or else for each number."""
        scan, problem, found = self.description["scan"], self.problem, self.statistics
        lead = [scan["parameter"]] if scan else []
        wide = not any(map(problem.axes_of_statistic, found))
        if wide:
            yield [*lead, "method", "num_samples", *(name + end for name in found for end in ("", "_stderr"))]
        else:
            yield [*lead, "statistic", "label", "state", "mean", "stderr"]
        for i, point in enumerate(self.description["points"]):
            index, place = (i, [scan["values"][i]]) if scan else ((), [])
            numbers = {name: (one.mean[index], one.stderr[index]) for name, one in found.items()}
            if wide:
                used = next(iter(found.values())).num_samples[index]
                yield [*place, point["method"], used, *itertools.chain(*numbers.values())]
                continue
            for name, (mean, stderr) in numbers.items():
                axes = map(problem.labels_along, problem.axes_of_statistic(name), mean.shape)
                for labels, *pair in zip(itertools.product(*axes), mean.flat, stderr.flat, strict=True):
                    yield [*place, name, *(*labels, "", "")[:2], *pair]

    def __repr__(self) -> str:
        record = self.description
        return f"Result({self._name!r}, model={record['model']!r}, num_samples={record['num_samples']})"


def _imported(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ModuleNotFoundError:
        raise ModuleNotFoundError(f"this needs {package}: pip install {package}", name=package) from None


def model_in_words(result: Result) -> str:
    """The model of a result, with where its arrays came from and how many nodes are fixed."""
    config, problem = result.description["config"], result.problem
    parts = [problem.kind, *(f"{name} = {value:g}" for name, value in problem.scalars().items())]
    arrays = [name for name in problem.parameters if name not in problem.scalars() and "uai" not in config]
    for name in (*arrays, *(name for name in ("uai", "evidence") if name in config)):
        source = config[name]["file"] if isinstance(config.get(name), dict) else config.get(name)
        parts.append(
            f"{name} " + (f"from {os.path.basename(source)}" if isinstance(source, str) else "as listed")
        )
    if fixed := len(problem.fixed):
        parts.append(f"{fixed:,} node{'s' * (fixed > 1)} fixed")
    return ", ".join(parts)
