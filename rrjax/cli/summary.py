"""What a run prints: first as a dictionary, which --json shows, and then in words."""

import functools
import itertools
import math
from typing import Any

import numpy as np

from rrjax.cli.terminal import aligned
from rrjax.results.job import COMPUTED, EXACT
from rrjax.results.running import Work
from rrjax.results.stored import Result, model_in_words

JSON_VERSION = 1

_SHOWN_ROWS = 10  # of a statistic that is also in a file


def of_result(result: Result) -> dict[str, Any]:
    record, complete = result.description, result.complete
    shown = ("model", "parameters", "graph", "size", "seed", "num_samples", "method")
    found = {"json_version": JSON_VERSION, **{key: record[key] for key in shown}, "complete": complete}
    if record["scan"]:
        found |= {"scan": record["scan"], "points": record["points"]}
    else:
        found |= record["points"][0]
    found["statistics"] = {name: vars(estimate) for name, estimate in result.statistics.items()}
    found["num_done"] = found["steps_per_site"] = None
    if record["keep_samples"] and complete:
        found["num_done"] = int(result.statistics[record["statistics"][0]].num_samples)
        found["steps_per_site"] = result.mean_steps / max(record["size"], 1)
    elif record["keep_samples"]:
        found["num_done"] = int(result.done.sum())
    return found


def of_work(work: Work) -> dict[str, Any]:
    """What only the command that did the work knows."""
    seconds, devices = work.clock.working, work.devices
    only_host = work.clock.host_cores and not work.clock.stayed
    return {
        "num_drawn": work.num_drawn,
        "seconds": seconds,
        "compile_seconds": work.clock.compiling,
        "samples_per_second": work.num_drawn / seconds if work.num_drawn and seconds else None,
        "platform": "cpu" if only_host else devices[0].platform,
        "num_devices": work.clock.host_cores if only_host else len(devices),
        "moved_to_host": work.clock.host_cores > 0,
        "num_processes": work.team.size,
    }


def with_error(name: str, mean: float, stderr: float) -> str:
    """A statistic to the second digit of its standard error."""
    if math.isnan(mean):
        return "-"
    if not 0 < stderr < math.inf:
        return f"{mean:.7g}" + ("" if name in EXACT else " ± 0" if stderr == 0 else " ± ?")
    digits = max(1 - math.floor(math.log10(stderr)), 0)
    return f"{mean:.{digits}f} ± {stderr:.{digits}f}" if digits < 10 else f"{mean:.4g} ± {stderr:.2g}"


def graph_in_words(graph: dict[str, Any]) -> str:
    return "{num_nodes:,} nodes, {num_edges:,} edges, maximum degree {max_degree:,}".format_map(graph)


def in_words(found: dict[str, Any], result: Result) -> str:
    estimates, scan = result.statistics, found.get("scan")
    scalars = [name for name, estimate in estimates.items() if np.ndim(estimate.mean) == bool(scan)]
    lines = {"model": model_in_words(result)}
    lines["size"] = graph_in_words(found["graph"]) if found["graph"] else f"{found['size']:,} items"
    if found["method"] and not scan:
        lines["method"] = found["method"] + (f" (auto: {found['reason']})" if found["reason"] else "")
        if found["guarantee"]:
            lines["proven fast"] = f"{'yes' if found['linear_time_proven'] else 'no'}: {found['guarantee']}"
    if found["method"] or found["seed"] is None:
        origin = "saved from Python" if found["seed"] is None else f"seed {found['seed']}"
        lines["samples"] = f"{_samples(result)}, {origin}"
    if found["complete"] and not scan:
        for name in scalars:
            lines[name] = with_error(name, estimates[name].mean, estimates[name].stderr)
    if found["steps_per_site"] is not None:
        lines["steps per site"] = f"{found['steps_per_site']:.4g}"
    if found.get("samples_per_second"):
        lines["samples per second"] = _speed(found)
    if found.get("moved_to_host"):
        rows = "all" if found["platform"] == "cpu" else "some"
        why = "a small batch that is made one site at a time would leave the accelerator idle"
        lines["drawn on the host"] = f"{rows} of the samples, because {why}"
    if found["out"]:
        lines["result"] = found["out"] + ("" if found["complete"] else f" ({_progress(found, result)})")
    blocks = [aligned(list(lines.items()))]
    if scan:
        blocks.append(_scan_table(result, scalars))
    for name in estimates:
        if name not in scalars and scan:
            blocks.append(f"{name}: an array at each point; see {found['out'] or '--out or --json'}")
        elif name not in scalars and found["complete"]:
            blocks.append(_array_table(name, result, found["out"]))
    return "\n\n".join(blocks)


def _samples(result: Result) -> str:
    asked, record = result.description["num_samples"], result.description
    if record["scan"]:
        return "a pilot of " * bool(record["target_stderr"]) + f"{asked:,} at each point"
    if not result.complete:
        return f"{asked:,}"
    counts = [int(one.num_samples) for name, one in result.statistics.items() if name not in COMPUTED]
    if not counts:
        return f"{int(result.statistics['log_partition'].num_samples):,} over all stages"
    if record["target_stderr"]:
        return f"{counts[0]:,} after a pilot of {asked:,}"
    return f"{counts[0]:,} finished of {asked:,}" if counts[0] < asked else f"{asked:,}"


def _speed(found: dict[str, Any]) -> str:
    rate, count = found["samples_per_second"], found["num_devices"]
    place = f"{count} {found['platform']} device{'s' * (count > 1)}"
    if found["num_processes"] > 1:
        place += f" in each of {found['num_processes']} processes"
    spelled = f"{float(f'{rate:.3g}'):,.0f}" if rate >= 100 else f"{rate:.3g}"
    return f"{spelled} ({found['seconds']:.2f} s on {place}, and {found['compile_seconds']:.1f} s to compile)"


def _progress(found: dict[str, Any], result: Result) -> str:
    waiting = "waiting for other shards" if found.get("shard") else "rrjax run resumes it"
    if not result.description["keep_samples"]:
        return f"not complete; {waiting}"
    return f"not complete, with {found['num_done']:,} samples ready; {waiting}"


def _scan_table(result: Result, scalars: list[str]) -> str:
    scan, estimates = result.description["scan"], result.statistics
    counts = next(iter(estimates.values())).num_samples
    rows = [[scan["parameter"], "method", "proven fast", "samples", *scalars]]
    for i, (value, point) in enumerate(zip(scan["values"], result.description["points"], strict=True)):
        proven = {True: "yes", False: "no", None: "-"}[point["linear_time_proven"]]
        numbers = [with_error(name, estimates[name].mean[i], estimates[name].stderr[i]) for name in scalars]
        rows.append([f"{value:g}", point["method"] or "-", proven, f"{counts[i]:,}", *numbers])
    return aligned(rows)


def _array_table(name: str, result: Result, out: str | None) -> str:
    problem, estimate = result.problem, result.statistics[name]
    axes = problem.axes_of_statistic(name)
    labels, *columns = map(problem.labels_along, axes, estimate.mean.shape)
    rows = [[axes[0], *([f"{axes[1]} {label}" for label in columns[0]] if columns else [name])]]
    entries = zip(labels, estimate.mean, estimate.stderr, strict=True)
    for label, means, errors in itertools.islice(entries, _SHOWN_ROWS if out else None):
        rows.append([str(label), *map(functools.partial(with_error, name), means.flat, errors.flat)])
    left = len(labels) - (len(rows) - 1)
    table = aligned([row[: _SHOWN_ROWS + 1] for row in rows] if out else rows)
    return f"{name}\n" * bool(columns) + table + f"\n... and {left:,} more rows in {out}" * (left > 0)
