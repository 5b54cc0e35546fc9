"""Every method: its law against enumeration, its released rows, and its rows under the other driver.

They are in one file so that one compiled program of each method serves all three.
"""

import contextlib
import functools

import jax
import numpy as np
import pins
import pytest
from kit import KEY, assert_same, digest
from laws import LAWS, ROWS

import rrjax
from rrjax.samplers import REGISTRY
from rrjax.sampling.plan import bare, resolve

pytestmark = pytest.mark.optimized

MANY = 200_000

# The first row of each method.
ONCE = {
    type(resolve(LAWS[family][0], method)): (family, method) for family, method in reversed(ROWS)
}.values()

# Those, and the methods that work otherwise on another model. All rows are among the slow tests.
QUICK = [
    *ONCE,
    ("potts", "sweep"),
    ("potts", "cftp"),
    ("spin system", "edge"),
    ("tangled factors", "edge"),
]
FIRST = [pytest.param(*row, marks=() if row in ONCE else pytest.mark.slow) for row in ROWS]


def in_turn(model, method, **options):
    """The first rows of the fewest that are drawn by the same program as `MANY` are."""
    draws = rrjax.sample(KEY, model, 2**15, method=method, **options)
    return jax.tree.map(lambda rows: np.asarray(rows)[: pins.ROWS], draws)


def shape_of(model):
    """What decides its program."""
    return type(model), [np.shape(leaf) for leaf in jax.tree.leaves(bare(model))]


@contextlib.contextmanager
def strictest():
    with jax.checking_leaks(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.parametrize(
    ("family", "method", "num_samples"),
    [(*row, MANY) for row in QUICK] + [pytest.param(*row, 5_000_000, marks=pytest.mark.slow) for row in ROWS],
)
def test_counts_match_enumeration(family, method, num_samples):
    for model in LAWS[family]:
        assert rrjax.check_exactness(KEY, model, num_samples, method=method), model


def test_every_method_has_a_row():
    kinds = {
        family: [kind for kind in type(laws[0]).__mro__ if kind in REGISTRY] for family, laws in LAWS.items()
    }
    covered = {(kinds[family][0], method) for family, method in ROWS}
    assert covered == {(kind, name) for kind in REGISTRY for name in rrjax.methods(kind)}


def is_compiled(name, method):
    return (shape_of(pins.MODELS[name]), method) in [(shape_of(LAWS[row[0]][0]), row[1]) for row in QUICK]


@pytest.mark.parametrize(("name", "method"), [pin for pin in pins.DIGESTS if is_compiled(*pin)])
def test_a_named_method_keeps_its_rows(name, method):
    assert digest(in_turn(pins.MODELS[name], method)) == pins.DIGESTS[name, method]


@pytest.mark.parametrize(
    ("family", "method", "whole_family"),
    [(*row, False) for row in ONCE] + [pytest.param(*row, True, marks=pytest.mark.slow) for row in ROWS],
)
def test_both_drivers_give_identical_rows(family, method, whole_family, hasty_jit):
    def draw(model, budget, driver="lockstep"):
        return rrjax.sample(KEY, model, pins.ROWS, method=method, driver=driver, max_steps=budget)

    in_lockstep = hasty_jit(draw)
    in_turn_hastily = hasty_jit(functools.partial(draw, driver="sequential"))
    for model in map(bare, LAWS[family] if whole_family else LAWS[family][-1:]):
        expected = in_turn(model, method)
        budget = int(np.median(expected.steps))
        with strictest():
            whole, hurried = in_lockstep(model, 2**20), in_lockstep(model, budget)
        assert_same(whole, expected)
        if resolve(model, method).interruptible:
            assert_same(hurried, in_turn(model, method, max_steps=budget))
        elif whole_family:  # all or none, so it depends on the number of rows, and needs another program
            assert_same(hurried, in_turn_hastily(model, budget))
        else:
            assert not hurried.done.any() or np.array_equal(hurried.values, expected.values)


@pytest.mark.parametrize(("family", "method"), FIRST)
def test_every_method_passes_the_strictest_checks_and_lowers_for_accelerators_with_x64(family, method):
    model = LAWS[family][0]

    def draw(driver):
        return jax.jit(lambda key, model: rrjax.sample(key, model, 64, method=method, driver=driver))

    with strictest(), jax.enable_x64(True):
        exported = jax.export.export(draw("lockstep"), platforms=["cuda", "tpu"])(
            jax.random.key_data(KEY), model
        )
        if (family, method) in ONCE:
            assert draw("sequential").eval_shape(KEY, model).values.shape == (64, model.size)
    assert [a.shape for a in exported.out_avals] == [(64, model.size), (64,), (64,)]
    assert exported.out_avals[0].dtype == np.int8


HUB = rrjax.graphs.star(200)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (rrjax.Potts(HUB, num_colors=10, beta=0.1), "cftp"),
        (rrjax.Ising(HUB, beta=0.1), "heat_bath"),
        (pins.MODELS["ferromagnet"], "cftp"),
        (pins.MODELS["potts"], rrjax.HeatBath([0.2, 0.3, 0.5])),
        (pins.MODELS["potts"], rrjax.HeatBath(lambda node, neighbors: np.ones(3))),
    ],
)
def test_the_rarer_forms_of_a_method_pass_the_strictest_checks(model, method):
    with strictest():
        draws = jax.eval_shape(lambda key: rrjax.sample(key, model, 64, method=method), KEY)
    assert draws.values.shape == (64, model.size)
