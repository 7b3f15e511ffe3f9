"""What every form of the Bellman equation shares: expectations, Howard's steps, the value's level.

Values have shape (rows, own). A row is a state that the agent cannot move (shocks, aggregates),
and the second axis runs over the states that the agent's choices do move.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _linalg

# The most of Howard's steps between two improvements of the policy.
MOST_STEPS = 2000


class Outlook(NamedTuple):
    """How tomorrow's value looks from today.

    If the discount depends on the row alone, a constant in each row alters no choice. Values
    are then kept relative to the own state `anchor`, which converges much faster and loses
    fewer digits (White 1963, "Dynamic programming, Markov chains, and the method of successive
    approximations"). Otherwise `discount` is None, and each choice brings its own.
    """

    expect: Callable[[Array], Array]
    discount: Array | None
    anchor: int

    def ahead(self, value: Array) -> Array:
        """The continuation value by today's row and tomorrow's own state."""
        expected = self.expect(value)
        if self.discount is None:
            return expected
        return self.discount[:, None] * (expected - expected[:, self.anchor, None])

    def level(self, value: Array) -> tuple[Array, Array]:
        """What to add in each row, (rows,), for the true value; and whether that is finite."""
        if self.discount is None:
            return jnp.zeros_like(value[:, 0]), jnp.array(True)
        identity = jnp.eye(len(value), dtype=value.dtype)
        step = self.discount[:, None] * self.expect(identity)
        flows = jnp.stack([step @ value[:, self.anchor], jnp.ones_like(self.discount)], axis=1)
        level, annuity = _linalg.solve(identity - step, flows).T
        return level, jnp.all(annuity > 0) & (self.discount.min() < 1)


def typical(value: Array) -> Array:
    """The size of a usual entry: a median, since values may be huge at the edge of the grid."""
    picks = jnp.linspace(0, value.size - 1, 33).astype(jnp.int32)
    sample = jnp.sort(jnp.abs(value.ravel().at[picks].get(mode="clip")))
    return jnp.where(sample[16] > 0, sample[16], sample[-1] + jnp.finfo(value.dtype).tiny ** 0.5)


def howard(
    step: Callable[[Array], Array],
    value: Array,
    reward: Array,
    *,
    tolerance: ArrayLike,
    gain: ArrayLike,
    most: ArrayLike = MOST_STEPS,
) -> tuple[Array, Array]:
    """Follow a fixed policy, v ← `step`(v), until the relative change shrinks by `gain`.

    Returns the value and its last change, which is NaN if it ceased to be finite.
    Puterman and Shin (1978), "Modified policy iteration algorithms for discounted Markov
    decision problems".
    """

    def advance(carry: tuple) -> tuple:
        count, old, _, goal = carry
        # Measuring the change costs as much as a step, so take two for each measure.
        old = step(old)
        new = step(old)
        change = jnp.max(jnp.abs(new - old) / (jnp.abs(new) + jnp.abs(reward) + floor))
        goal = jnp.where(count == 0, jnp.maximum(gain * change, tolerance), goal)
        return count + 2, new, change, goal.astype(new.dtype)

    floor = jnp.maximum(typical(value), typical(reward))
    start = jnp.int32(0), value, jnp.ones((), value.dtype), jnp.zeros((), value.dtype)
    _, value, change, _ = lax.while_loop(lambda c: (c[2] > c[3]) & (c[0] < most), advance, start)
    return value, change


def when(condition: Array, update: Callable[[Any], Any], state: Any) -> Any:
    """`update(state)` if `condition` holds. Under `vmap`, `lax.cond` would always do the work."""
    return lax.while_loop(
        lambda c: c[0], lambda c: (jnp.array(False), update(c[1])), (condition, state)
    )[1]
