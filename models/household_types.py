"""A competitive economy with several types of household, who differ in wealth and tastes.

Type i has the population share `mass[i]` and the weight `B[i]` on leisure. With one discount
factor any distribution of capital can persist, so `wealth` gives the relative holdings in the
steady state. Hansen and Prescott (1995), "Recursive methods for computing equilibria of business
cycle models", section 6. The paper has no calibration: this one is illustrative.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    capital, hours = p.mass @ lag.K, p.mass @ now.H
    y = jnp.exp(now.z) * capital**p.theta * hours ** (1 - p.theta)
    w, r = (1 - p.theta) * y / hours, p.theta * y / capital - p.delta
    c = w * now.h + (1 + r) * lag.k - now.k
    utility = jd.crra(c, 1.0) + p.B * jd.crra(1 - now.h, 1.0)
    return utility, {"y": y, "c": c, "w": w, "r": r, "capital": p.mass @ now.K, "hours": hours}


def steady_state(p: jd.Period) -> dict[str, Array]:
    r = 1 / p.beta - 1
    per_hour = (p.theta / (r + p.delta)) ** (1 / (1 - p.theta))
    w = (1 - p.theta) * per_hour**p.theta
    # Hours are (1 - B r k / w) / (1 + B), and total capital is per_hour times total hours.
    demand = p.mass @ (p.wealth * (1 / per_hour + p.B * r / (w * (1 + p.B))))
    return {"k": p.wealth * (p.mass @ (1 / (1 + p.B))) / demand}


model = jd.Bellman(
    period,
    choices={"k": np.full(3, 11.0), "h": np.full(3, 0.3)},
    aggregates={"K": "k", "H": "h"},
    discount="beta",
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    params={"theta": 0.36, "delta": 0.025, "beta": 0.99, "rho": 0.95, "sigma": 0.00717}
    | {"mass": [0.5, 0.4, 0.1], "wealth": [0.3, 1.0, 4.0], "B": [2.2, 2.0, 1.5]},
    steady_state=steady_state,
)
