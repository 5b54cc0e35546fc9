"""Any product of factors, by adding one at a time. The factors of a pairwise model are its edges.

Known: which factors are in, and the states of some variables. Hidden: the other states, with the law of the
model on the factors that are in. The states always have positive weight under those factors.

1. Take a missing factor.
2. It goes in with probability its present weight over its largest.
3. If it is refused, all its variables become known.
4. A known variable sheds its factors. Each has a *floor*: a weight that it cannot fall under, whatever the
   hidden states are. It lets go with probability its floor over its present weight. If not, it *grips*, and
   its other variables become known too.
5. The variable, now alone, is hidden again by a draw from its own weights. Go back to 4 while any is known.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rrjax._util import bits, xla
from rrjax.cells import Cells, at, loop, when
from rrjax.engine.protocol import Forecast, Guarantee, budget_for
from rrjax.engine.randomness import Randomness
from rrjax.engine.recycler import Recycler
from rrjax.errors import InputError
from rrjax.models import FactorGraph, Ising, NodeModel
from rrjax.models.magnet import Magnet
from rrjax.samplers.edge import reach
from rrjax.samplers.edge.factor_graphs import FactorTables
from rrjax.samplers.edge.factors import Factors, Scope
from rrjax.samplers.edge.magnets import Tables
from rrjax.samplers.edge.pairwise import PairTables
from rrjax.samplers.worklists import Queue, Stack


class State(NamedTuple):
    color: Cells  # [n]
    is_in: Cells  # [m]
    is_known: Cells  # [n]
    known: Stack  # empty after every iteration
    missing: Queue


class _Resumed(State):
    """A state that may begin with known variables. No other pays for looking."""

    __slots__ = ()


class _Shedding(NamedTuple):
    draws: jax.Array  # the random words that this iteration has used
    state: State


@dataclasses.dataclass(frozen=True)
class Edge(Recycler):
    """An iteration tries one factor, and clears up all that a refusal reveals.

    It reaches factors whose log weights vary by about 1/Δ.
    """

    name = "edge"

    def check(self, model: NodeModel) -> None:
        _form(model).check(model)

    def accepts(self, model: NodeModel) -> jax.Array:
        return jnp.isfinite(_form(model).own_logs(model).max(axis=1)).all()

    def prepare(self, model: NodeModel) -> Any:
        return _form(model).of(model)

    def init(self, tables: Factors, random: Randomness) -> State:
        n, (m, in_use) = tables.model.size, tables.how_many()
        color = bits.choose(random.word(jnp.arange(n, dtype=jnp.int32)), tables.alone)
        return State(
            Cells.of(color),
            Cells.full(m, False, bool),
            Cells.full(n, False, bool),
            Stack.empty(n),
            Queue.of_all(m)._replace(size=jnp.asarray(in_use, jnp.int32)),
        )

    def resume(
        self, color: jax.Array, is_in: jax.Array, is_known: jax.Array, in_use: jax.Array | None = None
    ) -> State:
        """The state with these arrays, whose first iteration sheds the known nodes.

        Edges from `in_use` on are padding, and are never tried. Nor is padding that is marked as in.
        """
        missing = ~is_in if in_use is None else ~is_in & (jnp.arange(len(is_in), dtype=jnp.int32) < in_use)
        arrays = Cells.of(color), Cells.of(is_in), Cells.of(is_known)
        return _Resumed(*arrays, Stack.of_marked(is_known), Queue.of_marked(missing))

    def step(self, tables: Factors, state: State, random: Randomness) -> State:
        tries = _is_settled(state)
        f, missing = state.missing.take(tries)  # 1
        # A refused factor goes in for a moment too: with all its variables known it is shed like any other.
        state = state._replace(missing=missing, is_in=state.is_in.set(f, True, tries))

        def test(state: State) -> State:
            scope = tables.scope(f)
            refused = tries & bits.passes(random.word(), tables.refusal(f, scope, state.color))  # 2
            start = _Shedding(jnp.int32(1), _reveal(state, scope, xla.fence(refused)))  # 3
            return loop(
                lambda s: ~s.state.known.is_empty(), lambda s: _hide_one(tables, s, random), start
            ).state

        # Most words let a weak factor in whatever the states are.
        return when(bits.passes(random.word(), tables.worst_refusal(f)) | ~tries, test, state)

    def done(self, tables: Factors, state: State) -> jax.Array:
        return state.missing.is_empty() & _is_settled(state)

    def values(self, tables: Factors, state: State) -> jax.Array:
        return tables.model.to_values(state.color.array)

    def takes_padding(self) -> bool:
        return True

    def row_bytes(self, model: NodeModel) -> int:
        return 16 * (model.size + reach.num_factors(model))

    def default_budget(self, model: NodeModel) -> int:
        return budget_for(model.size + reach.num_factors(model) // 2)

    def step_work(self, model: NodeModel) -> int:
        if isinstance(model, FactorGraph):
            width = model.scopes.variables.shape[1]
            return max(90, 3 * len(model.scopes.incident) // max(model.size, 1)) * width
        return super().step_work(model)

    def guarantee(self, model: NodeModel) -> Guarantee:
        return reach.edge_guarantee(self.name, model)

    def forecast(self, model: NodeModel) -> Forecast | None:
        if isinstance(model, Ising):
            return None  # its sweep reaches as far, and is faster
        try:
            self.check(model)
        except InputError:
            return Forecast(np.inf, False)
        return reach.forecast(model)

    def reach(self, model: NodeModel) -> str:
        return reach.in_words(self.guarantee(model), model)


def _form(model: NodeModel) -> type[Factors]:
    if isinstance(model, Magnet):
        return Tables
    return FactorTables if isinstance(model, FactorGraph) else PairTables


def _is_settled(state: State) -> jax.Array | np.bool_:
    """Whether no variable is known, between iterations."""
    return state.known.is_empty() if isinstance(state, _Resumed) else np.True_


def _hide_one(tables: Factors, shedding: _Shedding, random: Randomness) -> _Shedding:
    """Rules 4 and 5, for the newest known variable."""
    v, known = shedding.state.known.take()

    def shed(f: jax.Array, others: Scope, shedding: _Shedding) -> _Shedding:
        draws, state = shedding
        was_in, grip = state.is_in[f], tables.grip(f, v, others, state.color, state.is_known)
        grip = xla.fence(jnp.where(was_in, grip, np.uint32(0)))
        state = state._replace(is_in=state.is_in.set(f, False), missing=state.missing.give(f, was_in))
        state = when(grip > 0, lambda s: _reveal(s, others, bits.passes(random.word(draws), grip)), state)
        return _Shedding(draws + 1, state)

    draws, state = tables.each_factor(v, shed, shedding._replace(state=shedding.state._replace(known=known)))
    color = bits.choose(random.word(draws), at(tables.alone, v))
    return _Shedding(
        draws + 1, state._replace(color=state.color.set(v, color), is_known=state.is_known.set(v, False))
    )


def _reveal(state: State, scope: Scope, where: jax.Array) -> State:
    for v in scope:
        known = state.known.give(v, where & ~state.is_known[v])
        state = state._replace(is_known=state.is_known.set(v, True, where), known=known)
    return state
