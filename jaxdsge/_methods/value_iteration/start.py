"""Where the iteration begins: at zero, near another solution, or where an earlier solve stopped."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.kernels import _search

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
    if guess is None or not isinstance(guess.rule, GridRule) or guess.signature is not flat:
        return stage, Start(jnp.zeros(plan.table, stage.dtype), resumed)
    rule, value = guess.rule, _interpolated_value(stage, guess)
    if _same_plan(rule.plan, plan):
        resumed = _same_numbers(stage, local, guess)
        last = rule.table[..., columns(plan).index(*entries(flat, ["value"]))]
        value = jnp.where(resumed, last.reshape(plan.table), value)
        if stage.space.market is not None and rule.space.market is not None:
            market = jnp.where(resumed, rule.space.market, stage.space.market)
            stage = with_market(stage, market.astype(stage.dtype))
    value = jax.lax.stop_gradient(stage.outlook().relative(value.astype(stage.dtype)))
    return stage, Start(jnp.where(jnp.isfinite(value).all(), value, 0.0), resumed)


def spline_start(spline: Plan, start: Start, guess: Solution | None) -> Start:
    """The start of the smooth problem from which a gridded agent takes the market."""
    zeros = jnp.zeros(spline.table, start.value.dtype)
    last = getattr(guess and guess.rule, "spline_value", None)
    if last is None or last.shape != zeros.shape:
        return Start(zeros, jnp.array(False))
    return Start(jnp.where(start.resumed, last.astype(zeros.dtype), zeros), start.resumed)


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
    plan, flat, setting = stage.plan, stage.flat, guess.setting

    def at_state(state: Array) -> Array:
        own, outside, now = stage.situation(state)
        lag, crowd = (
            jnp.array([x[e] for e in flat.states]) for x in (outside | own, own | outside)
        )
        z = jnp.array([now[e] for e in range(flat.n_y, flat.variables.size)])
        regime = flat.exogenous.nearest_regime(z, setting.shocks)
        return guess.rule.value(State(lag, z, regime), crowd, setting)

    return _search.in_tiles(at_state, plan.states, _search.tile_size(16)).reshape(plan.table)
