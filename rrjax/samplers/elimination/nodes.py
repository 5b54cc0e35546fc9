"""Variable elimination for the models that give each node a state.

Going up, each step sums one node out and leaves a message on its separator. What it sums is, up to a
factor, the law of that node given every node eliminated later. Going down, the nodes are drawn from those
laws in the opposite order, and the product of the laws is the model's.
"""

import dataclasses
import functools
import hashlib
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rrjax._util import bits
from rrjax._util.checks import is_traced
from rrjax.cells import at
from rrjax.engine import devices
from rrjax.engine.protocol import Forecast, Guarantee, Rows, Sampler, Samples
from rrjax.errors import InputError
from rrjax.models import Coloring, FactorGraph, HardCore, NodeModel, SpinSystem
from rrjax.models.base import nan_unless, small_int
from rrjax.models.conditioned import unwrapped
from rrjax.models.rounding import huge
from rrjax.samplers import loads, pairs, precision
from rrjax.samplers.elimination import memory, passes, schedule
from rrjax.samplers.elimination.buckets import BucketPlan, Descent, plan_for
from rrjax.samplers.elimination.derivatives import symmetric
from rrjax.samplers.elimination.passes import gather, put
from rrjax.samplers.elimination.problem import Problem, Support, is_planned, log_weights

_QUICK_TO_ORDER, _SLOW_TO_ORDER = 2**16, 2**20  # nodes; an ordering takes under a second, and many
_ENTRIES_PER_COST = 250
_SLOW_TO_SURVEY = 2**25  # table entries


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Tables:
    model: NodeModel
    descent: Descent
    laws: jax.Array  # the thresholds, or for a lean plan the store
    possible: jax.Array  # whether any configuration has positive weight, and rounding does not show
    k: int = dataclasses.field(metadata={"static": True})  # the most states that a node keeps

    def count(self, step: jax.Array) -> Any:
        return self.k if self.descent.counts is None else at(self.descent.counts, step)


@dataclasses.dataclass(frozen=True)
class Elimination(Sampler):
    """Exact at any parameters, in time and memory exponential in the width of the graph."""

    support: Support | None = dataclasses.field(default=None, repr=False)

    name = "elimination"
    vector_rows = 256
    least_cost = 25

    def fitted(self, model: NodeModel) -> Self:
        return dataclasses.replace(self, support=support_for(model))

    def check(self, model: NodeModel) -> None:
        schedule.check_fits(model, self.support)
        if not is_traced(model) and not _is_plainly_fine(model):
            check_solvable(model, self.support)

    def accepts(self, model: NodeModel) -> jax.Array:
        return is_planned(model, self.support)

    def prepare(self, model: NodeModel) -> _Tables:
        plan, head, constant = _posed(model, self.support)
        lean = plan.descent.links is not None
        up = passes.upward(plan, head, for_sampling=not lean)
        possible = jnp.isfinite(up.log_partition + constant) & up.is_precise
        descent = jax.tree.map(jnp.asarray, plan.descent)
        return _Tables(model, descent, up.store if lean else up.thresholds, possible, plan.patterns.shape[1])

    def draw(self, tables: _Tables, rows: Rows) -> Samples:
        n, descent, seeds = tables.model.size, tables.descent, rows.seeds()
        law = _looked_up if descent.links is None else _put_together

        def choose(states: jax.Array, step: jax.Array) -> tuple[jax.Array, None]:
            word, _ = bits.threefry(seeds[:, 0], seeds[:, 1], step, 0)
            state = bits.choose(word, law(tables, states, step)).astype(states.dtype)
            return put(states, state[None], step), None

        # The last row stays zero, for the padding of the separators.
        states = jnp.zeros_like(seeds, small_int(tables.k), (n + 1, rows.count))
        if tables.k > 1:
            states, _ = lax.scan(choose, states, jnp.arange(n, dtype=np.int32), reverse=True)
        states = states[descent.step_of]
        if descent.states is not None:
            states = jax.vmap(gather)(descent.states, states.astype(np.int32))
        return finished(tables.model.to_values(states.T), rows, tables.possible)

    def row_bytes(self, model: NodeModel) -> int:
        return 3 * model.size * small_int(model.num_states).itemsize + 8 * model.num_states + 32

    def spreads(self, model: NodeModel) -> bool:
        found = schedule.small_schedule(Problem.of(model, self.support))
        return found is not None and found.bytes * len(devices.local_devices()) <= memory.limit()

    def forecast(self, model: NodeModel) -> Forecast | None:
        def fits() -> bool:
            return entries_for(model) is not None

        narrow = "the graph is narrow enough"
        if model.size > _SLOW_TO_ORDER:
            return None
        if model.size > _QUICK_TO_ORDER:
            return Forecast(1e4, False, narrow, confirm=fits)
        problem = Problem.of(model, self.support or schedule.support_for(model))
        if problem.support is not None or schedule.small_schedule(problem):
            return by_tables(model.size, schedule.entries_for(problem))
        # The longer search for a large ordering waits until no cheaper method is left.
        return Forecast(schedule.SMALL / (_ENTRIES_PER_COST * model.size), False, narrow, confirm=fits)

    def guarantee(self, model: NodeModel) -> Guarantee:
        entries = entries_for(model)
        found = fixed_steps(self.name, model.size, entries, schedule.MAX_ENTRIES)
        if entries is None:
            limit = memory.in_words(memory.limit())
            return dataclasses.replace(found, statement=f"{found.statement}, or that of {limit} of memory")
        return found


def _looked_up(tables: _Tables, states: jax.Array, step: jax.Array) -> jax.Array:
    """`[rows, k - 1]` the thresholds of a step's node, given the `states` of the later steps."""
    descent, entry = tables.descent, jnp.zeros_like(states, np.int32, states.shape[1:])
    separator = at(descent.separators, step)
    for digit in reversed(range(len(separator))):
        entry = entry * tables.count(separator[digit]) + at(states, separator[digit]).astype(np.int32)
    return gather(tables.laws, at(descent.messages, step) + entry)


def _put_together(tables: _Tables, states: jax.Array, step: jax.Array) -> jax.Array:
    """The same from the tables that the step absorbed."""
    descent, links = tables.descent, tables.descent.links
    assert links is not None
    given, count = gather(states, at(descent.separators, step)).astype(np.int32), tables.count(step)
    own = jnp.minimum(jnp.arange(tables.k, dtype=np.int32), count - 1)

    def read(link: jax.Array) -> jax.Array:
        entry = jnp.sum(given * at(links.strides, link)[:, None], axis=0, dtype=np.int32)
        return gather(tables.laws, (at(links.start, link) + entry)[None] + own[:, None])

    blank = passes.no_terms(tables.laws, (tables.k, states.shape[1]), count)
    law = passes.product(blank, read, at(links.of_step, step), at(links.of_step, step + 1), few=False)
    return bits.cumulative_thresholds(law.weights.T)


def support_for(model: NodeModel) -> Support | None:
    """The states of its free nodes that elimination keeps; None for all."""
    if is_traced(model):
        return None
    with jax.core.eval_context():
        return schedule.support_for(unwrapped(model).reduced())


def entries_for(model: NodeModel) -> int | None:
    """The entries of all tables together, or None if no ordering found fits."""
    return schedule.entries_for(Problem.of(unwrapped(model).reduced(), support_for(model)))


def finished(values: jax.Array, rows: Rows, possible: Any) -> Samples:
    """Rows that take one step for each variable."""
    size = values.shape[1]
    steps = jnp.full(rows.count, jnp.minimum(rows.budget, size), np.int32)
    return Samples(values, steps, (steps == size) & possible)


def by_tables(size: int, entries: int | None) -> Forecast | None:
    """The forecast of a method whose tables, at a few nanoseconds an entry, serve about a thousand rows."""
    if entries is None:
        return None
    reason = f"the model is small or narrow, with {entries:,} table entries"
    return Forecast(entries / (_ENTRIES_PER_COST * size), True, reason)


def fixed_steps(method: str, size: int, entries: int | None, limit: int) -> Guarantee:
    """The guarantee of a method whose tables take `entries`, or None if they do not fit."""
    if entries is None:
        statement = f"the tables would pass the limit of {limit:,} entries"
        return Guarantee(method, False, "table entries", threshold=limit, statement=statement)
    statement = f"every sample takes {size:,} steps, after {entries:,} table entries that all samples share"
    return Guarantee(method, True, "table entries", entries, limit, size, statement)


def check_solvable(model: NodeModel, support: Support | None) -> None:
    """Raises if the model is known to have no weight, or a law that rounding would change."""
    if model.size == 0:
        return
    problem = Problem.of(model, support)
    if is_traced(model) or (schedule.entries_for(problem) or 0) < _SLOW_TO_SURVEY:
        log_total, is_precise = _survey(model, support)
    else:
        with jax.core.eval_context():
            head, constant = _head(model, support)
            digest = hashlib.sha256(np.asarray(head).tobytes()).digest()
            log_total, is_precise = _large_survey(_ByContent(problem, digest, head, float(constant)))
    check_possible(model, log_total)
    if not is_traced(is_precise) and not is_precise:
        raise InputError(
            f"this model has penalties of over {huge():,.0f} in its log weight that"
            " conflict and nearly tie, and beside them elimination would lose the smaller terms"
            f" {precision.remedy()}"
        )


@functools.partial(jax.jit, static_argnums=1)
def _survey(model: NodeModel, support: Support | None) -> tuple[jax.Array, jax.Array]:
    plan, head, constant = _posed(model, support)
    up = passes.upward(plan, head)
    return up.log_partition + constant, up.is_precise


@dataclasses.dataclass(frozen=True)
class _ByContent:
    problem: Problem
    digest: bytes
    head: jax.Array = dataclasses.field(compare=False)
    constant: float


@functools.partial(jax.jit, static_argnums=1)
def _head(model: NodeModel, support: Support | None) -> tuple[jax.Array, jax.Array]:
    return _posed(model, support)[1:]


@functools.lru_cache(maxsize=4)
def _large_survey(posed: _ByContent) -> tuple[Any, Any]:
    """As `_survey`, but once for a model, and not at all if no zero is left and all ratios are modest."""
    plan = plan_for(posed.problem)
    if float(plan.head.ceiling(posed.head) + plan.head.ceiling(-posed.head)) <= huge():
        return posed.constant, True
    up = passes.upward(plan, posed.head)
    return float(up.log_partition) + posed.constant, bool(up.is_precise)


def check_possible(model: NodeModel, log_total: jax.Array) -> None:
    """Raises if the model is known to have a total weight of zero."""
    if is_traced(log_total) or log_total != -np.inf:
        return
    if isinstance(model, Coloring) and model.allowed is None:
        raise InputError(
            f"too few colours: this graph has no proper colouring with num_colors={model.num_colors};"
            f" raise it ({model.graph.max_degree + 1} is always enough)"
        )
    if isinstance(model, Coloring):
        raise InputError(
            "too few colours: no proper colouring fits the allowed colours and any evidence; allow more"
        )
    raise InputError(
        "no configuration has positive weight: the hard constraints and any evidence contradict each other;"
        " relax one of them"
    )


def log_partition(model: NodeModel, support: Support | None) -> jax.Array:
    """log Z, or NaN for parameters out of range."""
    if model.size == 0:
        return log_weights(model).sum() * nan_unless(model.is_valid())
    plan, head, constant = _posed(model, support)

    @jax.custom_jvp
    def total(head: jax.Array) -> jax.Array:
        return passes.upward(plan, head).log_partition

    @total.defjvp
    def total_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        return total(*primals), jnp.sum(_all_marginals(plan, *primals) * tangents[0])

    return (total(head) + constant) * nan_unless(model.is_valid() & is_planned(model, support))


def marginals(model: NodeModel, support: Support | None) -> jax.Array:
    """`[n, k]`, or NaN for parameters out of range or a total weight of zero."""
    n, k = model.size, model.num_states
    if n == 0:
        return jnp.zeros((0, k))
    plan, head, constant = _posed(model, support)
    table = plan.head.of_nodes(_all_marginals(plan, head))
    possible = jnp.all(table.sum(axis=1) > 0) & jnp.isfinite(constant)
    return table * nan_unless(possible & model.is_valid() & is_planned(model, support))


def _all_marginals(plan: BucketPlan, head: jax.Array) -> jax.Array:
    return symmetric(functools.partial(passes.marginals, plan), head)


def _posed(model: NodeModel, support: Support | None) -> tuple[BucketPlan, jax.Array, jax.Array]:
    """The plan, the head of its store, and the log weight of the tables that it leaves out."""
    plan = plan_for(Problem.of(model, support))
    return plan, *plan.head.of(model)


def _is_plainly_fine(model: NodeModel) -> bool:
    """Whether `check_solvable` would pass, for a reason that needs no tables."""
    if isinstance(model, Coloring):
        return model.allowed is None and model.num_colors > model.graph.max_degree
    # Two entries of a message differ only by the tables at its separator, which has at most this many nodes.
    widest = schedule.MAX_ENTRIES.bit_length()
    if isinstance(model, FactorGraph):
        if not np.isfinite(model.log_tables).all():
            return False
        spans = loads.spans(model)
        return bool(min(spans.sum(), spans.max(initial=0) * model.scopes.max_degree * widest) <= huge())
    with jax.ensure_compile_time_eval():
        if isinstance(model, pairs.Magnet):
            spread = pairs.scale(model) * pairs.strongest(model)
        elif isinstance(model, HardCore):
            spread = float(np.log1p(np.max(np.asarray(model.fugacity), initial=0)))
        elif isinstance(model, SpinSystem) and np.all((weights := np.asarray(model.edge_weights)) > 0):
            spread = float(np.ptp(np.log(weights))) if weights.size else 0
        else:
            return False
    return spread * model.graph.max_degree * widest <= huge()
