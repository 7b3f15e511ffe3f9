"""Which states are assets, in which the oldest may leave no debt.

An asset x enters a budget: a lower x' pays for consumption at a price that does not depend on the
amount. So -R_x' / R_x is constant in x'. If the reward also values x' itself, as a bequest, the
same holds for the slopes of R_x. A log or a target passes neither test, and may end below zero.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._declare.general_period import Agent
from ...._declare.layout import join
from .objective import Objective

_LOANS = np.array([1.0, 0.5])  # the two at which prices are compared, as shares of the largest
_SAME_PRICE = 1e-6


@jax.jit
def repaid(objective: Objective) -> Array:
    """The continuous states (k,) that may not end this period below zero."""
    flat, (low, high) = objective.flat, objective.edges
    assets = [name in flat.within and _is_asset(objective, name) for name in flat.continuous]
    return (objective.now.discount == 0) & (low < 0) & (high > 0) & jnp.array(assets, bool)


def _is_asset(objective: Objective, name: str) -> Array:
    """Judged by one who has none of it and sells all else, under any option and any shock."""
    flat, now, (low, high) = objective.flat, objective.now, objective.edges
    most, least = (dict(zip(flat.continuous, end, strict=True)) for end in (high, low))

    def borrows(option: Array, shock: Array) -> Array:
        def reward(x: Array) -> Array:
            lag = join((flat.guesses | most | {name: x[0]})[state] for state in flat.states)
            h = flat.within.pack(flat.guesses | least | {name: x[1]})
            return flat.flow(h, Agent(lag, shock, jnp.int32(0), option, now.age, now.date)).reward

        def slopes(loan: Array) -> Array:
            """Of R and of R_x, in x and in x'."""
            return jnp.stack(jax.jacfwd(lambda x: jax.jvp(reward, (x,), (jnp.eye(2)[0],)))(loan))

        found = jax.vmap(slopes)(np.outer(_LOANS, [0, 1]) * least[name])
        first, second = -found[..., 1] / found[..., 0]
        constant = jnp.abs(first - second) < _SAME_PRICE * first
        return constant.any() & (found[:, 0, 0] > 0).all()

    return jax.vmap(jax.vmap(borrows, (None, 0)), (0, None))(objective.options, now.shocks).any()
