"""Small graphs and models that the tests share. Sharing their shapes shares their compiled programs."""

import hashlib
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import rrjax
from rrjax.sampling import auto

KEY = jax.random.key(2000)

# Both have 6 nodes, 8 edges, maximum degree 4, triangles and uneven degrees. Some edges run high to low.
HOUSE = rrjax.Graph.from_edges([(0, 1), (2, 1), (2, 3), (3, 0), (0, 4), (4, 1), (5, 1), (5, 2)])
KITE = rrjax.Graph.from_edges([(5, 0), (5, 1), (5, 2), (5, 3), (0, 1), (1, 2), (0, 2), (3, 4)])

# A wheel: its hub has more neighbours than are read without a loop.
WHEEL = rrjax.Graph.from_edges([(11, i) for i in range(11)] + [(i, i + 1) for i in range(10)])

_rng = np.random.default_rng(0)
PER_NODE = _rng.uniform(-1, 1, 6)
PER_EDGE = _rng.uniform(-1, 1, 8)
NODE_WEIGHTS = _rng.uniform(0.3, 1, (6, 3))
EDGE_WEIGHTS = _rng.uniform(0.4, 1, (8, 3, 3))


def torus(side):
    return rrjax.graphs.grid((side, side), periodic=True)


def z_score(values, truth):
    """How many standard errors the mean of `values` lies from `truth`."""
    values = np.asarray(values, np.float64)
    return (values.mean() - truth) / (values.std(ddof=1) / np.sqrt(len(values)))


def assert_same(a, b):
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(x, y)


def digest(draws):
    """A short hash of rows, their steps and whether they are done."""
    rows = np.column_stack([draws.values, draws.steps, draws.done]).astype("<i4")
    return hashlib.sha256(rows.tobytes()).hexdigest()[:16]


class Clock(rrjax.NodeModel):
    """A user's own model: hands at three angles, called 10, 20 and 30, with a twist on each edge."""

    axes: ClassVar = {"beta": (), "twist": ("edge",), "field": ("node", "state")}
    num_states = 3

    def potentials(self):
        angle = 2 * np.pi / 3 * jnp.arange(3.0)
        turn = (angle[:, None] - angle[None])[None] + jnp.reshape(self.twist, (-1, 1, 1))
        return self.field, self.beta * jnp.cos(turn)

    def to_values(self, states):
        return (10 * states + 10).astype(np.int8)

    def to_states(self, values):
        return values // 10 - 1


def random_factors(states, scopes, seed):
    rng = np.random.default_rng(seed)
    tables = [np.exp(0.6 * rng.normal(size=[states[v] for v in scope])) for scope in scopes]
    return [(s, t * (rng.random(t.shape) > 0.06 * (t.size > 4))) for s, t in zip(scopes, tables, strict=True)]


def joint_weights(states, factors):
    """Every configuration's weight, with an axis for each variable."""
    operands = [([v], np.ones(count)) for v, count in enumerate(states)] + list(factors)
    return np.einsum(*(x for scope, table in operands for x in (table, list(scope))), range(len(states)))


def assert_follows(values, weights):
    counts = np.bincount(np.ravel_multi_index(np.asarray(values).T, weights.shape), minlength=weights.size)
    expected = weights.ravel() / weights.sum() * len(values)
    assert not counts[expected == 0].any()
    common = expected >= 5
    observed, expected = (np.append(a[common], a[~common].sum()) for a in (counts, expected))
    assert scipy.stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue > 1e-3


def chosen_in_program(build, values, jit, max_steps=None):
    """The method that `auto` takes for `build(x)` at each of the traced `values`."""
    names = []

    def choose(x):
        samplers, option = auto.select(build(x), "auto", max_steps)
        names[:] = [sampler.name for sampler in samplers]
        return option

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        return [names[i] for i in jit(jax.vmap(choose))(values).tolist()]
