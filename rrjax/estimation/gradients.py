"""Derivatives of a tally: the score function with a baseline, plus the statistic's own dependence.

Give each sample the weight w = exp(log_weight - its present value), which is 1 but has the score as its
derivative. The weighted mean of f then has the derivative mean(f') + covariance(f, score): the baseline
is the sample mean, and the unknown normalising constant drops out. Scaling the exponent by n / (n - 1)
makes that covariance unbiased. Higher derivatives of the same expression are consistent.

Log weights are taken relative to that of one sample, the *anchor*. That changes no ratio, but a second
derivative would otherwise be the small difference of two squares of a large score.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from rrjax.engine.transforms import varying_axes
from rrjax.errors import InputError
from rrjax.estimation.moments import Moments, along_rows
from rrjax.estimation.observable import Observable, varying
from rrjax.estimation.tally import Block, Slices, Tally
from rrjax.models.base import nan_unless

T = TypeVar("T")


class Sums(NamedTuple):
    """Weighted sums over the rows so far."""

    plain: jax.Array  # of the weights, with the exponent as it is
    weights: jax.Array  # of the weights, with the exponent scaled, as for the next two
    first: list[jax.Array]  # for each leaf, of its deviations from its mean
    second: list[jax.Array]  # and of their squares, in its unit


def anchor_in(block: Block) -> jax.Array:
    return block.first_finished().astype(jnp.int32)


def no_sums(tally: Tally) -> Sums:
    zero, zeros = jnp.zeros(()), [jnp.zeros_like(m.high) for m in tally.moments]
    return varying(Sums(zero, zero, zeros, zeros), varying_axes(tally))


def sums_of(block: Block, tally: Tally, anchor: jax.Array, model: Any, observable: Observable) -> Sums:
    """Over its finished rows."""
    entries = max([observable.row_entries(), *map(jnp.size, jax.tree.leaves(model))])
    slices, size = Slices(block, entries), tally.size.astype(float)

    @jax.checkpoint
    def of_slice(index: jax.Array) -> Sums:
        values, keep = slices.take(index)
        logs = jax.vmap(lambda x: _log_weight(model, x))(values) - _log_weight(model, anchor)
        logs -= lax.stop_gradient(logs)  # not `_change`, whose rule JAX drops when it linearises a scan
        plain, weights = (jnp.where(keep, jnp.exp(logs * c), 0) for c in (1, size / jnp.maximum(size - 1, 1)))
        first, second = [], []
        for leaf, moments in zip(jax.vmap(observable)(values), tally.moments, strict=True):
            deviations = (leaf - moments.high[None]) - moments.low[None]
            weighs = along_rows(weights, leaf)
            first.append(jnp.sum(weighs * deviations, axis=0))
            second.append(jnp.sum(weighs * (deviations / moments.unit()[None]) ** 2, axis=0))
        return Sums(plain.sum(), weights.sum(), first, second)

    return total(of_slice, slices.number, tally)


def total(part: Callable[[jax.Array], Sums], count: int, tally: Tally) -> Sums:
    """The sum of `count` parts. Nothing else goes from one to the next, or each would be kept in memory."""

    def add(sums: Sums, index: jax.Array) -> tuple[Sums, None]:
        return jax.tree.map(jnp.add, sums, part(index)), None

    return lax.scan(add, no_sums(tally), jnp.arange(count, dtype=jnp.int32))[0]


def _log_weight(model: Any, x: jax.Array) -> jax.Array:
    """A model without a log weight will do, until a derivative of any order is taken in it."""
    if hasattr(model, "log_weight"):
        return jnp.asarray(model.log_weight(x), jnp.result_type(float))
    complaint = f"a gradient in the parameters of {type(model).__name__} needs its log_weight method"

    def refuse(primals: Any, tangents: Any) -> Any:
        raise InputError(complaint)

    zero = jax.custom_jvp(lambda model: jnp.zeros(()))
    zero.defjvp(refuse)
    return zero(model)


def spoiled_if_empty(inputs: T, tally: Tally) -> T:
    """`inputs`, with NaN derivatives if `tally` has no samples. Skipping every row would give zeros."""
    factor = nan_unless(tally.size > 0)
    return jax.tree.map(lambda x: x * factor if jnp.issubdtype(x.dtype, jnp.floating) else x, inputs)


def with_derivatives(tally: Tally, sums: Sums, anchor: jax.Array, model: Any) -> Tally:
    """`tally`, with the same values, and the derivatives of the weighted mean and variance, and of log Z."""
    size = tally.size.astype(sums.plain.dtype)
    scale = size / (size + _change(sums.weights * nan_unless(size > 1)))  # one sample has no covariance

    def attach(moments: Moments, first: jax.Array, second: jax.Array) -> Moments:
        shift = _change(first * nan_unless(~jnp.isnan(moments.mean()))) * scale / size
        squares = (moments.squares + _change(second)) * scale - size * jnp.square(shift / moments.unit())
        return moments._replace(low=moments.low + shift, squares=squares)

    log_total = _change(_log_weight(model, anchor)) + jnp.log1p(_change(sums.plain) / size)
    moments = list(map(attach, tally.moments, sums.first, sums.second))
    return tally._replace(moments=moments, log_total=log_total)


@jax.custom_jvp
def _change(x: jax.Array) -> jax.Array:
    """Zero, with the derivatives of `x`. The value of `x` is not needed, and so never computed."""
    return jnp.zeros_like(x)


_change.defjvp(lambda primals, tangents: (_change(*primals), tangents[0]))


def differentiated_as(plain: Callable[..., T], smooth: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    """`plain(*arguments)`, for which `smooth(*arguments)` stands in when it is differentiated."""

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
        leaves, structure = jax.tree.flatten(primals)
        changes = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}

        def of_moving(given: dict[int, jax.Array]) -> T:
            return smooth(*jax.tree.unflatten(structure, [given.get(i, x) for i, x in enumerate(leaves)]))

        return jax.jvp(of_moving, ({i: leaves[i] for i in changes},), (changes,))

    function = jax.custom_jvp(lambda *arguments: plain(*arguments))
    function.defjvp(rule, symbolic_zeros=True)
    return function(*arguments)
