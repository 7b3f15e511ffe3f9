"""Policy iteration where tomorrow's own state is a point of the grid.

    v(s, z) = max over options j of r(s, z, j) + β E v(s'(j), z')

Each iteration improves the policy and then takes Howard's steps. It ends when the value has
converged and a global search, or an audit by one, finds nothing better.
Puterman (1994), Markov Decision Processes, section 6.5.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.kernels import (
    _audit,
    _grid_search,
    _indexing,
    _iteration,
    _local_search,
    _maximize,
    _shares,
    _tiles,
)

from .continuation import Continuation
from .listed_choices import first_points, plan_search, searched_in_full
from .period_return import Option, PeriodReturn
from .policy import MOST_STEPS, Controls, Policy, Solved, Start, Stats, evaluate_policy, typical

# While the policy changes, Howard's steps cut the error by so much. A full search is dearer than
# a local one, and so is followed by more of them.
_GAIN, _GAIN_AFTER_FULL_SEARCH = 0.03, 0.02


class DiscreteProblem:
    """The rewards and the transitions of a problem whose every state is indexed."""

    def __init__(self, period: PeriodReturn, continuation: Continuation) -> None:
        self.period, self.continuation = period, continuation

    def payoff(self, state: Array, option: Option) -> tuple[Array, Array]:
        """The reward, which is -inf if the option is infeasible, and any discount left to apply."""
        best = self.period.intratemporal(state, option)
        if self.continuation.discount is not None:
            return best.value, jnp.ones_like(best.value)
        discount = self.period.discount(state, option, best.x)
        usable = jnp.isfinite(discount)
        return jnp.where(usable, best.value, -jnp.inf), jnp.where(usable, discount, 0.0)

    def action_value(self, ahead: Array, state: Array, option: Option) -> Array:
        """The right side of the Bellman equation, given the continuation value `ahead`."""
        reward, discount = self.payoff(state, option)
        later = _indexing.pick(ahead.ravel(), self.period.successor(state, option))
        return reward + self.continuation.discounted(discount, later)


class _Progress(NamedTuple):
    """`reward` and `discount` go with the points of `maxima`, and `branch` says whose is taken."""

    value: Array
    maxima: _audit.Maxima
    reward: Array
    discount: Array | None
    branch: Array
    error: Array
    going: Array


def solve_on_grid(
    period: PeriodReturn, share: _shares.Share, start: Start, controls: Controls
) -> tuple[Solved, Stats]:
    """The value and the policy at this device's states."""
    problem = DiscreteProblem(period, Continuation.of(period, share))
    lattice, strategy = plan_search(period.roles, controls.search, share)
    maxima = _audit.begin(lattice, first_points(lattice, start), period.dtype, strategy)
    maxima = _audit.resume(lattice, maxima, controls.resumed)
    value = start.value.reshape(period.roles.rows, -1)
    found, sweeps = _iterate(problem, lattice, strategy, value, maxima, controls)

    option = found.branch * math.prod(lattice.points) + _taken(
        found.branch, found.maxima.search.point
    )
    policy = _policy(problem, option, ~_audit.infeasible(lattice, found.maxima)[1])
    monotone = found.maxima.monotone
    in_full = searched_in_full(lattice, found.maxima) & ~monotone
    stats = Stats(sweeps - 1, sweeps, found.error, monotone, in_full)
    return Solved(found.value.ravel(), policy), stats


def _iterate(
    problem: DiscreteProblem,
    lattice: _local_search.Lattice,
    strategy: _audit.Strategy,
    value: Array,
    maxima: _audit.Maxima,
    controls: Controls,
) -> tuple[_Progress, Array]:
    """The last iterate, and the number of sweeps."""
    continuation, share, tolerance = problem.continuation, lattice.share, controls.tolerance
    programmes, rows = _indexing.arange(lattice.programmes), len(value)

    def successors(point: Array) -> Array:
        return lattice.at(
            problem.period.successor, programmes, _indexing.unravel(point, lattice.points)
        )

    def with_later(reward: Array, discount: Array | None, later: Array) -> Array:
        return reward + (later if discount is None else discount * later)

    def improve(p: _Progress, ahead: Array) -> tuple[_Progress, Array, Array]:
        """Better options, the value that they give, and whether any gained more than rounding."""
        held = with_later(
            p.reward, p.discount, _indexing.pick(ahead.ravel(), successors(p.maxima.search.point))
        )
        size = typical(p.value)
        maxima, gained = _audit.maximize(
            lattice,
            lambda state, option: problem.action_value(ahead, state, option),
            p.maxima._replace(search=p.maxima.search._replace(value=held)),
            size,
            learn=False,
            verify=p.error <= tolerance,
            strategy=strategy,
        )
        point, values = maxima.search.point, maxima.search.value
        if p.discount is None:  # so the reward need not be computed again
            later = _indexing.pick(ahead.ravel(), successors(point))
            unchanged = (values == held) & (point == p.maxima.search.point)
            reward, discount = jnp.where(unchanged, p.reward, values - later), None
        else:
            reward, discount = _tiles.in_tiles(
                lambda i: lattice.at(
                    problem.payoff, i, _indexing.unravel(_indexing.pick(point, i), lattice.points)
                ),
                lattice.programmes,
                _tiles.tile_size(lattice.cost),
            )
        best = _audit.best_branch(lattice, maxima.search)
        switches = _grid_search.exceeds(best.value, _taken(p.branch, values), size)
        branch = jnp.where(
            switches, _indexing.divide(best.option, math.prod(lattice.points))[0], p.branch
        )
        p = p._replace(maxima=maxima, reward=reward, discount=discount, branch=branch)
        return p, best.value.reshape(rows, -1), gained | share.any(switches)

    def reconsider(maxima: _audit.Maxima, change: Array) -> _audit.Maxima:
        """Bound what a `change` of the value gives any rival of each programme's point."""
        if continuation.discount is None:
            return _audit.shorten_leads(maxima, jnp.inf, jnp.inf)
        change, successor = continuation(change), successors(maxima.search.point)
        nearby = _local_search.highest_nearby(change.reshape(share.shape), lattice.ordered)
        own, row = (
            _indexing.pick(change.ravel(), successor),
            _indexing.divide(successor, change.shape[1])[0],
        )
        anywhere = _indexing.pick(change.max(axis=1), row)
        return _audit.shorten_leads(
            maxima, _indexing.pick(nearby.ravel(), successor) - own, anywhere - own
        )

    def sweep(p: _Progress, count: Array) -> _Progress:
        p, improved, gained = improve(p, continuation(p.value))
        reward, discount, successor = jax.tree.map(
            lambda x: _taken(p.branch, x).reshape(rows, -1),
            (p.reward, p.discount, successors(p.maxima.search.point)),
        )
        converged = ~gained & (p.error <= tolerance)
        endless = discount is not None and ~gained & ~share.any(discount < 1)
        stuck = share.any(improved == -jnp.inf) | (count >= controls.max_iterations)
        going = ~(converged | stuck | endless)
        value, error = evaluate_policy(
            lambda v: with_later(reward, discount, continuation.at(v, successor)),
            jnp.where(going, improved, p.value),
            reward,
            share,
            tolerance=tolerance,
            gain=gained * (_GAIN_AFTER_FULL_SEARCH if strategy == "exhaustive" else _GAIN),
            most=going * MOST_STEPS,
        )
        return p._replace(
            value=value,
            maxima=p.maxima if strategy == "exhaustive" else reconsider(p.maxima, value - p.value),
            # With no step taken `error` is one, which bars success for a policy that still moves.
            error=jnp.where(converged | ~going & (p.error > tolerance), p.error, error),
            going=going & ~jnp.isnan(error),
        )

    unknown = maxima.search.value
    first = _Progress(
        value=value,
        maxima=maxima,
        reward=unknown,
        discount=jnp.zeros_like(unknown) if continuation.discount is None else None,
        branch=jnp.zeros(share.size, jnp.int32),
        error=jnp.ones((), value.dtype),
        going=jnp.array(True),
    )
    most = controls.max_iterations + 1  # the last sweep only confirms the policy
    return _iteration.iterate(sweep, first, lambda p: p.going, most, error=lambda p: p.error)


def _taken(branch: Array, by_programme: Array) -> Array:
    """At each state, the entry of its `branch`."""
    if len(by_programme) == len(branch):
        return by_programme
    return _indexing.pick(by_programme, branch * len(branch) + _indexing.arange(len(branch)))


def _policy(problem: DiscreteProblem, option: Array, feasible: Array) -> Policy:
    """All that goes with the `option` at each state."""
    period, share = problem.period, problem.continuation.share
    by_row = problem.continuation.discount is not None

    def at(index: Array) -> Policy:
        number = _indexing.pick(option, index)
        place = share.state(index), period.option(number)
        best = period.intratemporal(*place)
        policy = gridded_policy(number, best, _indexing.pick(feasible, index))
        return policy if by_row else policy._replace(discount=period.discount(*place, best.x))

    return _tiles.in_tiles(at, share.size, _tiles.tile_size(period.roles.cost))


def gridded_policy(option: Array, best: _maximize.Maximum, feasible: Array) -> Policy:
    """The policy that takes `option`, with the `best` free choices there, and no discount."""
    nothing = best.x[..., :0]
    return Policy(
        option=option,
        free=best.x,
        multipliers=best.multipliers,
        next_state=nothing,
        reward=best.value,
        discount=nothing,
        feasible=feasible,
        ok=best.ok,
        leeway=jnp.zeros_like(option, jnp.int8),
    )
