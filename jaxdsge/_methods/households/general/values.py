"""The value of an infinite life, W = T(W), by modified policy iteration.

Puterman and Shin (1978), "Modified policy iteration algorithms for discounted Markov decision
problems". A cubic has negative weights, so Howard's exact evaluation of a poor policy may explode,
whereas plain steps of the monotone cubic stay within the range of their data.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _iteration, _krylov, _trees

from ...._declare.flat_household import Date
from ..policies import Continuation, Step
from .block import GeneralBlock

Linear = Callable[[Array], Array]

_MOST_STEPS, _PATIENCE = 500, 60  # of improving the policy: in all, and without a new least error
_BLOCK = 8  # steps of evaluating it between two tests
_MOST_BLOCKS, _WARM_BLOCKS = 4096, 64
_NEAR = 1e-5  # an error at which a smooth problem first looks for other maxima
TIES = 1e-7  # the error that a search among nearly equal maxima may leave


class _Search(NamedTuple):
    """The `step` at `expected`, and its `error`. `following` is the next W to try.

    Attributes:
        blocks: the most that the next evaluation may take. It falls when the error rises.
        explored, rivals: whether the search has looked for other maxima, and has found any.
    """

    step: Step
    expected: Array
    following: Array
    error: Array
    least: Array
    stalled: Array
    blocks: Array
    explored: Array
    rivals: Array
    done: Array


def _evaluate_policy(
    households: GeneralBlock, step: Step, expected: Array, goal: Array, blocks: Array
) -> Array:
    """Plain steps from T(`expected`) under the `step`'s policy, until one is within the `goal`.

    If all discount alike, the change that all share is summed for ever (MacQueen 1966).
    """
    discounted, unit = households.under_policy(step), households.unit(expected)
    reward, discount = (
        step.continuation.expected - discounted(expected),
        step.policy.details.discount,
    )
    common = (jnp.ptp(discount) < 1e-12) & (discount.max() < 1)
    for_ever = jnp.where(common, discount.max() / (1 - discount.max()), 0.0)

    def block(last: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
        pair = last[0], last[0]
        old, new = lax.fori_loop(0, _BLOCK, lambda _, x: (x[1], reward + discounted(x[1])), pair)
        change = new - old
        return new + for_ever * (change.min() + change.max()) / 2, jnp.abs(change / unit).max()

    first = step.continuation.expected, jnp.array(jnp.inf)
    return _iteration.iterate(block, first, lambda last: last[1] > goal, blocks)[0][0]


def fixed_point(
    households: GeneralBlock, date: Date, step: Step, expected: Array, warm: Array, tolerance: float
) -> tuple[Step, Array, Array]:
    """The step that repeats, W, and whether it converged. If `warm`, from the last `step` and W."""
    now = households.situation(date)

    def advance(s: _Search, count: Array) -> _Search:
        expected, explore = s.following, s.rivals | (~s.explored & (s.error <= _NEAR))
        start = s.step.policy.start._replace(rivals=explore)
        step = households.decide(now, Continuation(expected, start))
        change, unit = step.continuation.expected - expected, households.unit(expected)
        error = jnp.abs(change / unit).max()
        last_change = jnp.abs(s.step.continuation.expected - s.expected)
        # A relative error may also fall because the values explode.
        contracts = (error < s.error) & (jnp.abs(change).max() < last_change.max())
        closer = contracts | (error < (last_change / unit).max()) | (count == 0)
        explored, improved = s.explored | explore, error < 0.99 * s.least
        stalled = jnp.where(improved, 0, s.stalled + 1)
        hopeless = ~step.policy.feasible.any() | (step.policy.details.discount >= 1).all()
        converged = (error <= tolerance) | ((error <= TIES) & (stalled >= 4))
        done = (converged & explored) | hopeless | ~jnp.isfinite(error) | (stalled >= _PATIENCE)
        longer = jnp.minimum(2 * s.blocks + 0.1, _MOST_BLOCKS)
        blocks = jnp.where(closer, longer, s.blocks / 2)
        # The next policy's error is about the square of this one's, so more would be wasted.
        goal = jnp.maximum(error * jnp.clip(100 * error, 1e-4, 0.1), 0.3 * tolerance)
        following = _evaluate_policy(households, step, expected, goal, ~done * jnp.floor(blocks))
        new = _Search(
            step=step,
            expected=expected,
            following=following,
            error=error,
            least=jnp.where(improved, error, s.least),
            stalled=stalled,
            blocks=blocks,
            explored=explored,
            rivals=s.rivals | ~step.policy.concave,
            done=done,
        )
        # Where values explode, the last policy says more about the cause.
        exploded = (count > 0) & ~(jnp.isfinite(error) & step.policy.feasible.any())
        return _trees.choose(exploded, s._replace(done=exploded), new)

    last = Continuation(expected, step.policy.start)
    expected, start = _trees.choose(warm, last, households.cold_start())
    far, no = jnp.array(jnp.inf), jnp.array(False)
    first = _Search(
        step=step._replace(policy=step.policy._replace(start=start)),
        expected=expected,
        following=expected,
        error=far,
        least=far,
        stalled=jnp.int32(0),
        blocks=jnp.where(warm, _WARM_BLOCKS, 0.1),
        explored=no,
        rivals=(warm & start.rivals) | (not households.flat.smooth),
        done=no,
    )
    s, _ = _iteration.iterate(advance, first, lambda s: ~s.done, _MOST_STEPS)
    policy = s.step.policy._replace(start=s.step.policy.start._replace(rivals=s.rivals))
    return s.step._replace(policy=policy), s.expected, s.error <= max(tolerance, TIES)


def discounted_sum(slope: Linear, rhs: Array) -> Array:
    """x = slope(x) + rhs, or NaN. GMRES solves y = slope^m(y) + rhs, whose roots are far from 1."""

    def ahead(y: Array) -> tuple[Array, Array]:
        def add(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            return pair[0] + pair[1], slope(pair[1])

        return lax.fori_loop(0, 2 * _BLOCK, add, (jnp.zeros_like(y), y))

    found = _krylov.gmres(lambda y: y - ahead(y)[1], rhs, tolerance=1e-10, max_iterations=600)
    return jnp.where(found.error <= TIES, ahead(found.x)[0], jnp.nan)


def solver(households: GeneralBlock, step: Step, expected: Array, times: Linear) -> Linear:
    """Solves `times`(δ) = δ - T'δ = rhs, differentiably in both modes. NaN if it fails."""
    households, step, expected = lax.stop_gradient((households, step, expected))
    linear, unit = (
        jax.linearize(households.under_policy(step), expected)[1],
        households.unit(expected),
    )
    slope = jax.jit(lambda x: linear(unit * x) / unit)

    def run(transposed: bool, _: Linear, rhs: Array) -> Array:
        transpose = jax.linear_transpose(slope, rhs)
        return discounted_sum((lambda x: transpose(x)[0]) if transposed else slope, rhs)

    return lambda rhs: (
        unit
        * lax.custom_linear_solve(
            lambda x: times(unit * x) / unit, rhs / unit, partial(run, False), partial(run, True)
        )
    )
