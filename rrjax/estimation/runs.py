"""Draws rows a block at a time and tallies them, so that memory does not grow with their number.

Outside `jit` the loop over blocks runs on the host. The sampler is then compiled apart from the
statistic, and serves every statistic and number of samples; and the blocks spread over devices and
processes. Under a transformation the same loop is part of the user's program.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import PartitionSpec

from rrjax._util.progress import Report, silent
from rrjax.engine import devices
from rrjax.engine.chunks import Request
from rrjax.engine.protocol import Sampler, Samples
from rrjax.engine.transforms import looped, varying_axes
from rrjax.errors import InputError
from rrjax.estimation import gradients
from rrjax.estimation.observable import Observable, varying
from rrjax.estimation.tally import Block, Tally, absorb, pooled
from rrjax.sampling import slices
from rrjax.sampling.plan import MAX_ROWS, Plan, Prepared
from rrjax.sampling.slices import Slicer

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Run:
    """The static half of an estimate.

    Attributes:
        plan: For one block, of which each device draws `plan.share` rows.
        most: No request has more rows than this. It is set only under a transformation.
        report: Outside one, it is told of the rows as they are drawn.
    """

    plan: Plan
    most: int | None
    report: Report = dataclasses.field(default=silent, compare=False)

    @classmethod
    def of(
        cls,
        model: Any,
        samplers: tuple[Sampler, ...],
        most: int,
        *,
        traced: bool,
        fewest: int = 1,
        **layout: Any,
    ) -> Self:
        """For requests of up to `most` rows, in blocks of at least `fewest`."""
        # Sizes are rounded up so that other numbers of samples find the sampler compiled.
        rows = most if traced else 1 << max(-(-most // jax.process_count()) - 1, 0).bit_length()
        plan = Plan.of(model, samplers, max(rows, fewest), traced=traced, **layout)
        return cls(slices.in_blocks(plan, fewest), most if traced else None)

    @property
    def traced(self) -> bool:
        return self.most is not None

    @property
    def block(self) -> int:
        return self.plan.share * len(self.plan.devices)

    def draw(self, model: Any, request: Request) -> Samples:
        """The first block of `request`."""
        if self.traced:
            return _draw(self.plan, slices.prepare(self.plan, model, request), request)
        return Slicer.of(self.plan, model, request, self.report).rows(request, self.plan.share)[0]

    def gathered(self, tree: T) -> T:
        """Arrays from `draw`, in one place."""
        return tree if len(self.plan.devices) == 1 else jax.device_get(tree)

    def tally(self, model: Any, observable: Observable, request: Request) -> Tally:
        """The tally of the finished rows; of none, if one is missing and the request gives up at that."""
        if self.traced:
            return _in_program(self, model, observable, request)
        if jax.process_count() == 1:
            return _total(self._by_device(model, observable, request), request.give_up)
        own = _total(self._by_device(model, observable, self._own_part(request)), request.give_up)
        return _total(multihost_utils.process_allgather(jax.device_get(own)), request.give_up)

    def in_turn(self, function: Callable[..., T], *arguments: Any) -> T:
        """`function(*arguments)` without gradient. On a CPU, a `vmap` around it becomes a loop."""
        call = looped(function) if self.plan.in_turn else function
        return call(*lax.stop_gradient(arguments))

    def _own_part(self, request: Request) -> Request:
        start, stop = int(request.start), int(request.stop)
        share = devices.round_up(-(-(stop - start) // jax.process_count()), self.plan.sampler.granule)
        start = min(start + share * jax.process_index(), stop)
        return _rows(request, start, min(start + share, stop))

    def _by_device(self, model: Any, observable: Observable, request: Request) -> Tally:
        plan, stop = self.plan, int(request.stop)
        slicer, observable = Slicer.of(plan, model, request, self.report), plan.placed(observable)
        tallies, observable = _empty(plan.devices, observable), jax.tree.map(jnp.asarray, observable)
        for start in range(int(request.start), stop, self.block):
            rows = _rows(request, start, stop)
            draws, missing = slicer.rows(rows, plan.share)
            # The wait keeps the host from filling the memory with blocks, ahead of a slow statistic.
            tallies = jax.block_until_ready(tallies)
            tallies = _absorb(plan.devices, tallies, observable, Block(draws.values, draws.done, *rows[1:3]))
            if missing and request.give_up:
                break
        return jax.block_until_ready(tallies)


def _rows(request: Request, start: Any, stop: Any) -> Request:
    start, stop = (np.asarray(x, np.int32) for x in (start, stop))
    return request._replace(start=start, stop=stop)


@functools.partial(jax.jit, static_argnums=0)
def _draw(plan: Plan, prepared: Prepared, request: Request) -> Samples:
    return plan.draw(prepared, request, plan.share)


def _empty(used: tuple[Any, ...], observable: Observable) -> Tally:
    shapes = jax.eval_shape(Tally.empty, observable)
    zeros = jax.tree.map(lambda x: np.zeros((len(used), *x.shape), x.dtype), shapes)
    if len(used) == 1:
        return zeros
    return jax.device_put(zeros, jax.NamedSharding(devices.mesh_of(used), PartitionSpec("rows")))


@functools.partial(jax.jit, static_argnums=0)
def _absorb(used: tuple[Any, ...], tallies: Tally, observable: Observable, block: Block) -> Tally:
    """Each device adds its own rows to its own tally."""

    def local(tallies: Tally, observable: Observable, block: Block) -> Tally:
        if len(used) > 1:
            block = block._replace(first=block.first + len(block.done) * lax.axis_index("rows"))
        tally = absorb(jax.tree.map(lambda x: x[0], tallies), observable, block)
        return jax.tree.map(lambda x: x[None], tally)

    split, whole = PartitionSpec("rows"), PartitionSpec()
    given = split, whole, Block._make((split, split, whole, whole))
    return devices.on_each(local, used, given)(tallies, observable, block)


def _total(tallies: Tally, give_up: Any) -> Tally:
    return pooled(jax.device_get(tallies), np.asarray(give_up))


@functools.partial(jax.jit, static_argnums=0)
def _in_program(run: Run, model: Any, observable: Observable, request: Request) -> Tally:
    def plain(model: Any, observable: Observable, request: Request) -> Tally:
        prepared = slices.prepare(run.plan, model, request)
        return run.in_turn(functools.partial(_loop, run), prepared, observable, request)[0]

    request = varying(request, varying_axes((model, observable, request)))
    return gradients.differentiated_as(plain, functools.partial(_smooth, run), (model, observable, request))


def _block(run: Run, prepared: Prepared, request: Request, first: jax.Array) -> Block:
    draws = _draw(run.plan, prepared, request._replace(start=first))
    return Block(draws.values, draws.done, first, request.stop)


class _Pass(NamedTuple):
    first: jax.Array  # the next row
    tally: Tally
    anchor: jax.Array


def _loop(run: Run, prepared: Prepared, observable: Observable, request: Request) -> tuple[Tally, jax.Array]:
    """The tally, and an anchor for its derivatives."""

    def more(now: _Pass) -> jax.Array:
        return (now.first < request.stop) & ~(now.tally.missing & request.give_up)

    def add(now: _Pass) -> _Pass:
        block = _block(run, prepared, request, now.first)
        anchor = jnp.where(now.tally.size > 0, now.anchor, gradients.anchor_in(block))
        return _Pass(now.first + run.block, absorb(now.tally, observable, block), anchor)

    empty = varying((Tally.empty(observable), jnp.zeros(observable.size, jnp.int32)), varying_axes(request))
    end = lax.while_loop(more, add, _Pass(request.start, *empty))
    return end.tally.judged(request.give_up), end.anchor


def _smooth(run: Run, model: Any, observable: Observable, request: Request) -> Tally:
    """The tally with derivatives. They take a second pass, for which all but a lone block are drawn again."""
    if run.most is None or run.most >= MAX_ROWS:
        raise InputError("a gradient with target_stderr needs a bound on the samples; set max_samples")
    prepared = slices.prepare(run.plan, lax.stop_gradient(model), request)
    if run.most <= run.block:
        block = _block(run, prepared, request, request.start)
        tally = run.in_turn(lambda o, b: absorb(Tally.empty(o), o, b), observable, block)
        tally, anchor = tally.judged(request.give_up), gradients.anchor_in(block)
        model, observable = gradients.spoiled_if_empty((model, observable), tally)
        sums = gradients.sums_of(block, tally, anchor, model, observable)
        return gradients.with_derivatives(tally, sums, anchor, model)
    tally, anchor = run.in_turn(functools.partial(_loop, run), prepared, observable, request)
    model, observable = gradients.spoiled_if_empty((model, observable), tally)

    @jax.checkpoint
    def of_block(index: jax.Array) -> gradients.Sums:
        wanted = request._replace(stop=jnp.where(tally.size > 0, request.stop, 0))
        block = _block(run, prepared, wanted, request.start + index * run.block)
        return lax.cond(
            block.done.any(),
            lambda: gradients.sums_of(block, tally, anchor, model, observable),
            lambda: gradients.no_sums(tally),
        )

    sums = gradients.total(of_block, -(-run.most // run.block), tally)
    return gradients.with_derivatives(tally, sums, anchor, model)
