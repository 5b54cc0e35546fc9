"""Measurements, in a fresh process, so that the first call and the peak memory of the first are its own."""

import dataclasses
import math
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

import rrjax
from benchmarks import cases, rivals

SECONDS = 0.4  # calls are repeated for this long, because other work on the host slows some of them
MOST_CALLS = 200

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Job:
    """`count` samples of a case. `method` is one of rrjax's, or the rival "C", "thrml" or "dwave"."""

    case: str
    method: str
    side: int
    count: int
    parameters: tuple[float, ...] = ()  # the case's own if empty
    graph: str = "torus"  # or "grid", or "hub" for a ring of `side` nodes
    setting: str = "plain"  # or "unconfigured", "jit", "vmap", "lockstep", "estimate"
    cores: int = 1
    platform: str = "cpu"
    slowest: float = math.inf  # nanoseconds a site, past which harder parameters are skipped


@dataclasses.dataclass(frozen=True)
class Timing:
    seconds: float  # the fastest of the later calls
    per_site: float  # nanoseconds
    first_call: float
    megabytes: float  # the peak of the whole process, or of the accelerator
    mean: float  # of the case's statistic, with its standard error
    stderr: float

    def z(self, other: "Timing") -> float:
        return (self.mean - other.mean) / math.hypot(self.stderr, other.stderr)


def measure(*jobs: Job) -> list[list[Timing | None]]:
    """For each job, a timing for each parameter; None where the method refuses the model or stalls."""
    return in_a_fresh_process(_measure_all, jobs)


def in_a_fresh_process(function: Callable[..., T], *arguments: Any) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def set_up(job: Job) -> None:
    on_cpu = job.platform == "cpu" or job.method in ("C", "dwave")
    if on_cpu and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: job.cores])
    jax.config.update("jax_platforms", "cpu" if on_cpu else {"gpu": "cuda"}.get(job.platform, job.platform))
    if on_cpu and job.setting != "unconfigured":
        rrjax.configure_cpu(job.cores)


def _measure_all(jobs: tuple[Job, ...]) -> list[list[Timing | None]]:
    set_up(jobs[0])
    return list(map(_measure, jobs))


def _measure(job: Job) -> list[Timing | None]:
    print(job, file=sys.stderr, flush=True)
    if job.graph == "hub":
        graph = cases.with_hub(job.side, job.side // 10)
    else:
        graph = rrjax.graphs.grid((job.side, job.side), periodic=job.graph == "torus")
    found: list[Timing | None] = []
    for parameter in job.parameters or (cases.CASES[job.case].parameter,):
        # Parameters come in order of difficulty.
        stalled = bool(found) and (found[-1] is None or found[-1].per_site > job.slowest)
        try:
            found.append(None if stalled else _time(job, graph, parameter, bool(found)))
        except rrjax.RRJaxError:
            found.append(None)
    return found


def _time(job: Job, graph: rrjax.Graph, parameter: float, is_compiled: bool) -> Timing:
    draw, times = _drawer(job, graph, parameter), []
    for seed in range(MOST_CALLS):
        values = None  # frees the last call's rows
        start = time.perf_counter()
        values = jax.block_until_ready(draw(seed))
        times.append(time.perf_counter() - start)
        if sum(times[not is_compiled :]) > SECONDS:
            break
    stats = jax.local_devices()[0].memory_stats() or {}
    own = _peak_bytes()
    mean = stderr = math.nan
    if job.setting != "estimate" and job.count > 1:
        each = cases.CASES[job.case].statistic(graph, np.asarray(values).reshape(job.count, -1))
        mean, stderr = each.mean(), each.std(ddof=1) / math.sqrt(job.count)
    seconds, peak = min(times), stats.get("peak_bytes_in_use", own)
    return Timing(seconds, seconds / job.count / graph.num_nodes * 1e9, times[0], peak / 1e6, mean, stderr)


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, `ru_maxrss` starts from the parent's
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _drawer(job: Job, graph: rrjax.Graph, parameter: float) -> rivals.Draw:
    case = cases.CASES[job.case]
    if job.method == "C":
        return rivals.plain_c(graph, *case.in_c(parameter), job.count)
    if job.method in ("thrml", "dwave"):
        return (rivals.thrml_gibbs if job.method == "thrml" else rivals.dwave_tree)(
            graph, parameter, job.count
        )
    model, driver = case.build(graph, parameter), "lockstep" if job.setting == "lockstep" else None

    def plain(key: jax.Array, model: Any, count: int = job.count) -> jax.Array:
        return rrjax.sample(key, model, count, method=job.method, driver=driver).values

    def vmapped(key: jax.Array, model: Any) -> jax.Array:
        return jax.vmap(lambda key: plain(key, model, job.count // 8))(jax.random.split(key, 8))

    def estimated(key: jax.Array, model: Any) -> jax.Array:
        return rrjax.estimate(key, model, jnp.mean, job.count, method=job.method).mean

    call = {"jit": jax.jit(plain), "vmap": jax.jit(vmapped), "estimate": estimated}.get(job.setting, plain)
    keys = list(jax.random.split(jax.random.key(0), MOST_CALLS))
    return lambda seed: call(keys[seed], model)


def first_call(platform: str) -> float:
    """The seconds that a process takes for its first 1,000 samples of a small Ising model."""
    set_up(Job("ising", "sweep", 16, 1000, platform=platform))
    start = time.perf_counter()
    model = rrjax.Ising(rrjax.graphs.grid((16, 16)), beta=0.1)
    jax.block_until_ready(rrjax.sample(jax.random.key(0), model, 1000))
    return time.perf_counter() - start


def many_graphs(platform: str, counts: tuple[int, ...]) -> list[tuple[int, float]]:
    """After so many random graphs of one size: how often the sampler was compiled, and the peak megabytes."""
    set_up(Job("ising", "sweep", 200, 32, platform=platform))
    compiled, found = [], []

    def listen(event: str, seconds: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration") and "draw" in details["fun_name"]:
            compiled.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    for seed in range(max(counts)):
        model = rrjax.Ising(rrjax.graphs.erdos_renyi(200, mean_degree=3, seed=seed), beta=0.02)
        jax.block_until_ready(rrjax.sample(jax.random.key(seed), model, 32))
        if seed + 1 in counts:
            found.append((len(compiled), _peak_bytes() / 1e6))
    return found


def eliminations(platform: str) -> list[tuple[str, float, float]]:
    """The seconds of the first call and of the next, for 10,000 samples of a few narrow models."""
    set_up(Job("ising", "elimination", 0, 10_000, platform=platform))
    graphs = {
        "12 × 12 grid": rrjax.graphs.grid((12, 12)),
        "8 × 1000 grid": rrjax.graphs.grid((8, 1000)),
        "10 × 10 torus": cases.torus(10),
        "20 × 20 grid": rrjax.graphs.grid((20, 20)),
    }
    models = {f"Ising, {name}": rrjax.Ising(graph, beta=0.44) for name, graph in graphs.items()}

    def seconds(model: Any) -> float:
        start = time.perf_counter()
        jax.block_until_ready(rrjax.sample(jax.random.key(0), model, 10_000, method="elimination"))
        return time.perf_counter() - start

    lists = {"Move Ahead 1, 22 items": rrjax.MoveAhead1(0.9 ** np.arange(22))}
    return [(name, seconds(model), seconds(model)) for name, model in (models | lists).items()]
