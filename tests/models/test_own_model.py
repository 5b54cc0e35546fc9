"""A `NodeModel` from outside the package gets all that a built-in one does. tests/laws.py has its methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from kit import HOUSE, KEY, NODE_WEIGHTS, PER_EDGE, Clock, torus

import rrjax
from rrjax import InputError
from rrjax.sampling.auto.patches import patch_of
from rrjax.sampling.exactness import goodness_of_fit

CLOCK = Clock(HOUSE, beta=0.4, twist=PER_EDGE, field=NODE_WEIGHTS)
STATES = np.indices((3,) * 6).reshape(6, -1).T
VALUES = 10 * STATES + 10
PULLS = np.cos(2 * np.pi / 3 * -np.diff(STATES[:, HOUSE.edges])[..., 0] + PER_EDGE).sum(axis=1)
LOGS = 0.4 * PULLS + NODE_WEIGHTS[np.arange(6), STATES].sum(axis=1)
AGREES = (VALUES[:, 3] == 30) & (VALUES[:, 2] == 10)


class Least(rrjax.NodeModel):
    """No two neighbours are both in state 2."""

    num_states = 3

    def potentials(self):
        return [0, 0, 1], [[0, 0, 0], [0, 0, 0], [0, 0, -np.inf]]


def near(found, truth):
    return np.all(abs(found.mean - truth) <= 4.5 * found.stderr + 1e-6)


def test_num_states_and_potentials_are_enough():
    model = Least(HOUSE)
    allowed = ~(STATES[:, HOUSE.edges] == 2).all(axis=2).any(axis=1)
    logs = (STATES[allowed] == 2).sum(axis=1)
    assert rrjax.methods(model) == ("heat_bath", "edge", "cftp", "elimination")
    draws = rrjax.sample(KEY, model, 50_000)
    assert goodness_of_fit(draws.values, STATES[allowed], scipy.special.softmax(logs)) > 1e-4
    assert near(rrjax.log_partition(KEY, model, 2000, method="elimination"), scipy.special.logsumexp(logs))


@pytest.mark.slow
def test_evidence_is_in_its_own_values():
    given = rrjax.condition(CLOCK, {3: 30, 2: 10})
    draws = rrjax.sample(KEY, given, 50_000, method="auto")
    assert goodness_of_fit(draws.values, VALUES[AGREES], scipy.special.softmax(LOGS[AGREES])) > 1e-4
    np.testing.assert_allclose(rrjax.exact_log_partition(given), scipy.special.logsumexp(LOGS[AGREES]), 1e-5)


@pytest.mark.slow
def test_the_estimators_and_their_gradients():
    law = scipy.special.softmax(LOGS)
    found = rrjax.measure(KEY, CLOCK, rrjax.statistics.available(CLOCK), 20_000)
    assert near(found["energy"], -law @ LOGS / 6)
    assert near(found["marginals"], np.tensordot(law, np.eye(3)[STATES], 1))
    assert near(rrjax.log_partition(KEY, CLOCK, 2000), scipy.special.logsumexp(LOGS))
    given = rrjax.condition(CLOCK, {3: 30, 2: 10})
    assert near(rrjax.log_partition(KEY, given, 2000, method="cftp"), scipy.special.logsumexp(LOGS[AGREES]))

    def log_z(beta):
        model = Clock(HOUSE, beta=beta, twist=PER_EDGE, field=NODE_WEIGHTS)
        return rrjax.log_partition(KEY, model, 20_000, method="auto").mean

    spread = np.sqrt(law @ PULLS**2 - (law @ PULLS) ** 2)
    assert abs(jax.grad(log_z)(0.4) - law @ PULLS) < 4.5 * spread / np.sqrt(20_000)


def test_a_huge_one_has_a_patch_for_its_pilots():
    graph = torus(130)
    patch = patch_of(Clock(graph, beta=0.1, twist=np.zeros(graph.num_edges), field=np.zeros(3)))
    assert patch.size == 8192
    assert patch.potentials().edge.shape == (patch.graph.num_edges, 3, 3)


def test_mistakes_name_their_cause():
    class Misshapen(Least):
        def potentials(self):
            return jnp.zeros(2), jnp.zeros((3, 3))

    with pytest.raises(InputError, match=r"must have shapes \[3\] or \[6, 3\]"):
        Misshapen(HOUSE)
    with pytest.raises(InputError, match=r"named in its axes \(beta, twist, field\), got beta"):
        Clock(HOUSE, beta=1)
    with pytest.raises(InputError, match="beta must be finite"):
        Clock(HOUSE, beta=np.nan, twist=0, field=np.zeros(3))
    with pytest.raises(InputError, match="cannot have the value 15"):
        rrjax.condition(CLOCK, {0: 15})
