"""Drafts of killed writers, a file system that is slow to show others' files, and memory limits."""

import os
import pathlib
import signal
import subprocess
import sys

import numpy as np
import pytest
from kit import HOUSE

import rrjax
from rrjax._util import machine
from rrjax.results import atomic, store_reader
from rrjax.results.job import Job, Point
from rrjax.results.problem import Problem
from rrjax.results.store import Store

MODEL = rrjax.HardCore(HOUSE, fugacity=0.4)
JOB = Job(Problem.of(MODEL), 4, 0, ("density",), points=(Point("improved"),), most_rows=2)
CHUNK = rrjax.Samples(np.zeros((2, 6), np.int8), np.ones(2, np.int32), np.ones(2, bool))

pytestmark = pytest.mark.skipif(os.name != "posix", reason="locks and limits are those of POSIX")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(atomic.time, "sleep", lambda _: None)


def stopped_by(signum, *paths):
    """The end of a process that gets this signal while it writes drafts. It need not load JAX for that."""
    program = f"""
import contextlib, runpy, signal, sys, types
sys.modules["rrjax"] = package = types.ModuleType("rrjax")
package.__path__ = {list(rrjax.__path__)!r}
draft_of = runpy.run_path({atomic.__file__!r})["draft_of"]
with contextlib.ExitStack() as stack:
    for path in {paths!r}:
        open(stack.enter_context(draft_of(path)), "w").close()
    signal.raise_signal({int(signum)})
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    return done.returncode, done.stdout, done.stderr


def test_a_terminated_writer_leaves_no_hidden_draft():
    assert stopped_by(signal.SIGTERM, "a.csv", "a.csv") == (-signal.SIGTERM, "", "")
    assert not os.listdir()


def test_the_draft_of_a_killed_writer_goes_and_that_of_a_live_one_stays():
    assert stopped_by(signal.SIGKILL, "a.zarr") == (-signal.SIGKILL, "", "")
    os.makedirs(".a.zarr.0123abcd.partial/values")  # as 0.1.0 left them
    pathlib.Path(".a.zarr.89abcdef.partial").touch()
    pathlib.Path(".a.zarr.mine.partial").touch()
    assert len(os.listdir()) == 4
    with atomic.draft_of("a.zarr") as live:
        Store(JOB, "a.zarr").begin()
        assert set(os.listdir()) == {"a.zarr", ".a.zarr.mine.partial", pathlib.Path(live).parent.name}
    os.mkdir(".a.zarr.0123abcd.partial")
    Store(JOB, "a.zarr")
    assert set(os.listdir()) == {"a.zarr", ".a.zarr.mine.partial"}


def test_without_locks_only_an_old_draft_goes(monkeypatch):
    monkeypatch.setattr(atomic, "_locked", lambda _: None)
    os.mkdir(".a.npz.00000000.partial")
    os.mkdir(".a.npz.11111111.partial")
    os.utime(".a.npz.00000000.partial", (0, 0))
    atomic.clear_drafts("a.npz")
    assert os.listdir() == [".a.npz.11111111.partial"]


def shows_after(monkeypatch, seconds, path):
    """Hides `path` until that long has been slept, as NFS does with a name that it found absent before."""
    os.rename(path, "hidden")
    slept = [0]

    def sleep(more):
        slept[0] += more
        if slept[0] >= seconds and os.path.exists("hidden"):
            os.rename("hidden", path)

    monkeypatch.setattr(atomic.time, "sleep", sleep)


def test_hosts_wait_for_what_the_others_have_written(monkeypatch):
    first, second = Store(JOB, "a.zarr"), Store(JOB, "a.zarr", leads=False)
    first.begin()
    first.write_chunks({0: CHUNK})
    shows_after(monkeypatch, 60, "a.zarr")
    second.write_chunks({1: CHUNK})
    shows_after(monkeypatch, 60, "a.zarr/done/c/1")
    assert not first.has_all_chunks()
    assert first.has_all_chunks(awaits_share=True)


def test_a_store_that_never_shows_is_on_no_shared_disk():
    with pytest.raises(rrjax.RRJaxError, match="file system that all the hosts share"):
        Store(JOB, "a.zarr", leads=False).write_chunks({1: CHUNK})
    first = Store(JOB, "a.zarr")
    first.begin()
    with pytest.raises(rrjax.RRJaxError, match="file system that all the hosts share"):
        first.has_all_chunks(awaits_share=True)


def test_the_last_shard_asks_again_for_chunks_that_were_absent(monkeypatch):
    last = Store(JOB, "a.zarr", (1, 2))
    last.begin()
    last.write_chunks({0: CHUNK, 1: CHUNK})
    stale, is_written, scandir = {last.result().file("done", 0)}, store_reader.is_written, os.scandir

    def opened(folder):
        stale.difference_update([file for file in stale if os.path.dirname(file) == str(folder)])
        return scandir(folder)

    with monkeypatch.context() as patch:
        patch.setattr(store_reader, "is_written", lambda file: file not in stale and is_written(file))
        patch.setattr(os, "scandir", opened)
        assert last.has_all_chunks()


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        (
            "0::/slurm/job_7/step_0/task_0",
            {
                "slurm/job_7/memory.max": 5000,
                "slurm/job_7/step_0/task_0/memory.max": "max",
                "memory.max": 9000,
            },
        ),
        (
            "5:cpu:/other\n4:blkio,memory:/slurm/job_7/step_0\n0::/",
            {"memory/slurm/job_7/memory.limit_in_bytes": 5000, "memory/other/memory.limit_in_bytes": 10},
        ),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": 5000}),
    ],
)
def test_the_memory_is_that_of_the_jobs_control_group(tmp_path, monkeypatch, groups, limits):
    files = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": size for name, size in limits.items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    assert machine.machine_memory() == 5000


def test_ulimit_counts_whenever_it_is_set(tmp_path, monkeypatch):
    import resource

    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/statm").write_text("1000 1 1 1 0 10 0\n")
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    assert machine.machine_memory() > 10**9
    limits = {resource.RLIMIT_AS: 10**9}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2)
    assert machine.machine_memory() == 10**9 - 1000 * resource.getpagesize()
    pathlib.Path("huge.col").write_text("p edge 190000000 1\ne 1 2\n")
    with pytest.raises(rrjax.InputError, match="GB"):
        rrjax.graphs.read("huge.col")
