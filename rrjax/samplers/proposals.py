"""Proposals other than heat bath for the general recycler: their checks, and their part of ρ."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rrjax._util.checks import is_traced
from rrjax.errors import InputError
from rrjax.models import NodeModel
from rrjax.models.parameters import NON_NEGATIVE, as_real, refuse_where

MAX_NEIGHBORHOODS = 4096


def hashable(proposal: Any) -> Any:
    """None or a function as it is, and an array as nested tuples."""
    if proposal is None or callable(proposal):
        return proposal
    if is_traced(proposal):
        raise InputError("a proposal array cannot be traced; build HeatBath outside jit")
    table = as_real("proposal", proposal)
    if table.ndim not in (1, 2):
        raise InputError(f"proposal must be a function, or an array [k] or [n, k], got shape {table.shape}")
    refuse_where(~NON_NEGATIVE.holds(table), table, "proposal", f"must be {NON_NEGATIVE.words}")
    return tuple(table.tolist()) if table.ndim == 1 else tuple(map(tuple, table.tolist()))


def check(proposal: Any, model: Any) -> None:
    if not isinstance(model, NodeModel):
        raise InputError(f"HeatBath needs a pairwise model such as SpinSystem, got {type(model).__name__}")
    n, k, degree = model.size, model.num_states, max(model.graph.max_degree, 1)
    if callable(proposal):
        if k ** min(degree, 64) > MAX_NEIGHBORHOODS:
            raise InputError(
                f"a proposal function is bounded by trying all {k}^{degree} neighbourhoods, over the limit of"
                f" {MAX_NEIGHBORHOODS:,}; give the proposal as an array, or use heat bath"
            )
        shape = jax.eval_shape(
            lambda: jnp.asarray(proposal(jnp.int32(0), jnp.zeros(degree, jnp.int32)))
        ).shape
        if shape != (k,):
            raise InputError(f"the proposal function must return {k} probabilities, got shape {shape}")
    elif proposal is not None:
        table = np.array(proposal)
        if table.shape not in ((k,), (n, k)):
            raise InputError(f"proposal must have shape ({k},) or ({n}, {k}), got {table.shape}")
        node = model.potentials().node
        if not is_traced(node):
            missed = (table == 0) & np.isfinite(node)
            complaint = "must be positive for every possible state"
            refuse_where(missed, np.broadcast_to(table, (n, k)), "proposal", complaint)


def neighborhoods(k: int, degree: int) -> jax.Array:
    """`[k^degree, degree]`, every way to colour the neighbours."""
    return jnp.asarray(np.array(list(itertools.product(range(k), repeat=degree)), np.int32))


def log_ratios(log_weights: jax.Array, chances: jax.Array) -> jax.Array:
    """`[k]` log ρ. It is infinite where a possible colour is never proposed, so that none is accepted."""
    return jnp.where(log_weights == -jnp.inf, -jnp.inf, log_weights - jnp.log(chances / chances.sum()))
