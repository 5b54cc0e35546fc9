"""Real parameters: their shapes, their ranges, and the errors for both."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from rrjax._util.checks import is_traced
from rrjax.errors import EntryError, InputError
from rrjax.graphs import Graph
from rrjax.models.labels import per_edge, per_node

Array = Any  # a read-only float64 NumPy array on the host, a tracer under a JAX transformation

P = ParamSpec("P")
T = TypeVar("T")


class Range(NamedTuple):
    """The finite values from `low` to `high`, and how to say so."""

    words: str
    low: float = -np.inf
    high: float = np.inf

    def holds(self, value: Array) -> Array:
        return (value >= self.low) & (value <= self.high) & (abs(value) < np.inf)


FINITE = Range("finite")
NON_NEGATIVE = Range("finite and non-negative", low=0)
PROBABILITY = Range("between 0 and 1", low=0, high=1)


def explains_temperature(build: Callable[P, T]) -> Callable[P, T]:
    """A model's constructor, which answers `temperature=` with what to give instead."""
    names = [p.name for p in inspect.signature(build).parameters.values() if p.kind is p.KEYWORD_ONLY]

    @functools.wraps(build)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for word in {"temperature", "temp", "T"}.intersection(kwargs):
            if "beta" in names:
                raise InputError(f"there is no {word}=; give the inverse temperature, beta=1 / {word}")
            raise InputError(f"this model has no temperature and no beta; it takes {', '.join(names)}")
        return build(*args, **kwargs)

    return checked


def as_real(name: str, value: Any) -> Array:
    """`value` as an array of floats, kept on the host in double precision unless it is traced."""
    if value is None:
        raise InputError(f"{name} is None; give a number or an array (graph.weights is None if unweighted)")
    if is_traced(value):
        return jnp.asarray(value).astype(jnp.result_type(float))
    try:
        array = np.asarray(value)
        if array.dtype.kind in "cSUO":
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a real number or an array of them, got {value!r:.60}") from None
    array.flags.writeable = False
    return array


def parameter(name: str, value: Any, allowed: Range, shapes: Mapping[tuple[int, ...], str]) -> Array:
    """Returns `value` as an array leaf, after checking its shape and, if it is readable, its range."""
    array = as_real(name, value)
    if array.shape not in shapes:
        options = " or ".join(
            words + (f" (shape {shape})" if shape else "") for shape, words in shapes.items()
        )
        raise InputError(f"{name} must be {options}, got shape {array.shape}")
    if not is_traced(array):
        refuse_where(~allowed.holds(array), array, name, f"must be {allowed.words}")
        limits = np.finfo(jax.dtypes.canonicalize_dtype(float))
        refuse_where(
            np.abs(array) > limits.max, array, name, f"overflows {limits.dtype}: rescale it or turn on x64"
        )
    return array


def of_nodes(name: str, value: Any, graph: Graph, allowed: Range = FINITE) -> Array:
    """A `parameter` that is a scalar, or has a value for each node, which may go by label."""
    return parameter(name, per_node(name, value, graph), allowed, scalar_or_per("node", graph.num_nodes))


def of_edges(name: str, value: Any, graph: Graph, allowed: Range = FINITE) -> Array:
    """The same for the edges."""
    return parameter(name, per_edge(name, value, graph), allowed, scalar_or_per("edge", graph.num_edges))


def refuse_where(bad: np.ndarray, array: np.ndarray, name: str, complaint: str) -> None:
    """Raises `complaint`, with the first entry of `array` that is `bad`, if there is one."""
    if np.any(bad):
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        raise EntryError(f"{name} {complaint}, got {array[index]:g}", parameter=name, index=index)


SCALAR: Mapping[tuple[int, ...], str] = {(): "a scalar"}


def scalar_or_per(what: str, count: int) -> Mapping[tuple[int, ...], str]:
    return {**SCALAR, (count,): f"one value per {what}"}


def numbers_for(*given: Any) -> Any:
    """NumPy if all that is `given` can be read, so that nothing is compiled, and else `jax.numpy`."""
    return jnp if is_traced(given) else np


def sums_by(owner: Array, values: Array, count: int) -> Array:
    """`[count, ...]` the sum of the `values`, `[rows]` or `[rows, k]`, of each owner."""
    if is_traced((owner, values)):
        return jax.ops.segment_sum(values, owner, count)
    if values.ndim == 2:
        return np.stack([np.bincount(owner, column, count) for column in values.T], axis=1)
    return np.bincount(owner, values, count)
