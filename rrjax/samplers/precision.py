"""Keeps floating point from changing a law: sums that lose nothing, and what to say when refusing."""

import jax
import jax.numpy as jnp

_LONG_SUM = 4_096  # terms, past which what was lost grows so large that it is rounded in its turn


def remedy() -> str:
    milder = "use milder parameters, or weights of zero for hard constraints"
    if jax.enable_x64.value:
        return f"even with x64; {milder}"
    return f"in float32; turn on x64 (jax_enable_x64), {milder}"


def finite(logs: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(logs), logs, 0)


def add(
    total: jax.Array, lost: jax.Array, term: jax.Array, *, most_terms: int
) -> tuple[jax.Array, jax.Array]:
    """Adds `term` to the sum `total + lost`, where `lost` is what rounding has taken from `total`."""
    total, lost = total + term, lost + _lost_in_sum(total, term)
    return (total, lost) if most_terms <= _LONG_SUM else (total + lost, _lost_in_sum(total, lost))


def two_sum(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rounded sum, and exactly what the rounding lost (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _lost_in_sum(a: jax.Array, b: jax.Array) -> jax.Array:
    total, lost = two_sum(a, b)
    return jnp.where(jnp.isfinite(total), lost, 0)
