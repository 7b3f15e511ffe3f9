"""How the search for the value of an infinite life starts, and when it stops."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdsge.kernels import _trees

from ..policies import Continuation, Policy, Step

TIES = 1e-7  # the error that a search among nearly equal maxima may leave
_TIED_SWEEPS = 4  # without a new least error, after which an error within `TIES` will do


class Iterate(NamedTuple):
    """The `step` at `expected`, and its `error`. `following` is the next W to try.

    Attributes:
        stalled: the sweeps since the `least` error.
        rivals: whether there may be several maxima.
    """

    step: Step
    expected: Array
    following: Array
    error: Array
    least: Array
    stalled: Array
    rivals: Array
    done: Array

    @classmethod
    def first(
        cls, step: Step, expected: Array, warm: Array, cold: Continuation, rivals: bool
    ) -> "Iterate":
        """At the last `step` and W if `warm`, and else at the `cold` start."""
        expected, start = _trees.choose(warm, Continuation(expected, step.policy.start), cold)
        return cls(
            step=step._replace(policy=step.policy._replace(start=start)),
            expected=expected,
            following=expected,
            error=jnp.array(jnp.inf),
            least=jnp.array(jnp.inf),
            stalled=jnp.int32(0),
            rivals=(warm & start.rivals) | rivals,
            done=jnp.array(False),
        )

    def after(
        self, step: Step, error: Array, tolerance: float, explored: ArrayLike, patience: int
    ) -> "Iterate":
        """Given the `step` at `following`. It can converge only if the search has `explored` for
        other maxima, and gives up once it has stalled for `patience` sweeps."""
        improved = error < 0.99 * self.least
        stalled = jnp.where(improved, 0, self.stalled)
        hopeless = ~step.policy.feasible.any() | (least_discount(step.policy) >= 1)
        converged = (error <= tolerance) | ((error <= TIES) & (stalled >= _TIED_SWEEPS))
        done = (converged & explored) | hopeless | ~jnp.isfinite(error) | (stalled >= patience)
        return self._replace(
            step=step,
            expected=self.following,
            error=error,
            least=jnp.where(improved, error, self.least),
            stalled=stalled + ~done,
            rivals=self.rivals | ~step.policy.concave,
            done=done,
        )

    def goal(self, tolerance: float) -> Array:
        """For sweeps under this policy. The next one's error is about the square of its own."""
        return jnp.maximum(self.error * jnp.clip(100 * self.error, 1e-4, 0.1), 0.3 * tolerance)

    def result(self, tolerance: float) -> tuple[Step, Array, Array]:
        """The step that repeats, W, and whether it converged."""
        policy = self.step.policy
        policy = policy._replace(start=policy.start._replace(rivals=self.rivals))
        return self.step._replace(policy=policy), self.expected, self.error <= max(tolerance, TIES)


def least_discount(policy: Policy) -> Array:
    """Among the states that have a feasible choice, and zero if none has."""
    discount = policy.details.discount
    return jnp.where(policy.feasible, discount, discount.max()).min()


def shared_changes(step: Step, change: Array) -> Array:
    """The sum of all that follows the part of this `change` in the value that every state shares.

    It is zero unless all discount alike. MacQueen (1966), "A modified dynamic programming method
    for Markovian decision problems".
    """
    discount = step.policy.details.discount
    common = (jnp.ptp(discount) < 1e-12) & (discount.max() < 1)
    for_ever = jnp.where(common, discount.max() / (1 - discount.max()), 0.0)
    return for_ever * (change.min() + change.max()) / 2
