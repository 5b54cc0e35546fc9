"""Turns the settings of a config into a job: checks them, and chooses the methods."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rrjax._util.checks import suggestion, whole_number
from rrjax.errors import InputError, RRJaxError
from rrjax.estimation.ready import available
from rrjax.results import options
from rrjax.results.config import nested
from rrjax.results.job import COMPUTED, EXACT, Job, Point, Scan, difference
from rrjax.results.options import OPTIONS, Config, called
from rrjax.results.problem import Problem
from rrjax.samplers.elimination import table_entries
from rrjax.sampling.auto import choose_method
from rrjax.sampling.calls import guarantee
from rrjax.sampling.plan import MAX_ROWS

MAX_POINTS = 10_000


def job_of(problem: Problem, config: Config, earlier: Sequence[Mapping[str, Any]] = ()) -> Job:
    """If "auto" has chosen for this very run in one of the `earlier` descriptions, that choice stands."""

    def whole(key: str, default: int | None = None, **limits: int) -> Any:
        return whole_number(key, config[key], **limits) if key in config else default

    local = (*options.MACHINE, *options.HOSTS)
    job = Job(
        problem,
        seed=whole("seed", 0, high=2**64 - 1),
        num_samples=whole("num_samples", 1000, low=1, high=MAX_ROWS),
        max_steps=whole("max_steps", high=2**63),
        most_rows=whole("rows_per_chunk", low=1),
        chunk_size=whole("chunk_size", low=1),
        target_stderr=config.get("target_stderr"),
        statistics=(),
        scan=_scan(config),
        keeps_samples=_keeps_samples(config),
        origin=json.dumps(nested({key: value for key, value in config.items() if OPTIONS[key] not in local})),
    )
    job = dataclasses.replace(job, statistics=_statistics(job, config.get("statistics", [])))
    for index in range(job.num_points):
        job.model(index)
    method = _method(config)
    for record in earlier:
        if method == _method(record["config"]) == "auto":
            same = dataclasses.replace(job, points=tuple(Point(**point) for point in record["points"]))
            if not difference(same.description, record):
                return same
    return dataclasses.replace(job, points=tuple(_point(job, i, method) for i in range(job.num_points)))


def _method(config: Mapping[str, Any]) -> str:
    return options.key_of(config.get("method", "auto"))


def _point(job: Job, index: int, method: str) -> Point:
    model, reason = job.model(index), None
    exact = [name for name in job.statistics if name in EXACT]
    try:
        if exact and table_entries(model) is None:
            EXACT[exact[0]](model)  # raises the reason, before anything is sampled
        if len(exact) == len(job.statistics):
            return Point(None)
        if method == "auto":
            choice = choose_method(model, max_steps=job.max_steps)
            method, reason = choice.method, choice.reason
        proven = guarantee(model, method)
    except RRJaxError as error:
        raise job.placed(error, index) from None
    return Point(method, reason, bool(proven.linear), proven.statement)


def _scan(config: Config) -> Scan | None:
    given = options.table(config, "scan")
    if not given:
        return None
    if set(given) not in ({"parameter", "values"}, {"parameter", "start", "stop", "num"}):
        raise InputError("[scan] takes parameter, and either values or all of start, stop and num")
    parameter, values = given["parameter"], given.get("values")
    if values is None:
        start, stop = given["start"], given["stop"]
        num = whole_number("scan.num", given["num"], high=MAX_POINTS)
        if not math.isfinite(stop - start):
            raise InputError(f"a scan's start and stop must be finite, got {start:g} and {stop:g}")
        values = [float(f"{value:.12g}") for value in np.linspace(start, stop, num).round(15)]
    if not 1 <= len(values) <= MAX_POINTS:
        raise InputError(f"a scan takes from 1 to {MAX_POINTS:,} values, got {len(values):,}")
    if parameter == "num_items":
        raise InputError(
            "num_items changes the size of a sample, so it cannot be scanned; make a run for each"
        )
    return Scan(parameter, [OPTIONS[parameter].checked(value, parameter) for value in values])


def _keeps_samples(config: Config) -> bool:
    obstacle = next((key for key in ("scan.parameter", "target_stderr") if key in config), None)
    if obstacle and config.get("keep_samples"):
        raise InputError(f"a run with {called(obstacle)} keeps only statistics; leave keep_samples out")
    names, out = config.get("statistics"), config.get("out", "").rstrip("/").lower()
    usual = not names or (out.endswith((".npz", ".zarr")) and not set(names) <= set(COMPUTED))
    return config.get("keep_samples", usual and not obstacle)


def _statistics(job: Job, names: list[str]) -> tuple[str, ...]:
    """The names asked for. A run with samples, or with no names, has the model's headline first."""
    ready = available(job.model())
    asked = [options.key_of(name).replace("sation", "zation") for name in names]
    for name in asked:
        if name not in (*ready, *COMPUTED):
            choices = suggestion(name, (*ready, *COMPUTED))
            raise InputError(f"{job.problem.kind} has no statistic {name!r}; {choices}")
        if name.endswith("marginals") and job.scan and job.scan.parameter == "num_colors":
            raise InputError(f"the shape of {name} changes with num_colors; leave it out of this scan")
    return tuple(dict.fromkeys([ready[0], *asked] if job.keeps_samples or not asked else asked))
