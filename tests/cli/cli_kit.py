"""What the tests of the command line share: one small graph, and ways to run a command on it."""

import dataclasses
import json
import os
import pathlib
import shlex
import shutil
import subprocess
import sys

import jax
import numpy as np

import rrjax
from rrjax.cli import main

ROOT = pathlib.Path(__file__).parents[2]
# Written by rrjax 0.1.0. Every later release must open them, so they are never made anew.
KEPT = pathlib.Path(__file__).parent / "format_1"

LABELS = ["a", "b", "c", "Zoë d", "=1+1", "f"]
PAIRS = [(0, 1), (2, 1), (2, 3), (3, 0), (0, 4), (4, 1), (5, 1), (5, 2)]
WEIGHTS = [0.5, -0.25, 1.0, 0.75, -1.0, 0.125, 0.25, -0.5]
EDGES = "source,target,weight\n" + "".join(
    f"{LABELS[u]},{LABELS[v]},{w}\n" for (u, v), w in zip(PAIRS, WEIGHTS, strict=True)
)
GRAPH = rrjax.Graph.from_edges(PAIRS, weights=WEIGHTS, labels=LABELS)

# Three chunks, of which the last is short.
COUNT = 90
RUN = f"sample hard-core --graph house.csv --fugacity 0.4 --method improved --num-samples {COUNT} --seed 1"
CHUNKED = RUN + " --rows-per-chunk 32"


def expected(**options):
    """What the library draws for `RUN`."""
    model = rrjax.HardCore(GRAPH, fugacity=0.4)
    return rrjax.sample(jax.random.key(1), model, COUNT, **{"method": "improved", **options})


def assert_rows(result, draws):
    for name in ("values", "steps", "done"):
        np.testing.assert_array_equal(getattr(result, name), np.asarray(getattr(draws, name)), strict=True)


def content(path):
    """Every file under `path`, by name."""
    path = pathlib.Path(path)
    return {str(file.relative_to(path)): file.read_bytes() for file in path.rglob("*") if file.is_file()}


def write(name, text):
    path = pathlib.Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode() if isinstance(text, str) else text)


@dataclasses.dataclass
class Shell:
    capsys: object
    cache: pathlib.Path
    stores: dict
    err: str = ""

    def status(self, line):
        status = main(shlex.split(line))
        self.out, self.err = self.capsys.readouterr()
        return status

    def __call__(self, line):
        """The output of a command that must succeed."""
        assert self.status(line) == 0, self.err
        return self.out

    def whole(self, line=CHUNKED):
        """The files of the store that an unbroken run writes. It is run once for all the tests."""
        if line not in self.stores:
            self(line + " --out whole.zarr")
            self.stores[line] = content("whole.zarr")
            shutil.rmtree("whole.zarr")
        return self.stores[line]

    def store(self, line=CHUNKED):
        """The same, and puts them in `a.zarr`."""
        for name, data in self.whole(line).items():
            write(f"a.zarr/{name}", data)
        return self.whole(line)

    def json(self, line):
        return json.loads(self(line + " --json"))

    def error(self, line, status=2):
        """The one line of a command that must fail."""
        assert self.status(line) == status, self.err
        assert not self.out
        (message,) = self.err.splitlines()
        assert message.startswith("rrjax: ")
        return message

    def start(self, line, program=("-m", "rrjax"), **variables):
        """The command as a process of its own, which knows of no proxy or cluster."""
        inherited = {k: v for k, v in os.environ.items() if "proxy" not in k.lower() and "SLURM" not in k}
        own = {"RRJAX_CACHE_DIR": str(self.cache), "JAX_PLATFORMS": "cpu", "PYTHONUTF8": "1"}
        own["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(jax.config.values["jax_disable_most_optimizations"])
        return subprocess.Popen(
            [sys.executable, *program, *shlex.split(line)],
            env=inherited | own | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
        )

    def start_all(self, lines, **variables):
        """Starting a process is the cost, so one runs all these commands, and prints their statuses last."""
        program = (
            "import sys, shlex, rrjax.cli; print([rrjax.cli.main(shlex.split(a)) for a in sys.argv[1:]])"
        )
        return self.start(shlex.join(lines), ("-c", program), **variables)


def finish(process):
    """The status and the two outputs. The process is ended whatever happens."""
    try:
        out, err = process.communicate(timeout=240)
    finally:
        process.kill()
    return process.returncode, out, err
