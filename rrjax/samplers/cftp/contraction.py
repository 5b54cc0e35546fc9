"""The proven range of coupling from the past. docs/cftp.md has the proof."""

import math

import jax
import numpy as np

from rrjax.engine.protocol import Guarantee
from rrjax.models import HardCore, NodeModel
from rrjax.models.parameters import Array
from rrjax.samplers import loads, pairs
from rrjax.samplers.cftp.races import centred


def influence(model: NodeModel) -> Array:
    """The largest sum, over a node's neighbours, of the chance that an unknown one leaves it unknown."""
    if model.graph.num_edges == 0:
        return 0.0
    if isinstance(model, HardCore):
        return loads.of_model(model).max()
    return loads.largest(model.graph, by_edge(model))


def by_edge(model: NodeModel) -> Array:
    """`[m or 1]` the influence along each edge, or `[m or 1, 2]` at each of its ends."""
    xp = loads.numbers_for(model)
    if isinstance(model, pairs.Magnet):
        return xp.tanh(abs(pairs.strengths(model)) / 2) if model.num_states == 2 else loads.ties(model)
    edge = model.potentials().edge
    with np.errstate(invalid="ignore"):
        if model.num_states == 2:
            odds = xp.diff(xp.diff(xp.asarray(edge, float), axis=1), axis=2)[:, 0, 0]
            return xp.nan_to_num(xp.tanh(abs(odds) / 4), nan=1.0)
        return xp.nan_to_num(-xp.expm1(-xp.ptp(xp.asarray(centred(edge)), axis=2).max(axis=-1)), nan=1.0)


def guarantee(method: str, model: NodeModel) -> Guarantee:
    """After t sweeps a node is unknown with probability at most α^t. That is n log n, so never `linear`."""
    with jax.ensure_compile_time_eval():
        alpha = float(influence(model))
    if alpha < 1:
        sweeps = 1 + ((math.log(max(model.size, 1)) + 1) / -math.log(alpha) if alpha else 0)
        statement = (
            f"time n log n is proven (total influence {alpha:.4g} < 1): the bounds meet after at most"
            f" {sweeps:,.0f} sweeps on average"
        )
    else:
        statement = f"no time is proven at a total influence of {alpha:.4g}; n log n is, below 1"
    return Guarantee(method, False, "total influence", alpha, 1, None, statement)
