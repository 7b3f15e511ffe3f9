"""Choice among options with extreme-value shocks, in one stage or several (McFadden, 1978).

With a mean-zero Gumbel shock of scale s added to each option's value v,

    E max = s log Σ exp(v / s),    P(option) = exp(v / s) / Σ exp(v / s).

An infeasible option has the value -inf, and no chance. At s = 0 the best option is certain, and
ties go to the first. If no option is feasible the value is -inf and the first is certain, so that
probabilities always sum to one. Neither case puts a NaN in a derivative.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

Scale = Array | float


class Choice(NamedTuple):
    """The expected maximum `value` (...), and the joint `probabilities` (..., n_1, ..., n_k)."""

    value: Array
    probabilities: Array


def logit(values: Array, scale: Scale) -> Choice:
    """One stage, among the options on the last axis. A scale that is a Python zero costs least."""
    first = jnp.argmax(values, axis=-1, keepdims=True) == jnp.arange(values.shape[-1])
    certain = Choice(jnp.where(first, values, 0).sum(axis=-1), first.astype(values.dtype))
    if isinstance(scale, int | float) and scale == 0:
        return certain
    top = lax.stop_gradient(certain.value)[..., None]
    smooth = (scale > 0) & jnp.isfinite(top)
    counted, unit = smooth & (values > -jnp.inf), jnp.where(scale > 0, scale, 1)
    # Clipped where exp underflows anyway, since the derivative in the scale multiplies by the gap.
    floor = lax.stop_gradient(unit) * 2 * jnp.log(jnp.finfo(values.dtype).tiny)
    gaps = jnp.maximum(jnp.where(counted, values - jnp.where(smooth, top, 0), 0), floor)
    weights = jnp.where(counted, jnp.exp(gaps / unit), certain.probabilities)
    total = weights.sum(axis=-1)
    value = jnp.where(smooth[..., 0], top[..., 0] + unit * jnp.log(total), certain.value)
    return Choice(value, weights / total[..., None])


def nested_logit(values: Array, scales: Sequence[Scale]) -> Choice:
    """Stages in turn, one for each of the last `len(scales)` axes of `values`.

    Each is chosen before the shocks of the later ones are seen.
    """
    if not len(scales):
        return Choice(values, jnp.ones_like(values))
    inner = logit(values, scales[-1])
    outer = nested_logit(inner.value, scales[:-1])
    return Choice(outer.value, outer.probabilities[..., None] * inner.probabilities)


def likeliest(values: Array, scales: Sequence[Scale]) -> Array:
    """The likeliest option of each stage in turn, as an index (...) into the flattened options."""
    if not len(scales):
        return jnp.zeros(values.shape, jnp.int32)
    if len(scales) == 1:  # XLA would take seconds to fold a gather at constant indices
        return jnp.argmax(values, axis=-1).astype(jnp.int32)
    earlier = likeliest(logit(values, scales[-1]).value, scales[:-1])
    best = jnp.argmax(values, axis=-1).astype(jnp.int32).reshape(*earlier.shape, -1)
    return earlier * values.shape[-1] + jnp.take_along_axis(best, earlier[..., None], -1)[..., 0]
