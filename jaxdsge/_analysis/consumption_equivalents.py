"""Consumption-equivalent gains: by what share must consumption rise in a stationary equilibrium,
at all ages and in all states, to give the value that households have along a path?"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _interpolate, _lagrange, _natural_newton

from .._declare.flat_household import INFEASIBLE_REWARD, FlatHousehold, Point
from .._declare.views import Period, parameter_view
from .._solution.households import Households
from .._solution.solution import Solution

Utility = Callable[[Period, Period], Array]

# The logs of the factors on consumption at which values are tabulated: dense near zero.
_LOG_FACTORS = 0.02 * np.sinh(np.linspace(-6, 6, 49))


def _reward_with_more(
    flat: FlatHousehold, consumption: str, factor: Array, point: Point, h: Array
) -> Array:
    """The reward when consumption is `factor` times as large, and other choices stay.

    The household is made to save less, which raises consumption and leaves the rest of its reward.
    """

    def consumed(point: Point, h: Array) -> Array:
        return flat.outcome(point, h).outputs[consumption]

    def excess(a_next: Array, args: tuple[Point, Array, Array]) -> Array:
        point, h, wanted = args
        return consumed(point._replace(a_next=a_next), h) - wanted

    args, scale = (point, h, factor * consumed(point, h)), flat.scale + jnp.abs(point.a_next)
    a_next, found = _natural_newton.scalar_root(excess, point.a_next, args, scale)
    return jnp.where(found, flat.outcome(point._replace(a_next=a_next), h).reward, jnp.nan)


def _has_wealth_in_utility(flat: FlatHousehold, consumption: str, point: Point, h: Array) -> Array:
    """Whether saving enters the reward other than through consumption, as a bequest does."""

    def both(a: Array, a_next: Array) -> Array:
        outcome = flat.outcome(point._replace(a=a, a_next=a_next), h)
        return jnp.stack([outcome.reward, outcome.outputs[consumption]])

    on_a, on_a_next = jax.jacfwd(both, (0, 1))(point.a, point.a_next)
    return jnp.abs(on_a[0] * on_a_next[1] / (on_a_next[0] * on_a[1]) - 1) > 1e-6


def is_ambiguous(households: Households, consumption: str) -> Array:
    """Whether the reward alone leaves open what more consumption is worth."""
    direct = households.each(partial(_has_wealth_in_utility, households.flat, consumption))
    mass = households.distribution["mass"].reshape(households.policy.share.shape)
    return (mass * direct).sum() > 1e-9


def value_table(baseline: Solution, consumption: str, utility: Utility | None) -> Array:
    """The value of each state of `baseline`, with a first axis of factors on consumption."""
    households = Households(baseline)
    flat, policy, date = households.flat, households.policy, households.date

    def reward(factor: Array, point: Point, h: Array) -> Array:
        if utility is None:
            return _reward_with_more(flat, consumption, factor, point, h)
        now = flat.own_variables(point, h) | flat.outcome(point, h).outputs
        now |= {consumption: factor * now[consumption], f"lag_{flat.asset}": point.a}
        given = date.params | baseline.signature.named(date.now)
        return utility(Period(given | now, "now"), parameter_view(date.params))

    plain = households.each(partial(reward, jnp.ones(())))
    usual = jnp.expand_dims(policy.feasible, -3) & (policy.reward > INFEASIBLE_REWARD)

    def added_value(factor: Array) -> Array:
        more = households.each(partial(reward, factor)) - plain
        more = jnp.where(usual, jnp.where(jnp.isfinite(more), more, INFEASIBLE_REWARD), 0.0)
        return households.value_of(more)

    value = households.distribution["value"]
    value = value[..., 0, :, :] if flat.discrete else value
    return value + lax.map(added_value, np.exp(_LOG_FACTORS))


def on_grid(table: Array, grid: Array, points: Array) -> Array:
    """`table` (..., len(grid)) at `points`, by linear interpolation."""
    cell, t = _interpolate.bracket(grid, points)
    return (1 - t) * table[..., cell] + t * table[..., cell + 1]


def gains(table: Array, value: Array) -> Array:
    """The share by which consumption must rise for `table` (factors, ...) to reach `value` (...).

    The inverse is cubic between the tabulated factors, and stops at their ends: -98% and 5,500%.
    """
    count = len(_LOG_FACTORS)
    target = jnp.clip(value, table[0], table[-1])
    first = jnp.clip((table <= target).sum(axis=0) - 2, 0, count - 4)
    places = first + np.arange(4).reshape(-1, *[1] * first.ndim)
    x, y = jnp.take_along_axis(table, places, 0), jnp.asarray(_LOG_FACTORS)[places]
    rising = (jnp.diff(x, axis=0) > 0).all(axis=0)
    _, weights = _lagrange.stencil(jnp.where(rising, x, places), jnp.int32(1), target)
    gain = jnp.expm1((jnp.stack(weights) * y).sum(axis=0))
    return jnp.where(rising | jnp.isnan(value), gain, 0.0)
