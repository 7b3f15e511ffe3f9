"""From a problem and the method's options to a rule and its checks."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ..._checks import status_of
from ..._compile import expect_iteration
from ..._declare.bellman import Bellman
from ..._errors import ModelError, listing
from ..._pytree import replace
from ..._solution.solution import Solution
from ..base import Result
from ..domain import axis_indices
from ..guess import Guess, earlier_solution
from . import diagnostics
from .continuation import Continuation
from .first_order_start import FirstOrderStart, first_order_start
from .fixed_points import Tables, agent_tables, equilibrium_tables, price_tables
from .grids import make_grids, resample
from .induction.choice_order import ChoiceOrder, needs_induction
from .induction.iteration import takes_howard_steps
from .induction.rule import InductionRule
from .induction.solve import refuse_large_tables, solve_by_induction
from .interpolants import interpolant_of
from .memory import refuse_large_grid
from .options import Given, Options, assign_roles, lacking, read_grids
from .peaks import may_jump, peak_checks
from .period_return import PeriodReturn
from .policy import Controls, Start, Stats
from .recursive_equilibrium import Market
from .resting_point import steady_or_fixed_point
from .roles import Roles, entries, has_feedback, shock_entries
from .rule import GridRule, needs_continuation
from .shock_nodes import measure_nodes, tests_nodes
from .stages import Stages
from .start import begin, on_same_grids, spline_start

# Beyond a shock's default grid, the rule is trusted for this share of its width again.
_SHOCK_MARGIN = 0.25
# The default tolerance, which on a grid is tight enough to rank neighbouring points.
_TOLERANCE, _TOLERANCE_ON_GRID = 1e-10, 1e-12
# No tolerance is below so many units in the last place. Interpolation rounds more.
_ULPS, _ULPS_ON_GRID = 64, 4
# The default `max_iterations`. While prices move, a sweep takes none of Howard's steps.
_MOST, _MOST_WITHOUT_STEPS = 500, 3000
_MORE_NODES = "It has kinks between the nodes of the shocks: raise `shock_nodes`."


class _Found(NamedTuple):
    """The agent's solution, the market that goes with it, and the spline behind that market."""

    tables: Tables
    stats: Stats
    market: Market | None
    spline: Array | None = None


def solve_problem(
    options: Options, problem: Bellman, params: dict[str, Array], guess: Guess
) -> Result:
    flat, dtype = problem.flat, jax.dtypes.canonicalize_dtype(options.dtype or float)
    given = read_grids(flat, options.grid)
    chains = tuple(len(chain.values) for chain in flat.setting(params).shocks.chains)
    roles = assign_roles(flat, given, options, chains)
    refuse_large_grid(roles, options, dtype)
    if induction := needs_induction(flat):
        roles = dataclasses.replace(roles, polynomial=False)
        refuse_large_tables(roles, dtype.itemsize)
    if roles.interpolated or roles.free or induction:  # a plain grid may take only milliseconds
        expect_iteration()
    local = first_order_start(problem, roles, given, params, guess)
    period = PeriodReturn(roles, make_grids(roles, given, local.setting, local.bounds, dtype))
    earlier = earlier_solution(guess)
    period, start, resumed = begin(period, local, earlier)
    discount = period.discount_by_row()
    if options.search == "monotone" and (roles.interpolated or discount is None):
        raise ModelError(
            'search="monotone" needs every state to be a choice on a grid (interpolation=None, no '
            'law of motion), and a discount that no choice affects. Use search="auto".'
        )

    before = diagnostics.input_checks(period, local, params)
    controls = _controls(options, roles, dtype)
    most = jnp.where(status_of(before) == 0, controls.max_iterations, 0)
    stages = Stages(period, replace(controls, max_iterations=most, resumed=resumed), options.mesh)
    rule: GridRule | InductionRule
    if induction:
        same = earlier if earlier is not None and on_same_grids(earlier, roles) else None
        rule, after, stats = solve_by_induction(stages, _domain(period, given), same)
    else:
        found = _solve_tables(options, stages, start, local, earlier)
        period = period if found.market is None else period.with_market(found.market.values)
        (rule, bounded), stats = _make_rule(period, given, found), found.stats
        after = diagnostics.result_checks(period, *found[:3], bounded, controls.tolerance)
        after += peak_checks(period, found.tables)
        after += diagnostics.doubts(period, found.tables, stats, options.search)

    checks, reported, setting = [*before, *after], stats._asdict(), local.setting
    if tests_nodes(roles, given):
        accuracy = measure_nodes(stages, start, rule, given, status_of(checks) == 0)
        checks.append(accuracy.check(["value", listing(flat.prices)], _MORE_NODES))
        reported["accuracy"] = accuracy.stats["accuracy"]
    if not lacking(roles, given):  # otherwise there is a steady state, or no solution
        setting = setting._replace(steady=steady_or_fixed_point(rule, local))
    return Result(setting, rule, checks, reported)


def _controls(options: Options, roles: Roles, dtype: DTypeLike) -> Controls:
    smooth = bool(roles.interpolated) or has_feedback(roles.flat) or needs_induction(roles.flat)
    plain = has_feedback(roles.flat) or not takes_howard_steps(ChoiceOrder(roles))
    tolerance = options.tolerance or (_TOLERANCE if smooth else _TOLERANCE_ON_GRID)
    floor = (_ULPS if smooth else _ULPS_ON_GRID) * float(jnp.finfo(dtype).eps)
    most = options.max_iterations or (_MOST_WITHOUT_STEPS if plain else _MOST)
    return Controls(options.search, max(tolerance, floor), most)


def _solve_tables(
    options: Options, stages: Stages, start: Start, local: FirstOrderStart, guess: Solution | None
) -> _Found:
    roles, grids, market, spline = stages.period.roles, stages.period.grids, None, None
    flat = roles.flat
    if has_feedback(flat):
        if roles.cubic and not roles.listed:
            return _Found(*equilibrium_tables(stages, start))
        # A market that moves in steps may never settle, so it comes from the spline's solution.
        outside = dict(zip(roles.outside, grids.outside_grids, strict=True))
        own = {e: resample(grids.points[e], len(outside[e])) for e in roles.own}
        few = Given(own | dict(zip(shock_entries(flat), grids.shock_grids, strict=True)), outside)
        cubic = assign_roles(flat, few, options._replace(interpolation="cubic"), roles.chain_sizes)
        smooth = PeriodReturn(cubic, grids._replace(points=own))
        first = spline_start(smooth, local, stages.controls.resumed, guess)
        tables, stats, market = equilibrium_tables(stages._replace(period=smooth), first)
        market = market._replace(change=jnp.maximum(market.change, stats.error))
        spline = jnp.concatenate([tables.value[..., None], tables.policy.free], axis=-1)
        spline = jax.lax.stop_gradient(spline.reshape(cubic.states, -1))
    elif flat.given:
        market = price_tables(stages)
    if market is not None:
        stages = stages._replace(period=stages.period.with_market(market.values))
    return _Found(*agent_tables(stages, start), market, spline)


def _make_rule(period: PeriodReturn, given: Given, found: _Found) -> tuple[GridRule, Array]:
    """The rule, and whether its value is finite."""
    roles, (value, policy, _) = period.roles, found.tables
    continuation, ahead = Continuation.of(period), None
    true_value, bounded = continuation.with_level(value)
    listed = period.listed(period.option(policy.option))
    parts = [*(listed[e] for e in roles.listed), *jnp.unstack(policy.free, axis=-1)]
    parts.append(true_value)
    parts += jnp.unstack(policy.multipliers, axis=-1)[: period.flat.constraints.size]
    table = jnp.stack(parts, axis=-1).reshape(*roles.row_shape, *roles.shape(roles.own), -1)
    jumps = bool(roles.gridded) and may_jump(period, roles.gridded)
    if jumps or needs_continuation(roles):
        ahead = interpolant_of(period).fit(continuation(value.reshape(roles.rows, -1)))
        ahead = ahead.reshape(*roles.row_shape, *roles.shape(roles.indexed), *ahead.shape[1:])
    grids = period.grids.without_setting()
    bounds, discounted = _domain(period, given), continuation.discount is not None
    roles = dataclasses.replace(roles, polynomial=False)  # the rule reads only its table
    return GridRule(roles, grids, table, ahead, bounds, found.spline, discounted, jumps), bounded


def _domain(period: PeriodReturn, given: Given) -> tuple[Array, Array]:
    """The bounds on concat(lag, z) within which the rule is trusted."""
    roles, flat, shocks = period.roles, period.flat, shock_entries(period.flat)
    grids = period.grids.points | dict(zip(roles.outside, period.grids.outside_grids, strict=True))
    grids |= dict(zip(shocks, period.grids.shock_grids, strict=True))

    def ends(entry: int) -> list[Array | float]:
        if entry in entries(flat, flat.exogenous.chain_names):
            return [-math.inf, math.inf]
        low, high, rounding = grids[entry][0], grids[entry][-1], 4 * period.eps
        margin = _SHOCK_MARGIN if entry in shocks and entry not in given.own else rounding
        reach = margin * (high - low) + rounding * jnp.maximum(jnp.abs(low), jnp.abs(high))
        return [low - reach, high + reach]

    low, high = jnp.array([*map(ends, axis_indices(flat).tolist())], float).reshape(-1, 2).T
    return low, high
