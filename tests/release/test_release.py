"""What a release promised: the rows of its named methods, its import paths, and its pickles.

The files here were written by the release that they are named for, and are never made anew.
"""

import importlib
import pickle

import pytest
from kit import KEY, assert_same, digest
from pins import DIGESTS, HERE, MODELS, RELEASES, ROWS, digest_of

import rrjax

# By default test_exactness.py checks those whose programs it compiles anyway. These are the other algorithms.
OTHERS = [("ferromagnet", name) for name in ("cluster", "cftp", "cluster_cftp")] + [("factor graph", "edge")]


@pytest.mark.parametrize(
    ("name", "method", "driver"),
    [
        pytest.param(*pin, driver, marks=() if pin in OTHERS and driver is None else pytest.mark.slow)
        for pin in DIGESTS
        for driver in (None, "lockstep")
    ],
)
def test_a_named_method_keeps_its_rows(name, method, driver):
    assert digest_of(name, method, driver=driver) == DIGESTS[name, method]


@pytest.mark.parametrize("release", RELEASES)
def test_names_stay_in_their_modules(release):
    for module, names in release["names"].items():
        for name in names:
            found = getattr(importlib.import_module(module), name)
            assert found is getattr(rrjax, name, found), (module, name)


def test_pickles_open():
    things = pickle.loads((HERE / "0.1.0.pickle").read_bytes())
    for name in RELEASES[0]["rows"]:
        assert type(things[name]) is type(MODELS[name])
        assert repr(things[name]) == repr(MODELS[name])
        assert_same(things[name], MODELS[name])
    draws = rrjax.sample(KEY, things["coloring"], ROWS, method="bans")
    assert digest(draws) == digest(things["samples"]) == DIGESTS["coloring", "bans"]
    assert rrjax.sample(KEY, things["conditioned"], 4, method="elimination").values[:, 0].tolist() == [1] * 4
    assert things["estimate"] == rrjax.Estimate(1, 0.5, 7)
    assert things["guarantee"] == rrjax.guarantee(MODELS["coloring"])
    assert things["choice"].method == "elimination"
    assert things["heat_bath"] == rrjax.HeatBath()
    assert isinstance(things["error"], rrjax.BudgetError)
    assert things["function"] is rrjax.sample
