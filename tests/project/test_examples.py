"""Runs each example, and checks its result against a calculation that does not sample."""

import functools
import runpy
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.special
from kit import z_score

pytestmark = pytest.mark.mixes_types

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted((ROOT / "scripts/examples").glob("*.py"))


def run(name):
    return runpy.run_path(str(ROOT / "scripts/examples" / name), run_name="__main__")


@pytest.mark.slow
def test_the_fit_recovers_the_couplings():
    """From 10,000 samples a parameter has a standard error of about 0.012."""
    found = run("fit_ising.py")
    for name, values in found["truth"].items():
        assert abs(values).max() > 0.25
        np.testing.assert_allclose(found["fitted"][name], values, atol=0.05)


def torus_log_partition(side, beta):
    """Kaufman's formula for the Ising model."""
    angles = np.pi * np.arange(2 * side) / side
    gamma = np.arccosh(np.cosh(2 * beta) / np.tanh(2 * beta) - np.cos(angles))
    gamma[0] = 2 * beta + np.log(np.tanh(beta))
    halves = (side * gamma[first::2] / 2 for first in (0, 1))
    terms = [2 * function(half) for half in halves for function in (np.cosh, np.sinh)]
    logs, signs = [np.log(abs(term)).sum() for term in terms], [np.sign(term).prod() for term in terms]
    total = max(logs) + np.log(np.dot(signs, np.exp(np.array(logs) - max(logs))) / 2)
    return side**2 / 2 * np.log(2 * np.sinh(2 * beta)) + total


@pytest.mark.slow
def test_the_exchange_algorithm_finds_the_exact_posterior():
    assert torus_log_partition(16, 0.6) == pytest.approx(310.487039, abs=1e-5)
    found, betas = run("exchange.py"), np.linspace(0.001, 1, 2000)
    energy = float(found["energy"](found["observed"]))
    posterior = scipy.special.softmax([-beta * energy - torus_log_partition(16, beta) for beta in betas])
    mean = posterior @ betas
    chain = np.asarray(found["chain"][200:], np.float64)
    print(mean, np.sqrt(posterior @ (betas - mean) ** 2))
    for function in (lambda beta: beta), (lambda beta: (beta - mean) ** 2):
        batches = function(chain).reshape(20, -1).mean(axis=1)
        assert abs(z_score(batches, posterior @ function(betas))) < 4
    assert found["proposals"].min() < 0.02
    assert found["proposals"].max() > 0.98


@pytest.mark.slow
def test_the_bias_of_a_chain_fades():
    found = run("mcmc_bias.py")
    z = np.asarray(found["bias"] / found["stderr"])
    assert z[0] < z[3] < z[7] < -10
    assert abs(z[-1]) < 4


@pytest.mark.slow
def test_move_ahead_beats_move_to_front():
    found = run("access_cost.py")
    for name, (best, ahead, front) in found["costs"].items():
        p = found["laws"][name] / found["laws"][name].sum()
        # Under Move to Front, item j is ahead of item i with probability p[j] / (p[i] + p[j]).
        assert abs(front.mean - (0.5 + np.sum(np.outer(p, p) / np.add.outer(p, p)))) < 4 * front.stderr
        assert best < ahead.mean - 4 * ahead.stderr < ahead.mean + 4 * ahead.stderr < front.mean


@pytest.mark.slow
def test_blocking_probabilities():
    found = run("loss_network.py")
    conflicts = nx.from_numpy_array(found["conflicts"])  # a route conflicts with itself too

    @functools.cache
    def total(routes, load):
        if not routes:
            return 1.0
        first = min(routes)
        return total(routes - {first}, load) + load * total(routes - set(conflicts[first]), load)

    routes = frozenset(conflicts)
    for i, load in enumerate(found["loads"].tolist()):
        exact = [1 - total(routes - set(conflicts[r]), load) / total(routes, load) for r in (0, 12, 24)]
        assert np.all(abs(found["found"].mean[i] - np.array(exact)) < 4 * found["found"].stderr[i])


@pytest.mark.slow
def test_filled_in_rows_keep_the_answers_and_have_the_conditional_law():
    found = run("fill_in.py")
    filled, answered, (u, v) = found["filled"], found["answered"], found["graph"].edges.T
    assert (filled == found["truth"])[answered].all()
    couplings = np.zeros((50, 50))
    couplings[u, v] = couplings[v, u] = found["coupling"]
    # Given all else, a spin has the mean tanh(its local field). So both of these have mean 0.
    pull = filled @ couplings + found["field"]
    surprise = np.where(answered, 0, filled - np.tanh(pull))
    for terms in surprise, surprise * pull:
        by_row = terms.sum(axis=1)
        assert abs(by_row.mean()) < 4 * by_row.std() / np.sqrt(len(by_row))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_the_docs_show_the_example_as_it_is(path):
    code = path.read_text(encoding="utf-8").split('"""\n\n', 1)[1]
    assert f"```py\n{code}```" in (ROOT / "docs/examples.md").read_text(encoding="utf-8")
