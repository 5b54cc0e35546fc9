"""The two methods: the bonds themselves, and a colour for each of their clusters."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from rrjax._util.checks import is_traced
from rrjax.engine.protocol import Forecast, Guarantee, Rows, Sampler, Samples, sweeps_for
from rrjax.engine.randomness import Randomness
from rrjax.errors import InputError
from rrjax.models import RandomCluster
from rrjax.samplers import loads, pairs
from rrjax.samplers.bond_cftp import alignment, forest
from rrjax.samplers.bond_cftp.past import CLOSED, Chain, Network, from_the_past

_COSTS = {0.05: 4, 0.5: 65, 0.9: 180, 1.2: 450}  # by the bonds a node that may open


@dataclasses.dataclass(frozen=True)
class BondCftp(Sampler):
    """A row's `steps` are the sweeps of the first attempt in which its two chains met."""

    name = "cftp"
    vector_rows = 32  # so that the trials, which each chunk repeats, cost little
    least_cost = 40
    interruptible = False
    sequential = True

    def prepare(self, model: RandomCluster) -> Any:
        p, graph = jnp.ravel(model.p), model.graph
        return Network.of(graph.num_nodes, graph.edges, p, jnp.ravel(model.closed), model.q)

    def draw(self, tables: Any, rows: Rows) -> Samples:
        return from_the_past(tables, rows, lambda _, chain: (chain.bonds != CLOSED).astype(jnp.int8))

    def row_bytes(self, model: Any) -> int:
        return model.size

    def lane_bytes(self, model: Any) -> int:
        return 96 * (model.graph.num_nodes + model.graph.num_edges)

    def step_work(self, model: Any) -> int:
        return 100 * (model.graph.num_nodes + model.graph.num_edges) + 1

    def default_budget(self, model: Any) -> int:
        return sweeps_for(2 * self.step_work(model), 512)  # the attempts that fail take as long again

    def forecast(self, model: Any) -> Forecast:
        graph = model.graph
        # Every bond costs a coin, and one that may open costs a walk in the forest.
        walks = loads.ties(model).mean() * graph.num_edges / graph.num_nodes if graph.num_edges else 0
        cost = (25 * loads.density(graph) + loads.curve(walks, _COSTS)) * loads.sweep_growth(graph)
        reason = "it reaches a ferromagnet at any temperature, but for first-order transitions"
        return Forecast(cost, True, reason)

    def reach(self, model: Any) -> str:
        return (
            "its two chains did not meet, which happens near a first-order transition (on the square lattice,"
            " with q or num_colors above 4); a larger max_steps with the same key goes on with the same"
            " samples, but trying other keys until one finishes would bias them"
        )

    def takes_padding(self) -> bool:
        return True

    def guarantee(self, model: Any) -> Guarantee:
        statement = "no bound on its time is proven; on lattices it is measured to take a few dozen sweeps"
        return Guarantee(self.name, linear=False, statement=statement)


class Tables(NamedTuple):
    model: pairs.Magnet
    network: Network
    flipped: jax.Array
    favored: jax.Array


@dataclasses.dataclass(frozen=True)
class ClusterCftp(BondCftp):
    """With q colours and p = 1 - exp(-strength), a uniform colour for each cluster gives the Potts law.

    That is the Edwards-Sokal coupling. Given the colour of the ground, its cluster has that one.
    """

    name = "cluster_cftp"

    def check(self, model: pairs.Magnet) -> None:
        if not is_traced(model) and not alignment.fits(model):
            raise InputError(
                f"method 'cluster_cftp' cannot take this model: {alignment.obstacle(model)}; use 'cftp' or"
                " 'auto'"
            )

    def accepts(self, model: pairs.Magnet) -> jax.Array:
        return alignment.aligned(model).fits

    def forecast(self, model: pairs.Magnet) -> Forecast:
        found, where = super().forecast(model), loads.numbers_for(model).where
        return found._replace(cost=where(alignment.fits(model), found.cost, math.inf))

    def prepare(self, model: Any) -> Tables:
        ends, strengths, flipped, favored, _ = alignment.aligned(model)
        q = jnp.asarray(model.num_states, strengths.dtype)
        network = Network.of(model.size + 1, ends, -jnp.expm1(-strengths), jnp.exp(-strengths), q)
        return Tables(model, network, flipped, favored)

    def draw(self, tables: Tables, rows: Rows) -> Samples:
        return from_the_past(tables.network, rows, functools.partial(_colored, tables))


def _colored(tables: Tables, seed: jax.Array, chain: Chain) -> jax.Array:
    root = forest.roots(chain.links, len(chain.bonds))[1:]
    own = Randomness.for_init(seed).below(tables.model.num_states, root)
    return tables.model.to_values(
        jnp.where(root == 0, tables.favored, own) ^ tables.flipped.astype(jnp.int32)
    )
