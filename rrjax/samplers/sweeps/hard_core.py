"""The hard-core recycler for all outside nodes at once.

The invariant is that of the one-site recyclers: the inside nodes hold a hard-core sample of their
subgraph. Every occupied node with an occupied neighbour goes outside, with all its neighbours.
"""

import dataclasses
from typing import NamedTuple

import jax

from rrjax._util import xla
from rrjax.engine.protocol import Forecast, Guarantee
from rrjax.graphs import Graph
from rrjax.models import HardCore
from rrjax.models.parameters import Array
from rrjax.samplers import hard_core_nodes, loads, words
from rrjax.samplers.sweeps.base import Board, Read, Sweep
from rrjax.samplers.sweeps.board import NODES, Field, Here, Rules, State
from rrjax.samplers.sweeps.coins import Coin

_ONE_SITE = hard_core_nodes.HardCoreImproved()
_OUTSIDE, _OCCUPIED, _CLASHES = (Field(NODES, name) for name in ("outside", "occupied", "clashes"))


class Tables(NamedTuple):
    single: hard_core_nodes.Tables
    board: Board
    occupy: Coin


def _join(here: Here) -> State:
    (here,) = here.having_seen()
    return {_OCCUPIED: xla.fence(here.own(_OCCUPIED) | (here.own(_OUTSIDE) & here.ready() & here.coin()))}


def _find_clashes(here: Here) -> State:
    _, clashes = here.having_seen(here.own(_OCCUPIED) & here.around(_OCCUPIED))
    return {_CLASHES: clashes}


def _leave(here: Here) -> State:
    # A clashing node is beside another, so it leaves along with its neighbours.
    here, outside = here.having_seen((here.own(_OUTSIDE) & ~here.ready()) | here.around(_CLASHES))
    joined = here.own(_OUTSIDE) & here.ready()
    return {_OUTSIDE: outside, _OCCUPIED: here.own(_OCCUPIED) & ~here.own(_CLASHES)} | here.spend(joined)


@dataclasses.dataclass(frozen=True)
class HardCoreSweep(Sweep):
    finisher = _ONE_SITE
    schedule = (1, 3, 6, 10) + (16,) * 16
    with_edges = False

    def prepare(self, model: HardCore) -> Tables:
        single = _ONE_SITE.prepare(model)
        return Tables(single, self.board(model.graph), Coin.of(words.with_blank(single.occupy)))

    def graph(self, tables: Tables) -> Graph:
        return tables.single.graph

    def rules(self, tables: Tables) -> Rules:
        phases = tuple((NODES, phase) for phase in (_join, _find_clashes, _leave))
        return Rules(phases, {NODES: tables.occupy}, (_OUTSIDE,), (_OCCUPIED,), (_CLASHES,), reach=2)

    def values(self, tables: Tables, read: Read) -> jax.Array:
        return words.unpack(read(_OCCUPIED))

    def hand_over(self, tables: Tables, read: Read) -> hard_core_nodes.State:
        return _ONE_SITE.resume(tables.single, read(_OUTSIDE), read(_OCCUPIED))

    def hands_over_often(self, model: HardCore) -> Array:
        return _load(model) > loads.curve(model.graph.max_degree, {4: 0.95, 8: 0.8})

    def forecast(self, model: HardCore) -> Forecast:
        load = _load(model)
        cost = loads.curve(load, {0.2: 0.8, 0.9: 2.1, 1.15: 3.7, 1.33: 12, 1.5: 67, 1.6: 2e3, 3.25: 1e7})
        scale = self.scale(model.graph, {13: 1, 16: 2, 20: 3.5})
        return Forecast(cost * scale, load < 1.334)  # the proven 4/3

    def guarantee(self, model: HardCore) -> Guarantee:
        return hard_core_nodes.improved_guarantee(self.name, model, rounds=sum(self.schedule))


def _load(model: HardCore) -> Array:
    fugacity = model.fugacity.max()
    return model.graph.max_degree * (fugacity / (1 + fugacity))
