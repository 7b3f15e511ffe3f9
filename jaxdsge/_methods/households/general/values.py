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
from .convergence import TIES, Iterate, shared_changes

Linear = Callable[[Array], Array]

_MOST_STEPS, _PATIENCE = 500, 60  # of improving the policy: in all, and without a new least error
_BLOCK = 8  # steps of evaluating it between two tests
_MOST_BLOCKS, _WARM_BLOCKS = 4096, 64
_NEAR = 1e-5  # an error at which a smooth problem looks for other maxima
_STUCK = 3  # steps without a new least error, after which it does so too


class _Search(NamedTuple):
    """The `last` iterate, and whether the search has `explored` for other maxima near it.

    `blocks` is the most that the next evaluation may take. It falls when the error rises.
    """

    last: Iterate
    blocks: Array
    explored: Array


def _evaluate_policy(
    households: GeneralBlock, step: Step, expected: Array, goal: Array, blocks: Array
) -> Array:
    """Plain steps from T(`expected`) under the `step`'s policy, until one is within the `goal`."""
    discounted, unit = households.under_policy(step), households.unit(expected)
    reward = step.continuation.expected - discounted(expected)

    def block(last: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
        pair = last[0], last[0]
        old, new = lax.fori_loop(0, _BLOCK, lambda _, x: (x[1], reward + discounted(x[1])), pair)
        change = new - old
        return new + shared_changes(step, change), jnp.abs(change / unit).max()

    first = step.continuation.expected, jnp.array(jnp.inf)
    return _iteration.iterate(block, first, lambda last: last[1] > goal, blocks)[0][0]


def _exploring(s: _Search, count: Array) -> tuple[Array, Array]:
    """Whether a smooth problem's next step looks for other maxima, and if it has then `explored`.

    Evaluating a poor policy leaves ripples in W, through which a local search moves one cell a
    step. Once none is found and values barely move, a better maximum could only be a tie.
    """
    last = s.last
    near, found = last.error <= _NEAR, (count > 0) & ~last.step.policy.concave
    unsure = ~s.explored | (last.rivals & (last.error > TIES))
    return (near & unsure) | found | (last.stalled == _STUCK), near


def fixed_point(
    households: GeneralBlock, date: Date, step: Step, expected: Array, warm: Array, tolerance: float
) -> tuple[Step, Array, Array]:
    """The step that repeats, W, and whether it converged. If `warm`, from the last `step` and W."""
    now, always = households.situation(date), jnp.array(True)

    def advance(s: _Search, count: Array) -> _Search:
        last, expected = s.last, s.last.following
        explore, explored = _exploring(s, count) if households.flat.smooth else (always, always)
        start = last.step.policy.start._replace(rivals=explore)
        step = households.decide(now, Continuation(expected, start))
        change, unit = jnp.abs(step.continuation.expected - expected), households.unit(expected)
        error = (change / unit).max()
        new = last.after(step, error, tolerance, explored, _PATIENCE)

        last_change = jnp.abs(last.step.continuation.expected - last.expected)
        # A relative error may also fall because the values explode.
        contracts = (error < last.error) & (change.max() < last_change.max())
        closer = contracts | (error < (last_change / unit).max()) | (count == 0)
        blocks = jnp.where(closer, jnp.minimum(2 * s.blocks + 0.1, _MOST_BLOCKS), s.blocks / 2)
        goal, most = new.goal(tolerance), ~new.done * jnp.floor(blocks)
        new = new._replace(following=_evaluate_policy(households, step, expected, goal, most))
        # Where values explode, the last policy says more about the cause.
        exploded = (count > 0) & ~(jnp.isfinite(error) & step.policy.feasible.any())
        return _Search(_trees.choose(exploded, last._replace(done=exploded), new), blocks, explored)

    start = Iterate.first(step, expected, warm, households.cold_start(), not households.flat.smooth)
    first = _Search(start, jnp.where(warm, _WARM_BLOCKS, 0.1), jnp.array(False))
    s, _ = _iteration.iterate(advance, first, lambda s: ~s.last.done, _MOST_STEPS)
    return s.last.result(tolerance)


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
