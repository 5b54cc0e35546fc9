"""Result files: what they hold, and that none is lost, mixed or misread."""

import csv
import errno
import json
import os
import pathlib
import shutil

import numpy as np
import pytest
import xarray
from cli_kit import CHUNKED, COUNT, GRAPH, KEPT, LABELS, RUN, assert_rows, content, expected, write

import rrjax
from rrjax.results import atomic, destination, files, running
from rrjax.results.files import as_text

FORMATS = ["a.npz", "a.csv", "a.zarr"]

VALUES_1 = [[0, 0, 1], [1, 0, 1], [0, 0, 1], [0, 0, 1], [1, 0, 1], [-128, -128, -128]]


@pytest.fixture
def no_sampling(monkeypatch):
    return lambda: monkeypatch.setattr(running.Work, "do", lambda _: pytest.fail("it began to sample"))


@pytest.mark.parametrize("out", FORMATS)
def test_a_result_records_enough_to_repeat_it(shell, out):
    shell(f"{CHUNKED} --out {out}")
    os.remove("house.csv")
    result = rrjax.load(pathlib.Path(out))
    assert_rows(result, expected())
    assert_rows(
        result.rows(30, 70), rrjax.Samples(*(a[30:70] for a in (result.values, result.steps, result.done)))
    )
    record = result.description
    assert (record["format_version"], record["seed"], record["method"]) == (1, 1, "improved")
    assert record["config"]["graph"] == {"file": "house.csv"}
    assert {"rrjax", "jax", "jaxlib", "numpy", "python"} == set(record["versions"])
    assert result.labels == LABELS
    np.testing.assert_array_equal(result.graph.edges, GRAPH.edges)
    np.testing.assert_array_equal(result.graph.weights, GRAPH.weights)
    shell(f"run {out} --out again.npz")
    assert_rows(rrjax.load("again.npz"), result)
    assert "leave fugacity" in shell.error(f"run {out} --fugacity 1")


def test_an_npz_needs_only_numpy(shell):
    shell(RUN + " --out a.npz")
    with np.load("a.npz", allow_pickle=False) as stored:
        arrays = dict(stored)
    np.testing.assert_array_equal(arrays["values"], np.asarray(expected().values), strict=True)
    assert arrays["labels"].tolist() == LABELS
    assert json.loads(str(arrays["description"]))["parameters"] == {"fugacity": 0.4}


def test_a_store_opens_in_xarray(shell):
    shell.store()
    with xarray.open_dataset("a.zarr", engine="zarr") as data:
        assert data["values"].dims == ("sample", "node")
        column = data["values"].sel(node="Zoë d").to_numpy()
        np.testing.assert_array_equal(column, np.asarray(expected().values)[:, 3], strict=True)
        assert data["done"].all()
        assert data.attrs["seed"] == 1
        assert data["density"].item() == rrjax.load("a.zarr").statistics["density"].mean


def test_a_label_stays_text_in_a_csv(shell):
    shell(RUN + " --out a.csv")
    with open("a.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["sample", "steps", "done", "a", "b", "c", "Zoë d", "'=1+1", "f"]
    np.testing.assert_array_equal(np.array(rows, int)[:, 3:], expected().values)
    assert [as_text(label) for label in ("+x", "-x", "@x", " =x", "\tx", -3)] == [
        *("'+x", "'-x", "'@x", "' =x", "'\tx"),
        "-3",
    ]


@pytest.mark.parametrize("out", FORMATS)
def test_a_result_is_replaced_only_with_the_flag(shell, monkeypatch, out):
    line = f"{RUN} --out {out}"
    shell(line)
    before = content(".")
    assert "seed is 1 there and 2 here" in shell.error(line + " --seed 2")
    assert "fugacity is 0.4 there" in shell.error(line + " --fugacity 0.2")
    assert "did not finish" in shell.error(line + " --fugacity 1e9 --overwrite", status=1)
    assert shell.json(line)["num_drawn"] == 0
    assert "already holds this run" in shell.err
    assert content(".") == before
    write("house.csv", before["house.csv"].replace(b"f,c", b"f,a"))
    assert "its graph or parameters differ" in shell.error(line)
    shell(line + " --seed 2 --overwrite")
    assert rrjax.load(out).description["seed"] == 2
    assert not [name for name in os.listdir() if name.endswith(".partial")]


def test_other_peoples_files_are_left_alone(shell, no_sampling):
    no_sampling()
    for name in ("a.npz", "a.csv", "b.csv.json", "a.zarr/notes.txt", "b.zarr", "c.npz/notes.txt"):
        write(name, "mine")
    before = content(".")
    for out in ("a.npz", "a.csv", "b.csv", "a.zarr", "a.zarr --overwrite", "b.zarr", "c.npz --overwrite"):
        assert "choose another out" in shell.error(f"{RUN} --out {out}")
    assert content(".") == before


def test_a_file_that_appears_during_the_run_is_kept_too(shell, monkeypatch):
    monkeypatch.setattr(destination.File, "begin", lambda _: write("a.npz", "theirs"))
    spare = f"a-{os.getpid()}.npz"
    assert spare in shell.error(RUN + " --out a.npz")
    assert content(".")["a.npz"] == b"theirs"
    assert_rows(rrjax.load(spare), expected())


@pytest.mark.parametrize("out", FORMATS)
def test_an_unwritable_path_fails_before_sampling(shell, no_sampling, out):
    no_sampling()
    assert "cannot be written" in shell.error(f"{RUN} --out house.csv/{out}")
    assert "cannot be written" in shell.error(f"{RUN} --out {'x' * 300}{out}")


@pytest.mark.parametrize("out", FORMATS)
def test_a_run_that_cannot_fit_fails_before_sampling(shell, monkeypatch, no_sampling, out):
    no_sampling()
    usage = shutil.disk_usage(".")._replace(free=2 * 10**9)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    line = f"{RUN} --graph grid --shape 100x100 --num-samples 2e9 --out {out}"
    assert ("2,502.0 GB" if out == "a.zarr" else "20,010.0 GB") in shell.error(line)


@pytest.mark.parametrize("out", ["a.npz", "a.csv"])
def test_a_failed_write_leaves_the_old_result(shell, monkeypatch, out):
    shell(f"{RUN} --out {out}")
    before = content(".")

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(atomic, "flush", full)
    assert f"{out}: No space left" in shell.error(f"{RUN} --out {out} --seed 2 --overwrite", status=1)
    assert content(".") == before


@pytest.mark.parametrize("name", ["run.npz", "run.csv", "run.zarr"])
def test_samples_of_format_1_still_open(name):
    result = rrjax.load(KEPT / name)
    assert result.description["format_version"] == 1
    assert result.labels == ["a", "Zoë", "=1+1"]
    assert result.values.tolist() == VALUES_1
    assert result.done.tolist() == [row[0] != -128 for row in VALUES_1]
    assert result.model.fugacity.tolist() == [0.5, 1.0, 2.0]
    assert result.graph.edges.tolist() == [[0, 1], [1, 2]]
    assert result.statistics["density"].mean == pytest.approx(result.values[result.done].mean())


@pytest.mark.parametrize("name", ["scan.npz", "scan.csv"])
def test_scans_of_format_1_still_open(shell, name):
    result = rrjax.load(KEPT / name)
    assert result.description["scan"] == {"parameter": "fugacity", "values": [1.0, 2.0]}
    assert np.exp(result.statistics["exact_log_partition"].mean) == pytest.approx([5, 11], rel=1e-5)
    assert "2.397895" in shell(f"info '{KEPT / name}'")


def test_a_newer_format_is_refused(shell):
    write("a.csv", (KEPT / "run.csv").read_bytes())
    write(
        "a.csv.json",
        (KEPT / "run.csv.json").read_bytes().replace(b'"format_version": 1', b'"format_version": 3'),
    )
    with pytest.raises(rrjax.InputError, match="upgrade rrjax"):
        rrjax.load("a.csv")


def test_nothing_is_unpickled(shell):
    class Loud:
        def __reduce__(self):
            return os.mkdir, ("unpickled",)

    with np.load(KEPT / "run.npz") as stored:
        np.savez("a.npz", **{**stored, "labels": np.array([Loud()])})
    with pytest.raises(rrjax.InputError, match="damaged"):
        rrjax.load("a.npz")
    assert not os.path.exists("unpickled")


@pytest.mark.parametrize(
    "name", ["run.npz", "run.csv", "run.csv.json", "run.zarr/zarr.json", "run.zarr/values/c/0/0"]
)
def test_a_damaged_result_gives_only_our_own_errors(shell, name):
    shutil.copytree(KEPT, "kept")
    original, rng, refused = (KEPT / name).read_bytes(), np.random.default_rng(0), 0
    for place in rng.integers(len(original), size=30):
        cut = original[:place] + (b"" if place % 2 else bytes([original[place] ^ 1]) + original[place + 1 :])
        write(f"kept/{name}", cut)
        try:
            result = rrjax.load("kept/" + name.split("/")[0].removesuffix(".json"))
            assert len(result.values) == len(result.steps)
            assert result.statistics
        except (rrjax.InputError, rrjax.RRJaxWarning):
            refused += 1
    assert refused >= 10


def test_load_says_what_is_wrong(shell):
    np.savez("other.npz", values=np.zeros(COUNT))
    for path, complaint in (
        ("none.npz", "no such result"),
        ("other.npz", "not a result"),
        ("house.csv", "no description"),
        (".", "not a result"),
    ):
        with pytest.raises(rrjax.InputError, match=complaint):
            rrjax.load(path)


def test_a_table_shows_no_digits_that_were_not_computed():
    assert files._cells([np.float32(0.444), 0.123456789, 1e300, np.nan]) == [
        "0.444",
        "0.123456789",
        "1e+300",
        "",
    ]
