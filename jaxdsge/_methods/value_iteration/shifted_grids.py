"""The error that default grids leave between their points, where no first-order condition tells.

A problem with kinks or a recursion is solved again on points that lie midway between the first.
They are as many, so the two solves share their compiled parts.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._compile import compiled
from ..._declare.signature import Setting
from ..._errors import concrete
from ..accuracy import Accuracy
from .accuracy import simulated_states
from .induction.rule import InductionRule
from .refinement import Grid
from .roles import Roles, entries
from .rule import GridRule

TOLERANCE = 1e-7  # ample for a comparison, where a policy may cycle about a kink


def shifted_grid(rule: GridRule | InductionRule, default: list[int]) -> Grid:
    """The `default` states' grids, with each inner point moved half way to the one below."""
    known, grid = concrete(rule.grids.points), {}
    for entry in default:
        points = np.array(known[entry])
        points[1:-1] = (points[:-2] + points[1:-1]) / 2
        grid[rule.roles.label(entry)] = points
    return grid


def compared(roles: Roles) -> list[int]:
    """The entries of y but the value and the multipliers, whose relative errors mean little."""
    flat = roles.flat
    return sorted({*range(flat.n_y)} - {*entries(flat, ["value", *flat.constraints.names])})


@compiled
def disagreement(
    rule: GridRule | InductionRule, other: GridRule | InductionRule, setting: Setting
) -> Accuracy:
    """The mean gap in each `compared` variable at simulated states, over its mean size.

    An output that reaches zero, as investment may, follows from the choices and has no such size.
    """
    states = simulated_states(rule, setting)

    @jax.jit
    def decided(rule: GridRule | InductionRule) -> Array:
        y = jax.vmap(rule.decide, (0, None))(states, setting)
        return y[:, np.array(compared(rule.roles))]

    first, second = decided(rule), decided(other)
    rounding = jnp.finfo(first.dtype).eps ** 0.5 * jnp.abs(states.lag).mean()
    size = jnp.abs(first).mean(axis=0) + rounding
    error = jnp.fmin(jnp.abs(first - second).mean(axis=0) / size, 1)
    flat = rule.roles.flat
    chosen = np.isin(compared(rule.roles), [*entries(flat, flat.choices), *rule.roles.own])
    error *= chosen | (first > rounding).all(axis=0) | (first < -rounding).all(axis=0)
    return Accuracy(error, jnp.zeros((), error.dtype))
