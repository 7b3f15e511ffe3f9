"""Where the iteration begins: at zero, near another solution, or where an earlier solve stopped."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _indexing, _tiles, _trees

from ..._declare.signature import Setting
from ..._pytree import narrow
from ..._solution.rule import State
from ..._solution.solution import Solution
from .continuation import Continuation
from .first_order_start import FirstOrderStart
from .induction.choice_order import needs_induction
from .induction.rule import InductionRule
from .period_return import PeriodReturn
from .policy import Start
from .recursive_equilibrium import first_market
from .roles import Roles, entries
from .rule import GridRule

_COST = 16  # of reading another rule at one state, against a plain reward
_SAME = 1e-5  # grids that differ by less than this share of their width do so only by rounding


def begin(
    period: PeriodReturn, local: FirstOrderStart, guess: Solution | None
) -> tuple[PeriodReturn, Start, Array]:
    """`period` with a first market if it needs one, a start, and whether that resumes `guess`."""
    roles, flat, resumed = period.roles, period.flat, jnp.array(False)
    if flat.given or flat.aggregates:
        period = period.with_market(first_market(period, local.on_lag, local.on_z))
    if roles.free and not flat.reads.steady:
        period = period.with_guess_in_domain()
    if needs_induction(flat):
        if guess is not None and on_same_grids(guess, roles):
            resumed = _same_numbers(period, local, guess)
        return period, Start(jnp.zeros(())), resumed
    first = _first_start(period, local)
    if guess is None or not isinstance(guess.rule, GridRule) or guess.signature is not flat:
        return period, first, resumed

    def interpolated(start: Start) -> Start:
        return start._replace(value=_relative(period, _value_of(guess, period), first.value))

    if not _same_roles(guess.rule.roles, roles):
        return period, interpolated(first), resumed
    resumed, last = _same_numbers(period, local, guess), _last_iterate(period, guess.rule)
    if period.grids.market is not None and guess.rule.grids.market is not None:
        market = jnp.where(resumed, guess.rule.grids.market, period.grids.market)
        period = period.with_market(market.astype(period.dtype))
    assert last.option is not None and last.free is not None
    free = jnp.full_like(last.free, jnp.nan) if first.free is None else first.free
    fresh = Start(first.value, jnp.full_like(last.option, -1), free)
    last = last._replace(value=_relative(period, last.value, first.value))
    return period, _tiles.when(~resumed, lambda _: interpolated(fresh), last), resumed


def spline_start(
    spline: PeriodReturn, local: FirstOrderStart, resumed: ArrayLike, guess: Solution | None
) -> Start:
    """The start of the smooth problem from which a gridded agent takes the market."""
    first, roles = _first_start(spline, local), spline.roles
    last = getattr(guess and guess.rule, "spline", None)
    if last is None or last.shape != (roles.states, 1 + len(roles.free)):
        return first
    last = last.reshape(*roles.box, -1).astype(spline.dtype)
    return _trees.choose(resumed, Start(last[..., 0], None, last[..., 1:]), first)


def _first_start(period: PeriodReturn, local: FirstOrderStart) -> Start:
    """The linear-quadratic value and choices, if a spline is to carry them. Otherwise zero."""
    roles, quadratic = period.roles, local.quadratic
    if quadratic is None or not roles.cubic or roles.listed:
        return Start(jnp.zeros(roles.box, period.dtype))
    wanted = np.array(entries(period.flat, ["value"]) + roles.free)

    def at_state(state: Array) -> Array:
        own, crowd = _states(period, state, local.setting)
        return quadratic(own.lag, own._replace(lag=crowd))[wanted].astype(period.dtype)

    found = lax.stop_gradient(_tiles.in_tiles(at_state, roles.states, _tiles.tile_size(_COST)))
    found = found.reshape(*roles.box, -1)
    return Start(_relative(period, found[..., 0], 0.0), None, found[..., 1:])


def _relative(period: PeriodReturn, value: Array, fallback: ArrayLike) -> Array:
    """A true `value` as the iteration holds it, or `fallback` unless all of it is finite."""
    table = value.astype(period.dtype).reshape(period.roles.rows, -1)
    value = Continuation.of(period).relative(table).reshape(period.roles.box)
    return lax.stop_gradient(jnp.where(jnp.isfinite(value).all(), value, fallback))


def on_same_grids(guess: Solution, roles: Roles) -> bool:
    """Whether `guess` comes from backward induction on this problem, with grids of these sizes."""
    rule = guess.rule
    ours = isinstance(rule, InductionRule) and guess.signature is roles.flat
    return ours and _same_roles(narrow(InductionRule, rule).roles, roles)


def _same_roles(one: Roles, other: Roles) -> bool:
    def layout(roles: Roles) -> tuple[object, ...]:
        return roles.cubic, roles.row_shape, roles.own, roles.columns, dict(roles.sizes)

    return layout(one) == layout(other)


def _same_numbers(period: PeriodReturn, local: FirstOrderStart, guess: Solution) -> Array:
    """Whether `guess` is finite, and has these parameters and, to rounding, these grids."""
    rule = guess.rule
    assert isinstance(rule, GridRule | InductionRule)
    ours, theirs = (
        jax.tree.leaves((grids.points, grids.shock_grids, grids.outside_grids))
        for grids in (period.grids, rule.grids)
    )
    checks = [jnp.abs(x - y).max() <= _SAME * jnp.ptp(x) for x, y in zip(ours, theirs, strict=True)]
    for name in period.flat.parameters.defaults:
        checks.append(jnp.all(local.setting.params[name] == guess.setting.params[name]))
    return jnp.array([*checks, jnp.isfinite(rule.table).all()]).all()


def _last_iterate(period: PeriodReturn, rule: GridRule) -> Start:
    """The true value and the choices that a rule on the same grids has tabulated."""
    roles, first = period.roles, len(period.roles.listed)
    table = rule.table.reshape(*roles.box, -1)
    digits = [
        jnp.searchsorted(rule.grids.points[entry], table[..., roles.listed.index(entry)])
        for entry in roles.option_axes
    ]
    option = jnp.broadcast_to(_indexing.ravel(digits, roles.shape(roles.option_axes)), roles.box)
    free, value = jnp.split(
        table[..., first : first + len(roles.free) + 1], [len(roles.free)], axis=-1
    )
    return Start(value[..., 0], option.astype(jnp.int32), free.astype(period.dtype))


def _value_of(guess: Solution, period: PeriodReturn) -> Array:
    """The value (states,) that a solution on any grid gives to these states."""

    def at_state(state: Array) -> Array:
        return narrow(GridRule, guess.rule).value(
            *_states(period, state, guess.setting), guess.setting
        )

    return _tiles.in_tiles(at_state, period.roles.states, _tiles.tile_size(_COST))


def _states(period: PeriodReturn, state: Array, setting: Setting) -> tuple[State, Array]:
    """The agent's state at a point of the grid, and the aggregate lags there."""
    flat, (own, outside, now) = period.flat, period.agent_state(state)
    lag, crowd = (jnp.array([x[e] for e in flat.states]) for x in (outside | own, own | outside))
    z = jnp.array([now[e] for e in range(flat.n_y, flat.variables.size)])
    return State(lag, z, flat.exogenous.nearest_regime(z, setting.shocks)), crowd
