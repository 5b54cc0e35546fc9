"""What the `method` of a call stands for: one sampler, or several of which the program runs one."""

from typing import Any

import jax
import numpy as np
from jax import lax

from rrjax._util.checks import is_traced
from rrjax.engine.protocol import Sampler
from rrjax.models import Model
from rrjax.models.parameters import numbers_for
from rrjax.sampling.auto import choice, pilots
from rrjax.sampling.auto.relay import Relay
from rrjax.sampling.plan import Selection, readable, resolve, sampled_part, samplers_for


def select(model: Any, method: str | Sampler | None, max_steps: Any, *, extra_steps: int = 0) -> Selection:
    """`extra_steps` is what the caller adds to a recycler's default budget."""
    if isinstance(method, str) and method == "auto":
        if is_traced(model):
            return _in_program(model, budgeted=max_steps is not None)
        return Selection((resolve(model, choice.choose_method(model, max_steps=max_steps).method),))
    sampler = resolve(model, method)
    if method is None and max_steps is None and not is_traced(model):
        with jax.core.eval_context():
            sampler = _within_reach(model, sampler, extra_steps)
    return Selection((sampler,))


def _within_reach(model: Model, default: Sampler, extra_steps: int) -> Sampler:
    """The default recycler where it finishes, and elsewhere what `auto` chooses.

    A pilot decides, never the call's own rows. Falling back after a stall would reuse random numbers that are
    known to have stalled, and would make a row depend on the others.
    """
    part = readable(model)
    forecast = default.forecast(part) if part.size else None
    if forecast is None or forecast.sure or not model.is_valid():
        return default
    budget_used = pilots.budget_used(part, default, extra_steps)
    if budget_used.max() <= 1 / 8:
        return default
    stalls = budget_used.min() > 1
    found = choice.best(part) if stalls else choice.best(part, without=default)
    if found is None:
        return default
    other = resolve(model, found.method)
    return other if stalls else Relay.of(part, default, other, extra_steps)


def _in_program(model: Model, *, budgeted: bool) -> Selection:
    """As `choice.best` would decide with no pilot. If no method is sure to finish, the most promising."""
    part = sampled_part(jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, model))
    forecasts = {s: choice.forecast_of(s, part, budgeted) for s in samplers_for(model) if part.size}
    bids = {s: f for s, f in forecasts.items() if f is not None and f.confirm is None}
    if not bids:
        return Selection((resolve(model, None),))
    xp = numbers_for([f[:2] for f in bids.values()])
    prices = xp.stack([xp.asarray(choice.price(s, f.cost), np.float32) for s, f in bids.items()])
    eligible = prices < np.inf
    wishes = [xp.stack([xp.asarray(f.sure) for f in bids.values()])]
    for wish in wishes + [np.array([sampler.interruptible for sampler in bids])] * budgeted:
        eligible = xp.where(xp.any(eligible & wish), eligible & wish, eligible)
    index = xp.argmin(xp.where(eligible, prices, np.inf)).astype(np.int32)
    if xp is np or len(bids) == 1:
        return Selection((list(bids)[index if xp is np else 0],))
    return Selection(tuple(bids), index)
