"""The limits on saving one asset, and what follows in each state from saving a given amount."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _trees

from ..._declare.flat_household import INFEASIBLE_REWARD, FlatHousehold, Point
from . import intratemporal
from .block import HouseholdBlock
from .intratemporal import Within
from .policies import Situation, each_state


def limits(flat: FlatHousehold, grid: Array, now: Situation, option: Array) -> tuple[Array, Array]:
    """The least and most that the constraints allow to be saved, (n_e, n_a) or (n_e, 1)."""
    a = grid if flat.limits_read_assets else grid[:1]
    a = jnp.broadcast_to(a, (len(now.shocks), len(a)))
    return each_state(flat.saving_limits, now, option, a, a)


def limits_on_grid(
    households: HouseholdBlock, now: Situation, option: Array
) -> tuple[Array, Array]:
    """As `limits`, but kept inside the grid. A limit at its very start keeps its derivative."""
    grid = households.grid
    low, high = limits(households.flat, grid, now, option)
    low = jnp.where(low >= grid[0] - households.rounding, low, grid[0])
    return low, jnp.maximum(jnp.where(high <= grid[-1], high, grid[-1]), low)


class Result(NamedTuple):
    """What follows in each state from saving a given amount, with the slopes of the reward."""

    reward: Array
    variables: dict[str, Array]
    within: Array
    multipliers: Array
    on_a: Array
    on_a_next: Array
    found: Within


def follow(
    households: HouseholdBlock, now: Situation, option: Array, a_next: Array, start: Array
) -> Result:
    """Make the choices within the period, given `a_next` (n_e, n_a), and report what follows."""
    flat = households.flat
    a = jnp.broadcast_to(households.grid, a_next.shape)
    found = each_state(partial(intratemporal.search, flat), now, option, a, a_next, start)
    found = found._replace(feasible=_trees.stored(found.feasible))

    def if_feasible(x: Array, otherwise: Array | float) -> Array:
        return jnp.where(found.feasible.reshape(*a.shape, *[1] * (x.ndim - 2)), x, otherwise)

    def report(point: Point, found: Within) -> tuple:
        h = intratemporal.settle(flat, point, found)
        outcome = flat.outcome(point, h)
        multipliers = intratemporal.multipliers(flat, point, h, found)
        slopes = intratemporal.slopes(flat, point, h, found)
        return outcome.reward, outcome.outputs, h, multipliers, slopes

    # Infeasible states copy the richest, so that no NaN reaches a derivative.
    safe = jax.tree.map(lambda x: if_feasible(x, x[:, -1:]), (a, a_next, found))
    reward, outputs, h, multipliers, (on_a, on_a_next) = each_state(report, now, option, *safe)
    rounded = jnp.where(
        jnp.abs(h) <= 1e-13 * jnp.abs(flat.within_guess), h - lax.stop_gradient(h), h
    )
    own = each_state(flat.own_variables, now, option, a, a_next, rounded)
    variables = own | {name: if_feasible(x, 0.0) for name, x in outputs.items()}
    reward = _trees.stored(if_feasible(reward, INFEASIBLE_REWARD))
    return Result(reward, variables, h, multipliers, on_a, on_a_next, found)
