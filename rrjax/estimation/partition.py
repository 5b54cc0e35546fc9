"""`log_partition`: the total weight, as a product of ratios along a path to a law where it is known."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental import multihost_utils
from jax.tree_util import Partial

from rrjax._util import bits
from rrjax._util.checks import is_traced, whole_number
from rrjax._util.progress import bar
from rrjax.engine.chunks import Request
from rrjax.engine.protocol import Sampler
from rrjax.engine.transforms import varying_axes
from rrjax.errors import BudgetError, InputError
from rrjax.estimation import gradients
from rrjax.estimation.goal import Goal
from rrjax.estimation.means import checked
from rrjax.estimation.moments import Moments
from rrjax.estimation.observable import Observable, varying
from rrjax.estimation.paths import Path, extra_steps, has_its_own_path, path_for
from rrjax.estimation.result import Estimate
from rrjax.estimation.runs import Run
from rrjax.estimation.schedule import Schedule, find_schedule, pilot_rows, repeat
from rrjax.estimation.tally import Tally
from rrjax.models.base import nan_unless
from rrjax.models.conditioned import unwrapped
from rrjax.sampling import auto, stalls
from rrjax.sampling.auto.relay import Relay
from rrjax.sampling.plan import bare, sampled_part, samplers_for

_STAGE_STREAM = 2


def log_partition(
    key: jax.Array,
    model: Any,
    num_samples: int,
    *,
    method: str | Sampler | None = None,
    max_steps: int | jax.Array | None = None,
    target_stderr: Any = None,
    max_samples: int | None = None,
    chunk_size: int | None = None,
    driver: str | None = None,
    check: bool = False,
    progress: bool = False,
) -> Estimate:
    """Estimates the natural log of the total weight, by sampling a schedule of laws that adapts to `model`.

    For `HardCore` at fugacity 1 the total is the number of independent sets, and for `Coloring` that of
    proper colourings. It works under the same transformations as `estimate`, and over the same devices
    and processes. The gradient of the mean is unbiased; it comes from `num_samples` samples of `model`.

    Args:
        num_samples: The samples for each stage. `Estimate.num_samples` is the total over the stages.
        target_stderr: The standard error of the log to aim for, after a pilot of `num_samples` a stage.
        max_samples: The most samples for each stage after that pilot.
        key, model, method, max_steps, chunk_size, driver, check, progress: As for `estimate`.

    Returns:
        An `Estimate` of log Z, with its standard error.

    Raises:
        InputError: If an argument cannot be used.
        BudgetError: If, without `max_steps`, a row runs out of the default budget. Under a transformation
            the estimate is NaN instead, from 0 samples.

    Example:
        A path of three nodes has five independent sets, and log 5 is 1.609.

        >>> gas = rrjax.HardCore(rrjax.graphs.path(3), fugacity=1.0)
        >>> log_z = rrjax.log_partition(jax.random.key(0), gas, 10_000, method="basic")
        >>> print(f"{log_z.mean:.1f}")
        1.6
    """
    goal = Goal.of(whole_number("num_samples", num_samples, low=2), target_stderr, max_samples)
    goal.check_fits(jax.ShapeDtypeStruct((), jnp.result_type(float)))
    seed, fixed = bits.seed_of(key), lax.stop_gradient(bare(model)) if is_traced(model) else bare(model)
    traced, raises = is_traced((seed, model, max_steps, goal.target)), check or max_steps is None
    part, patience = sampled_part(fixed), extra_steps(sampled_part(fixed))
    samplers, option = auto.select(model, method, max_steps, extra_steps=patience)
    if isinstance(samplers[0], Relay) and has_its_own_path(part, samplers[0].second):
        samplers = (samplers[0].second,)
    path = path_for(part, samplers[-1])
    law = _target_law(path)
    if len(samplers) > 1 and samplers_for(law) != samplers_for(part):
        samplers, option = samplers[-1:], None  # the path is one that only this method can take
    is_own = isinstance(method, Sampler) and not any(isinstance(method, type(s)) for s in samplers_for(part))
    if is_own and not isinstance(law, type(part)):
        raise InputError(
            f"log_partition samples tables that lead to a {type(part).__name__}, which only the built-in"
            " methods take; leave out method="
        )

    def run_for(law: Any, most: int, fewest: int = 1) -> Run:
        run = Run.of(law, samplers, most, traced=traced, fewest=fewest, chunk_size=chunk_size, driver=driver)
        return dataclasses.replace(run, plan=run.plan.with_patience(patience))

    direct = run_for(model, goal.num_samples)
    run = run_for(law, goal.most, pilot_rows(direct.plan.size))
    request = run.plan.request(seed, 0, goal.num_samples, max_steps, raises=raises, option=option)
    shown = progress and not traced and jax.process_index() == 0
    if traced:
        schedule = _in_program(find_schedule, run, path, request)
    else:
        with bar(None, "pilot samples", shown=shown) as report:
            schedule = jax.device_get(find_schedule(dataclasses.replace(run, report=report), path, request))
        if jax.process_count() > 1:  # each finds a schedule, but processors may round differently
            schedule = multihost_utils.broadcast_one_to_all(schedule)

    def conclude(request: Request) -> Estimate:
        if traced:
            return _conclude(fixed, path, schedule, _in_program(_walk, run, path, schedule, request))
        total = int(schedule.stages) * int(request.stop - request.start) // jax.process_count()
        with bar(total, "samples", shown=shown) as report:
            walk = _walk(dataclasses.replace(run, report=report), path, schedule, request)
        found = _conclude(fixed, path, schedule, walk)
        if raises:
            if schedule.stalled or walk.stalled:
                raise stalls.error(run.plan, model, max_steps)
            _check_found(schedule, found)
        return found

    found = conclude(request)
    if goal.target is not None:
        found = conclude(goal.second_stage(request, found.stderr))
    if is_traced(model):
        change = _change(direct, bare(model), request) * nan_unless(~jnp.isnan(found.mean))
        found = dataclasses.replace(found, mean=found.mean + change)
    return checked(run, found, jnp.isnan(found.mean)) if check and traced else found


@jax.jit
def _target_law(path: Path) -> Any:
    return path.at(jnp.asarray(path.ends()[1 if path.known_at_start else 0], jnp.result_type(float)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _in_program(function: Any, run: Run, *arguments: Any) -> Any:
    return run.in_turn(functools.partial(function, run), *varying(arguments, varying_axes(arguments)))


def _check_found(schedule: Schedule, found: Estimate) -> None:
    if not schedule.complete:
        raise BudgetError(
            f"log_partition found no schedule in {len(schedule.centers):,} attempts: the weights span too"
            " wide a range; rescale the parameters or turn on x64"
        )
    if jnp.isnan(found.mean):
        raise InputError("no sample of one stage had any weight in the next; raise num_samples")


class _Walk(NamedTuple):
    stage: jax.Array
    log_ratios: jax.Array  # one for each stage
    variance: jax.Array
    samples: jax.Array
    stalled: jax.Array
    going: jax.Array


def _walk(run: Run, path: Path, schedule: Schedule, request: Request) -> _Walk:
    """Estimates each stage's ratio from the rows of `request`, under a seed of its own."""

    def run_stage(walk: _Walk) -> _Walk:
        model, weight, rows = _stage(path, schedule, walk.stage, request)
        tally = run.tally(model, Observable.of(weight, run.plan.size, rows), rows)
        return _advance(walk, schedule, tally, request.give_up)

    first = varying(_first_walk(schedule), varying_axes((path, schedule, request)))
    return repeat(run, lambda walk: walk.going, run_stage, first)


@jax.jit
def _first_walk(schedule: Schedule) -> _Walk:
    zero, logs = jnp.int32(0), jnp.zeros_like(schedule.centers)
    return _Walk(zero, logs, logs[0], zero, jnp.bool(False), schedule.complete & (schedule.stages > 0))


@jax.jit
def _stage(path: Path, schedule: Schedule, stage: jax.Array, request: Request) -> tuple[Any, Any, Request]:
    u, v = schedule.positions[stage], schedule.positions[stage + 1]
    rows = request._replace(seed=bits.derive(request.seed, stage, _STAGE_STREAM))
    return path.at(u), Partial(_weight, path, u, v, schedule.centers[stage]), rows


def _weight(path: Path, u: jax.Array, v: jax.Array, center: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.exp(path.log_ratio(u, v, path.features(x)) - center)


@jax.jit
def _advance(walk: _Walk, schedule: Schedule, tally: Tally, give_up: jax.Array) -> _Walk:
    weights: Moments = tally.moments[0]
    variance = jnp.square(weights.stderr() / weights.mean())
    # The log of a mean is too low by half its variance, up to terms in 1 / n².
    log_ratio = schedule.centers[walk.stage] + jnp.log(weights.mean()) + variance / 2
    return _Walk(
        walk.stage + 1,
        walk.log_ratios.at[walk.stage].set(log_ratio),
        walk.variance + variance,
        walk.samples + jnp.minimum(tally.size, 2**31 - 1 - walk.samples),
        tally.missing & give_up,
        (walk.stage + 1 < schedule.stages) & ~jnp.isnan(log_ratio),
    )


@jax.jit
def _conclude(model: Any, path: Path, schedule: Schedule, walk: _Walk) -> Estimate:
    terms = [path.known(), walk.log_ratios.sum() * (1 if path.known_at_start else -1)]
    stacked = jnp.stack([*terms, unwrapped(model).log_offset()])
    total = stacked.sum()
    rounding = jnp.finfo(total.dtype).eps * jnp.abs(stacked).sum()
    good = model.is_valid() & schedule.complete & jnp.isfinite(total)
    stderr = jnp.hypot(jnp.sqrt(walk.variance), rounding)
    return Estimate(total * nan_unless(good), stderr * nan_unless(good), jnp.where(good, walk.samples, 0))


@functools.partial(jax.jit, static_argnums=0)
def _change(run: Run, model: Any, request: Request) -> jax.Array:
    """Zero, with the derivatives of log Z: it is the log of the mean of weight(θ) / weight(θ now)."""

    def plain(model: Any, request: Request) -> jax.Array:
        return varying(jnp.zeros(()), varying_axes((model, request)))

    def smooth(model: Any, request: Request) -> jax.Array:
        return run.tally(model, Observable.of(_nothing, model.size, request), request).log_total

    return gradients.differentiated_as(plain, smooth, (model, request))


def _nothing(x: jax.Array) -> float:
    return 0.0
