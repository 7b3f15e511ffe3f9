"""Stochastic growth with log utility and full depreciation, which has a closed form.

The exact rule is k = alpha beta y. Brock and Mirman (1972), "Optimal economic growth and
uncertainty: the discounted case", with the calibration of Heer and Maussner (2009), Table 2.1.
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    y = jnp.exp(now.z) * lag.k**p.alpha
    return jd.crra(y - now.k, 1.0), {"y": y, "c": y - now.k}


model = jd.Bellman(
    period,
    choices={"k": 0.15},
    discount="beta",
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    params={"alpha": 0.27, "beta": 0.994, "rho": 0.9, "sigma": 0.0072},
)
