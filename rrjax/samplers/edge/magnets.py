"""The edges of an Ising or Potts model. Each has two weights, so one threshold serves both its tests.

An edge is *heavy* if the colours at its ends give it the larger weight. Only a light edge can be refused, and
only a heavy one grips.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from rrjax._util import bits
from rrjax.cells import Cells, at
from rrjax.samplers import pairs
from rrjax.samplers.edge.factors import Scope
from rrjax.samplers.edge.pairwise import OnEdges


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tables(OnEdges):
    attracts: jax.Array  # [m] or [1], whether an edge is heavier when its ends agree
    strict: jax.Array  # [m] or [1], the threshold of 1 - (its lighter weight / its heavier weight)

    @staticmethod
    def check(model: pairs.Magnet) -> None:
        return None

    @staticmethod
    def own_logs(model: pairs.Magnet) -> jax.Array:
        return pairs.node_logits(model)

    @classmethod
    def of(cls, model: pairs.Magnet) -> Self:
        strength = jnp.asarray(pairs.strengths(model))
        strict = bits.threshold(-jnp.expm1(-jnp.abs(strength)), jnp.exp(-jnp.abs(strength)))
        alone = bits.cumulative_thresholds(jax.nn.softmax(cls.own_logs(model)))
        return cls(model, alone, strength > 0, strict)

    def refusal(self, f: jax.Array, scope: Scope, color: Cells) -> jax.Array:
        return jnp.where(self._is_heavy(f, scope, color), np.uint32(0), at(self.strict, f))

    def worst_refusal(self, f: jax.Array) -> jax.Array:
        return at(self.strict, f)

    def grip(self, f: jax.Array, v: jax.Array, others: Scope, color: Cells, is_known: Cells) -> jax.Array:
        (u,) = others
        return jnp.where(~is_known[u] & self._is_heavy(f, (v, u), color), at(self.strict, f), np.uint32(0))

    def _is_heavy(self, f: jax.Array, ends: Scope, color: Cells) -> jax.Array:
        return (color[ends[0]] == color[ends[1]]) == at(self.attracts, f)
