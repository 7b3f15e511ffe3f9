"""What policy iteration holds and does, on the grid and between its points alike."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _profile, _shares

# The most of Howard's steps between two improvements of the policy.
MOST_STEPS = 2000
_BLOCK = 8  # of them between two tests, where a test waits as long as a few steps take
# Places in a table, as shares of its size. Multiples of the golden ratio spread most evenly.
_SCATTERED = np.arange(1, 34) * 0.618034 % 1


class Controls(NamedTuple):
    """The method's options, with the defaults filled in."""

    search: str
    tolerance: float
    max_iterations: ArrayLike


class Start(NamedTuple):
    """A first value, and the option (or -1) and free choices (or NaN) that go with it, by state."""

    value: Array
    option: Array | None = None
    free: Array | None = None


class Policy(NamedTuple):
    """The best choices at each state.

    Attributes:
        multipliers: of the constraints, then of each interpolated state's lower and upper end.
        next_state: tomorrow's interpolated states.
        feasible: whether there is any choice at all.
        ok: whether the search for the free choices ended at a maximum.
        leeway: an index into the distances by which a law of motion may leave the grid.
    """

    option: Array
    free: Array
    multipliers: Array
    next_state: Array
    reward: Array
    discount: Array
    feasible: Array
    ok: Array
    leeway: Array


class Stats(NamedTuple):
    """What `Solution.stats` reports. `error` is the relative residual of the Bellman equation."""

    iterations: Array
    sweeps: Array
    error: Array
    monotone_search: Array
    full_search: Array


def typical(*arrays: Array) -> Array:
    """The usual sum of the arrays' sizes: a median, since they may be huge at the grid's edge."""
    scattered = (_SCATTERED * arrays[0].size).astype(np.int32)
    sizes = jnp.stack([jnp.abs(x.ravel()[scattered]) for x in arrays]).sum(axis=0)
    sample = lax.sort(sizes, is_stable=False)
    median = sample[len(sample) // 2]
    return jnp.where(median > 0, median, sample[-1] + jnp.finfo(sizes.dtype).tiny ** 0.5)


def evaluate_policy(
    policy_operator: Callable[[Array], Array],
    value: Array,
    reward: Array,
    share: _shares.Share,
    *,
    tolerance: ArrayLike,
    gain: ArrayLike,
    most: ArrayLike = MOST_STEPS,
    in_blocks: bool = True,
) -> tuple[Array, Array]:
    """Howard's steps v ← r + β P v under a fixed policy, until their size shrinks by `gain`.

    With `in_blocks`, a device that is slow to test that may take a few more than `most`.
    Returns the value and its last relative change, which is NaN if it ceased to be finite.
    Puterman and Shin (1978), "Modified policy iteration algorithms for discounted Markov
    decision problems".
    """

    def advance(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, old, _, goal = carry
        old = lax.fori_loop(0, steps - 1, lambda _, v: policy_operator(v), old, unroll=True)
        new = policy_operator(old)
        change = share.max(jnp.abs(new - old) * unit)
        goal = jnp.where(count == 0, jnp.maximum(gain * change, tolerance), goal)
        return count + steps, new, change, goal.astype(new.dtype)

    # An even number of steps ends in the buffer where it began, which saves a copy.
    steps = _BLOCK if in_blocks and _profile.device_profile().counted_blocks else 2
    unit = 1 / (jnp.abs(value) + jnp.abs(reward) + typical(value, reward))
    start = jnp.int32(0), value, jnp.ones((), value.dtype), jnp.zeros((), value.dtype)
    _, value, change, _ = lax.while_loop(lambda c: (c[2] > c[3]) & (c[0] < most), advance, start)
    return value, change
