"""The limit of backward induction, for an infinite life with a recursion or schedules.

Schedules may have several equilibria, so every sweep prices and chooses among the options anew, as
plain backward induction would. A constant in the value, which alters no choice, moves to its limit
at once (MacQueen 1966). Once the continuous choices barely move, most searches only follow their
maxima, and then most sweeps hold them, which by the envelope theorem errs only at second order.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _indexing, _iteration

from ...._declare.flat_household import Date
from ..policies import Continuation, Situation, Step
from . import expectations, search
from .block import GeneralBlock
from .convergence import TIES, Iterate, shared_changes
from .objective import Case
from .values import Linear, discounted_sum

_MOST_SEARCHES = 3000
_PATIENCE = 500  # sweeps without a new least error, after which a schedule cycles
_MOST_HELD = 128  # sweeps between two searches
# Below this error, only every so many searches are global, and continuous choices may be held.
_ROUGH, _FULL_EVERY = 0.1, 6
_SETTLED = 1e-3  # the same for holding, while the induction is still to select a schedule


class _Search(NamedTuple):
    """The `last` iterate, and the most sweeps, `held`, that may follow the next search.

    That number falls when the error rises.
    """

    last: Iterate
    held: Array


def _units(households: GeneralBlock, now: Situation, expected: Array) -> Array:
    """The size against which a change in each entry of W is judged."""
    flat = households.flat
    value, *others = expectations.layers(flat, expected)
    unit = households.unit(value)
    slopes = list(expectations.tangents(flat, now, value)[1]) if flat.recursion else []
    sizes = [jnp.abs(x) + jnp.abs(slope) * unit for x, slope in zip(others, slopes, strict=False)]
    for inside in others[len(sizes) :]:
        largest = jnp.abs(inside).max()
        sizes.append(jnp.full_like(inside, jnp.where(largest > 0, largest, 1.0)))
    return expectations.laid_out(jnp.stack([unit, *sizes]))


def _distance(households: GeneralBlock, change: Array, unit: Array) -> Array:
    """The largest relative `change`. A recursion's integrands settle when the value does."""
    flat = households.flat
    errors = jnp.abs(expectations.layers(flat, change / unit)).max(axis=(1, 2))
    return errors.at[1 : 1 + flat.n_recursion].multiply(0).max()


def _levelled(households: GeneralBlock, step: Step, new: Array, old: Array) -> Array:
    """`new`, plus all later changes that the value of every state shares, if all discount alike."""
    flat, n = households.flat, len(households.grid)
    if flat.recursion or (flat.schedules and "value" in flat.schedules.tomorrow):
        return new
    return new.at[:, :n].add(shared_changes(step, (new - old)[:, :n]))


def _sweep_holding(
    households: GeneralBlock, now: Situation, step: Step, expected: Array
) -> tuple[Array, Array]:
    """T(W) at the `step`'s continuous choices, and which branches are then feasible."""
    flat, objective, policy = households.flat, households.objective(now, expected), step.policy
    lifted = policy.details.faults.lifted.ravel() > 0

    def at(branch: Array, state: Array, h: Array) -> tuple[Case, Array, dict[str, Array]]:
        case = search.case_at(objective, households.grid, lifted, branch, state)
        value, _, flow = objective.prospect(h, case)
        return case, value if flat.within.size else search.exact(objective, h, case), flow.variables

    each = jax.vmap(jax.vmap(jax.vmap(at, (None, 0, 0)), (None, 0, 0)), (0, None, 0))
    states = _indexing.arange(len(lifted)).reshape(flat.n_e, -1)
    case, value, variables = each(
        _indexing.arange(households.branches), states, policy.start.within
    )
    feasible = jnp.isfinite(value) & (policy.details.allowed | (not flat.within.size))
    best, _, share = households.choose(objective, value, feasible, policy.details.spread)
    return now.transition @ households.table(
        objective, case, variables, best, share * feasible
    ), feasible


def _hold(
    households: GeneralBlock, now: Situation, step: Step, start: Array, goal: Array, most: Array
) -> tuple[Array, Array]:
    """W after sweeps from `start`, until one is within the `goal`, and the number of them."""
    unit, allowed = _units(households, now, start), step.policy.details.allowed

    def sweep(last: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
        old = last[0]
        new, feasible = _sweep_holding(households, now, step, old)
        # A choice that a new price makes infeasible needs a search.
        same = (feasible == allowed).all() | (not households.flat.within.size)
        error = jnp.where(same, _distance(households, new - old, unit), jnp.nan)
        return jnp.where(jnp.isfinite(error), _levelled(households, step, new, old), old), error

    first = start, jnp.array(jnp.inf)
    last, count = _iteration.iterate(sweep, first, lambda last: last[1] > goal, most)
    return last[0], count


def fixed_point(
    households: GeneralBlock, date: Date, step: Step, expected: Array, warm: Array, tolerance: float
) -> tuple[Step, Array, Array]:
    """As `values.fixed_point`. If a schedule cycles, the step's policy has not `converged`."""
    flat, now = households.flat, households.situation(date)
    holds_below = jnp.where(~warm & bool(flat.schedules), _SETTLED, _ROUGH)

    def advance(s: _Search, count: Array) -> _Search:
        last, expected = s.last, s.last.following
        rough, closing = last.error > _ROUGH, last.error <= TIES
        in_full = rough | (count % _FULL_EVERY == 0) | closing
        explore = in_full & (last.rivals | closing | rough)
        among = last.step.policy.details.allowed | in_full if flat.within.size else None
        start = last.step.policy.start._replace(rivals=explore, among=among)
        step = households.decide(now, Continuation(expected, start))
        swept = step.continuation.expected
        error = _distance(households, swept - expected, _units(households, now, swept))
        new = last.after(step, error, tolerance, explore | (not flat.within.size), _PATIENCE)

        held = jnp.where(error < last.error, jnp.minimum(2 * s.held + 1, _MOST_HELD), s.held // 2)
        held = jnp.where(error > holds_below, 0, held)
        held = held if flat.within.size else jnp.full_like(held, _MOST_HELD)
        levelled, goal = _levelled(households, step, swept, expected), new.goal(tolerance)
        following, sweeps = _hold(households, now, step, levelled, goal, ~new.done * held)
        stalled, rivals = new.stalled + sweeps, new.rivals | ~step.policy.feasible.all()
        return _Search(new._replace(following=following, stalled=stalled, rivals=rivals), held)

    cold = households.cold_start()._replace(expected=households.after_the_end(now))
    start = Iterate.first(step, expected, warm, cold, bool(flat.schedules or not flat.smooth))
    first = _Search(start, jnp.int32(_MOST_HELD) * warm)
    last = _iteration.iterate(advance, first, lambda s: ~s.last.done, _MOST_SEARCHES)[0].last
    step, expected, ok = last.result(tolerance)
    policy = step.policy._replace(converged=ok | (last.stalled < _PATIENCE))
    return step._replace(policy=policy), expected, ok


def solver(households: GeneralBlock, date: Date, expected: Array, times: Linear) -> Linear:
    """As `values.solver`. No envelope theorem holds for a price, so this needs all of `times`."""
    households, date, expected = lax.stop_gradient((households, date, expected))
    unit = _units(households, households.situation(date), expected)

    def run(product: Linear, rhs: Array) -> Array:
        return discounted_sum(jax.jit(lambda x: x - product(x)), rhs)

    solve = partial(lax.custom_linear_solve, lambda x: times(unit * x) / unit)
    return lambda rhs: unit * solve(rhs / unit, run, run)
