"""`save`, `run`, and results as pandas and xarray objects."""

import errno
import json
import os
import pathlib
import pickle

import jax
import numpy as np
import pytest
import xarray
from kit import HOUSE, PER_EDGE, PER_NODE, assert_same

import rrjax
from rrjax.results import atomic

LABELS = ["007", "1", "NA", "Zoë d", "=1+1", "1e5"]
GRAPH = rrjax.Graph.from_edges(HOUSE.edges, labels=LABELS)
MODEL = rrjax.HardCore(GRAPH, fugacity=0.4)
CONFIG = {
    "model": "hard-core",
    "fugacity": 0.4,
    "method": "improved",
    "num_samples": 90,
    "seed": 1,
    "graph": GRAPH,
}
FORMATS = ["a.npz", "a.csv", "a.zarr"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.check_tracer_leaks(False):  # it turns JAX's caches off, and results trace no code of their own
        yield


def drawn(**options):
    return rrjax.sample(jax.random.key(1), MODEL, 90, method="improved", **options)


def rows_of(result):
    return rrjax.Samples(result.values, result.steps, result.done)


def made_up(*rows):
    return rrjax.Samples(np.array(rows), np.ones(len(rows), int), np.ones(len(rows), bool))


@pytest.mark.parametrize("name", FORMATS)
def test_what_is_saved_is_loaded(name):
    draws = drawn(max_steps=7)
    rrjax.save(pathlib.Path("new", name), draws, MODEL)
    result = rrjax.load(f"new/{name}")
    assert isinstance(result, rrjax.Result)
    assert_same(rows_of(result), draws)
    assert_same(result.model, MODEL)
    assert (result.labels, result.complete) == (LABELS, True)
    assert result.statistics["density"].mean == pytest.approx(result.values[result.done].mean(), rel=1e-5)
    for repeat in (lambda: result.key, lambda: rrjax.run(f"new/{name}")):
        with pytest.raises(rrjax.InputError, match=r"written by rrjax\.save"):
            repeat()


OTHERS = {
    "conditioned": (
        rrjax.condition(rrjax.Ising(GRAPH, beta=0.1, coupling=PER_EDGE), {4: -1}),
        [1, 1, 1, 1, -1, 1],
    ),
    "binary": (rrjax.Ising.from_binary(GRAPH, weights=PER_EDGE, thresholds=PER_NODE), [1, -1, 1, 1, -1, 1]),
    "edges": (rrjax.RandomCluster(GRAPH, p=0.3, q=2), [0, 1] * 4),
    "list": (rrjax.MoveAhead1([5, 20, 1]), [1, 0, 2]),
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.slow_after(2)
def test_other_models_are_saved_with_their_weights(name):
    model, row = OTHERS[name]
    rrjax.save("a.zarr", made_up(row, row), model)
    result = rrjax.load("a.zarr")
    assert type(result.model) is type(model)
    log_weight = jax.jit(lambda model: model.log_weight(np.array(row)))
    assert float(log_weight(result.model)) == pytest.approx(float(log_weight(model)), rel=1e-6)
    assert result.to_pandas().to_numpy().tolist() == [row, row]
    result.to_xarray().to_netcdf("a.nc", engine="scipy")


def test_what_cannot_be_saved_is_refused():
    class Mine(rrjax.HardCore):
        pass

    twins = rrjax.HardCore(rrjax.Graph.from_edges([(0, 1)], labels=[1, "1"]), fugacity=1)
    empty = made_up([0] * 6)
    for arguments, complaint in (
        (("a.txt", empty, MODEL), "must end in .npz"),
        (("a.npz", empty.values, MODEL), "all that sample returned"),
        (("a.npz", MODEL, empty), "all that sample returned"),
        (("a.npz", empty, Mine(GRAPH, fugacity=1)), "not a Mine"),
        (("a.npz", made_up([0, 0]), MODEL), r"shape \[num_samples, 6\]"),
        (("a.npz", made_up([0, 0]), twins), "read alike"),
        (("a.npz", made_up([-1] * 6), MODEL), "never gives"),
        (("a.npz", made_up([1] * 6), OTHERS["conditioned"][0]), "never gives"),
    ):
        with pytest.raises(rrjax.InputError, match=complaint):
            rrjax.save(*arguments)
    with pytest.raises(rrjax.InputError, match="outside jit"):
        jax.jit(lambda draws: rrjax.save("a.npz", draws, MODEL))(empty)
    assert not os.listdir()


@pytest.mark.parametrize("name", FORMATS)
def test_saving_replaces_only_when_asked_and_only_with_a_whole_result(monkeypatch, name):
    old, new, flush = drawn(), drawn(max_steps=7), atomic.flush
    rrjax.save(name, old, MODEL)
    before = sorted(os.listdir())
    with pytest.raises(rrjax.InputError, match="overwrite=True"):
        rrjax.save(name, new, MODEL)

    def fails_late(path):
        if not name.endswith(".zarr") or path.endswith(os.path.join("measured", "c")):
            raise OSError(errno.ENOSPC, "No space left on device")
        flush(path)

    with monkeypatch.context() as patch:
        patch.setattr(atomic, "flush", fails_late)
        with pytest.raises(OSError, match=f"No space left on device: '{name}'"):
            rrjax.save(name, new, MODEL, overwrite=True)
    assert_same(rows_of(rrjax.load(name)), old)
    rrjax.save(name, new, MODEL, overwrite=True)
    assert_same(rows_of(rrjax.load(name)), new)
    assert sorted(os.listdir()) == before


def test_a_run_is_silent_and_without_out_stays_in_memory(capsys):
    result = rrjax.run(CONFIG | {"fugacity": np.float64(0.4), "max_steps": None})
    assert_same(rows_of(result), drawn())
    assert_same(rows_of(pickle.loads(pickle.dumps(result))), drawn())
    assert result.labels == LABELS
    assert (os.listdir(), *capsys.readouterr()) == ([], "", "")
    rrjax.run(CONFIG, progress=True)
    assert "/90" in capsys.readouterr().err


@pytest.mark.parametrize("name", FORMATS)
def test_a_run_writes_its_result_and_keeps_another(capsys, name):
    config = CONFIG | {"out": pathlib.Path(name)}
    for source in (config, config, name):
        assert_same(rows_of(rrjax.run(source)), drawn())
    with pytest.raises(rrjax.InputError, match="seed is 1 there"):
        rrjax.run(config | {"seed": 2})
    rrjax.run(config | {"seed": 2}, overwrite=True)
    assert rrjax.load(name).description["seed"] == 2
    assert capsys.readouterr() == ("", "")


def test_a_run_takes_a_file_and_refuses_what_is_no_config():
    pathlib.Path("a.toml").write_text(
        'model="ising"\nbeta=0\nstatistics="exact_log_partition"\n[graph]\nfamily="path"\nnum_nodes=2'
    )
    assert rrjax.run(pathlib.Path("a.toml")).statistics["exact_log_partition"].mean == pytest.approx(
        np.log(4)
    )
    for config, complaint in (
        (3, "a mapping"),
        (CONFIG | {"sed": 1}, "'seed'"),
        (CONFIG | {"fugacity": MODEL}, "a number"),
    ):
        with pytest.raises(rrjax.InputError, match=complaint):
            rrjax.run(config)


def test_a_data_frame_has_only_finished_samples_under_their_labels():
    result = rrjax.run(CONFIG | {"max_steps": 7})
    frame = result.to_pandas()
    assert list(frame.columns) == LABELS
    assert list(frame.index) == list(np.flatnonzero(result.done)) != list(range(90))
    np.testing.assert_array_equal(frame["NA"], result.values[result.done, 2])


def test_a_scan_is_a_table():
    config = CONFIG | {"fugacity": None, "scan": {"parameter": "fugacity", "values": np.array([0.1, 0.4])}}
    result = rrjax.run(config)
    frame, found = result.to_pandas(), result.statistics["density"]
    assert list(frame.columns) == ["fugacity", "method", "num_samples", "density", "density_stderr"]
    assert frame.to_numpy().tolist()[1] == [0.4, "improved", 90, found.mean[1], found.stderr[1]]
    assert result.to_xarray()["density"].sel(fugacity=0.4) == found.mean[1]


def test_a_dataset_has_the_axes_of_a_store_and_goes_into_netcdf():
    config = CONFIG | {"statistics": ["marginals"], "seed": 2**64 - 1, "max_steps": 7}
    rrjax.run(config | {"out": "a.npz"})
    rrjax.run(config | {"out": "a.zarr"})
    data = rrjax.load("a.npz").to_xarray()
    data.to_netcdf("a.nc", engine="scipy")
    for name, engine in (("a.zarr", "zarr"), ("a.nc", "scipy")):
        with xarray.open_dataset(name, engine=engine) as other:
            assert other["node"].to_numpy().tolist() == LABELS
            xarray.testing.assert_equal(other.assign_coords(node=LABELS), data)
    assert json.loads(data.attrs["description"])["seed"] == 2**64 - 1


def test_a_number_that_an_earlier_release_got_wrong_is_flagged(monkeypatch):
    monkeypatch.setattr("rrjax.results.job.versions", lambda: {"rrjax": "0.1.0"})
    graph = {"family": "path", "num_nodes": 2}
    rrjax.run(
        {
            "model": "ising",
            "weights": 1,
            "thresholds": 1,
            "graph": graph,
            "statistics": "exact_log_partition",
            "out": "a.npz",
        }
    )
    with pytest.warns(rrjax.RRJaxWarning, match="left a constant out of log Z"):
        rrjax.load("a.npz")
