"""The edge recycler of Ising and Potts models for all edges at once.

The invariant is that of `edge`. In a round, edges that touch a known node are shed, missing edges that
touch none are tried, and known nodes with no edge left are redrawn. A node's colour, counted down from the
last, is kept with a plane for each binary digit.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from rrjax._util import bits, xla
from rrjax.engine.protocol import Forecast, Guarantee
from rrjax.graphs import Graph
from rrjax.models import Potts
from rrjax.models.parameters import Array
from rrjax.samplers import edge, loads, pairs, words
from rrjax.samplers.sweeps.base import Board, Read, Sweep
from rrjax.samplers.sweeps.board import EDGES, NODES, Field, Here, Rules, State
from rrjax.samplers.sweeps.coins import Coin, Source, source_for

_ONE_EDGE = edge.Edge()
_KNOWN = Field(NODES, "known")
_ABSENT, _FAILS = Field(EDGES, "absent"), Field(EDGES, "fails")


class Tables(NamedTuple):
    single: edge.Tables
    board: Board
    repels: jax.Array  # [m + 1, 1] or [1, 1], all bits set where different colours are heavier
    strict: Coin  # for an edge
    alone: Source  # for a node

    @property
    def planes(self) -> tuple[Field, ...]:
        return tuple(Field(NODES, "color", plane) for plane in range(self.alone.num_planes))


def _try_and_shed(tables: Tables, here: Here) -> State:
    absent = here.own(_ABSENT)
    heavy = ~(
        functools.reduce(jnp.bitwise_or, map(here.differ, tables.planes)) ^ here.constant(tables.repels)
    )
    # An edge acts if it is in and touches a known node, or is absent and does not.
    acts = xla.fence(here.ready() & (absent ^ here.around(_KNOWN)))
    here, acts, fails = here.having_seen(acts, acts & here.coin() & (heavy ^ absent))
    return {_ABSENT: (here.own(_ABSENT) ^ acts) | fails, _FAILS: fails} | here.spend(acts)


def _redraw(tables: Tables, here: Here) -> State:
    redrawn = here.own(_KNOWN) & here.ready() & ~here.any_lacks(_ABSENT)
    here, redrawn, revealed = here.having_seen(redrawn, here.around(_FAILS))
    colors = {f: (here.own(f) & ~redrawn) | (here.coin(f.plane) & redrawn) for f in tables.planes}
    return colors | {_KNOWN: (here.own(_KNOWN) | revealed) & ~redrawn} | here.spend(redrawn)


@dataclasses.dataclass(frozen=True)
class IsingSweep(Sweep):
    """It serves Potts models too, of which Ising is the one with two colours."""

    finisher = _ONE_EDGE
    schedule = (2, 3, 4, 6, 8, 12, 16, 24) + (32,) * 12
    with_edges = True

    def prepare(self, model: pairs.Magnet) -> Tables:
        single = _ONE_EDGE.prepare(model)
        repels = jnp.where(words.with_blank(single.attracts), jnp.uint32(0), bits.ALL)[:, None]
        weights = words.with_blank(jax.nn.softmax(pairs.node_logits(model))[:, ::-1])
        alone = source_for(weights, are_equal=_has_equal_colors(model))
        return Tables(
            single, self.board(model.graph), repels, Coin.of(words.with_blank(single.strict)), alone
        )

    def graph(self, tables: Tables) -> Graph:
        return tables.single.model.graph

    def rules(self, tables: Tables) -> Rules:
        phases = (
            (EDGES, functools.partial(_try_and_shed, tables)),
            (NODES, functools.partial(_redraw, tables)),
        )
        sources = {EDGES: tables.strict, NODES: tables.alone}
        return Rules(phases, sources, (_ABSENT, _KNOWN), tables.planes, (_FAILS,), reach=1)

    def values(self, tables: Tables, read: Read) -> jax.Array:
        colors = _colors(tables, [words.unpack(read(plane)) for plane in tables.planes])
        return tables.single.model.to_values(colors)

    def hand_over(self, tables: Tables, read: Read) -> edge.State:
        colors = _colors(tables, [read(plane) for plane in tables.planes]).astype(jnp.int32)
        return _ONE_EDGE.resume(colors, ~read(_ABSENT), read(_KNOWN))

    def hands_over_often(self, model: pairs.Magnet) -> Array:
        limit = loads.curve(model.graph.max_degree, {4: 0.74, 7: 0.45})
        return loads.largest(model.graph, loads.ties(model)) > limit

    def forecast(self, model: pairs.Magnet) -> Forecast:
        load = loads.largest(model.graph, loads.ties(model))
        cost = loads.curve(load, {0.1: 2.8, 0.38: 4.3, 0.72: 9, 1.04: 48, 1.25: 2e3, 2.4: 1e7})
        scale = self.scale(model.graph, {13: 1, 16: 2.6, 20: 4.5})
        if model.num_states > 4:
            scale *= 2.2 if _has_equal_colors(model) else 2 * math.log2(model.num_states)
        elif model.num_states > 2:
            scale *= 1.4
        return Forecast(cost * scale, load < edge.EASY_LOAD)

    def guarantee(self, model: pairs.Magnet) -> Guarantee:
        return edge.edge_guarantee(self.name, model, rounds=sum(self.schedule))


def _has_equal_colors(model: pairs.Magnet) -> bool:
    """Whether the shape of the field shows that it favours no colour."""
    return isinstance(model, Potts) and model.field.ndim == 0


def _colors(tables: Tables, digits: list[jax.Array]) -> jax.Array:
    dtype = jnp.int8 if len(digits) < 8 else jnp.int32
    counted_down = functools.reduce(jnp.bitwise_or, (d.astype(dtype) << i for i, d in enumerate(digits)))
    return tables.single.model.num_states - 1 - counted_down
