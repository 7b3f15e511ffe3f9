"""What every form of the Bellman equation shares: expectations, Howard's steps, the value's level.

Values have shape (rows, own). A row is a state that the agent cannot move (shocks, aggregates),
and the second axis runs over the states that the agent's choices do move.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _krylov, _linalg

# The most of Howard's steps between two improvements of the policy.
MOST_STEPS = 2000
# With more rows than this, their transition matrix is never formed.
_DENSE_ROWS = 600


class Start(NamedTuple):
    """A first value (rows, own), and whether it is an iterate of this very problem.

    `choices` (states, n_free) go with the value where they are finite.
    """

    value: Array
    resumed: Array
    choices: Array | None = None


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
        rows, discount = len(value), self.discount[:, None]
        later = discount * self.expect(value[:, self.anchor, None])
        flows = jnp.hstack([later, jnp.ones_like(later)])

        def net(x: Array) -> Array:
            return x - discount * self.expect(x)

        def iterate(flow: Array) -> Array:
            goal = float(jnp.finfo(flow.dtype).eps) ** 0.7
            return _krylov.solve(net, flow[:, None], tolerance=goal, max_iterations=20_000)[:, 0]

        if rows <= _DENSE_ROWS:
            level, annuity = _linalg.solve(net(jnp.eye(rows, dtype=value.dtype)), flows).T
        else:
            level, annuity = jax.vmap(iterate)(flows.T)
        return level, jnp.all(annuity > 0) & (discount.min() < 1)

    def relative(self, value: Array) -> Array:
        """A true value, less its `level`."""
        if self.discount is None:
            return value
        return value - self.discount[:, None] * self.expect(value[:, self.anchor, None])


def divide(index: Array, size: int) -> tuple[Array, Array]:
    """`divmod` for an index that is not negative, which spares the work on signs."""
    divisor = jnp.asarray(size, index.dtype)
    return lax.div(index, divisor), lax.rem(index, divisor)


def pick(array: Array, index: Array) -> Array:
    """`array[index]` for an index that is known to lie in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def typical(*arrays: Array) -> Array:
    """The usual sum of the arrays' sizes: a median, since they may be huge at the grid's edge."""
    scattered = (np.arange(1, 34) * 0.618034 % 1 * arrays[0].size).astype(np.int32)
    sizes = jnp.stack([jnp.abs(x.ravel()[scattered]) for x in arrays]).sum(axis=0)
    sample = lax.sort(sizes, is_stable=False)
    return jnp.where(sample[16] > 0, sample[16], sample[-1] + jnp.finfo(sizes.dtype).tiny ** 0.5)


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
        # Two steps end in the buffer where they began, which saves a copy.
        old = step(old)
        new = step(old)
        change = jnp.max(jnp.abs(new - old) * unit)
        goal = jnp.where(count == 0, jnp.maximum(gain * change, tolerance), goal)
        return count + 2, new, change, goal.astype(new.dtype)

    unit = 1 / (jnp.abs(value) + jnp.abs(reward) + typical(value, reward))
    start = jnp.int32(0), value, jnp.ones((), value.dtype), jnp.zeros((), value.dtype)
    _, value, change, _ = lax.while_loop(lambda c: (c[2] > c[3]) & (c[0] < most), advance, start)
    return value, change


def when(condition: Array, update: Callable[[Any], Any], state: Any) -> Any:
    """`update(state)` if `condition` holds. Under `vmap`, `lax.cond` would always do the work."""
    return lax.while_loop(
        lambda c: c[0], lambda c: (jnp.array(False), update(c[1])), (condition, state)
    )[1]
