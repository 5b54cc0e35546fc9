"""Ising and Potts models in the one form that their recyclers share."""

import jax
import jax.numpy as jnp
import numpy as np

from rrjax.models import Ising, Potts
from rrjax.models.magnet import Magnet
from rrjax.models.parameters import Array

COUPLING = "|beta * coupling|"  # in messages


def scale(model: Magnet) -> int:
    """From βJ to the gain in log weight when the ends of an edge agree."""
    return 2 if isinstance(model, Ising) else 1


def strengths(model: Magnet) -> Array:
    """`[m]` or `[1]`: the log weight that an edge gains when its ends agree. This is 2βJ for ±1 spins."""
    return (model.beta * model.coupling * scale(model)).reshape(-1)


def real_strengths(model: Magnet) -> jax.Array:
    """`[m]` the same, with zero for any padding."""
    in_use = jnp.arange(model.graph.num_edges, dtype=jnp.int32) < model.graph._edges_in_use
    return jnp.where(in_use, strengths(model), 0)


def strongest(model: Magnet) -> float:
    """The largest |βJ| on any edge, for readable parameters."""
    return float(np.abs(model.beta * np.asarray(model.coupling)).max(initial=0))


def node_logits(model: Magnet) -> jax.Array:
    """`[n, k]` or `[1, k]`: the log weight of each state on its own."""
    field = jnp.asarray(model.beta * model.field)
    if isinstance(model, Ising):
        return jnp.stack([-field.ravel(), field.ravel()], axis=1)
    return jnp.atleast_2d(field if field.ndim else jnp.zeros(model.num_states, field.dtype))


def has_field(model: Magnet) -> Array:
    field = model.beta * model.field
    if isinstance(model, Potts):  # only the differences between colours count
        field = field - field[..., :1] if field.ndim else 0 * field
    return (field != 0).any()
