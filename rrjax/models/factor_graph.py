"""Products of tables on any number of variables."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rrjax._util.checks import is_traced, type_name, whole_number
from rrjax._util.machine import machine_memory
from rrjax.errors import InputError
from rrjax.graphs import Graph
from rrjax.models.base import NodeModel, Potentials, safe_log
from rrjax.models.factor_cuts import FactorCut, masked_entries
from rrjax.models.parameters import NON_NEGATIVE, Array, as_real, numbers_for, refuse_where
from rrjax.models.scopes import Scopes

_BYTES_PER_ENTRY = 64  # the copies of a weight, and the indices, that building and sampling hold at once


class FactorGraph(NodeModel):
    """Variable v has the states 0..num_states[v]-1, and the weight is the product of the factors' tables.

    Args:
        num_states: One entry for each variable.
        factors: Pairs `(variables, table)`. The table has one axis of non-negative weights for each of its
            variables, in their order, and may be traced. A zero is a hard constraint. A factor may have one
            variable or none, and several may have the same variables.

    Attributes:
        num_states: The most states of any variable. `scopes.num_states` has those of each.
        log_tables: The logs of all tables, flattened and end to end. As logs, weights keep their ratios
            however far from 1 they are.
        graph: Joins the variables that share a factor.

    Example:
        Three bits, of which an even number must be 1, with a weight of 3 where the first is 1:

        >>> even = 1 - np.indices((2, 2, 2)).sum(axis=0) % 2
        >>> code = rrjax.FactorGraph([2, 2, 2], [((0, 1, 2), even), ((0,), [1, 3])])
        >>> print(f"{np.exp(code.log_weight([1, 1, 0])):.1f}", code.log_weight([1, 0, 0]))
        3.0 -inf
    """

    _children = ("scopes", "log_tables")
    statistics = ("energy", "magnetization", "marginals", "specific_heat")
    path = "factors"
    scopes: Scopes
    log_tables: Array

    def __init__(self, num_states: Sequence[int], factors: Iterable[tuple[Sequence[int], ArrayLike]]) -> None:
        counts, room = _counts(num_states), most_entries()
        scopes, tables, held = [], [], 0
        for index, factor in enumerate(_listed("factors", factors, "a list of (variables, table)")):
            if not (isinstance(factor, tuple | list) and len(factor) == 2):
                raise InputError(f"factor {index} must be a pair (variables, table), got {factor!r:.60}")
            scopes.append(_scope(index, factor[0], len(counts)))
            shape = tuple(counts[v] for v in scopes[-1])
            if (held := held + math.prod(shape)) > room:
                raise InputError(too_large_to_hold(index, math.prod(shape), room))
            tables.append(_table(index, factor[1], scopes[-1], shape))
        self._set(scopes=scopes_of(counts, scopes), log_tables=_logs(tables))

    @classmethod
    def _of(cls, scopes: Scopes, log_tables: Array) -> Self:
        """From the attributes themselves, unchecked."""
        return object.__new__(cls)._replace(scopes=scopes, log_tables=log_tables)

    @property
    def size(self) -> int:
        return self.scopes.num_variables

    @property
    def num_states(self) -> int:
        return self.scopes.max_states

    @property
    def graph(self) -> Graph:
        return self.scopes.concrete().graph

    @property
    def factors(self) -> list[tuple[tuple[int, ...], Array]]:
        """The pairs `(variables, table)`, as the constructor takes them."""
        scopes = jax.tree.map(np.asarray, self.scopes.concrete())
        weights = numbers_for(self.log_tables).exp(self.log_tables)
        rows = zip(scopes.variables, scopes.arities, scopes.offsets[:-1], scopes.offsets[1:], strict=True)
        return [
            (tuple(row[:arity].tolist()), weights[start:end].reshape(scopes.num_states[row[:arity]]))
            for row, arity, start, end in rows
        ]

    def is_valid(self) -> jax.Array:
        logs = jnp.asarray(self.log_tables)
        return jnp.all(logs < jnp.inf) & jnp.all(self.scopes.largest(logs) > -jnp.inf)

    def potentials(self) -> Potentials:
        raise InputError("this needs a pairwise model, and a FactorGraph is not one; use a SpinSystem")

    def state_counts(self) -> Any:
        return np.asarray(self.scopes.concrete().num_states)

    def given(self, cut: Any) -> "FactorGraph":
        if isinstance(cut, FactorCut):
            scopes, entries = cut.scopes, cut.entries(self.scopes)
        else:
            scopes, entries = self.scopes, masked_entries(self.scopes, cut.states)
        logs = jnp.asarray(self.log_tables) if is_traced(entries) else self.log_tables
        return self._of(scopes, logs[entries])

    def _nearest_states(self, x: jax.Array) -> jax.Array:
        return jnp.clip(x.astype(jnp.int32), 0, self.scopes.num_states - 1)

    def _log_weight_of_states(self, states: jax.Array) -> jax.Array:
        return jnp.asarray(self.log_tables)[self.scopes.entries(states)].sum()

    def __repr__(self) -> str:
        return f"FactorGraph({self.size:,} variables, {self.scopes.num_factors:,} factors)"


def most_entries() -> int:
    """The weights that all tables together may have on this machine. They are indexed in int32."""
    return min(2**30, (machine_memory() or 2**33) // _BYTES_PER_ENTRY)


def too_large_to_hold(factor: int, entries: int, room: int) -> str:
    size = f"{entries:,}" if entries < 10**15 else f"about 10^{math.log10(entries):.0f}"
    return (
        f"factor {factor} is too large to hold: its table has {size} entries, and there is room for"
        f" {room:,} in all factors together; split it into factors of fewer variables"
    )


def misnamed(factor: int, scope: list[int], size: int) -> str | None:
    """What is wrong with the variables of a factor, if anything."""
    seen = set()
    for v in scope:
        if not 0 <= v < size:
            return f"factor {factor} names variable {v}, but the variables are 0 to {size - 1}"
        if v in seen:
            return f"factor {factor} names variable {v} twice; name it once, with one axis"
        seen.add(v)
    return None


def scopes_of(counts: Sequence[int], scopes: Sequence[Sequence[int]]) -> Scopes:
    members = np.fromiter(itertools.chain.from_iterable(scopes), np.int64)
    return Scopes.of(np.array(counts, np.int64), np.fromiter(map(len, scopes), np.int64), members)


def _listed(name: str, value: Any, wanted: str) -> list[Any]:
    """The items of something that has an order."""
    unordered = isinstance(value, str | Mapping | set | frozenset)
    if unordered or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        raise InputError(f"{name} must be {wanted}, got {type_name(value)}")
    return value.tolist() if hasattr(value, "tolist") and not is_traced(value) else list(value)


def _counts(num_states: Any) -> list[int]:
    given = _listed("num_states", num_states, "a list with an entry for each variable, such as [2] * n")
    return [whole_number(f"num_states[{v}]", count, low=1, high=2**27) for v, count in enumerate(given)]


def _scope(index: int, variables: Any, size: int) -> list[int]:
    given = _listed(f"the variables of factor {index}", variables, "a tuple, such as (0,) or (0, 1)")
    scope = [v if type(v) is int else whole_number(f"a variable of factor {index}", v) for v in given]
    if complaint := misnamed(index, scope, size):
        raise InputError(complaint)
    return scope


def _table(index: int, table: Any, scope: list[int], shape: tuple[int, ...]) -> Array:
    """One table, flattened."""
    name = f"the table of factor {index}"
    if table is None:
        raise InputError(f"{name} is None; give an array of shape {shape}")
    if getattr(table, "shape", shape) == shape:
        table = as_real(name, table)
    if table.shape != shape:
        raise InputError(
            f"{name} must have shape {shape}, one axis for each of its variables {tuple(scope)}, got shape"
            f" {table.shape}"
        )
    if isinstance(table, np.ndarray) and not (table.min() >= 0 and 0 < table.max() < np.inf):
        refuse_where(~NON_NEGATIVE.holds(table), table, name, f"must be {NON_NEGATIVE.words}")
        raise InputError(f"{name} is all zeros, so no configuration has positive weight; correct it")
    return table.ravel()


def _logs(tables: list[Array]) -> Array:
    """The logs end to end. Readable tables get theirs in double precision, even beside traced ones."""
    runs = []
    for readable, run in itertools.groupby(tables, lambda table: isinstance(table, np.ndarray)):
        parts = list(run)
        with np.errstate(divide="ignore"):
            runs.append(np.log(np.concatenate(parts)) if readable else safe_log(jnp.concatenate(parts)))
    if is_traced(runs):
        return jnp.concatenate([jnp.asarray(run, jnp.result_type(float)) for run in runs])
    return as_real("the tables", runs[0] if runs else [])
