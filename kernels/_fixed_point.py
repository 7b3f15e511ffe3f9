"""Fixed points x = g(x) by plain, damped or Anderson iteration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike


class FixedPoint(NamedTuple):
    """`x` is the last finite g(x), and `error` is max |g(x) - x|: NaN if g stopped being finite."""

    x: Any
    ok: Array
    error: Array
    iterations: Array


class _Search(NamedTuple):
    trial: Array  # where g is evaluated next
    image: Array  # g at the last accepted point
    gap: Array  # g(x) - x there
    image_changes: Array  # (memory, n)
    gap_changes: Array  # (memory, n)
    streak: Array  # points accepted since the history was cleared
    error: Array
    iterations: Array


def fixed_point(
    g: Callable[[Any], Any],
    x0: Any,
    *,
    tolerance: ArrayLike,
    max_iterations: ArrayLike,
    damping: ArrayLike = 1.0,
    memory: int = 0,
) -> FixedPoint:
    """Iterate x ← x + damping (g(x) - x) on a pytree of floats until max |g(x) - x| ≤ tolerance.

    With `memory` > 0 each step extrapolates from that many earlier ones (Walker and Ni 2011,
    "Anderson acceleration for fixed-point iterations"). An extrapolation that gives NaN, or
    more than doubles the gap, is replaced by a plain step. `g` is traced once. The result is
    not differentiable: wrap it in `_implicit.implicit`.
    """
    start, unflatten = ravel_pytree(x0)
    damping = jnp.asarray(damping, start.dtype)

    def unfinished(s: _Search) -> Array:
        return (s.error > tolerance) & (s.iterations < max_iterations)

    def advance(s: _Search) -> _Search:
        image = ravel_pytree(g(unflatten(s.trial)))[0].astype(start.dtype)
        gap = image - s.trial
        finite = jnp.isfinite(gap).all()
        error = jnp.where(finite, jnp.abs(gap).max(initial=0.0), jnp.nan)
        improved = jnp.linalg.norm(gap) <= 2 * jnp.linalg.norm(s.gap)
        rejected = (s.streak > 1) & ~improved & (memory > 0)
        keep = finite & ~rejected
        image, gap = jnp.where(keep, image, s.image), jnp.where(keep, gap, s.gap)
        trial = image - (1 - damping) * gap
        image_changes, gap_changes = s.image_changes, s.gap_changes
        if memory:
            slot, remember = s.iterations % memory, keep & (s.streak > 0)
            image_changes = jnp.where(remember, image_changes.at[slot].set(image - s.image), 0.0)
            gap_changes = jnp.where(remember, gap_changes.at[slot].set(gap - s.gap), 0.0)
            mix = _least_squares(gap_changes, gap)
            trial -= mix @ (image_changes - (1 - damping) * gap_changes)
        streak = jnp.where(rejected, 0, s.streak + 1)
        error = jnp.where(rejected, s.error, error)
        return _Search(
            trial, image, gap, image_changes, gap_changes, streak, error, s.iterations + 1
        )

    history = jnp.zeros((memory, start.size), start.dtype)
    zero, far = jnp.int32(0), jnp.array(jnp.inf, start.dtype)
    first = _Search(start, start, jnp.zeros_like(start), history, history, zero, far, zero)
    last = lax.while_loop(unfinished, advance, first)
    return FixedPoint(unflatten(last.image), last.error <= tolerance, last.error, last.iterations)


def _least_squares(rows: Array, target: Array) -> Array:
    """The c that brings c · `rows` nearest to `target`, with a slight ridge. Zero rows get 0."""
    gram = rows @ rows.T
    ridge = jnp.finfo(gram.dtype).eps ** 0.75 * jnp.diag(gram)
    return jnp.linalg.solve(gram + jnp.diag(jnp.where(ridge > 0, ridge, 1.0)), rows @ target)
