"""A store ends as that of an unbroken run, byte for byte, whatever happens on the way."""

import errno
import os
import pathlib
import shutil
import signal
import time

import numpy as np
import pytest
import xarray
from cli_kit import CHUNKED, COUNT, KEPT, RUN, assert_rows, content, expected, finish, write
from kit import digest

import rrjax
from rrjax.results import planning, running
from rrjax.results.store import Store
from rrjax.sampling.auto import Choice


def breaks(monkeypatch, after, error):
    """Makes a store fail once it has written `after` arrays."""
    original, count = Store._write, iter(range(after))

    def write(*arguments, **keywords):
        if next(count, None) is None:
            raise error
        original(*arguments, **keywords)

    monkeypatch.setattr(Store, "_write", write)


@pytest.mark.parametrize("after", [0, 1, 2, 3, 5, 9, 12])
def test_a_full_disk_at_any_moment(shell, monkeypatch, after):
    with monkeypatch.context() as patch:
        breaks(patch, after, OSError(errno.ENOSPC, "No space left on device"))
        assert "No space left on device; the same command resumes" in shell.error(
            CHUNKED + " --out a.zarr", 1
        )
    result, ready = rrjax.load("a.zarr"), min(after // 3 * 32, COUNT)
    assert not result.complete
    assert result.done.tolist() == [True] * ready + [False] * (COUNT - ready)
    np.testing.assert_array_equal(result.values[:ready], expected().values[:ready])
    assert (result.values[ready:] == -128).all()
    assert np.isnan(result.statistics["density"].mean)
    assert f"not complete, with {ready} samples ready" in shell("info a.zarr")
    assert shell.json(CHUNKED + " --out a.zarr")["num_drawn"] == COUNT - ready
    assert content("a.zarr") == shell.whole()


def test_an_unwritten_chunk_is_no_sample_in_xarray_either(shell, monkeypatch):
    breaks(monkeypatch, 3, KeyboardInterrupt())
    assert "interrupted; the same command resumes" in shell.error(CHUNKED + " --out a.zarr", 130)
    with xarray.open_dataset("a.zarr", engine="zarr") as data:
        assert data["done"].sum() == 32
        assert (data["values"][32:] == -128).all()
        assert np.isnan(data["density"])


def test_a_command_that_overwrites_resumes_too(shell, monkeypatch):
    shell(CHUNKED + " --out a.zarr --seed 2")
    line = CHUNKED + " --out a.zarr --overwrite"
    with monkeypatch.context() as patch:
        breaks(patch, 3, KeyboardInterrupt())
        shell.error(line, 130)
    assert shell.json(line)["num_drawn"] == COUNT - 32
    assert_rows(rrjax.load("a.zarr"), expected())
    assert shell.json(line)["num_drawn"] == COUNT


@pytest.mark.parametrize("flags", ["", "--out a.zarr/ --overwrite"])
def test_a_store_resumes_without_its_command_or_inputs(shell, monkeypatch, flags):
    with monkeypatch.context() as patch:
        breaks(patch, 3, KeyboardInterrupt())
        shell.error(CHUNKED + " --out a.zarr", 130)
    whole = shell.whole()
    os.remove("house.csv")
    assert "is an input" in shell.error("run a.zarr --out a.zarr --seed 2 --overwrite")
    assert shell.json(f"run a.zarr {flags}")["num_drawn"] == COUNT - 32
    assert content("a.zarr") == whole


def spoil(file):
    old = pathlib.Path(file).read_bytes()
    write(file, old[:-1] + bytes([old[-1] ^ 1]))


@pytest.mark.parametrize("file", ["values/c/1/0", "steps/c/1", "done/c/1"])
@pytest.mark.parametrize("lose", [os.remove, lambda file: write(file, "")], ids=["removed", "emptied"])
def test_a_lost_chunk_is_no_sample_and_is_drawn_again(shell, file, lose):
    whole = shell.store()
    lose(f"a.zarr/{file}")
    result, there = rrjax.load("a.zarr"), np.arange(COUNT) // 32 != 1
    assert not result.complete
    if lose is os.remove:
        np.testing.assert_array_equal(result.done, there)
        np.testing.assert_array_equal(result.steps >= 0, there)
        np.testing.assert_array_equal(result.rows(30, 70).done, there[30:70])
        np.testing.assert_array_equal(result.values[there], np.asarray(expected().values)[there])
        np.testing.assert_array_equal(result.to_xarray()["done"], there)
        assert "not complete, with 58 samples ready" in shell("info a.zarr")
    assert shell.json("run a.zarr")["num_drawn"] == 32
    assert content("a.zarr") == whole


@pytest.mark.parametrize("file", ["values/c/1/0", "steps/c/1", "done/c/1"])
@pytest.mark.parametrize("line", ["run a.zarr", CHUNKED + " --out a.zarr"])
def test_a_damaged_chunk_is_named_and_drawn_again(shell, file, line):
    whole = shell.store()
    spoil(f"a.zarr/{file}")
    with pytest.raises(rrjax.InputError, match=r"chunk 1 of a.zarr is damaged; rrjax run a.zarr makes"):
        rrjax.load("a.zarr").rows(0, COUNT)
    assert shell.json(line)["num_drawn"] == 32
    assert "warning: chunk 1 of a.zarr is damaged" in shell.err
    assert content("a.zarr") == whole


@pytest.mark.parametrize("harm", [os.remove, spoil])
@pytest.mark.parametrize("name", ["density", "density_num_samples", "measured"])
@pytest.mark.parametrize("is_scan", [False, True])
def test_a_lost_or_damaged_statistic_is_measured_again(shell, harm, name, is_scan):
    whole = shell.store(RUN.replace("--fugacity 0.4", "--scan fugacity=0.1,0.4") if is_scan else CHUNKED)
    harm(f"a.zarr/{name}/c" + "/1" * is_scan)
    if harm is spoil:
        assert ("point 1" if is_scan else "a statistic") in shell.error("info a.zarr")
    else:
        result = rrjax.load("a.zarr")
        assert not result.complete
        assert np.isnan(result.statistics["density"].mean).tolist() == ([False, True] if is_scan else True)
    assert shell.json("run a.zarr")["num_drawn"] == COUNT * is_scan
    assert content("a.zarr") == whole


@pytest.mark.parametrize("file", ["edges/c/0/0", "graph_weights/c/0", "node/c/0"])
def test_a_lost_input_is_no_other_model_and_is_written_again(shell, file):
    whole = shell.store()
    os.remove(f"a.zarr/{file}")
    assert "graph or parameters in a.zarr are damaged; repeat the command" in shell.error("run a.zarr")
    assert shell.json(CHUNKED + " --out a.zarr")["num_drawn"] == 0
    assert content("a.zarr") == whole


def test_a_result_that_is_open_while_its_store_grows_stays_consistent(shell, monkeypatch):
    monkeypatch.setattr(running, "_chunks_per_call", lambda *_: 1)
    shell(CHUNKED + " --out a.zarr --shard 0/3")
    result = rrjax.load("a.zarr")
    early = result.values
    assert np.isnan(result.statistics["density"].mean)
    shell(CHUNKED + " --out a.zarr")
    assert early[result.done].min() == 0
    assert result.complete
    assert result.statistics["density"].num_samples == COUNT


@pytest.mark.parametrize("order", [(1, 0), (2, 0, 1), (0, 4, 3, 2, 1)])
def test_shards_in_any_order(shell, monkeypatch, order):
    monkeypatch.setattr(running, "_chunks_per_call", lambda *_: 1)
    found = [shell.json(f"{CHUNKED} --out a.zarr --shard {part}/{len(order)}") for part in order]
    assert [one["complete"] for one in found] == [False] * (len(order) - 1) + [True]
    assert sum(one["num_drawn"] for one in found) == COUNT
    assert content("a.zarr") == shell.whole()


@pytest.mark.parametrize("seed", [1, 2])
def test_shards_that_start_together_share_a_store_only_for_one_run(shell, monkeypatch, seed):
    monkeypatch.setattr(running, "_chunks_per_call", lambda *_: 1)
    create = Store._create

    def overtaken(store, path):
        monkeypatch.setattr(Store, "_create", create)
        shell(f"{CHUNKED} --out a.zarr --shard 1/2 --seed {seed}")
        create(store, path)

    monkeypatch.setattr(Store, "_create", overtaken)
    if seed == 1:
        shell(CHUNKED + " --out a.zarr --shard 0/2")
        assert_rows(rrjax.load("a.zarr"), expected())
    else:
        assert "seed is 2 there" in shell.error(CHUNKED + " --out a.zarr --shard 0/2")
        assert not rrjax.load("a.zarr").done[:32].any()
    assert sorted(os.listdir()) == ["a.zarr", "house.csv"]


def test_no_row_of_cftp_counts_until_all_have_finished(shell, monkeypatch):
    monkeypatch.setattr(running, "_chunks_per_call", lambda *_: 1)
    line = f"{CHUNKED} --method cftp --fugacity 2 --num-samples 320"
    shell(line + " --out whole.npz")
    whole = rrjax.load("whole.npz")

    shell(line + " --out a.zarr --shard 1/2")
    with xarray.open_dataset("a.zarr", engine="zarr") as data:
        assert not data["done"].any()
        assert (data["values"] == -128).all()
    shell(line + " --out a.zarr --shard 0/2")
    assert_rows(rrjax.load("a.zarr"), whole)

    def stuck(budget):
        options = {"method": "cftp", "max_steps": budget}
        chunks = (rrjax.sample(whole.key, whole.model, 32, start=32 * i, **options) for i in range(10))
        return [int(not chunk.done.all()) for chunk in chunks]

    budget = next(budget for budget in range(1, 1000) if sum(stuck(budget)) <= 5)
    assert any(stuck(budget))
    line += f" --max-steps {budget}"
    assert "not exact" in shell.error(line + " --out b.npz", 1)
    assert not os.path.exists("b.npz")
    statuses = [shell.status(f"{line} --out b.zarr --shard {part}/10") for part in range(10)]
    assert statuses == stuck(budget)
    assert not rrjax.load("b.zarr").done.any()


@pytest.mark.slow
def test_a_real_run_is_killed_interrupted_and_resumed(shell, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)  # it would win over the command's own
    line = f"{RUN} --num-samples 8000 --rows-per-chunk 32 --out "

    def stopped_by(signum):
        def written():
            return len(list(pathlib.Path("a.zarr/done/c").glob("*")))

        process, goal = shell.start(line + "a.zarr --num-devices 2"), written() + 10
        deadline = time.monotonic() + 200
        while written() < goal and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.005)
        process.send_signal(signum)
        status, _, err = finish(process)
        assert status == -signum, err
        assert 0 < rrjax.load("a.zarr").done.sum() < 8000
        return err

    assert not stopped_by(signal.SIGKILL)
    resuming, interrupted = stopped_by(signal.SIGINT).splitlines()
    assert resuming.startswith("rrjax: resuming a.zarr")
    assert interrupted == "rrjax: interrupted; the same command resumes a.zarr"
    assert list(shell.cache.iterdir())
    assert shell.json(line + "a.zarr")["num_drawn"] < 8000
    shell(line + "whole.zarr")
    assert content("a.zarr") == content("whole.zarr")


# Begun by rrjax 0.1.0 with `auto`, and one shard of each. The numbers are those of its unbroken runs.
BEGUN = "sample ising --graph grid --shape 16x16 --periodic --num-samples 64 --seed 1 --out a.zarr"


@pytest.fixture
def other_auto(monkeypatch):
    """Makes `auto` choose what it never has."""
    return monkeypatch.setattr(planning, "choose_method", lambda _: Choice("heat_bath", "it is new"))


@pytest.mark.parametrize("by_name", [False, True])
@pytest.mark.parametrize(
    ("name", "beta", "method", "rows"),
    [("half", 0.1, "sweep", "b6dad5fac4171526"), ("half_pending", 0.4, "cftp", "c248da35ad4f8350")],
)
def test_a_store_of_an_earlier_version_is_finished_with_its_method(
    shell, other_auto, name, beta, method, rows, by_name
):
    shutil.copytree(KEPT / f"{name}.zarr", "a.zarr")
    found = shell.json("run a.zarr" if by_name else f"{BEGUN} --beta {beta} --rows-per-chunk 32")
    assert (found["method"], found["num_drawn"], found["complete"]) == (method, 32, True)
    assert digest(rrjax.load("a.zarr")) == rows


@pytest.mark.parametrize("by_name", [False, True])
def test_a_scan_of_an_earlier_version_is_finished_with_its_methods(shell, other_auto, by_name):
    shutil.copytree(KEPT / "half_scan.zarr", "a.zarr")
    found = shell.json("run a.zarr" if by_name else f"{BEGUN} --scan beta=0.05,0.1,0.4 --statistics energy")
    assert [point["method"] for point in found["points"]] == ["sweep", "sweep", "cftp"]
    assert found["statistics"]["energy"]["mean"] == pytest.approx([-0.09912109, -0.18896484, -1.13110352])


@pytest.mark.parametrize("out", ["a.npz", "a.csv", "a.zarr"])
def test_a_finished_run_is_the_same_run_after_an_upgrade(shell, request, out):
    line = f"{RUN} --method auto --out {out}"
    method = shell.json(line)["method"]
    assert rrjax.load(out).description["versions"]["rrjax"] == rrjax.__version__
    request.getfixturevalue("other_auto")
    assert shell.json(line)["method"] == method
    assert "already holds this run" in shell.err
    assert f"method is {method} there" in shell.error(line + " --method basic")


def test_shards_finish_a_store_of_an_earlier_version(shell, other_auto):
    shutil.copytree(KEPT / "half.zarr", "a.zarr")
    line = f"{BEGUN} --beta 0.1 --rows-per-chunk 32 --shard"
    assert sum(shell.json(f"{line} {part}/2")["num_drawn"] for part in range(2)) == 32
    assert digest(rrjax.load("a.zarr")) == "b6dad5fac4171526"
