"""The maximum at one state over free choices, which move tomorrow's state between points."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdsge.kernels import _dead_code, _maximize

from .period_return import AgentState, Option, Payoff, PeriodReturn, Scalars
from .policy import Policy
from .roles import has_feedback

# How far a law of motion may leave the grid, in widths, where nothing can keep it nearer.
LEEWAY = (0.0, 0.1, 1.0, 30.0)
# How far, in widths, a law of motion may leave the grid if the value is a polynomial.
_EXTRAPOLATION = 4.0
# The points across the grid at which a scan looks for a higher peak.
_MOST_SCANNED = 48
# The cost of changing a choice by its whole `scale`, against the reward's slope. See `inertia`.
_INERTIA = 0.01


def margins(period: PeriodReturn) -> Array:
    """A hair's breadth beyond each grid, so that a constraint at its end takes the multiplier."""
    return _hair(period) * jnp.array([jnp.ptp(grid) for grid in period.knots], period.dtype)


def _hair(period: PeriodReturn) -> float:
    """The least share of a choice's scale that Newton's method can tell from zero."""
    return 4 * period.eps**0.65


def all_slack(period: PeriodReturn, payoff: Payoff, leeway: Array) -> Array:
    """The constraints, and then the distances to the lower and the upper ends of the grid."""
    (low, high), point = period.ends, period.next_state(payoff.now)
    by_law = np.isin(period.roles.interpolated, period.roles.laws)
    widths = jnp.array(LEEWAY, period.dtype)[leeway] * by_law
    if period.roles.polynomial:
        widths = jnp.maximum(widths, (_EXTRAPOLATION * by_law).astype(period.dtype))
    room = margins(period) + widths * (high - low)
    return jnp.concatenate([payoff.slack, point - low + room, high + room - point])


def make_programme(
    period: PeriodReturn,
    known: AgentState,
    listed: Scalars,
    later: Callable[[Payoff], Array],
    leeway: Array,
) -> _maximize.Programme:
    """The right side of the Bellman equation and its constraints, by the free choices."""

    def programme(free: Array) -> tuple[Array, Array]:
        payoff = period.payoff(known, listed | dict(zip(period.roles.free, free, strict=True)))
        return payoff.reward + later(payoff), all_slack(period, payoff, leeway)

    return programme


def best_choices(
    period: PeriodReturn,
    known: AgentState,
    option: Option,
    later: Callable[[Payoff], Array],
    last: Policy,
    nearby: Array,
    scan: ArrayLike,
) -> tuple[Policy, Array]:
    """The `last` policy of one state with its free choices at their best, and the value of that.

    With `scan`, Newton's method starts from the best of the last choices, those of `nearby` states
    (k, n_free) and points across the grid.
    """
    roles, m, free = period.roles, period.flat.constraints.size, last.free
    multipliers, ok, possible = jnp.zeros_like(last.multipliers), jnp.array(True), jnp.array(True)
    if roles.free:
        programme = make_programme(period, known, period.listed(option), later, last.leeway)
        if has_feedback(roles.flat) and not roles.listed:
            programme = _with_inertia(period, programme, free)
        programme = _dead_code.hoisted(programme, free)
        candidate, scanned = _candidates(period, known.own, jnp.vstack([free, nearby]))
        most = scanned + 3 * _maximize.count_trial_points(len(roles.free))
        start = _maximize.best_start(programme, candidate, jnp.where(scan, scanned, 1), most)
        free, top, multipliers, ok = _maximum_from(period, programme, start, scan)
        # A choice that lives on the margin beyond the grid is no choice.
        borrowed = (multipliers[m:] * jnp.tile(margins(period), 2)).sum()
        possible = (top > -jnp.inf) & (borrowed <= period.eps**0.2 * (1 + jnp.abs(top)))
    payoff = period.payoff(known, period.chosen(option, free))
    slack = payoff.slack[:0] if roles.free else all_slack(period, payoff, last.leeway)
    value = jnp.where(possible, period.allowed(payoff.reward + later(payoff), slack), -jnp.inf)
    policy = last._replace(
        free=free,
        multipliers=multipliers,
        next_state=period.next_state(payoff.now),
        reward=payoff.reward,
        discount=payoff.discount,
        feasible=value > -jnp.inf,
        ok=ok,
    )
    return policy, value


def _maximum_from(
    period: PeriodReturn, programme: _maximize.Programme, start: Array, scan: ArrayLike
) -> _maximize.Maximum:
    """Newton's method, which cannot begin where the slope is infinite, as that of √c is at zero.

    So a scan first moves a lone choice to the better side of `start`. If neither side is feasible,
    the feasible set is that one point.
    """
    if len(start) > 1:
        return _maximize.maximize(programme, start, period.scale)
    sides = start + 2 * _hair(period) * period.scale * jnp.array([[0], [1], [-1]], start.dtype)
    values = jax.vmap(lambda x: period.allowed(*programme(x)))(sides)
    side = jnp.where(scan, values.argmax(), 0)
    found = _maximize.maximize(programme, sides[side], period.scale)
    stays = (found.value == -jnp.inf) & (side == 0) & jnp.isfinite(values[0])
    return found._replace(
        x=jnp.where(stays, start, found.x), value=jnp.where(stays, values[0], found.value)
    )


def _candidates(
    period: PeriodReturn, own: Scalars, earlier: Array
) -> tuple[Callable[[Array], Array], int]:
    """Starts for Newton's method by number, and how many of them make a scan.

    These are the `earlier` choices (k, n_free) and points across the grid. Then come trial points
    that look for the reward's domain.
    """
    roles = period.roles
    places = [i for i, entry in enumerate(roles.free) if entry in roles.interpolated]
    across = min(int(np.prod(roles.shape(roles.free[i] for i in places))), _MOST_SCANNED)
    scanned = len(earlier) + across if places else 1

    def candidate(i: Array) -> Array:
        number, trial = i - len(earlier) + 1, jnp.maximum(i - scanned, 0)
        before = earlier[jnp.where(i < len(earlier), i, 0)]
        x = jnp.where(i < scanned, before, _maximize.trial_point(period.guess, trial // 3))
        many = len(places) > 1
        shares = _maximize.spread(number, len(places)) if many else [(number - 0.5) / across]
        for place, share in zip(places, shares, strict=False):
            grid = period.grids.points[roles.free[place]]
            point = grid[jnp.clip((share * len(grid)).astype(jnp.int32), 0, len(grid) - 1)]
            usual = jnp.stack([own[roles.free[place]], grid[0], grid[-1]])[trial % 3]
            point = jnp.where(i < scanned, point, usual)
            x = x.at[place].set(jnp.where(i < len(earlier), before[place], point))
        return x

    return candidate, scanned


def _with_inertia(
    period: PeriodReturn, programme: _maximize.Programme, last: Array
) -> _maximize.Programme:
    """`programme` with a slight quadratic cost of leaving the `last` choices.

    A competitive agent whose reward is linear in some direction, as with indivisible labour, is
    indifferent at equilibrium prices. Rounding alone would then throw it from one end of the grid
    to the other. The cost vanishes at a fixed point. Rockafellar (1976), "Monotone operators and
    the proximal point algorithm".
    """
    known, option = period.middle()
    slope = jax.grad(lambda free: period.payoff(known, period.chosen(option, free)).reward)
    curvature = jnp.nan_to_num(_INERTIA * jnp.abs(slope(period.guess)) / period.scale, posinf=0.0)

    def penalised(free: Array) -> tuple[Array, Array]:
        value, slack = programme(free)
        return value - (curvature * (free - last) ** 2).sum() / 2, slack

    return penalised
