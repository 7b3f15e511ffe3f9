"""Policy iteration with one gridded state, for the usual case in which the policy is monotone.

    v(i, z) = max over j of r(i, j, z) + β E v(j, z')

Each state searches only a narrow band of options. If r has increasing differences in i and j, a
rising policy g is the global maximum once no state i prefers an option between g(i - 1) and
g(i + 1) (Topkis 1978, "Minimizing a submodular function on a lattice"). Where that proof fails,
`discrete_dp` takes over. It could do all the work, but takes twice as long to compile and to run.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.kernels import (
    _band,
    _grid_search,
    _indexing,
    _iteration,
    _local_search,
    _maximize,
    _monotone,
    _shares,
    _tiles,
)

from .continuation import Continuation
from .discrete_dp import DiscreteProblem, gridded_policy
from .listed_choices import first_points, plan_search
from .period_return import PeriodReturn
from .policy import MOST_STEPS, Controls, Solved, Start, Stats, evaluate_policy, typical

# A smooth problem needs about ten sweeps. One that needs this many is better left to `discrete_dp`.
_MOST_SWEEPS = 100
_GAIN = 0.1  # Howard's steps cut the error only by so much, since a search of the bands is cheap


class _Progress(NamedTuple):
    value: Array
    band: _band.Band
    error: Array
    converged: Array
    going: Array


def applies(period: PeriodReturn, strategy: str) -> bool:
    """Whether one gridded state is all that is listed, and no choice affects the discount."""
    roles = period.roles
    alone = len(roles.listed) == 1 and strategy in ("check_monotone", "monotone")
    return alone and period.discount_by_row() is not None


def solve_in_bands(
    period: PeriodReturn, share: _shares.Share, start: Start, controls: Controls
) -> tuple[Solved, tuple[Stats, Array]]:
    """A policy that is best within its bands, if the error is within the tolerance.

    Also returns whether the bands are tight: each holds the options of both neighbours.
    """
    continuation, tolerance = Continuation.of(period, share), controls.tolerance
    rows, n = period.roles.rows, period.roles.options
    row_start = period.successor(share.states(), [jnp.int32(0)])
    lattice = plan_search(period.roles, controls.search, share)[0]

    def reward_of(state: Array, option: Array) -> _maximize.Maximum:
        return period.intratemporal(state, [option])

    def sweep(p: _Progress, count: Array) -> _Progress:
        ahead, size = continuation(p.value).ravel(), typical(p.value)

        def later(option: Array) -> Array:
            return _indexing.pick(ahead, row_start + option)

        band, gained, lost = _band.climb(lattice, reward_of, later, p.band, size)
        converged = ~gained & (p.error <= tolerance)
        going = ~converged & ~lost & (count < controls.max_iterations)
        reward = band.best().value.reshape(rows, -1)
        successor = (row_start + band.option(n)).reshape(rows, -1)
        value, error = evaluate_policy(
            lambda v: reward + continuation.at(v, successor),
            p.value,
            reward,
            share,
            tolerance=tolerance,
            gain=gained * _GAIN,
            most=going * MOST_STEPS,
        )
        error = jnp.where(going, error, p.error)
        return _Progress(value, band, error, converged, going & ~jnp.isnan(error))

    option = first_points(lattice, start)
    first = _Progress(
        value=start.value.reshape(rows, -1),
        band=_band.begin(option, jax.eval_shape(reward_of, option[0], option[0])),
        error=jnp.ones((), period.dtype),
        converged=jnp.array(False),
        going=jnp.array(True),
    )
    last, sweeps = _iteration.iterate(
        sweep, first, lambda p: p.going, _MOST_SWEEPS, lambda p: p.error
    )

    # Only a full search can show that a state has no feasible option.
    feasible = jnp.ones(share.size, bool)
    policy = gridded_policy(last.band.option(n), last.band.best(), feasible)
    error = jnp.where(~last.converged & (last.error <= tolerance), 1, last.error)
    stats = Stats(sweeps - 1, sweeps, error, jnp.array(True), jnp.array(False))
    tight = ~share.any(~last.band.holds_neighbours(n, share.length))
    return Solved(last.value.ravel(), policy), (stats, tight)


def audit(
    period: PeriodReturn, share: _shares.Share, solved: Solved, controls: Controls
) -> tuple[None, Array]:
    """Whether the policy rises, and sampled states confirm it and have increasing differences."""
    lattice, objective, held, size = _search_problem(period, share, solved, controls)
    increasing, confirms = _monotone.audit_lines(lattice, objective, size)
    rises = (jnp.diff(held.option.reshape(-1, share.length)) >= 0).all()
    valid = rises & (increasing | (controls.search == "monotone")) & confirms(held.value)
    return None, ~share.any(~valid)


def search_gaps(
    period: PeriodReturn, share: _shares.Share, solved: Solved, controls: Controls, tight: Array
) -> tuple[None, Array]:
    """Whether no option between neighbours' is better. `tight` bands have shown that already."""

    def search(_: Array) -> Array:
        problem = _search_problem(period, share, solved, controls)
        return ~share.any(~_monotone.best_between_neighbours(*problem))

    return None, _tiles.when(~tight, search, tight)


def _search_problem(
    period: PeriodReturn, share: _shares.Share, solved: Solved, controls: Controls
) -> tuple[_local_search.Lattice, _local_search.Objective, _grid_search.Best, Array]:
    """The right side of the Bellman equation, its value at the policy, and its typical size."""
    problem, (value, policy) = DiscreteProblem(period, Continuation.of(period, share)), solved
    ahead = problem.continuation(value.reshape(period.roles.rows, -1))
    later = _indexing.pick(ahead.ravel(), period.successor(share.states(), [policy.option]))
    held = _grid_search.Best(policy.reward + later, policy.option)
    lattice = plan_search(period.roles, controls.search, share)[0]
    return lattice, partial(problem.action_value, ahead), held, typical(value)
