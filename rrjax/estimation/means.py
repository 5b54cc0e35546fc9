"""`estimate`: the mean of any statistic."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from rrjax._util import bits
from rrjax._util.checks import is_traced
from rrjax._util.progress import bar
from rrjax.engine.chunks import Request
from rrjax.engine.protocol import Sampler
from rrjax.estimation.goal import Goal
from rrjax.estimation.observable import Observable
from rrjax.estimation.result import Estimate
from rrjax.estimation.runs import Run
from rrjax.estimation.tally import Tally
from rrjax.models.base import nan_unless
from rrjax.models.conditioned import unwrapped
from rrjax.sampling import auto, stalls
from rrjax.sampling.plan import Selection, bare


def estimate(
    key: jax.Array,
    model: Any,
    statistic: Callable[[jax.Array], Any],
    num_samples: int,
    *,
    method: str | Sampler | None = None,
    max_steps: int | jax.Array | None = None,
    target_stderr: Any = None,
    max_samples: int | None = None,
    start: int | jax.Array = 0,
    chunk_size: int | None = None,
    driver: str | None = None,
    check: bool = False,
    progress: bool = False,
) -> Estimate:
    """The mean of `statistic` over the rows of `sample(key, model, num_samples)`, in constant memory.

    It works under `jit`, `vmap`, `scan`, `shard_map` and `grad`, and the gradient of the mean is unbiased.
    Outside them it spreads over all local devices and all JAX processes, each of which must make the
    same call and gets the same result.

    Args:
        key, model, num_samples, method, start, chunk_size, driver, check, progress: As for `sample`.
        statistic: A JAX function from one sample, `[size]` int32, to an array or a pytree of arrays.
        max_steps: The iterations that a row may take. A recycler's finished rows are used, and counted
            in `Estimate.num_samples`. With coupling from the past, one unfinished row makes the estimate NaN.
        target_stderr: The standard error to aim for in every entry: one number, or a pytree like the
            statistic's. `num_samples` rows are then a pilot that only sets the size of a second stage.
        max_samples: The most rows for that second stage.

    Returns:
        An `Estimate`, whose `mean` and `stderr` are shaped like what `statistic` returns.

    Raises:
        InputError: If an argument cannot be used.
        BudgetError: If, without `max_steps`, a row runs out of the default budget. Under a transformation
            the estimate is NaN instead, from 0 samples.

    Example:
        The five independent sets of a path of three nodes hold 0, 1, 1, 1 and 2 particles.

        >>> gas = rrjax.HardCore(rrjax.graphs.path(3), fugacity=1.0)
        >>> particles = rrjax.estimate(jax.random.key(0), gas, jnp.sum, 10_000, method="basic")
        >>> print(f"{particles.mean:.1f} ± {particles.stderr:.3f}")
        1.0 ± 0.006
    """
    goal, seed = Goal.of(num_samples, target_stderr, max_samples), bits.seed_of(key)
    selection = auto.select(model, method, max_steps)
    size = selection.samplers[0].size(model) if unwrapped(model).base is model else model.size
    observable = Observable.of(statistic, size, (seed, model, max_steps, start))

    def conclude(tally: Tally) -> Estimate:
        means, errors = map(observable.unflatten, _means_and_errors(tally))
        return Estimate(means, errors, tally.size)

    options = max_steps, start, chunk_size, driver, check, progress
    return run_to_goal(seed, model, selection, observable, goal, conclude, *options)


@jax.jit
def _means_and_errors(tally: Tally) -> tuple[list[jax.Array], list[jax.Array]]:
    return [m.mean() for m in tally.moments], [m.stderr() for m in tally.moments]


def run_to_goal(
    seed: jax.Array,
    model: Any,
    selection: Selection,
    observable: Observable,
    goal: Goal,
    conclude: Callable[[Tally], Estimate],
    max_steps: Any,
    start: Any,
    chunk_size: int | None,
    driver: str | None,
    check: bool,
    progress: bool,
) -> Estimate:
    """Tallies the rows that `goal` asks for, and returns what `conclude` makes of them."""
    traced = is_traced((seed, model, observable, max_steps, start, goal.target))
    run = Run.of(model, selection.samplers, goal.most, traced=traced, chunk_size=chunk_size, driver=driver)
    raises, option = check or max_steps is None, selection.option
    request = run.plan.request(seed, start, goal.num_samples, max_steps, raises=raises, option=option)

    def stage(request: Request, inputs: tuple[Any, Observable]) -> Estimate:
        if traced:
            tally = run.tally(*inputs, request)
            return checked(run, conclude(tally), tally.missing) if check else conclude(tally)
        total = int(request.stop - request.start) // jax.process_count()
        with bar(total, "samples", shown=progress and jax.process_index() == 0) as report:
            tally = dataclasses.replace(run, report=report).tally(*inputs, request)
        if raises and tally.missing:
            raise stalls.error(run.plan, model, max_steps)
        return conclude(tally)

    inputs = bare(model), observable
    if goal.target is not None:
        goal.check_fits(jax.eval_shape(lambda o: conclude(Tally.empty(o)).stderr, observable))
        pilot = stage(request, jax.lax.stop_gradient(inputs) if traced else inputs)
        request = goal.second_stage(request, pilot.stderr)
    return stage(request, inputs)


def checked(run: Run, found: Estimate, failed: jax.Array) -> Estimate:
    """`found`, from a program that raises if `failed`, even if it uses only a derivative."""
    passed = stalls.raise_at_run_time(run.plan, failed)
    means, errors = jax.tree.map(lambda x: x * nan_unless(passed), (found.mean, found.stderr))
    return Estimate(means, errors, jnp.where(passed, found.num_samples, 0))
