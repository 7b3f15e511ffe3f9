"""Hansen's business-cycle model with indivisible labour.

Lotteries over employment make the household's utility linear in hours. Hansen (1985), "Indivisible
labor and the business cycle", with the calibration of Ritter (1995), "An outsider's guide to real
business cycle modeling". Its table dates capital at the start of the period, which is `lag.k`.
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    y = jnp.exp(now.z) * lag.k**p.theta * now.h ** (1 - p.theta)
    i = now.k - (1 - p.delta) * lag.k
    c = y - i
    return jd.crra(c, 1.0) - p.B * now.h, {"y": y, "c": c, "i": i, "productivity": y / now.h}


model = jd.Bellman(
    period,
    choices={"k": 10.0, "h": 0.3},
    discount="beta",
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    params={"theta": 0.36, "delta": 0.025, "beta": 0.99, "B": 2.85, "rho": 0.95, "sigma": 0.00717},
)
