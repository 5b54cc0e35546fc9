"""Ready statistics by name, from new samples or from stored ones."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from rrjax._util import bits
from rrjax.engine.protocol import Sampler
from rrjax.errors import InputError
from rrjax.estimation import ready
from rrjax.estimation.goal import Goal
from rrjax.estimation.means import run_to_goal
from rrjax.estimation.moments import jackknife
from rrjax.estimation.observable import Observable
from rrjax.estimation.result import Estimate
from rrjax.estimation.tally import Block, Tally, absorb
from rrjax.sampling import auto
from rrjax.sampling.plan import MAX_ROWS

_STORED_SITES = 2**20  # stored rows are reduced in blocks of about this size
_STORED_ROWS = 2**13


def measure(
    key: jax.Array,
    model: Any,
    names: str | Iterable[str],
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
) -> dict[str, Estimate]:
    """Estimates ready statistics, all from the same samples.

    The specific heat, the susceptibility and the Binder cumulant have jackknife errors.

    Args:
        names: Some of `rrjax.statistics.available(model)`. They are the keys of the result.
        target_stderr: One number for all the statistics, or a dict with one for some of the names.
        key, model, num_samples, method, max_steps, max_samples: As for `estimate`.
        start, chunk_size, driver, check, progress: As for `estimate`.

    Returns:
        An `Estimate` for each name, in a dict.

    Example:
        >>> gas = rrjax.HardCore(rrjax.graphs.path(3), fugacity=1.0)
        >>> found = rrjax.measure(jax.random.key(0), gas, ["density"], 10_000, method="basic")
        >>> print(f"{found['density'].mean:.1f} ± {found['density'].stderr:.3f}")  # exactly, it is 1/3
        0.3 ± 0.002
    """
    chosen, seed = _Chosen.of(model, names), bits.seed_of(key)
    if isinstance(target_stderr, Mapping):
        if unknown := [name for name in target_stderr if name not in chosen.asked]:
            raise InputError(f"target_stderr has {unknown[0]!r}, which is not among the statistics asked for")
        any_error = float(np.finfo(np.float32).max)
        target_stderr = {name: target_stderr.get(name, any_error) for name in chosen.asked}
    goal, base = Goal.of(num_samples, target_stderr, max_samples), ready.unconditioned(model)
    goal = dataclasses.replace(goal, jackknifed=chosen.jackknifed())
    selection = auto.select(model, method, max_steps)
    observable = chosen.observable(base, (seed, model, max_steps, start))
    conclude = functools.partial(_conclude, chosen, base)
    options = max_steps, start, chunk_size, driver, check, progress
    return chosen.by_name(run_to_goal(seed, model, selection, observable, goal, conclude, *options))


def from_batches(model: Any, names: str | Iterable[str], batches: Iterable[ArrayLike]) -> dict[str, Estimate]:
    """What `measure` returns, from samples that are already drawn, in constant memory.

    Args:
        model, names: As for `measure`.
        batches: Arrays `[rows, size]` of finished samples of `model`, of any lengths.

    Returns:
        An `Estimate` for each name, in a dict.

    Example:
        >>> gas = rrjax.HardCore(rrjax.graphs.path(3), fugacity=1.0)
        >>> draws = rrjax.sample(jax.random.key(0), gas, 10_000)
        >>> found = rrjax.statistics.from_batches(gas, ["density"], [draws.values])
        >>> print(f"{found['density'].mean:.1f} from {found['density'].num_samples} samples")
        0.3 from 10000 samples
    """
    chosen, base = _Chosen.of(model, names), ready.unconditioned(model)
    observable = jax.device_put(chosen.observable(base))
    tally, seen = jax.device_get(Tally.empty(observable)), 0
    for values, count in _even_blocks(base, batches):
        if seen + count > MAX_ROWS:
            raise InputError(f"one estimate takes at most {MAX_ROWS:,} samples; reduce them in parts")
        block = Block._make((values, np.arange(len(values)) < count, np.int32(seen), np.int32(seen + count)))
        tally, seen = jax.block_until_ready(_absorb(tally, observable, block)), seen + count
    return chosen.by_name(_conclude(chosen, base, tally))


_absorb = jax.jit(absorb)


@dataclasses.dataclass(frozen=True)
class _Chosen:
    """Statistics as the user spelled them, and by their standard names."""

    asked: tuple[str, ...]
    names: tuple[str, ...]

    @classmethod
    def of(cls, model: Any, names: Any) -> "_Chosen":
        asked = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
        if not asked:
            raise InputError(f"name at least one statistic; choose from {', '.join(ready.available(model))}")
        return cls(asked, tuple(ready.checked_name(model, name) for name in asked))

    def leaves(self) -> tuple[str, ...]:
        """The per-sample statistics that are needed, first those that are tallied in groups."""
        return tuple(dict.fromkeys([*self.grouped(), *(n for n in self.names if n in ready.PER_SAMPLE)]))

    def grouped(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(ready.FLUCTUATIONS[n].of for n in self.names if n in ready.FLUCTUATIONS))

    def jackknifed(self) -> tuple[str, ...]:
        return tuple(a for a, name in zip(self.asked, self.names, strict=True) if name in ready.FLUCTUATIONS)

    def observable(self, base: Any, beside: Any = None) -> Observable:
        observable = Observable.of(Partial(_evaluate, self.leaves(), base), base.size, beside)
        return dataclasses.replace(observable, grouped=tuple(range(len(self.grouped()))))

    def by_name(self, found: Estimate) -> dict[str, Estimate]:
        return {
            name: Estimate(found.mean[name], found.stderr[name], found.num_samples) for name in self.asked
        }


def _evaluate(names: tuple[str, ...], model: Any, x: jax.Array) -> list[jax.Array]:
    return [ready.PER_SAMPLE[name](model, x) for name in names]


@functools.partial(jax.jit, static_argnums=0)
def _conclude(chosen: _Chosen, model: Any, tally: Tally) -> Estimate:
    means, errors = {}, {}
    for asked, name in zip(chosen.asked, chosen.names, strict=True):
        if name in ready.FLUCTUATIONS:
            of, value = ready.FLUCTUATIONS[name]
            leaf = chosen.leaves().index(of)
            means[asked] = value(model, tally.moments[leaf])
            errors[asked] = jackknife(functools.partial(value, lax.stop_gradient(model)), tally.groups[leaf])
        else:
            moments = tally.moments[chosen.leaves().index(name)]
            means[asked], errors[asked] = moments.mean(), moments.stderr()
    return Estimate(means, errors, tally.size)


def _even_blocks(model: Any, batches: Iterable[ArrayLike]) -> Iterable[tuple[np.ndarray, int]]:
    """The same rows in blocks of one shape, each with the number of rows that it really holds."""
    values = model.site_values()
    low, high = values.min(initial=0), values.max(initial=0)
    shape = (min(max(_STORED_SITES // max(model.size, 1), 1), _STORED_ROWS), model.size)
    dtype, has_gaps = values.dtype, int(high) - int(low) >= len(values)
    block, count = np.zeros(shape, dtype), 0
    for batch in batches:
        rows = np.asarray(batch)
        if rows.ndim != 2 or rows.shape[1] != model.size or rows.dtype.kind not in "biu":
            raise InputError(
                f"each batch must be integers of shape [rows, {model.size}], got {rows.dtype} of shape"
                f" {rows.shape}; pass a single array as [values]"
            )
        if rows.size and (
            rows.min() < low or rows.max() > high or (has_gaps and not np.isin(rows, values).all())
        ):
            raise InputError(
                "a batch has a value that no sample can; pass only finished rows, as values[done]"
            )
        while len(rows):
            taken, rows = rows[: len(block) - count], rows[len(block) - count :]
            block[count : count + len(taken)] = taken
            count += len(taken)
            if count == len(block):
                yield block, count
                block, count = np.zeros(shape, dtype), 0
    if count:
        yield block, count
