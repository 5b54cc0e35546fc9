"""Measures rrjax's speed and memory, beside plain C and the peers. It prints Markdown tables.

    python scripts/benchmark.py [SECTION ...] [--models NAME ...] [--platform gpu] [--plot F.png]

The peers need the `benchmark` extra, and C needs a compiler. Run nothing else meanwhile.
"""

import argparse
import importlib.util
import math
import os
import platform
import shutil
import sys
import time
from collections.abc import Iterable
from typing import Any

import jax
from benchmarks import timing
from benchmarks import waits as counting
from benchmarks.cases import CASES, torus
from benchmarks.rivals import GIBBS_SWEEPS
from benchmarks.timing import Job, Timing, in_a_fresh_process, measure
from matplotlib.figure import Figure

import rrjax

SITES = 2**21  # in one call of a fast method
SLOW = {"heat_bath": 4, "blocks": 256, "cluster_cftp": 8}  # these get so many times fewer
EARLIER_NAMES = {"crossover": "auto", "settings": "calls", "extremes": "large"}
HAS_C = shutil.which(os.environ.get("CC", "cc")) is not None


def job(args: argparse.Namespace, case: str, method: str, side: int, **changes: Any) -> Job:
    sites = SITES // SLOW.get(method, 1) * (1 if args.platform == "cpu" or method == "C" else 64)
    count = max(sites // side**2 // 32 * 32, 32 if method in ("sweep", "cftp") else 4)
    return Job(case, method, side, **{"count": count, "platform": args.platform, **changes})


def table(title: str, header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    names = list(map(str, header))
    lines = [names, ["---"] * len(names), *(map(str, row) for row in rows)]
    print(f"\n### {title}\n", *("| " + " | ".join(line) + " |" for line in lines), sep="\n", flush=True)


def label(case: str) -> str:
    return CASES[case].label.format(CASES[case].parameter)


def ns(found: Timing | None) -> str:
    return "–" if found is None else f"{found.per_site:,.{int(found.per_site < 20)}f}"


def beside_c(ours: Timing | None, theirs: Timing | None) -> list[str]:
    """Nanoseconds per site, the speed over C's, and the time to compile."""
    if ours is None:
        return ["–"] * 3
    ratio = "–" if theirs is None else f"{theirs.per_site / ours.per_site:.2g}×"
    differs = " DIFFERENT MEAN" if theirs is not None and abs(ours.z(theirs)) > 5 else ""
    return [ns(ours), ratio + differs, f"{ours.first_call - ours.seconds:.1f} s"]


def speed(args: argparse.Namespace) -> None:
    """Every model and method."""
    found = {}
    for side in args.sides:
        rows = []
        for case in args.models:
            methods = rrjax.methods(CASES[case].build(torus(side), CASES[case].parameter))
            timings = measure(*(job(args, case, method, side) for method in [*methods, *["C"] * HAS_C]))
            theirs = timings.pop()[0] if HAS_C else None
            for i, (method, (ours,)) in enumerate(zip(methods, timings, strict=True)):
                rows.append([label(case) * (i == 0), f"`{method}`", *beside_c(ours, theirs)])
                found[f"{case}, {method}, {side} × {side}"] = ours.per_site if ours else math.nan
        header = ["Model", "Method", "ns per site", "Speed over C's", "Compiling"]
        table(f"Every model and method, on the {side} × {side} torus", header, rows)
    if args.plot:
        figure = Figure(figsize=(7, 1 + len(found) / 5), layout="constrained")
        axes = figure.subplots()
        axes.barh(list(found)[::-1], list(found.values())[::-1], log=True)
        axes.set(xlabel="nanoseconds per site and sample", ymargin=0.01)
        figure.savefig(args.plot, dpi=90)


def large(args: argparse.Namespace) -> None:
    """A million sites, a hub, and one sample of a critical lattice."""
    rows = []
    for case in "hard-core", "ising":
        jobs = [job(args, case, "sweep", 1000), *[job(args, case, "C", 1000, count=32)] * HAS_C]
        ours, theirs, *_ = [each for (each,) in measure(*jobs)] + [None]
        rows.append([label(case), *beside_c(ours, theirs), f"{ours.megabytes:,.0f} MB"])
    header = ["Model", "ns per site", "Speed over C's", "Compiling", "Peak memory"]
    table("32 samples of the 1000 × 1000 torus, by `sweep`", header, rows)
    hub = job(args, "hard-core", "sweep", 100_000, graph="hub", count=1, parameters=(0.2,))
    critical = job(args, "ising", "auto", 512, count=1, parameters=(math.log1p(math.sqrt(2)) / 2,))
    rows = []
    for name, one in {
        "Critical Ising, 512 × 512": critical,
        "Hard-core, a hub of 10,000 in 100,000": hub,
    }.items():
        ((found,),) = measure(one)
        rows.append(
            [name, f"{found.first_call:.1f} s", f"{found.seconds:.3g} s", f"{found.megabytes:,.0f} MB"]
        )
    table("One sample", ["Model", "First call", "Later calls", "Peak memory"], rows)


SCANS = {
    "ising": ((0.02, 0.1, 0.2, 0.3, 0.36, 0.39, 0.4407, 0.6, 0.88), ("sweep", "cftp", "cluster_cftp")),
    "potts": ((0.02, 0.15, 0.3, 0.5, 0.62, 0.75, 1.005, 1.3, 2.0), ("sweep", "cluster", "cluster_cftp")),
}


def auto(args: argparse.Namespace) -> None:
    """Through the critical point: the methods that are ever the fastest, and what `auto` chooses."""
    for case, (betas, methods) in SCANS.items():
        rows, scans = [], {}
        for side in 32, 256:
            names = [rrjax.choose_method(CASES[case].build(torus(side), beta)).method for beta in betas]
            for method in dict.fromkeys([*methods, *names]):
                slowest = {"sweep": 25, "cluster_cftp": math.inf}.get(method, 600)
                scans[side, method] = job(args, case, method, side, parameters=betas, slowest=slowest), names
        found = dict(zip(scans, measure(*(one for one, _ in scans.values())), strict=True))
        for side in 32, 256:
            own = {method: timings for (size, method), timings in found.items() if size == side}
            names = scans[side, methods[0]][1]
            for method, timings in own.items():
                cells = [
                    f"**{ns(t)}**" if name == method else ns(t)
                    for t, name in zip(timings, names, strict=True)
                ]
                rows.append([f"{side} × {side}", f"`{method}`", *cells])
            times = {
                method: [t.per_site if t else math.inf for t in timings] for method, timings in own.items()
            }
            losses = [times[name][i] / min(t[i] for t in times.values()) for i, name in enumerate(names)]
            rows.append([f"{side} × {side}", "`auto` over the fastest", *(f"{loss:.1f}" for loss in losses)])
        table(
            f"{case.title()} by β, in ns per site; `auto` takes the bold", ["Torus", "Method", *betas], rows
        )


def elimination(args: argparse.Namespace) -> None:
    found = in_a_fresh_process(timing.eliminations, args.platform)
    rows = [[name, f"{first:.1f} s", f"{later:.2g} s"] for name, first, later in found]
    table("10,000 samples by `elimination`", ["Model", "First call", "Later calls"], rows)


def start(args: argparse.Namespace) -> None:
    """What a fresh process pays."""
    seconds = min(in_a_fresh_process(timing.first_call, args.platform) for _ in range(2))
    rows = [["The first 1,000 samples of Ising at β = 0.1, 16 × 16 grid", f"{seconds:.1f} s"]]
    counts = 12, 100, 200
    for count, (programs, peak) in zip(
        counts, in_a_fresh_process(timing.many_graphs, args.platform, counts), strict=True
    ):
        rows.append([f"{count} random graphs of 200 nodes", f"{programs} programs, {peak:,.0f} MB"])
    table("A fresh process", ["Work", "Cost"], rows)


def peers(args: argparse.Namespace) -> None:
    rows = []
    for module, name, method, side, changes in (
        ("thrml", f"thrml, {GIBBS_SWEEPS} Gibbs sweeps (approximate)", "sweep", 32, {}),
        ("dwave", "`TreeDecompositionSampler` (exact)", "elimination", 12, {"graph": "grid", "count": 10**4}),
    ):
        if importlib.util.find_spec(module) is None:
            print(f'\n{module} is not installed: pip install ".[benchmark]"')
            continue
        (ours,), (theirs,) = measure(*(job(args, "ising", who, side, **changes) for who in (method, module)))
        where = f"{side} × {side} {changes.get('graph', 'torus')}"
        first = f"{theirs.first_call:.1f} s, {ours.first_call:.1f} s"
        rows.append([name, where, ns(theirs), f"`{method}`: {ns(ours)}", first, f"{ours.z(theirs):.1f}"])
    header = ["Peer", "Graph", "Its ns per site", "rrjax", "First call: its, ours", "z of the energies"]
    table(f"Peers: {label('ising')}", header, rows)


def calls(args: argparse.Namespace) -> None:
    """What each way of calling costs."""
    ways = {"`sample`": "plain", "In `jit`": "jit", "In `vmap`, 8 keys": "vmap", "`estimate`": "estimate"}
    jobs = [job(args, "hard-core", "sweep", 32, count=65_536, setting=way) for way in ways.values()]
    found = measure(*jobs) + measure(job(args, "hard-core", "sweep", 32, count=65_536, cores=2))
    title = f"Ways of calling, in ns per site: 65,536 samples of {label('hard-core')}, 32 × 32"
    table(title, [*ways, "Two cores"], [[ns(each) for (each,) in found]])


def waits(args: argparse.Namespace) -> None:
    """How often a GPU would wait for the host. benchmarks/waits.py counts more cases, on a larger torus."""
    chosen = {name: case for name, case in counting.CASES.items() if case[1] in ("improved", "edge", "tree")}
    rows = [[name, *counting.count(build(torus(16)), method)] for name, (build, method) in chosen.items()]
    table("The program for accelerators: 256 samples, 16 × 16", ["Case", "Waits", "Loop turns"], rows)


def main() -> None:
    sections = {
        section.__name__: section for section in (speed, large, auto, elimination, start, calls, peers, waits)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"of {', '.join(sections)}; default: all"
    )
    parser.add_argument(
        "--models", nargs="+", choices=CASES, default=list(CASES), help="for the speed section"
    )
    parser.add_argument("--sides", nargs="+", type=int, default=[32], help="likewise")
    parser.add_argument("--platform", choices=["cpu", "gpu", "tpu"], default="cpu")
    parser.add_argument("--plot", metavar="F.png", help="draw the speed section")
    args = parser.parse_args()
    args.sections = [EARLIER_NAMES.get(name, name) for name in args.sections]
    if unknown := set(args.sections) - set(sections):
        parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(sections)}")
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the workers share the accelerator with this one
    try:
        device = jax.devices(args.platform)[0].device_kind
    except RuntimeError:
        parser.error(f"JAX finds no {args.platform}; for a GPU, install the cuda extra")
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {platform.machine()}, {device}")
    began = time.monotonic()
    for name in args.sections or sections:
        sections[name](args)
        print(f"{name}: done after {time.monotonic() - began:.0f} s", file=sys.stderr)
    print(f"\nThis took {(time.monotonic() - began) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
