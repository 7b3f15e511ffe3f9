"""Hansen's indivisible-labour economy, in which all consumption is bought with cash.

Money holdings `m` and the `price` level are relative to the money stock, which grows by the factor
g exp(money_growth). Inflation taxes work: steady-state hours are beta / g times those of `hansen`.
Cooley and Hansen (1989), "The inflation tax in a real business cycle model", as in Ritter (1995),
"An outsider's guide to real business cycle modeling". The monetary numbers are illustrative.
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    y = jnp.exp(now.z) * lag.K**p.theta * now.H ** (1 - p.theta)
    w, r = (1 - p.theta) * y / now.H, p.theta * y / lag.K
    growth = p.g * jnp.exp(now.money_growth)
    cash = (lag.m + growth - 1) / (growth * now.price)
    i = now.k - (1 - p.delta) * lag.k
    h = (i + now.m / now.price - r * lag.k) / w  # the budget, once the cash is spent
    return jd.crra(cash, 1.0) - p.B * h, {"y": y, "c": cash, "i": i, "h": h}


model = jd.Bellman(
    period,
    choices={"k": 11.0, "m": 1.0},
    aggregates={"K": "k", "M": "m"},
    variables={"price": 1.2, "H": 0.3},
    equations=lambda lag, now, E, p: {"money_market": now.M - 1, "labour_market": now.H - now.h},
    discount="beta",
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma), "money_growth": jd.AR1(p.rho_g, p.sigma_g)},
    params={"theta": 0.36, "delta": 0.025, "beta": 0.99, "B": 2.85, "rho": 0.95, "sigma": 0.00717}
    | {"g": 1.015, "rho_g": 0.5, "sigma_g": 0.009},
)
