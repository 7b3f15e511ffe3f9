"""Households who save against unemployment, with benefits paid from an income tax.

Heer and Maussner (2009), "Dynamic general equilibrium modeling", Example 7.2.1. A period is six
weeks. Saving pays almost as fast as households discount, so the supply of capital is nearly
vertical and the distribution mixes very slowly.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    income = jnp.where(now.employed == 1, (1 - now.tau) * now.w, p.b)
    c = (1 + (1 - now.tau) * now.r) * lag.a + income - now.a
    return jd.crra(c, p.eta), {"c": c}


def markets(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    y = lag.K**p.alpha * now.N ** (1 - p.alpha)
    return {
        "rate": now.r + p.delta - p.alpha * y / lag.K,
        "wage": now.w - (1 - p.alpha) * y / now.N,
        "budget": now.tau * (now.w * now.N + now.r * lag.K) - p.b * (1 - now.N),
    }


household = jd.Household(
    period,
    choices={"a": 200.0},
    discount="beta",
    constraints=lambda lag, now, p: {"borrowing": now.a - p.limit},
    idiosyncratic=lambda lag, now, p: {"employed": jd.MarkovChain([0, 1], p.moves)},
)

model = jd.Economy(
    household,
    markets,
    aggregates={"K": "a", "N": "employed", "C": "c"},
    variables={"r": 0.005, "w": 5.0, "tau": 0.02},
    params={
        "alpha": 0.36,
        "beta": 0.995,
        "delta": 0.005,
        "eta": 2.0,
        "b": 1.199,
        "limit": -2.0,
        "moves": [[0.5, 0.5], [0.0435, 0.9565]],
    },
)

method = jd.Stationary(grid={"a": -2 + 3002 * np.linspace(0, 1, 1000) ** 2})
