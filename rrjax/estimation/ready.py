"""The ready statistics: what each means. A model names those that it has."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from rrjax._util.checks import suggestion
from rrjax.errors import InputError
from rrjax.estimation.moments import Moments
from rrjax.models import Model
from rrjax.models.base import ends
from rrjax.models.conditioned import unwrapped
from rrjax.models.random_cluster import clusters
from rrjax.sampling.plan import bare


def available(model: Any) -> tuple[str, ...]:
    """The ready statistics of a model.

    Args:
        model: A model, or a class of model.

    Returns:
        The names that `measure` takes for it. The first is its headline scalar.

    Example:
        >>> rrjax.statistics.available(rrjax.HardCore)
        ('density', 'marginals')
    """
    kind = _kind(model)
    if not (issubclass(kind, Model) and kind.statistics):
        raise InputError(
            f"{kind.__name__} has no ready statistics; pass a function of your own to rrjax.estimate"
        )
    return kind.statistics


def checked_name(model: Any, name: Any) -> str:
    """The standard spelling of a statistic that `model` has."""
    names = available(model)
    spelled = name.replace("sation", "zation") if isinstance(name, str) else None
    if spelled is None or spelled not in names:
        raise InputError(f"{_kind(model).__name__} has no statistic {name!r:.60}; {suggestion(name, names)}")
    return spelled


def unconditioned(model: Any) -> Any:
    """The model whose parameters the statistics read. Fixed nodes count like any others."""
    if isinstance(model, type):
        raise InputError(f"the model must be an instance, such as {model.__name__}(...), not the class")
    return bare(unwrapped(model).base)


def per_sample(name: str, model: Any) -> Callable[[jax.Array], jax.Array]:
    """A statistic as a function of one sample. It is a pytree, so new parameters do not recompile."""
    return Partial(_named(checked_name(model, name)), unconditioned(model))


@functools.cache
def _named(name: str) -> Callable[[Any, jax.Array], jax.Array]:
    """One function for each name, so that `jit` knows it again."""
    return lambda model, x: model._of_finished(functools.partial(PER_SAMPLE[name], model), x)


def _kind(model: Any) -> type:
    return model if isinstance(model, type) else type(unwrapped(model).base)


def _per_site(total: jax.Array, model: Any) -> jax.Array:
    return total.astype(jnp.result_type(float)) / max(model.size, 1)


def _has_spins(model: Any) -> bool:
    return model.site_values().tolist() == [-1, 1]


def _magnetization(model: Any, x: jax.Array) -> jax.Array:
    if _has_spins(model):
        return _per_site(jnp.sum(x), model)
    k = model._most_states()
    commonest = _marginals(model, x).sum(axis=0).max()
    return _per_site(k * commonest - model.size, model) / max(k - 1, 1)


def _marginals(model: Any, x: jax.Array) -> jax.Array:
    return jax.nn.one_hot(model.to_states(x), model._most_states())


def _edge_correlations(model: Any, x: jax.Array) -> jax.Array:
    a, b = ends(model.graph, _cluster_labels(model, x) if model.site == "edge" else x)
    return (a * b if _has_spins(model) else a == b).astype(jnp.result_type(float))


def _cluster_labels(model: Any, x: jax.Array) -> jax.Array:
    is_open = x == 1 if model.site == "edge" else jnp.equal(*ends(model.graph, x))
    return clusters(model.graph, is_open)


def _cluster_count(model: Any, x: jax.Array) -> jax.Array:
    return jnp.sum(_cluster_labels(model, x) == jnp.arange(model.graph.num_nodes, dtype=jnp.int32))


def _largest_cluster(model: Any, x: jax.Array) -> jax.Array:
    return jnp.bincount(_cluster_labels(model, x), length=model.graph.num_nodes).max(initial=0)


PER_SAMPLE: Mapping[str, Callable[[Any, jax.Array], jax.Array]] = {
    "density": lambda model, x: _per_site(jnp.sum(model._occupied(x)), model),
    "energy": lambda model, x: _per_site(model._total_energy(x), model),
    "magnetization": _magnetization,
    "abs_magnetization": lambda model, x: jnp.abs(_magnetization(model, x)),
    "magnetization_squared": lambda model, x: jnp.square(_magnetization(model, x)),
    "marginals": _marginals,
    "edge_correlations": _edge_correlations,
    "cluster_count": _cluster_count,
    "largest_cluster": _largest_cluster,
    "access_cost": lambda model, x: model._access_cost(x),
}


class Fluctuation(NamedTuple):
    """A statistic that is a nonlinear function of the moments of a per-sample one."""

    of: str
    value: Callable[[Any, Moments], jax.Array]


def _specific_heat(model: Any, energy: Moments) -> jax.Array:
    return model.size * energy.variance(model._energy_unit())


def _susceptibility(model: Any, magnetization: Moments) -> jax.Array:
    return model._energy_unit() * model.size * magnetization.variance()


def _binder_cumulant(model: Any, squared: Moments) -> jax.Array:
    """1 - <m^4> / (3 <m^2>^2), with <m^4> = <m^2>^2 + Var(m^2)."""
    return (2 - squared.variance(1 / squared.mean())) / 3


FLUCTUATIONS: Mapping[str, Fluctuation] = {
    "specific_heat": Fluctuation("energy", _specific_heat),
    "susceptibility": Fluctuation("magnetization", _susceptibility),
    "binder_cumulant": Fluctuation("magnetization_squared", _binder_cumulant),
}
