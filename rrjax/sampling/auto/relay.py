"""The plain call at the edge of a recycler's range, where some rows finish and others do not."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from rrjax._util import bits
from rrjax.engine.protocol import MAX_STEPS, Rows, Sampler, Samples

_STREAM = np.uint32(0x72656C61)


@dataclasses.dataclass(frozen=True)
class Relay(Sampler):
    """A recycler's rows, and in place of each that runs out of budget, a row of another method.

    This is exact: whether a recycler finishes says nothing of its sample, and the other method has a seed of
    its own.
    """

    first: Sampler
    second: Sampler
    budgets: tuple[int, int]

    name = "auto"
    granule = 32
    vector_rows = 512
    interruptible = False
    sequential = True

    @classmethod
    def of(cls, model: Any, first: Sampler, second: Sampler, extra_steps: int) -> Self:
        budget = min(first.default_budget(model) + extra_steps, MAX_STEPS)
        return cls(first, second.fitted(model), (budget, second.default_budget(model)))

    def spreads(self, model: Any) -> bool:
        return self.second.spreads(model)

    def accepts(self, model: Any) -> jax.Array:
        return self.first.accepts(model) & self.second.accepts(model)

    def prepare(self, model: Any) -> tuple[Any, Any]:
        return self.first.prepare(model), self.second.prepare(model)

    def draw(self, tables: tuple[Any, Any], rows: Rows) -> Samples:
        budgets = [jnp.int32(budget) for budget in self.budgets]
        own = self.first.draw(
            tables[0], dataclasses.replace(rows, budget=budgets[0], give_up=jnp.bool(False))
        )
        kept = own.done & (own.steps <= budgets[0])
        stop = jnp.max(jnp.where(rows.wanted() & ~kept, rows.indices() + 1, 0))
        seed = bits.derive(rows.seed, _STREAM, _STREAM)
        other = self.second.draw(
            tables[1], dataclasses.replace(rows, seed=seed, stop=stop, budget=budgets[1])
        )
        return jax.tree.map(lambda a, b: jax.vmap(jnp.where)(kept, a, b), own, other)

    def row_bytes(self, model: Any) -> int:
        return self.first.row_bytes(model) + self.second.row_bytes(model)

    def lane_bytes(self, model: Any) -> int:
        return max(self.first.lane_bytes(model), self.second.lane_bytes(model))

    def default_budget(self, model: Any) -> int:
        return max(self.budgets)

    def reach(self, model: Any) -> str:
        return f"{self.first.name!r} stalled, and for {self.second.name!r}, {self.second.reach(model)}"
