"""Chooses the stages along a path from small pilot samples, which the estimate itself never uses.

A step is the longest whose weights have a small relative variance in the pilot at its start. That pilot
cannot see configurations that are rare here and common there, as across a first-order transition. The
pilot at the step's end can: its mean weight, over the mean weight at the start, is one plus the same
relative variance. Where it disagrees, the step is halved.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp

from rrjax._util import bits
from rrjax.engine.chunks import Request
from rrjax.engine.transforms import varying_axes
from rrjax.estimation.observable import varying
from rrjax.estimation.paths import Path
from rrjax.estimation.runs import Run

T = TypeVar("T")

_SPREAD = 0.5  # the relative variance to aim for; it costs a quarter more samples than tiny steps would
_MOST_SPREAD = 3.0
_FEWEST_FINISHED = 8
_PILOT_STREAM = 1


class Schedule(NamedTuple):
    """Stage i reweights from `positions[i]` to `positions[i + 1]`, with log weights near `centers[i]`."""

    positions: jax.Array
    centers: jax.Array
    stages: jax.Array
    complete: jax.Array  # whether the last position is the end of the path
    stalled: jax.Array  # whether a pilot was left unfinished


class _Pilot(NamedTuple):
    features: jax.Array
    done: jax.Array


class _Search(NamedTuple):
    schedule: Schedule
    pilot: Any  # at the last position
    candidate: jax.Array
    attempts: jax.Array
    going: jax.Array


def pilot_rows(size: int) -> int:
    return min(max(2**24 // max(size, 1), 32), 256)


def repeat(run: Run, more: Callable[[T], Any], turn: Callable[[T], T], state: T) -> T:
    """A while loop: in the program if `run` is traced, and on the host otherwise."""
    if run.traced:
        return lax.while_loop(more, turn, state)
    while more(state):
        state = turn(state)
    return state


def find_schedule(run: Run, path: Path, request: Request) -> Schedule:
    """`request` gives the seed and the budget."""
    size = run.plan.size

    def attempt(search: _Search) -> _Search:
        draws = run.draw(*_pilot_request(size, path, search, request))
        return _judge(size, path, search, *run.gathered((draws.values, draws.done)), request.give_up)

    first = varying(_start(size, path), varying_axes((path, request)))
    return repeat(run, lambda search: search.going, attempt, first).schedule


@functools.partial(jax.jit, static_argnums=0)
def _start(size: int, path: Path) -> _Search:
    begin, rows = jnp.asarray(path.ends()[0], jnp.result_type(float)), pilot_rows(size)
    capacity = 1024 + 2 * size  # a path takes about the square root of `size` stages, and at worst `size`
    like = jax.eval_shape(path.features, jax.ShapeDtypeStruct((size,), jnp.int32))
    no, zero = jnp.bool(False), jnp.int32(0)
    schedule = Schedule(jnp.full(capacity + 1, begin), jnp.zeros(capacity, begin.dtype), zero, no, no)
    pilot = _Pilot(jnp.zeros((rows, *like.shape), like.dtype), jnp.zeros(rows, bool))
    return _Search(schedule, pilot, begin, zero, ~no)


@functools.partial(jax.jit, static_argnums=0)
def _pilot_request(size: int, path: Path, search: _Search, request: Request) -> tuple[Any, Request]:
    seed = bits.derive(request.seed, search.attempts, _PILOT_STREAM)
    rows = request._replace(seed=seed, start=jnp.int32(0), stop=jnp.int32(pilot_rows(size)))
    return path.at(search.candidate), rows


@functools.partial(jax.jit, static_argnums=0)
def _judge(
    size: int, path: Path, search: _Search, values: jax.Array, done: jax.Array, give_up: jax.Array
) -> _Search:
    """Accepts the candidate and proposes the next, or halves its step, given the pilot drawn there."""
    schedule, rows = search.schedule, pilot_rows(size)
    batch = min(max(2**22 // max(1, *map(jnp.size, jax.tree.leaves(path))), 1), rows)
    values, done = values[:rows].astype(jnp.int32), done[:rows]
    features = lax.map(path.features, values, batch_size=batch) if size else jax.vmap(path.features)(values)
    new, first = _Pilot(features, done), search.attempts == 0
    u, v, end = schedule.positions[schedule.stages], search.candidate, path.ends()[1]

    logs, before = _log_weights(path, u, v, new), _log_weights(path, u, v, search.pilot)
    spread = jnp.expm1(_log_mean(logs, done) - _log_mean(before, search.pilot.done))
    shorter = path.step(u, (v - u) / 2)
    accepts = first | (spread <= _MOST_SPREAD) | (shorter >= v)
    stalled = jnp.where(give_up, ~done.all(), done.sum() < _FEWEST_FINISHED)

    stages = schedule.stages + (accepts & ~first).astype(jnp.int32)
    schedule = Schedule(
        schedule.positions.at[schedule.stages + 1].set(v),
        schedule.centers.at[schedule.stages].set(jnp.mean(logs, where=done)),
        stages,
        accepts & (v >= jnp.asarray(end, v.dtype)) & ~stalled,
        stalled,
    )
    return _Search(
        schedule,
        jax.tree.map(functools.partial(jnp.where, accepts), new, search.pilot),
        jnp.where(accepts, _longest_step(path, v, new), shorter),
        search.attempts + 1,
        ~schedule.complete & ~stalled & (search.attempts < len(schedule.centers) - 1),
    )


def _longest_step(path: Path, u: jax.Array, pilot: _Pilot) -> jax.Array:
    """By bisection on the log of its length."""
    left = jnp.asarray(path.ends()[1], u.dtype) - u

    def reached(log_share: jax.Array) -> jax.Array:
        # Rounding must not leave the whole step just short of the end.
        return path.step(u, jnp.where(log_share == 0, 2 * left, left * jnp.exp(log_share)))

    def is_safe(log_share: jax.Array) -> jax.Array:
        logs = _log_weights(path, u, reached(log_share), pilot)
        logs -= logs.max()
        return jnp.expm1(_log_mean(2 * logs, pilot.done) - 2 * _log_mean(logs, pilot.done)) <= _SPREAD

    def narrow(index: jax.Array, bounds: jax.Array) -> jax.Array:
        middle = jnp.where(index == 0, bounds[1], bounds.mean())
        return jnp.where(is_safe(middle), bounds.at[0].set(middle), bounds.at[1].set(middle))

    bounds = varying(jnp.array([-60, 0], u.dtype), varying_axes((path, u, pilot)))
    return reached(lax.fori_loop(0, 13, narrow, bounds)[0])


def _log_weights(path: Path, u: jax.Array, v: jax.Array, pilot: _Pilot) -> jax.Array:
    return jnp.where(pilot.done, jax.vmap(functools.partial(path.log_ratio, u, v))(pilot.features), -jnp.inf)


def _log_mean(logs: jax.Array, done: jax.Array) -> jax.Array:
    return logsumexp(logs) - jnp.log(done.sum(dtype=logs.dtype))
