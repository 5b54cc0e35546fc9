"""Finds Ising and Potts models whose law would be visibly changed by rounding their log weights.

A term, β times a coupling or a field, is *huge* if rounding it can move a log weight by over 0.002. That
alone does no harm. Where all huge terms can be satisfied at once, every likely sample satisfies them, and
where they conflict with a clear winner, its margin dwarfs the rounding. The law is lost where conflicting
terms *tie*, and leave the decision to digits that are gone. Finding every tie is NP-hard, so this looks for
those that come from a model's structure, at a node or an edge.

Readable terms are examined in NumPy. Traced ones add to every program's compile time, so for them the
search for conflicts is replaced by a test of signs, which errs on the side of refusing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from rrjax._util.checks import is_traced
from rrjax.graphs import Graph
from rrjax.models.cuts import Cut, Mask
from rrjax.models.parameters import Array, numbers_for, sums_by

_Test = Callable[[Graph, Array, Array], Array]

_VISIBLE = 2.0**-9  # in a log weight
_DECISIVE = 10.0  # a lead in log weight that leaves the loser no share worth counting


def huge() -> float:
    """The size from which a term is huge: 32,768 in float32."""
    return 2 * _VISIBLE / float(jnp.finfo(jnp.result_type(float)).eps)


def has_tie(test: _Test, graph: Graph, beta: Array, coupling: Array, field: Array) -> Array:
    """What `test`, which is `spins_tie` or `colors_tie`, says of the terms βJ and βh."""
    if graph.num_nodes == 0:
        return np.False_
    if is_traced((graph, coupling, field)):
        return _traced(test, graph.bare(), beta * coupling, beta * field)
    coupling, field = np.broadcast_to(coupling, (graph.num_edges,)), np.asarray(field)

    def at(beta: float) -> Array:
        return test(graph, beta * coupling.astype(float), beta * field.astype(float))

    if not is_traced(beta):
        return at(float(beta))
    # Ties do not depend on the size of β, once it makes the largest coupling or field huge.
    lost: Array = np.False_
    for largest in {float(abs(x).max(initial=0)) for x in (coupling, field)} - {0}:
        for sign in (1, -1):
            if at(sign * 32 * huge() / largest):
                lost = lost | (sign * beta * largest > huge())
    return lost


@functools.partial(jax.jit, static_argnums=0)
def _traced(test: _Test, graph: Graph, coupling: jax.Array, field: jax.Array) -> jax.Array:
    terms = lax.stop_gradient((jnp.broadcast_to(coupling, (graph.num_edges,)), field))
    needed = jnp.any(abs(terms[0]) > huge()) | jnp.any(abs(terms[1]) > huge())

    def once(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        waiting = state[0]
        # Inputs that depend on the state keep XLA from moving the work out of the loop, or into compilation.
        inputs = jax.tree.map(lambda x: jnp.where(waiting, x, 0), (graph, *terms))
        return ~waiting, waiting & test(*inputs)

    # A loop of at most one turn, since under `vmap` a `cond` would always run both its branches.
    return lax.while_loop(lambda state: state[0], once, (needed, needed))[1]


def spins_tie(graph: Graph, coupling: Array, field: Array) -> Array:
    """For the terms of an Ising model, `[m]` and a scalar or `[n]`."""
    if graph.num_edges == 0:
        return np.False_
    xp = numbers_for(coupling)
    field, edges = xp.broadcast_to(field, (graph.num_nodes,)), xp.asarray(graph.edges)
    frustrated = _is_frustrated(graph, coupling, field)
    if xp is np and not frustrated.any():
        return np.False_
    owner, at_ends, pull = edges.ravel(), xp.repeat(coupling, 2), abs(field)
    net, gross = sums_by(owner, xp.stack([at_ends, abs(at_ends)], axis=1), graph.num_nodes).T
    at_risk = frustrated & (pull < gross + _slack(pull))  # else its field pins it
    # A field that balances the node's couplings, as a penalty in the 0/1 form does.
    balanced = _ties(pull, abs(net)) | _ties(pull, gross)
    # Equal fields at the ends of an edge that can overrule them.
    opposed = _ties(*pull[edges].T) & (abs(coupling) > _DECISIVE) & at_risk[edges].any(axis=1)
    # Two equal couplings at a node, unless its field tells them apart; or one, and an equal field.
    order = xp.lexsort((abs(at_ends), owner))
    owner, size = owner[order], abs(at_ends)[order]
    twins = (owner == xp.roll(owner, 1)) & _ties(size, xp.roll(size, 1))
    spare = pull[owner] - size * xp.round(pull[owner] / xp.maximum(size, 1))
    equal = (twins & (abs(spare) < _slack(size))) | _ties(size, pull[owner])
    return opposed.any() | ((equal | balanced[owner]) & at_risk[owner]).any()


def colors_tie(graph: Graph, coupling: Array, field: Array) -> Array:
    """For the terms of a Potts model, `[m]` and `[n or 1, k]`: each colour is tried against the rest."""
    if field.shape[1] == 1:
        return np.False_
    xp = numbers_for(coupling)
    second, best = xp.split(xp.sort(field, axis=1)[:, -2:], 2, axis=1)

    def against_the_rest(lead: Array) -> Array:
        lead = xp.broadcast_to(lead, (graph.num_nodes,))
        # With a third colour, neighbours that repel conflict only if both want this one.
        binds = (coupling > 0) | (field.shape[1] == 2) | (lead[graph.edges].min(axis=1) > _DECISIVE)
        return spins_tie(graph, xp.where(binds, coupling, 0), lead)

    leads = (field - xp.where(field == best, second, best)).T
    tied = any(map(against_the_rest, leads)) if xp is np else lax.map(against_the_rest, leads).any()
    return _ties(best, second).any() | tied


def _slack(size: Array) -> Array:
    return _DECISIVE + abs(size) / huge()


def _ties(a: Array, b: Array) -> Array:
    return (abs(a) > huge()) & (abs(a - b) < _slack(a))


def _is_frustrated(graph: Graph, coupling: Array, field: Array) -> Array:
    """`[n]` whether the strong terms that reach a node demand both of its spins; if traced, whether any may.

    Nodes v and n + v stand for its two spins, and a strong coupling joins the spins that it favours
    together. Node 2n stands for "true", and is joined to the spins that strong fields favour.
    """
    n, strong = graph.num_nodes, huge() / (2 * graph.max_degree)
    if is_traced(coupling):
        return (coupling < -strong).any() | ((field > strong).any() & (field < -strong).any())
    (u, v), turn, nodes = np.asarray(graph.edges).T, n * (coupling < 0), np.arange(n)
    joined = abs(np.concatenate([coupling, coupling, field])) > strong
    first = np.concatenate([u, u + n, nodes + n * (field < 0)])[joined]
    second = np.concatenate([v + turn, v + n - turn, np.full(n, 2 * n)])[joined]
    links = scipy.sparse.coo_array((np.ones(len(first), bool), (first, second)), (2 * n + 1, 2 * n + 1))
    labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    return labels[:n] == labels[n:-1]


def sum_is_lost(model: Any, cut: Cut | Mask, pushes: jax.Array, fields: jax.Array) -> Array:
    """Whether huge terms cancel in the free nodes' `fields` and leave their rounding behind.

    On the host that rounding is measured. Where the terms are traced, it is taken to be the worst.
    """
    xp = numbers_for(model, cut, fields)
    k, beta = pushes.shape[1], xp.asarray(model.beta)
    own = xp.broadcast_to(model.field, (model.size, *fields.shape[1:]))[cut.free]
    own = cut.if_free(own, 0).reshape(-1, k)
    coupling = xp.broadcast_to(model.coupling, (model.graph.num_edges,))[cut.crossing]
    pulls = cut.if_crossing(coupling[:, None] * xp.asarray(pushes).astype(coupling.dtype))
    terms = beta * xp.asarray(fields).reshape(-1, k)
    gross = abs(beta) * (abs(own) + sums_by(cut.near, abs(pulls), len(own))).max(axis=1, keepdims=True)
    error: Array = gross * (_VISIBLE / huge())
    if xp is np:
        exact = beta * (own + sums_by(cut.near, pulls, len(own)))
        error = exact - terms
        if k > 1:  # only differences between colours count
            error -= np.take_along_axis(error, exact.argmax(axis=1, keepdims=True), axis=1)
    matters = abs(terms) < huge()
    if k > 1:
        matters = terms > terms.max(axis=1, keepdims=True) - huge()
        matters &= matters.sum(axis=1, keepdims=True) > 1
    return xp.any((gross > huge()) & matters & (abs(error) > _VISIBLE))
