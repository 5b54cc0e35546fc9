"""The `cftp` sampler: which chain serves a model, and how groups of 32 rows are laid out."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rrjax._util import bits
from rrjax._util.checks import is_traced
from rrjax.engine.protocol import Forecast, Guarantee, Rows, Sampler, Samples, sweeps_for
from rrjax.errors import InputError
from rrjax.models import HardCore, Ising, NodeModel, Potts
from rrjax.models.rounding import huge
from rrjax.samplers import loads, pairs, precision
from rrjax.samplers.cftp import bitwise, contraction, races
from rrjax.samplers.cftp.chain import Chain
from rrjax.samplers.cftp.classes import Classes
from rrjax.samplers.cftp.past import Runner
from rrjax.samplers.words import LANES

_STREAM = 2  # of the seeds of the groups
_CPU_TILE = 128  # nodes
_SMALL_CLASS = 64


class Tables(NamedTuple):
    model: NodeModel
    chain: Chain


def chain_for(model: NodeModel) -> type[Chain]:
    """It depends on the shape alone, so that tracing never changes a row."""
    if isinstance(model, HardCore):
        return bitwise.HardCoreChain
    is_sparse = model.graph.max_degree <= bitwise.MAX_COUNTED
    if isinstance(model, Ising) and model.coupling.ndim == 0 and is_sparse:
        return bitwise.CountingChain
    if model.num_states == 2:
        return races.BinaryRace
    return races.PottsRace if isinstance(model, Potts) else races.TableRace


@dataclasses.dataclass(frozen=True)
class Cftp(Sampler):
    """A row's `steps` are the sweeps of the first attempt in which its bounds met."""

    name = "cftp"
    granule = LANES
    interruptible = False

    def check(self, model: NodeModel) -> None:
        if is_traced(model) or not isinstance(model, pairs.Magnet):
            return
        with jax.ensure_compile_time_eval():
            strongest = pairs.strongest(model)
            is_mild = 2 * strongest * model.graph.max_degree <= huge()
            if not (is_mild or self.accepts(model)):
                raise InputError(
                    f"at {pairs.COUPLING} = {strongest:.4g}, method 'cftp' would add up log weights"
                    f" too large to cancel exactly {precision.remedy()}"
                )

    def accepts(self, model: NodeModel) -> jax.Array:
        if isinstance(model, pairs.Magnet) and issubclass(chain_for(model), races.Race):
            return ~races.may_cancel(model)
        return jnp.bool(True)

    def prepare(self, model: NodeModel) -> Tables:
        return Tables(model, chain_for(model).of(model, Classes.of(model.graph)))

    def draw(self, tables: Tables, rows: Rows) -> Samples:
        groups = rows.count // LANES
        turns = -(-groups // max(rows.lanes // LANES, 1))
        width = -(-groups // turns)  # the groups that run side by side
        padded = turns * width
        seeds = bits.derive(rows.seed, rows.first // LANES + jnp.arange(padded, dtype=jnp.int32), _STREAM)
        runner = Runner(tables.chain, _tile_size(tables.model, rows), in_lockstep=rows.lanes > 0)
        search = functools.partial(runner.from_the_past, rows.budget)

        def next_groups(failed: jax.Array, given: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, Samples]:
            seeds, wanted = given[0], given[1] & ~failed  # one unfinished row spoils the batch
            found = jax.vmap(search)(seeds, wanted) if rows.lanes else search(seeds[0], wanted[0])
            return failed | jnp.any(wanted & ~found.done.reshape(wanted.shape)), found

        wanted = jnp.pad(rows.wanted(), (0, padded * LANES - rows.count))
        given = seeds.reshape(turns, width, 2), wanted.reshape(turns, width, LANES)
        found = lax.scan(next_groups, jnp.bool(False), given)[1]
        values = tables.model.to_values(found.values.reshape(padded * LANES, -1))
        padded_rows = Samples(values, found.steps.ravel(), found.done.ravel())
        return jax.tree.map(lambda a: a[: rows.count], padded_rows)

    def row_bytes(self, model: NodeModel) -> int:
        return 4 * model.size

    def lane_bytes(self, model: NodeModel) -> int:
        return 16 * model.size * model.num_states

    def step_work(self, model: NodeModel) -> int:
        """About how many nanoseconds a sweep of 32 rows takes on one core, from the model's shape."""
        chain, graph = chain_for(model), model.graph
        if _typical_class(model) < _SMALL_CLASS:
            return chain.work(model) + 20 * graph.num_edges + 1  # short vectors
        # A hub's tile goes through all its neighbours.
        per_neighbor = 8 * _SMALL_CLASS * model.num_states if issubclass(chain, races.Race) else _CPU_TILE
        return chain.work(model) + per_neighbor * graph.max_degree

    def default_budget(self, model: NodeModel) -> int:
        return sweeps_for(self.step_work(model), 128)

    def forecast(self, model: NodeModel) -> Forecast:
        alpha, graph = contraction.influence(model), model.graph
        sure = alpha < 0.901  # closer to 1, the proven bound is over the budget
        if isinstance(model, HardCore):
            sweeps = loads.curve(alpha, {0.2: 5, 0.9: 16, 1.5: 42, 2: 130, 2.67: 800, 3.1: 2e4, 3.25: 1e7})
        elif model.num_states > 2 or graph.num_edges == 0:
            sweeps = loads.curve(alpha, {0.1: 4, 0.56: 10, 1.3: 25, 1.6: 60, 1.95: 800, 2.2: 1e6})
        else:
            # The bounds act as a ferromagnet, which on any graph forgets its start if it does so on a tree.
            # That takes about log(sites) / (1 - branching) sweeps, unless one edge is all but rigid.
            xp, ties = loads.numbers_for(model), contraction.by_edge(model)
            limit = min(1 - 3 * math.log(LANES * model.size) / self.default_budget(model), 0.98)
            sure |= loads.branches_under(graph, ties, limit) & (ties.max() < 0.6)
            points = {0.03: 3, 0.3: 9, 0.6: 18, 0.87: 62, 1.01: 220, 1.14: 1_500, 1.24: 2e4, 1.3: 1e7}
            sweeps = loads.curve(xp.maximum(loads.branching(graph, ties), 2 * ties.max()), points)
        return Forecast(
            sweeps * (loads.sweep_growth(graph) * self.step_work(model) / (LANES * model.size)), sure
        )

    def takes_padding(self) -> bool:
        return True

    def guarantee(self, model: NodeModel) -> Guarantee:
        return contraction.guarantee(self.name, model)

    def reach(self, model: NodeModel) -> str:
        if isinstance(model, HardCore):
            cause = f"fugacity = {np.max(model.fugacity):.4g} is too high (the square lattice orders at 3.8)"
        elif isinstance(model, pairs.Magnet):
            critical = math.log1p(math.sqrt(model.num_states)) / pairs.scale(model)
            cause = (
                f"|beta * coupling| = {pairs.strongest(model):.4g} is too high (the square lattice orders at"
                f" {critical:.2f})"
            )
        else:
            cause = "the edge weights are too uneven, or their zeros keep nodes from changing one at a time"
        return (
            f"its bounds did not meet, as {cause}; a larger max_steps with the same key goes on with the same"
            " samples, but trying other keys until one finishes would bias them"
        )


def _typical_class(model: NodeModel) -> int:
    """A guess at the nodes in a colour class. Dense graphs have small ones."""
    return -(-model.size // max(model.graph.num_edges // max(model.size, 1), 2))


def _tile_size(model: NodeModel, rows: Rows) -> int:
    typical_class = _typical_class(model)
    if rows.lanes:
        return typical_class
    if issubclass(chain_for(model), races.Race):
        # The vector registers run along the nodes of a tile, or along the lanes of a single node.
        return _SMALL_CLASS if typical_class >= _SMALL_CLASS else 1
    return min(typical_class, _CPU_TILE)
