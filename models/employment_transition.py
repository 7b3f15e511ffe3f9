"""Unemployment risk on the way from an even spread of wealth to the stationary equilibrium.

Heer and Maussner (2009), "Dynamic general equilibrium modeling", Example 8.2.1. The economy is that
of `unemployment_risk`, but the benefit is a share `zeta` of the net wage. Pass `START` as the
`initial` of `transition` (their Algorithm 8.2.2) or of `KrusellSmith` (8.2.1).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd

START = {"mass": np.ones(2000), "a": -2 + 299.2 * (np.arange(2000) + 0.5) / 2000}


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    earnings = now.w * jnp.where(now.employed == 1, 1.0, p.zeta)
    c = lag.a + (1 - now.tau) * (now.r * lag.a + earnings) - now.a
    return jd.crra(c, p.eta), {"c": c}


def markets(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    y = lag.K**p.alpha * now.N ** (1 - p.alpha)
    benefits = p.zeta * (1 - now.tau) * now.w * (1 - now.N)
    return {
        "rate": now.r + p.delta - p.alpha * y / lag.K,
        "wage": now.w - (1 - p.alpha) * y / now.N,
        "budget": now.tau * (now.w * now.N + now.r * lag.K) - benefits,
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
        "zeta": 0.25,
        "limit": -2.0,
        "moves": [[0.5, 0.5], [0.0435, 0.9565]],
    },
)

method = jd.Stationary(grid={"a": -2 + 3002 * np.linspace(0, 1, 600) ** 2})
