"""A monetary economy with one good bought with cash and another on credit.

Money holdings `m` and the `price` level are relative to the money stock, which grows by the
factor `g`. The price level makes households willing to hold that stock. The cash constraint binds
for g > beta, and g = beta gives the planner's allocation. Hansen and Prescott (1995), "Recursive
methods for computing equilibria of business cycle models", section 4.2. The paper has no
calibration: this one is illustrative.
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    y = jnp.exp(now.z) * lag.K**p.theta * now.H ** (1 - p.theta)
    w, r = (1 - p.theta) * y / now.H, p.theta * y / lag.K
    i = now.k - (1 - p.delta) * lag.k
    cash = (lag.m + p.g - 1) / (p.g * now.price)
    credit = w * now.h + r * lag.k - i - now.m / now.price
    goods = p.alpha * jd.crra(cash, 1.0) + (1 - p.alpha) * jd.crra(credit, 1.0)
    utility = goods + p.B * jd.crra(1 - now.h, p.gamma)
    return utility, {"y": y, "c": cash + credit, "i": i, "cash": cash, "credit": credit}


model = jd.Bellman(
    period,
    choices={"k": 11.0, "h": 0.3, "m": 1.0},
    aggregates={"K": "k", "H": "h", "M": "m"},
    variables={"price": 1.6},
    equations=lambda lag, now, E, p: {"money_market": now.M - 1},
    discount="beta",
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    params={"theta": 0.36, "delta": 0.025, "beta": 0.99, "alpha": 0.8, "B": 2.0, "gamma": 1.0}
    | {"g": 1.015, "rho": 0.95, "sigma": 0.00717},
)
