"""The Hodrick-Prescott filter. Hodrick and Prescott (1997), "Postwar U.S. business cycles"."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def hp_gain(frequency: Array, smoothing: ArrayLike) -> Array:
    """The share of a wave of this frequency that is left in the cycle of an endless sample."""
    penalty = 16 * smoothing * jnp.sin(frequency / 2) ** 4
    return penalty / (1 + penalty)


def hp_section(smoothing: ArrayLike) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D of the filter v' = A v + B x, out = C v + D x, whose squared gain is `hp_gain`.

    It is |r| (1 - L)² / ((1 - r L)(1 - r̄ L)), where r is a stable root of the gain's denominator.
    """
    shift = 0.5j / jnp.sqrt(smoothing)
    root = 1 / (1 + shift + jnp.sqrt(shift * (2 + shift)))
    weight = 2 * jnp.abs(root) * (root - 1) ** 2 / (2j * root.imag)
    rotation = jnp.array([[root.real, -root.imag], [root.imag, root.real]])
    out = jnp.array([[weight.real, -weight.imag]])
    return rotation, jnp.eye(2, 1, dtype=out.dtype), out, jnp.abs(root).reshape(1, 1)


def hp_cycle(series: ArrayLike, smoothing: ArrayLike, observed: Array | None = None) -> Array:
    """`series` (T, ...) less the trend g that minimises Σ (y - g)² + smoothing Σ (Δ²g)².

    Solves the five-band system by L D Lᵀ in O(T). Where `observed` (T, ...) is false, a value
    has no weight, and its cycle means nothing.
    """
    series = jnp.asarray(series, jnp.result_type(jnp.asarray(series), 1.0))
    periods = len(series)
    if periods < 3:
        return series * 0
    weight = jnp.ones(periods, series.dtype) if observed is None else observed.astype(series.dtype)
    known = True if observed is None else observed
    centred = jnp.where(known, series - series.mean(axis=0, where=observed), 0.0)

    inner = jnp.full(periods - 2, smoothing, series.dtype)
    first, middle, last = (jnp.pad(inner, (i, 2 - i)) for i in range(3))
    bands = first + 4 * middle + last, -2 * (middle + last), last  # the diagonal, then leftwards

    def eliminate(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        pivot_1, pivot_2, near_1, y_1, y_2 = carry
        diagonal, left, far_left, w, value = row
        far = far_left / pivot_2
        near = (left - far_left * near_1) / pivot_1
        pivot = diagonal + w - near**2 * pivot_1 - far**2 * pivot_2
        y = value - near * y_1 - far * y_2
        return (pivot, pivot_1, near, y, y_1), (y / pivot, near, far)

    def substitute(carry: tuple, row: tuple) -> tuple[tuple, Array]:
        (due_1, due_2), (y, near, far) = carry, row
        trend = y - due_1
        return (due_2 + near * trend, far * trend), trend

    one, zero = jnp.ones_like(weight[0]), jnp.zeros_like(centred[0])
    _, rows = lax.scan(eliminate, (one, one, 0 * one, zero, zero), (*bands, weight, centred))
    return centred - lax.scan(substitute, (zero, zero), rows, reverse=True)[1]
