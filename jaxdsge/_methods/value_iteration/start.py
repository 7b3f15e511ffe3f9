"""Where the iteration begins: at zero, near another solution, or where an earlier solve stopped."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdsge.kernels import _search, _trees

from ..._declare.signature import Setting
from ..._solution.rule import State
from ..._solution.solution import Solution
from .equilibrium import first_market, with_market
from .local import Local
from .plan import Plan, entries
from .recursion import Start
from .rule import GridRule, columns
from .stage import Stage


def begin(stage: Stage, local: Local, guess: Solution | None) -> tuple[Stage, Start]:
    """The stage with a first market, if it needs one, and a first value."""
    plan, flat, resumed = stage.plan, stage.flat, jnp.array(False)
    if flat.given or flat.aggregates:
        stage = with_market(stage, first_market(stage, local.on_lag, local.on_z))
    if plan.free and not flat.reads.steady:
        stage = stage.with_guess_in_domain()
    first = _first_start(stage, local)
    if guess is None or not isinstance(guess.rule, GridRule) or guess.signature is not flat:
        return stage, first
    rule, value, choices = guess.rule, _interpolated_value(stage, guess), first.choices
    if _same_plan(rule.plan, plan):
        resumed = _same_numbers(stage, local, guess)
        table = rule.table.reshape(plan.states, -1).astype(stage.dtype)
        last = table[:, columns(plan).index(*entries(flat, ["value"]))]
        value = jnp.where(resumed, last.reshape(plan.table), value)
        if choices is not None:
            choices = jnp.where(resumed, table[:, : len(plan.free)], choices)
        if stage.space.market is not None and rule.space.market is not None:
            market = jnp.where(resumed, rule.space.market, stage.space.market)
            stage = with_market(stage, market.astype(stage.dtype))
    return stage, Start(_relative(stage, value, first.value), resumed, choices)


def spline_start(spline: Stage, local: Local, start: Start, guess: Solution | None) -> Start:
    """The start of the smooth problem from which a gridded agent takes the market."""
    first = _first_start(spline, local)
    last = getattr(guess and guess.rule, "spline", None)
    if last is None or last.shape != (spline.plan.states, 1 + len(spline.plan.free)):
        return first
    earlier = Start(last[:, 0].reshape(spline.plan.table), start.resumed, last[:, 1:])
    return _trees.choose(start.resumed, _trees.cast(earlier, spline.dtype), first)


def _first_start(stage: Stage, local: Local) -> Start:
    """The linear-quadratic value and choices, if a spline is to carry them. Otherwise zero."""
    plan, flat, quadratic = stage.plan, stage.flat, local.quadratic
    if quadratic is None or not plan.cubic or plan.listed:
        return Start(jnp.zeros(plan.table, stage.dtype), jnp.array(False))
    wanted = np.array(entries(flat, ["value"]) + plan.free)

    def at_state(state: Array) -> Array:
        own, crowd = _states(stage, state, local.setting)
        return quadratic(own.lag, own._replace(lag=crowd))[wanted].astype(stage.dtype)

    found = jax.lax.stop_gradient(_search.in_tiles(at_state, plan.states, _search.tile_size(16)))
    return Start(_relative(stage, found[:, 0], 0.0), jnp.array(False), found[:, 1:])


def _relative(stage: Stage, value: Array, fallback: ArrayLike) -> Array:
    """A true `value` as the iteration holds it, or `fallback` unless all of it is finite."""
    value = stage.outlook().relative(value.astype(stage.dtype).reshape(stage.plan.table))
    return jax.lax.stop_gradient(jnp.where(jnp.isfinite(value).all(), value, fallback))


def _same_plan(one: Plan, other: Plan) -> bool:
    return one == dataclasses.replace(other, mesh=one.mesh)


def _same_numbers(stage: Stage, local: Local, guess: Solution) -> Array:
    """Whether `guess` is finite, and has these parameters and, to rounding, these grids."""
    ours, theirs = (
        jax.tree.leaves((space.points, space.shock_grids, space.outside_grids))
        for space in (stage.space, guess.rule.space)
    )
    checks = [jnp.abs(x - y).max() <= 1e-5 * jnp.ptp(x) for x, y in zip(ours, theirs, strict=True)]
    for name in stage.flat.parameters.defaults:
        checks.append(jnp.all(local.setting.params[name] == guess.setting.params[name]))
    return jnp.array([*checks, jnp.isfinite(guess.rule.table).all()]).all()


def _interpolated_value(stage: Stage, guess: Solution) -> Array:
    """The value (rows, own) of a solution on any grid."""
    plan, setting = stage.plan, guess.setting

    def at_state(state: Array) -> Array:
        return guess.rule.value(*_states(stage, state, setting), setting)

    return _search.in_tiles(at_state, plan.states, _search.tile_size(16)).reshape(plan.table)


def _states(stage: Stage, state: Array, setting: Setting) -> tuple[State, Array]:
    """The agent's state at a point of the grid, and the aggregate lags there."""
    flat, (own, outside, now) = stage.flat, stage.situation(state)
    lag, crowd = (jnp.array([x[e] for e in flat.states]) for x in (outside | own, own | outside))
    z = jnp.array([now[e] for e in range(flat.n_y, flat.variables.size)])
    return State(lag, z, flat.exogenous.nearest_regime(z, setting.shocks)), crowd
