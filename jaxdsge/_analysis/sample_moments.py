"""Moments of simulated samples, in memory that grows with neither their number nor length."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _filter, _logarithm

from .._errors import any_of
from .._solution.paths import (
    Cursor,
    Incidents,
    Scenario,
    Simulator,
    average_paths,
    draw_innovations,
    map_paths,
)
from .._solution.rule import PopulationMoments
from .._solution.simulate import path_key
from .._solution.solution import Solution
from .moment_results import Statistics

_Flags = tuple[Array, Incidents]  # logged variables that were not positive, and all else

_FILTER_MARGIN = 100  # periods at each end of a long run, which the filter distorts
LONGEST_STRETCH = 2**17  # a longer sample is filtered in stretches, whose moments are pooled


def take_logs(x: Array, logged: Array) -> Array:
    return jnp.where(logged, _logarithm.log(jnp.where(logged & (x > 0), x, 1.0)), x)


def of_cycle(mean: Array, cycle: Array, seen: Array | None = None) -> PopulationMoments:
    """The moments of one sample, from its cycle (periods, n), which is zero where not `seen`.

    The autocorrelation is the correlation between the sample and its own lag.
    """
    cov = cycle.T @ cycle / (len(cycle) if seen is None else seen.sum(axis=0))
    pairs = None if seen is None else seen[1:] & seen[:-1]
    now, lag = (x - x.mean(axis=0, where=pairs) for x in (cycle[1:], cycle[:-1]))
    product, spread, lag_spread = (x.sum(axis=0, where=pairs) for x in (now * lag, now**2, lag**2))
    varies = (spread > 0) & (lag_spread > 0)
    scale = jnp.sqrt(jnp.where(varies, spread, 1.0)) * jnp.sqrt(jnp.where(varies, lag_spread, 1.0))
    autocov = jnp.where(varies, product / scale * jnp.diag(cov), jnp.nan)
    return PopulationMoments(mean, cov, autocov, jnp.ones(len(mean), bool))


def of_simulation(
    solution: Solution,
    hp: Array | None,
    logged: Array,
    key: Array | None,
    sizes: tuple[int, int, int] | None,
) -> tuple[Statistics, Array, Incidents]:
    """Averages of each sample's statistics, or without `sizes`, those of all samples pooled.

    Also returns which logged variables were not positive, and what else went wrong.
    """
    paths, periods, burn_in = sizes or solution.rule.long_run
    margin = 0 if sizes or hp is None else min(_FILTER_MARGIN, periods // 4)
    key = jax.random.key(0) if key is None else key
    simulator = Simulator(solution, Scenario())
    later = math.ceil(periods / LONGEST_STRETCH) - 1
    length = periods // (later + 1)
    first = periods - later * length

    def stretch(
        cursor: Cursor, key: Array | None, start: ArrayLike, dropped: int, kept: int
    ) -> tuple:
        inputs = simulator.inputs(*draw_innovations(solution, key, dropped + kept, start + 1))
        cursor, x, incidents = simulator.advance(cursor, inputs)
        x = x[dropped:, solution.signature.shown_indices]
        series = take_logs(x, logged)
        mean = series.mean(axis=0)
        cycle = series - mean if hp is None else _filter.hp_cycle(series, hp)
        found = of_cycle(mean, cycle[margin : kept - margin])
        return cursor, (found, (logged & (x <= 0).any(axis=0), incidents))

    def of_path(index: Array) -> tuple[PopulationMoments, _Flags]:
        own = path_key(key, index)
        cursor = simulator.start(*draw_innovations(solution, own, 1))
        cursor, head = stretch(cursor, own, 0, burn_in, first)
        if not later:
            return head
        starts = burn_in + first + length * jnp.arange(later)
        rest: tuple
        _, rest = lax.scan(lambda at, start: stretch(at, own, start, 0, length), cursor, starts)
        each, flags = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), head, rest)
        shares = np.array([first] + [length] * later) / periods
        return _pool(each, shares, hp), any_of(flags)

    def statistics_of_path(index: Array) -> tuple[Statistics, _Flags]:
        found, flags = of_path(index)
        return Statistics.of(found), flags

    if sizes:
        statistics, flags = average_paths(solution, statistics_of_path, paths, burn_in + first)
    else:
        each, flags = map_paths(solution, of_path, paths, burn_in + first)
        statistics = Statistics.of(_pool(each, np.full(paths, 1 / paths), hp))
    return statistics, flags[0], flags[1]


def _pool(each: PopulationMoments, shares: np.ndarray, hp: Array | None) -> PopulationMoments:
    """The moments of several samples taken as one. Their `shares` of it sum to one."""
    parts = each.mean, each.cov, jnp.nan_to_num(each.autocov)
    mean, cov, autocov = (jnp.tensordot(shares, a, 1) for a in parts)
    if hp is None:  # add the spread of the samples' own means
        between = ((each.mean - mean).T * shares) @ (each.mean - mean)
        cov, autocov = cov + between, autocov + jnp.diag(between)
    return PopulationMoments(mean, cov, autocov, each.stationary[0])
